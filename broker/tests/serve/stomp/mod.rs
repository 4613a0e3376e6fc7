//! STOMP for backends.

mod frames;
mod queues;
mod sockjs;
mod topics;
