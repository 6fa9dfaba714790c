//! Removing a task, and freeing one whose step held its removal up.

use std::collections::BTreeSet;
use std::time::Duration;

use dagrt::model::Task;
use dagrt::text::escaped;
use dagrt::{Stuck, TaskHandle};
use tracing::{info, warn};

use super::Control;
use crate::service::protocol::{Answer, Body, Kind, Removed};
use crate::service::socket::Peer;

/// How long past their deadlines a removal waits for a task's dag-jobs, and the most in all.
const REMOVAL_GRACE: Duration = Duration::from_secs(2);
const REMOVAL_LIMIT: Duration = Duration::from_secs(10);
/// For removing a task again whose last step has returned.
const FREEING_LIMIT: Duration = Duration::from_secs(1);

/// How long a task's dag-jobs are waited for, once its releases have ended.
pub(super) fn patience(task: &Task) -> Duration {
    REMOVAL_LIMIT.min(task.deadline() * (1 + task.backlog() as u32) + REMOVAL_GRACE)
}

impl Control<'_> {
    pub(super) fn remove(&mut self, name: &str, peer: Peer) -> Answer {
        self.entries.get(name).ok_or_else(|| {
            Kind::BadInput.because(format!(
                "there is no task named `{}`; {}",
                escaped(name),
                self.service.hint(name)
            ))
        })?;
        let chains = self.chains_after(&[], &[name.into()]);
        self.entries.save(&[], &[name.into()], &chains)?;
        self.settle_chains(chains);
        let mut removed = Removed { removed: name.into(), ..Removed::default() };
        let older = self.retiring_as(name).map(|old| patience(old.handle.task())).max();
        if let Some(handle) = self.entries.take(name).and_then(|entry| entry.handle.ok())
            && let limit = patience(handle.task()).max(older.unwrap_or_default())
            && let Err(stuck) = self.service.runtime.remove(&handle, limit)
        {
            removed
                .warnings
                .push(format!("{stuck}. It is cancelled, and stays loaded until it returns"));
            removed.stuck = true;
            self.note_stuck(handle, &stuck);
        }
        self.counts.removals += 1;
        removed.warnings.extend(self.await_tear_down(name));
        removed.warnings.extend(self.entries.handler_warnings());
        info!(task = name, uid = peer.uid, pid = peer.pid, "removed");
        Ok(Body::Removed(removed))
    }

    pub(super) fn is_stuck(&self, name: &str) -> bool {
        self.stuck.iter().any(|handle| handle.task().name() == name)
    }

    /// Later versions wait behind a stuck one, and only the first is news.
    pub(super) fn note_stuck(&mut self, handle: TaskHandle, why: &Stuck) {
        if !self.is_stuck(handle.task().name()) {
            warn!(task = handle.task().name(), detail = why.to_string(), "stuck");
        }
        self.stuck.push(handle);
    }

    /// Removing a task again tears it down, once its last step has returned.
    pub(super) fn free_stuck(&mut self) {
        let runtime = &self.service.runtime;
        let is_freed = |handle: &mut TaskHandle| {
            handle.wait(Duration::ZERO) && runtime.remove(handle, FREEING_LIMIT).is_ok()
        };
        let freed = self.stuck.extract_if(.., is_freed);
        let names: BTreeSet<String> = freed.map(|handle| handle.task().name().into()).collect();
        for name in names.iter().filter(|name| !self.is_stuck(name)) {
            info!(task = name, "no longer stuck");
        }
    }
}
