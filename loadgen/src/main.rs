//! The `loadgen` command line.

mod arguments;
mod progress;

use std::fs::File;
use std::io::Write;
use std::ops::ControlFlow;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};
use arguments::Arguments;
use clap::Parser;
use progress::ProgressLine;
use signal_hook::consts::{SIGINT, SIGTERM};
use tillwire_loadgen::Target;

const COULD_NOT_FINISH: u8 = 2;

fn main() -> ExitCode {
    run(&Arguments::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::from(COULD_NOT_FINISH)
    })
}

fn run(arguments: &Arguments) -> Result<ExitCode> {
    let plan = arguments.plan()?;
    let target = Target::new(&arguments.address, arguments.ca_file.as_deref())?;
    let token = arguments.token()?;
    // A path that cannot be written is found before the run, and not after it.
    let create = |path| File::create(path).with_context(|| format!("cannot write {path:?}"));
    let page = arguments.html.as_ref().map(create).transpose()?;

    let is_stopped = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_shutdown(
            signal,
            COULD_NOT_FINISH.into(),
            is_stopped.clone(),
        )?;
        signal_hook::flag::register(signal, is_stopped.clone())?;
    }
    let mut line = ProgressLine::new(&plan);
    let outcome = tillwire_loadgen::run(&target, token.trim(), &plan, &mut |progress| {
        line.show(progress);
        if is_stopped.load(Ordering::Relaxed) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    line.clear();
    let report = outcome?;

    let text =
        if arguments.json { serde_json::to_string_pretty(&report)? + "\n" } else { report.to_string() };
    std::io::stdout().write_all(text.as_bytes())?;
    if let Some(mut page) = page {
        let html = tillwire_loadgen::html(&report, &target.to_string())?;
        page.write_all(html.as_bytes()).context("cannot write the HTML report")?;
    }
    Ok(if report.faults.is_clean() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
