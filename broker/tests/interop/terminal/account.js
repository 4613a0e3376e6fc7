// A terminal as the admin API knows it, and the REST calls that it makes.

import { Buffer } from "node:buffer";

export async function newAccount(tenant, configId = 123, fields = {}) {
  const account = new Account(tenant, configId, { terminalId: `TERM${configId}`, branchId: 7, ...fields });
  const { clientId, clientSecret } = await account.update({});
  return Object.assign(account, { clientId, clientSecret });
}

class Account {
  #fields;

  constructor(tenant, configId, fields) {
    this.tenant = tenant;
    this.configId = configId;
    this.terminalId = fields.terminalId;
    this.queue = `/queue/terminal/${configId}`;
    this.#fields = fields;
  }

  update(changes) {
    return this.tenant.put(`/terminals/${this.configId}`, Object.assign(this.#fields, changes));
  }

  async isOnline() {
    return (await this.tenant.get(`/terminals/${this.configId}`)).online;
  }

  oauth() {
    const basic = Buffer.from(`${this.clientId}:${this.clientSecret}`).toString("base64");
    return this.tenant.broker.call("POST", "/api/v1/oauth/token", basic, undefined, "Basic");
  }

  /** Calls the terminal API with a fresh OAuth token. */
  async api(method, path, body) {
    return this.tenant.broker.call(method, `/api/v1/terminal${path}`, (await this.oauth()).token, body);
  }

  mint() {
    return this.api("POST", "/ws-token", { configId: this.configId });
  }

  /** Queues a message as the backend. */
  push(body) {
    return this.tenant.api("POST", "/messages", { to: this.queue, body });
  }

  /** Requests a tracked command as the backend. */
  command(type, payload) {
    return this.tenant.api("POST", "/terminal/requestTerminal", { configId: this.configId, type, payload });
  }

  statusOf(handle) {
    return this.tenant.api("POST", "/terminal/requestStatus", { handle });
  }
}
