//! System calls that can wait for a thread below the workers. None may stop the schedule.
//!
//! `ktimers` is raised throughout, so that a runtime whose timers need it fails other tests, and
//! these only for their own reasons.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Arc, Barrier};
use std::time::Duration;

use dagrt::units::ms;
use dagrt::{Early, Runtime, TaskBuilder};
use dagrt_testkit::Count;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::eventfd::EventFd;
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};
use nix::unistd::Pid;

use crate::support::machine::{cpus, in_guest, read};
use crate::support::tasks::{
    BusyCores, HOUR, Overrunner, RaiseOnDrop, force, keeps_rising, start, start_ticks, wait_until,
};
use crate::support::threads::{Raised, Thread};

/// Starts a task that reads one byte in each dag-job, and returns the count of those bytes.
fn start_reader(runtime: &Runtime, name: &str, period: Duration, source: OwnedFd) -> Count {
    fcntl(&source, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).unwrap();
    let (mut file, bytes) = (File::from(source.try_clone().unwrap()), Count::new());
    let mut task = TaskBuilder::new(name, period);
    task.release_on_readable(source).subtask("read", HOUR).try_run(move |_, (), _| {
        file.read_exact(&mut [0])?;
        bytes.raise();
        Ok(())
    });
    force(runtime, task);
    bytes
}

/// Has a thread below the workers spin on each CPU, from when the barrier is passed until the guard
/// is dropped. A core is free for a moment while a subtask migrates, and an ordinary thread could use that.
fn prepare_backstops(runtime: &Runtime) -> (Arc<Barrier>, RaiseOnDrop) {
    let (go, done) = (Arc::new(Barrier::new(runtime.cpus().len() + 1)), Count::new());
    for &cpu in runtime.cpus() {
        let go = go.clone();
        std::thread::spawn(move || {
            let mut only = CpuSet::new();
            only.set(cpu).unwrap();
            sched_setaffinity(Pid::from_raw(0), &only).unwrap();
            Thread::current().set_fifo(1);
            go.wait();
            done.spin();
        });
    }
    (go, RaiseOnDrop(done))
}

/// Fills the cores, and leaves a byte on its way to a serial port's task. An ordinary kernel thread
/// has to deliver it, and whoever polls the port waits for that. Calls `meanwhile` in that state.
fn with_a_stuck_serial_port(runtime: &Runtime, meanwhile: impl FnOnce()) {
    let terminal = nix::pty::openpty(None, None).unwrap();
    let mut settings = tcgetattr(&terminal.slave).unwrap();
    cfmakeraw(&mut settings);
    tcsetattr(&terminal.slave, SetArg::TCSANOW, &settings).unwrap();
    let mut device = File::from(terminal.master);
    let busy = BusyCores::prepare(runtime);
    let (go, backstops) = prepare_backstops(runtime);
    let bytes = start_reader(runtime, "serial", ms(1500), terminal.slave);

    // The second byte arrives with the first, and is read a period later, when the cores are busy.
    device.write_all(b"12").unwrap();
    wait_until("the first byte is read", || bytes.get() == 1);
    Thread::current().set_fifo(90);
    go.wait();
    busy.fill();
    device.write_all(b"3").unwrap();
    assert_eq!(bytes.get(), 1, "the cores filled within a period");
    wait_until("the second byte is read", || bytes.get() == 2);

    meanwhile();
    std::thread::sleep(ms(1500));
    assert_eq!(bytes.get(), 2, "the port is stuck, or its task would have run again by now");
    drop((backstops, busy));
    wait_until("the third byte is read once a core is free", || bytes.get() == 3);
}

#[test]
fn a_stuck_serial_port_does_not_hold_up_a_periodic_task() {
    let _guest = in_guest();
    let _raised = Raised::kernel_threads("ktimers/");
    let runtime = start(&cpus());
    let ticks = start_ticks(&runtime);
    with_a_stuck_serial_port(&runtime, || keeps_rising("the periodic task goes on", ticks));
}

#[test]
fn a_stuck_serial_port_does_not_hold_up_the_task_of_another_descriptor() {
    let _guest = in_guest();
    let _raised = Raised::kernel_threads("ktimers/");
    let runtime = start(&cpus());
    let (reader, mut writer) = std::io::pipe().unwrap();
    let bytes = start_reader(&runtime, "pipe", ms(50), reader.into());
    with_a_stuck_serial_port(&runtime, || {
        writer.write_all(b"12345").unwrap();
        wait_until("the pipe's task goes on", || bytes.get() == 5);
    });
}

/// Under PREEMPT_RT a thread cannot migrate while it holds a kernel spin lock, though it can be
/// preempted there. Whoever moves it then waits until it has run on its old core again.
#[test]
fn a_subtask_that_is_preempted_inside_a_system_call_resumes_on_a_free_core() {
    const ROUNDS: u64 = 100;
    let _guest = in_guest();
    let _raised = Raised::kernel_threads("ktimers/");
    let runtime = start(&cpus()[..2]);
    let [calls, preemptions, rounds, done] = Count::many();

    let mut victim = TaskBuilder::new("victim", HOUR);
    let event = EventFd::new().unwrap();
    // Each call tells all of these under a spin lock, and so spends most of its time there.
    let watchers = [(); 32].map(|()| Epoll::new(EpollCreateFlags::empty()).unwrap());
    for watcher in &watchers {
        watcher.add(&event, EpollEvent::new(EpollFlags::EPOLLIN, 0)).unwrap();
    }
    victim.subtask("call", HOUR).try_run(move |_, (), _| {
        while done.get() == 0 {
            event.write(1)?;
            event.read()?;
            calls.raise();
        }
        Ok(())
    });
    // It keeps the victim's core until the victim has gone on elsewhere.
    let mut preemptor = TaskBuilder::new("preemptor", ms(1));
    let (preempt, _) = preemptor.trigger(Early::Refuse);
    preemptor.subtask("stay", HOUR).run(move |_, (), _| {
        let before = calls.get();
        preemptions.raise();
        while calls.get() == before && done.get() == 0 {}
        rounds.raise();
    });
    // It keeps the other core until the victim has been preempted.
    let mut holder = TaskBuilder::new("holder", ms(1));
    let (hold, _) = holder.trigger(Early::Refuse);
    holder.subtask("hold", HOUR).run(move |job, (), _| {
        while preempt.fire(()).is_err() && done.get() == 0 {}
        while preemptions.get() == job.number() && done.get() == 0 {}
    });
    let [_, _, victim] = [preemptor, holder, victim].map(|task| force(&runtime, task));

    Thread::current().set_fifo(90);
    let _ends = RaiseOnDrop(done);
    for round in 0..ROUNDS {
        keeps_rising("the victim runs", calls);
        wait_until("the holder is released", || hold.fire(()).is_ok());
        wait_until("the victim resumes on the free core", || rounds.get() > round);
    }
    assert!(victim.stats().migrations() >= ROUNDS / 2, "{:?}", victim.stats().migrations());
}

/// Opens files until the next descriptor needs a larger table.
fn fill_descriptor_table() -> Vec<File> {
    let status = read("/proc/self/status");
    let size = status.lines().find_map(|line| line.strip_prefix("FDSize:")).unwrap();
    let last = size.trim().parse::<i32>().unwrap() - 1;
    let mut files: Vec<File> = Vec::new();
    while files.last().is_none_or(|file| file.as_raw_fd() < last) {
        files.push(File::open("/dev/null").unwrap());
    }
    files
}

/// The runtime asks `/proc` whether a subtask is asleep. Growing the table of descriptors for that
/// would wait for an RCU grace period, which needs kernel threads below the workers.
#[test]
fn a_sleeping_subtask_is_contained_while_the_descriptor_table_is_full() {
    let _guest = in_guest();
    let _raised = Raised::kernel_threads("ktimers/");
    let runtime = start(&cpus());
    let ticks = start_ticks(&runtime);
    let sleeper = Overrunner::prepare(&runtime, || std::thread::sleep(ms(500)));
    let busy = BusyCores::prepare(&runtime);
    busy.fill();
    let files = fill_descriptor_table();
    sleeper.release_and_await_containment();
    keeps_rising("the periodic task goes on", ticks);
    drop(files);
}
