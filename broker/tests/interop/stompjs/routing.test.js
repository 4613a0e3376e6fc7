// Which consumer gets a message, and how often.

import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";

import WebSocket from "ws";

import { Arrivals } from "./arrivals.js";
import { bodies, connect, numbered } from "./backend.js";
import { brokerForFile } from "./broker.js";

const broker = brokerForFile();
const QUEUE = "/queue/orders";
const TOPIC = "/topic/prices";

test("a receipt names the message that is then delivered", async (t) => {
  const backend = await connect(t, await broker.newTenant());
  const receipt = await backend.send(QUEUE, "one");
  const [message] = await backend.drain(QUEUE);
  assert.match(receipt.headers["message-id"], /^\w+$/);
  assert.equal(message.headers["message-id"], receipt.headers["message-id"]);
  assert.equal(message.headers.destination, QUEUE);
});

test("a repeated idempotency-key is confirmed and stored once, across connections", async (t) => {
  const tenant = await broker.newTenant();
  const [one, other] = [await connect(t, tenant), await connect(t, tenant)];
  const first = await one.send(QUEUE, "sale 7", { "idempotency-key": "sale-7" });
  const second = await other.send(QUEUE, "sale 7", { "idempotency-key": "sale-7" });
  await other.send(QUEUE, "sale 8", { "idempotency-key": "sale-8" });
  assert.deepEqual([first.headers.duplicate, second.headers.duplicate], [undefined, "true"]);
  assert.equal(second.headers["message-id"], first.headers["message-id"]);
  assert.deepEqual(bodies(await one.drain(QUEUE)), ["sale 7", "sale 8"]);
});

test("an expired message moves to /queue/dead with its reason", async (t) => {
  const backend = await connect(t, await broker.newTenant());
  await backend.send(QUEUE, "fresh", { expiration: "600000" });
  await backend.send(QUEUE, "stale", { expiration: "50" });
  const { body, headers } = await (await backend.subscribe("/queue/dead")).next();
  assert.deepEqual([body, headers.reason, headers["original-destination"]], ["stale", "expired", QUEUE]);
  assert.deepEqual(bodies(await backend.drain(QUEUE)), ["fresh"]);
});

test("a topic gives each subscriber what is sent after it subscribed", async (t) => {
  const tenant = await broker.newTenant();
  const [sender, one, other] = await Promise.all([1, 2, 3].map(() => connect(t, tenant)));
  await sender.send(TOPIC, "too early");
  const subscriptions = [await one.subscribe(TOPIC), await other.subscribe(TOPIC)];
  await sender.sendAll(TOPIC, numbered(20));
  for (const messages of subscriptions) assert.deepEqual(bodies(await messages.take(20)), numbered(20));
});

test("subscribing again straight after UNSUBSCRIBE gives one copy of each message", async (t) => {
  const backend = await connect(t, await broker.newTenant());
  backend.client.unsubscribe((await backend.subscribe(TOPIC)).id);
  const messages = await backend.subscribe(TOPIC);
  await backend.sendAll(TOPIC, numbered(3));
  assert.deepEqual(bodies(await messages.take(3)), numbered(3));
  assert.deepEqual(backend.strays, []);
});

test("competing consumers share a queue, and each message goes to one", async (t) => {
  const tenant = await broker.newTenant();
  const [sender, ...workers] = await Promise.all([1, 2, 3, 4].map(() => connect(t, tenant)));
  const messages = new Arrivals("the workers' messages");
  for (const [index, worker] of workers.entries()) {
    await worker.subscribe(QUEUE, { id: `worker-${index}`, ack: "client", "prefetch-count": "1" }, messages);
  }
  await sender.sendAll(QUEUE, numbered(60));

  const done = [];
  while (done.length < 60) {
    done.push(await messages.next());
    done.at(-1).ack();
  }
  assert.deepEqual(bodies(done).sort(), numbered(60).sort());
  assert.equal(new Set(done.map(({ headers }) => headers.subscription)).size, workers.length);
});

test("devices' uploads are read from /queue/inbox/device, with source and kind", async (t) => {
  const tenant = await broker.newTenant();
  const { secret } = await tenant.put("/keys/fleet", { role: "device" });
  const inbox = await (await connect(t, tenant)).subscribe("/queue/inbox/device", { ack: "client-individual" });
  const order = '{"total":15000.50,"note":"5 €"}';

  // The inbox has a part on each shard, and several devices reach more than one.
  for (const uuid of numbered(6).map((number) => `handheld-${number}`)) {
    await tenant.put(`/devices/${uuid}`, { status: "approved" });
    const authorization = `Bearer ${secret}:${uuid}`;
    const device = new WebSocket(`ws://${tenant.address}/ws/device`, { headers: { authorization } });
    t.after(() => device.terminate());
    await once(device, "open");
    device.send(`{"type":"data","message_id":"m-1","payload":{"data_type":"order","data":${order}}}`);

    const { body, headers } = await inbox.next();
    assert.deepEqual([body, headers.source, headers.kind], [order, uuid, "order"]);
  }
});
