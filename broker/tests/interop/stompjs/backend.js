// A backend that uses stompjs through its public interface, with promises in place of callbacks.

import { randomUUID } from "node:crypto";

import { Client } from "@stomp/stompjs";

import { Arrivals } from "./arrivals.js";
import "./websocket.js";

export const bodies = (messages) => messages.map((message) => message.body);

export const numbered = (count) => Array.from({ length: count }, (_, index) => String(index));

export async function connect(t, tenant, options) {
  const backend = new Backend(t, tenant, options);
  backend.greeting = await backend.connections.next();
  return backend;
}

export class Backend {
  connections = new Arrivals("CONNECTED");
  errors = new Arrivals("ERROR");
  heartbeats = new Arrivals("heart-beats");
  closes = new Arrivals("the WebSocket to close");
  /** Messages for a subscription that the client does not have. */
  strays = [];

  constructor(t, tenant, options = {}) {
    this.client = new Client({
      brokerURL: `ws://${tenant.address}/webs`,
      connectHeaders: { login: tenant.name, passcode: tenant.secret },
      reconnectDelay: 0,
      onConnect: this.connections.add,
      onStompError: this.errors.add,
      onHeartbeatReceived: this.heartbeats.add,
      onWebSocketClose: this.closes.add,
      onUnhandledMessage: (message) => this.strays.push(message),
      ...options,
    });
    this.client.activate();
    t.after(() => this.client.deactivate({ force: true }));
  }

  /** Calls `transmit` with a `receipt` header, and resolves to the RECEIPT. */
  confirmed(transmit) {
    const [receipt, receipts] = [randomUUID(), new Arrivals("RECEIPT")];
    this.client.watchForReceipt(receipt, receipts.add);
    transmit({ receipt });
    return receipts.next();
  }

  send(destination, body, headers = {}) {
    const content = typeof body === "string" ? { body } : { binaryBody: body };
    return this.confirmed((receipt) =>
      this.client.publish({ destination, headers: { ...headers, ...receipt }, ...content }),
    );
  }

  sendAll(destination, texts, headers) {
    return Promise.all(texts.map((text) => this.send(destination, text, headers)));
  }

  async subscribe(destination, headers = {}, messages = new Arrivals(`messages of ${destination}`)) {
    await this.confirmed((receipt) => {
      messages.id = this.client.subscribe(destination, messages.add, { ...headers, ...receipt }).id;
    });
    return messages;
  }

  unsubscribe({ id }) {
    return this.confirmed((receipt) => this.client.unsubscribe(id, receipt));
  }

  ack(message, headers = {}) {
    return this.confirmed((receipt) => message.ack({ ...headers, ...receipt }));
  }

  nack(message, headers = {}) {
    return this.confirmed((receipt) => message.nack({ ...headers, ...receipt }));
  }

  /** Consumes all that a queue holds. A marker sent behind it shows that nothing more is to come. */
  async drain(destination) {
    const [marker, found] = [randomUUID(), []];
    await this.send(destination, marker);
    const messages = await this.subscribe(destination);
    for (let next = await messages.next(); next.body !== marker; next = await messages.next()) found.push(next);
    await this.unsubscribe(messages);
    return found;
  }
}
