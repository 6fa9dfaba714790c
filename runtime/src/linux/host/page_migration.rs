//! The two ways in which the kernel unmaps pages although they are locked, so that workers fault.

use super::facts::Facts;
use super::{Finding, Status};

/// Whether a setting is other than 0. A kernel that is built without the feature has no such file.
fn is_on(facts: &Facts, path: &str) -> bool {
    facts.number::<u32>(path).is_some_and(|value| value != 0)
}

pub(super) fn numa_balancing(facts: &Facts) -> Finding {
    const TOPIC: &str = "numa-balancing";
    if !is_on(facts, "proc/sys/kernel/numa_balancing") {
        return Finding::good(TOPIC, "automatic NUMA balancing is off");
    }
    Finding::new(
        TOPIC,
        Status::Warning,
        "automatic NUMA balancing unmaps pages to see who uses them, so locked memory can fault",
        "run `sysctl kernel.numa_balancing=0`",
    )
}

pub(super) fn compaction(facts: &Facts) -> Finding {
    const TOPIC: &str = "memory-compaction";
    if !is_on(facts, "proc/sys/vm/compact_unevictable_allowed") {
        return Finding::good(TOPIC, "compaction leaves locked pages alone");
    }
    Finding::new(
        TOPIC,
        Status::Warning,
        "compaction may move locked pages, and a subtask that touches one meanwhile waits",
        "run `sysctl vm.compact_unevictable_allowed=0`",
    )
}
