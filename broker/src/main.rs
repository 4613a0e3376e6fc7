//! The `broker` command.

fn main() -> std::process::ExitCode {
    tillwire_broker::cli::run(std::env::args_os())
}
