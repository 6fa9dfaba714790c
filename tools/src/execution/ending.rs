//! Ending a run when its time is over, or at an interrupt.

use std::time::{Duration, Instant};

use dagrt::model::{Release, Task};
use dagrt::text::escaped;
use dagrt::{BoundTask, Event, Runtime, TaskHandle};

use super::notices::Notices;
use crate::output::{self, TimeBar};
use crate::plugin::doorbell;
use crate::process::Interrupt;

/// How long late dag-jobs may go on after the last deadline.
const GRACE: Duration = Duration::from_secs(2);
/// How long dag-jobs in progress may go on after an interrupt.
const INTERRUPT_LIMIT: Duration = Duration::from_secs(5);
/// How much sooner than its periodic tasks a run stops measuring a chain that other tasks go on with.
const LAST_MOMENT: Duration = Duration::from_millis(2);
const POLL: Duration = Duration::from_millis(100);

/// The tasks, each that the clock releases ending with its last release before `duration`.
pub fn limited(
    tasks: Vec<BoundTask>,
    duration: Option<Duration>,
) -> impl Iterator<Item = BoundTask> {
    tasks.into_iter().map(move |task| {
        let duration = duration.filter(|_| !is_open_ended(task.task()));
        let count = duration.map_or(u64::MAX, |duration| releases_before(task.task(), duration));
        task.limit_releases(count)
    })
}

/// Waits for [`limited`] tasks that have started, and shuts the runtime down.
pub fn await_end(
    runtime: &Runtime,
    handles: &[TaskHandle],
    duration: Option<Duration>,
    interrupt: &Interrupt,
    is_shown: fn(&Event) -> bool,
) {
    let (notices, bar) = (Notices::start(runtime, is_shown), TimeBar::new("running", duration));
    let mut run = Run { duration, interrupt, notices, bar };
    let longest_deadline = handles.iter().map(|it| it.task().deadline()).max().unwrap_or_default();
    // Nothing says when the last release of the others comes, so the shutdown waits for those.
    let (periodic, others): (Vec<_>, Vec<_>) =
        handles.iter().partition(|it| it.task().handles().is_none() && !is_open_ended(it.task()));
    let outside = Vec::from_iter(handles.iter().filter(|it| is_released_from_outside(it.task())));

    if let Some(first) = outside.first().or(others.first().filter(|_| periodic.is_empty())) {
        run.await_last_moment(first.start());
        stop_measuring_chains(runtime, &outside);
    }
    run.await_tasks(&periodic, longest_deadline + GRACE);
    if outside.is_empty() && !interrupt.is_requested() {
        let_followers_end(handles);
    }

    let last_release = others.iter().map(|it| it.task().period() + it.task().deadline()).max();
    let last_end = if interrupt.is_requested() && !periodic.is_empty() {
        Some(longest_deadline)
    } else {
        last_release
    };
    let limit = last_end.map_or(Duration::ZERO, |end| INTERRUPT_LIMIT.min(end + GRACE));
    let late_warnings = run.notices.take_new_warnings();
    let stuck = runtime.shutdown(limit).err().map(|stuck| stuck.to_string());
    // The results may need more memory than the limit on locked memory leaves.
    // SAFETY: the call takes no arguments, and changes only whether pages may be swapped out.
    unsafe { libc::munlockall() };
    run.notices.show_events(&run.bar);
    drop(run);
    late_warnings.into_iter().chain(stuck).chain(unreleased(handles)).for_each(output::warning);
}

struct Run<'a> {
    duration: Option<Duration>,
    interrupt: &'a Interrupt,
    notices: Notices<'a>,
    bar: TimeBar,
}

impl Run<'_> {
    fn await_last_moment(&mut self, start: Instant) {
        let duration = self.duration;
        let left = || duration.map_or(POLL, |it| it.saturating_sub(start.elapsed() + LAST_MOMENT));
        while !left().is_zero() && !self.interrupt.is_requested() {
            std::thread::sleep(left().min(POLL));
            self.show(start.elapsed());
        }
    }

    /// Until they have had their last dag-jobs, or for `overtime` after the run's time.
    fn await_tasks(&mut self, tasks: &[&TaskHandle], overtime: Duration) {
        let mut running = tasks.iter().peekable();
        while let Some(task) = running.peek() {
            let elapsed = task.start().elapsed();
            let is_too_late = self.duration.is_some_and(|duration| elapsed > duration + overtime);
            if is_too_late || self.interrupt.is_requested() {
                break;
            } else if self.duration.is_none_or(|duration| elapsed + POLL < duration) {
                std::thread::sleep(POLL);
            } else if task.wait(POLL) {
                running.next();
            }
            self.show(elapsed);
        }
    }

    fn show(&mut self, elapsed: Duration) {
        self.bar.show(elapsed);
        self.notices.show_events(&self.bar);
    }
}

fn stop_measuring_chains(runtime: &Runtime, through: &[&TaskHandle]) {
    let is_among = |name: &String| through.iter().any(|it| it.task().name() == name);
    let chains = runtime.chains().into_iter();
    chains
        .filter(|it| it.bounds().chain().tasks().iter().any(is_among))
        .for_each(|it| it.stop_measuring());
}

/// Gives the last samples time to pass through the tasks that channels release.
fn let_followers_end(handles: &[TaskHandle]) {
    let followers = || handles.iter().filter(|it| it.task().release().channel().is_some());
    let limit = followers().map(|it| it.task().deadline()).sum::<Duration>().min(GRACE);
    let is_busy = |it: &TaskHandle| it.stats().released() > it.stats().jobs();
    let began = Instant::now();
    while began.elapsed() < limit {
        std::thread::sleep(LAST_MOMENT);
        if !followers().any(is_busy) {
            return;
        }
    }
}

/// Warnings about the first task of each kind that had no release.
fn unreleased(handles: &[TaskHandle]) -> impl Iterator<Item = String> {
    let idle = || handles.iter().filter(|it| it.stats().released() == 0).map(TaskHandle::task);
    let periodic = idle().find(|task| task.handles().is_none() && !is_open_ended(task));
    let periodic = periodic.map(|task| {
        format!("`{}` had no release; run for longer than its offset", escaped(task.name()))
    });
    let unfired = idle().find(|task| is_open_ended(task)).map(|task| {
        let (name, release) = (escaped(task.name()), task.release().name());
        format!("`{name}` had no release, since its {release} gave it none")
    });
    periodic.into_iter().chain(unfired)
}

/// Whether nothing tells how many releases it has in a given time. The shutdown ends those.
fn is_open_ended(task: &Task) -> bool {
    task.release().channel().is_some() || is_released_from_outside(task)
}

fn is_released_from_outside(task: &Task) -> bool {
    *task.release() == Release::Trigger || doorbell::is_needed(task)
}

fn releases_before(task: &Task, duration: Duration) -> u64 {
    duration.saturating_sub(task.offset()).as_nanos().div_ceil(task.period().as_nanos()) as u64
}
