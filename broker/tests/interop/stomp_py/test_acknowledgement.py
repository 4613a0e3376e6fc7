"""Ack modes, NACK, prefetch and transactions."""

import pytest

from backend import bodies, numbered

QUEUE = "/queue/orders"
versions_with_nack = pytest.mark.parametrize("version", ["1.1", "1.2"])


def test_auto_mode_delivers_once(backend, connect):
    backend.send_all(QUEUE, numbered(3))
    assert bodies(backend.subscribe(QUEUE).take(3)) == numbered(3)
    backend.disconnect()
    assert connect().drain(QUEUE) == []


@pytest.mark.parametrize(("mode", "returned"), [("client", [b"2"]), ("client-individual", [b"0", b"2"])])
def test_what_an_ack_does_not_cover_goes_to_the_next_consumer(backend, connect, tenant, mode, returned):
    backend.send_all(QUEUE, numbered(3))
    messages = backend.subscribe(QUEUE, mode).take(3)
    backend.ack(messages[1])
    backend.disconnect()

    again = connect().subscribe(QUEUE).take(len(returned))
    assert bodies(again) == returned
    assert again[0].headers["redelivered"] == "true"
    assert tenant.state_of(messages[1]) == "acked"


@versions_with_nack
def test_nack_brings_a_message_back(backend):
    backend.send(QUEUE, "one")
    messages = backend.subscribe(QUEUE, "client-individual")
    first = messages.next()
    backend.nack(first)
    second = messages.next()
    assert second.headers["message-id"] == first.headers["message-id"]
    assert (first.headers.get("redelivered"), second.headers.get("redelivered")) == (None, "true")


@versions_with_nack
def test_nack_without_requeue_makes_a_dead_letter(backend):
    backend.send(QUEUE, "poison")
    backend.nack(backend.subscribe(QUEUE, "client-individual").next(), requeue="false")
    dead = backend.subscribe("/queue/dead").next()
    assert (dead.body, dead.headers["reason"]) == (b"poison", "rejected")


def test_prefetch_count_bounds_the_unacked_messages(backend):
    backend.send_all(QUEUE, numbered(6))
    messages = backend.subscribe(QUEUE, "client", {"prefetch-count": 2})
    first, _ = messages.take(2)
    backend.ack(first)
    assert messages.next().body == b"2"
    assert bodies(backend.drain(QUEUE)) == [b"3", b"4", b"5"]


@pytest.mark.parametrize(("ending", "delivered"), [("commit", numbered(2)), ("abort", [])])
def test_sends_in_a_transaction_wait_for_its_end(backend, ending, delivered):
    queues = [f"/queue/branch-{number}" for number in range(3)]
    transaction = backend.connection.begin()
    for queue in queues:
        backend.send_all(queue, numbered(2), {"transaction": transaction})
    assert backend.drain(queues[0]) == []
    backend.confirmed(getattr(backend.connection, ending), transaction)
    assert [bodies(backend.drain(queue)) for queue in queues] == [delivered] * len(queues)


@pytest.mark.parametrize(("ending", "state"), [("commit", "acked"), ("abort", "sent")])
def test_an_ack_in_a_transaction_waits_for_its_end(backend, tenant, ending, state):
    backend.send(QUEUE, "one")
    message = backend.subscribe(QUEUE, "client").next()
    transaction = backend.connection.begin()
    backend.ack(message, transaction=transaction)
    assert tenant.state_of(message) == "sent"
    backend.confirmed(getattr(backend.connection, ending), transaction)
    assert tenant.state_of(message) == state
