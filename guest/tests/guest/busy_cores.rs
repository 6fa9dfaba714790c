//! What still happens while workers fill every CPU, and so starve the kernel's own threads.

use std::fs::File;
use std::io::Read;
use std::net::UdpSocket;
use std::os::fd::AsFd;

use dagrt::units::ms;
use dagrt::{Early, Fired, TaskBuilder};
use dagrt_testkit::Count;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use crate::support::machine::{cpus, in_guest};
use crate::support::tasks::{
    BusyCores, HOUR, Overrunner, force, keeps_rising, start, start_ticks, wait_until,
};
use crate::support::threads::Raised;

#[test]
fn periodic_releases_preempt() {
    let _guest = in_guest();
    let runtime = start(&cpus());
    let ticks = start_ticks(&runtime);
    let busy = BusyCores::prepare(&runtime);
    busy.fill();
    keeps_rising("the periodic task preempts", ticks);
}

#[test]
fn a_deferred_trigger_is_released() {
    let _guest = in_guest();
    let runtime = start(&cpus());
    let jobs = Count::new();
    let mut task = TaskBuilder::new("deferred", ms(1000));
    let (trigger, _) = task.trigger(Early::Defer(1));
    task.subtask("count", HOUR).run(move |_, (), _| _ = jobs.raise());
    force(&runtime, task);
    let busy = BusyCores::prepare(&runtime);
    busy.fill();
    trigger.fire(()).unwrap();
    assert_eq!(trigger.fire(()).unwrap(), Fired::Deferred);
    wait_until("both dag-jobs run", || jobs.get() == 2);
}

#[test]
fn an_endless_loop_is_contained() {
    let _guest = in_guest();
    let runtime = start(&cpus());
    let runaway = Overrunner::prepare(&runtime, || {});
    let busy = BusyCores::prepare(&runtime);
    busy.fill();
    runaway.release_and_await_containment();
}

#[test]
fn each_datagram_on_a_socket_releases_its_task() {
    let _guest = in_guest();
    let runtime = start(&cpus());
    let [sender, receiver] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    sender.connect(receiver.local_addr().unwrap()).unwrap();
    receiver.set_nonblocking(true).unwrap();
    let last = Count::new();
    let mut task = TaskBuilder::new("socket", ms(50));
    task.release_on_readable(receiver.try_clone().unwrap());
    task.subtask("receive", HOUR).try_run(move |_, (), _| {
        let mut byte = [0];
        receiver.recv(&mut byte)?;
        last.set(byte[0].into());
        Ok(())
    });
    let task = force(&runtime, task);
    let busy = BusyCores::prepare(&runtime);
    busy.fill();
    for number in 1..=10 {
        sender.send(&[number]).unwrap();
        wait_until("the datagram is received", || last.get() == u64::from(number));
    }
    drop(busy);
    runtime.shutdown(HOUR).unwrap();
    assert_eq!((task.stats().jobs(), task.stats().failures()), (10, 0));
}

/// A limit that `dagrt doctor` and `docs/deployment.md` describe, and the remedy that they give.
#[test]
fn a_timerfd_releases_its_task_only_once_ktimers_is_raised() {
    let _guest = in_guest();
    let runtime = start(&cpus());
    let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_NONBLOCK).unwrap();
    let jobs = Count::new();
    let mut task = TaskBuilder::new("timerfd", HOUR);
    let mut expirations = File::from(timer.as_fd().try_clone_to_owned().unwrap());
    task.release_on_readable(expirations.try_clone().unwrap());
    task.subtask("read", HOUR).run(move |_, (), _| {
        expirations.read_exact(&mut [0; 8]).unwrap();
        jobs.raise();
    });
    force(&runtime, task);
    let busy = BusyCores::prepare(&runtime);
    busy.fill();
    timer.set(Expiration::OneShot(ms(100).into()), TimerSetTimeFlags::empty()).unwrap();
    std::thread::sleep(ms(700));
    assert_eq!(jobs.get(), 0);

    let _raised = Raised::kernel_threads("ktimers/");
    wait_until("the timerfd releases its task", || jobs.get() == 1);
}
