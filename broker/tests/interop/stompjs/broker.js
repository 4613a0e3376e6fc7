// A broker process on a temporary data directory, and its tenants.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { createInterface } from "node:readline";
import { after, before } from "node:test";

import { Arrivals, DEADLINE_MS } from "./arrivals.js";

export const ADMIN_TOKEN = randomUUID();

/** A broker that serves the tests of the calling file, and must then shut down cleanly. */
export function brokerForFile(settings = {}) {
  const broker = new Broker(settings);
  before(() => broker.start());
  after(async () => {
    const exit = await broker.end("SIGTERM");
    rmSync(broker.data, { recursive: true });
    assert.equal(exit, 0, "the broker's exit status");
  });
  return broker;
}

export class Broker {
  data = mkdtempSync(join(tmpdir(), "tillwire-"));
  address = "127.0.0.1:0";
  #process;
  #exit;
  #settings;

  constructor(settings) {
    this.#settings = Object.entries(settings).flatMap(([key, value]) => ["--set", `${key}=${value}`]);
  }

  /** A later start keeps the address and the data. */
  async start() {
    const flags = ["--data", this.data, "--listen", this.address, "--shards", "3", ...this.#settings];
    this.#process = spawn(process.env.INTEROP_BROKER, ["serve", ...flags], {
      env: { ...process.env, TILLWIRE_ADMIN_TOKEN: ADMIN_TOKEN },
      stdio: ["ignore", "pipe", "inherit"],
    });
    this.#exit = once(this.#process, "exit");
    const lines = new Arrivals("the broker's ready line");
    createInterface(this.#process.stdout).on("line", lines.add);
    let ready;
    while (!ready) ready = /listening on http:\/\/(\S+)/.exec(await lines.next());
    this.address = ready[1];
  }

  /** Resolves to the exit status, or to the signal that ended the process. */
  async end(signal) {
    this.#process.kill(signal);
    const [status, endedBy] = await this.#exit;
    return status ?? endedBy;
  }

  async call(method, path, credential, body, scheme = "Bearer") {
    const response = await fetch(`http://${this.address}${path}`, {
      method,
      headers: { authorization: `${scheme} ${credential}`, "content-type": "application/json" },
      body: JSON.stringify(body),
      signal: AbortSignal.timeout(DEADLINE_MS),
    });
    const text = await response.text();
    assert.ok(response.ok, `${method} ${path} answered ${response.status} ${text}`);
    return JSON.parse(text);
  }

  /** Each test has a tenant of its own, so that all can use the same destinations. */
  async newTenant(name = `shop-${randomUUID()}`) {
    const put = (path, body) => this.call("PUT", `/admin/v1/tenants/${name}${path}`, ADMIN_TOKEN, body);
    const get = (path) => this.call("GET", `/admin/v1/tenants/${name}${path}`, ADMIN_TOKEN);
    await put("", {});
    const secret = randomUUID();
    await put("/keys/backend", { role: "service", secret });
    const api = (method, path, body) => this.call(method, `/api/v1${path}`, secret, body);
    const stateOf = async ({ headers }) => (await api("GET", `/messages/${headers["message-id"]}`)).state;
    return { broker: this, address: this.address, name, secret, put, get, api, stateOf };
  }
}
