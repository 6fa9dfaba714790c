//! The threads in which PREEMPT_RT expires timers and handles interrupts. A busy worker starves
//! those on its core that rank below it, and with them whatever a task expects from them.

use super::facts::Facts;
use super::{Finding, Status};
use crate::linux::cpus::parse_list;

/// The workers' default priority.
const WORKERS: u8 = 80;
/// Above the workers, and above the runtime's own timer threads.
const RAISED: u8 = WORKERS + 2;
/// `PF_KTHREAD`, among the flags in `/proc/PID/stat`.
const KERNEL_THREAD: u32 = 0x0020_0000;
const MOST_NAMED: usize = 4;

struct KernelThread {
    name: String,
    /// 0 outside the real-time class.
    priority: u8,
}

impl KernelThread {
    fn parse(stat: &str) -> Option<Self> {
        let (name, rest) = stat.split_once('(')?.1.rsplit_once(')')?;
        // As proc(5) numbers them: the name is the second.
        let field = |number: usize| rest.split_whitespace().nth(number - 3);
        let (flags, priority) = (field(9)?.parse::<u32>().ok()?, field(40)?.parse().ok()?);
        (flags & KERNEL_THREAD != 0).then(|| Self { name: name.to_owned(), priority })
    }

    /// The CPUs that an interrupt's thread runs on, and none for any other thread. They are read
    /// from the interrupt, since the thread follows a change only when the next one comes.
    fn interrupt_cpus(&self, facts: &Facts) -> Vec<usize> {
        let list = self.name.strip_prefix("irq/").and_then(|rest| {
            let (number, _) = rest.split_once('-')?;
            let read = |file| facts.read(&format!("proc/irq/{number}/{file}_affinity_list"));
            read("effective").filter(|list| !list.is_empty()).or_else(|| read("smp"))
        });
        parse_list(&list.unwrap_or_default())
    }
}

/// The findings `timer-threads` and `interrupt-threads`.
pub(super) fn findings(facts: &Facts, cpus: &[usize]) -> [Finding; 2] {
    if !facts.is_preempt_rt() {
        return [
            Finding::good(TIMERS, "without PREEMPT_RT, a timerfd needs no kernel thread"),
            Finding::good(INTERRUPTS, "without PREEMPT_RT, most interrupts need no kernel thread"),
        ];
    }
    let pids = facts.entries("proc").filter(|name| name.parse::<u32>().is_ok());
    let mut threads: Vec<KernelThread> = pids
        .filter_map(|pid| KernelThread::parse(&facts.read(&format!("proc/{pid}/stat"))?))
        .collect();
    if threads.is_empty() {
        return [(TIMERS, "timerfds"), (INTERRUPTS, "devices")].map(|(topic, what)| {
            let detail = format!(
                "the kernel's threads are hidden from this process; by default those that serve \
                 {what} rank below the workers, and wait while their core is busy"
            );
            Finding::new(topic, Status::Unknown, detail, "run this as root, outside any container")
        });
    }
    threads.sort_by(|a, b| a.name.cmp(&b.name));
    [timers(&threads, cpus), interrupts(facts, &threads, cpus)]
}

/// The names of those that a worker starves, unless there are none.
fn starved<'a>(threads: impl Iterator<Item = &'a KernelThread>) -> Option<String> {
    let low: Vec<&str> =
        threads.filter(|thread| thread.priority <= WORKERS).map(|thread| &*thread.name).collect();
    match low.len() {
        0 => None,
        1..=MOST_NAMED => Some(low.join(", ")),
        count => Some(format!("{} and {} more", low[..MOST_NAMED].join(", "), count - MOST_NAMED)),
    }
}

const TIMERS: &str = "timer-threads";

fn timers(threads: &[KernelThread], cpus: &[usize]) -> Finding {
    let named = |name: String| threads.iter().find(|thread| thread.name == name);
    // A kernel without `ktimers` expires timers with its other soft interrupts.
    let of_cpu =
        |cpu| named(format!("ktimers/{cpu}")).or_else(|| named(format!("ksoftirqd/{cpu}")));
    let Some(names) = starved(cpus.iter().filter_map(of_cpu)) else {
        let detail = format!("the kernel's timer threads rank above workers at {WORKERS}");
        return Finding::good(TIMERS, detail);
    };
    Finding::new(
        TIMERS,
        Status::Warning,
        format!(
            "workers at {WORKERS} starve {names}, so a timerfd, a POSIX timer or an ordinary \
             thread's sleep cannot end while its core is busy. Periods and budgets do not need them"
        ),
        format!(
            "give a task a period instead of a timerfd, or raise those threads with \
             `chrt -f -p {RAISED} PID` and count their work as overhead"
        ),
    )
}

const INTERRUPTS: &str = "interrupt-threads";

fn interrupts(facts: &Facts, threads: &[KernelThread], cpus: &[usize]) -> Finding {
    let shares_a_cpu =
        |thread: &&KernelThread| thread.interrupt_cpus(facts).iter().any(|cpu| cpus.contains(cpu));
    let Some(names) = starved(threads.iter().filter(shares_a_cpu)) else {
        let detail = format!("no interrupt's thread waits for workers at {WORKERS} on these CPUs");
        return Finding::good(INTERRUPTS, detail);
    };
    Finding::new(
        INTERRUPTS,
        Status::Warning,
        format!(
            "workers at {WORKERS} starve {names}, so input from those devices waits while their \
             core is busy"
        ),
        format!(
            "move those that a task depends on to other CPUs, in /proc/irq/N/smp_affinity_list, or \
             raise them with `chrt -f -p {RAISED} PID` and count their work as overhead"
        ),
    )
}
