// Ack modes, NACK, prefetch and transactions.

import assert from "node:assert/strict";
import { test } from "node:test";

import { bodies, connect, numbered } from "./backend.js";
import { brokerForFile } from "./broker.js";

const broker = brokerForFile();
const QUEUE = "/queue/orders";

/** A backend that has been delivered `count` numbered messages. */
async function holding(t, count, ack) {
  const tenant = await broker.newTenant();
  const backend = await connect(t, tenant);
  await backend.sendAll(QUEUE, numbered(count));
  const subscription = await backend.subscribe(QUEUE, { ack });
  return { tenant, backend, subscription, messages: await subscription.take(count) };
}

test("auto: a delivered message does not come again", async (t) => {
  const { tenant, backend, messages } = await holding(t, 3, "auto");
  assert.deepEqual(bodies(messages), numbered(3));
  await backend.client.deactivate();
  assert.deepEqual(await (await connect(t, tenant)).drain(QUEUE), []);
});

for (const [mode, returned] of [["client", ["2"]], ["client-individual", ["0", "2"]]]) {
  test(`${mode}: after an ack of message 1, the next consumer gets ${returned.join(" and ")}`, async (t) => {
    const { tenant, backend, messages } = await holding(t, 3, mode);
    await backend.ack(messages[1]);
    await backend.client.deactivate();

    const successor = await connect(t, tenant);
    const subscription = await successor.subscribe(QUEUE);
    const again = await subscription.take(returned.length);
    assert.deepEqual(bodies(again), returned);
    assert.equal(again[0].headers.redelivered, "true");
    assert.equal(await tenant.stateOf(messages[1]), "acked");
  });
}

test("NACK brings a message back, marked as redelivered", async (t) => {
  const { backend, subscription, messages: [first] } = await holding(t, 1, "client-individual");
  await backend.nack(first);
  const second = await subscription.next();
  assert.equal(second.headers["message-id"], first.headers["message-id"]);
  assert.deepEqual([first.headers.redelivered, second.headers.redelivered], [undefined, "true"]);
});

test("NACK with requeue:false makes a dead letter", async (t) => {
  const { backend, messages } = await holding(t, 1, "client-individual");
  await backend.nack(messages[0], { requeue: "false" });
  const dead = await (await backend.subscribe("/queue/dead")).next();
  assert.deepEqual([dead.body, dead.headers.reason], ["0", "rejected"]);
});

test("prefetch-count bounds the unacked messages, and an ack makes room for one", async (t) => {
  const backend = await connect(t, await broker.newTenant());
  await backend.sendAll(QUEUE, numbered(6));
  const subscription = await backend.subscribe(QUEUE, { ack: "client-individual", "prefetch-count": "2" });
  const [first] = await subscription.take(2);
  await backend.ack(first);
  assert.equal((await subscription.next()).body, "2");
  assert.deepEqual(bodies(await backend.drain(QUEUE)), ["3", "4", "5"]);
});

test("a transaction's messages appear at COMMIT, on every destination", async (t) => {
  const backend = await connect(t, await broker.newTenant());
  const queues = numbered(6).map((number) => `/queue/branch-${number}`);
  const transaction = backend.client.begin();
  for (const queue of queues) await backend.sendAll(queue, ["a", "b"], { transaction: transaction.id });
  assert.deepEqual(await backend.drain(queues[0]), []);
  transaction.commit();
  for (const queue of queues) assert.deepEqual(bodies(await backend.drain(queue)), ["a", "b"]);
});

test("ABORT drops a transaction's messages", async (t) => {
  const backend = await connect(t, await broker.newTenant());
  const transaction = backend.client.begin();
  await backend.send(QUEUE, "dropped", { transaction: transaction.id });
  await backend.send(QUEUE, "kept");
  transaction.abort();
  assert.deepEqual(bodies(await backend.drain(QUEUE)), ["kept"]);
});

for (const [ending, state] of [["commit", "acked"], ["abort", "sent"]]) {
  test(`an ack in a transaction leaves its message ${state} after ${ending}`, async (t) => {
    const { tenant, backend, messages: [message] } = await holding(t, 1, "client-individual");
    const transaction = backend.client.begin();
    await backend.ack(message, { transaction: transaction.id });
    assert.equal(await tenant.stateOf(message), "sent");
    transaction[ending]();
    // stompjs asks no receipt for COMMIT or ABORT, and a later receipt covers them.
    await backend.send("/queue/other", "x");
    assert.equal(await tenant.stateOf(message), state);
  });
}
