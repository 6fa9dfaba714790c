//! Starting a runtime and running a file's tasks on it, the same in every command that does.

use std::time::{Duration, Instant};

use dagrt::model::{Idle, Release, Task};
use dagrt::text::escaped;
use dagrt::{
    AdmitError, AdmitErrorKind, BoundTask, Event, EventKind, Mode, Runtime, RuntimeBuilder,
    TaskHandle,
};

use super::notices::Notices;
use crate::input::idle_parser;
use crate::output::{self, TimeBar};
use crate::plugin::isolated::{self, Locking, Settings};
use crate::process::{Failure, Interrupt};

/// How long late dag-jobs may go on after the last deadline.
const GRACE: Duration = Duration::from_secs(2);
/// How long dag-jobs in progress may go on after an interrupt.
const INTERRUPT_LIMIT: Duration = Duration::from_secs(5);
/// How much sooner than its periodic tasks a run stops measuring a chain that other tasks go on with.
const LAST_MOMENT: Duration = Duration::from_millis(2);
const POLL: Duration = Duration::from_millis(100);

#[derive(Debug, clap::Args)]
pub struct HostArgs {
    /// Whether a core without a subtask may halt; awake starts releases on time, at full power [default: the file's `idle`, or sleep]
    #[arg(long, value_name = "NAME", value_parser = idle_parser())]
    idle: Option<Idle>,
    /// Fail with exit code 4 where real-time mode is refused, instead of running best-effort
    #[arg(long)]
    require_realtime: bool,
    /// Use ordinary threads even where real-time mode is allowed
    #[arg(long, conflicts_with = "require_realtime")]
    best_effort: bool,
    /// The workers' SCHED_FIFO priority; the one above and the one below are used too [default: 80, or what RLIMIT_RTPRIO allows]
    #[arg(long, value_name = "2..98", value_parser = clap::value_parser!(u8).range(2..=98))]
    priority: Option<u8>,
    /// Each worker's stack, which is locked in memory [default: 256]
    #[arg(long, value_name = "KIB", value_parser = clap::value_parser!(u32).range(64..=1 << 20))]
    stack_kib: Option<u32>,
}

impl HostArgs {
    pub fn start(&self, builder: RuntimeBuilder) -> Result<Runtime, Failure> {
        let runtime = self.apply(builder).start().map_err(Failure::host)?;
        isolated::check_locked(runtime.mode())?;
        Ok(runtime)
    }

    /// The settings of isolated tasks' processes, as far as these flags have them.
    pub fn for_children(&self) -> Settings {
        let default = Settings::DEFAULT;
        Settings {
            stack_size: self.stack_kib.map_or(default.stack_size, |kib| kib as usize * 1024),
            locking: if self.best_effort { Locking::Never } else { default.locking },
            ..default
        }
    }

    pub fn apply(&self, mut builder: RuntimeBuilder) -> RuntimeBuilder {
        builder = builder.allow_best_effort(!self.require_realtime);
        if let Some(idle) = self.idle {
            builder = builder.idle(idle);
        }
        if self.best_effort {
            builder = builder.mode(Mode::BestEffort);
        }
        if let Some(priority) = self.priority {
            builder = builder.priority(priority);
        }
        if let Some(kib) = self.stack_kib {
            builder = builder.stack_size(kib as usize * 1024);
        }
        builder
    }
}

/// Starts `tasks`, admitted or not, and lets them run for all dag-jobs released before `duration`
/// or until an interrupt. Then shuts the runtime down. Warnings and the first events go to standard
/// error.
pub fn run_to_end(
    runtime: &Runtime,
    tasks: Vec<BoundTask>,
    duration: Option<Duration>,
    interrupt: &Interrupt,
) -> Result<Vec<TaskHandle>, Failure> {
    let handles = runtime.force_all(limited(tasks, duration)).map_err(failure)?;
    await_end(runtime, &handles, duration, interrupt, |event| {
        !matches!(event.kind(), EventKind::Skip { .. })
    });
    Ok(handles)
}

/// Whether nothing tells how many releases it has in a given time. The shutdown ends those.
fn is_open_ended(task: &Task) -> bool {
    match task.release() {
        Release::Clock => false,
        Release::Descriptor => task.dag().nodes().iter().any(|node| node.call().is_some()),
        _ => true,
    }
}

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

/// The rest of [`run_to_end`], for [`limited`] tasks that have started.
pub fn await_end(
    runtime: &Runtime,
    handles: &[TaskHandle],
    duration: Option<Duration>,
    interrupt: &Interrupt,
    is_shown: fn(&Event) -> bool,
) {
    let longest_deadline =
        handles.iter().map(|handle| handle.task().deadline()).max().unwrap_or_default();
    let mut notices = Notices::start(runtime, is_shown);
    let bar = TimeBar::new("running", duration);
    let end = duration.map(|duration| duration + longest_deadline + GRACE);
    // Nothing says when a handler's last release comes, so the shutdown waits for those.
    let (handlers, periodic): (Vec<_>, Vec<_>) = handles
        .iter()
        .partition(|handle| handle.task().handles().is_some() || is_open_ended(handle.task()));
    let last_handled = |it: &&TaskHandle| it.task().period() + it.task().deadline() + GRACE;
    let mut limit =
        handlers.iter().map(last_handled).max().unwrap_or_default().min(INTERRUPT_LIMIT);
    let is_outside =
        |it: &&TaskHandle| is_open_ended(it.task()) && it.task().release().channel().is_none();
    let outside: Vec<_> = handles.iter().filter(is_outside).collect();
    if let Some(first) =
        outside.first().copied().or(handles.first().filter(|_| periodic.is_empty()))
    {
        let left =
            || duration.map_or(POLL, |it| it.saturating_sub(first.start().elapsed() + LAST_MOMENT));
        while !left().is_zero() && !interrupt.is_requested() {
            std::thread::sleep(left().min(POLL));
            bar.show(first.start().elapsed());
            notices.show_events(&bar);
        }
        let is_outside = |name: &String| outside.iter().any(|it| it.task().name() == name);
        let chains = runtime.chains().into_iter();
        chains
            .filter(|it| it.bounds().chain().tasks().iter().any(is_outside))
            .for_each(|it| it.stop_measuring());
    }
    let mut running = periodic.iter().peekable();
    while let Some(task) = running.peek() {
        let elapsed = task.start().elapsed();
        if interrupt.is_requested() {
            limit = INTERRUPT_LIMIT.min(longest_deadline + GRACE);
            break;
        } else if end.is_some_and(|end| elapsed > end) {
            break;
        } else if duration.is_none_or(|duration| elapsed + POLL < duration) {
            std::thread::sleep(POLL);
        } else if task.wait(POLL) {
            running.next();
        }
        bar.show(elapsed);
        notices.show_events(&bar);
    }
    if outside.is_empty() && !interrupt.is_requested() {
        let_followers_end(handles);
    }

    let late_warnings = notices.take_new_warnings();
    let stuck = runtime.shutdown(limit).err().map(|stuck| stuck.to_string());
    // The results may need more memory than the limit on locked memory leaves.
    // SAFETY: the call takes no arguments, and changes only whether pages may be swapped out.
    unsafe { libc::munlockall() };
    notices.show_events(&bar);
    drop(bar);
    let idle = periodic.iter().find(|handle| handle.stats().released() == 0);
    let idle = idle.map(|handle| {
        format!(
            "`{}` had no release; run for longer than its offset",
            escaped(handle.task().name())
        )
    });
    let unfired = handles.iter().find(|it| is_open_ended(it.task()) && it.stats().released() == 0);
    let unfired = unfired.map(|handle| {
        let (name, release) = (escaped(handle.task().name()), handle.task().release().name());
        format!("`{name}` had no release, since its {release} gave it none")
    });
    late_warnings.into_iter().chain(stuck).chain(idle).chain(unfired).for_each(output::warning);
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

fn releases_before(task: &Task, duration: Duration) -> u64 {
    duration.saturating_sub(task.offset()).as_nanos().div_ceil(task.period().as_nanos()) as u64
}

pub fn failure(error: AdmitError) -> Failure {
    match error.kind() {
        AdmitErrorKind::Host(_) => Failure::host(error),
        _ => Failure::input(error),
    }
}
