//! The device relay.

mod admission;
mod delivery;
mod rest;
mod uploads;
