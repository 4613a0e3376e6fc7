// stompjs opens `brokerURL` with the global class, as it does in a browser.

import WebSocket from "ws";

globalThis.WebSocket = WebSocket;
