//! The rule that makes WCETs of measurements, and what it warns of.

use std::time::Duration;

use super::ProfileError;
use super::samples::{Measured, Slowest};
use crate::Mode;
use crate::metrics::Distribution;
use crate::model::{Node, NodeId, Task};
use crate::text::escaped;
use crate::units::{rounded, us};

/// A slow run among so many first ones is taken for the cost of starting.
const EARLY: u64 = 10;
/// By how much a run must exceed five usual ones to be worth a warning.
const OUTLIER: Duration = Duration::from_micros(200);

/// Measured CPU times, and the rule that makes WCETs of them: by default the longest plus 20%.
///
/// A `task` is a position among the tasks that the [`Profiler`](super::Profiler) was given.
#[derive(Clone, Debug)]
#[must_use]
pub struct Profile {
    pub(super) originals: Vec<Task>,
    /// By task and subtask.
    pub(super) measured: Vec<Vec<Measured>>,
    pub(super) mode: Mode,
    pub(super) warm_up: u64,
    pub(super) margin: f64,
    pub(super) percentile: f64,
}

impl Profile {
    /// What is added to each measurement: 0.2 for 20%. Less than zero counts as zero.
    pub fn margin(self, fraction: f64) -> Self {
        Self { margin: fraction.max(0.0), ..self }
    }

    /// Starts from this percentile in place of the longest time. It suits a virtual machine that
    /// charges its stalls to the running thread; elsewhere it means that some runs will overrun.
    pub fn percentile(self, percent: f64) -> Self {
        Self { percentile: if percent >= 0.0 { percent.min(100.0) } else { 100.0 }, ..self }
    }

    /// A subtask's CPU times.
    ///
    /// # Panics
    ///
    /// If there is no such task or subtask.
    pub fn execution_times(&self, task: usize, node: NodeId) -> &Distribution {
        &self.measured[task][node.index()].times
    }

    /// In how many runs a subtask slept in the kernel. No WCET covers that time.
    ///
    /// # Panics
    ///
    /// If there is no such task or subtask.
    pub fn sleeps(&self, task: usize, node: NodeId) -> u64 {
        self.measured[task][node.index()].sleeps
    }

    /// The tasks as they were given, with measured WCETs, each rounded up to a microsecond. A subtask
    /// that was not measured keeps its WCET, and is among the [warnings](Self::warnings).
    /// [`TaskBuilder::wcets_from`](crate::TaskBuilder::wcets_from) applies them to code.
    ///
    /// # Errors
    ///
    /// [`ProfileError::Unmeasured`] if no subtask ran to a successful end, or the new WCETs
    /// are beyond the [limits](crate::model::limits).
    pub fn tasks(&self) -> Result<Vec<Task>, ProfileError> {
        if self.subtasks().all(|it| it.2.times.count() == 0)
            && let Some((task, node, _)) = self.subtasks().next()
        {
            return Err(ProfileError::Unmeasured(format!(
                "{} {}",
                name(task, node),
                self.why_unmeasured()
            )));
        }
        let retime = |(task, measured): (&Task, &Vec<Measured>)| {
            let retimed = |id: NodeId, node: &Node| {
                let times = &measured[id.index()].times;
                let time = times.percentile(self.percentile);
                let micros = (time.as_nanos() as f64 * (1.0 + self.margin) / 1000.0).ceil();
                let wcet =
                    if times.count() == 0 { node.wcet() } else { us((micros as u64).max(1)) };
                node.clone().with_wcet(wcet)
            };
            let dag = task.dag().map_nodes(retimed).map_err(|error| {
                ProfileError::Unmeasured(format!(
                    "task `{}`: {}",
                    escaped(task.name()),
                    escaped(error)
                ))
            })?;
            Ok(task.clone().with_dag(dag))
        };
        self.originals.iter().zip(&self.measured).map(retime).collect()
    }

    /// Each subtask that keeps its guess since it was not measured, each that slept or failed, and each
    /// whose longest run stands far above its usual ones, with that dag-job.
    pub fn warnings(&self) -> Vec<String> {
        let unmeasured =
            self.subtasks().filter(|it| it.2.times.count() == 0).map(|(task, node, _)| {
                let (name, wcet) = (name(task, node), rounded(node.wcet()));
                format!(
                    "{name} keeps its WCET of {wcet}, which is not measured: it {}",
                    self.why_unmeasured()
                )
            });
        let outliers = self.subtasks().filter_map(|(task, node, measured)| {
            let Slowest { dag_job, after, time } = measured.slowest?;
            let usual = measured.times.percentile(50.0);
            let limit = 5 * usual + OUTLIER;
            let slow: u64 = measured.times.buckets().filter(|it| it.0 > limit).map(|it| it.1).sum();
            let cause = match after < self.warm_up + EARLY && slow <= after + 1 - self.warm_up {
                true => format!(
                    "if that is the cost of starting, pay it in a set-up, or warm up with `--warm-up {}` \
                     or `Profiler::start_with_warm_up`",
                    after + 1
                ),
                false => "that is a rare input, or a stall that the host has charged to it".into(),
            };
            (time > limit).then(|| {
                let (name, time, usual) = (name(task, node), rounded(time), rounded(usual));
                format!("{name} took {time} in dag-job {dag_job}, and usually {usual}; {cause}")
            })
        });
        let troubled = self.subtasks().flat_map(|(task, node, measured)| {
            let asleep =
                "slept in the kernel; a WCET is CPU time, and the analysis counts no blocking";
            let failing = "failed in some runs, which are among its measurements";
            let each = [(measured.sleeps, asleep), (measured.failures, failing)].into_iter();
            each.filter(|it| it.0 > 0).map(|(_, what)| {
                format!("`{}/{}` {what}", escaped(task.name()), escaped(node.name()))
            })
        });
        unmeasured.chain(troubled).chain(outliers).collect()
    }

    /// Sentences that say where the WCETs come from, to keep with them.
    pub fn label(&self) -> String {
        let counts = self.subtasks().map(|it| it.2.times.count()).filter(|&count| count > 0);
        let base = match self.percentile {
            100.0 => "longest CPU time".into(),
            percent => format!("p{percent} of its CPU times"),
        };
        let mut label = format!(
            "These WCETs are measurements, not proofs.\nEach is the subtask's {base} in {} or more \
             runs ({} mode), plus {}%.",
            counts.min().unwrap_or(0),
            self.mode,
            (self.margin * 1e4).round() / 100.0,
        );
        if self.warm_up > 0 {
            label += &format!("\nThey do not cover a warm-up of {} run(s).", self.warm_up);
        }
        let mut guessed = self.subtasks().filter(|it| it.2.times.count() == 0);
        if let Some((task, node, _)) = guessed.next() {
            let more =
                Some(guessed.count()).filter(|&it| it > 0).map(|it| format!(" and {it} more"));
            label += &format!(
                "\nNot measured, and left as given, in {}{}.",
                name(task, node),
                more.unwrap_or_default()
            );
        }
        label
    }

    /// The text of a task-set file with these [tasks](Self::tasks) and the other settings of
    /// `settings`, under the [label](Self::label). Needs the cargo feature `file`.
    ///
    /// # Errors
    ///
    /// As [`tasks`](Self::tasks).
    #[cfg(feature = "file")]
    pub fn to_yaml(&self, settings: &crate::file::TaskSetFile) -> Result<String, ProfileError> {
        let comment: String = self.label().lines().map(|line| format!("# {line}\n")).collect();
        Ok(comment + &settings.clone().with_tasks(self.tasks()?).to_yaml())
    }

    fn subtasks(&self) -> impl Iterator<Item = (&Task, &Node, &Measured)> {
        self.originals.iter().zip(&self.measured).flat_map(|(task, measured)| {
            task.dag()
                .nodes()
                .iter()
                .zip(measured)
                .map(move |(node, measured)| (task, node, measured))
        })
    }

    fn why_unmeasured(&self) -> String {
        let after = if self.warm_up > 0 {
            format!(" after its first {}, which are the warm-up", self.warm_up)
        } else {
            String::new()
        };
        format!(
            "never ran to a successful end{after}; release it, profile for longer, or mend it if it fails"
        )
    }
}

fn name(task: &Task, node: &Node) -> String {
    format!("task `{}`: `{}`", escaped(task.name()), escaped(node.name()))
}
