//! `dagrt doctor` on a real PREEMPT_RT kernel.

use crate::support::command::{Diagnosis, dagrt};
use crate::support::machine::{Setting, cpus, in_guest};
use crate::support::threads::Raised;

fn diagnose() -> Diagnosis {
    Diagnosis::new(dagrt(), &cpus())
}

#[test]
fn it_names_the_kernel_and_the_processor() {
    let _guest = in_guest();
    let diagnosis = diagnose();
    assert!(diagnosis.assert("preemption-model", "good").contains("PREEMPT_RT"));
    let expected = if cfg!(target_arch = "aarch64") { "Cortex-A72" } else { "QEMU" };
    assert!(diagnosis.0["processor"].to_string().contains(expected), "{}", diagnosis.0);
}

#[test]
fn it_warns_of_the_kernels_threads_until_they_are_raised() {
    let _guest = in_guest();
    for (topic, prefix) in [("timer-threads", "ktimers/"), ("interrupt-threads", "irq/")] {
        assert!(diagnose().assert(topic, "warning").contains(prefix));
        let _raised = Raised::kernel_threads(prefix);
        diagnose().assert(topic, "good");
    }
}

#[test]
fn it_warns_when_compaction_may_move_locked_pages() {
    let _guest = in_guest();
    diagnose().assert("memory-compaction", "good");
    let _allowed = Setting::new("/proc/sys/vm/compact_unevictable_allowed", "1");
    diagnose().assert("memory-compaction", "warning");
}
