//! A file that a client offers: what it asks for, and the answer that describes its verdict.

use std::path::PathBuf;

use dagrt::AdmitErrorKind;
use dagrt::analysis::{Admission, Rejection, Verdict};
use dagrt::file::{Source, TaskSetFile};
use dagrt::model::{self, Chain, Channel, Cores, OnOverrun, Policy, Task};
use dagrt::text::escaped;

use super::protocol::{Kind, OfferVerdict, Refusal, Rejected};
use super::reading;
use super::shared::Service;
use crate::import::syntax::file_error;
use crate::input::load;
use crate::input::pins::Platform;
use crate::plugin::isolated;
use crate::results::{ChainResults, RejectionJson, TaskTiming, VerdictJson, verdict};

/// More than a request can spell out. Only aliases reach it.
const SUBTASKS: usize = 100_000;

pub struct Offer {
    file: TaskSetFile,
    pub folder: PathBuf,
    /// What the client should know of its file, whatever the verdict.
    warnings: Vec<String>,
}

impl Offer {
    pub fn read(text: &str, folder: Option<PathBuf>, service: &Service) -> Result<Self, Refusal> {
        let bad = |error| Kind::BadInput.because(error);
        let source = Source::from_bytes(text.as_bytes()).map_err(bad)?;
        let file = reading::task_set(&source)?;
        let tasks = file.tasks().iter().cloned().map(isolated::with_default).collect();
        let file = file.with_tasks(tasks);
        let nodes = || file.tasks().iter().flat_map(|task| task.dag().nodes());
        if file.tasks().is_empty() && file.chains().is_empty() {
            return Err(Kind::BadInput.because("`tasks` is empty; add a task"));
        }
        if nodes().count() > SUBTASKS {
            let limit = format!("the service takes at most {SUBTASKS} subtasks in one file");
            return Err(Kind::BadInput.because(limit));
        }
        let platform = Platform {
            policy: service.runtime.policy(),
            cores: service.runtime.cpus().len(),
            to_get_lanes: "remove the key, or start the service with `--policy lanes`",
            to_get_cores: "start the service with more",
        };
        if let Some(fault) = platform.unkept_pin(file.tasks(), &source) {
            return Err(bad(file_error(&source, fault)));
        }
        let is_relative = nodes().filter_map(|node| node.call()).any(|c| c.library().is_relative());
        let folder = match folder {
            Some(folder) if folder.is_absolute() => folder,
            None if !is_relative => "/".into(),
            _ => {
                let need = "`folder` must be the absolute path that relative libraries count from";
                return Err(Kind::BadInput.because(need));
            }
        };
        let mut warnings = ignored_settings(&source, &file, service);
        let uncontained =
            file.tasks().iter().filter(|task| task.on_overrun() == OnOverrun::Observe);
        warnings.extend(uncontained.map(|task| {
            let name = escaped(task.name());
            format!("`{name}` has `on_overrun: observe`, so its overruns can make every task late")
        }));
        Ok(Self { warnings, file, folder })
    }

    pub fn tasks(&self) -> &[Task] {
        self.file.tasks()
    }

    pub fn chains(&self) -> &[Chain] {
        self.file.chains()
    }

    /// Each of its channels is declared as the `others` have it.
    pub fn check_channels(&self, others: &[Task]) -> Result<(), Refusal> {
        let own = model::channels(self.tasks());
        let differs =
            |theirs: &&Channel| own.iter().any(|it| it.name() == theirs.name() && it != theirs);
        let clash =
            others.iter().find_map(|it| Some((it, it.reads().chain(it.writes()).find(differs)?)));
        clash.map_or(Ok(()), |(task, channel)| {
            let queue = channel.queue().map_or("no `queue`".into(), |it| format!("`queue: {it}`"));
            let (task, name, bytes) = (escaped(task.name()), escaped(channel.name()), channel.bytes());
            Err(Kind::BadInput.because(format!(
                "the running task `{task}` has the channel `{name}` with `bytes: {bytes}` and {queue}; \
                 declare it alike, or replace all its tasks in one step"
            )))
        })
    }

    /// The keys of `check --json` for these tasks, which come last in `verdict`.
    pub fn describe(&self, running: &[Task], verdict: &Verdict) -> OfferVerdict {
        let figure = |index| verdict.charged_volume(index).or(verdict.response_bound(index));
        let after = (0..).map_while(figure).count();
        let index = |at: usize| (after + at).checked_sub(self.tasks().len());
        let indexed = || self.tasks().iter().zip((0..).map(index));
        let (tasks, chains) =
            (TaskTiming::all(indexed(), verdict), ChainResults::proven(indexed(), verdict));
        let utilization = running.iter().chain(self.tasks()).map(Task::utilization).sum();
        let set = VerdictJson { utilization, chains, ..VerdictJson::new(self.tasks(), verdict) };
        OfferVerdict { set, tasks, warnings: self.warnings.clone() }
    }

    pub fn refusal(&self, why: &AdmitErrorKind, running: &[Task], service: &Service) -> Refusal {
        let (counted, waits_for) = match why {
            AdmitErrorKind::Rejected { verdict, waits_for, .. } => (verdict, waits_for),
            AdmitErrorKind::DuplicateName(_)
            | AdmitErrorKind::NoSuchTask(_)
            | AdmitErrorKind::NamedTwice(_)
            | AdmitErrorKind::Wiring(_)
            | AdmitErrorKind::NothingToHandle { .. } => return Kind::BadInput.because(why),
            AdmitErrorKind::Full(most) => {
                return Kind::Host.because(format!("the service has room for only {most} tasks"));
            }
            _ => return Kind::Host.because(why),
        };
        // The runtime's verdict may be on the way to the set, and has the tasks in another order.
        let whole = [running, self.tasks()].concat();
        let admission =
            Admission::new(counted.cores()).policy(counted.policy()).test(counted.test());
        let own = admission.overheads(counted.overheads()).check(&whole);
        let (verdict, named, mut message) = match own.admitted() {
            false => (&own, &whole[..], verdict::text(&whole, &own)),
            true => (&**counted, &[][..], why.to_string()),
        };
        if verdict.rejection().is_some_and(has_other_settings) {
            message += &format!(
                "\n\nHere those settings are the operator's choice: the service admits by {}, and \
                 only `dagrt serve --policy`, `--test` and `--settings` change that",
                verdict::test_name(verdict.policy(), service.settings.test())
            );
        }
        let mut described = self.describe(running, verdict);
        described.set.rejection = RejectionJson::of(named, verdict);
        let rejected = Rejected { verdict: described, waits_for: waits_for.clone() };
        Refusal { kind: Kind::Rejected, message, rejected: Some(rejected.into()) }
    }
}

/// Whether it points to settings, which a client cannot change.
fn has_other_settings(rejection: &Rejection) -> bool {
    rejection.alternative().is_some()
        || rejection.alternative_policy().is_some()
        || !rejection.deciding_overheads().is_empty()
}

/// A warning for each setting that the file states and the service has otherwise.
fn ignored_settings(source: &Source, file: &TaskSetFile, service: &Service) -> Vec<String> {
    let stated = load::stated_keys(source);
    let (own, cpus) = (&service.settings, service.runtime.cpus());
    let same_cores = match file.cores() {
        Cores::Ids(ids) => ids.len() == cpus.len() && ids.iter().all(|id| cpus.contains(id)),
        other => other.count() == cpus.len(),
    };
    let (policy, idle) = (service.runtime.policy(), service.runtime.idle());
    let is_global = policy == Policy::Global;
    let test = verdict::test_name(policy, own.test());
    let rule = verdict::rule_name(policy.name(), own.order().name());
    let settings = [
        ("cores", same_cores, format!("runs on the CPUs {cpus:?}")),
        ("policy", file.policy() == policy, format!("has the policy {policy}")),
        ("idle", file.idle() == idle, format!("has `idle: {idle}`")),
        ("admission", is_global && file.test() == own.test(), format!("admits by {test}")),
        ("order", is_global && file.order() == own.order(), format!("schedules by {rule}")),
        ("overheads", file.overheads() == own.overheads(), "counts its own".into()),
    ];
    let is_stated = |key| stated.iter().any(|stated| stated == key);
    let differing = settings.into_iter().filter(|&(key, is_same, _)| !is_same && is_stated(key));
    differing
        .map(|(key, _, own)| format!("the file's `{key}` is not used: the service {own}"))
        .collect()
}
