//! One node's *table*: the words in which a worker tells a step of its samples, and the step says how
//! many it has written.
//!
//! | For each channel in | The words |
//! |---|---|
//! | `reads` | The freshness, a count, and then a place, a number and an origin for each sample |
//! | `writes` | A count, and then a place for each draft |
//!
//! Each has room for as many samples as its channel has. Of all this, the worker reads back only the
//! counts of the drafts.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use dagrt::Job;
use dagrt::channel::Freshness;
use dagrt::model::{Channel, Node};
use dagrt::text::escaped;

use super::{Arena, arenas_of};

pub fn room(channel: &Channel) -> usize {
    channel.queue().unwrap_or(1)
}

pub fn words(node: &Node) -> usize {
    let read = node.reads().iter().map(|it| 2 + 3 * room(it));
    read.chain(node.writes().iter().map(|it| 1 + room(it))).sum()
}

/// A node's channels, and where each is in its table.
pub struct Table {
    pub(super) reads: Vec<(Arc<Arena>, usize)>,
    pub(super) writes: Vec<(Arc<Arena>, usize)>,
}

impl Table {
    pub fn new(node: &Node, arenas: &[Arc<Arena>]) -> Self {
        let mut end = 0;
        let mut lay_out = |channels, (head, each): (usize, usize)| {
            let place = |arena: Arc<Arena>| {
                let start = end;
                end += head + each * room(arena.channel());
                (arena, start)
            };
            arenas_of(channels, arenas).into_iter().map(place).collect()
        };
        Self { reads: lay_out(node.reads(), (2, 3)), writes: lay_out(node.writes(), (1, 1)) }
    }

    pub fn written(&self) -> impl Iterator<Item = &Arena> {
        self.writes.iter().map(|(arena, _)| &**arena)
    }

    /// Before the step. Only a failure allocates.
    pub fn offer(&self, job: &Job, words: &[AtomicU64]) -> Result<(), String> {
        if let Some(arena) = self.written().find(|it| it.loose_writers.load(Acquire) > 0) {
            let name = escaped(arena.channel().name());
            return Err(format!("a process that was writing `{name}` is still ending"));
        }
        for (reading, &(_, at)) in job.readings().zip(&self.reads) {
            let mut count = 0;
            for (sample, own) in reading.samples().zip(words[at + 2..].chunks_exact(3)) {
                let values = [sample.place as u64, sample.number, sample.origin_ns];
                own.iter().zip(values).for_each(|(word, value)| word.store(value, Relaxed));
                count += 1;
            }
            let freshness = match reading.freshness() {
                Freshness::Fresh => 2,
                Freshness::Stale => 1,
                _ => 0,
            };
            words[at].store(freshness, Relaxed);
            words[at + 1].store(count, Relaxed);
        }
        for (writing, &(_, at)) in job.writings().zip(&self.writes) {
            let places = writing.places().zip(&words[at + 1..]);
            places.for_each(|(place, word)| word.store(place as u64, Relaxed));
        }
        Ok(())
    }

    /// After a step that has succeeded.
    pub fn collect(&self, job: &Job, words: &[AtomicU64]) {
        for (writing, (arena, at)) in job.writings().zip(&self.writes) {
            writing.keep(words[*at].load(Relaxed).min(room(arena.channel()) as u64) as u32);
        }
    }
}
