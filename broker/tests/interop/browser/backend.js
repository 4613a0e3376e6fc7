// A site's backend: it mints tokens, and publishes each text once, whatever becomes of the broker.

import assert from "node:assert/strict";
import { setTimeout as pause } from "node:timers/promises";

import { until } from "../stompjs/arrivals.js";

export const CHANNEL = "orders";

export async function newBackend(broker) {
  return new Backend(await broker.newTenant());
}

class Backend {
  since = new Date().toISOString();
  /** The texts that the broker has confirmed, in order. */
  published = [];
  /** How often a request broke off and was repeated. */
  repeats = 0;

  constructor(tenant) {
    this.tenant = tenant;
    this.url = `http://${tenant.address}`;
  }

  mint() {
    return this.post("/v1/auth/token", { userId: "ada" });
  }

  post(path, body) {
    return this.tenant.broker.call("POST", path, this.tenant.secret, body);
  }

  async publish(text = `Order ${this.published.length + 1} is ready`) {
    const notification = { channel: CHANNEL, payload: { text }, idempotencyKey: text };
    await until(`the broker to take "${text}"`, () =>
      this.post("/v1/notifications", notification).catch((error) => {
        // Only a broken connection is a reason to repeat; a refusal fails the test.
        assert.ok(error instanceof TypeError, error);
        this.repeats++;
      }),
    );
    this.published.push(text);
  }

  async publishMany(count) {
    for (let left = count; left > 0; left--) await this.publish();
  }

  /** Publishes up to 1,000 texts a second while `scenario` runs, and once more after it, as a marker. */
  async publishDuring(scenario) {
    let isOver = false;
    const feed = async () => {
      while (!isOver) await Promise.all([this.publish(), pause(1)]);
    };
    await Promise.all([feed(), scenario().finally(() => (isOver = true))]);
    await this.publish();
  }
}
