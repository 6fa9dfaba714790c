//! What this host offers a real-time process. Start-up and `dagrt doctor` share these checks.
//!
//! Nothing here changes a setting.
//!
//! ```
//! use dagrt::host::{Host, Status};
//!
//! for finding in Host::inspect().findings(&[0]) {
//!     if finding.status() != Status::Good {
//!         println!("{finding}");
//!     }
//! }
//! ```

mod cpu_quota;
mod facts;
mod finding;
mod free_memory;
mod idle_states;
mod kernel_threads;
mod latency;
mod page_migration;
mod privileges;
mod processor;
#[cfg(test)]
mod tests;
mod throttling;

use std::path::Path;

pub use finding::{Finding, Status};

use facts::Facts;

/// The host's settings, as `/proc` and `/sys` show them.
#[derive(Clone, Debug)]
pub struct Host {
    facts: Facts,
    /// Why `SCHED_FIFO` was refused when it was tried.
    fifo_error: Option<String>,
}

impl Host {
    /// Tries `SCHED_FIFO` on a thread of its own.
    pub fn inspect() -> Self {
        let facts = Facts::new(Path::new("/"));
        let fifo_error =
            privileges::try_fifo(privileges::LEVELS).err().map(|error| error.to_string());
        Self { facts, fifo_error }
    }

    /// Every check, for a runtime on the CPUs with these kernel ids.
    pub fn findings(&self, cpus: &[usize]) -> Vec<Finding> {
        let facts = &self.facts;
        let [timer_threads, interrupt_threads] = kernel_threads::findings(facts, cpus);
        vec![
            privileges::fifo(facts, self.fifo_error.as_deref(), privileges::LEVELS),
            privileges::cpus_online(facts, cpus),
            privileges::memlock(facts),
            privileges::rttime(facts),
            privileges::cgroup(facts),
            throttling::throttling(facts),
            throttling::fair_server(facts, cpus),
            latency::preemption(facts),
            latency::isolation(facts, cpus),
            latency::smt(facts, cpus),
            latency::governor(facts, cpus),
            latency::clock_source(facts),
            latency::virtualisation(facts),
            idle_states::idle_states(facts, cpus),
            page_migration::numa_balancing(facts),
            page_migration::compaction(facts),
            timer_threads,
            interrupt_threads,
        ]
    }

    /// The kernel's release, such as `6.12.1-rt`.
    pub fn kernel(&self) -> Option<String> {
        self.facts.read("proc/sys/kernel/osrelease")
    }

    /// The processor's model name. On arm64 it names each kind of core.
    pub fn processor(&self) -> Option<String> {
        processor::name(&self.facts)
    }
}

/// For the `dagrt` command. It may change in any release.
#[doc(hidden)]
pub mod internal {
    use super::{Finding, gate};
    pub use crate::linux::float::reset_float_control;
    use crate::linux::fork::Relock;
    use crate::linux::spawn::{Spawned, needs_executable_stack, spawn_worker};

    /// A thread for users' code, with the stack and the signal mask of a worker.
    pub struct UserThread(Spawned);

    impl UserThread {
        /// Starts it.
        ///
        /// # Errors
        ///
        /// If the host has no room for it.
        pub fn spawn(
            name: &str,
            stack_size: usize,
            body: impl Fn() + Send + Sync + 'static,
        ) -> std::io::Result<Self> {
            let thread = spawn_worker(name, stack_size, body)?;
            if needs_executable_stack() {
                thread.make_stack_executable();
            }
            Ok(Self(thread))
        }

        /// Waits for its end, and drops its closure here.
        pub fn join(self) {
            self.0.join();
        }
    }

    impl std::fmt::Debug for UserThread {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            self.0.thread().fmt(f)
        }
    }

    /// Whether threads can take the lowest priorities that a runtime could use.
    pub fn may_be_realtime() -> bool {
        gate::realtime(super::privileges::LEVELS).is_ok()
    }

    /// Locks the process's memory for good, and again after each fork, if `extra` more bytes fit.
    ///
    /// # Errors
    ///
    /// The cause and its fix.
    pub fn lock_memory(extra: u64) -> Result<(), String> {
        gate::lockable(extra).map_err(|finding| finding.to_string())?;
        Relock::lock_all().map(std::mem::forget).map_err(|error| error.to_string())
    }

    /// Whether the process can allocate and fill `bytes` more.
    ///
    /// # Errors
    ///
    /// The limit that is in the way.
    pub fn has_room_for(bytes: u64) -> Result<(), Finding> {
        if gate::is_memory_locked() {
            gate::lockable(bytes)?;
        }
        gate::available(gate::Demand { mapped: bytes, writable: bytes, resident: bytes })
    }
}

/// The checks that start-up and admission make. Each error is a cause and its fix.
pub(crate) mod gate {
    pub(crate) use super::free_memory::Demand;
    use super::*;
    use crate::model::{Placement, Task};

    fn facts() -> Facts {
        Facts::new(Path::new("/"))
    }

    /// The highest priority up to `wanted` that `RLIMIT_RTPRIO` alone would allow.
    pub(crate) fn priority_limit(wanted: u8) -> u8 {
        let facts = facts();
        match facts.limit("Max realtime priority") {
            Some(limit) if !facts.capable(facts::CAP_SYS_NICE) => {
                limit.min(u64::from(wanted)) as u8
            }
            _ => wanted,
        }
    }

    /// Whether threads can take `SCHED_FIFO` at `priority` and stay alive there.
    pub(crate) fn realtime(priority: u8) -> Result<(), Finding> {
        let facts = facts();
        let error = privileges::try_fifo(priority).err().map(|error| error.to_string());
        privileges::fifo(&facts, error.as_deref(), priority).into_result()?;
        privileges::rttime(&facts).into_result()
    }

    /// Whether the whole process and `extra` more bytes can be locked.
    pub(crate) fn lockable(extra: u64) -> Result<(), Finding> {
        privileges::lockable(&facts(), extra)
    }

    /// Whether most of the process is locked, as it is once it locks all that it maps.
    pub(crate) fn is_memory_locked() -> bool {
        let size = |key| facts().kilobytes("proc/self/status", key);
        size("VmLck") >= size("VmData")
    }

    /// Whether every limit on the process's memory leaves room for `demand`.
    pub(crate) fn available(demand: Demand) -> Result<(), Finding> {
        free_memory::check(&facts(), demand)
    }

    /// A warning if the kernel may stop these tasks' cores to run other things. Under lanes each
    /// task comes with its placement.
    pub(crate) fn throttling_risk(
        tasks: &[(&Task, Option<&Placement>)],
        cpus: &[usize],
    ) -> Option<Finding> {
        throttling::risk(&facts(), tasks, cpus)
    }

    /// Whether the processor's counter runs at one rate, on all CPUs alike.
    pub(crate) fn has_steady_counter() -> bool {
        latency::has_steady_counter(&facts())
    }

    /// A warning if keeping so many CPUs awake uses up the cgroup's quota.
    pub(crate) fn quota_risk(awake: usize) -> Option<Finding> {
        cpu_quota::risk(&facts(), awake, crate::linux::cpus::allowed_cpus().len())
    }
}
