//! The worker's side of a step. It waits for no lock, and only a failure allocates.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use dagrt::Job;
use dagrt::model::{Node, NodeId, Task};
use dagrt::remote::{RemoteThread, Usage};

use super::mailbox::Request;
use super::memory::Control;
use crate::plugin::channels::Arena;
use crate::plugin::channels::table::Table;

/// A seat is free at every instant, but it need not be the same one throughout a search.
const SEARCHES: usize = 1000;
const NONE: u64 = u64::MAX;

/// One step thread of the current child.
pub struct StepThread {
    /// It reads the mailbox's word, so it is dropped before `control`.
    pub thread: RemoteThread,
    pub control: Arc<Control>,
}

/// A worker's hold on a step thread.
#[derive(Default)]
struct Seat {
    /// Empty while there is no child. Workers only ever try the lock.
    thread: Mutex<Option<StepThread>>,
    /// The CPU that it last ran on.
    cpu: AtomicU64,
    /// The step that was last handed off here, and until its worker is back, the later of its start and
    /// its deadline.
    node: AtomicU64,
    due_ns: AtomicU64,
}

/// What a task's closures share with its supervisor. The child has no access to it.
pub struct HandOff {
    /// Any step takes one of the first `shared`. The one after those is for the `same_thread` steps.
    seats: Box<[Seat]>,
    shared: usize,
    /// By node.
    is_same_thread: Box<[bool]>,
    is_up: AtomicBool,
    /// The first dag-job of the current child, and whether it has lived to see another.
    first_job: AtomicU64,
    has_survived: AtomicBool,
    has_run: AtomicBool,
    /// How many dag-jobs or frames can be under way at once.
    under_way: u64,
    /// The release of the latest that a child has had a step of, and the same for the children that have
    /// ended.
    latest_job: AtomicU64,
    lost_job: AtomicU64,
    /// The release of the latest with a step that failed.
    failed_job: AtomicU64,
    /// By node, each with whether the child has left a step of it unanswered.
    tables: Box<[(Table, AtomicBool)]>,
}

impl HandOff {
    pub fn new(task: &Task, cores: usize, arenas: &[Arc<Arena>]) -> Self {
        let is_same_thread: Box<[_]> = task.dag().nodes().iter().map(Node::same_thread).collect();
        let stages = task.stages();
        let shared = stages.iter().map(|stage| dagrt::remote::most_started(stage, cores)).sum();
        let threads = shared + usize::from(is_same_thread.contains(&true));
        let (is_up, has_survived, has_run) = Default::default();
        let seats = (0..threads).map(|_| Seat { due_ns: NONE.into(), ..Seat::default() }).collect();
        let [first_job, latest_job, lost_job, failed_job] = [NONE, 0, 0, 0].map(AtomicU64::new);
        Self {
            seats,
            shared,
            is_same_thread,
            is_up,
            first_job,
            has_survived,
            has_run,
            latest_job,
            lost_job,
            failed_job,
            under_way: if stages.len() > 1 {
                dagrt::remote::places(stages.len()) as u64
            } else {
                1
            },
            tables: task
                .dag()
                .nodes()
                .iter()
                .map(|it| (Table::new(it, arenas), false.into()))
                .collect(),
        }
    }

    pub fn threads(&self) -> usize {
        self.seats.len()
    }

    /// Has the child run the step of `node`. If it `is_last`, no other of its stage follows it along an
    /// edge.
    pub fn step(&self, job: &Job, node: NodeId, is_last: bool) -> Result<(), String> {
        self.has_run.store(true, Relaxed);
        let release_ns = job.times_ns()[0];
        let outcome = self.call(job, node, release_ns);
        if outcome.is_err() {
            self.failed_job.fetch_max(release_ns, SeqCst);
        }
        // After a failure, any step may turn out to be the last.
        if is_last || self.failed_job.load(SeqCst) >= release_ns {
            rest(&self.seats[..self.shared]);
        }
        // No other step may hold this seat even for a moment, since none can stand in for it.
        if self.is_same_thread[node.index()] {
            rest(&self.seats[self.shared..]);
        }
        outcome
    }

    fn call(&self, job: &Job, node: NodeId, release_ns: u64) -> Result<(), String> {
        let down = || "its process is down".to_owned();
        // SAFETY: the call takes no argument.
        let cpu = unsafe { libc::sched_getcpu() } as u64;
        let (same_thread, shared) = (self.is_same_thread[node.index()], self.shared);
        let open = if same_thread { shared..self.seats.len() } else { 0..shared };
        let all = || open.clone().zip(&self.seats[open.clone()]);
        let here = all().filter(|(_, seat)| seat.cpu.load(Relaxed) == cpu);
        let mut order = here.chain((0..SEARCHES).flat_map(|_| all())).take_while(|_| self.is_up());
        let (index, seat, mut held) = order
            .find_map(|(index, seat)| Some((index, seat, seat.thread.try_lock().ok()?)))
            .ok_or_else(down)?;
        let StepThread { thread, control } = held.as_mut().ok_or_else(down)?;
        let (mailbox, tid) = (&control.mailboxes()[index], thread.id());
        if mailbox.is_closed(tid) {
            return Err(ended(control));
        }
        // The outputs of its earlier steps are gone, and this one would read zeroes.
        if release_ns <= self.lost_job.load(Relaxed) {
            return Err("its process has ended during this dag-job".into());
        }
        self.latest_job.fetch_max(release_ns, Relaxed);
        let ((table, is_loose), words) = (&self.tables[node.index()], control.words(node.index()));
        table.offer(job, words)?;

        let request = Request {
            node: node.index() as u64,
            job: job.number(),
            release_ns,
            place: job.place() as u64,
            deadline_ns: job.times_ns()[1],
        };
        seat.cpu.store(cpu, Relaxed);
        seat.node.store(request.node, Relaxed);
        seat.due_ns.store(request.deadline_ns.max(now_ns()), Relaxed);
        match self.first_job.load(Relaxed) {
            NONE => self.first_job.store(request.job, Relaxed),
            first if first.abs_diff(request.job) >= self.under_way => {
                self.has_survived.store(true, Relaxed)
            }
            _ => {}
        }
        let mut answer = None;
        job.run_on(thread, || {
            answer = mailbox.call(tid, request);
            answer.as_ref().map_or(Usage::default(), |answer| Usage {
                cpu: Duration::from_nanos(answer.cpu_ns),
                has_slept: answer.has_slept,
            })
        });
        seat.due_ns.store(NONE, Relaxed);
        mailbox.lines.forward(job);
        let Some(answer) = answer else {
            // Until the child is dead, the task's next version must not have the same drafts.
            if !is_loose.swap(true, Relaxed) {
                table.written().for_each(|arena| _ = arena.loose_writers.fetch_add(1, SeqCst));
            }
            return Err(ended(control));
        };
        answer.outcome.map(|()| table.collect(job, words))
    }

    /// Lets steps go to a new child.
    pub fn open(&self, threads: impl Iterator<Item = StepThread>) {
        self.first_job.store(NONE, Relaxed);
        self.lost_job.store(self.latest_job.load(Relaxed), Relaxed);
        for (seat, thread) in self.seats.iter().zip(threads) {
            *seat.thread.lock().unwrap_or_else(PoisonError::into_inner) = Some(thread);
        }
        self.is_up.store(true, Relaxed);
    }

    /// Waits until no worker has a thread of the child, which is dead.
    pub fn close(&self) {
        self.is_up.store(false, Relaxed);
        for seat in &self.seats {
            *seat.thread.lock().unwrap_or_else(PoisonError::into_inner) = None;
        }
        for (table, _) in self.tables.iter().filter(|(_, is_loose)| is_loose.swap(false, Relaxed)) {
            table.written().for_each(|arena| _ = arena.loose_writers.fetch_sub(1, SeqCst));
        }
    }

    /// Whether a child has lived through a whole dag-job since the last call.
    pub fn take_survival(&self) -> bool {
        self.has_survived.swap(false, Relaxed)
    }

    fn is_up(&self) -> bool {
        self.is_up.load(Relaxed)
    }

    /// Whether the runtime has ever called a step.
    pub fn has_run(&self) -> bool {
        self.has_run.load(Relaxed)
    }

    /// The index of the node whose step was last handed to thread `index`, and how long ago that was due.
    /// That is zero once its worker is back.
    pub fn last_step(&self, index: usize) -> (usize, Duration) {
        let seat = &self.seats[index];
        let late = now_ns().saturating_sub(seat.due_ns.load(Relaxed));
        (seat.node.load(Relaxed) as usize, Duration::from_nanos(late))
    }
}

fn now_ns() -> u64 {
    // SAFETY: all zeroes is a valid `timespec`, and the call only writes to it.
    let now = unsafe {
        let mut now: libc::timespec = std::mem::zeroed();
        libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut now);
        now
    };
    now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64
}

/// A process that is killed must not free its memory at a real-time priority.
fn rest(seats: &[Seat]) {
    for mut held in seats.iter().filter_map(|seat| seat.thread.try_lock().ok()) {
        held.iter_mut().for_each(|held| held.thread.rest());
    }
}

#[cold]
fn ended(control: &Control) -> String {
    match control.header().last_words.read() {
        words if words.is_empty() => "its process has ended".into(),
        words => format!("its process has ended: {words}"),
    }
}
