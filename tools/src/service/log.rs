//! The service's log, on standard error. Workers never write to it: their events come by a ring.

use std::collections::HashMap;
use std::mem::{Discriminant, discriminant};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use dagrt::model::TaskId;
use dagrt::{Event, EventKind, Runtime};
use tracing::level_filters::LevelFilter;
use tracing::{error, warn};

use crate::process::{Exit, Interrupt};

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
}

pub fn init(format: Format, level: Level) {
    let level = match level {
        Level::Error => LevelFilter::ERROR,
        Level::Warn => LevelFilter::WARN,
        Level::Info => LevelFilter::INFO,
    };
    // Reporting a failed write would panic, since that too goes to standard error.
    let logger = tracing_subscriber::fmt().log_internal_errors(false);
    let logger = logger.with_writer(std::io::stderr).with_max_level(level).with_target(false);
    // Another crate in the same build may turn the colour feature on.
    let logger = logger.with_ansi(false);
    match format {
        Format::Text => logger.init(),
        Format::Json => logger.json().flatten_event(true).init(),
    }
}

/// Logs the runtime's events until `ended` loses its sender. Ends the process if a plugin keeps the
/// main thread from stopping.
pub(super) fn follow(runtime: &Runtime, interrupt: &Interrupt, ended: Receiver<()>) {
    let events = runtime.events();
    let (mut repeats, mut window) = (Repeats::default(), Instant::now());
    let mut interrupted = None;
    loop {
        let is_last = ended.recv_timeout(TICK) != Err(RecvTimeoutError::Timeout);
        while let Some(event) = events.next_within(Duration::ZERO) {
            repeats.note(event);
        }
        if is_last || window.elapsed() >= WINDOW {
            repeats.flush();
            window = Instant::now();
        }
        if is_last {
            return;
        }
        if interrupt.is_requested()
            && interrupted.get_or_insert_with(Instant::now).elapsed() > STOP_LIMIT
        {
            error!("a set-up, a tear-down or the disk has not returned; exiting without it");
            // SAFETY: `_exit` runs no code of the process, which a plugin could hold up again.
            unsafe { libc::_exit(Exit::Host as i32) };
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
        EventKind::Miss => "miss",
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
