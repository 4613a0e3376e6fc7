"""Bodies and headers arrive as they were sent."""

import pytest

from backend import Backend, bodies

QUEUE = "/queue/orders"


def test_text_bodies_arrive_unchanged_and_counted_in_bytes(backend):
    texts = ["12,50 €", "", '{"z":15000.50,"a":12345678901234567890}', "a\0b\n\n", "€uro " * 8000]
    backend.send_all(QUEUE, texts)
    messages = backend.drain(QUEUE)
    assert bodies(messages) == [text.encode() for text in texts]
    assert messages[0].headers["content-length"] == "9"


def test_a_binary_body_keeps_every_byte_value(connect, transport):
    # A WebSocket text message must be UTF-8, so such a body needs the client's binary mode.
    backend = connect(binary_mode=True) if transport == "websocket" else connect()
    body = bytes(range(256)) * 300
    backend.send(QUEUE, body, {"content-type": "application/octet-stream"})
    [message] = backend.drain(QUEUE)
    assert message.body == body
    assert message.headers["content-type"] == "application/octet-stream"


def test_a_body_without_content_length_ends_at_its_nul(backend):
    backend.connection.auto_content_length = False
    backend.send(QUEUE, "3 €\n\nnet")
    assert bodies(backend.drain(QUEUE)) == ["3 €\n\nnet".encode()]


def test_user_headers_survive_the_escapes_of_their_version(backend, version):
    headers = {"time": "12:30:05", "path": "D:\\tills\\7", "price": "5 €", "empty": ""}
    if version >= "1.1":
        headers |= {"lines": "one\ntwo", "share": "\\\\nas\\reports"}
    if version >= "1.2":
        headers |= {"return": "one\r\ntwo"}
    backend.send(QUEUE, "x", headers)
    [message] = backend.drain(QUEUE)
    assert {name: message.headers.get(name) for name in headers} == headers


@pytest.mark.parametrize("sender_version", ["1.0", "1.1", "1.2"])
def test_headers_cross_between_versions(backend, tenant, sender_version):
    headers = {"time": "12:30:05", "path": "D:\\tills\\7"}
    sender = Backend(tenant.broker, "tcp", sender_version)
    sender.log_in(tenant.name, tenant.secret)
    sender.send(QUEUE, "x", headers)
    sender.disconnect()
    [message] = backend.drain(QUEUE)
    assert {name: message.headers.get(name) for name in headers} == headers
