// stompjs reconnects by itself when the broker is killed, and finds all that was confirmed.

import assert from "node:assert/strict";
import { test } from "node:test";

import { bodies, connect, numbered } from "./backend.js";
import { brokerForFile } from "./broker.js";

const broker = brokerForFile();
const QUEUE = "/queue/orders";

async function crashAndReconnect(backend) {
  assert.equal(await broker.end("SIGKILL"), "SIGKILL");
  await backend.closes.next();
  await broker.start();
  await backend.connections.next();
}

test("confirmed sends survive kill -9, and resending the others repeats none", async (t) => {
  const backend = await connect(t, await broker.newTenant(), { reconnectDelay: 100 });
  const sales = numbered(2000);
  const confirmed = new Set();
  const keyed = (sale) => ({ "idempotency-key": `sale-${sale}` });
  backend.client.onUnhandledReceipt = ({ headers }) => confirmed.add(headers["receipt-id"]);
  const publish = (sale) =>
    backend.client.publish({ destination: QUEUE, body: sale, headers: { ...keyed(sale), receipt: sale } });

  sales.slice(0, 500).forEach(publish);
  await backend.send("/queue/other", "x");
  // The kill lands while these are on their way.
  sales.slice(500).forEach(publish);
  await crashAndReconnect(backend);
  assert.ok(confirmed.size >= 500, `only ${confirmed.size} sends were confirmed`);

  const repeated = await backend.send(QUEUE, sales[0], keyed(sales[0]));
  assert.equal(repeated.headers.duplicate, "true");
  sales.filter((sale) => !confirmed.has(sale)).forEach(publish);
  assert.deepEqual(bodies(await backend.drain(QUEUE)), sales);
});

test("after kill -9 the unacked messages return, and the acked ones do not", async (t) => {
  const backend = await connect(t, await broker.newTenant(), { reconnectDelay: 100 });
  await backend.sendAll(QUEUE, numbered(5));
  const messages = await (await backend.subscribe(QUEUE, { ack: "client-individual" })).take(5);
  await backend.ack(messages[0]);
  await backend.ack(messages[3]);
  await crashAndReconnect(backend);
  assert.deepEqual(bodies(await backend.drain(QUEUE)), ["1", "2", "4"]);
});
