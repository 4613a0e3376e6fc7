// Headless Chromium, and a site on an origin of its own that serves the client of docs/notifications.md.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { after } from "node:test";
import { URL } from "node:url";

import { extract } from "../examples/example.js";
import { Arrivals, DEADLINE_MS, until } from "../stompjs/arrivals.js";
import { CHANNEL } from "./backend.js";
import { launch } from "./chromium.js";

const FILES = {
  "/": ["text/html", readFileSync(new URL("index.html", import.meta.url))],
  "/follow.js": ["text/javascript", extract("notifications.md", "js")],
};

/** A site and a browser for the tests of the calling file. */
export async function siteForFile() {
  const browser = await launch();
  const server = createServer(({ url }, response) => {
    const [type, body] = FILES[url] ?? ["text/plain"];
    response.writeHead(body ? 200 : 404, { "content-type": type }).end(body);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  after(() => browser.close().finally(() => server.close()));
  const origin = `http://127.0.0.1:${server.address().port}`;

  async function open(t) {
    const page = await browser.newPage();
    page.setDefaultTimeout(DEADLINE_MS);
    t.after(() => page.close());
    const tab = new Tab(page);
    await page.goto(origin);
    return tab;
  }
  return { origin, open };
}

/** The page, and what the browser's network layer sees of it. */
class Tab {
  subscriptions = new Arrivals("subscribe_ok");
  notifications = new Arrivals("a notification on the socket");
  errors = new Arrivals("an error on the socket");
  pongs = new Arrivals("a pong");
  complaints = new Arrivals("an error on the console");
  #uncaught = [];

  constructor(page) {
    this.page = page;
    const arrivals = {
      subscribe_ok: this.subscriptions,
      notification: this.notifications,
      error: this.errors,
      pong: this.pongs,
    };
    const sort = ({ payload }) => {
      const message = JSON.parse(payload);
      arrivals[message.type]?.add(message);
    };
    page.on("websocket", (socket) => socket.on("framereceived", sort).on("framesent", sort));
    page.on("console", (message) => message.type() === "error" && this.complaints.add(message.text()));
    page.on("pageerror", (error) => this.#uncaught.push(error));
  }

  /** Starts the manual's client, by default as a user who has just signed in. */
  async follow(backend, tokens) {
    const options = { broker: backend.url, channel: CHANNEL, since: backend.since, tokens: tokens ?? (await backend.mint()) };
    await this.page.evaluate((given) => globalThis.start(given), options);
  }

  /** Stops the page's timers, so that the client does not reconnect before `release`. */
  hold() {
    return this.page.clock.pauseAt(Date.now() + 60_000);
  }

  /** Skips what is left of the backoff. */
  async release() {
    await this.page.clock.fastForward(30_000);
    await this.page.clock.resume();
  }

  texts() {
    return this.page.locator("ul").evaluate((list) => [...list.children].map((item) => item.textContent));
  }

  /** Waits for the last of the texts, and asserts that the page lists exactly these. */
  async shows(texts) {
    await until(`the page to show ${texts.at(-1)}`, async () => (await this.texts()).includes(texts.at(-1)));
    assert.deepEqual(await this.texts(), texts);
    assert.deepEqual(this.#uncaught, []);
  }

  /** Calls `fetch` in the page. Resolves to `{status, body}`, or to `{error}` if the browser withholds the answer. */
  fetch(url, options) {
    const call = (request) =>
      fetch(...request).then(
        async (response) => ({ status: response.status, body: await response.json() }),
        ({ name }) => ({ error: name }),
      );
    return this.page.evaluate(call, [url, options]);
  }
}
