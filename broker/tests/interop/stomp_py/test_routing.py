"""Which consumer gets a message, and how often."""

import json

import pytest

from backend import bodies, numbered

QUEUE = "/queue/orders"
TOPIC = "/topic/prices"


def test_a_repeated_idempotency_key_is_confirmed_and_stored_once(backend, connect):
    first = backend.send(QUEUE, "sale 7", {"idempotency-key": "sale-7"})
    second = connect().send(QUEUE, "sale 7", {"idempotency-key": "sale-7"})
    assert (first.headers.get("duplicate"), second.headers.get("duplicate")) == (None, "true")
    [message] = backend.drain(QUEUE)
    assert message.headers["message-id"] == first.headers["message-id"] == second.headers["message-id"]


def test_an_expired_message_moves_to_the_dead_letters(backend):
    backend.send(QUEUE, "fresh", {"expiration": 600_000})
    backend.send(QUEUE, "stale", {"expiration": 50})
    dead = backend.subscribe("/queue/dead").next()
    assert dead.body == b"stale"
    assert (dead.headers["reason"], dead.headers["original-destination"]) == ("expired", QUEUE)
    assert bodies(backend.drain(QUEUE)) == [b"fresh"]


def test_a_topic_gives_each_subscriber_what_is_sent_after_it_subscribed(backend, connect):
    backend.send(TOPIC, "too early")
    subscriptions = [connect().subscribe(TOPIC) for _ in range(2)]
    backend.send_all(TOPIC, numbered(20))
    assert [bodies(messages.take(20)) for messages in subscriptions] == [numbered(20)] * 2


def test_competing_consumers_share_a_queue(backend, connect):
    workers = [connect() for _ in range(3)]
    subscriptions = [worker.subscribe(QUEUE, "client", {"prefetch-count": 1}) for worker in workers]
    backend.send_all(QUEUE, numbered(12))
    done = []
    for _ in range(4):
        for worker, messages in zip(workers, subscriptions, strict=True):
            done.append(messages.next())
            worker.ack(done[-1])
    assert sorted(bodies(done)) == sorted(numbered(12))


@pytest.mark.parametrize("version", ["1.0"])
def test_a_subscription_without_an_id_is_named_by_its_destination(backend):
    messages = backend.subscribe_without_id(QUEUE)
    backend.send(QUEUE, "before")
    assert messages.next().body == b"before"
    backend.confirmed(backend.connection.unsubscribe, destination=QUEUE)
    backend.send(QUEUE, "after")
    assert bodies(backend.drain(QUEUE)) == [b"after"]
    assert messages.empty()


def test_a_devices_upload_is_read_from_the_inbox(backend, tenant):
    key = tenant.put("/keys/fleet", {"role": "device"})["secret"]
    tenant.put("/devices/handheld-1", {"status": "approved"})
    inbox = backend.subscribe("/queue/inbox/device", "client")
    upload = {"documents": [{"type": "cash", "data": {"sum": 12}}]}
    tenant.broker.call("POST", "/api/v1/device/upload", f"{key}:handheld-1", upload)

    message = inbox.next()
    backend.ack(message)
    assert json.loads(message.body) == {"sum": 12}
    assert (message.headers["source"], message.headers["kind"]) == ("handheld-1", "cash")
    assert tenant.state_of(message) == "acked"
