// Logging in, staying alive and leaving.

import assert from "node:assert/strict";
import { test } from "node:test";

import { Versions } from "@stomp/stompjs";

import { Arrivals } from "./arrivals.js";
import { Backend, bodies, connect } from "./backend.js";
import { brokerForFile } from "./broker.js";

const broker = brokerForFile();

test("the default offer settles on STOMP 1.2 and its subprotocol", async (t) => {
  const { client, greeting } = await connect(t, await broker.newTenant());
  assert.equal(client.webSocket.protocol, "v12.stomp");
  assert.equal(client.connectedVersion, "1.2");
  assert.match(greeting.headers.server, /^Tillwire\//);
});

for (const [version, subprotocol] of [["1.0", "v10.stomp"], ["1.1", "v11.stomp"], ["1.2", "v12.stomp"]]) {
  test(`a client that offers only ${version} gets it, and sends, receives and acks`, async (t) => {
    const tenant = await broker.newTenant();
    const backend = await connect(t, tenant, { stompVersions: new Versions([version]) });
    assert.equal(backend.client.webSocket.protocol, subprotocol);
    assert.equal(backend.client.connectedVersion, version);

    await backend.send("/queue/orders", "one");
    const message = await (await backend.subscribe("/queue/orders", { ack: "client" })).next();
    await backend.ack(message);
    assert.equal(message.body, "one");
    assert.equal(await tenant.stateOf(message), "acked");
  });
}

test("a wrong passcode gets an ERROR, and the connection closes", async (t) => {
  const backend = new Backend(t, { ...(await broker.newTenant()), secret: "not-the-key" });
  assert.match((await backend.errors.next()).headers.message, /passcode/);
  assert.equal((await backend.closes.next()).code, 1008);
  assert.deepEqual(backend.connections.waiting, []);
});

test("heart-beats keep an idle connection alive in both directions", async (t) => {
  const intervals = { heartbeatIncoming: 1000, heartbeatOutgoing: 1000 };
  const backend = await connect(t, await broker.newTenant(), intervals);
  assert.equal(backend.greeting.headers["heart-beat"], "1000,1000");

  // Five beats outlast the silence that either side tolerates.
  await backend.heartbeats.take(5);
  await backend.send("/queue/orders", "still here");
  assert.deepEqual(bodies(await backend.drain("/queue/orders")), ["still here"]);
  assert.deepEqual(backend.closes.waiting, []);
});

test("deactivating gets the receipt for its DISCONNECT", async (t) => {
  const farewells = new Arrivals("the RECEIPT for DISCONNECT");
  const options = { disconnectHeaders: { receipt: "goodbye" }, onDisconnect: farewells.add };
  const backend = await connect(t, await broker.newTenant(), options);
  await backend.client.deactivate();
  assert.equal((await farewells.next()).headers["receipt-id"], "goodbye");
  assert.equal((await backend.closes.next()).code, 1000);
});

test("a refused SEND gets an ERROR that names its receipt", async (t) => {
  const backend = await connect(t, await broker.newTenant());
  backend.client.publish({ destination: "/queue/inbox/device", body: "{}", headers: { receipt: "r-1" } });
  assert.equal((await backend.errors.next()).headers["receipt-id"], "r-1");
  await backend.closes.next();
});
