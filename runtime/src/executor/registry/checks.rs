//! All that can refuse a change and leaves no trace: names, room, the proof, chains and memory.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::bounds::judged;
use super::flows::{Flows, Version};
use super::{Entry, Registry, SLOTS_PER_TASK, Stage};
use crate::analysis::Verdict;
use crate::analysis::history::{Arrival, Change, Plan, Refused, leaving};
use crate::executor::error::{AdmitErrorKind, HostError};
use crate::executor::footprint::Footprint;
use crate::executor::handle::TaskHandle;
use crate::executor::replacement::{Outline, Role};
use crate::executor::wait::wait_until;
use crate::linux::clock;
use crate::model::{Nanos, Node, Task, TaskId, Watch, WiringError};

/// A change that past tasks would hold up for longer than this waits as long for a quiet instant,
/// after which they no longer count.
const QUIET_WAIT: Duration = Duration::from_millis(100);

/// A change that could be made.
pub(in crate::executor) struct Checked {
    pub(in crate::executor) plan: Plan,
    pub(in crate::executor) verdict: Verdict,
    pub(super) flows: Flows,
    /// For each new task, the start that its offset counts from.
    pub(super) starts: Vec<u64>,
}

impl Registry {
    pub(in crate::executor) fn running_names(&self) -> HashSet<String> {
        let running = self.entries.iter().filter(|entry| entry.stage == Stage::Running);
        running.map(|entry| entry.name().into()).collect()
    }

    pub(in crate::executor) fn check(
        &mut self,
        outline: &Outline,
        force: bool,
    ) -> Result<Checked, AdmitErrorKind> {
        let awaited = self.engine.audit().later_quiet_instant;
        self.tidy();
        let change = self.resolve(outline)?;
        // Without its own thread, a subtask would not merely be late.
        let needs_lanes = |task: &Task| task.dag().nodes().iter().any(Node::same_thread);
        let can_run =
            self.engine.config.has_lanes() || !outline.new.iter().any(|it| needs_lanes(it.0));
        let force = force && can_run;
        let mut plan = self.plan(change.clone(), force);
        let is_held_up = match &plan {
            Ok(plan) => plan.delay() > QUIET_WAIT && self.history.versions() > self.entries.len(),
            Err(refused) => !refused.waits_for.is_empty(),
        };
        if is_held_up && wait_until(QUIET_WAIT, || self.engine.audit().quiet_instants >= awaited) {
            self.tidy();
            plan = self.plan(change.clone(), force);
        }

        let starts = self.starts_of(&change);
        let flows = self.flows_after(outline, &change, &starts, plan.as_ref().ok());
        let flows = flows.map_err(AdmitErrorKind::Wiring)?;
        let judge = |verdict: &Verdict| {
            judged(verdict.clone().of_wholes(self.counts_after(&change)), &flows)
        };
        let plan = plan.map_err(|Refused { verdict, waits_for }| AdmitErrorKind::Rejected {
            verdict: Box::new(judge(&verdict)),
            waits_for,
        })?;
        let verdict = judge(plan.verdict());
        let only_removes = outline.new.is_empty() && outline.chains.is_empty();
        if flows.breach.is_some() && !force && !only_removes {
            return Err(AdmitErrorKind::Rejected {
                verdict: verdict.into(),
                waits_for: Vec::new(),
            });
        }
        self.check_memory(&plan, 0).map_err(AdmitErrorKind::Host)?;
        Ok(Checked { plan, verdict, flows, starts })
    }

    fn plan(&self, change: Change, force: bool) -> Result<Plan, Refused> {
        let last_release =
            |id| self.engine.last_release(self.entry(id).handle.0.slot).map(Into::into);
        self.history.plan(change, clock::now().into(), &last_release, force)
    }

    /// A replacement goes on at the old version's releases, and keeps its phase if it keeps those.
    fn starts_of(&self, change: &Change) -> Vec<u64> {
        let start = |(index, stages): (u64, &[Arrival])| {
            let Some(old) = stages[0].replaces.map(|old| self.entry(old)) else {
                return self.starts;
            };
            let key = |it: &Task| {
                (it.period(), it.least_gap(), it.offset(), it.is_periodic(), it.release().clone())
            };
            let is_same = key(old.whole.task()) == key(stages[0].task.whole());
            if is_same && old.shell.releases.limit == u64::MAX {
                old.start
            } else {
                self.starts + index
            }
        };
        (1..).zip(wholes(change)).map(start).collect()
    }

    /// How many stages each task has that runs after `change`, in the order of its verdict.
    fn counts_after<'a>(&'a self, change: &'a Change) -> impl Iterator<Item = usize> {
        let leaving = leaving(change);
        let stays = move |it: &&[Entry]| {
            it[0].stage == Stage::Running && !leaving.contains(&it[0].handle.id())
        };
        self.wholes().filter(stays).map(<[_]>::len).chain(wholes(change).map(<[_]>::len))
    }

    /// Without a `plan` nothing has a bound.
    fn flows_after(
        &self,
        outline: &Outline,
        change: &Change,
        starts: &[u64],
        plan: Option<&Plan>,
    ) -> Result<Flows, WiringError> {
        let mut flows = self.flows.clone();
        outline.chains.iter().for_each(|chain| flows.put(chain));
        if flows.is_empty() && !outline.new.iter().any(|it| it.0.is_wired()) {
            return Ok(flows);
        }
        let none = || self.entries.iter().map(|entry| (entry.handle.id(), None)).collect();
        let (bounds, leaving) = (plan.map_or_else(none, Plan::bounds), leaving(change));
        let mut versions = self.versions(&bounds);
        versions.iter_mut().for_each(|it| it.is_running &= !leaving.contains(&it.id));
        for (stages, &start) in wholes(change).zip(starts) {
            let (id, bound) = (stages[0].id, |it: &Arrival| bounds.get(&it.id).copied().flatten());
            let stages = stages.iter().map(|it| (&it.task, bound(it))).collect();
            versions.push(Version { id, stages, start, starts_at: Nanos::ZERO, is_running: true });
        }
        flows.update(&versions, clock::now())?;
        Ok(flows)
    }

    pub(super) fn position(&self, id: TaskId) -> usize {
        let found = self.entries.binary_search_by_key(&id, |entry| entry.handle.id());
        found.expect("a change names only running versions")
    }

    pub(super) fn entry(&self, id: TaskId) -> &Entry {
        &self.entries[self.position(id)]
    }

    /// The change in terms of ids and of stages.
    fn resolve(&self, outline: &Outline) -> Result<Change, AdmitErrorKind> {
        // Of each name's versions, the newest.
        let present: HashMap<&str, &Entry> =
            self.entries.iter().map(|it| (it.name(), it)).collect();
        let running = |name: &str| {
            let entry = present.get(name).filter(|entry| entry.stage == Stage::Running);
            entry.map(|entry| &entry.whole).ok_or_else(|| AdmitErrorKind::NoSuchTask(name.into()))
        };
        let (mut change, mut named) = (Change::default(), HashSet::new());
        for &(task, role) in &outline.new {
            let (name, is_first) = (task.name(), named.insert(task.name()));
            let old = match role {
                Role::Added if present.contains_key(name) || !is_first => {
                    return Err(AdmitErrorKind::DuplicateName(name.into()));
                }
                Role::Added => None,
                _ if !is_first => return Err(AdmitErrorKind::NamedTwice(name.into())),
                _ => Some(running(name)?),
            };
            for (at, task) in stages_in_place_of(task, role, old)?.into_iter().enumerate() {
                let id = TaskId::new(self.next_id + change.arrivals.len());
                change.arrivals.push(Arrival {
                    id,
                    task,
                    replaces: old.map(|it| it.stages()[at].id()),
                });
            }
        }
        let arriving = named.clone();
        for name in outline.removed {
            if !named.insert(name) {
                return Err(AdmitErrorKind::NamedTwice(name.clone()));
            }
            change.removed.extend(running(name)?.stages().iter().map(TaskHandle::id));
        }

        let will_run =
            |name: &str| arriving.contains(name) || running(name).is_ok() && !named.contains(name);
        for (task, _) in &outline.new {
            let before = running(task.name()).ok().and_then(|old| old.task().handles());
            if let Some(watched) = task.handles().filter(|it| !it.may_be_absent()).map(Watch::task)
                && before.map(Watch::task) != Some(watched)
                && !will_run(watched)
            {
                let (handler, watched) = (task.name().into(), watched.into());
                return Err(AdmitErrorKind::NothingToHandle { handler, watched });
            }
        }
        for (index, chain) in outline.chains.iter().enumerate() {
            let absent = chain.tasks().iter().find(|name| !will_run(name));
            let is_again = outline.chains[..index].iter().any(|it| it.name() == chain.name());
            let cause = match absent {
                Some(name) => format!("no task named `{name}` would be running"),
                None if is_again => "the change has two chains of this name".into(),
                None => continue,
            };
            return Err(AdmitErrorKind::Wiring(WiringError::of_chain(chain, cause)));
        }
        self.check_room(&change).map(|()| change)
    }

    /// A stage counts as a task here, and no other may have its name.
    fn check_room(&self, change: &Change) -> Result<(), AdmitErrorKind> {
        let mut names: HashSet<&str> =
            self.entries.iter().map(|it| it.handle.task().name()).collect();
        let mut added = change.arrivals.iter().filter(|arrival| arrival.replaces.is_none());
        let adds = added.clone().next().is_some();
        if let Some(again) = added.find(|arrival| !names.insert(arrival.task.name())) {
            return Err(AdmitErrorKind::DuplicateName(again.task.name().into()));
        }
        let most = self.engine.config.slots / SLOTS_PER_TASK;
        if names.len() - change.removed.len() > most && adds
            || change.arrivals.len() > self.free_slots.len()
        {
            return Err(AdmitErrorKind::Full(most));
        }
        Ok(())
    }

    pub(super) fn check_memory(&self, plan: &Plan, pollers: usize) -> Result<(), HostError> {
        let workers = self.needs(Some(plan)).count() - self.needs(None).count();
        let tasks = plan.change().arrivals.iter().map(|arrival| &arrival.task);
        Footprint::new(tasks, workers, self.threads.pool.stack_size, pollers)
            .check(self.relock.is_some())
    }
}

/// The stages of `task`, if they can take the places of those of `old`.
fn stages_in_place_of(
    task: &Task,
    role: Role,
    old: Option<&TaskHandle>,
) -> Result<Vec<Task>, AdmitErrorKind> {
    let stages = match old.map(TaskHandle::task).filter(|_| role == Role::Retimed) {
        Some(old) => task.clone().triggered_in_code(old.is_triggered_in_code()).stages(),
        None => task.stages(),
    };
    let Some(old) = old else { return Ok(stages) };
    if old.stages().len() != stages.len() {
        let (running, new) = (old.stages().len(), stages.len());
        let cause = format!(
            "the number of its stages would go from {running} to {new}, which a replacement cannot \
             do. Keep that with `pipeline: {running}`, or remove the task and add the new one"
        );
        return Err(AdmitErrorKind::Wiring(WiringError::of_task(task, cause)));
    }
    if role == Role::Retimed && !old.task().has_same_code(task) {
        return Err(AdmitErrorKind::NotOnlyTiming(task.name().into()));
    }
    Ok(stages)
}

/// The arrivals of each whole task.
pub(super) fn wholes(change: &Change) -> impl Iterator<Item = &[Arrival]> {
    change.arrivals.chunk_by(|_, next| next.task.stage().is_some_and(|stage| stage.index() > 0))
}
