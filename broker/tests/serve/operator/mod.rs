//! What an operator works with: the admin API's views, metrics, diagnostics, the command line and the demo.

mod commands;
mod demo;
mod metrics;
mod views;
