//! The real binary, driven through real sockets by tungstenite and ureq.

mod admin;
mod audit;
mod backend_queues;
mod backend_requests;
mod crashes;
mod harness;
mod http;
mod isolation;
mod load;
mod process;
mod relay_admission;
mod relay_delivery;
mod relay_rest;
mod relay_uploads;
mod slow_clients;
mod stomp_frames;
mod stomp_queues;
mod stomp_topics;
mod websocket;
