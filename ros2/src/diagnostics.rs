//! What the node says on `/diagnostics`.

use std::collections::HashMap;
use std::sync::Weak;
use std::time::Duration;

use dagrt::channel::Writer;
use dagrt::model::TaskId;
use dagrt::{ChainHandle, Runtime, TaskHandle};

use crate::messages::{DiagnosticArray, DiagnosticStatus, Header, KeyValue, Time};
use crate::{Direction, TopicStats};

const OK: u8 = DiagnosticStatus::OK;
const WARN: u8 = DiagnosticStatus::WARN;
const ERROR: u8 = DiagnosticStatus::ERROR;
const STALE: u8 = DiagnosticStatus::STALE;
const UNGUARANTEED: &str = "the guarantee does not apply";

pub(crate) struct Reporter {
    pub(crate) runtime: Weak<Runtime>,
    node: String,
    writer: Writer<DiagnosticArray>,
    /// Each subject's troubles at the last report.
    troubles: HashMap<Subject, u64>,
}

#[derive(PartialEq, Eq, Hash)]
enum Subject {
    Task(TaskId),
    Chain(String),
    Topic(usize),
}

impl Reporter {
    pub(crate) fn new(
        runtime: Weak<Runtime>,
        node: String,
        writer: Writer<DiagnosticArray>,
    ) -> Self {
        Self { runtime, node, writer, troubles: HashMap::new() }
    }

    pub(crate) fn report(&mut self, topics: &[TopicStats]) {
        let before = std::mem::take(&mut self.troubles);
        let mut report =
            Report { node: &self.node, before, now: &mut self.troubles, all: Vec::new() };
        let runtime = self.runtime.upgrade().map(|it| (it.tasks(), it));
        match runtime.filter(|(tasks, _)| !tasks.is_empty()) {
            Some((tasks, runtime)) => {
                let is_guaranteed = report.runtime(&runtime);
                tasks.iter().for_each(|task| report.task(task, is_guaranteed));
                runtime.chains().iter().for_each(|chain| report.chain(chain, is_guaranteed));
            }
            None => {
                let values = [("guaranteed", false.to_string())];
                report.add("runtime", [(true, STALE, "no task is running")], "", values);
            }
        }
        topics.iter().enumerate().for_each(|(index, topic)| report.topic(index, topic));
        let header = Header { stamp: Time::now(), ..Header::default() };
        self.writer.write(DiagnosticArray { header, status: report.all });
    }
}

struct Report<'a> {
    node: &'a str,
    before: HashMap<Subject, u64>,
    now: &'a mut HashMap<Subject, u64>,
    all: Vec<DiagnosticStatus>,
}

impl Report<'_> {
    /// Returns whether the guarantee applies.
    fn runtime(&mut self, runtime: &Runtime) -> bool {
        let (warnings, changes) = (runtime.warnings().join("; "), runtime.host_changes());
        let is_guaranteed = runtime.is_guaranteed();
        let findings =
            [(!warnings.is_empty(), WARN, &*warnings), (!is_guaranteed, WARN, UNGUARANTEED)];
        let values = [
            ("guaranteed", is_guaranteed.to_string()),
            ("mode", runtime.mode().name().into()),
            ("host_changes", changes.to_string()),
        ];
        self.add("runtime", findings, "the guarantee applies", values);
        is_guaranteed
    }

    fn task(&mut self, task: &TaskHandle, is_guaranteed: bool) {
        let (stats, bound) = (task.stats(), task.response_bound());
        let (worst, is_guaranteed) = (stats.response().max(), is_guaranteed && bound.is_some());
        let troubles = stats.misses() + stats.skipped() + stats.failures();
        let findings = [
            (
                self.has_grown(Subject::Task(task.id()), troubles),
                ERROR,
                "dag-jobs are late, skipped or failing",
            ),
            (!is_guaranteed, WARN, UNGUARANTEED),
            (troubles > 0, WARN, "dag-jobs have been late, skipped or failing"),
            (stats.overruns() > 0, WARN, "a subtask has exceeded its WCET"),
            (bound.is_some_and(|bound| worst > bound), WARN, "a response has exceeded the bound"),
        ];
        let values = [
            ("guaranteed", is_clear(&findings)),
            ("jobs", stats.jobs().to_string()),
            ("misses", stats.misses().to_string()),
            ("skipped", stats.skipped().to_string()),
            ("overruns", stats.overruns().to_string()),
            ("failures", stats.failures().to_string()),
            ("deadline_ms", milliseconds(Some(task.task().deadline()))),
            ("bound_ms", milliseconds(bound)),
            ("worst_response_ms", milliseconds((stats.jobs() > 0).then_some(worst))),
        ];
        self.add(&format!("task {}", task.task().name()), findings, "within its bound", values);
    }

    fn chain(&mut self, chain: &ChainHandle, is_guaranteed: bool) {
        let (bounds, ages, misses) = (chain.bounds(), chain.ages(), chain.misses());
        let (name, is_guaranteed) =
            (bounds.chain().name(), is_guaranteed && bounds.age().is_some());
        let findings = [
            (
                self.has_grown(Subject::Chain(name.into()), misses),
                ERROR,
                "data is older than the deadline",
            ),
            (
                !is_guaranteed,
                WARN,
                bounds
                    .unbounded_because()
                    .filter(|_| bounds.age().is_none())
                    .unwrap_or(UNGUARANTEED),
            ),
            (
                bounds.age().is_some_and(|bound| ages.max() > bound),
                WARN,
                "an age has exceeded the bound",
            ),
            (misses > 0, WARN, "data has been older than the deadline"),
        ];
        let values = [
            ("guaranteed", is_clear(&findings)),
            ("samples", ages.count().to_string()),
            ("misses", misses.to_string()),
            ("deadline_ms", milliseconds(bounds.chain().deadline())),
            ("reaction_bound_ms", milliseconds(bounds.reaction())),
            ("age_bound_ms", milliseconds(bounds.age())),
            ("worst_age_ms", milliseconds((ages.count() > 0).then(|| ages.max()))),
        ];
        self.add(&format!("chain {name}"), findings, "within its bound", values);
    }

    fn topic(&mut self, index: usize, topic: &TopicStats) {
        let mismatches = topic.mismatches.join("; ");
        // A latest channel is meant to drop what its readers are too slow for.
        let troubles = topic.lost + topic.malformed + topic.oversized;
        let is_unfed = topic.direction == Direction::Subscribed && topic.peers == 0;
        let findings = [
            (!mismatches.is_empty(), WARN, &*mismatches),
            (
                self.has_grown(Subject::Topic(index), troubles),
                WARN,
                "messages are lost, malformed or oversized",
            ),
            (is_unfed, WARN, "no other node publishes it"),
        ];
        let values = [
            ("passed", topic.passed.to_string()),
            ("lost", topic.lost.to_string()),
            ("dropped", topic.dropped.to_string()),
            ("malformed", topic.malformed.to_string()),
            ("oversized", topic.oversized.to_string()),
            ("peers", topic.peers.to_string()),
        ];
        let otherwise =
            if topic.passed == 0 { "no message has passed yet" } else { "messages pass" };
        let role =
            if topic.direction == Direction::Subscribed { "subscription" } else { "publisher" };
        self.add(&format!("{role} {}", topic.name), findings, otherwise, values);
    }

    fn has_grown(&mut self, subject: Subject, troubles: u64) -> bool {
        let before = self.before.get(&subject).copied().unwrap_or(0);
        self.now.insert(subject, troubles);
        troubles > before
    }

    /// The first of `findings` that holds gives the level and the message.
    fn add<'a>(
        &mut self,
        subject: &str,
        findings: impl IntoIterator<Item = (bool, u8, &'a str)>,
        otherwise: &'a str,
        values: impl IntoIterator<Item = (&'a str, String)>,
    ) {
        let (_, level, message) =
            findings.into_iter().find(|it| it.0).unwrap_or((true, OK, otherwise));
        self.all.push(DiagnosticStatus {
            level,
            // A peer would take a NUL for the end of the text.
            name: format!("{}: {subject}", self.node).replace('\0', "\\0"),
            message: message.replace('\0', "\\0"),
            hardware_id: self.node.into(),
            values: values
                .into_iter()
                .map(|(key, value)| KeyValue { key: key.into(), value })
                .collect(),
        });
    }
}

/// Any finding about a task or a chain shows that something which its bound assumes has not held.
fn is_clear(findings: &[(bool, u8, &str)]) -> String {
    findings.iter().all(|it| !it.0).to_string()
}

/// Exact, so that no bound is rounded down.
fn milliseconds(time: Option<Duration>) -> String {
    time.map_or("none".into(), |it| {
        format!("{}.{:06}", it.as_millis(), it.subsec_nanos() % 1_000_000)
    })
}
