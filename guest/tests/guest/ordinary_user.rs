//! A user with no capability, and only the two limits that `deploy/dagrt.service` sets.

use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::resource::{Resource, setrlimit};
use nix::unistd::{Gid, Uid, setgid, setuid};

use crate::support::command::{
    Diagnosis, PREEMPTION, RUNAWAY, assert_contains_runaway, assert_preempts, dagrt, refusal,
};
use crate::support::machine::{cpus, in_guest};

const ENOUGH_MIB: u64 = 1024;

pub fn dagrt_with_limits(priority: u64, locked_mib: u64) -> Command {
    let become_user = move || {
        setrlimit(Resource::RLIMIT_RTPRIO, priority, priority)?;
        setrlimit(Resource::RLIMIT_MEMLOCK, locked_mib << 20, locked_mib << 20)?;
        setgid(Gid::from_raw(1000))?;
        Ok(setuid(Uid::from_raw(1000))?)
    };
    let mut command = dagrt();
    // SAFETY: the closure makes only system calls, and neither allocates nor locks.
    unsafe { command.pre_exec(become_user) };
    command
}

#[test]
fn the_two_limits_are_enough_to_preempt_and_to_contain() {
    let _guest = in_guest();
    assert_eq!(Diagnosis::new(dagrt_with_limits(81, ENOUGH_MIB), &cpus()).0["realtime"], true);
    assert_preempts(dagrt_with_limits(81, ENOUGH_MIB), PREEMPTION);
    assert_contains_runaway(dagrt_with_limits(81, ENOUGH_MIB), RUNAWAY);
}

#[test]
fn lower_limits_work_too() {
    let _guest = in_guest();
    assert_preempts(dagrt_with_limits(10, 256), PREEMPTION);
}

#[test]
fn a_limit_that_is_too_low_is_named_by_the_refusal_and_by_doctor() {
    let _guest = in_guest();
    for (priority, locked_mib, limit, topic) in
        [(0, ENOUGH_MIB, "RLIMIT_RTPRIO", "privileges"), (81, 8, "RLIMIT_MEMLOCK", "memlock-limit")]
    {
        let user = || dagrt_with_limits(priority, locked_mib);
        let reason = refusal(user(), PREEMPTION);
        assert!(reason.contains(limit), "{reason}");
        assert!(Diagnosis::new(user(), &cpus()).assert(topic, "blocker").contains(limit));
    }
}
