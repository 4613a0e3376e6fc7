// The manual's page from sign-in to sign-out, and the backend's curl lines.

import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { test } from "node:test";

import { Example } from "../examples/example.js";
import { brokerForFile } from "../stompjs/broker.js";
import { newBackend } from "./backend.js";
import { siteForFile } from "./site.js";

const site = await siteForFile();
const broker = brokerForFile({ "notify.ping_interval_seconds": 0.1 });
const shortLived = brokerForFile({ "notify.token_ttl_seconds": 2, NOTIFY_WS_RATE_PER_TENANT: 0 });

test("the manual's curl lines mint a token and publish, and a second run publishes nothing", async (t) => {
  const [backend, tab] = await Promise.all([newBackend(broker), site.open(t)]);
  const runCurl = async () => {
    const curl = new Example(t, "notifications.md", "sh", broker, { SERVICE_KEY: backend.tenant.secret });
    assert.equal((await curl.end()).status, 0);
    return (await curl.lines.take(2)).map((line) => JSON.parse(line));
  };
  const [tokens, receipt] = await runCurl();
  await tab.follow(backend, tokens);
  await tab.shows(["Order 17 is ready"]);
  assert.deepEqual((await runCurl())[1], receipt);
  await backend.publish("marker");
  await tab.shows(["Order 17 is ready", "marker"]);
});

test("the page shows markup as text, and answers pings", async (t) => {
  const [backend, tab] = await Promise.all([newBackend(broker), site.open(t)]);
  await tab.follow(backend);
  await tab.pongs.take(3);
  await backend.publish("<b>Soup</b> &amp; bread, 4,50 € 🍲");
  await tab.shows(backend.published);
});

test("TOKEN_EXPIRED, a refresh and a new connection lose nothing, twice in a row", async (t) => {
  const [backend, tab] = await Promise.all([newBackend(shortLived), site.open(t)]);
  await tab.follow(backend);
  await backend.publishDuring(async () => {
    // A token that ends before its `auth` arrives gets 4401 instead, and is refreshed all the same.
    for (let expiries = 0; expiries < 2; ) if ((await tab.errors.next()).code === "TOKEN_EXPIRED") expiries++;
  });
  await tab.shows(backend.published);
});

test("the page gives up when its tokens are revoked", async (t) => {
  const [backend, tab] = await Promise.all([newBackend(broker), site.open(t)]);
  await tab.follow(backend);
  await tab.subscriptions.next();
  await backend.tenant.put("", { jwtSecret: randomUUID() });
  assert.equal((await tab.errors.next()).code, "4401");
  await tab.page.getByText("Sign in again").waitFor();
});
