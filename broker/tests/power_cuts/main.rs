//! Power fails again and again, on a disk that drops and tears unsynced writes.

mod cashless;
mod http;
mod queues;
mod world;
