//! Saying what took the guarantee away, and what to do.

use std::io;

use super::engine::Loss;
use crate::trace_event::HostChange;

pub(super) const INHERITED: &str = "the guarantee is lost: this process is a forked child, and the \
    runtime's threads stayed with its parent. Fix: start the runtime after the fork";

/// `is_regained` says whether the guarantee has returned since the last loss.
pub(super) fn describe(
    &Loss { change, count, lasts, refusal }: &Loss,
    is_regained: bool,
) -> String {
    let fix = match change {
        HostChange::Priority => {
            "keep chrt, rtkit and the like off the process and leave it its privileges; to move its \
             threads, start it with another priority"
        }
        HostChange::Cpu => {
            "keep the runtime's CPUs online and in the process's cpuset, and keep taskset and the \
             like off the process"
        }
        HostChange::Fork => "fork before the runtime starts, or start programs with posix_spawn",
    };
    let obstacle = refusal.map_or(String::new(), |(number, cpu)| {
        let error = io::Error::from_raw_os_error(number);
        match cpu {
            Some(cpu) => format!(", and CPU {cpu} cannot be had back ({error})"),
            None => format!(", and that cannot be undone ({error})"),
        }
    });
    match (lasts, count) {
        (true, _) => format!("the guarantee is lost: {change}{obstacle}. Fix: {fix}"),
        (false, _) if !is_regained => format!(
            "the guarantee was lost: {change}. It returns when the work that was held up has \
             drained, which in a set that is never idle and near its limit can take a restart. Fix: {fix}"
        ),
        (false, 1) => format!("the guarantee was lost for a time: {change}. Fix: {fix}"),
        (false, _) => format!("the guarantee was lost {count} times: {change}. Fix: {fix}"),
    }
}
