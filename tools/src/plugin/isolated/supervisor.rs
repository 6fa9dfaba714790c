//! The ordinary thread that watches one task's child, kills it if a step never returns, and starts
//! another. No worker ever waits for it.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use dagrt::text::escaped;
use dagrt::units::exact;

use super::session::{Fault, Session, Waiter};
use super::settings::Settings;
use super::standing::{ProcessState, Question, Record};
use crate::output;
use crate::process::plugin_thread::Place;

const TICK: Duration = Duration::from_millis(20);
/// How long a cancelled step has to return. With the ticks, it is within what the runtime waits.
const CANCELLED_LIMIT: Duration = Duration::from_millis(35);

pub struct Supervisor {
    pub record: Arc<Record>,
    pub folder: PathBuf,
    pub is_cancelled: Arc<AtomicBool>,
    pub questions: Receiver<Question>,
    /// Where the tear-down has come to.
    pub places: Sender<Place>,
}

impl Supervisor {
    /// Runs until the task has ended and its child is gone.
    pub fn run(self, mut child: Result<Session, Fault>) {
        let (restarts, mut in_a_row) = (Settings::get().restarts, 0);
        loop {
            let fault = match child {
                Ok(session) => match self.watch(session) {
                    Some(fault) => fault,
                    None => return,
                },
                Err(_) if self.record.has_ended() => return,
                Err(fault) => self.describe(fault),
            };
            if self.record.hand_off.take_survival() {
                in_a_row = 0;
            }
            let is_leaving = self.record.has_ended() || self.is_cancelled.load(Relaxed);
            let delay = restarts.delay(in_a_row);
            let (state, next) = match delay {
                Some(delay) => {
                    (ProcessState::Restarting, format!("restarting in {}", exact(delay)))
                }
                None => (ProcessState::GivenUp, "not restarting (--restart-limit)".into()),
            };
            self.record.note_down(&fault, state);
            self.log(&fault, if is_leaving { "the task is ending" } else { &next });
            if !self.pause(delay) {
                return;
            }
            in_a_row += 1;
            self.record.note_restart();
            let waiter = Waiter { on_place: &|_| (), has_given_up: &|| self.record.has_ended() };
            child = Session::load(&self.record, &self.folder, &waiter)
                .and_then(|session| session.set_up(&waiter));
        }
    }

    /// Returns why the child has ended, or `None` once the task has.
    fn watch(&self, mut session: Session) -> Option<String> {
        let (timeout, mut cancelled_at) = (Settings::get().step_timeout, None);
        loop {
            let question = self.questions.recv_timeout(TICK);
            if session.is_dying() {
                return Some(session.await_death(&|| false));
            }
            match question {
                Ok((order, answer)) => _ = answer.send(session.ask(&order)),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
            let is_cancelled = self.is_cancelled.load(Relaxed);
            session.set_cancelled(is_cancelled);
            cancelled_at = is_cancelled.then(|| cancelled_at.unwrap_or_else(Instant::now));

            session.wake_answered();
            let Some((node, late)) = session.latest_step() else { continue };
            let when = match cancelled_at {
                Some(at) if at.elapsed() >= CANCELLED_LIMIT => "when it was cancelled".into(),
                _ if late >= timeout => {
                    format!("{} after its deadline (--step-timeout)", exact(timeout))
                }
                _ => continue,
            };
            let node = escaped(node);
            let fault = format!("node `{node}`: its step had not returned {when}, and was killed");
            session.abandon(&fault);
            return Some(fault);
        }
        let on_place = &|place: &Place| _ = self.places.send(place.clone());
        if let Err(fault) = session.tear_down(&Waiter { on_place, has_given_up: &|| false }) {
            self.log(&self.describe(fault), "the task is ending");
        }
        None
    }

    /// Waits for `delay`, or for ever, and while the task is cancelled. Returns whether it goes on.
    fn pause(&self, delay: Option<Duration>) -> bool {
        let began = Instant::now();
        loop {
            let left = match delay.unwrap_or(Duration::MAX).saturating_sub(began.elapsed()) {
                Duration::ZERO if self.is_cancelled.load(Relaxed) => TICK,
                Duration::ZERO => return !self.record.has_ended(),
                left => left,
            };
            match self.questions.recv_timeout(left) {
                Ok((_, answer)) => _ = answer.send(true),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return false,
            }
        }
    }

    /// Without the task's name.
    fn describe(&self, fault: Fault) -> String {
        match fault {
            Fault::Ended(text) | Fault::Hung(text) => text,
            Fault::Refused(failure) => {
                let (text, name) = (failure.to_string(), escaped(self.record.task.name()));
                text.strip_prefix(&format!("task `{name}`: ")).unwrap_or(&text).into()
            }
        }
    }

    fn log(&self, fault: &str, next: &str) {
        let task = self.record.task.name();
        if Settings::get().is_service {
            tracing::error!(task, detail = fault, next, "process ended");
        } else {
            output::error(format!("task `{}`: {fault}; {next}", escaped(task)));
        }
    }
}
