//! One child, as an ordinary thread of this process sees it, from its start to its end.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use dagrt::file::TaskSetFile;
use dagrt::model::Task;
use dagrt::remote::RemoteThread;
use dagrt::text::escaped;
use dagrt::units;

use super::hand_off::{HandOff, StepThread};
use super::mailbox::Mailbox;
use super::memory::{Control, Layout};
use super::messages::{Channel, News, Order, Start, send};
use super::process::Process;
use super::settings::{Locking, Settings};
use super::standing::{Record, locking};
use crate::output::printable;
use crate::process::Failure;
use crate::process::plugin_thread::{self, Place, Stage};

const POLL: Duration = Duration::from_millis(10);
const LONGEST_MESSAGE: usize = 1 << 20;
/// How long a child that has crashed has for its core dump. Its own timer ends it a little sooner.
const DYING_LIMIT: Duration = Duration::from_millis(2200);
const ANSWER_LIMIT: Duration = Duration::from_secs(1);

/// Why there is no child to run steps.
pub enum Fault {
    /// The host or a plugin has said no.
    Refused(Failure),
    /// It has crashed, or was killed. The text does not name the task.
    Ended(String),
    /// The same, for a call that did not return.
    Hung(String),
}

/// Whoever waits for a child that is in a plugin's code.
pub struct Waiter<'a> {
    pub on_place: &'a dyn Fn(&Place),
    pub has_given_up: &'a dyn Fn() -> bool,
}

/// The drop kills the child.
pub struct Session {
    record: Arc<Record>,
    channel: Channel,
    /// Copies, to take them out of the real-time class while workers have them.
    threads: Vec<RemoteThread>,
    control: Arc<Control>,
    process: Process,
}

impl Session {
    /// Starts a child that loads the libraries. The calling thread must outlive it.
    pub fn load(record: &Arc<Record>, folder: &Path, waiter: &Waiter) -> Result<Self, Fault> {
        let task = &record.task;
        let mut session = Self::spawn(record).map_err(|error| {
            let name = escaped(task.name());
            Fault::Refused(Failure::host(format!(
                "task `{name}`: cannot start its process: {error}"
            )))
        })?;
        let start = Start {
            parent: std::process::id(),
            file: TaskSetFile::new(vec![task.clone()]).to_yaml(),
            folder: folder.into(),
            threads: record.hand_off.threads(),
            stack_size: Settings::get().stack_size,
            locking: locking(),
        };
        // If it takes no message, the wait finds out why.
        let _ = send(session.channel.stream(), &start);
        session.await_news(waiter, |news| matches!(news, News::Loaded).then_some(()))?;
        Ok(session)
    }

    fn spawn(record: &Arc<Record>) -> io::Result<Self> {
        let layout = Layout::new(&record.task, record.hand_off.threads());
        let (memory, (own, theirs)) = (layout.allocate()?, UnixStream::pair()?);
        own.set_write_timeout(Some(plugin_thread::limit()))?;
        let control = Arc::new(Control::map(memory.as_fd(), &layout)?);
        let mut descriptors = vec![theirs.as_fd(), memory.as_fd()];
        descriptors.extend(record.arenas.iter().map(|arena| arena.file()));
        descriptors.extend(record.doorbell.as_ref().map(AsFd::as_fd));
        let process = Process::spawn(record.task.name(), &descriptors)?;
        let channel = Channel::new(own, LONGEST_MESSAGE);
        Ok(Self { record: record.clone(), channel, threads: Vec::new(), control, process })
    }

    /// Runs the set-ups, and lets steps go to the child.
    pub fn set_up(mut self, waiter: &Waiter) -> Result<Self, Fault> {
        let _ = send(self.channel.stream(), &Order::SetUp);
        let (ids, unlocked) = self.await_news(waiter, |news| match news {
            News::Ready { threads, unlocked } => Some((threads, unlocked)),
            _ => None,
        })?;
        // SAFETY: every copy is kept beside the mapping that has the word, and dropped before it. The
        // process is reaped only after `HandOff::close`.
        let find = |(&id, mailbox): (&u32, &Mailbox)| unsafe {
            RemoteThread::new(self.process.id(), id, mailbox.word())
        };
        self.threads = ids.iter().zip(self.control.mailboxes()).filter_map(find).collect();
        if self.threads.len() != self.control.mailboxes().len() {
            return Err(Fault::Ended(self.await_death(waiter.has_given_up)));
        }
        let with_memory = |&thread| StepThread { thread, control: self.control.clone() };
        self.hand_off().open(self.threads.iter().map(with_memory));
        self.record.note_up(self.process.id(), unlocked.clone());
        // The mode may have become known since it was started, and after the check of all children.
        match unlocked.filter(|_| locking() == Locking::Always) {
            Some(why) => Err(Fault::Ended(format!("its process has not locked its memory: {why}"))),
            None => Ok(self),
        }
    }

    /// Runs the tear-downs. No step may be in progress.
    pub fn tear_down(mut self, waiter: &Waiter) -> Result<(), Fault> {
        self.stop_steps();
        let _ = send(self.channel.stream(), &Order::TearDown);
        let fault = self.await_news(waiter, |_| None::<()>);
        let is_clean = self.process.ending().is_some_and(|(_, is_clean)| is_clean);
        if is_clean && self.last_words().is_none() { Ok(()) } else { fault }
    }

    /// The child's answer, which is yes if it gives none.
    pub fn ask(&mut self, order: &Order) -> bool {
        let _ = send(self.channel.stream(), order);
        loop {
            match self.channel.receive(ANSWER_LIMIT) {
                Ok(Some(News::Answer(answer))) => return answer,
                Ok(Some(News::Warnings(warnings))) => self.record.set_warnings(warnings),
                _ => return true,
            }
        }
    }

    /// Whether the child has ended, or is about to.
    pub fn is_dying(&mut self) -> bool {
        match self.channel.receive(Duration::ZERO) {
            Ok(Some(News::Warnings(warnings))) => self.record.set_warnings(warnings),
            Ok(_) => {}
            Err(_) => return true,
        }
        let mut mailboxes = self.control.mailboxes().iter().zip(&self.threads);
        mailboxes.any(|(mailbox, thread)| mailbox.is_closed(thread.id()))
    }

    /// The step in progress that was due first, and how long ago.
    pub fn latest_step(&self) -> Option<(&str, Duration)> {
        let mailboxes = self.control.mailboxes().iter().enumerate();
        let steps = mailboxes.filter(|(_, mailbox)| mailbox.is_pending());
        let steps = steps.map(|(index, _)| self.hand_off().last_step(index));
        let (node, late) = steps.max_by_key(|&(_, late)| late)?;
        Some((self.task().dag().nodes()[node].name(), late))
    }

    /// Wakes each worker that is overdue though it has its answer. The child may have been stopped
    /// between giving that and waking it.
    pub fn wake_answered(&self) {
        for (index, mailbox) in self.control.mailboxes().iter().enumerate() {
            if !mailbox.is_pending() && !self.hand_off().last_step(index).1.is_zero() {
                mailbox.wake();
            }
        }
    }

    pub fn set_cancelled(&self, is_cancelled: bool) {
        self.control.header().is_cancelled.store(is_cancelled.into(), Relaxed);
    }

    /// Has the steps in progress fail with these words.
    pub fn abandon(&self, words: &str) {
        self.control.header().last_words.write(&words);
        self.stop_steps();
    }

    /// For a child that is dying. Gives it time for a core dump, and returns the cause.
    pub fn await_death(&self, has_given_up: &dyn Fn() -> bool) -> String {
        self.stop_steps();
        let began = Instant::now();
        while self.process.ending().is_none() && began.elapsed() < DYING_LIMIT && !has_given_up() {
            std::thread::sleep(POLL.min(began.elapsed() + POLL / 20));
        }
        self.last_words().unwrap_or_else(|| match self.process.ending() {
            Some((how, _)) => format!("its process {how}"),
            None => "its process has lost a thread, its socket or its shared memory".into(),
        })
    }

    /// Closes the mailboxes, and only then lowers the threads, so that the engine leaves them there.
    fn stop_steps(&self) {
        self.control.mailboxes().iter().for_each(Mailbox::close);
        self.threads.iter().for_each(RemoteThread::make_ordinary);
    }

    /// Waits for the news that `pick` takes. Each place in a plugin has the time limit.
    fn await_news<T>(
        &mut self,
        waiter: &Waiter,
        pick: impl Fn(News) -> Option<T>,
    ) -> Result<T, Fault> {
        // A little early, so that the plugin thread which waits for this never counts as hung.
        let limit = plugin_thread::limit();
        let allowed = limit - (limit / 5).min(10 * POLL);
        let (mut place, mut since) = (None::<Place>, Instant::now());
        while since.elapsed() < allowed && !(waiter.has_given_up)() {
            match self.channel.receive(POLL) {
                Ok(Some(News::Enters(entered))) => {
                    (waiter.on_place)(&entered);
                    (place, since) = (Some(entered), Instant::now());
                }
                Ok(Some(News::Warnings(warnings))) => self.record.set_warnings(warnings),
                Ok(Some(News::Refuses { message, is_hosts_fault })) => {
                    let failure = if is_hosts_fault { Failure::host } else { Failure::input };
                    return Err(Fault::Refused(failure(message)));
                }
                Ok(Some(news)) => match pick(news) {
                    Some(picked) => return Ok(picked),
                    None => continue,
                },
                // A process that it has forked may keep the socket open.
                Ok(None) if self.process.ending().is_none() => {}
                _ => return Err(Fault::Ended(self.await_death(waiter.has_given_up))),
            }
        }
        let subject = match place {
            Some(Place { node: Some(node), stage, .. }) => {
                format!("node `{}`: {}", escaped(node), Stage::subject(stage))
            }
            _ => "its process".into(),
        };
        Err(Fault::Hung(match (waiter.has_given_up)() {
            true => format!("{subject} had not returned, and was killed"),
            false => format!(
                "{subject} has not returned in {}, and was killed. Fix: have it fail instead of \
                 waiting, or raise --setup-timeout",
                units::exact(limit)
            ),
        }))
    }

    fn last_words(&self) -> Option<String> {
        let words = self.control.header().last_words.read();
        (!words.is_empty()).then(|| printable(&words).replace('\n', " "))
    }

    fn task(&self) -> &Task {
        &self.record.task
    }

    fn hand_off(&self) -> &HandOff {
        &self.record.hand_off
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.stop_steps();
        self.process.kill();
        // It could write to the mailboxes until it died.
        self.stop_steps();
        self.hand_off().close();
    }
}
