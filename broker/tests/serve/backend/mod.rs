//! The backend API over REST.

mod queues;
mod requests;
