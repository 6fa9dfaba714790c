//! Settings that do not stop a runtime, but lengthen its worst latencies.

use super::facts::{CPU, Facts};
use super::{Finding, Status};
use crate::linux::cpus::parse_list;

fn list(cpus: &[usize]) -> String {
    cpus.iter().map(usize::to_string).collect::<Vec<_>>().join(",")
}

pub(super) fn preemption(facts: &Facts) -> Finding {
    const TOPIC: &str = "preemption-model";
    const FIX: &str =
        "boot with `preempt=full` if the kernel is PREEMPT_DYNAMIC, or use a PREEMPT_RT kernel";
    let version = facts.read("proc/sys/kernel/version").unwrap_or_default();
    let built = |word| version.split_whitespace().any(|part| part == word);
    if facts.is_preempt_rt() {
        return Finding::good(TOPIC, "the kernel is PREEMPT_RT");
    }
    // The file lists the choices, with the current one in brackets.
    let current = || {
        Some(
            facts
                .read("sys/kernel/debug/sched/preempt")?
                .split_once('(')?
                .1
                .split_once(')')?
                .0
                .to_owned(),
        )
    };
    let booted = || {
        facts
            .read("proc/cmdline")?
            .split_whitespace()
            .find_map(|word| Some(word.strip_prefix("preempt=")?.to_owned()))
    };
    let model = if built("PREEMPT_DYNAMIC") {
        current().or_else(booted)
    } else {
        (!version.is_empty())
            .then(|| if built("PREEMPT") { "full" } else { "none or voluntary" }.to_owned())
    };
    match model.as_deref() {
        Some(model @ ("full" | "lazy")) => {
            Finding::good(TOPIC, format!("kernel preemption is {model}"))
        }
        Some(model) => Finding::new(
            TOPIC,
            Status::Warning,
            format!(
                "kernel preemption is {model}, so another thread's system call can delay a release"
            ),
            FIX,
        ),
        None => {
            Finding::new(TOPIC, Status::Unknown, "the kernel's preemption model is unreadable", FIX)
        }
    }
}

pub(super) fn isolation(facts: &Facts, cpus: &[usize]) -> Finding {
    const TOPIC: &str = "isolation";
    const FIX: &str = "give dagrt cores of its own, with `isolcpus=` or an isolated cpuset partition, and name them in `cores`";
    let lists = [
        facts.read(&format!("{CPU}/isolated")),
        facts.read("sys/fs/cgroup/cpuset.cpus.isolated"),
        // Linux 6.1 has partitions but not that list of them, and a container does not see it.
        facts.isolated_partition(),
    ];
    if lists.iter().all(Option::is_none) {
        return Finding::new(
            TOPIC,
            Status::Unknown,
            "the list of isolated CPUs is unreadable",
            FIX,
        );
    }
    let isolated: Vec<usize> = lists.iter().flatten().flat_map(|text| parse_list(text)).collect();
    let shared: Vec<usize> = cpus.iter().copied().filter(|cpu| !isolated.contains(cpu)).collect();
    if shared.is_empty() {
        return Finding::good(TOPIC, format!("CPUs {} are isolated", list(cpus)));
    }
    Finding::new(
        TOPIC,
        Status::Warning,
        format!("CPUs {} also run other processes", list(&shared)),
        FIX,
    )
}

pub(super) fn smt(facts: &Facts, cpus: &[usize]) -> Finding {
    const TOPIC: &str = "smt";
    const FIX: &str = "boot with `nosmt`, or use one CPU of each core and leave its sibling idle";
    for cpu in cpus {
        match facts.read(&format!("{CPU}/cpu{cpu}/topology/thread_siblings_list")) {
            None => {
                return Finding::new(
                    TOPIC,
                    Status::Unknown,
                    format!("the topology of CPU {cpu} is unreadable"),
                    FIX,
                );
            }
            Some(siblings) if parse_list(&siblings).len() > 1 => {
                let detail = format!(
                    "CPUs {siblings} share a core, so each one's speed depends on the other"
                );
                return Finding::new(TOPIC, Status::Warning, detail, FIX);
            }
            Some(_) => {}
        }
    }
    Finding::good(TOPIC, "no CPU shares a core with another")
}

pub(super) fn governor(facts: &Facts, cpus: &[usize]) -> Finding {
    const TOPIC: &str = "governor";
    for cpu in cpus {
        let (status, detail, fix) =
            match facts.read(&format!("{CPU}/cpu{cpu}/cpufreq/scaling_governor")) {
                Some(name) if name == "performance" => continue,
                Some(name) => (
                    Status::Warning,
                    format!("CPU {cpu} has the `{name}` governor, so its speed varies"),
                    "run `cpupower frequency-set -g performance`",
                ),
                None => (
                    Status::Unknown,
                    format!("CPU {cpu} shows no frequency governor"),
                    "fix the frequency in the firmware or the hypervisor",
                ),
            };
        return Finding::new(TOPIC, status, detail, fix);
    }
    Finding::good(TOPIC, "every CPU has the `performance` governor")
}

const CLOCK_SOURCES: &str = "sys/devices/system/clocksource/clocksource0";

/// The kernel either keeps time by the counter, or prefers a hypervisor's clock and has found no
/// fault with a counter that the processor calls invariant.
pub(super) fn has_steady_counter(facts: &Facts) -> bool {
    let has =
        |list: Option<String>, word| list.is_some_and(|it| it.split(' ').any(|it| it == word));
    let sources = |which| facts.read(&format!("{CLOCK_SOURCES}/{which}_clocksource"));
    let is_flagged = |flag| has(facts.field("proc/cpuinfo", "flags"), flag);
    matches!(sources("current").as_deref(), Some("tsc" | "arch_sys_counter"))
        || has(sources("available"), "tsc")
            && is_flagged("constant_tsc")
            && is_flagged("nonstop_tsc")
}

pub(super) fn clock_source(facts: &Facts) -> Finding {
    const TOPIC: &str = "clock-source";
    const FIX: &str =
        "boot with `clocksource=tsc`, or the processor's own counter on other architectures";
    match facts.read(&format!("{CLOCK_SOURCES}/current_clocksource")) {
        Some(name)
            if matches!(
                &*name,
                "hpet" | "acpi_pm" | "jiffies" | "refined-jiffies" | "pit" | "xen"
            ) =>
        {
            Finding::new(
                TOPIC,
                Status::Warning,
                format!("the clock source `{name}` is slow or coarse"),
                FIX,
            )
        }
        Some(name) => Finding::good(TOPIC, format!("the clock source is `{name}`")),
        None => Finding::new(TOPIC, Status::Unknown, "the clock source is unreadable", FIX),
    }
}

pub(super) fn virtualisation(facts: &Facts) -> Finding {
    const TOPIC: &str = "virtualisation";
    let flags = facts.field("proc/cpuinfo", "flags").unwrap_or_default();
    if !flags.split_whitespace().any(|flag| flag == "hypervisor") {
        return Finding::good(TOPIC, "the processor reports no hypervisor");
    }
    Finding::new(
        TOPIC,
        Status::Warning,
        "this is a virtual machine, whose host can stall a core for milliseconds",
        "run on bare metal, or on dedicated and pinned virtual CPUs. `idle: awake` avoids the \
         wait for the host to wake a halted CPU",
    )
}
