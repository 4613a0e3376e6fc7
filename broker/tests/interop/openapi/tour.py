"""One successful call of each operation, in an order in which each finds what it needs."""

import base64
import json
import uuid

import websocket

TENANT = "/admin/v1/tenants/{tenant}"
CASHLESS = "5b1c7e52-0d3a-4c86-9f41-7a2e6d90c3b8"
CATALOGUE = {
    "config": {
        "decimalPlacesCredits": 2,
        "paymentTypes": [{"id": CASHLESS, "name": "Band", "type": "Cashless"}],
    },
    "products": [{"productKey": "soda", "name": "Soda", "priceInCredits": "3.2"}],
}
RESOURCES = {
    "/keys/{name}": {"role": "service", "secret": "the-service-key"},
    "/devices/{uuid}": {"status": "approved", "userEmails": ["ada@example.org"]},
    "/terminals/{configId}": {
        "terminalId": "T1",
        "branchId": 4,
        "clientId": "t1",
        "clientSecret": "its-secret",
    },
    "/restaurants/{id}": {"posId": "p1", "apiKey": "the-till-key"},
    "/readers/{deviceId}": {
        "username": "bar",
        "password": "word",
        "readerKey": "the-reader-key",
        "mayAccredit": True,
    },
    "/cashless": CATALOGUE,
    "/cashless/images/{id}": b"GIF89a",
}
NAMES = {"tenant": "shop"} | dict.fromkeys(["name", "uuid", "configId", "id", "deviceId", "restaurant"], "x1")


def basic(pair):
    return "Basic " + base64.b64encode(pair.encode()).decode()


def credentials(admin_token):
    """By security scheme."""
    return {
        "admin": f"Bearer {admin_token}",
        "service": "Bearer the-service-key",
        "device": "Bearer the-device-key:x1",
        "terminalClient": basic("t1:its-secret"),
        "till": basic("bar:word"),
        "reader": "Bearer the-reader-key",
    }


def provision(call):
    call(f"PUT {TENANT}", {"presence": True, "license": {"maxDevices": 500}, "issuer": "us"})
    call(f"PUT {TENANT}/keys/{{name}}", {"role": "device", "secret": "the-device-key"}, name="devices")
    for path, body in RESOURCES.items():
        call(f"PUT {TENANT}{path}", body)


def backend(call, root):
    (first, _) = call(f"POST {root}/messages", [{"to": "/queue/q", "body": body} for body in ({"a": 1}, "b")])
    call(f"POST {root}/messages", {"to": "/queue/q", "body": "AA==", "encoding": "base64", "ttlSeconds": 60})
    call(f"GET {root}/peek", query={"from": "/queue/q"})
    call(f"POST {root}/receive", {"from": "/queue/q", "max": 1})
    for verdict in ("nack", "requeue", "ack"):
        call(f"POST {root}/{verdict}", {"ids": [first["id"]]})
    call(f"GET {root}/messages/{{id}}", id=first["id"])
    call("GET /admin/v1/messages/{id}", id=first["id"])
    call(f"GET {TENANT}/queues")
    call(f"POST {root}/purge", {"from": "/queue/q"})
    call("POST /admin/v1/erase", {"ids": [first["id"]], "reason": "a test"})


def relay(call):
    call("GET /api/v1/device/status")
    pushed = call("POST /api/v1/push", {"device_uuid": "x1", "data": [{"a": 1}]})["data"]
    call("GET /api/v1/device/pull")
    call("POST /api/v1/device/ack", {"message_ids": [pushed["queue_id"]]})
    documents = [{"type": "order", "document_guid": "g", "data": {}}, {"type": "nonsense", "data": {}}]
    call("POST /api/v1/device/upload", {"documents": documents})
    call("POST /api/v1/pull/ack", {"fetch_token": call("GET /api/v1/pull")["data"]["fetch_token"]})
    call("GET /api/v1/pull")


def terminal(call):
    call("POST /api/v1/oauth/token")
    call("POST /api/v1/terminal/ws-token", {"configId": "x1"})
    call("GET /api/v1/terminal/info", query={"configId": "x1"})
    handle = call("POST /api/v1/terminal/requestTerminal", {"configId": "x1", "type": "PRINT"})["handle"]
    call("POST /api/v1/terminal/requestStatus", {"handle": handle})


def till(call, address):
    socket = websocket.create_connection(f"ws://{address}/api/v2/pos/ws", timeout=15)
    socket.send(json.dumps({"type": "auth-request", "posId": "p1", "apiKey": "the-till-key"}))
    socket.recv()
    call("GET /admin/v1/connections")
    request = {"method": "getBill", "args": [], "uuid": "c1", "timeoutSeconds": 15}
    call("POST /api/v1/pos/{restaurant}/call", request | {"uuid": "late", "timeoutSeconds": 0.05}, status=504)
    call("POST /api/v1/pos/{restaurant}/call", request, meanwhile=lambda: answer(socket, "c1"))
    call("GET /api/v1/pos/{restaurant}/calls/{uuid}", uuid="c1")
    socket.send(json.dumps({"type": "method-call-request", "uuid": "own", "method": "pay", "args": []}))
    while not call("POST /api/v1/receive", {"from": "/queue/inbox/pos", "waitSeconds": 0.05})["messages"]:
        assert socket.connected
    call("POST /api/v1/pos/{restaurant}/reply", {"uuid": "own", "result": 1})
    socket.close()


def answer(socket, wanted):
    while json.loads(socket.recv())["uuid"] != wanted:
        pass
    socket.send(json.dumps({"type": "method-call-response", "uuid": wanted, "result": 1}))


def notifications(call):
    tokens = call("POST /v1/auth/token", {"userId": "ada"})
    call("POST /v1/auth/refresh", {"refreshToken": tokens["refreshToken"]})
    call("POST /v1/notifications", {"channel": "orders", "payload": {"a": 1}})
    call("GET /v1/notifications")


def cashless(call):
    for part in ("menu/v4", "product/v4", "config/v4", "field/v4", "image/v4/{id}"):
        call(f"GET /api/{part}")
    cart = {"paymentType": CASHLESS, "cartItems": [{"productKey": "soda", "count": 1, "singlePrice": "3.2"}]}
    for kind, request in (("accredit", {"normalCredits": "20"}), ("purchase", cart)):
        job, job_id = f"/api/{kind}/v4/{{jobId}}", str(uuid.uuid4())
        call(f"POST {job}/async", request, jobId=job_id)
        call(f"GET {job}/status", jobId=job_id)
        call(f"GET {TENANT}/cashless/jobs", query={"status": "pending"})
        call("PUT /api/reader/v4/tag", {"tagNr": "04A1"})
        call("GET /api/tag-info/v4")
        call("DELETE /api/reader/v4/tag")
        call(f"GET {job}/status", jobId=job_id)
        call(f"GET {job}/cancel", jobId=job_id)
    call(f"GET {TENANT}/cashless/jobs")
    call(f"GET {TENANT}/cashless/tags")
    # No job or tap follows while it listens, so nothing is sent there.
    for path in (
        "events/v4",
        "events/v4/register",
        "v4/events/register",
        "events/v4/unregister",
        "v4/events/unregister",
    ):
        call(f"POST /api/{path}", {"url": "http://127.0.0.1:9/"})


def tour(call, address):
    provision(call)
    backend(call, "/api/v1")
    backend(call, TENANT)
    for protocol in (relay, terminal, notifications, cashless):
        protocol(call)
    till(call, address)
    call("PUT /admin/v1/maintenance", {"on": False})
    for path in ("tenants", "maintenance", "state", "tail"):
        call(f"GET /admin/v1/{path}")
    for path in ("healthz", "readyz", "metrics"):
        call(f"GET /{path}")
    for path in [*RESOURCES, ""]:
        call(f"GET {TENANT}{path.rsplit('/{')[0]}")
        call(f"GET {TENANT}{path}")
        call(f"DELETE {TENANT}{path}")
