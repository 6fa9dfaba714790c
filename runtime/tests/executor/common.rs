use std::sync::{Arc, Mutex};
use std::time::Duration;

use dagrt::analysis::{Overheads, Test};
use dagrt::model::Cores;
use dagrt::trace::TraceKind;
use dagrt::units::ms;
use dagrt::{Early, Mode, Runtime, RuntimeBuilder, TaskBuilder, TaskHandle, Trigger};
pub use dagrt_testkit::Count;

/// Longer than any test waits for anything.
pub const LONG: Duration = Duration::from_secs(30);
pub const HOUR: Duration = Duration::from_secs(3600);

pub fn realtime(cores: usize) -> RuntimeBuilder {
    Runtime::builder().cores(Cores::Count(cores))
}

/// `cores` logical cores over whatever CPUs there are.
pub fn shared_cores(cores: usize, mode: Mode) -> RuntimeBuilder {
    let cpus = Cores::All.cpus().unwrap().into_iter().take(2).cycle().take(cores).collect();
    Runtime::builder().cores(Cores::Ids(cpus)).share_cpus(true).mode(mode)
}

/// Works for any user on any machine.
pub fn best_effort(cores: usize) -> Runtime {
    shared_cores(cores, Mode::BestEffort).overheads(Overheads::ZERO).start().unwrap()
}

/// The same with the test that admits most.
pub fn best_effort_admitting_most(cores: usize) -> Runtime {
    shared_cores(cores, Mode::BestEffort)
        .overheads(Overheads::ZERO)
        .test(Test::Best)
        .start()
        .unwrap()
}

/// A task that a trigger releases. A lower `rank` has an earlier deadline; none is ever reached.
pub fn ranked(name: &str, rank: u32) -> (TaskBuilder, Trigger) {
    let mut task = TaskBuilder::new(name, HOUR * rank);
    let (trigger, _) = task.trigger(Early::Refuse);
    (task, trigger)
}

pub fn synthetic(name: &str, wcet: Duration, period: Duration) -> TaskBuilder {
    let mut task = TaskBuilder::new(name, period);
    task.subtask("step", wcet).run(|_, (), _| {});
    task
}

pub fn force<const N: usize>(runtime: &Runtime, tasks: [TaskBuilder; N]) -> [TaskHandle; N] {
    runtime.force_all(tasks.map(|task| task.build().unwrap())).unwrap().try_into().unwrap()
}

pub fn finishes(task: &TaskHandle, jobs: u64) {
    dagrt_testkit::eventually("the dag-jobs end", || task.stats().jobs() >= jobs);
}

pub fn events(runtime: &Runtime) -> Vec<String> {
    runtime.shutdown(LONG).unwrap();
    runtime.events().map(|event| event.to_string()).collect()
}

/// Starts, preemptions, resumptions and ends, as `verb task.node`.
pub fn traced(builder: RuntimeBuilder) -> (Runtime, Arc<Mutex<Vec<String>>>) {
    let log = Arc::<Mutex<Vec<String>>>::default();
    let sink = log.clone();
    let runtime = builder.trace(move |events| {
        for event in events {
            let (verb, node) = match event.kind() {
                TraceKind::Start { node, .. } => ("start", node),
                TraceKind::Preempt { node, .. } => ("preempt", node),
                TraceKind::Resume { node, core, from, .. } if core != from => ("migrate", node),
                TraceKind::Resume { node, .. } => ("resume", node),
                TraceKind::Finish { node, .. } => ("finish", node),
                _ => continue,
            };
            let task = event.dag_job().unwrap().0;
            sink.lock().unwrap().push(format!("{verb} {}.{}", task.index(), node.index()));
        }
    });
    (runtime.start().unwrap(), log)
}

pub fn cpu_time() -> Duration {
    nix::time::clock_gettime(nix::time::ClockId::CLOCK_THREAD_CPUTIME_ID).unwrap().into()
}

pub fn burn(milliseconds: u64) {
    let end = cpu_time() + ms(milliseconds);
    while cpu_time() < end {}
}

pub fn own_cpu() -> u64 {
    nix::sched::sched_getcpu().unwrap() as u64
}

pub fn is_fifo() -> bool {
    // SAFETY: the call takes no pointer.
    unsafe { libc::sched_getscheduler(0) & !libc::SCHED_RESET_ON_FORK == libc::SCHED_FIFO }
}

/// Ends a runtime without waiting for a release that is deferred for long, as a drop would.
pub fn abandon(runtime: &Runtime) {
    let _ = runtime.shutdown(Duration::ZERO);
}

/// Makes the calling thread one that withholds `cpu` from every thread of a runtime while it runs.
pub fn outrank_all_on(cpu: usize) {
    let mut cpus = nix::sched::CpuSet::new();
    cpus.set(cpu).unwrap();
    nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &cpus).unwrap();
    let above_the_timers = libc::sched_param { sched_priority: 90 };
    // SAFETY: the call only reads the parameter.
    assert_eq!(unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &above_the_timers) }, 0);
}
