//! Describing a subtask that writes channels.

use super::channels::{SharedTarget, Target};
use super::data::Source;
use super::{BoxError, Job, Output, Part, SubtaskBuilder};

/// A subtask in the making that [writes](SubtaskBuilder::writes) channels. Its closure gets
/// [their drafts](super::Writable) as a last argument, and they are published once it has returned
/// without failing.
#[must_use = "a subtask is added by `run`, `try_run` or `split`"]
pub struct WritingSubtaskBuilder<'a, I, O, W> {
    pub(super) subtask: SubtaskBuilder<'a, I, O>,
    pub(super) target: W,
}

impl<I: Source, O: Send + Sync + 'static, W: Target> WritingSubtaskBuilder<'_, I, O, W> {
    /// As [`SubtaskBuilder::run`].
    pub fn run(
        self,
        mut code: impl for<'v, 'w> FnMut(&Job, I::View<'v>, &mut O, W::View<'w>) + Send + 'static,
    ) -> Output<O> {
        self.try_run(move |job, input, output, drafts| {
            code(job, input, output, drafts);
            Ok(())
        })
    }

    /// As [`SubtaskBuilder::try_run`].
    pub fn try_run(
        self,
        mut code: impl for<'v, 'w> FnMut(&Job, I::View<'v>, &mut O, W::View<'w>) -> Result<(), BoxError>
        + Send
        + 'static,
    ) -> Output<O> {
        let Self { mut subtask, target } = self;
        target.channels(&mut subtask.outline.writes);
        subtask.try_run(move |job, input, output| {
            // SAFETY: `build` fails if other code of this task writes one of the channels.
            code(job, input, output, unsafe { target.view(job) })
        })
    }
}

impl<I: Source, O: Clone + Send + Sync + 'static, W: SharedTarget>
    WritingSubtaskBuilder<'_, I, O, W>
{
    /// As [`SubtaskBuilder::split`]. The parts fill one sample of each [`Latest`] together, and nothing
    /// is published unless all of them end well.
    ///
    /// [`Latest`]: crate::channel::Latest
    pub fn split(
        self,
        count: usize,
        mut code: impl for<'v, 'w> FnMut(Part, &Job, I::View<'v>, &mut O, W::Share<'w>)
        + Clone
        + Send
        + 'static,
    ) -> Vec<Output<O>> {
        self.try_split(count, move |part, job, input, output, drafts| {
            code(part, job, input, output, drafts);
            Ok(())
        })
    }

    /// As [`split`](Self::split), for code that may fail the dag-job by returning an error.
    pub fn try_split(
        self,
        count: usize,
        mut code: impl for<'v, 'w> FnMut(
            Part,
            &Job,
            I::View<'v>,
            &mut O,
            W::Share<'w>,
        ) -> Result<(), BoxError>
        + Clone
        + Send
        + 'static,
    ) -> Vec<Output<O>> {
        let Self { mut subtask, target } = self;
        target.sliced_channels(&mut subtask.outline.writes);
        subtask.try_split(count, move |part, job, input, output| {
            // SAFETY: `build` fails if other code of this task writes one of the channels.
            code(part, job, input, output, unsafe { target.share(job, part) })
        })
    }
}

impl<I, O, W> std::fmt::Debug for WritingSubtaskBuilder<'_, I, O, W> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.subtask.fmt(f)
    }
}
