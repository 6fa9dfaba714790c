//! Seeing out the versions that a replacement has retired, which may have dag-jobs yet.

use std::time::{Duration, Instant};

use dagrt::text::escaped;
use dagrt::{Replaced, TaskHandle};

use super::Control;
use super::remove::patience;

/// How long the answer waits for old versions, so that their code is usually torn down by then.
const ANSWER_WAIT: Duration = Duration::from_secs(1);

pub struct Retiring {
    pub handle: TaskHandle,
    cancel_at: Instant,
}

impl Control<'_> {
    /// Takes charge of the old versions, and returns them.
    pub(super) fn retire(&mut self, replaced: Replaced) -> Vec<TaskHandle> {
        for old in replaced.retired() {
            let successor =
                replaced.tasks().iter().find(|new| new.task().name() == old.task().name());
            let releases_end = successor.map_or_else(Instant::now, TaskHandle::start);
            // Unlike a removal it holds up no client, so a long deadline is waited out.
            let cancel_at = releases_end + patience(old.task()).max(old.task().deadline());
            // Cancelling a version cancels the older ones too.
            let older = self.retiring_as(old.task().name()).map(|it| it.cancel_at);
            let cancel_at = older.fold(cancel_at, Instant::max);
            self.retiring.push(Retiring { handle: old.clone(), cancel_at });
        }
        replaced.retired().into()
    }

    /// The old versions of the task with this name.
    pub(super) fn retiring_as(&self, name: &str) -> impl Iterator<Item = &Retiring> {
        self.retiring.iter().filter(move |old| old.handle.task().name() == name)
    }

    /// Waits a little for `retired` to end and be torn down. Returns a warning for each that has not.
    pub(super) fn await_retirement(&mut self, retired: &[TaskHandle]) -> Vec<String> {
        self.publish();
        let until = Instant::now() + ANSWER_WAIT;
        let has_ended =
            |old: &&TaskHandle| old.wait(until.saturating_duration_since(Instant::now()));
        let (ended, left): (Vec<_>, Vec<_>) = retired.iter().partition(has_ended);
        self.free_retired();
        let goes_on = |old: &&TaskHandle| {
            format!(
                "the old `{}` has not ended yet, and stays loaded until it has",
                escaped(old.task().name())
            )
        };
        let mut warnings: Vec<String> = left.iter().map(goes_on).collect();
        warnings.extend(ended.iter().filter_map(|old| self.await_tear_down(old.task().name())));
        warnings
    }

    /// Frees those that have ended, and cancels those that are overdue.
    pub(super) fn free_retired(&mut self) {
        let (runtime, now) = (&self.service.runtime, Instant::now());
        // Tidying frees one that has ended. Removing it would cancel an older one that has not.
        self.retiring.retain(|it| !it.handle.wait(Duration::ZERO));
        let is_due = |it: &mut Retiring| it.cancel_at <= now;
        for Retiring { handle, .. } in Vec::from_iter(self.retiring.extract_if(.., is_due)) {
            if let Err(stuck) = runtime.remove(&handle, Duration::ZERO) {
                self.note_stuck(handle, &stuck);
            }
        }
        runtime.tidy();
    }
}
