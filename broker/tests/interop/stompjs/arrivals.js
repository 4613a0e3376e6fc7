// Turns callbacks into values that a test can wait for, with a deadline.

import { EventEmitter, once } from "node:events";
import { clearTimeout, setTimeout } from "node:timers";
import { setTimeout as pause } from "node:timers/promises";

export const DEADLINE_MS = 15_000;

/** Polls for a state that nothing announces. */
export async function until(what, holds) {
  const deadline = Date.now() + DEADLINE_MS;
  while (!(await holds())) {
    if (Date.now() > deadline) throw new Error(`timed out waiting for ${what}`);
    await pause(20);
  }
}

export class Arrivals {
  /** What has come and is not yet taken. */
  waiting = [];
  #events = new EventEmitter();
  #what;

  constructor(what) {
    this.#what = what;
  }

  add = (value) => {
    this.waiting.push(value);
    this.#events.emit("added");
  };

  async take(count) {
    const giveUp = () => {
      const progress = `${this.waiting.length} of ${count}`;
      this.#events.emit("error", new Error(`timed out waiting for ${this.#what}: ${progress}`));
    };
    const timer = setTimeout(giveUp, DEADLINE_MS);
    while (this.waiting.length < count) await once(this.#events, "added");
    clearTimeout(timer);
    return this.waiting.splice(0, count);
  }

  async next() {
    const [value] = await this.take(1);
    return value;
  }
}
