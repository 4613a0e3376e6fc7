// A backend that keeps sending numbered PRINTs to a terminal.

import { clearInterval, setInterval } from "node:timers";

import { connect, numbered } from "../stompjs/backend.js";

// Dense enough that messages are on their way when the terminal disconnects.
const INTERVAL_MS = 1;

/** Resolves to a function that ends the feed, and in turn resolves to the texts that were stored. */
export async function startFeed(t, account) {
  const backend = await connect(t, account.tenant);
  let count = 0;
  const next = () => JSON.stringify({ action: "PRINT", body: String(count++) });
  const timer = setInterval(() => backend.client.publish({ destination: account.queue, body: next() }), INTERVAL_MS);
  t.after(() => clearInterval(timer));
  return async () => {
    clearInterval(timer);
    await backend.send(account.queue, next());
    return numbered(count);
  };
}
