// Which of the broker's answers Chromium lets a page of another origin read.

import assert from "node:assert/strict";
import { test } from "node:test";

import { brokerForFile } from "../stompjs/broker.js";
import { CHANNEL, newBackend } from "./backend.js";
import { siteForFile } from "./site.js";

const site = await siteForFile();
const OTHER_ORIGIN = "https://shop.example";
const open = brokerForFile();
const naming = brokerForFile({ "cors.origins": `${OTHER_ORIGIN},${site.origin}` });
const namingAnother = brokerForFile({ "cors.origins": OTHER_ORIGIN });

const bearer = (token) => ({ authorization: `Bearer ${token}` });
const history = (tab, { url }, { accessToken }) => tab.fetch(`${url}/v1/notifications`, { headers: bearer(accessToken) });

/** With a JSON content type the browser sends a preflight first, and with plain text it does not. */
function refresh(tab, { url }, { refreshToken }, type = "application/json") {
  const options = { method: "POST", headers: { "content-type": type }, body: JSON.stringify({ refreshToken }) };
  return tab.fetch(`${url}/v1/auth/refresh`, options);
}

async function assertBlocked(tab, answer) {
  assert.deepEqual(await answer, { error: "TypeError" });
  while (!(await tab.complaints.next()).includes("blocked by CORS policy"));
}

for (const [setting, broker] of [["by default", open], ["where cors.origins names it", naming]]) {
  test(`${setting}, a page refreshes its token, reads the history, and can read a refusal`, async (t) => {
    const [backend, tab] = await Promise.all([newBackend(broker), site.open(t)]);
    await backend.publishMany(2);
    const first = await refresh(tab, backend, await backend.mint());
    const second = await refresh(tab, backend, first.body, "text/plain");
    const { status, body } = await history(tab, backend, second.body);
    assert.deepEqual([first.status, second.status, status], [200, 200, 200]);
    assert.deepEqual(body.items.map(({ payload }) => payload.text), backend.published);

    assert.equal((await refresh(tab, backend, { refreshToken: "wrong" })).status, 401);
    assert.equal((await history(tab, backend, { accessToken: "wrong" })).status, 401);
  });
}

test("where cors.origins names another origin, both calls are blocked, and the WebSocket is not", async (t) => {
  const [backend, tab] = await Promise.all([newBackend(namingAnother), site.open(t)]);
  await assertBlocked(tab, history(tab, backend, await backend.mint()));
  await assertBlocked(tab, refresh(tab, backend, await backend.mint()));
  await assertBlocked(tab, refresh(tab, backend, await backend.mint(), "text/plain"));
  await tab.follow(backend);
  await tab.subscriptions.next();
});

test("a page cannot use the calls that take a service key", async (t) => {
  const [backend, tab] = await Promise.all([newBackend(open), site.open(t)]);
  const post = (path, body) =>
    tab.fetch(backend.url + path, { method: "POST", headers: bearer(backend.tenant.secret), body: JSON.stringify(body) });
  await assertBlocked(tab, post("/v1/auth/token", { userId: "ada" }));
  await assertBlocked(tab, post("/v1/notifications", { channel: CHANNEL, payload: {} }));
});
