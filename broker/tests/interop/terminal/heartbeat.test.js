// Heart-beats, shortened to one second.

import assert from "node:assert/strict";
import { it } from "node:test";

import { brokerForFile } from "../stompjs/broker.js";
import { newAccount } from "./account.js";
import { bringOnline } from "./terminal.js";
import { overEachTransport } from "./transports.js";

const broker = brokerForFile({ "terminal.heartbeat_seconds": 1 });

overEachTransport("an idle terminal", (transport) => {
  it("is kept alive by heart-beats in both directions", async (t) => {
    const account = await newAccount(await broker.newTenant());
    const terminal = await bringOnline(t, transport, account, { heartbeatIncoming: 1000, heartbeatOutgoing: 1000 });
    assert.equal(terminal.greeting.headers["heart-beat"], "1000,1000");

    // Five beats outlast the silence that either side tolerates.
    await terminal.heartbeats.take(5);
    await terminal.send("/app/check-in", "");
    assert.deepEqual(await terminal.nextAction(), { action: "CHECK_IN" });
  });
});
