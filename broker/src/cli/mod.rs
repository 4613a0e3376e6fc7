//! The command line.

mod config;
mod demo;
mod log;
mod remote;
mod serve;
mod time;

use std::ffi::OsString;
use std::io::{self, BufWriter, ErrorKind, StdoutLock, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;
use tracing::Level;

use self::remote::{admin, cluster, messages};
pub use self::time::time;

const EXAMPLES: &str = r#"Examples:
  broker demo
  broker serve --data /var/lib/tillwire
  broker send /queue/hello '{"hello": "world"}'
  broker receive /queue/hello
  broker log verify"#;

/// A message broker that confirms only what is on disk.
#[derive(Parser)]
#[command(name = "broker", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Runs a throwaway broker with simulated clients of all five protocols
    Demo(demo::Arguments),
    /// Runs the broker
    #[command(after_help = serve::EXAMPLES)]
    Serve(serve::Arguments),
    /// Sends a message through a running broker
    #[command(after_help = messages::SEND_EXAMPLES)]
    Send(messages::Send),
    /// Prints a queue's next message on one line, and acks it
    #[command(after_help = messages::RECEIVE_EXAMPLES)]
    Receive(messages::Receive),
    /// Manages and inspects a running broker
    #[command(after_help = admin::EXAMPLES)]
    Admin(admin::Arguments),
    /// Invites, shows and removes the nodes of a cluster
    #[command(after_help = cluster::EXAMPLES)]
    Cluster(cluster::Arguments),
    /// Reads the log, also beside a running broker
    #[command(subcommand, after_help = log::EXAMPLES)]
    Log(log::Command),
    /// Copies the keys and the log, also beside a running broker
    #[command(after_help = "Example:\n  broker backup --data /var/lib/tillwire /backups/monday")]
    Backup(log::Backup),
    /// Checks or lists the settings
    #[command(subcommand, after_help = config::EXAMPLES)]
    Config(config::Command),
    /// Prints a shell's completion script
    #[command(after_help = "Example:\n  source <(broker completions bash)")]
    Completions { shell: Shell },
}

/// Exits with 0 on success, 1 on a failure, and 2 on a wrong command line.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    let command = Cli::parse_from(arguments).command;
    // Whatever is wrong with the settings is said when they are read again.
    let settings = if let Command::Serve(arguments) = &command { arguments.settings().ok() } else { None };
    let is_json = settings.as_ref().is_some_and(|settings| settings.has_json_diagnostics);
    let lines = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .with_max_level(settings.and_then(|settings| settings.diagnostics_level).unwrap_or(Level::INFO));
    let _ = if is_json { lines.json().flatten_event(true).try_init() } else { lines.try_init() };
    let result = match command {
        Command::Demo(arguments) => demo::run(&arguments),
        Command::Serve(arguments) => serve::run(&arguments),
        Command::Send(arguments) => printing(|out| messages::send(arguments, out)),
        Command::Receive(arguments) => printing(|out| messages::receive(arguments, out)),
        Command::Admin(arguments) => printing(|out| admin::run(arguments, out)),
        Command::Cluster(arguments) => printing(|out| cluster::run(arguments, out)),
        Command::Log(command) => printing(|out| log::run(command, out)),
        Command::Backup(arguments) => log::back_up(arguments),
        Command::Config(command) => printing(|out| config::run(command, out)),
        Command::Completions { shell } => printing(|out| {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "broker", &mut script);
            Ok(out.write_all(&script)?)
        }),
    };
    match result {
        Ok(()) => return ExitCode::SUCCESS,
        Err(error) if is_json => tracing::error!("{error:#}"),
        Err(error) => eprintln!("error: {error:#}"),
    }
    ExitCode::FAILURE
}

fn printing(print: impl FnOnce(&mut BufWriter<StdoutLock<'_>>) -> anyhow::Result<()>) -> anyhow::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    match print(&mut out).and_then(|()| Ok(out.flush()?)) {
        // The reader, such as `head`, has seen enough.
        Err(error)
            if error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == ErrorKind::BrokenPipe) =>
        {
            Ok(())
        }
        result => result,
    }
}
