//! What one inspection of the threads shows about the guarantee, and whether they run at all.

use std::time::Duration;

use super::builder::Mode;
use super::engine::Audit;
use super::runtime::Runtime;
use super::warnings;
use crate::host::gate;

/// Answers what the methods of [`Runtime`] with the same names do, all of one instant.
pub struct Standing<'a> {
    runtime: &'a Runtime,
    /// `None` in a forked child.
    audit: Option<Audit>,
}

impl Runtime {
    /// Whether the guarantee applies now: the set passed the test, the mode is real-time, each core
    /// has a CPU to itself, and the threads are seen to have their policy, priority and CPUs.
    ///
    /// After a [`HostChange`](crate::HostChange) it is false until that has been undone and the work
    /// that it held up has drained. To know whether the guarantee has held all along, also ask
    /// [`host_changes`](Self::host_changes).
    pub fn is_guaranteed(&self) -> bool {
        self.standing().is_guaranteed()
    }

    /// How often a [`HostChange`](crate::HostChange) has taken the guarantee away.
    pub fn host_changes(&self) -> u64 {
        self.standing().host_changes()
    }

    /// What stands between the running set and its deadlines on this host, each with its fix: why
    /// the mode is best-effort, what has taken the guarantee away, even if only for a time, that the
    /// set can run into real-time throttling, or what is in the way of
    /// [`Idle::Awake`](crate::model::Idle::Awake). Last come the
    /// [tasks' own](crate::BoundTask::warning).
    pub fn warnings(&self) -> Vec<String> {
        self.standing().warnings()
    }

    /// For the `dagrt` command. It may change in any release.
    #[doc(hidden)]
    pub fn standing(&self) -> Standing<'_> {
        Standing { runtime: self, audit: self.inspect() }
    }

    /// Whether the scheduler's lock can be had, and no release has been due for over `patience`.
    /// It disturbs no core. For the `dagrt` command; it may change in any release.
    #[doc(hidden)]
    pub fn is_turning(&self, patience: Duration) -> bool {
        self.engine.config.process.is_current() && self.engine.release_delay() <= patience.into()
    }
}

impl Standing<'_> {
    pub fn is_guaranteed(&self) -> bool {
        self.audit.as_ref().is_some_and(|audit| audit.claim.holds(audit.quiet_instants))
            && self.runtime.verdict.lock().admitted()
            && self.runtime.engine.config.exclusive
    }

    pub fn host_changes(&self) -> u64 {
        self.audit.as_ref().map_or(0, |audit| audit.claim.losses().map(|loss| loss.count).sum())
    }

    pub fn warnings(&self) -> Vec<String> {
        let runtime = self.runtime;
        let Some(Audit { claim, quiet_instants, .. }) = self.audit else {
            return vec![warnings::INHERITED.into()];
        };
        let fallback = runtime
            .refusal
            .as_ref()
            .map(|why| format!("running best-effort, without the guarantee: {why}"));
        let handles = runtime.tasks();
        let tasks = Vec::from_iter(
            handles.iter().flat_map(|it| it.stages()).map(|it| (it.task(), it.placement())),
        );
        let throttling = gate::throttling_risk(&tasks, runtime.cpus())
            .filter(|_| runtime.mode() == Mode::Realtime);
        let losses =
            claim.losses().map(|loss| warnings::describe(loss, claim.holds(quiet_instants)));
        let (throttling, awake) =
            (throttling.map(|it| it.to_string()), runtime.awake.lock().warnings());
        let unbound = handles.iter().filter_map(|it| Some(it.0.warning.as_deref()?.into()));
        fallback.into_iter().chain(losses).chain(throttling).chain(awake).chain(unbound).collect()
    }
}
