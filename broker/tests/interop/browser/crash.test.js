// The page lists each notification once and in order, however the broker is killed.

import assert from "node:assert/strict";
import { test } from "node:test";
import { URL } from "node:url";

import { Arrivals, until } from "../stompjs/arrivals.js";
import { brokerForFile } from "../stompjs/broker.js";
import { newBackend } from "./backend.js";
import { siteForFile } from "./site.js";

const site = await siteForFile();
const usual = brokerForFile({ NOTIFY_WS_RATE_PER_TENANT: 0 });
// Its window holds ten seconds of traffic, which outlasts the page's backoff.
const roomy = brokerForFile({ NOTIFY_WS_RATE_PER_TENANT: 0, WS_REPLAY_BUFFER_SIZE: 10_000 });
const WINDOW = 100;

async function crash(broker) {
  assert.equal(await broker.end("SIGKILL"), "SIGKILL");
  await broker.start();
}

/** A page that is subscribed, and has read the empty history. */
async function subscribedTab(t, broker) {
  const [backend, tab] = await Promise.all([newBackend(broker), site.open(t)]);
  const history = tab.page.waitForEvent("requestfinished", (request) => request.url().includes("/v1/notifications"));
  await tab.follow(backend);
  await Promise.all([tab.subscriptions.next(), history]);
  return { backend, tab };
}

/** Kills the broker under a page that has one notification, and keeps the page away for `count` more. */
async function tabThatMissed(t, count) {
  const { backend, tab } = await subscribedTab(t, usual);
  await backend.publish();
  await tab.shows(backend.published);
  await tab.hold();
  await crash(usual);
  await backend.publishMany(count);
  return { backend, tab };
}

test("three kills under traffic: the replay alone brings each notification once and in order", async (t) => {
  const { backend, tab } = await subscribedTab(t, roomy);
  await backend.publishDuring(async () => {
    for (let kills = 0; kills < 3; kills++) {
      const goal = backend.published.length + 20;
      await until("live notifications", async () => (await tab.texts()).length >= goal);
      await crash(roomy);
      assert.equal((await tab.subscriptions.next()).recovered, true);
    }
  });
  await tab.shows(backend.published);
  assert.ok(backend.repeats >= 3, "each kill broke a request off");
  // The client skips repeats, so only the socket shows that the broker sent none.
  const sent = await tab.notifications.take(backend.published.length);
  assert.deepEqual(sent.map(({ payload }) => payload.text), backend.published);
});

test("a page that missed exactly the window gets it replayed", async (t) => {
  const { backend, tab } = await tabThatMissed(t, WINDOW);
  await tab.release();
  assert.equal((await tab.subscriptions.next()).recovered, true);
  await tab.shows(backend.published);
});

test("a page that missed more than the window fills the gap from the history, under traffic", async (t) => {
  const { backend, tab } = await tabThatMissed(t, 2.5 * WINDOW);
  const missed = new Set(backend.published.slice(1));
  await backend.publishDuring(async () => {
    await tab.release();
    assert.equal((await tab.subscriptions.next()).recovered, false);
    await until("live notifications", () => tab.notifications.waiting.length > 20);
  });
  await tab.shows(backend.published);
  assert.deepEqual(tab.notifications.waiting.filter(({ payload }) => missed.has(payload.text)), []);
});

test("live notifications wait for a history that is slow, has an empty page, and breaks off halfway", async (t) => {
  const { backend, tab } = await tabThatMissed(t, 2.5 * WINDOW);
  const requests = new Arrivals("a request for the history");
  await tab.page.route("**/v1/notifications?*", requests.add, { times: 3 });
  await tab.release();
  const first = await requests.next();
  await backend.publish();
  await until("the live notification", () => tab.notifications.waiting.length === 2);

  // The broker answers so only after a long stretch of log without a match.
  const nextCursor = new URL(first.request().url()).searchParams.get("cursor");
  await first.fulfill({ json: { items: [], nextCursor } });
  await (await requests.next()).continue();
  const last = await requests.next();
  await tab.shows(backend.published.slice(0, 101));
  await last.abort();
  await backend.publish();
  await tab.shows(backend.published);
});

test("a page that has no lastMessageId yet finds what it missed in the history", async (t) => {
  const { backend, tab } = await subscribedTab(t, usual);
  await tab.hold();
  await crash(usual);
  await backend.publishMany(3);
  await tab.release();
  assert.equal((await tab.subscriptions.next()).recovered, undefined);
  await backend.publish();
  await tab.shows(backend.published);
});
