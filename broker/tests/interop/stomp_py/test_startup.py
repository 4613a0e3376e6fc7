"""A broker that is started as a newcomer starts it serves a client."""

from backend import Backend, bodies
from broker import Broker, Tenant


def test_the_data_directory_may_be_relative_as_the_default_is(tmp_path):
    with Broker("./data", working_directory=tmp_path) as broker:
        tenant = Tenant(broker)
        backend = Backend(broker, "tcp", "1.2")
        backend.log_in(tenant.name, tenant.secret)
        backend.send("/queue/orders", "one")
        assert bodies(backend.drain("/queue/orders")) == [b"one"]
        backend.disconnect()
