//! Checking what a builder has collected, and making the task of it.

use std::collections::HashMap;
use std::sync::Arc;

use super::{BuildError, Draft, TaskBuilder};
use crate::code::ports::belt;
use crate::code::{Body, BoundTask, Early, ReleaseRule, synthetic};
use crate::model::{Dag, Isolation, ModelError, Release, Task};
use crate::text::escaped;

impl TaskBuilder {
    /// Checks the task and gives each subtask its code.
    ///
    /// # Errors
    ///
    /// For the first mistake made with this builder, such as binding a subtask that the task does
    /// not have; for a DAG or a timing that the [`model`](crate::model) refuses; for a subtask
    /// that has a `call` and no code, or code that does not write its channels; for a closure in a
    /// task with [`Isolation::Process`]; and for data that cannot cross a pipeline's stages.
    pub fn build(mut self) -> Result<BoundTask, BuildError> {
        self.take_measured_wcets();
        let error = |cause: String| BuildError { task: self.name.clone(), cause };
        if let Some(mistake) = &self.mistake {
            return Err(error(mistake.clone()));
        }
        let task = self.timing().map_err(|cause| error(cause.to_string()))?;
        task.check_wiring().map_err(|wrong| error(wrong.cause))?;
        let early = self.early_rule().map_err(|cause| error(cause.into()))?;
        self.drafts.iter().try_for_each(|draft| self.check_code(draft, &task)).map_err(error)?;
        self.extend_outputs(&task).map_err(error)?;

        let (warning, cancelled) = (self.forgotten_code(), self.cancelled);
        let body = |Draft { closure, .. }: Draft| Body {
            is_remote: self.runs_remotely && closure.is_some(),
            closure: closure.unwrap_or_else(synthetic::closure),
            cancelled: cancelled.clone(),
        };
        Ok(BoundTask {
            task: task.triggered_in_code(early.is_some()),
            bodies: self.drafts.into_iter().map(body).collect(),
            releases: ReleaseRule { early, limit: u64::MAX },
            descriptor: self.descriptor,
            cancelled,
            link: self.link,
            owner: self.owner,
            channels: self.channels.into(),
            warning,
        })
    }

    fn take_measured_wcets(&mut self) {
        let Some(measured) = self.measured.take() else { return };
        let wcets = HashMap::<_, _>::from_iter(
            measured.dag().nodes().iter().map(|it| (it.name(), it.wcet())),
        );
        let missing = self.drafts.iter_mut().find_map(|Draft { node, .. }| {
            let Some(&wcet) = wcets.get(node.name()) else { return Some(node.name().to_owned()) };
            *node = node.clone().with_wcet(wcet);
            None
        });
        missing
            .into_iter()
            .for_each(|name| self.note(format!("`{name}` has no measured WCET; profile again")));
    }

    fn forgotten_code(&self) -> Option<Arc<str>> {
        let mut unbound =
            self.drafts.iter().filter(|it| it.closure.is_none() && it.node.work().is_none());
        let first = unbound.next().filter(|_| !self.is_design)?;
        let more = Some(unbound.count()).filter(|&it| it > 0).map(|it| format!(" and {it} more"));
        let warning = format!(
            "task `{}`: no code is bound to `{}`{}, which only burns CPU time; `bind` it, or state its \
             `work` if that is meant",
            escaped(&self.name),
            escaped(first.node.name()),
            more.unwrap_or_default()
        );
        #[cfg(feature = "tracing")]
        tracing::warn!("{warning}");
        Some(warning.into())
    }

    fn timing(&self) -> Result<Task, ModelError> {
        let mut dag = Dag::builder();
        for draft in &self.drafts {
            let id = dag.node(draft.node.clone());
            draft.predecessors.iter().for_each(|&predecessor| _ = dag.edge(predecessor, id));
        }
        let task = Task::new(&self.name, dag.build()?, self.period)?.with_offset(self.offset)?;
        let task = task.with_backlog(self.backlog)?.with_on_overrun(self.on_overrun);
        let task =
            task.with_handles(self.handles.clone())?.with_default_isolation(self.isolation.1);
        let task = task.with_release(self.release.clone()).with_pipeline(self.pipeline)?;
        let task = self.tolerance.into_iter().try_fold(task, Task::with_tolerance)?;
        let task = self.longest_gap.into_iter().try_fold(task, Task::with_longest_gap)?;
        let task = self.isolation.0.into_iter().fold(task, Task::with_isolation);
        let task = self.core.into_iter().fold(task, Task::with_core);
        let task = self.proposals.iter().cloned().fold(task, Task::with_proposal);
        self.deadline.into_iter().try_fold(task, Task::with_deadline)
    }

    /// `None` if the clock releases it.
    fn early_rule(&self) -> Result<Option<Early>, &'static str> {
        let has_code = self.drafts.iter().any(|draft| draft.closure.is_some());
        match (&self.release, self.early, self.descriptor.is_some()) {
            (_, Some(_), _) if self.handles.is_some() => {
                Err("it is a handler, and cannot have a trigger or a descriptor too")
            }
            (Release::Clock, None, _) => Ok(self.handles.as_ref().map(|_| Early::Defer(1))),
            (Release::Clock, early, _) | (Release::Descriptor, early, true) => Ok(early),
            (Release::Trigger, early, false) => {
                Ok(early.or(Some(Early::Defer(self.backlog.max(1)))))
            }
            (Release::Channel(_), None, _) => Ok(Some(Early::Defer(1))),
            (Release::Descriptor, None, _) if !has_code => Ok(None),
            (Release::Descriptor, None, _) => {
                Err("a descriptor is to release it, but it has none; call `release_on_readable`")
            }
            (Release::Stage, ..) => Err("it is one stage of a pipeline; build the whole task"),
            _ => Err("its trigger or its descriptor is not what its `release` says"),
        }
    }

    fn check_code(&self, draft: &Draft, task: &Task) -> Result<(), String> {
        let (node, name) = (&draft.node, draft.node.name());
        if draft.closure.is_none() {
            return node.call().map_or(Ok(()), |call| {
                Err(format!("`{name}` calls `{}`, but no code is bound to it", call.symbol()))
            });
        }
        if task.isolation() == Isolation::Process && !self.runs_remotely {
            return Err(format!(
                "it has `isolation: process`, but `{name}` is a closure, which can run only in this \
                 process; drop the isolation, or make it a plugin for the `dagrt` command"
            ));
        }
        let is_written = |it: &str| {
            draft.writes.iter().any(|own| own == it) || self.writers.get(it) == Some(&None)
        };
        node.writes().iter().map(|it| it.name()).find(|it| !is_written(it)).map_or(
            Ok(()),
            |channel| {
                Err(format!(
                    "`{name}` is to write `{channel}`, but its code does not; add `writes`"
                ))
            },
        )
    }

    /// Gives each output that a later stage reads a buffer for each frame.
    fn extend_outputs(&self, task: &Task) -> Result<(), String> {
        let Some(cut) = task.cut() else { return Ok(()) };
        let places = belt::places(task.stage_count());
        for (draft, &stage) in self.drafts.iter().zip(&cut) {
            let name = draft.node.name();
            for &(_, from) in &draft.inputs {
                let from = match from.map(|id| (&self.drafts[id.index()], cut[id.index()])) {
                    Some((from, theirs)) if theirs != stage => from,
                    None if stage > 0 => {
                        return Err(format!(
                            "`{name}` reads the trigger's payload, which only the first stage has; \
                             pass it on in an output"
                        ));
                    }
                    _ => continue,
                };
                let extend = from.extend.as_ref().ok_or_else(|| {
                    format!(
                        "`{name}` reads `{}` from a later stage; give that `output_per_frame` in \
                         place of `output`",
                        from.node.name()
                    )
                })?;
                extend(places);
            }
        }
        Ok(())
    }
}
