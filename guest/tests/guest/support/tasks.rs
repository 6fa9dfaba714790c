//! Tasks that put a runtime into a known state.

use std::time::{Duration, Instant};

use dagrt::analysis::Test;
use dagrt::model::Cores;
use dagrt::units::ms;
use dagrt::{Early, Runtime, TaskBuilder, TaskHandle, Trigger};
use dagrt_testkit::Count;

use super::machine::{Setting, turn_throttling_off};
use super::threads::Thread;

/// A WCET that is never used up, and a period that never ends.
pub const HOUR: Duration = Duration::from_secs(3600);
/// How long a test waits before it concludes that something never happens.
pub const PATIENCE: Duration = Duration::from_secs(8);

pub fn start(cpus: &[usize]) -> Runtime {
    Runtime::builder().cores(Cores::Ids(cpus.into())).test(Test::Best).start().unwrap()
}

pub fn force(runtime: &Runtime, task: TaskBuilder) -> TaskHandle {
    runtime.force_all([task.build().unwrap()]).unwrap().remove(0)
}

/// Polls until `done`, and panics with `what` when its patience ends.
#[track_caller]
pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < PATIENCE, "never happened: {what}");
        std::thread::sleep(ms(5));
    }
}

/// Waits until `count` has risen five more times.
#[track_caller]
pub fn keeps_rising(what: &str, count: Count) {
    let goal = count.get() + 5;
    wait_until(what, || count.get() >= goal);
}

/// Starts a periodic task with an early deadline, and returns the count of its dag-jobs. Reading
/// that, unlike statistics, needs no lock that a faulty runtime could be holding.
pub fn start_ticks(runtime: &Runtime) -> Count {
    let ticks = Count::new();
    let mut task = TaskBuilder::new("ticks", ms(50));
    task.subtask("count", HOUR).run(move |_, (), _| _ = ticks.raise());
    force(runtime, task);
    ticks
}

/// Lets the subtasks that wait for a count end, also when the test fails.
pub struct RaiseOnDrop(pub Count);

impl Drop for RaiseOnDrop {
    fn drop(&mut self) {
        self.0.raise();
    }
}

/// A task with the latest deadline, which spins on every core of a runtime until this is dropped.
///
/// Throttling is off meanwhile, so whatever needs a thread below the workers on those cores never
/// happens, instead of happening late. The test's own thread ranks above them all.
pub struct BusyCores {
    cores: u64,
    release: Trigger,
    spinning: Count,
    _done: RaiseOnDrop,
    _throttling: Vec<Setting>,
}

impl BusyCores {
    pub fn prepare(runtime: &Runtime) -> Self {
        let cores = runtime.cpus().len();
        let [spinning, done] = Count::many();
        let mut task = TaskBuilder::new("busy", HOUR * 10);
        let (release, _) = task.trigger(Early::Refuse);
        task.subtask("spin", HOUR).split(cores, move |_, _, (), _| {
            spinning.raise();
            done.spin();
        });
        force(runtime, task);
        Self {
            cores: cores as u64,
            release,
            spinning,
            _done: RaiseOnDrop(done),
            _throttling: turn_throttling_off(),
        }
    }

    pub fn fill(&self) {
        Thread::current().set_fifo(90);
        self.release.fire(()).unwrap();
        wait_until("every core is busy", || self.spinning.get() == self.cores);
    }
}

/// A subtask that computes or sleeps far beyond its WCET, until this is dropped.
pub struct Overrunner {
    release: Trigger,
    thread: Count,
    _done: RaiseOnDrop,
}

impl Overrunner {
    /// The subtask calls `step` over and over.
    pub fn prepare(runtime: &Runtime, step: fn()) -> Self {
        let [thread, done] = Count::many();
        let mut task = TaskBuilder::new("overrunner", HOUR);
        let (release, _) = task.trigger(Early::Refuse);
        task.deadline(ms(500)).subtask("overrun", ms(200)).run(move |_, (), _| {
            thread.set(Thread::current().0 as u64);
            while done.get() == 0 {
                step();
            }
        });
        force(runtime, task);
        Self { release, thread, _done: RaiseOnDrop(done) }
    }

    #[track_caller]
    pub fn release_and_await_containment(&self) {
        self.release.fire(()).unwrap();
        wait_until("the overrunning subtask starts", || self.thread.get() != 0);
        let thread = Thread(self.thread.get() as i32);
        wait_until("it leaves the real-time class", || thread.priority() == 0);
    }
}
