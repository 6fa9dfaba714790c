//! The checks on made-up copies of `/proc` and `/sys`.

use super::*;
use crate::model::{CoreId, Dag, Nanos, Node, Placement, Step, Task};
use crate::units::ms;

const LIMITS: &str = "Limit                     Soft Limit           Hard Limit           Units
Max locked memory         8388608              8388608              bytes
Max realtime priority     0                    0
Max realtime timeout      unlimited            unlimited            us";
const ROOT: &str = "VmSize:\t   20480 kB\nCapEff:\t000001ffffffffff";
const NOBODY: &str = "VmSize:\t   20480 kB\nCapEff:\t0000000000000000";
const EPERM: Option<&str> = Some("Operation not permitted");

/// The `stat` of a process with these flags and this real-time priority.
fn stat(name: &str, flags: u32, priority: u8) -> String {
    format!("30 ({name}) S 2 0 0 0 -1 {flags} {}{priority} 1 0 0", "0 ".repeat(30))
}

fn kernel_thread(name: &str, priority: u8) -> String {
    stat(name, 0x0420_8040, priority)
}

/// A well-tuned machine, with `changes` written over it.
fn machine(changes: &[(&str, &str)]) -> (tempfile::TempDir, Facts) {
    let timer_thread = kernel_thread("ktimers/3", 82);
    let tuned = [
        ("proc/30/stat", &*timer_thread),
        ("proc/sys/kernel/numa_balancing", "0"),
        ("proc/sys/vm/compact_unevictable_allowed", "0"),
        ("sys/devices/system/cpu/cpu3/cpuidle/state1/latency", "2"),
        ("proc/self/limits", LIMITS),
        ("proc/self/status", ROOT),
        ("proc/self/cgroup", "0::/"),
        ("proc/sys/kernel/osrelease", "6.6.1-rt"),
        ("proc/sys/kernel/version", "#1 SMP PREEMPT_RT Mon Jan 1"),
        ("proc/sys/kernel/sched_rt_runtime_us", "-1"),
        ("proc/sys/kernel/sched_rt_period_us", "1000000"),
        ("sys/devices/system/cpu/online", "0-7"),
        ("sys/devices/system/cpu/isolated", "2-3,6"),
        ("sys/devices/system/cpu/cpu3/topology/thread_siblings_list", "3"),
        ("sys/devices/system/cpu/cpu3/cpufreq/scaling_governor", "performance"),
        ("sys/devices/system/clocksource/clocksource0/current_clocksource", "tsc"),
    ];
    let root = tempfile::tempdir().unwrap();
    for (path, text) in tuned.iter().chain(changes) {
        let path = root.path().join(path);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, format!("{text}\n")).unwrap();
    }
    let facts = Facts::new(root.path());
    (root, facts)
}

fn complaints(changes: &[(&str, &str)]) -> Vec<(String, Status)> {
    let (_root, facts) = machine(changes);
    let findings = Host { facts, fifo_error: None }.findings(&[3]);
    assert!(findings.iter().all(|f| (f.status() == Status::Good) == f.fix().is_none()));
    findings
        .iter()
        .filter(|f| f.status() != Status::Good)
        .map(|f| (f.topic().into(), f.status()))
        .collect()
}

/// The text of one topic's finding, if that is not good.
fn complaint(topic: &str, changes: &[(&str, &str)]) -> Option<String> {
    let (_root, facts) = machine(changes);
    let findings = Host { facts, fifo_error: None }.findings(&[3]);
    let finding = findings.iter().find(|finding| finding.topic() == topic).unwrap();
    (finding.status() != Status::Good).then(|| finding.to_string())
}

const THROTTLED: (&str, &str) = ("proc/sys/kernel/sched_rt_runtime_us", "950000");
const NEW_KERNEL: (&str, &str) = ("proc/sys/kernel/osrelease", "6.12.0");

#[test]
fn each_bad_setting_gets_its_own_finding_and_a_tuned_host_none() {
    use Status::{Blocker, Unknown, Warning};
    assert_eq!(complaints(&[]), []);
    let rttime = LIMITS.replacen("unlimited", "200000", 1);
    let dynamic = ("proc/sys/kernel/version", "#1 SMP PREEMPT_DYNAMIC");
    let fair = |file| format!("sys/kernel/debug/sched/fair_server/cpu3/{file}");
    let (runtime, period) = (fair("runtime"), fair("period"));
    let cases: [(&[_], _, _); 16] = [
        (&[("proc/sys/kernel/numa_balancing", "1")], "numa-balancing", Warning),
        (&[("proc/sys/kernel/numa_balancing", "2")], "numa-balancing", Warning),
        (&[("proc/sys/vm/compact_unevictable_allowed", "1")], "memory-compaction", Warning),
        (&[("sys/devices/system/cpu/online", "0-1")], "cpus", Blocker),
        (&[("proc/self/status", NOBODY)], "memlock-limit", Blocker),
        (&[("proc/self/limits", &rttime)], "rttime-limit", Blocker),
        (&[THROTTLED], "throttling", Warning),
        (&[NEW_KERNEL], "fair-server", Unknown),
        (&[NEW_KERNEL, (&runtime, "50000000"), (&period, "1000000000")], "fair-server", Warning),
        (&[dynamic], "preemption-model", Unknown),
        (
            &[dynamic, ("sys/kernel/debug/sched/preempt", "none (voluntary) full")],
            "preemption-model",
            Warning,
        ),
        (&[("sys/devices/system/cpu/isolated", "")], "isolation", Warning),
        (&[("sys/devices/system/cpu/cpu3/topology/thread_siblings_list", "3,7")], "smt", Warning),
        (
            &[("sys/devices/system/cpu/cpu3/cpufreq/scaling_governor", "powersave")],
            "governor",
            Warning,
        ),
        (
            &[("sys/devices/system/clocksource/clocksource0/current_clocksource", "hpet")],
            "clock-source",
            Warning,
        ),
        (&[("proc/cpuinfo", "flags\t\t: fpu hypervisor")], "virtualisation", Warning),
    ];
    for (changes, topic, status) in cases {
        assert_eq!(complaints(changes), [(topic.to_owned(), status)]);
    }
    assert_eq!(
        complaints(&[NEW_KERNEL, (&runtime, "0"), dynamic, ("proc/cmdline", "ro preempt=full")]),
        []
    );
}

#[test]
fn a_deep_idle_state_is_named_unless_it_is_disabled_or_beyond_a_latency_limit() {
    let file = |name| format!("sys/devices/system/cpu/cpu3/{name}");
    let [name, deep, deeper] = ["state2/name", "state2/latency", "state3/latency"]
        .map(|name| file(format!("cpuidle/{name}")));
    let [deep_off, deeper_off] = [2, 3].map(|state| file(format!("cpuidle/state{state}/disable")));
    let limit = file("power/pm_qos_resume_latency_us".into());
    let with = |changes: &[(&str, &str)]| {
        let states = [(&*name, "C6"), (&deep, "133"), (&deeper, "890")];
        complaint("idle-states", &[&states, changes].concat())
    };
    assert!(with(&[]).unwrap().contains("up to 890 us"));
    assert!(with(&[(&limit, "0"), (&deeper_off, "0")]).unwrap().contains("up to 890 us"));
    assert!(with(&[(&deeper_off, "1")]).unwrap().contains("CPU 3 may enter the idle state C6"));
    assert!(with(&[(&limit, "133")]).unwrap().contains("up to 133 us"));
    assert_eq!(with(&[(&deep_off, "1"), (&deeper_off, "1")]), None);
    assert_eq!(with(&[(&limit, "132")]), None);
    assert_eq!(with(&[(&limit, "n/a")]), None);
    assert_eq!(with(&[(&limit, "500"), ("dev/cpu_dma_latency", "\0\0\0\0")]), None);
}

#[test]
fn on_preempt_rt_a_timer_thread_that_the_workers_starve_is_named() {
    let with = |stat: &str| complaint("timer-threads", &[("proc/30/stat", stat)]);
    assert!(
        with(&kernel_thread("ktimers/3", 1)).unwrap().contains("starve ktimers/3, so a timerfd")
    );
    assert!(with(&kernel_thread("ktimers/3", 80)).is_some());
    assert!(with(&kernel_thread("ksoftirqd/3", 0)).unwrap().contains("starve ksoftirqd/3"));
    assert_eq!(with(&kernel_thread("ktimers/2", 1)), None);
    assert!(with(&stat("ktimers/3", 0x0040_0100, 99)).unwrap().contains("hidden"));

    let (softirq, low) = (kernel_thread("ksoftirqd/3", 0), kernel_thread("ktimers/3", 1));
    assert_eq!(complaint("timer-threads", &[("proc/31/stat", &softirq)]), None);
    let ordinary_kernel = ("proc/sys/kernel/version", "#1 SMP PREEMPT");
    assert_eq!(complaint("timer-threads", &[("proc/30/stat", &low), ordinary_kernel]), None);
}

#[test]
fn on_preempt_rt_an_interrupt_thread_is_named_if_it_is_below_the_workers_on_their_cpus() {
    let with = |priority, effective, allowed| {
        let changes = [
            ("proc/40/stat", &*kernel_thread("irq/24-eth0 (rx)", priority)),
            ("proc/irq/24/effective_affinity_list", effective),
            ("proc/irq/24/smp_affinity_list", allowed),
        ];
        complaint("interrupt-threads", &changes)
    };
    assert!(with(50, "3", "0-7").unwrap().contains("starve irq/24-eth0 (rx), so"));
    assert!(with(50, "", "0-7").is_some());
    assert_eq!(with(50, "0", "0-7"), None);
    assert_eq!(with(82, "3", "0-7"), None);
}

#[test]
fn a_process_inside_an_isolated_partition_has_isolated_cpus() {
    let with = |partition| {
        let changes = [
            ("sys/devices/system/cpu/isolated", ""),
            ("proc/self/cgroup", "0::/rt.slice/dagrt.service"),
            ("sys/fs/cgroup/rt.slice/cpuset.cpus.effective", "2-3"),
            ("sys/fs/cgroup/rt.slice/cpuset.cpus.partition", partition),
        ];
        complaint("isolation", &changes)
    };
    assert_eq!(with("isolated"), None);
    assert!(with("member").is_some());
    assert!(with("isolated invalid (Parent is not a partition root)").is_some());
}

#[test]
fn an_arm64_processor_is_named_by_its_kinds_of_core() {
    let name = |cpuinfo: &str| processor::name(&machine(&[("proc/cpuinfo", cpuinfo)]).1);
    let core = |maker, part| format!("CPU implementer\t: {maker}\nCPU part\t: {part}\n\n");
    let mixed = core("0x41", "0xd05").repeat(4) + &core("0x41", "0xd0b").repeat(4);
    assert_eq!(name(&mixed).unwrap(), "Arm Cortex-A55 and Arm Cortex-A76");
    assert_eq!(name(&core("0x48", "0xd03")).unwrap(), "arm64 implementer 0x48 part 0xd03");
    assert_eq!(name("model name\t: AMD EPYC").unwrap(), "AMD EPYC");
    assert_eq!(name(""), None);
}

#[test]
fn the_causes_of_eperm_are_told_apart() {
    let cause = |changes: &[_]| privileges::fifo(&machine(changes).1, EPERM, 81).to_string();
    assert!(
        cause(&[("proc/self/status", NOBODY)])
            .contains("RLIMIT_RTPRIO is 0 where at least 81 is needed")
    );
    assert!(cause(&[("proc/self/uid_map", "0 1000 1")]).contains("user namespace"));
    let no_budget = [
        ("proc/self/cgroup", "3:cpu,cpuacct:/system.slice\n0::/"),
        ("sys/fs/cgroup/cpu,cpuacct/system.slice/cpu.rt_runtime_us", "0"),
        THROTTLED,
    ];
    assert!(cause(&no_budget).contains("budget is zero"));
    assert!(complaints(&no_budget).contains(&("cgroup-budget".into(), Status::Blocker)));
    assert!(cause(&[]).contains("has the privilege"));
}

#[test]
fn a_memory_refusal_says_how_many_bytes_are_needed() {
    let (_root, facts) = machine(&[("proc/self/status", NOBODY)]);
    let refusal = privileges::lockable(&facts, 1000).unwrap_err();
    assert!(refusal.detail().contains("needs 20972520 bytes"), "{refusal}");
}

#[test]
fn only_a_set_that_can_fill_a_core_is_warned_about_throttling() {
    let risk = |changes: &[_], wcets: &[u64], period| {
        let mut dag = Dag::builder();
        for (index, &wcet) in wcets.iter().enumerate() {
            dag.node(Node::new(index.to_string(), ms(wcet)));
        }
        let task = Task::new("t", dag.build().unwrap(), ms(period)).unwrap();
        throttling::risk(&machine(changes).1, &[(&task, None)], &[2, 3])
            .map(|finding| finding.topic().to_owned())
    };
    assert_eq!(risk(&[THROTTLED], &[5, 5], 10), None);
    assert_eq!(risk(&[THROTTLED], &[5, 5, 5, 4], 10).as_deref(), Some("throttling"));
    assert_eq!(risk(&[THROTTLED], &[2000], 60_000).as_deref(), Some("throttling"));
    assert_eq!(risk(&[], &[2000], 60_000), None);
    assert_eq!(risk(&[NEW_KERNEL], &[2000], 60_000).as_deref(), Some("fair-server"));
}

#[test]
fn under_lanes_each_cores_own_load_decides_the_warning_about_throttling() {
    let (_root, facts) = machine(&[THROTTLED]);
    let mut dag = Dag::builder();
    let nodes = ["a", "b"].map(|name| dag.node(Node::new(name, ms(45))));
    dag.edge(nodes[0], nodes[1]);
    let task = Task::new("t", dag.build().unwrap(), ms(100)).unwrap();
    let is_at_risk = |cores: &[[usize; 2]]| {
        let (open, close) = (Nanos::ZERO, Nanos::NEVER);
        let step = |core, node| Step { core: CoreId::new(core), nodes: vec![node], open, close };
        let place = |&[a, b]: &[usize; 2]| Placement {
            home: CoreId::new(3),
            steps: [step(a, nodes[0]), step(b, nodes[1])].into(),
        };
        let placements = Vec::from_iter(cores.iter().map(place));
        let tasks = Vec::from_iter(placements.iter().map(|placement| (&task, Some(placement))));
        throttling::risk(&facts, &tasks, &[0, 1, 2, 3]).is_some()
    };
    assert!(is_at_risk(&[[1, 1]]) && is_at_risk(&[[0, 1], [1, 2]]));
    assert!(!is_at_risk(&[[0, 1]]) && !is_at_risk(&[[0, 1], [2, 3]]));
}

#[test]
fn staying_awake_is_warned_about_if_it_leaves_too_little_of_any_cgroups_quota() {
    let risk = |changes: &[_], allowed| cpu_quota::risk(&machine(changes).1, 2, allowed);
    let unified = |parent| {
        [
            ("proc/self/cgroup", "0::/a/b"),
            ("sys/fs/cgroup/a/b/cpu.max", "max 100000"),
            ("sys/fs/cgroup/a/cpu.max", parent),
        ]
    };
    assert!(risk(&unified("150000 100000"), 2).unwrap().detail().contains("quota is 1.50"));
    assert!(risk(&unified("200000 100000"), 8).unwrap().fix().unwrap().contains("to 3 CPUs"));
    assert_eq!(risk(&unified("200000 100000"), 2), None);
    assert_eq!(risk(&unified("max 100000"), 8), None);
    let first_version = |quota| {
        [
            ("proc/self/cgroup", "3:cpuset:/\n2:cpu,cpuacct:/docker/1"),
            ("sys/fs/cgroup/cpu/cpu.cfs_quota_us", quota),
            ("sys/fs/cgroup/cpu/cpu.cfs_period_us", "50000"),
        ]
    };
    assert!(risk(&first_version("25000"), 8).unwrap().detail().contains("quota is 0.50"));
    assert_eq!(risk(&first_version("-1"), 8), None);
}

#[test]
fn the_processors_counter_is_trusted_only_if_the_kernel_uses_it_or_it_is_invariant_and_offered() {
    let is_steady = |current, available, flags| {
        let changes = [
            ("sys/devices/system/clocksource/clocksource0/current_clocksource", current),
            ("sys/devices/system/clocksource/clocksource0/available_clocksource", available),
            ("proc/cpuinfo", flags),
        ];
        latency::has_steady_counter(&machine(&changes).1)
    };
    let invariant = "flags\t: fpu constant_tsc nonstop_tsc";
    assert!(is_steady("tsc", "", "") && is_steady("arch_sys_counter", "", ""));
    assert!(is_steady("kvm-clock", "kvm-clock tsc", invariant));
    assert!(!is_steady("kvm-clock", "kvm-clock tsc", "flags\t: fpu constant_tsc"));
    assert!(!is_steady("hpet", "hpet acpi_pm", invariant));
}

#[test]
fn memory_is_refused_by_whichever_limit_leaves_too_little() {
    let (used, ample) = ("VmSize:\t 102400 kB\nVmData:\t 102400 kB", "MemAvailable: 9000000 kB");
    let strict = format!("{ample}\nCommitLimit: 409600 kB\nCommitted_AS: 102400 kB");
    // Each leaves 300 MB.
    let cases: [(&str, &[(&str, &str)]); 6] = [
        ("RLIMIT_AS", &[("proc/self/limits", "Max address space 419430400 unlimited bytes")]),
        ("RLIMIT_DATA", &[("proc/self/limits", "Max data size 419430400 unlimited bytes")]),
        ("commit limit", &[("proc/meminfo", &strict), ("proc/sys/vm/overcommit_memory", "2")]),
        ("the machine", &[("proc/meminfo", "MemAvailable: 307200 kB")]),
        (
            "cgroup",
            &[
                ("proc/self/cgroup", "0::/robot/dagrt"),
                ("sys/fs/cgroup/robot/dagrt/memory.max", "max"),
                ("sys/fs/cgroup/robot/memory.max", "419430400"),
                ("sys/fs/cgroup/robot/memory.current", "314572800"),
                (
                    "sys/fs/cgroup/robot/memory.stat",
                    "inactive_file 104857600\nactive_file 104857600",
                ),
            ],
        ),
        (
            "cgroup",
            &[
                ("proc/self/cgroup", "4:memory:/docker/1\n0::/"),
                ("sys/fs/cgroup/memory/memory.limit_in_bytes", "419430400"),
                ("sys/fs/cgroup/memory/memory.usage_in_bytes", "104857600"),
            ],
        ),
    ];
    for (limit, files) in cases {
        let (_root, facts) =
            machine(&[&[("proc/self/status", used), ("proc/meminfo", ample)], files].concat());
        let ask = |megabytes: u64| {
            let bytes = megabytes << 20;
            free_memory::check(
                &facts,
                gate::Demand { mapped: bytes, writable: bytes, resident: bytes },
            )
        };
        assert_eq!(ask(280), Ok(()), "{limit}");
        let refusal = ask(299).unwrap_err().to_string();
        assert!(refusal.contains(limit) && refusal.contains(" 300 MB"), "{refusal}");
    }
}
