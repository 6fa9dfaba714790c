//! Where lines wait. A subtask tries one place, and never waits for it.

use std::fmt::{self, Write};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};

use super::{LINE_BYTES, LINES_A_TASK, Level, Line};
use crate::linux::clock;
use crate::metrics::Meters;
use crate::model::{Nanos, NodeId, Task};

const PLACES: usize = 1024;

struct Entry {
    order: u64,
    author: Arc<Share>,
    node: NodeId,
    job: u64,
    time: Nanos,
    level: Level,
    text: Text,
}

pub(crate) struct Ring {
    /// Each lock is only ever tried.
    places: Box<[Mutex<Option<Entry>>]>,
    next: AtomicU64,
    filled: AtomicUsize,
    /// The time in a stepper, or zero.
    pub(crate) virtual_now: AtomicU64,
}

/// One task's use of a ring, which is limited so that a flood costs only its own lines.
struct Share {
    task: Arc<Task>,
    meters: Arc<Meters>,
    waiting: AtomicUsize,
    untold_drops: AtomicU64,
}

pub(crate) struct Author {
    ring: Arc<Ring>,
    share: Arc<Share>,
}

impl Ring {
    pub(crate) const BYTES: usize = PLACES * size_of::<Mutex<Option<Entry>>>();

    pub(crate) fn new() -> Arc<Self> {
        let (next, filled, virtual_now) = Default::default();
        let places = (0..PLACES).map(|_| Mutex::default()).collect();
        Arc::new(Self { places, next, filled, virtual_now })
    }

    /// The lines that wait, in order, and then one for each task that has lost some.
    pub(crate) fn take(&self) -> Vec<Line> {
        if self.filled.load(Acquire) == 0 {
            return Vec::new();
        }
        let mut entries =
            Vec::from_iter(self.places.iter().filter_map(|it| it.try_lock().ok()?.take()));
        self.filled.fetch_sub(entries.len(), Relaxed);
        entries.sort_by_key(|entry| entry.order);
        let line = |entry: &Entry, level, text| Line {
            task: entry.author.task.clone(),
            node: entry.node,
            job: entry.job,
            time: clock::instant(entry.time),
            level,
            text,
        };
        let own = |entry: &Entry| {
            entry.author.waiting.fetch_sub(1, Relaxed);
            line(entry, entry.level, entry.text.as_str().into())
        };
        let drops = |entry: &Entry| {
            let count = Some(entry.author.untold_drops.swap(0, Relaxed)).filter(|&it| it > 0)?;
            Some(line(
                entry,
                Level::Warn,
                format!("{count} more of this task's lines were dropped"),
            ))
        };
        entries.iter().map(own).chain(entries.iter().rev().filter_map(drops)).collect()
    }

    /// Hands the entry back if its place is taken.
    #[allow(clippy::result_large_err, reason = "a box would allocate")]
    fn put(&self, entry: Entry) -> Result<(), Entry> {
        match self.places[entry.order as usize % PLACES].try_lock() {
            Ok(mut place) if place.is_none() => {
                self.filled.fetch_add(1, Release);
                *place = Some(entry);
                Ok(())
            }
            _ => Err(entry),
        }
    }
}

impl Author {
    pub(crate) fn new(ring: &Arc<Ring>, task: Arc<Task>, meters: Arc<Meters>) -> Self {
        let (waiting, untold_drops) = Default::default();
        Self { ring: ring.clone(), share: Arc::new(Share { task, meters, waiting, untold_drops }) }
    }

    pub(crate) fn write(&self, node: NodeId, job: u64, level: Level, message: fmt::Arguments) {
        let (ring, share) = (&*self.ring, &*self.share);
        let mut text = Text { bytes: [0; LINE_BYTES], length: 0 };
        if share.waiting.load(Relaxed) >= LINES_A_TASK {
            return self.count_drops(1);
        }
        // The error is that of a full line.
        let _ = text.write_fmt(message);
        let time = Some(Nanos(ring.virtual_now.load(Relaxed))).filter(|&it| it > Nanos::ZERO);
        let (order, time) = (ring.next.fetch_add(1, Relaxed), time.unwrap_or_else(clock::now));
        share.waiting.fetch_add(1, Relaxed);
        if ring
            .put(Entry { order, author: self.share.clone(), node, job, time, level, text })
            .is_err()
        {
            share.waiting.fetch_sub(1, Relaxed);
            self.count_drops(1);
        }
    }

    pub(crate) fn count_drops(&self, count: u64) {
        self.share.meters.dropped_lines.add(count);
        self.share.untold_drops.fetch_add(count, Relaxed);
    }
}

/// As many whole characters as fit.
struct Text {
    bytes: [u8; LINE_BYTES],
    length: usize,
}

impl Text {
    fn as_str(&self) -> &str {
        str::from_utf8(&self.bytes[..self.length]).unwrap_or_default()
    }
}

impl Write for Text {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let fits = text.floor_char_boundary(LINE_BYTES - self.length);
        self.bytes[self.length..][..fits].copy_from_slice(&text.as_bytes()[..fits]);
        self.length += fits;
        if fits == text.len() { Ok(()) } else { Err(fmt::Error) }
    }
}
