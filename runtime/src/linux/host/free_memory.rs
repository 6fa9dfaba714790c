//! Whether this process can have more memory. It has to ask first: a failed allocation aborts it,
//! and at a cgroup's or the machine's limit the kernel kills it.

use super::facts::Facts;
use super::{Finding, Status};

const MEGABYTE: u64 = 1 << 20;
/// Left over, so that a full process can still report, and remove a task.
const RESERVE: u64 = 8 * MEGABYTE;

/// An amount of memory in bytes, as the different limits count it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand {
    /// Address space.
    pub(crate) mapped: u64,
    /// The part of that which can be written.
    pub(crate) writable: u64,
    /// The part of that which will be written, or locked.
    pub(crate) resident: u64,
}

pub(super) fn check(facts: &Facts, demand: Demand) -> Result<(), Finding> {
    let under_limit = |limit, used| {
        Some(facts.limit(limit)?.saturating_sub(facts.kilobytes("proc/self/status", used)?))
    };
    let limits = [
        (
            demand.mapped,
            under_limit("Max address space", "VmSize"),
            "RLIMIT_AS leaves",
            "raise it (`ulimit -v`, or `LimitAS=` in a systemd unit)",
        ),
        (
            demand.writable,
            under_limit("Max data size", "VmData"),
            "RLIMIT_DATA leaves",
            "raise it (`ulimit -d`, or `LimitDATA=` in a systemd unit)",
        ),
        (
            demand.writable,
            uncommitted(facts),
            "the kernel's commit limit leaves",
            "raise `vm.overcommit_ratio`",
        ),
        (
            demand.resident,
            free_in_cgroup(facts),
            "the cgroup's memory limit leaves",
            "raise it (`MemoryMax=` in a systemd unit, `--memory` for a container)",
        ),
        (
            demand.resident,
            facts.kilobytes("proc/meminfo", "MemAvailable"),
            "the machine has only",
            "free some memory",
        ),
    ];
    for (needed, free, limit, fix) in limits {
        let needed = needed.saturating_add(RESERVE);
        if let Some(free) = free.filter(|&free| free < needed) {
            let (needed, free) = (needed.div_ceil(MEGABYTE), free / MEGABYTE);
            return Err(Finding::new(
                "memory",
                Status::Blocker,
                format!("{needed} MB of memory are needed, but {limit} {free} MB"),
                format!("{fix}, or run fewer or smaller tasks"),
            ));
        }
    }
    Ok(())
}

/// `None` unless the kernel refuses to overcommit.
fn uncommitted(facts: &Facts) -> Option<u64> {
    facts.number::<u8>("proc/sys/vm/overcommit_memory").filter(|&mode| mode == 2)?;
    let read = |key| facts.kilobytes("proc/meminfo", key);
    Some(read("CommitLimit")?.saturating_sub(read("Committed_AS")?))
}

/// The least that the process's cgroup and its parents leave. The page cache can be reclaimed.
fn free_in_cgroup(facts: &Facts) -> Option<u64> {
    let free_in_group = |(folder, is_unified): (String, bool)| {
        let (limit, used, prefix) = match is_unified {
            true => ("memory.max", "memory.current", ""),
            false => ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
        };
        let file = |name| format!("{folder}/{name}");
        let limit: u64 = facts.number(&file(limit))?;
        let used: u64 = facts.number(&file(used))?;
        let cached = ["active_file ", "inactive_file "].iter().filter_map(|key| {
            facts.field(&file("memory.stat"), &format!("{prefix}{key}"))?.parse::<u64>().ok()
        });
        Some(limit.saturating_sub(used.saturating_sub(cached.sum())))
    };
    facts.cgroup_folders("memory").into_iter().filter_map(free_in_group).min()
}
