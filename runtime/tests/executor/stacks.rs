//! The guards of workers' stacks.

use dagrt::units::ms;
use dagrt_testkit::{eventually, in_own_process, realtime_turn};

use crate::common::*;

fn kilobytes(key: &str) -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(key)).unwrap();
    line.trim().strip_suffix(" kB").unwrap().parse().unwrap()
}

#[test]
fn a_guard_of_megabytes_is_not_locked_memory_even_after_a_fork() {
    in_own_process(realtime_turn, || {
        const TASKS: u64 = 20;
        let runtime = realtime(1).start().unwrap();
        let (mapped, locked) = (kilobytes("VmSize:"), kilobytes("VmLck:"));
        for index in 0..TASKS {
            runtime.admit(synthetic(&index.to_string(), ms(1), HOUR).build().unwrap()).unwrap();
        }
        let assert_is_unlocked = || {
            let locked = kilobytes("VmLck:") - locked;
            let unlocked = kilobytes("VmSize:") - mapped - locked;
            assert!(locked >= TASKS * 256 && unlocked >= TASKS * 2000, "{locked}, {unlocked}");
        };
        assert_is_unlocked();

        // SAFETY: the child only exits.
        unsafe {
            match libc::fork() {
                0 => libc::_exit(0),
                child => libc::waitpid(child, std::ptr::null_mut(), 0),
            }
        };
        eventually("the guarantee returns", || runtime.is_guaranteed());
        assert_is_unlocked();
    });
}
