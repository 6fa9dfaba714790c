//! The runtime beside what else its process does: signals, forks and seccomp filters.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc;

use dagrt::units::{ms, us};
use dagrt::{AdmitErrorKind, Early, Mode, Refusal, Runtime, TaskBuilder};
use dagrt_testkit::{in_own_process, realtime_turn, turn};
use nix::sys::resource::{Resource, UsageWho, getrusage, setrlimit};
use nix::sys::signal::Signal;

use crate::common::*;

/// From now on these system calls fail with `EPERM`, in every thread.
pub fn refuse(calls: &[libc::c_long]) {
    let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = vec![step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0)];
    for &call in calls {
        filter.push(step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, call as u32));
        filter.push(step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32));
    }
    filter.push(step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW));
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    nix::sys::prctl::set_no_new_privs().unwrap();
    let (operation, all_threads) = (libc::SECCOMP_SET_MODE_FILTER, libc::SECCOMP_FILTER_FLAG_TSYNC);
    // SAFETY: the kernel copies the program, which outlives the call.
    assert_eq!(unsafe { libc::syscall(libc::SYS_seccomp, operation, all_threads, &program) }, 0);
}

/// Whether `child` returns without a panic, in a forked child.
pub fn passes_in_child(child: impl FnOnce()) -> bool {
    let mut status = -1;
    // SAFETY: the other threads hold no lock that the child needs, and the child never returns.
    unsafe {
        match libc::fork() {
            0 => {
                libc::alarm(60);
                let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(child));
                libc::_exit(outcome.is_err().into())
            }
            child => libc::waitpid(child, &mut status, 0),
        };
    }
    status == 0
}

/// Enough admissions beside a running task that the caller meets the scheduler's lock taken.
fn work_on(runtime: &Runtime) {
    force(runtime, [synthetic("steady", us(20), us(200))]);
    for round in 0..50 {
        let [task] = force(runtime, [synthetic(&format!("t{round}"), us(100), ms(10))]);
        finishes(&task, 1);
        runtime.remove(&task, LONG).unwrap();
    }
}

#[test]
fn no_thread_of_a_runtime_takes_a_signal_that_is_not_its_own_fault() {
    in_own_process(
        || Some(turn()),
        || {
            let mask_of = |folder: &std::path::Path| {
                let status = std::fs::read_to_string(folder.join("status")).unwrap();
                let hex = status.lines().find_map(|line| line.strip_prefix("SigBlk:")).unwrap();
                u64::from_str_radix(hex.trim(), 16).unwrap()
            };
            let before = mask_of("/proc/thread-self".as_ref());
            let runtime = Runtime::builder().allow_best_effort(true).start().unwrap();
            let mut task = synthetic("polled", ms(1), HOUR);
            task.release_on_readable(std::io::pipe().unwrap().0);
            force(&runtime, [task]);
            assert_eq!(mask_of("/proc/thread-self".as_ref()), before);

            let mut seen = 0;
            for folder in
                std::fs::read_dir("/proc/self/task").unwrap().map(|each| each.unwrap().path())
            {
                if std::fs::read_to_string(folder.join("comm"))
                    .is_ok_and(|name| name.starts_with("dagrt-"))
                {
                    let blocks = |signal: i32| mask_of(&folder) >> (signal - 1) & 1 == 1;
                    let sent = [Signal::SIGTERM, Signal::SIGINT, Signal::SIGUSR1, Signal::SIGCHLD];
                    assert!(
                        sent.iter().all(|&signal| blocks(signal as i32))
                            && blocks(libc::SIGRTMAX())
                    );
                    assert!(!blocks(libc::SIGSEGV) && !blocks(libc::SIGBUS));
                    seen += 1;
                }
            }
            assert!(seen >= 6, "{seen} threads");
            abandon(&runtime);
        },
    );
}

#[test]
fn a_fork_is_a_warning_and_leaves_no_page_for_a_subtask_to_fault_on() {
    in_own_process(realtime_turn, || {
        static FAULTS: AtomicU64 = AtomicU64::new(0);
        let runtime = realtime(1).start().unwrap();
        let mut task = TaskBuilder::new("camera", ms(1000));
        let (go, _) = task.trigger::<()>(Early::Refuse);
        task.subtask("fill", ms(500)).output(vec![0_u8; 8 << 20]).run(|_, (), frame| {
            let faults = || getrusage(UsageWho::RUSAGE_THREAD).unwrap().minor_page_faults() as u64;
            let before = faults();
            frame.fill(1);
            std::hint::black_box(&mut [1_u8; 100_000]);
            FAULTS.store(faults() - before, SeqCst);
        });
        let task = runtime.admit(task.build().unwrap()).unwrap();
        assert!(std::process::Command::new("true").status().unwrap().success());
        assert_eq!(runtime.host_changes(), 0, "posix_spawn is no fork");

        assert!(passes_in_child(|| {}));
        go.fire(()).unwrap();
        finishes(&task, 1);
        assert_eq!((FAULTS.load(SeqCst), runtime.host_changes()), (0, 1));
        assert!(runtime.warnings()[0].contains("forked"));
        assert!(events(&runtime)[0].contains("lost its guarantee, because the process forked"));
    });
}

#[test]
fn a_subtask_can_fork_and_its_child_has_its_stack_and_takes_signals() {
    in_own_process(
        || Some(turn()),
        || {
            let runtime = best_effort(1);
            let (seen, all_seen) = mpsc::channel();
            let mut task = TaskBuilder::new("forks", HOUR);
            task.subtask("fork", LONG).run(move |_, (), _| {
                let local = std::hint::black_box([7_u8; 10_000]);
                let child = || {
                    assert_eq!(std::hint::black_box(&local)[5000], 7);
                    let mask = nix::sys::signal::SigSet::thread_get_mask().unwrap();
                    assert!(!mask.contains(Signal::SIGTERM));
                };
                seen.send([passes_in_child(child), passes_in_child(child)]).unwrap();
            });
            force(&runtime, [task]);
            assert_eq!(all_seen.recv().unwrap(), [true; 2]);
        },
    );
}

#[test]
fn a_runtime_works_in_a_child_that_was_forked_after_another_had_run() {
    in_own_process(
        || Some(turn()),
        || {
            let run = || work_on(&Runtime::builder().allow_best_effort(true).start().unwrap());
            run();
            assert!(passes_in_child(run));
        },
    );
}

#[test]
fn a_child_finds_its_parents_runtime_shut_down_and_dropping_it_leaves_the_parents_alone() {
    in_own_process(realtime_turn, || {
        let mut runtime = Some(realtime(2).start().unwrap());
        let (reader, mut writer) = std::io::pipe().unwrap();
        let (mut polled, (mut fired, trigger)) =
            (synthetic("polled", ms(1), HOUR), ranked("fired", 1));
        polled.release_on_readable(reader);
        fired.subtask("step", ms(1)).run(|_, (), _| {});
        let [polled, _] = force(runtime.as_ref().unwrap(), [polled, fired]);
        assert!(passes_in_child(|| {
            let inherited = runtime.take().unwrap();
            assert!(!inherited.is_guaranteed() && inherited.warnings()[0].contains("forked child"));
            assert!(matches!(inherited.check(&[]), Err(AdmitErrorKind::ShutDown)));
            assert_eq!(trigger.fire(()).unwrap_err().reason(), Refusal::NotRunning);
            assert!(polled.wait(LONG) && inherited.remove(&polled, LONG).is_ok());
            drop(inherited);
            let own = realtime(2).start().unwrap();
            work_on(&own);
            assert_eq!(own.host_changes(), 0);
        }));

        std::io::Write::write_all(&mut writer, b"x").unwrap();
        finishes(&polled, 1);
        let runtime = runtime.unwrap();
        let warnings = runtime.warnings();
        abandon(&runtime);
        assert!(warnings.len() == 1 && warnings[0].contains("forked"), "{warnings:?}");
    });
}

#[test]
fn best_effort_mode_runs_whichever_scheduling_calls_a_sandbox_refuses() {
    in_own_process(
        || Some(turn()),
        || {
            let (policy, affinity) = (libc::SYS_sched_setscheduler, libc::SYS_sched_setaffinity);
            let cases: [&[_]; 4] = [
                &[policy],
                &[affinity],
                &[libc::SYS_mlockall],
                &[policy, affinity, libc::SYS_close_range],
            ];
            for calls in cases {
                let child = || {
                    refuse(calls);
                    Runtime::builder().start().unwrap_err();
                    let runtime = Runtime::builder().allow_best_effort(true).start().unwrap();
                    work_on(&runtime);
                    assert_eq!(
                        (runtime.mode(), runtime.is_guaranteed()),
                        (Mode::BestEffort, false)
                    );
                    let warnings = runtime.warnings();
                    assert!(warnings.len() == 1 && warnings[0].starts_with("running best-effort"));
                };
                assert!(passes_in_child(child), "{calls:?}");
            }
        },
    );
}

#[test]
fn tasks_go_on_when_a_sandbox_takes_descriptors_and_the_wait_on_them_away() {
    in_own_process(realtime_turn, || {
        let runtime = realtime(1).start().unwrap();
        let (reader, mut writer) = std::io::pipe().unwrap();
        let mut polled = synthetic("polled", ms(1), ms(10));
        polled.release_on_readable(reader);
        let [polled, steady] = force(&runtime, [polled, synthetic("steady", ms(1), ms(10))]);
        setrlimit(Resource::RLIMIT_NOFILE, 0, 0).unwrap();
        std::io::Write::write_all(&mut writer, b"x").unwrap();
        finishes(&polled, 3);
        #[cfg(target_arch = "x86_64")]
        refuse(&[libc::SYS_epoll_wait]);
        refuse(&[libc::SYS_epoll_pwait]);
        [&polled, &steady].into_iter().for_each(|task| finishes(task, task.stats().jobs() + 5));
        runtime.shutdown(LONG).unwrap();
    });
}
