//! One version of one stage at its pipeline's [belt](super::belt).

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::News;
use super::belt::{Belt, Frame};
use crate::channel::store::Bell;
use crate::metrics::Ages;
use crate::model::{Nanos, Task};

const NO_FRAME: usize = usize::MAX;

/// What the stages of one version of a pipeline share.
#[derive(Clone)]
pub(crate) struct Frames {
    pub(crate) belt: Arc<Belt>,
    pub(crate) version: u64,
    pub(crate) ages: Arc<Ages>,
}

pub(super) struct Station {
    pub(super) frames: Frames,
    stage: usize,
    is_last: bool,
    sinks: usize,
    /// Of the whole pipeline.
    pub(super) deadline: Nanos,
    /// The frame that the dag-job in progress holds.
    place: AtomicUsize,
    pub(super) number: AtomicU64,
    pub(super) release: AtomicU64,
    sinks_left: AtomicUsize,
}

impl Station {
    /// `None` unless `task` is a stage.
    pub(super) fn new(task: &Task, frames: Option<&Frames>) -> Option<Self> {
        let (stage, dag) = (task.stage()?, task.dag());
        Some(Self {
            frames: frames?.clone(),
            stage: stage.index(),
            is_last: stage.index() + 1 == stage.count(),
            sinks: dag.ids().filter(|&id| dag.successors(id).is_empty()).count(),
            deadline: stage.pipeline().deadline().into(),
            place: NO_FRAME.into(),
            number: 0.into(),
            release: 0.into(),
            sinks_left: 0.into(),
        })
    }

    #[inline]
    pub(super) fn place(&self) -> Option<usize> {
        Some(self.place.load(Relaxed)).filter(|&place| place != NO_FRAME)
    }

    pub(super) fn frame(&self) -> Option<&Frame> {
        self.place().map(|place| self.frames.belt.frame(place))
    }

    pub(super) fn bell(&self) -> Option<&Bell> {
        (self.stage > 0).then(|| &self.frames.belt.bells[self.stage])
    }

    /// It drops the frames of older versions, whose stage is gone.
    pub(super) fn news(&self) -> News {
        let Frames { belt, version, ages } = &self.frames;
        loop {
            match belt.next(self.stage) {
                None => return News::None,
                Some((_, theirs)) if theirs == *version => return News::Own,
                Some((_, theirs)) if theirs > *version => return News::ForSuccessor,
                Some((place, _)) => {
                    ages.abandoned.add(1);
                    belt.free(place);
                }
            }
        }
    }

    pub(super) fn begin(&self, number: u64, release: Nanos) {
        let Frames { belt, version, .. } = &self.frames;
        let place = match self.stage {
            0 => belt.begin(*version, number, release),
            stage => belt.next(stage).filter(|it| it.1 == *version).map(|it| it.0),
        };
        place.inspect(|&place| belt.hold(place, self.stage));
        self.place.store(place.unwrap_or(NO_FRAME), Relaxed);
        let of_frame = |frame: &Frame| (frame.number.load(Relaxed), frame.release.load(Relaxed));
        let (number, release) = self.frame().map_or((number, release.0), of_frame);
        self.number.store(number, Relaxed);
        self.release.store(release, Relaxed);
        self.sinks_left.store(self.sinks, Relaxed);
        if place.is_none() {
            self.frames.ages.failed.add(1);
        }
    }

    pub(super) fn passes_on(&self) -> bool {
        !self.is_last
    }

    /// A subtask without a successor has ended well. After the last, `stamp` is called and the frame
    /// goes to the next stage.
    pub(super) fn end_sink(&self, stamp: impl FnOnce(&Frame)) {
        if self.sinks_left.fetch_sub(1, AcqRel) == 1
            && let Some(place) = self.place().filter(|_| self.passes_on())
        {
            stamp(self.frames.belt.frame(place));
            self.place.store(NO_FRAME, Relaxed);
            self.frames.belt.pass(place, self.stage + 1);
        }
    }

    /// The dag-job has `ended`. A frame that it still holds has failed, or come to the end.
    pub(super) fn end(&self, ended: Nanos) {
        let Some(place) = self.place() else { return };
        match self.sinks_left.load(Relaxed) {
            0 => self.frames.ages.record(Nanos(self.release.load(Relaxed)), ended),
            _ => self.frames.ages.failed.add(1),
        }
        self.place.store(NO_FRAME, Relaxed);
        self.frames.belt.free(place);
    }
}
