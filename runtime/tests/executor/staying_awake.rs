//! The threads that keep CPUs from halting under `Idle::Awake`.

use std::os::unix::process::CommandExt;
use std::process::Command;

use dagrt::model::Idle;
use dagrt::units::ms;
use dagrt::{Mode, Runtime};
use dagrt_testkit::{eventually, in_own_process, realtime_turn, skip, turn};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::common::*;
use crate::host_changes::{confine, set_policy, threads};
use crate::process::{passes_in_child, refuse};

const NAME: &str = "dagrt-awake";

fn awake(cores: usize, mode: Mode) -> Runtime {
    shared_cores(cores, mode).idle(Idle::Awake).start().unwrap()
}

fn status(thread: Pid, key: &str) -> String {
    let status = std::fs::read_to_string(format!("/proc/self/task/{thread}/status")).unwrap();
    status.lines().find_map(|line| line.strip_prefix(key)).unwrap().trim().into()
}

fn sleeps(thread: Pid) -> u64 {
    status(thread, "voluntary_ctxt_switches:").parse().unwrap()
}

fn only(cpu: usize) -> CpuSet {
    let mut mask = CpuSet::new();
    mask.set(cpu).unwrap();
    mask
}

/// Waits until each of the runtime's CPUs has just one of them, pinned and in the idle class.
fn all_in_place(runtime: &Runtime) {
    let mut cpus = runtime.cpus().to_vec();
    cpus.sort_unstable();
    cpus.dedup();
    let is_on = |thread: Pid, cpu| {
        // SAFETY: the call takes no pointer.
        let policy = unsafe { libc::sched_getscheduler(thread.as_raw()) };
        policy & !libc::SCHED_RESET_ON_FORK == libc::SCHED_IDLE
            && sched_getaffinity(thread) == Ok(only(cpu))
    };
    eventually("each CPU has its thread", || {
        let threads = threads(NAME);
        threads.len() == cpus.len()
            && cpus.iter().all(|&cpu| threads.iter().any(|&thread| is_on(thread, cpu)))
    });
}

#[test]
fn each_cpu_has_one_idle_thread_that_takes_no_signal_outlives_a_fork_and_ends_at_shutdown() {
    in_own_process(
        || Some(turn()),
        || {
            let asleep = best_effort(2);
            assert!(threads(NAME).is_empty());
            drop(asleep);

            let runtime = awake(3, Mode::BestEffort);
            all_in_place(&runtime);
            for thread in threads(NAME) {
                let blocked = u64::from_str_radix(&status(thread, "SigBlk:"), 16).unwrap();
                let signals = [libc::SIGINT, libc::SIGTERM, libc::SIGALRM, libc::SIGCHLD];
                assert!(signals.iter().all(|signal| blocked >> (signal - 1) & 1 == 1));
                eventually("it spins", || status(thread, "State:").starts_with('R'));
            }
            let mut runtime = Some(runtime);
            assert!(passes_in_child(|| drop(runtime.take())));
            let runtime = runtime.unwrap();
            all_in_place(&runtime);

            runtime.shutdown(LONG).unwrap();
            eventually("they end", || threads(NAME).is_empty());
        },
    );
}

#[test]
fn an_idle_thread_sheds_a_real_time_policy_that_it_inherits_or_is_given_and_returns_to_its_cpu() {
    in_own_process(realtime_turn, || {
        let start = || {
            // SAFETY: the call only reads the parameter.
            unsafe {
                libc::sched_setscheduler(
                    0,
                    libc::SCHED_FIFO,
                    &libc::sched_param { sched_priority: 5 },
                )
            };
            assert!(is_fifo());
            awake(2, Mode::Realtime)
        };
        let runtime = std::thread::spawn(start).join().unwrap();
        all_in_place(&runtime);
        for (policy, priority) in
            [(libc::SCHED_FIFO, 90), (libc::SCHED_RR, 1), (libc::SCHED_OTHER, 0)]
        {
            set_policy(NAME, policy, priority);
            all_in_place(&runtime);
        }
        confine(NAME, &runtime.cpus()[..1]);
        all_in_place(&runtime);
        assert!(runtime.is_guaranteed());
    });
}

#[test]
fn a_thread_that_cannot_have_its_cpu_or_its_class_sleeps_and_is_a_warning() {
    in_own_process(
        || Some(turn()),
        || {
            refuse(&[libc::SYS_sched_setscheduler, libc::SYS_sched_setattr]);
            let runtime = awake(1, Mode::BestEffort);
            let is_said = |it: &String| it.contains("is not kept awake") && it.contains("Fix: ");
            eventually("it is a warning", || runtime.warnings().iter().any(is_said));
            eventually("it sleeps", || status(threads(NAME)[0], "State:").starts_with('S'));
        },
    );
}

#[test]
fn an_idle_thread_steps_aside_for_a_busy_thread_of_another_group_and_comes_back() {
    let read = |path| std::fs::read_to_string(path).unwrap_or_default();
    let has_autogroups = read("/proc/sys/kernel/sched_autogroup_enabled").trim() == "1"
        && read("/proc/self/cgroup").lines().all(|line| line.ends_with(":/") || !is_for_cpu(line));
    let turn = || if has_autogroups { Some(turn()) } else { skip("needs autogroups") };
    in_own_process(turn, || {
        let runtime = awake(1, Mode::BestEffort);
        all_in_place(&runtime);
        let (thread, mask) = (threads(NAME)[0], only(runtime.cpus()[0]));
        let mut rival = Command::new("timeout");
        rival.args(["60", "sh", "-c", "while :; do :; done"]);
        // SAFETY: it makes only system calls.
        let mut rival = unsafe {
            rival.pre_exec(move || {
                nix::unistd::setsid()?;
                Ok(sched_setaffinity(Pid::from_raw(0), &mask)?)
            })
        }
        .spawn()
        .unwrap();
        let before = sleeps(thread);
        eventually("it stands aside", || sleeps(thread) >= before + 5);

        nix::sys::signal::kill(Pid::from_raw(rival.id() as i32), nix::sys::signal::SIGTERM)
            .unwrap();
        rival.wait().unwrap();
        eventually("it is back", || {
            let before = sleeps(thread);
            std::thread::sleep(ms(30));
            sleeps(thread) == before && status(thread, "State:").starts_with('R')
        });
    });
}

/// Whether this line of `/proc/self/cgroup` can name a group that takes the place of an autogroup.
fn is_for_cpu(line: &str) -> bool {
    line.split(':').nth(1).is_some_and(|names| names.split(',').any(|it| matches!(it, "" | "cpu")))
}
