"""A backend that uses stomp.py, with calls that wait for the broker's answer."""

import queue
import uuid
from collections import defaultdict

import stomp
from stomp.adapter.ws import WSTransport
from stomp.connect import BaseConnection
from stomp.protocol import Protocol10, Protocol11

from broker import DEADLINE_SECONDS, HOST


def bodies(messages):
    return [message.body for message in messages]


def numbered(count):
    return [str(number).encode() for number in range(count)]


class Arrivals(queue.Queue):
    """What the client's reading thread hands to the test."""

    def next(self):
        return self.get(timeout=DEADLINE_SECONDS)

    def take(self, count):
        return [self.next() for _ in range(count)]


class WSConnection10(stomp.Connection10):
    """The library's WebSocket class speaks only 1.2. This pairs its transport with its 1.0 protocol."""

    def __init__(self, hosts, **options):
        BaseConnection.__init__(self, WSTransport(hosts, **options))
        Protocol10.__init__(self, self.transport)


class WSConnection11(stomp.Connection11):
    """The same pairing for 1.1."""

    def __init__(self, hosts, heartbeats=(0, 0), **options):
        BaseConnection.__init__(self, WSTransport(hosts, **options))
        Protocol11.__init__(self, self.transport, heartbeats)


CONNECTION_CLASSES = {
    "tcp": {"1.0": stomp.Connection10, "1.1": stomp.Connection11, "1.2": stomp.Connection12},
    "websocket": {"1.0": WSConnection10, "1.1": WSConnection11, "1.2": stomp.WSConnection},
}


class Backend(stomp.ConnectionListener):
    def __init__(self, broker, transport, version, authority=None, **options):
        self.version = version
        self.greetings, self.errors, self.receipts = Arrivals(), Arrivals(), Arrivals()
        self.heartbeats, self.disconnections = Arrivals(), Arrivals()
        self._subscriptions = defaultdict(Arrivals)
        port = broker.ports["stomp+tls" if authority else "stomp"]
        if transport == "websocket":
            port, options = broker.ports["https" if authority else "http"], {"ws_path": "/webs", **options}
        self.connection = CONNECTION_CLASSES[transport][version]([(HOST, port)], auto_decode=False, **options)
        if authority:
            self.connection.set_ssl([(HOST, port)], ca_certs=str(authority))
        self.connection.set_listener("test", self)

    def log_in(self, login, passcode):
        self.connection.connect(login, passcode, wait=True)
        self.greeting = self.greetings.next()

    def disconnect(self):
        self.confirmed(self.connection.disconnect)
        self.disconnections.next()

    def confirmed(self, call, *arguments, **headers):
        """Makes a call of the client with a `receipt` header, and returns the RECEIPT."""
        receipt_id = str(uuid.uuid4())
        call(*arguments, receipt=receipt_id, **headers)
        receipt = self.receipts.next()
        assert receipt.headers["receipt-id"] == receipt_id
        return receipt

    def send(self, destination, body, headers=None):
        return self.confirmed(self.connection.send, destination, body, headers=headers)

    def send_all(self, destination, contents, headers=None):
        for body in contents[:-1]:
            self.connection.send(destination, body, headers=headers)
        self.send(destination, contents[-1], headers)

    def subscribe(self, destination, ack="auto", headers=None):
        name = str(uuid.uuid4())
        messages = self._subscriptions[name]
        messages.name = name
        self.confirmed(self.connection.subscribe, destination, id=name, ack=ack, headers=headers)
        return messages

    def subscribe_without_id(self, destination):
        messages = self._subscriptions[None]
        self.confirmed(self.connection.subscribe, destination)
        return messages

    def unsubscribe(self, messages):
        self.confirmed(self.connection.unsubscribe, id=messages.name)

    def ack(self, message, **headers):
        self.confirmed(self.connection.ack, *self._naming(message), **headers)

    def nack(self, message, **headers):
        self.confirmed(self.connection.nack, *self._naming(message), **headers)

    def drain(self, destination):
        """Consumes all that a queue holds. A marker sent behind it shows that nothing more is to come."""
        marker = uuid.uuid4().hex.encode()
        self.send(destination, marker)
        messages, found = self.subscribe(destination), []
        while (message := messages.next()).body != marker:
            found.append(message)
        self.unsubscribe(messages)
        return found

    def on_connected(self, frame):
        self.greetings.put(frame)

    def on_message(self, frame):
        self._subscriptions[frame.headers.get("subscription")].put(frame)

    def on_receipt(self, frame):
        self.receipts.put(frame)

    def on_error(self, frame):
        self.errors.put(frame)

    def on_heartbeat(self):
        self.heartbeats.put(None)

    def on_disconnected(self):
        self.disconnections.put(None)

    def _naming(self, message):
        names = {"1.0": ["message-id"], "1.1": ["message-id", "subscription"], "1.2": ["ack"]}
        return [message.headers[name] for name in names[self.version]]
