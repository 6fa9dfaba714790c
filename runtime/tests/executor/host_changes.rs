//! Something outside the runtime changes its threads, as `chrt` and `taskset` would.

use dagrt::analysis::Test;
use dagrt::model::{OnOverrun, Policy};
use dagrt::trace::{Cause, Recorder};
use dagrt::units::{ms, us};
use dagrt::{EventKind, HostChange, Runtime, TaskBuilder};
use dagrt_testkit::{eventually, in_own_process, lightened, realtime_turn};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::resource::{Resource, setrlimit};
use nix::unistd::Pid;

use crate::common::*;
use crate::process::refuse;

/// The threads of this process whose names begin with `prefix`.
pub fn threads(prefix: &str) -> Vec<Pid> {
    let named = |entry: std::fs::DirEntry| {
        let name = std::fs::read_to_string(entry.path().join("comm")).ok()?;
        name.starts_with(prefix).then(|| entry.file_name().to_str()?.parse().ok())?
    };
    std::fs::read_dir("/proc/self/task")
        .unwrap()
        .flatten()
        .filter_map(named)
        .map(Pid::from_raw)
        .collect()
}

pub fn set_policy(prefix: &str, policy: i32, sched_priority: i32) {
    for thread in threads(prefix) {
        // SAFETY: the call only reads the parameter.
        let set = unsafe {
            libc::sched_setscheduler(thread.as_raw(), policy, &libc::sched_param { sched_priority })
        };
        assert_eq!(set, 0);
    }
}

pub fn confine(prefix: &str, cpus: &[usize]) {
    let mut mask = CpuSet::new();
    cpus.iter().for_each(|&cpu| mask.set(cpu).unwrap());
    threads(prefix).into_iter().for_each(|thread| sched_setaffinity(thread, &mask).unwrap());
}

/// The policy, priority and CPUs of every thread but the guard, which is real-time while it works.
fn placements() -> Vec<(i32, i32, CpuSet)> {
    let placement = |thread: Pid| {
        let mut parameter = libc::sched_param { sched_priority: 0 };
        // SAFETY: the first call writes only to the parameter.
        let policy = unsafe {
            libc::sched_getparam(thread.as_raw(), &mut parameter);
            libc::sched_getscheduler(thread.as_raw()) & !libc::SCHED_RESET_ON_FORK
        };
        (policy, parameter.sched_priority, sched_getaffinity(thread).unwrap())
    };
    let names = ["dagrt-worker", "dagrt-timer", "dagrt-helper", "dagrt-sampler", "dagrt-poller"];
    names.into_iter().flat_map(threads).map(placement).collect()
}

fn changes(runtime: &Runtime) -> Vec<HostChange> {
    runtime.shutdown(LONG).unwrap();
    let change = |event: dagrt::Event| match event.kind() {
        EventKind::HostChange { change, .. } => Some(*change),
        _ => None,
    };
    runtime.events().filter_map(change).collect()
}

#[test]
fn any_change_to_any_thread_is_undone_unasked_and_is_an_event_and_a_warning() {
    in_own_process(realtime_turn, || {
        type Tamper = fn(&[usize]);
        let cases: [(HostChange, Tamper); 9] = [
            (HostChange::Priority, |_| set_policy("dagrt-", libc::SCHED_OTHER, 0)),
            (HostChange::Priority, |_| set_policy("dagrt-", libc::SCHED_FIFO, 90)),
            (HostChange::Priority, |_| set_policy("dagrt-worker", libc::SCHED_RR, 80)),
            (HostChange::Priority, |_| set_policy("dagrt-timer1", libc::SCHED_FIFO, 80)),
            (HostChange::Priority, |_| set_policy("dagrt-poller", libc::SCHED_BATCH, 0)),
            (HostChange::Cpu, |cpus| confine("dagrt-", &cpus[..1])),
            (HostChange::Cpu, |cpus| confine("dagrt-worker", cpus)),
            (HostChange::Cpu, |cpus| confine("dagrt-helper0", &cpus[1..])),
            (HostChange::Cpu, |cpus| confine("dagrt-poller", &cpus[1..])),
        ];
        for (index, (change, tamper)) in cases.into_iter().enumerate() {
            eventually("the last runtime's threads are gone", || threads("dagrt-").is_empty());
            let runtime = realtime(2).start().unwrap();
            let (reader, _writer) = std::io::pipe().unwrap();
            let mut task = synthetic("silent", ms(1), HOUR);
            task.release_on_readable(reader);
            runtime.admit(task.build().unwrap()).unwrap();
            let before = placements();
            assert!(runtime.is_guaranteed() && runtime.warnings().is_empty());

            tamper(runtime.cpus());
            let event = runtime.events().next_within(LONG).unwrap();
            assert!(event.to_string().contains("lost its guarantee"), "case {index}: {event}");
            assert!(
                matches!(event.kind(), EventKind::HostChange { change: seen, .. } if *seen == change)
            );
            eventually("every thread is back", || placements() == before);

            assert!(runtime.is_guaranteed() && runtime.host_changes() > 0, "case {index}");
            let warnings = runtime.warnings();
            assert!(warnings.len() == 1 && warnings[0].starts_with("the guarantee was lost"));
            assert!(changes(&runtime).iter().all(|&later| later == change));
        }
    });
}

#[test]
fn the_claim_ends_at_once_and_returns_only_when_the_work_that_was_held_up_has_drained() {
    in_own_process(realtime_turn, || {
        let runtime = realtime(1).start().unwrap();
        let [began, let_go] = Count::many();
        let mut task = TaskBuilder::new("long", HOUR);
        task.subtask("step", LONG).run(move |_, (), _| {
            began.raise();
            let_go.reaches(1);
        });
        task.on_overrun(OnOverrun::Observe);
        let task = runtime.admit(task.build().unwrap()).unwrap();
        began.reaches(1);
        assert!(runtime.is_guaranteed());

        set_policy("dagrt-timer", libc::SCHED_OTHER, 0);
        assert!(!runtime.is_guaranteed());
        assert!(
            runtime.warnings()[0].starts_with("the guarantee was lost") && !runtime.is_guaranteed()
        );
        let_go.raise();
        finishes(&task, 1);
        assert_eq!((runtime.is_guaranteed(), runtime.host_changes()), (true, 1));
    });
}

#[test]
fn the_claim_returns_to_a_set_that_is_never_idle_once_it_has_been_punctual_for_long_enough() {
    in_own_process(realtime_turn, || {
        let runtime = realtime(2).test(Test::Best).start().unwrap();
        let [begun, is_done] = Count::many();
        // Each dag-job stays until the other task's next has begun.
        let relay = |name, offset| {
            let mut task = TaskBuilder::new(name, ms(100));
            task.offset(offset).subtask("step", ms(80)).run(move |_, (), _| {
                begun.raise();
                let own = begun.get();
                while begun.get() == own && is_done.get() == 0 {
                    std::thread::sleep(ms(1));
                }
            });
            task.build().unwrap()
        };
        let third = synthetic("third", ms(1), ms(400)).build().unwrap();
        let tasks = runtime.admit_all([relay("a", ms(0)), relay("b", ms(50)), third]).unwrap();
        begun.reaches(2);

        set_policy("dagrt-timer", libc::SCHED_OTHER, 0);
        assert!(!runtime.is_guaranteed());
        eventually("the guarantee returns", || runtime.is_guaranteed());
        assert!(tasks.iter().all(|task| task.response_bound().unwrap() <= task.task().deadline()));
        is_done.raise();
    });
}

#[test]
fn the_claim_waits_for_a_backlog_that_a_change_held_up_and_not_for_an_older_runaway() {
    in_own_process(realtime_turn, || {
        let runtime = realtime(2).start().unwrap();
        let [let_go, stop] = Count::many();
        let mut runaway = TaskBuilder::new("runaway", HOUR);
        runaway.subtask("loop", ms(1)).run(move |_, (), _| stop.reaches(1));
        let runaway = runtime.admit(runaway.build().unwrap()).unwrap();
        eventually("it is contained", || runaway.stats().overruns() == 1);
        assert!(runtime.is_guaranteed());

        // The change comes while dag-job 1, which waited in the backlog, runs demoted.
        let changed = Count::new();
        let mut late = TaskBuilder::new("late", ms(400));
        late.backlog(1).subtask("step", ms(300)).run(move |job, (), _| match job.number() {
            0 => std::thread::sleep(ms(450)),
            _ => {
                set_policy("dagrt-timer", libc::SCHED_OTHER, 0);
                changed.raise();
                let_go.reaches(1);
            }
        });
        let late = runtime.admit(late.build().unwrap().limit_releases(2)).unwrap();
        changed.reaches(1);
        assert!(runtime.warnings()[0].starts_with("the guarantee was lost"));
        assert!(!runtime.is_guaranteed());
        let_go.raise();
        finishes(&late, 2);
        assert!(runtime.is_guaranteed());
        stop.raise();
    });
}

#[test]
fn the_claim_returns_beside_a_task_that_is_always_behind_through_its_own_fault() {
    in_own_process(realtime_turn, || {
        let runtime = realtime(2).start().unwrap();
        let mut faulty = TaskBuilder::new("faulty", ms(20));
        faulty.backlog(1).subtask("step", ms(2)).run(|_, (), _| burn(30));
        let faulty = runtime.admit(faulty.build().unwrap()).unwrap();
        finishes(&faulty, 2);
        for changes in 1..=3 {
            set_policy("dagrt-helper", libc::SCHED_OTHER, 0);
            assert_eq!(runtime.host_changes(), changes);
            eventually("the claim returns", || runtime.is_guaranteed());
        }
    });
}

#[test]
fn workers_that_leave_no_other_thread_any_time_notice_a_change_themselves() {
    in_own_process(realtime_turn, || {
        let runtime = realtime(1).start().unwrap();
        let (cpus, restored) = (runtime.cpus().to_vec(), Count::new());
        confine("dagrt-guard", &cpus);
        let mut task = TaskBuilder::new("chain", HOUR);
        let mut last = task.subtask("change", ms(1000)).run(|_, (), _| {
            set_policy("dagrt-", libc::SCHED_FIFO, 50);
        });
        for index in 0..30 {
            last = task.subtask(index.to_string(), ms(1000)).after(&last).run(move |_, (), _| {
                burn(10);
                restored.set(placements().iter().all(|&(_, priority, _)| priority >= 80).into());
            });
        }
        let task = runtime.admit(task.build().unwrap()).unwrap();
        finishes(&task, 1);
        assert_eq!(restored.get(), 1);
    });
}

#[test]
fn dropping_the_privilege_ends_the_claim_before_a_preemption_needs_it() {
    in_own_process(realtime_turn, || {
        let runtime = realtime(1).start().unwrap();
        assert!(runtime.is_guaranteed());
        setrlimit(Resource::RLIMIT_RTPRIO, 0, 0).unwrap();
        // SAFETY: the call takes no pointer. It fails for a user who had only the limit.
        unsafe { libc::setuid(65534) };
        assert!(
            !runtime.is_guaranteed() && runtime.warnings()[0].starts_with("the guarantee is lost")
        );
    });
}

#[test]
fn a_change_that_cannot_be_undone_ends_the_claim_with_its_cause() {
    in_own_process(realtime_turn, || {
        let runtime = realtime(1).start().unwrap();
        runtime.admit(synthetic("steady", ms(1), HOUR).build().unwrap()).unwrap();
        // The call that changes the thread is another than the one that would change it back.
        refuse(&[libc::SYS_sched_setscheduler]);
        let timer = threads("dagrt-timer")[0].as_raw();
        let parameter = libc::sched_param { sched_priority: 5 };
        // SAFETY: the call only reads the parameter.
        assert_eq!(unsafe { libc::syscall(libc::SYS_sched_setparam, timer, &parameter) }, 0);
        assert!(!runtime.is_guaranteed());
        let warnings = runtime.warnings();
        assert!(warnings[0].starts_with("the guarantee is lost"), "{warnings:?}");
        assert!(warnings[0].contains("cannot be undone (Operation not permitted"), "{warnings:?}");
        assert_eq!(changes(&runtime), [HostChange::Priority]);
        assert!(!runtime.is_guaranteed());
    });
}

#[test]
fn a_dag_job_that_a_change_makes_late_has_that_as_its_cause() {
    in_own_process(realtime_turn, || {
        let recorder = Recorder::new();
        let runtime = realtime(2).record(&recorder).start().unwrap();
        let (mut hog, go) = ranked("hog", 1);
        let mut victim = TaskBuilder::new("victim", ms(20));
        let (release, _) = victim.trigger::<()>(dagrt::Early::Refuse);
        victim.subtask("step", ms(1)).run(|_, (), _| {});
        hog.subtask("crowd", LONG).run(move |_, (), _| {
            // The victim's worker is put behind this one, and so is the thread that would move it back.
            let here = own_cpu() as usize;
            confine("dagrt-guard", &[here]);
            confine("dagrt-worker", &[here]);
            release.fire(()).unwrap();
            burn(25);
        });
        let tasks = runtime.admit_all([hog.build().unwrap(), victim.build().unwrap()]).unwrap();
        go.fire(()).unwrap();
        tasks.iter().for_each(|task| finishes(task, 1));
        runtime.shutdown(LONG).unwrap();

        let recording = recorder.recording(&runtime);
        let found: Vec<_> = recording.incidents().map(|each| (each.task(), each.cause())).collect();
        assert_eq!(found, [("victim", Cause::HostChange)]);
    });
}

#[test]
fn preemptions_migrations_and_containment_are_not_taken_for_changes() {
    in_own_process(realtime_turn, || {
        let runtime = realtime(2).start().unwrap();
        let mut wide = TaskBuilder::new("wide", ms(9));
        wide.subtask("part", ms(3)).split(3, |part, _, (), _| burn(1 + part.index() as u64));
        let mut late = TaskBuilder::new("late", ms(17));
        late.subtask("overrun", us(100)).run(|_, (), _| burn(2));
        let mut fast = TaskBuilder::new("fast", us(1300));
        fast.subtask("step", us(500)).run(|_, (), _| {
            let end = cpu_time() + us(300);
            while cpu_time() < end {}
        });
        let [wide, late, _] = force(&runtime, [wide, late, fast]);
        let mut inspections = 0;
        while wide.stats().migrations() < lightened(50)
            || late.stats().overruns() < lightened(20)
            || inspections < lightened(2000)
        {
            assert_eq!(runtime.host_changes(), 0, "{:?}", runtime.warnings());
            inspections += 1;
        }
    });
}

#[test]
fn under_lanes_a_change_on_one_core_ends_the_guarantee_for_the_tasks_of_all_until_it_is_undone() {
    in_own_process(realtime_turn, || {
        let runtime = realtime(2).policy(Policy::Lanes).start().unwrap();
        let [mut first, mut second] =
            ["first", "second"].map(|name| synthetic(name, ms(20), ms(100)));
        first.core(0).subtask("there", ms(20)).core(1).run(|_, (), _| {});
        second.core(1);
        force(&runtime, [first, second]);
        assert!(runtime.is_guaranteed());

        set_policy("dagrt-timer1", libc::SCHED_OTHER, 0);
        assert!(!runtime.is_guaranteed(), "a split task's dag-job may still feel it");
        eventually("the guarantee is back", || runtime.is_guaranteed());
        assert_eq!(changes(&runtime), [HostChange::Priority; 2]);
    });
}
