//! The real binary, driven through real sockets by tungstenite and ureq.

mod admin;
mod audit;
mod backend;
mod cashless;
mod crashes;
mod harness;
mod http;
mod isolation;
mod load;
mod loadgen;
mod notify;
mod pos;
mod process;
mod relay;
mod slow_clients;
mod stomp;
mod terminal;
mod websocket;
