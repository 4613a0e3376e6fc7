// Refreshing and outliving a token that lasts four seconds.

import assert from "node:assert/strict";
import { it } from "node:test";

import { Arrivals } from "../stompjs/arrivals.js";
import { brokerForFile } from "../stompjs/broker.js";
import { newAccount } from "./account.js";
import { startFeed } from "./feed.js";
import { bearer, Terminal } from "./terminal.js";
import { overEachTransport } from "./transports.js";

const broker = brokerForFile({ "terminal.token_ttl_seconds": 4 });
const REFRESHES = 3;

/** Takes a terminal's messages, across its connections. */
class Printer {
  printed = new Arrivals("PRINT");
  notices = new Arrivals("SESSION_TIMEOUT");

  constructor(client, ack) {
    this.add = (message) => {
      if (ack !== "auto") {
        // No ACK can follow DISCONNECT, so a message that crosses it belongs to the next connection.
        if (!client.active) return;
        message.ack();
      }
      const { action, body } = JSON.parse(message.body);
      if (action === "PRINT") this.printed.add(body);
      else this.notices.add(action);
    };
  }
}

overEachTransport("a terminal's token", (transport) => {
  for (const ack of ["auto", "client-individual"]) {
    it(`is refreshed under traffic, and with ack:${ack} each message arrives once and in order`, async (t) => {
      const account = await newAccount(await broker.newTenant());
      const farewells = new Arrivals("the RECEIPT for DISCONNECT");
      const stopFeed = await startFeed(t, account);
      let grant = await account.mint();
      const terminal = new Terminal(t, transport, account, bearer(grant), { onDisconnect: farewells.add });
      const printer = new Printer(terminal.client, ack);
      await terminal.start(grant, { ack }, printer);

      for (let refresh = 0; refresh < REFRESHES; refresh++) {
        const printedBefore = printer.printed.waiting.length;
        assert.equal(await printer.notices.next(), "SESSION_TIMEOUT");
        grant = await account.mint();
        terminal.client.deactivate();
        await farewells.next();
        await terminal.closes.next();
        assert.ok(printer.printed.waiting.length > printedBefore, "the connection carried no message");
        terminal.client.connectHeaders = bearer(grant);
        terminal.client.activate();
        await terminal.start(grant, { ack }, printer);
      }

      const sent = await stopFeed();
      const printed = [];
      while (printed.at(-1) !== sent.at(-1)) printed.push(await printer.printed.next());
      assert.deepEqual(printed, sent);
      assert.deepEqual([...terminal.errors.waiting, ...terminal.strays], []);
    });
  }

  it("ends its connection with an ERROR when it expires, and then opens no other", async (t) => {
    const account = await newAccount(await broker.newTenant());
    const grant = await account.mint();
    const terminal = new Terminal(t, transport, account, bearer(grant));
    await terminal.start(grant);
    assert.deepEqual(await terminal.nextAction(), { action: "SESSION_TIMEOUT" });
    assert.match((await terminal.errors.next()).headers.message, /expired/);
    await terminal.closes.next();

    const late = new Terminal(t, transport, account, bearer(grant));
    assert.match((await late.errors.next()).headers.message, /expired/);
    await late.closes.next();
    assert.deepEqual(late.connections.waiting, []);
  });
});
