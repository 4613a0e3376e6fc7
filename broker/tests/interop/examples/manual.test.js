// The manual's examples do what their pages say.

import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:net";
import { test } from "node:test";

import { Arrivals, until } from "../stompjs/arrivals.js";
import { connect } from "../stompjs/backend.js";
import { ADMIN_TOKEN, brokerForFile } from "../stompjs/broker.js";
import { newAccount } from "../terminal/account.js";
import { startFeed } from "../terminal/feed.js";
import { Example } from "./example.js";

const broker = brokerForFile({ "terminal.token_ttl_seconds": 4 });

async function startTerminal(t) {
  const tenant = await broker.newTenant();
  await tenant.put("", { presence: true });
  const presence = await (await connect(t, tenant)).subscribe("/queue/presence");
  const account = await newAccount(tenant);
  const variables = { CLIENT_ID: account.clientId, CLIENT_SECRET: account.clientSecret, CONFIG_ID: account.configId };
  return { account, presence, example: new Example(t, "terminals.md", "js", tenant, variables) };
}

test("terminals.md: the terminal prints a PRINT, answers the command, and exits on a kick", async (t) => {
  const { account, example } = await startTerminal(t);
  const { handle } = await account.command("PRINT", { body: "Soup 4,50 €" });
  assert.equal(await example.lines.next(), "Soup 4,50 €");
  await until("the command's result", async () => (await account.statusOf(handle)).state === "answered");
  const { status, result } = await account.statusOf(handle);
  assert.deepEqual({ status, result }, { status: "COMPLETED", result: { printed: true } });

  await account.update({ active: false });
  assert.deepEqual(await example.end(), { status: 0, stderr: "" });
  assert.deepEqual(example.lines.waiting, []);
});

test("terminals.md: the terminal refreshes its token under traffic, and prints each message once", async (t) => {
  const { account, presence, example } = await startTerminal(t);
  const stopFeed = await startFeed(t, account);
  const events = (await presence.take(7)).map(({ body }) => JSON.parse(body));
  assert.equal(events.map(({ event }) => event).join(" "), `${"online offline ".repeat(3)}online`);
  for (const { event, reason } of events) if (event === "offline") assert.match(reason, /DISCONNECT/i);
  const sent = await stopFeed();
  assert.deepEqual(await example.lines.take(sent.length), sent);
});

/** Holds the broker's address until a client has tried it in vain. */
async function turnAwayOneClient() {
  const [host, port] = broker.address.split(":");
  const attempts = new Arrivals("an attempt to reconnect");
  const server = createServer((socket) => socket.once("data", () => attempts.add(socket.destroy())));
  await once(server.listen(port, host), "listening");
  await attempts.next().finally(() => once(server.close(), "close"));
}

test("terminals.md: the terminal waits for a broker that is down", async (t) => {
  const { account, presence, example } = await startTerminal(t);
  await presence.next();
  assert.equal(await broker.end("SIGKILL"), "SIGKILL");
  await turnAwayOneClient().finally(() => broker.start());
  await account.push({ action: "PRINT", body: "Back again" });
  assert.equal(await example.lines.next(), "Back again");
});

async function startTill(t, variables) {
  const tenant = await broker.newTenant();
  const { apiKey } = await tenant.put("/restaurants/bistro", { posId: "till-1" });
  return { tenant, till: new Example(t, "tills.md", "python", tenant, { POS_ID: "till-1", API_KEY: apiKey, ...variables }) };
}

test("tills.md: the curl line gets a bill from the till", async (t) => {
  const { tenant } = await startTill(t);
  const curl = new Example(t, "tills.md", "sh", tenant, { SERVICE_KEY: tenant.secret });
  assert.equal((await curl.end()).status, 0);
  const { state, result, error } = JSON.parse(await curl.lines.next());
  const bill = { id: "17", currency: "CZK", items: [{ name: "Soup", price: "85" }] };
  assert.deepEqual({ state, result, error }, { state: "answered", result: bill, error: null });
});

test("tills.md: the till refuses an unknown method, and exits when its key is changed", async (t) => {
  const { tenant, till } = await startTill(t);
  const { error } = await tenant.api("POST", "/pos/bistro/call", { method: "makeCoffee", args: [] });
  assert.equal(error.code, "NO_SUCH_METHOD");
  await tenant.put("/restaurants/bistro", { posId: "till-1", apiKey: `new-${tenant.name}` });
  assert.deepEqual(await till.end(), { status: 0, stderr: "" });
});

test("tills.md: the till exits with the broker's reason if its key is wrong", async (t) => {
  const { till } = await startTill(t, { API_KEY: "not-the-key" });
  const { status, stderr } = await till.end();
  assert.equal(status, 1);
  assert.match(stderr, /^[^\n]*API key[^\n]*\n$/);
});

test("stomp.md: the backend receives its own order, and acks what it prints", async (t) => {
  const tenant = await broker.newTenant("default");
  const example = new Example(t, "stomp.md", "js", tenant, { SERVICE_KEY: tenant.secret });
  assert.equal(await example.lines.next(), '{"total": 15000.50}');
  const receipt = await (await connect(t, tenant)).send("/queue/orders", "another");
  assert.equal(await example.lines.next(), "another");
  await until("the ack", async () => (await tenant.stateOf(receipt)) === "acked");
});

test("cashless.md: the curl lines put 20 credits on a tag, and spend 6.4 of them", async (t) => {
  const variables = { ADMIN_TOKEN, TILL_PASSWORD: randomUUID(), READER_KEY: randomUUID() };
  const curl = new Example(t, "cashless.md", "sh", broker, variables);
  assert.equal((await curl.end()).status, 0);
  const { status, result } = JSON.parse(curl.lines.waiting.at(-1)).data;
  assert.equal(status, "Success", curl.lines.waiting.join("\n"));
  assert.deepEqual([result.tagNr, result.normalCredits, result.totalCredits], ["04A1B2C3D4E580", "13.6", "13.6"]);
});
