//! The command line.

mod log;
mod serve;
mod time;

use std::ffi::OsString;
use std::io;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

pub use self::time::time;

/// A message broker that confirms only what is on disk.
#[derive(Parser)]
#[command(name = "broker", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Runs the broker
    Serve(serve::Arguments),
    /// Reads the log, also beside a running broker
    #[command(subcommand)]
    Log(log::Command),
    /// Copies the keys and the log, also beside a running broker
    Backup(log::Backup),
}

/// Exits with 0 on success, 1 on a failure, and 2 on a wrong command line.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    let cli = Cli::parse_from(arguments);
    let _ = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .try_init();
    let result = match cli.command {
        Command::Serve(arguments) => serve::run(&arguments),
        Command::Log(command) => log::run(command),
        Command::Backup(arguments) => log::back_up(arguments),
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}
