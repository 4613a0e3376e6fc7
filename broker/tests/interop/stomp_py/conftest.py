"""Runs each test on both transports and in each version, unless it narrows `transport` or `version`."""

import pytest

from backend import Backend
from broker import Broker, Tenant


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    with Broker(tmp_path_factory.mktemp("data")) as broker:
        yield broker


@pytest.fixture
def tenant(broker):
    return Tenant(broker)


@pytest.fixture(params=["tcp", "websocket"])
def transport(request):
    return request.param


@pytest.fixture(params=["1.0", "1.1", "1.2"])
def version(request):
    return request.param


@pytest.fixture
def new_backend(broker, transport, version):
    """Makes backends that have not logged in, and closes them after the test."""
    made = []

    def make(**options):
        made.append(Backend(broker, transport, version, **options))
        return made[-1]

    yield make
    for backend in made:
        if backend.connection.is_connected():
            backend.disconnect()
        backend.connection.transport.disconnect_socket()


@pytest.fixture
def connect(new_backend, tenant):
    def log_in(**options):
        backend = new_backend(**options)
        backend.log_in(tenant.name, tenant.secret)
        return backend

    return log_in


@pytest.fixture
def backend(connect):
    return connect()
