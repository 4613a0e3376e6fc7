//! Power fails again and again, on a disk that drops and tears unsynced writes, while the keeper
//! checkpoints and cuts the log.

mod cashless;
mod http;
mod queues;
mod world;
