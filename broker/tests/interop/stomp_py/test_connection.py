"""Logging in, staying alive and leaving."""

import pytest
from stomp.exception import ConnectFailedException

from backend import bodies

QUEUE = "/queue/orders"


def test_the_offered_version_is_agreed(backend, version):
    assert backend.greeting.headers["version"] == version
    assert backend.greeting.headers["server"].startswith("Tillwire/")


def test_a_wrong_passcode_gets_an_error(new_backend, tenant):
    backend = new_backend()
    with pytest.raises(ConnectFailedException):
        backend.log_in(tenant.name, "not-the-key")
    assert "passcode" in backend.errors.next().headers["message"]
    backend.disconnections.next()


def test_a_passcode_may_hold_a_colon_and_a_backslash(new_backend, tenant, version):
    passcode = f"{tenant.name}:a\\nb"
    tenant.put("/keys/imported", {"role": "service", "secret": passcode})
    backend = new_backend()
    backend.log_in(tenant.name, passcode)
    assert backend.greeting.headers["version"] == version


def test_a_refused_send_gets_an_error_that_names_its_receipt(backend):
    backend.connection.send("/queue/inbox/device", "{}", receipt="r-1")
    assert backend.errors.next().headers["receipt-id"] == "r-1"
    backend.disconnections.next()


def test_the_receipt_for_disconnect_confirms_the_sends_before_it(connect):
    sender = connect()
    sender.connection.send(QUEUE, "last words")
    sender.disconnect()
    assert bodies(connect().drain(QUEUE)) == [b"last words"]


@pytest.mark.parametrize("version", ["1.1", "1.2"])
def test_heartbeats_keep_an_idle_connection_alive(connect):
    backend = connect(heartbeats=(1000, 1000))
    assert backend.greeting.headers["heart-beat"] == "1000,1000"
    # Four beats outlast the silence that either side tolerates.
    backend.heartbeats.take(4)
    backend.send(QUEUE, "still here")
    assert bodies(backend.drain(QUEUE)) == [b"still here"]
    assert backend.disconnections.empty()
