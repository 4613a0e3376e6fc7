// A terminal's working day, with the default settings.

import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { it } from "node:test";

import { until } from "../stompjs/arrivals.js";
import { connect } from "../stompjs/backend.js";
import { brokerForFile } from "../stompjs/broker.js";
import { newAccount } from "./account.js";
import { bringOnline, Terminal } from "./terminal.js";
import { overEachTransport } from "./transports.js";

const broker = brokerForFile();

const parsed = ({ body }) => JSON.parse(body);

async function observe(t, tenant) {
  const { secret } = await tenant.put("/keys/dashboard", { role: "observer" });
  return (await connect(t, { ...tenant, secret })).subscribe("/topic/admin/events");
}

/** The kind and text of each report. A receipt means that its report is stored, so none is still on its way. */
async function takeReports(t, { tenant, configId }) {
  const stored = await tenant.api("GET", "/peek?from=/queue/inbox/terminal");
  const inbox = await (await connect(t, tenant)).subscribe("/queue/inbox/terminal");
  const reports = await inbox.take(stored.messages.length);
  for (const { headers } of reports) assert.equal(headers.source, String(configId));
  return reports.map(({ headers, body }) => [headers.kind, body]);
}

overEachTransport("a terminal", (transport) => {
  async function online(t, fields) {
    const tenant = await broker.newTenant();
    const account = await newAccount(tenant, 123, fields);
    return { tenant, account, terminal: await bringOnline(t, transport, account) };
  }

  it("gets its tokens, connects with 10 s heart-beats, registers and checks in", async (t) => {
    const { account, terminal } = await online(t);
    assert.equal(terminal.client.connectedVersion, "1.2");
    assert.equal(terminal.greeting.headers["heart-beat"], "10000,10000");
    await terminal.send("/app/check-in", "");
    assert.deepEqual(await terminal.nextAction(), { action: "CHECK_IN" });

    assert.equal((await account.oauth()).type, "Bearer");
    const { wsToken, ...grant } = await account.mint();
    assert.match(wsToken, /^[\w-]+\.[\w-]+\.[\w-]+$/);
    assert.deepEqual(grant, { configId: 123, terminalId: "TERM123", queueDestination: account.queue, expiresInSeconds: 1800 });
  });

  it("is online from CONNECTED until it disconnects", async (t) => {
    const account = await newAccount(await broker.newTenant());
    assert.equal(await account.isOnline(), false);
    const terminal = await bringOnline(t, transport, account);
    assert.equal(await account.isOnline(), true);
    terminal.client.deactivate();
    await terminal.closes.next();
    await until("the terminal to be offline", async () => !(await account.isOnline()));
    assert.deepEqual(terminal.errors.waiting, []);
  });

  it("receives PAYMENT_STATUS, FORCE_REFRESH, SYNC_REQUEST and PRINT from the backend", async (t) => {
    const { account, terminal } = await online(t);
    const actions = [
      { action: "PAYMENT_STATUS", referenceId: "sale-8", status: "SUCCESS", tradeNo: "t-41", grandTotal: "4.50", channel: "CARD" },
      { action: "FORCE_REFRESH" },
      { action: "SYNC_REQUEST" },
      { action: "PRINT", body: "Flat white\n4.50" },
    ];
    for (const action of actions) await account.push(action);
    assert.deepEqual((await terminal.mailbox.take(actions.length)).map(parsed), actions);
  });

  it("receives CONFIG_UPDATE for a changed key, and finds it in its info", async (t) => {
    const { account, terminal } = await online(t, { config: { receipt: { copies: 1, logo: true } } });
    const config = { receipt: { copies: 2, logo: true } };
    await account.update({ config });
    await account.push({ action: "MARKER" });
    assert.deepEqual(await terminal.nextAction(), { action: "CONFIG_UPDATE", key: "receipt.copies", value: 2 });
    assert.deepEqual(await terminal.nextAction(), { action: "MARKER" });
    assert.deepEqual(await account.api("GET", "/info"), { configId: 123, terminalId: "TERM123", branchId: 7, config });
  });

  it("reports a transaction twice, which is stored once, and uploads its settings", async (t) => {
    const { tenant, account, terminal } = await online(t);
    const events = await observe(t, tenant);
    const outcome = { referenceId: "sale-8", status: "TRANS_SUCCESS" };
    const sale = { ...outcome, terminalId: "TERM123", gateway: "ACME", specificTId: "acme-5", amount: 450, currency: "EUR" };
    const snapshot = { settings: { volume: 3 } };

    await terminal.report("/app/transaction", sale);
    await terminal.report("/app/transaction", sale);
    assert.deepEqual(parsed(await events.next()), { type: "transaction", configId: 123, ...outcome });
    await terminal.report("/app/settings", snapshot);
    assert.deepEqual(parsed(await events.next()), { type: "settings", configId: 123 });
    const expected = [["settings", JSON.stringify(snapshot)], ["transaction", JSON.stringify(sale)]];
    assert.deepEqual((await takeReports(t, account)).sort(), expected);
  });

  it("answers a tracked command, which requestStatus, the admin topic and the inbox then show", async (t) => {
    const { tenant, account, terminal } = await online(t);
    const events = await observe(t, tenant);
    const { handle } = await account.command("PRINT", { body: "Day's total" });
    assert.deepEqual(await terminal.nextAction(), { action: "PRINT", requestId: handle, body: "Day's total" });
    assert.equal((await account.statusOf(handle)).state, "sent");

    const outcome = { requestId: handle, requestType: "PRINT", status: "COMPLETED" };
    const answer = { ...outcome, result: { lines: 1 } };
    await terminal.report("/app/command-result", answer);
    const { state, status, result } = await account.statusOf(handle);
    assert.deepEqual({ state, status, result }, { state: "answered", status: "COMPLETED", result: { lines: 1 } });
    assert.deepEqual(parsed(await events.next()), { type: "command-result", configId: 123, ...outcome });
    assert.deepEqual(await takeReports(t, account), [["command-result", JSON.stringify(answer)]]);
  });

  it("prints for a sibling, which sees the result", async (t) => {
    const { tenant, terminal } = await online(t);
    const sibling = await newAccount(tenant, 124);
    const { handle } = await sibling.api("POST", "/requestTerminal", { configId: 123, type: "PRINT", payload: "Table 4" });
    assert.deepEqual(await terminal.nextAction(), { action: "PRINT", requestId: handle, body: "Table 4" });
    await terminal.report("/app/command-result", { requestId: handle, requestType: "PRINT", status: "COMPLETED" });
    assert.equal((await sibling.api("POST", "/requestStatus", { handle })).status, "COMPLETED");
  });

  for (const [what, text] of [
    ["beyond SockJS's stream limit of 128 KiB", "0123456789€".repeat(30_000)],
    ["with U+2028 and €", 'a\u2028b\u2029 4,50 € \u{1F9FE} "\\ \uFFFF'],
  ]) {
    it(`receives and sends a body ${what} intact`, async (t) => {
      const { account, terminal } = await online(t);
      const actions = [{ action: "PRINT", body: text }, { action: "MARKER" }];
      for (const action of actions) await account.push(action);
      assert.deepEqual((await terminal.mailbox.take(2)).map(({ body }) => body), actions.map((a) => JSON.stringify(a)));
      const snapshot = { settings: { footer: text } };
      await terminal.report("/app/settings", snapshot);
      assert.deepEqual(await takeReports(t, account), [["settings", JSON.stringify(snapshot)]]);
    });
  }

  it("gets SESSION_KICK and a close when it is deactivated, and no new token", async (t) => {
    const { account, terminal } = await online(t);
    await account.update({ active: false });
    const { action, reason } = await terminal.nextAction();
    assert.equal(action, "SESSION_KICK");
    assert.match(reason, /deactivated/);
    await terminal.closes.next();
    await until("the terminal to be offline", async () => !(await account.isOnline()));
    await assert.rejects(account.mint(), /answered 40[13]/);
  });

  async function connectWithoutToken(t) {
    const accessId = randomUUID();
    const account = await newAccount(await broker.newTenant(), 123, { accessId });
    await account.push({ action: "FORCE_REFRESH" });
    const terminal = new Terminal(t, transport, account, {});
    await terminal.connections.next();
    return { account, terminal, credentials: { config_id: "123", terminal_id: "TERM123", access_id: accessId } };
  }

  it("authenticates in its SUBSCRIBE with legacy auth", async (t) => {
    const { account, terminal, credentials } = await connectWithoutToken(t);
    const mailbox = await terminal.subscribe(account.queue, credentials);
    assert.deepEqual(parsed(await mailbox.next()), { action: "FORCE_REFRESH" });
    await terminal.send("/app/check-in", "");
    assert.deepEqual(parsed(await mailbox.next()), { action: "CHECK_IN" });
    assert.equal(await account.isOnline(), true);
  });

  it("gets an ERROR and no message for a wrong legacy access_id", async (t) => {
    const { account, terminal, credentials } = await connectWithoutToken(t);
    const received = [];
    terminal.client.subscribe(account.queue, (message) => received.push(message), { ...credentials, access_id: "wrong" });
    assert.match((await terminal.errors.next()).headers.message, /access_id/);
    await terminal.closes.next();
    assert.deepEqual(received, []);
  });
});
