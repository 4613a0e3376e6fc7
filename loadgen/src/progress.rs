//! One line on a terminal that shows how a run is going.

use std::collections::VecDeque;
use std::time::Instant;

use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use tillwire_loadgen::{Phase, Plan, Progress, figure};

/// The rate is that over this many observations, which is about a second.
const RATE_OBSERVATIONS: usize = 10;

pub struct ProgressLine {
    /// It draws nothing unless standard error is a terminal.
    bar: ProgressBar,
    connections: usize,
    recent: VecDeque<(Instant, Progress)>,
}

impl ProgressLine {
    pub fn new(plan: &Plan) -> Self {
        let style =
            ProgressStyle::with_template("{elapsed_precise} {wide_msg}").expect("the template is valid");
        Self {
            bar: ProgressBar::no_length().with_style(style),
            connections: plan.connections(),
            recent: VecDeque::new(),
        }
    }

    pub fn show(&mut self, progress: Progress) {
        if self.recent.len() > RATE_OBSERVATIONS {
            self.recent.pop_front();
        }
        self.recent.push_back((Instant::now(), progress));
        let (then, earlier) = self.recent[0];
        let flow = |name: &str, count: fn(Progress) -> u64| {
            let rate = (count(progress) - count(earlier)) as f64 / then.elapsed().as_secs_f64().max(1e-3);
            format!("{} {name}, {} a second", HumanCount(count(progress)), figure(rate))
        };
        let delivered = flow("delivered", |progress| progress.deliveries);
        let mut message = match progress.phase {
            Phase::Connecting => format!("connecting: {} of {}", progress.connections, self.connections),
            Phase::Filling => format!("filling: {}", flow("stored", |progress| progress.receipts)),
            Phase::WarmingUp => format!("warming up: {delivered}"),
            Phase::Measuring => format!("measuring: {delivered}"),
            Phase::Draining => format!("draining: {delivered}"),
        };
        if progress.reconnects > 0 {
            message += &format!(", {} reconnects", progress.reconnects);
        }
        self.bar.set_message(message);
    }

    pub fn clear(&self) {
        self.bar.finish_and_clear();
    }
}
