//! A cgroup's quota of CPU time, which threads that keep CPUs awake count against.

use super::facts::Facts;
use super::{Finding, Status};

/// In CPUs, the least quota of the process's cgroup and its parents.
fn quota(facts: &Facts) -> Option<f64> {
    let in_group = |(folder, is_unified): (String, bool)| {
        let read = |file| facts.read(&format!("{folder}/{file}"));
        let both = match is_unified {
            true => read("cpu.max")?,
            false => format!("{} {}", read("cpu.cfs_quota_us")?, read("cpu.cfs_period_us")?),
        };
        // No quota is `max` or -1.
        let (quota, period) = both.split_once(' ')?;
        Some(quota.parse::<u64>().ok()? as f64 / period.parse::<f64>().ok()?)
    };
    facts.cgroup_folders("cpu").into_iter().filter_map(in_group).min_by(f64::total_cmp)
}

/// A warning if `awake` spinning threads leave less than a CPU's worth to the rest of a process that
/// may use `allowed` CPUs.
pub(super) fn risk(facts: &Facts, awake: usize, allowed: usize) -> Option<Finding> {
    let needed = awake + usize::from(allowed > awake);
    let quota = quota(facts).filter(|&quota| quota < needed as f64)?;
    let detail = format!(
        "`idle: awake` keeps {awake} CPUs busy, and the cgroup's quota is {quota:.2}. Once that is \
         used up the CPUs halt, and all ordinary threads of the cgroup are held up"
    );
    let fix = format!(
        "remove the quota (`CPUQuota=` in a systemd unit, `--cpus` for a container), raise it to \
         {needed} CPUs, or use `idle: sleep`"
    );
    Some(Finding::new("cpu-quota", Status::Warning, detail, fix))
}
