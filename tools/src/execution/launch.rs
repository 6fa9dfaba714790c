//! Starting a runtime and running a file's tasks on it, the same in every command that does.

use std::time::Duration;

use dagrt::model::Idle;
use dagrt::{
    AdmitError, AdmitErrorKind, BoundTask, EventKind, Mode, Runtime, RuntimeBuilder, TaskHandle,
};

use super::ending::{await_end, limited};
use crate::input::idle_parser;
use crate::plugin::isolated::{self, Locking, Settings};
use crate::process::{Failure, Interrupt};

#[derive(Debug, clap::Args)]
pub struct HostArgs {
    /// Whether a core without a subtask may halt; awake starts releases on time, at full power [default: the file's `idle`, or sleep]
    #[arg(long, value_name = "NAME", value_parser = idle_parser())]
    idle: Option<Idle>,
    /// Fail with exit code 4 where real-time mode is refused, instead of running best-effort
    #[arg(long)]
    require_realtime: bool,
    /// Use ordinary threads even where real-time mode is allowed
    #[arg(long, conflicts_with = "require_realtime")]
    best_effort: bool,
    /// The workers' SCHED_FIFO priority; the one above and the one below are used too [default: 80, or what RLIMIT_RTPRIO allows]
    #[arg(long, value_name = "2..98", value_parser = clap::value_parser!(u8).range(2..=98))]
    priority: Option<u8>,
    /// Each worker's stack, which is locked in memory [default: 256]
    #[arg(long, value_name = "KIB", value_parser = clap::value_parser!(u32).range(64..=1 << 20))]
    stack_kib: Option<u32>,
}

impl HostArgs {
    pub fn start(&self, builder: RuntimeBuilder) -> Result<Runtime, Failure> {
        let runtime = self.apply(builder).start().map_err(Failure::host)?;
        isolated::check_locked(runtime.mode())?;
        Ok(runtime)
    }

    /// The settings of isolated tasks' processes, as far as these flags have them.
    pub fn for_children(&self) -> Settings {
        let default = Settings::DEFAULT;
        Settings {
            stack_size: self.stack_kib.map_or(default.stack_size, |kib| kib as usize * 1024),
            locking: if self.best_effort { Locking::Never } else { default.locking },
            ..default
        }
    }

    pub fn apply(&self, mut builder: RuntimeBuilder) -> RuntimeBuilder {
        builder = builder.allow_best_effort(!self.require_realtime);
        if let Some(idle) = self.idle {
            builder = builder.idle(idle);
        }
        if self.best_effort {
            builder = builder.mode(Mode::BestEffort);
        }
        if let Some(priority) = self.priority {
            builder = builder.priority(priority);
        }
        if let Some(kib) = self.stack_kib {
            builder = builder.stack_size(kib as usize * 1024);
        }
        builder
    }
}

/// Starts `tasks`, admitted or not, and lets them run for all dag-jobs released before `duration`
/// or until an interrupt. Then shuts the runtime down. Warnings and the first events go to standard
/// error.
pub fn run_to_end(
    runtime: &Runtime,
    tasks: Vec<BoundTask>,
    duration: Option<Duration>,
    interrupt: &Interrupt,
) -> Result<Vec<TaskHandle>, Failure> {
    let handles = runtime.force_all(limited(tasks, duration)).map_err(failure)?;
    await_end(runtime, &handles, duration, interrupt, |event| {
        !matches!(event.kind(), EventKind::Skip { .. })
    });
    Ok(handles)
}

pub fn failure(error: AdmitError) -> Failure {
    match error.kind() {
        AdmitErrorKind::Host(_) => Failure::host(error),
        _ => Failure::input(error),
    }
}
