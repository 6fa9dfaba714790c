//! All that can refuse a change and leaves no trace: names, room, the proof and memory.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::{Entry, Registry, SLOTS_PER_TASK, Stage};
use crate::analysis::history::{Arrival, Change, Plan, Refused};
use crate::executor::error::{AdmitErrorKind, HostError};
use crate::executor::footprint::Footprint;
use crate::executor::replacement::Role;
use crate::executor::wait::wait_until;
use crate::linux::clock;
use crate::model::{Node, Task, TaskId, Watch};

/// A change that past tasks would hold up for longer than this waits as long for a quiet instant,
/// after which they no longer count.
const QUIET_WAIT: Duration = Duration::from_millis(100);

impl Registry {
    pub(in crate::executor) fn running_names(&self) -> HashSet<String> {
        let running = self.entries.iter().filter(|entry| entry.stage == Stage::Running);
        running.map(|entry| entry.name().into()).collect()
    }

    /// The plan for a change, if it could be made.
    pub(in crate::executor) fn check(
        &mut self,
        new: &[(&Task, Role)],
        removed: &[String],
        force: bool,
    ) -> Result<Plan, AdmitErrorKind> {
        let awaited = self.engine.audit().later_quiet_instant;
        self.tidy();
        let change = self.resolve(new, removed)?;
        // Without its own thread, a subtask would not merely be late.
        let needs_lanes = |task: &Task| task.dag().nodes().iter().any(Node::same_thread);
        let can_run = self.engine.config.has_lanes() || !new.iter().any(|it| needs_lanes(it.0));
        let force = force && can_run;
        let mut plan = self.plan(change.clone(), force);
        let is_held_up = match &plan {
            Ok(plan) => plan.delay() > QUIET_WAIT && self.history.versions() > self.entries.len(),
            Err(refused) => !refused.waits_for.is_empty(),
        };
        if is_held_up && wait_until(QUIET_WAIT, || self.engine.audit().quiet_instants >= awaited) {
            self.tidy();
            plan = self.plan(change, force);
        }
        let plan = plan.map_err(|Refused { verdict, waits_for }| AdmitErrorKind::Rejected {
            verdict,
            waits_for,
        })?;
        self.check_memory(&plan, 0).map_err(AdmitErrorKind::Host)?;
        Ok(plan)
    }

    fn plan(&self, change: Change, force: bool) -> Result<Plan, Refused> {
        let last_release =
            |id| self.engine.last_release(self.entry(id).handle.0.slot).map(Into::into);
        self.history.plan(change, clock::now().into(), &last_release, force)
    }

    pub(super) fn position(&self, id: TaskId) -> usize {
        let found = self.entries.binary_search_by_key(&id, |entry| entry.handle.id());
        found.expect("a change names only running versions")
    }

    pub(super) fn entry(&self, id: TaskId) -> &Entry {
        &self.entries[self.position(id)]
    }

    /// The change in terms of ids.
    fn resolve(&self, new: &[(&Task, Role)], removed: &[String]) -> Result<Change, AdmitErrorKind> {
        // Of each name's versions, the newest.
        let present: HashMap<&str, &Entry> =
            self.entries.iter().map(|it| (it.name(), it)).collect();
        let running = |name: &str| {
            let entry = present.get(name).filter(|entry| entry.stage == Stage::Running);
            entry.map(|entry| &entry.handle).ok_or_else(|| AdmitErrorKind::NoSuchTask(name.into()))
        };
        let (mut change, mut named) = (Change::default(), HashSet::new());
        for (ahead, &(task, role)) in new.iter().enumerate() {
            let (name, is_first) = (task.name(), named.insert(task.name()));
            let old = match role {
                Role::Added if present.contains_key(name) || !is_first => {
                    return Err(AdmitErrorKind::DuplicateName(name.into()));
                }
                Role::Added => None,
                _ if !is_first => return Err(AdmitErrorKind::NamedTwice(name.into())),
                _ => Some(running(name)?),
            };
            if role == Role::Retimed && old.is_some_and(|old| !old.task().has_same_code(task)) {
                return Err(AdmitErrorKind::NotOnlyTiming(name.into()));
            }
            let (id, replaces) = (TaskId::new(self.next_id + ahead), old.map(|old| old.id()));
            change.arrivals.push(Arrival { id, task: task.clone(), replaces });
        }
        let arriving = named.clone();
        for name in removed {
            if !named.insert(name) {
                return Err(AdmitErrorKind::NamedTwice(name.clone()));
            }
            change.removed.push(running(name)?.id());
        }

        let will_run =
            |name| arriving.contains(name) || running(name).is_ok() && !named.contains(name);
        for (task, _) in new {
            let before = running(task.name()).ok().and_then(|old| old.task().handles());
            if let Some(watched) = task.handles().filter(|it| !it.may_be_absent()).map(Watch::task)
                && before.map(Watch::task) != Some(watched)
                && !will_run(watched)
            {
                let (handler, watched) = (task.name().into(), watched.into());
                return Err(AdmitErrorKind::NothingToHandle { handler, watched });
            }
        }

        let most = self.engine.config.slots / SLOTS_PER_TASK;
        let added = change.arrivals.iter().filter(|arrival| arrival.replaces.is_none()).count();
        if present.len() + added - removed.len() > most && added > 0
            || new.len() > self.free_slots.len()
        {
            return Err(AdmitErrorKind::Full(most));
        }
        Ok(change)
    }

    pub(super) fn check_memory(&self, plan: &Plan, pollers: usize) -> Result<(), HostError> {
        let workers = self.needs(Some(plan)).count() - self.needs(None).count();
        let tasks = plan.change().arrivals.iter().map(|arrival| &arrival.task);
        Footprint::new(tasks, workers, self.threads.pool.stack_size, pollers)
            .check(self.relock.is_some())
    }
}
