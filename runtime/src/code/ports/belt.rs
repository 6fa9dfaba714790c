//! The frames that are under way in a pipeline.
//!
//! Each has a *place*, which selects its buffers. A place is free, waits for a stage, or is held by a
//! stage, and only that stage changes it. A stage's dag-jobs run in sequence, in all its versions, and
//! take their frames in order. So no two stages have a buffer at once.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crate::channel::slot::Stamps;
use crate::channel::store::Bell;
use crate::model::Nanos;

/// Waiting for the first stage.
const FREE: usize = 0;

/// How many frames a pipeline of so many stages has room for. Each stage ends a frame within a
/// period, so one more than the stages is enough.
pub fn places(stages: usize) -> usize {
    stages + 1
}

#[derive(Default)]
pub(super) struct Frame {
    /// Twice the stage that it waits for, or one more while that holds it.
    state: AtomicUsize,
    order: AtomicU64,
    /// The version of the pipeline that has begun it, and that alone works on it.
    version: AtomicU64,
    pub(super) number: AtomicU64,
    pub(super) release: AtomicU64,
    pub(super) stamps: Stamps,
}

/// All versions of a pipeline share one.
pub(crate) struct Belt {
    frames: Box<[Frame]>,
    begun: AtomicU64,
    /// By stage.
    pub(super) bells: Box<[Bell]>,
}

impl Belt {
    pub(super) fn new(stages: usize) -> Self {
        Self {
            frames: (0..places(stages)).map(|_| Frame::default()).collect(),
            begun: AtomicU64::new(0),
            bells: (0..stages).map(|_| Bell::default()).collect(),
        }
    }

    pub(super) fn frame(&self, place: usize) -> &Frame {
        &self.frames[place]
    }

    /// For the first stage: a place for a new frame, if one is free.
    pub(super) fn begin(&self, version: u64, number: u64, release: Nanos) -> Option<usize> {
        let place = self.frames.iter().position(|frame| frame.state.load(Acquire) == FREE)?;
        let frame = &self.frames[place];
        frame.order.store(self.begun.fetch_add(1, Relaxed), Relaxed);
        frame.version.store(version, Relaxed);
        frame.number.store(number, Relaxed);
        frame.release.store(release.0, Relaxed);
        self.hold(place, 0);
        Some(place)
    }

    /// The place and the version of the oldest frame that waits for `stage`.
    pub(super) fn next(&self, stage: usize) -> Option<(usize, u64)> {
        let oldest = || {
            let waiting =
                self.frames.iter().enumerate().filter(|it| it.1.state.load(Acquire) == 2 * stage);
            waiting.min_by_key(|(_, frame)| frame.order.load(Relaxed))
        };
        // Two may come during one search, and only the later be seen.
        let (place, frame) = oldest().and_then(|_| oldest())?;
        Some((place, frame.version.load(Relaxed)))
    }

    pub(super) fn hold(&self, place: usize, stage: usize) {
        self.frames[place].state.store(2 * stage + 1, Release);
    }

    /// It takes a scheduler's lock if that releases `stage`.
    pub(super) fn pass(&self, place: usize, stage: usize) {
        self.frames[place].state.store(2 * stage, Release);
        self.bells[stage].ring();
    }

    pub(super) fn free(&self, place: usize) {
        self.frames[place].state.store(FREE, Release);
    }

    /// The releases of this version's frames that have not ended.
    pub(crate) fn under_way(&self, version: u64) -> impl Iterator<Item = Nanos> {
        let frames = self.frames.iter().filter(|frame| frame.state.load(Acquire) != FREE);
        let own = frames.filter(move |frame| frame.version.load(Relaxed) == version);
        own.map(|frame| Nanos(frame.release.load(Relaxed)))
    }
}
