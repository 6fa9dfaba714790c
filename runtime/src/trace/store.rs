//! A fixed pool of blocks that holds the parts of the schedule most worth keeping.
//!
//! The newest quarter always stays, since any dag-job in progress may turn out late. Of the rest,
//! the first to go is the oldest block that nothing pins, then the newest that only a miss pins,
//! and last the oldest that holds a task's worst response. A store that prefers the latest misses
//! lets the oldest of those go instead.

use std::collections::VecDeque;

use super::data::{Begin, End, JobRecord, Mark, Span};
use crate::model::Nanos;

/// So many that little is kept in vain, and so few that a search of all is cheap.
const BLOCKS: usize = 1024;
/// What a short dag-job's window takes, with its margins.
const BLOCKS_PER_TASK: usize = 6;

#[derive(Clone, Copy)]
pub(super) enum Record {
    Span(Span),
    Job(JobRecord),
    Mark(Mark),
}

#[derive(Clone, Copy, Default)]
struct Pins {
    has_miss: bool,
    worst_responses: u32,
}

#[derive(Clone)]
struct Block {
    number: u64,
    opened: Nanos,
    closed: Nanos,
    pins: Pins,
    records: Vec<Record>,
}

/// The numbers of a window's first and last blocks.
#[derive(Clone, Copy)]
pub(super) struct Window(u64, u64);

pub(super) struct Store {
    /// Oldest first. The last is being filled. A store that keeps nothing has none.
    blocks: VecDeque<Block>,
    spare: Vec<Vec<Record>>,
    block_length: usize,
    cores: usize,
    provided_tasks: usize,
    /// The pins of the block that is opened next.
    ahead: Pins,
    dropped: u64,
    pub(super) prefers_latest: bool,
}

/// A store's records, with the spans that were cut between two kept blocks joined again.
#[derive(Default)]
pub(super) struct Kept {
    pub(super) windows: Vec<(u64, u64)>,
    pub(super) spans: Vec<Span>,
    pub(super) jobs: Vec<JobRecord>,
    pub(super) marks: Vec<Mark>,
    pub(super) dropped: u64,
}

impl Store {
    pub(super) fn new(capacity: usize, cores: usize) -> Self {
        let block_length = (capacity / BLOCKS).max(64).max(8 * cores);
        let mut store = Self {
            blocks: VecDeque::new(),
            spare: Vec::new(),
            block_length,
            cores,
            provided_tasks: 0,
            ahead: Pins::default(),
            dropped: 0,
            prefers_latest: false,
        };
        if capacity > 0 {
            store.grow(capacity.div_ceil(block_length).max(8));
            store.open(0, Nanos::ZERO);
        }
        store
    }

    /// Makes room for the worst responses of this many tasks.
    pub(super) fn provide_for(&mut self, tasks: usize) {
        if !self.blocks.is_empty() && tasks > self.provided_tasks {
            self.grow((tasks - self.provided_tasks) * BLOCKS_PER_TASK);
            self.provided_tasks = tasks;
        }
    }

    fn grow(&mut self, blocks: usize) {
        // A full block still takes the cut end of each core's span.
        let length = self.block_length + self.cores;
        self.spare.extend((0..blocks).map(|_| Vec::with_capacity(length)));
        self.blocks.reserve(self.spare.len());
    }

    /// Returns whether the block is full, and it is time to [`rotate`](Self::rotate).
    #[inline]
    pub(super) fn push(&mut self, record: Record) -> bool {
        self.blocks.back_mut().is_some_and(|block| {
            block.records.push(record);
            block.records.len() >= self.block_length
        })
    }

    pub(super) fn rotate(&mut self, now: Nanos) {
        let Some(last) = self.blocks.back_mut() else { return };
        last.closed = now;
        let number = last.number + 1;
        if self.spare.is_empty() {
            self.evict();
        }
        self.open(number, now);
    }

    fn open(&mut self, number: u64, opened: Nanos) {
        let (records, pins) =
            (self.spare.pop().unwrap_or_default(), std::mem::take(&mut self.ahead));
        self.blocks.push_back(Block { number, opened, closed: Nanos::NEVER, pins, records });
    }

    fn evict(&mut self) {
        let old = || self.blocks.range(..self.blocks.len() * 3 / 4).map(|block| block.pins);
        let index = old().position(|pins| !pins.has_miss && pins.worst_responses == 0).or_else(
            || match self.prefers_latest {
                true => old().position(|pins| pins.worst_responses == 0),
                false => old().rposition(|pins| pins.worst_responses == 0),
            },
        );
        if let Some(Block { mut records, .. }) = self.blocks.remove(index.unwrap_or(0)) {
            self.dropped += records.len() as u64;
            records.clear();
            self.spare.push(records);
        }
    }

    /// Keeps the time since `from`, and a block on either side.
    pub(super) fn pin_miss(&mut self, from: Nanos) {
        self.change(self.since(from), |pins| pins.has_miss = true);
    }

    /// As [`pin_miss`](Self::pin_miss), in place of the task's `former` worst response.
    pub(super) fn pin_worst(&mut self, from: Nanos, former: Option<Window>) -> Window {
        former.into_iter().for_each(|window| self.unpin_worst(window));
        let window = self.since(from);
        self.change(window, |pins| pins.worst_responses += 1);
        window
    }

    pub(super) fn unpin_worst(&mut self, window: Window) {
        self.change(window, |pins| pins.worst_responses -= 1);
    }

    fn since(&self, from: Nanos) -> Window {
        let first = self.blocks.get(self.blocks.partition_point(|block| block.closed < from));
        let number = |block: Option<&Block>| block.map_or(0, |block| block.number);
        Window(number(first).saturating_sub(1), number(self.blocks.back()) + 1)
    }

    fn change(&mut self, Window(first, last): Window, change: impl Fn(&mut Pins)) {
        if self.blocks.back().is_some_and(|newest| newest.number < last) {
            change(&mut self.ahead);
        }
        let start = self.blocks.partition_point(|block| block.number < first);
        let within = self.blocks.range_mut(start..).take_while(|block| block.number <= last);
        within.for_each(|block| change(&mut block.pins));
    }

    pub(super) fn into_kept(self, now: Nanos) -> Kept {
        let mut kept = Kept { dropped: self.dropped, ..Kept::default() };
        let mut last_on_core: Vec<Option<usize>> = vec![None; self.cores];
        let mut expected = None;
        for block in self.blocks {
            let end = block.closed.min(now).0;
            match kept.windows.last_mut() {
                Some(window) if expected == Some(block.number) => window.1 = end,
                _ => {
                    kept.windows.push((block.opened.0, end));
                    last_on_core.fill(None);
                }
            }
            expected = Some(block.number + 1);
            for record in block.records {
                match record {
                    Record::Job(job) => kept.jobs.push(job),
                    Record::Mark(mark) => kept.marks.push(mark),
                    Record::Span(span) => match last_on_core[span.core] {
                        Some(last)
                            if span.begin == Begin::Cut && kept.spans[last].end == End::Cut =>
                        {
                            let Span { start_ns, begin, .. } = kept.spans[last];
                            kept.spans[last] = Span { start_ns, begin, ..span };
                        }
                        _ => {
                            last_on_core[span.core] = Some(kept.spans.len());
                            kept.spans.push(span);
                        }
                    },
                }
            }
        }
        kept
    }

    pub(super) fn records(&self) -> usize {
        self.blocks.iter().map(|block| block.records.len()).sum()
    }

    /// How many records there is memory for.
    #[cfg(test)]
    pub(super) fn allocated(&self) -> usize {
        let filled = self.blocks.iter().map(|block| &block.records);
        filled.chain(&self.spare).map(Vec::capacity).sum()
    }
}

/// A copy is only finished off and read, so its spare blocks need no room.
impl Clone for Store {
    fn clone(&self) -> Self {
        let spare = vec![Vec::new(); self.spare.len()];
        Self { blocks: self.blocks.clone(), spare, ..*self }
    }
}
