//! What is known of each isolated task, for whoever asks by its name.

use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::time::Duration;

use dagrt::Mode;
use dagrt::model::{Isolation, Task};
use dagrt::text::escaped;
use serde::{Deserialize, Serialize};

use super::hand_off::HandOff;
use super::messages::Order;
use super::settings::{Locking, Settings};
use crate::plugin::channels::Arena;
use crate::plugin::crash::Liability;
use crate::process::Failure;

/// A supervisor that takes longer to answer has no child that runs steps.
const ANSWER_LIMIT: Duration = Duration::from_secs(2);

/// Oldest first. One that has ended stays until the next is added, for the results of a run.
static RECORDS: Mutex<Vec<Arc<Record>>> = Mutex::new(Vec::new());
static MODE: Mutex<Option<Mode>> = Mutex::new(None);

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum ProcessState {
    Up,
    Restarting,
    /// It has reached the limit of restarts.
    GivenUp,
    /// One that a later release has added.
    #[default]
    #[serde(other)]
    Unknown,
}

/// A task's child. Once the task has ended, it stays as it last was.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Standing {
    pub state: ProcessState,
    pub pid: Option<u32>,
    /// Why the last child ended.
    pub last_fault: Option<String>,
}

/// The restarts of one version's child. It outlives the version, and equals only its own clones.
#[derive(Clone, Default)]
pub struct RestartCount(Arc<AtomicU64>);

impl RestartCount {
    /// That of the code which was last loaded for `task`. `None` for a task without a child.
    pub fn of(task: &Task) -> Option<Self> {
        let (records, task) = (lock(&RECORDS), task.whole());
        let record = records.iter().rfind(|it| {
            !it.has_ended() && it.task.has_same_code(task) && it.task.name() == task.name()
        });
        record.map(|record| record.restarts.clone())
    }

    pub fn get(&self) -> u64 {
        self.0.load(SeqCst)
    }

    /// Whether nothing else is left that could count a restart.
    pub fn is_final(&self) -> bool {
        Arc::strong_count(&self.0) == 1
    }
}

impl PartialEq for RestartCount {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

/// What a supervisor is asked. It takes the end of the channel as the order to tear down.
pub(super) type Question = (Order, mpsc::Sender<bool>);

pub(super) struct Record {
    pub(super) task: Task,
    pub(super) hand_off: HandOff,
    pub(super) arenas: Vec<Arc<Arena>>,
    pub(super) doorbell: Option<OwnedFd>,
    /// It tells the versions of a task apart.
    liability: Liability,
    has_ended: AtomicBool,
    restarts: RestartCount,
    facts: Mutex<Facts>,
}

#[derive(Default)]
struct Facts {
    standing: Standing,
    warnings: Vec<String>,
    /// Why the child's memory is not locked.
    unlocked: Option<String>,
    supervisor: Option<mpsc::Sender<Question>>,
}

impl Record {
    pub(super) fn new(
        task: &Task,
        arenas: Vec<Arc<Arena>>,
        doorbell: Option<OwnedFd>,
    ) -> Arc<Self> {
        let (has_ended, restarts, facts) = Default::default();
        Arc::new(Self {
            task: task.clone(),
            hand_off: HandOff::new(task, Settings::get().cores, &arenas),
            arenas,
            doorbell,
            liability: Liability::of(task.name()),
            has_ended,
            restarts,
            facts,
        })
    }

    pub(super) fn publish(self: &Arc<Self>, supervisor: mpsc::Sender<Question>) {
        lock(&self.facts).supervisor = Some(supervisor);
        let mut records = lock(&RECORDS);
        records.retain(|record| !record.has_ended());
        records.push(self.clone());
    }

    /// Where the answer will come, unless the task has ended.
    fn ask(&self, order: Order) -> Option<mpsc::Receiver<bool>> {
        let (question, answer) = mpsc::channel();
        lock(&self.facts).supervisor.as_ref()?.send((order, question)).ok().map(|()| answer)
    }

    /// Has the supervisor tear the task down.
    pub(super) fn end(&self) {
        self.has_ended.store(true, SeqCst);
        lock(&self.facts).supervisor = None;
    }

    pub(super) fn has_ended(&self) -> bool {
        self.has_ended.load(SeqCst)
    }

    pub(super) fn note_up(&self, pid: u32, unlocked: Option<String>) {
        let mut facts = lock(&self.facts);
        (facts.standing.state, facts.standing.pid) = (ProcessState::Up, Some(pid));
        facts.unlocked = unlocked;
    }

    pub(super) fn note_down(&self, fault: &str, state: ProcessState) {
        let standing = &mut lock(&self.facts).standing;
        (standing.state, standing.pid, standing.last_fault) = (state, None, Some(fault.into()));
    }

    pub(super) fn note_restart(&self) {
        self.restarts.0.fetch_add(1, SeqCst);
        lock(&self.facts).warnings.clear();
    }

    pub(super) fn set_warnings(&self, warnings: Vec<String>) {
        lock(&self.facts).warnings = warnings;
    }
}

/// `None` for a task without a child.
pub fn standing_of(task: &Task) -> Option<Standing> {
    record_of(task).map(|record| lock(&record.facts).standing.clone())
}

pub fn restarts_of(task: &Task) -> u64 {
    record_of(task).map_or(0, |record| record.restarts.get())
}

fn record_of(task: &Task) -> Option<Arc<Record>> {
    let task = task.whole();
    let record = find(task.name()).filter(|_| task.isolation() == Isolation::Process)?;
    record.task.has_same_code(task).then_some(record)
}

/// Whether loading this version again would give it other code, or a child that it lacks.
pub fn has_changed(version: &Liability) -> bool {
    let record = lock(&RECORDS).iter().rfind(|record| record.liability == *version).cloned();
    let answer = record.and_then(|record| record.ask(Order::SayIfChanged));
    answer.is_some_and(|answer| answer.recv_timeout(ANSWER_LIMIT).unwrap_or(true))
}

/// Has each child that uses `arena` map what it has gained, so that no step has to.
pub fn have_mapped(arena: &Arc<Arena>) {
    let records = lock(&RECORDS).clone();
    let users = records.iter().filter(|it| it.arenas.iter().any(|own| Arc::ptr_eq(own, arena)));
    let answers: Vec<_> = users.filter_map(|record| record.ask(Order::MapChannels)).collect();
    answers.iter().for_each(|answer| _ = answer.recv_timeout(ANSWER_LIMIT));
}

/// Those of the children's plugins, and one for each task that has been given up.
pub fn warnings() -> Vec<String> {
    let mut warnings = Vec::new();
    for record in lock(&RECORDS).iter().filter(|record| !record.has_ended()) {
        let facts = lock(&record.facts);
        warnings.extend(facts.warnings.iter().cloned());
        if let Standing { state: ProcessState::GivenUp, last_fault: Some(fault), .. } =
            &facts.standing
        {
            let name = escaped(record.task.name());
            warnings.push(format!(
                "task `{name}` has reached --restart-limit, and all its dag-jobs fail: {fault}"
            ));
        }
    }
    warnings
}

/// Notes the mode that the runtime has got, for the children to come.
///
/// # Errors
///
/// If it is real-time, and a child that there is has not locked its memory.
pub fn check_locked(mode: Mode) -> Result<(), Failure> {
    *lock(&MODE) = Some(mode);
    for record in lock(&RECORDS).iter().filter(|it| mode == Mode::Realtime && !it.has_ended()) {
        if let Some(why) = &lock(&record.facts).unlocked {
            let name = escaped(record.task.name());
            return Err(Failure::host(format!(
                "task `{name}`: its process cannot lock its memory: {why}"
            )));
        }
    }
    Ok(())
}

pub(super) fn locking() -> Locking {
    match *lock(&MODE) {
        Some(Mode::Realtime) => Locking::Always,
        Some(_) => Locking::Never,
        None => Settings::get().locking,
    }
}

/// While a task is being replaced it has two. The one that has last begun to run steps counts.
fn find(task: &str) -> Option<Arc<Record>> {
    let records = lock(&RECORDS);
    let named = records.iter().filter(|record| record.task.name() == task);
    named.max_by_key(|record| (!record.has_ended(), record.hand_off.has_run())).cloned()
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
