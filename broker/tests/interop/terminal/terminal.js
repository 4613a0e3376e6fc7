// A payment terminal's STOMP connection.

import { Backend } from "../stompjs/backend.js";

export const bearer = ({ wsToken }) => ({ Authorization: `Bearer ${wsToken}` });

/** Mints a token, connects, subscribes and registers. */
export async function bringOnline(t, transport, account, options) {
  const grant = await account.mint();
  const terminal = new Terminal(t, transport, account, bearer(grant), options);
  await terminal.start(grant);
  return terminal;
}

export class Terminal extends Backend {
  constructor(t, transport, { tenant }, connectHeaders, options = {}) {
    super(t, tenant, { ...transport.options(tenant.address), connectHeaders, ...options });
  }

  /** Does what is due after each CONNECTED. */
  async start(grant, headers, mailbox) {
    this.greeting = await this.connections.next();
    this.mailbox = await this.subscribe(grant.queueDestination, headers, mailbox);
    await this.send(`/app/register/${grant.wsToken}`, "");
  }

  report(destination, report) {
    return this.send(destination, JSON.stringify(report));
  }

  async nextAction() {
    return JSON.parse((await this.mailbox.next()).body);
  }
}
