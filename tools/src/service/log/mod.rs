//! The service's log, on standard error. Workers never write to it: their events come by a ring.

mod causes;
mod slow_calls;
mod writer;

use std::collections::HashMap;
use std::io;
use std::mem::{Discriminant, discriminant};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use dagrt::log::{self, Line};
use dagrt::model::TaskId;
use dagrt::{Event, EventKind};
use tracing::level_filters::LevelFilter;
use tracing::{debug, error, info, warn};

use super::shared::Service;
use crate::plugin::{self, crash};
use crate::process::{Exit, Interrupt};
use causes::LateJobs;
use slow_calls::SlowCalls;
pub use writer::{dropped_lines, flush};

const TICK: Duration = Duration::from_millis(100);
/// A task gets one line for each kind of event in this time, and one more for its repeats.
const WINDOW: Duration = Duration::from_secs(5);
/// More than a removal and then the drain can take.
const STOP_LIMIT: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Format {
    /// A line of `key=value` fields
    Text,
    /// A JSON object on each line
    Json,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Level {
    Error,
    Warn,
    Info,
    Debug,
}

pub fn init(format: Format, level: Level) -> io::Result<()> {
    writer::start()?;
    let level = match level {
        Level::Error => LevelFilter::ERROR,
        Level::Warn => LevelFilter::WARN,
        Level::Info => LevelFilter::INFO,
        Level::Debug => LevelFilter::DEBUG,
    };
    // It would write its own errors to standard error itself.
    let logger = tracing_subscriber::fmt().log_internal_errors(false);
    let logger = logger.with_writer(|| writer::Lines).with_max_level(level).with_target(false);
    // Another crate in the same build may turn the colour feature on.
    let logger = logger.with_ansi(false);
    crash::set_style(match format {
        Format::Text => crash::Style::Text,
        Format::Json => crash::Style::Json,
    });
    match format {
        Format::Text => logger.init(),
        Format::Json => logger.json().flatten_event(true).init(),
    }
    Ok(())
}

/// The plugin's text is only ever a field, so that it cannot pass for a line of the service's own.
pub(super) fn subtask_line(line: &Line) {
    let (task, node, job, detail) = (line.task(), line.subtask(), line.job(), line.text());
    match line.level() {
        log::Level::Error => error!(task, node, job, detail, "logged"),
        log::Level::Warn => warn!(task, node, job, detail, "logged"),
        log::Level::Info => info!(task, node, job, detail, "logged"),
        _ => debug!(task, node, job, detail, "logged"),
    }
}

/// Logs the runtime's events until `ended` loses its sender. Ends the process if a plugin keeps the
/// main thread from stopping.
pub(super) fn follow(service: &Service, interrupt: &Interrupt, ended: Receiver<()>) {
    let events = service.runtime.events();
    let (mut repeats, mut window) = (Repeats::default(), Instant::now());
    let mut late_jobs = LateJobs::default();
    let (mut interrupted, mut slow_calls, mut dropped) = (None, SlowCalls::default(), 0);
    loop {
        let is_last = ended.recv_timeout(TICK) != Err(RecvTimeoutError::Timeout);
        while let Some(event) = events.next_within(Duration::ZERO) {
            // A miss gets its line once it has a cause.
            if !matches!(event.kind(), EventKind::Miss) {
                repeats.note(event);
            }
        }
        service.live.take_news().for_each(|news| late_jobs.note(news));
        slow_calls.log_changes();
        plugin::restore_signal_handlers();
        if writer::is_idle() && dropped_lines() > dropped {
            error!(count = dropped_lines() - dropped, "lines dropped");
            // If that line is lost too, it is no reason for another.
            flush();
            dropped = dropped_lines();
        }
        if is_last || window.elapsed() >= WINDOW {
            repeats.flush();
            late_jobs.flush();
            window = Instant::now();
        }
        if is_last {
            return;
        }
        if interrupt.is_requested()
            && interrupted.get_or_insert_with(Instant::now).elapsed() > STOP_LIMIT
        {
            error!("a tear-down or the disk has not returned; exiting without it");
            flush();
            Exit::Host.end_now();
        }
    }
}

/// For each task and kind that has had its line: the latest event, and how many came since.
#[derive(Default)]
struct Repeats(HashMap<(TaskId, Discriminant<EventKind>), (Event, u64)>);

impl Repeats {
    fn note(&mut self, event: Event) {
        let key = (event.task_id(), discriminant(event.kind()));
        let since = self.0.get(&key).map_or(0, |(_, since)| since + 1);
        if since == 0 {
            write(&event, 1);
        }
        self.0.insert(key, (event, since));
    }

    fn flush(&mut self) {
        let repeated = self.0.drain().map(|(_, latest)| latest).filter(|&(_, since)| since > 0);
        repeated.for_each(|(event, since)| write(&event, since));
    }
}

fn write(event: &Event, count: u64) {
    let what = match event.kind() {
        EventKind::Overrun { .. } => "overrun",
        EventKind::Skip { .. } => "skip",
        EventKind::Failure { .. } => "failure",
        EventKind::HostChange { .. } => "host-change",
        _ => "event",
    };
    warn!(
        task = event.task().name(),
        job = event.job(),
        count,
        detail = event.to_string(),
        "{what}"
    );
}
