//! Idle states that take long to leave. A release on an idle core waits for that.

use super::facts::{CPU, Facts};
use super::{Finding, Status};

const TOPIC: &str = "idle-states";
/// Lets a core halt, and leaves most of the default release jitter for the wake-up itself.
const TOLERATED_EXIT_US: u32 = 20;

/// The longest exit latency that the kernel's idle governor accepts on `cpu`, in microseconds.
fn latency_limit(facts: &Facts, cpu: usize) -> u32 {
    // In this file 0 means no limit, and `n/a` a limit of 0.
    let own = match facts.read(&format!("{CPU}/cpu{cpu}/power/pm_qos_resume_latency_us")) {
        Some(text) if text == "n/a" => Some(0),
        text => text.and_then(|text| text.parse().ok()).filter(|&limit| limit != 0),
    };
    // The least that any process, such as tuned, has asked for. Only root can read it.
    let machine = facts.binary_u32("dev/cpu_dma_latency");
    own.into_iter().chain(machine).min().unwrap_or(u32::MAX)
}

/// The exit latency and the name of the slowest state that `cpu` may enter.
fn deepest_state(facts: &Facts, cpu: usize) -> Option<(u32, String)> {
    let (folder, limit) = (format!("{CPU}/cpu{cpu}/cpuidle"), latency_limit(facts, cpu));
    let allowed = |state: String| {
        let file = |name| format!("{folder}/{state}/{name}");
        let latency = facts.number(&file("latency")).filter(|&latency| latency <= limit)?;
        let is_disabled = facts.number(&file("disable")) == Some(1);
        (!is_disabled).then(|| (latency, facts.read(&file("name")).unwrap_or(state.clone())))
    };
    facts.entries(&folder).filter_map(allowed).max()
}

pub(super) fn idle_states(facts: &Facts, cpus: &[usize]) -> Finding {
    let states = cpus.iter().filter_map(|&cpu| Some((deepest_state(facts, cpu)?, cpu)));
    match states.min_by_key(|&((latency, _), _)| std::cmp::Reverse(latency)) {
        Some(((latency, name), cpu)) if latency > TOLERATED_EXIT_US => Finding::new(
            TOPIC,
            Status::Warning,
            format!(
                "CPU {cpu} may enter the idle state {name}, which delays a release by up to {latency} us"
            ),
            format!(
                "run with `idle: awake`, which keeps dagrt's CPUs out of every idle state, write \
                 {TOLERATED_EXIT_US} to /{CPU}/cpuN/power/pm_qos_resume_latency_us for each of \
                 them, or add the delay to the overhead `release_jitter`"
            ),
        ),
        Some(((latency, _), _)) => {
            Finding::good(TOPIC, format!("every allowed idle state is left within {latency} us"))
        }
        None => Finding::good(TOPIC, "the kernel has no deep idle state to use on these CPUs"),
    }
}
