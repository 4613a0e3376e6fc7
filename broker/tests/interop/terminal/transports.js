// The ways in which a terminal reaches the broker.

import { describe } from "node:test";

import SockJS from "sockjs-client";

const plain = (path) => ({
  name: `a WebSocket at ${path}`,
  options: (address) => ({ brokerURL: `ws://${address}${path}` }),
});

// With a single transport allowed, sockjs-client cannot hide a fault by falling back to another.
const sockJs = (transport) => ({
  name: `SockJS ${transport}`,
  options: (address) => ({
    webSocketFactory: () => new SockJS(`http://${address}/websocket`, null, { transports: [transport], timeout: 5000 }),
  }),
});

const TRANSPORTS = [plain("/webs"), plain("/websocket"), ...["websocket", "xhr-streaming", "xhr-polling"].map(sockJs)];

/** Declares the same tests for each transport. The transports run side by side, since much of their time is waiting. */
export function overEachTransport(subject, declareTests) {
  describe(subject, { concurrency: true }, () => {
    for (const transport of TRANSPORTS) {
      describe(`over ${transport.name}`, { concurrency: 1 }, () => declareTests(transport));
    }
  });
}
