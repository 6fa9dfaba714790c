//! Who delays the shortest task when the emulator has more busy CPUs than its host has cores.
//!
//! The test asserts the order of the trace. With `--show-output` it also prints the times, beside
//! those of a bare `SCHED_FIFO` thread that does the same work half a period later.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use dagrt::model::Cores;
use dagrt::trace::{TraceEvent, TraceKind};
use dagrt::units::ms;
use dagrt::{Runtime, TaskBuilder};
use nix::time::{ClockId, clock_gettime};

use crate::support::machine::{cpus, in_guest};
use crate::support::tasks::{BusyCores, HOUR, PATIENCE};
use crate::support::threads::Thread;

const PERIOD: Duration = Duration::from_millis(300);
const WORK: Duration = Duration::from_millis(20);
const JOBS: u32 = 20;

fn work() {
    let cpu_time = || Duration::from(clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).unwrap());
    let end = cpu_time() + WORK;
    while cpu_time() < end {}
}

/// One job, in times since its nominal release.
struct Job {
    woken: Duration,
    started: Duration,
    ended: Duration,
}

/// The jobs of this thread, which sleeps until each release and needs nobody to hand it a core.
fn bare_jobs(first: Instant) -> Vec<Job> {
    let job = |number| {
        let release = first + PERIOD * number;
        std::thread::sleep(release.saturating_duration_since(Instant::now()));
        let woken = release.elapsed();
        work();
        Job { woken, started: woken, ended: release.elapsed() }
    };
    (0..JOBS).map(job).collect()
}

/// The jobs in a stretch of trace in which every release must preempt at once and run to its end.
fn traced_jobs(trace: &[TraceEvent]) -> Vec<Job> {
    let job = |steps: &[TraceEvent]| {
        use TraceKind::{Finish, Preempt, Release, Resume, Start};
        let kinds: Vec<_> = steps.iter().map(TraceEvent::kind).collect();
        let [Release { nominal, .. }, Preempt { .. }, Start { .. }, Finish { .. }, Resume { .. }] =
            kinds[..]
        else {
            panic!("the shortest task did not have a core at once and to its end: {steps:?}");
        };
        let [woken, started, ended] = [0, 2, 3].map(|step| steps[step].time() - nominal);
        Job { woken, started, ended }
    };
    trace.chunks(5).take(JOBS as usize).map(job).collect()
}

fn print(who: &str, jobs: &[Job]) {
    let spread = |time: fn(&Job) -> Duration| {
        let mut times: Vec<_> = jobs.iter().map(time).collect();
        times.sort();
        format!("{:.1?} / {:.1?}", times[times.len() / 2], times[times.len() - 1])
    };
    println!(
        "{who}: median / worst of wake-up {}, hand-over {}, work {}, response {}",
        spread(|job| job.woken),
        spread(|job| job.started - job.woken),
        spread(|job| job.ended - job.started),
        spread(|job| job.ended),
    );
}

fn compare_on(cpus: &[usize]) {
    let (sender, events) = mpsc::channel();
    let sink = move |batch: &[TraceEvent]| _ = sender.send(batch.to_vec());
    let runtime = Runtime::builder().cores(Cores::Ids(cpus.into())).trace(sink).start().unwrap();
    let busy = BusyCores::prepare(&runtime);
    let mut task = TaskBuilder::new("shortest", PERIOD);
    task.offset(ms(1500)).subtask("work", HOUR).run(|_, (), _| work());
    let task = runtime.force_all([task.build().unwrap().limit_releases(JOBS.into())]).unwrap();
    Thread::current().set_cpus(&cpus[..1]);
    busy.fill();
    let bare = bare_jobs(task[0].start() + ms(1500) + PERIOD / 2);
    assert!(task[0].wait(PATIENCE));
    drop(busy);
    runtime.shutdown(PATIENCE).unwrap();

    let is_step = |event: &TraceEvent| {
        use TraceKind::{Finish, Preempt, Release, Resume, Start};
        matches!(
            event.kind(),
            Release { .. } | Preempt { .. } | Start { .. } | Finish { .. } | Resume { .. }
        )
    };
    let is_earlier = |event: &TraceEvent| event.dag_job().unwrap().0 != task[0].id();
    let steps = events.try_iter().flatten().filter(is_step).skip_while(is_earlier);
    let jobs = traced_jobs(&steps.collect::<Vec<_>>());
    assert_eq!(jobs.len(), JOBS as usize);
    print(&format!("{} busy CPUs, dagrt", cpus.len()), &jobs);
    print(&format!("{} busy CPUs, bare thread", cpus.len()), &bare);
}

#[test]
fn the_shortest_task_gets_a_core_at_each_release_and_keeps_it() {
    let _guest = in_guest();
    let all = cpus();
    for count in [1, all.len()] {
        // A thread of its own, since it becomes real-time and is pinned.
        std::thread::scope(|scope| _ = scope.spawn(|| compare_on(&all[all.len() - count..])));
    }
}
