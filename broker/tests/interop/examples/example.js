// Runs a fenced code block of the manual, as it is written, in a process of its own.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { readFileSync } from "node:fs";
import process from "node:process";
import { createInterface } from "node:readline";
import { URL } from "node:url";

import { Arrivals } from "../stompjs/arrivals.js";

const here = (path) => new URL(path, import.meta.url);

const INTERPRETERS = {
  js: [process.execPath, "--import", here("../stompjs/websocket.js").href, "--input-type=module", "--eval"],
  python: [process.env.INTEROP_PYTHON, "-u", "-c"],
  sh: ["sh", "-c"],
};

export function extract(page, language) {
  const markdown = readFileSync(here(`../../../../docs/${page}`), "utf8");
  const blocks = [...markdown.matchAll(/^```(\w*)\n(.*?)^```$/gms)].filter(([, tag]) => tag === language);
  assert.equal(blocks.length, 1, `the number of ${language} examples in ${page}`);
  return blocks[0][2];
}

export class Example {
  lines = new Arrivals("the example's output");
  #exits = new Arrivals("the example to end");
  #stderr = "";

  constructor(t, page, language, { address }, variables) {
    const [program, ...flags] = INTERPRETERS[language];
    const child = spawn(program, [...flags, extract(page, language)], {
      cwd: here("."),
      env: { PATH: process.env.PATH, BROKER_URL: `http://${address}`, ...variables },
      stdio: ["ignore", "pipe", "pipe"],
    });
    createInterface(child.stdout).on("line", this.lines.add);
    child.stderr.setEncoding("utf8").on("data", (text) => (this.#stderr += text));
    child.on("close", (status, signal) => this.#exits.add(status ?? signal));
    t.after(() => {
      if (child.exitCode !== 0 && this.#stderr) t.diagnostic(this.#stderr);
      child.kill("SIGKILL");
    });
  }

  /** Waits for the example to end by itself. */
  async end() {
    return { status: await this.#exits.next(), stderr: this.#stderr };
  }
}
