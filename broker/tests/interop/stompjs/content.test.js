// Bodies and headers arrive as they were sent, however the client frames them.

import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { test } from "node:test";

import { bodies, connect } from "./backend.js";
import { brokerForFile } from "./broker.js";

const broker = brokerForFile();
const QUEUE = "/queue/orders";
const FRAMINGS = {
  "default frames": {},
  forceBinaryWSFrames: { forceBinaryWSFrames: true },
  splitLargeFrames: { splitLargeFrames: true },
  "splitLargeFrames at 7 characters": { splitLargeFrames: true, maxWebSocketChunkSize: 7 },
};

for (const [framing, options] of Object.entries(FRAMINGS)) {
  test(`${framing}: text bodies arrive unchanged, counted in bytes`, async (t) => {
    const backend = await connect(t, await broker.newTenant(), options);
    const texts = ["12,50 €", "", '{"z":15000.50,"a":12345678901234567890}', "a\0b\n\n", "€uro ".repeat(8000)];
    await backend.sendAll(QUEUE, texts);
    const messages = await backend.drain(QUEUE);
    assert.deepEqual(bodies(messages), texts);
    assert.equal(messages[0].headers["content-length"], "9");
  });

  test(`${framing}: a binary body keeps every byte value`, async (t) => {
    const backend = await connect(t, await broker.newTenant(), options);
    const bytes = Uint8Array.from({ length: 70_000 }, (_, index) => index % 256);
    await backend.send(QUEUE, bytes, { "content-type": "application/octet-stream" });
    const [message] = await backend.drain(QUEUE);
    assert.equal(Buffer.compare(message.binaryBody, bytes), 0);
    assert.equal(message.headers["content-type"], "application/octet-stream");
  });

  test(`${framing}: user headers survive their escapes`, async (t) => {
    const backend = await connect(t, await broker.newTenant(), options);
    const headers = { time: "12:30:05", lines: "one\r\ntwo", path: "D:\\tills\\7", price: "5 €", empty: "" };
    await backend.send(QUEUE, "x", headers);
    const [message] = await backend.drain(QUEUE);
    for (const [name, value] of Object.entries(headers)) assert.equal(message.headers[name], value, name);
  });
}

test("a body without content-length ends at its NUL", async (t) => {
  const backend = await connect(t, await broker.newTenant());
  backend.client.publish({ destination: QUEUE, body: "3 €\n\nnet", skipContentLengthHeader: true });
  assert.deepEqual(bodies(await backend.drain(QUEUE)), ["3 €\n\nnet"]);
});

test("headers meant for RabbitMQ are tolerated", async (t) => {
  const backend = await connect(t, await broker.newTenant());
  const messages = await backend.subscribe(QUEUE, { durable: "true", "auto-delete": "false" });
  await backend.send(QUEUE, "x", { persistent: "true", priority: "5", "correlation-id": "c-1" });
  assert.equal((await messages.next()).headers["correlation-id"], "c-1");
});
