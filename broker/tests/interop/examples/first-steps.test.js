// The commands of the README and of the getting-started page, as they are written. They use port 9880.

import assert from "node:assert/strict";
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import process from "node:process";
import { createInterface } from "node:readline";
import { test } from "node:test";
import { URL, fileURLToPath } from "node:url";

const ROOT = fileURLToPath(new URL("../../../../", import.meta.url));
const env = { ...process.env, PATH: `${dirname(process.env.INTEROP_BROKER)}:${process.env.PATH}` };

const read = (path) => readFileSync(join(ROOT, path), "utf8");
const blocks = (path) => [...read(path).matchAll(/^```sh\n(.*?)^```$/gms)].map(([, block]) => block.trim());

/** Runs a command in a shell of its own, until the test ends. Gives what it has printed when it is ready. */
async function inFirstShell(t, command, cwd, lastLine) {
  const child = spawn("bash", ["-c", `exec ${command}`], { cwd, env, stdio: ["ignore", "pipe", "inherit"] });
  const exit = once(child, "exit");
  t.after(async () => {
    child.kill("SIGINT");
    assert.deepEqual(await exit, [0, null]);
  });
  const lines = [];
  for await (const line of createInterface(child.stdout)) {
    if (lines.push(line) && line.startsWith(lastLine)) return lines;
  }
  return assert.fail(`it ended after:\n${lines.join("\n")}`);
}

function inSecondShell(commands, cwd) {
  const { status, stdout, stderr } = spawnSync("bash", ["-eo", "pipefail", "-c", commands], { cwd, env, encoding: "utf8" });
  assert.equal(status, 0, stdout + stderr);
  return stdout;
}

test("README.md: one command runs the demo, whose own commands work, and CI runs the other", async (t) => {
  const [demo, tests, ...others] = blocks("README.md").flatMap((block) => block.split("\n"));
  assert.deepEqual(others, []);
  assert.ok(read(".ci/run").includes(`\nstep ${tests}\n`));
  const printed = await inFirstShell(t, demo, ROOT, "The demo is running");
  const output = inSecondShell(printed.filter((line) => /^ {4}(?!http)/.test(line)).join("\n"), tmpdir());
  for (const part of [/admin {2}{"hello": "world"}/, /status +approved/, /\/queue\/invoices +5/, / published /, /intact/i, /"soda"/]) {
    assert.match(output, part);
  }
});

test("getting-started.md: each block does what the page says", async (t) => {
  const [[serve, ...steps], cwd] = [blocks("docs/getting-started.md"), mkdtempSync(join(tmpdir(), "first-steps-"))];
  await inFirstShell(t, serve, cwd, "Tillwire is listening");
  const output = inSecondShell(steps.join("\n"), cwd);
  const parts = [/admin {2}{"hello": "world"}/, /"duplicate":false.*\n.*"duplicate":true/, /"count":1/, /"status":"pending"/, /"items":\[{"price": 4.50}\]/, / acked /, /intact/i];
  for (const part of parts) assert.match(output, part);
});
