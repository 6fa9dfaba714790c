//! Giving tasks their code on the plugin thread, and ending the process without waiting for it.

use std::path::Path;
use std::time::{Duration, Instant};

use dagrt::file::TaskSetFile;
use dagrt::model::{Call, Task};
use dagrt::{BoundTask, host, units};

use super::launch::HostArgs;
use crate::plugin::crash::{self, Liabilities};
use crate::plugin::isolated::{Restarts, Settings};
use crate::process::plugin_thread::{self, Pending, Progress, Stage};
use crate::process::{Exit, Failure, Interrupt, Outcome, limit_arenas};
use crate::{output, plugin};

pub const POLL: Duration = Duration::from_millis(50);
/// How long a set-up may go on after a signal.
const INTERRUPT_LIMIT: Duration = Duration::from_secs(2);

#[derive(Debug, clap::Args)]
pub struct LoadArgs {
    /// How long a plugin's constructor, set-up or tear-down may take [default: 15s]
    #[arg(long, value_name = "D", value_parser = crate::input::positive_time)]
    setup_timeout: Option<Duration>,
    /// How long after its deadline an isolated step is killed [default: 1s]
    #[arg(long, value_name = "D", value_parser = crate::input::positive_time)]
    step_timeout: Option<Duration>,
    /// The wait before an isolated task's process is started again, which doubles with each restart in a row [default: 10ms]
    #[arg(long, value_name = "D", value_parser = units::parse)]
    restart_delay: Option<Duration>,
    /// The most that this wait grows to [default: 5s]
    #[arg(long, value_name = "D", value_parser = units::parse)]
    max_restart_delay: Option<Duration>,
    /// The most restarts in a row; a process that lives through a dag-job ends the row [default: 10]
    #[arg(long, value_name = "N")]
    restart_limit: Option<u32>,
}

impl LoadArgs {
    /// `children` has the settings of isolated tasks that these flags do not.
    pub fn apply(&self, children: Settings) {
        let restarts = Restarts {
            first_delay: self.restart_delay.unwrap_or(children.restarts.first_delay),
            longest_delay: self.max_restart_delay.unwrap_or(children.restarts.longest_delay),
            limit: self.restart_limit.unwrap_or(children.restarts.limit),
        };
        let step_timeout = self.step_timeout.unwrap_or(children.step_timeout);
        plugin::isolated::configure(Settings { restarts, step_timeout, ..children });
        plugin_thread::set_limit(self.setup_timeout.unwrap_or(plugin_thread::DEFAULT_LIMIT));
    }

    /// The file's tasks, ready to run, in the file's order. The process must have no other thread
    /// yet. A slow set-up gets a warning.
    pub fn load(
        &self,
        file: &TaskSetFile,
        host: &HostArgs,
        interrupt: &Interrupt,
    ) -> Result<Vec<BoundTask>, Failure> {
        self.apply(Settings { cores: file.cores().count(), ..host.for_children() });
        if calls(file.tasks()).next().is_some() {
            limit_arenas();
        }
        let folder = file.folder().unwrap_or(Path::new("."));
        let mut loading = Loading::begin(file.tasks(), folder, Liabilities::new())?;
        let mut warner = Warner::default();
        loop {
            match loading.wait(POLL, interrupt) {
                Progress::Returned(tasks) => return tasks,
                Progress::Hung(call) => return Err(hung(&call, interrupt)),
                Progress::Unfinished => warner.warn_of_slow_call(),
            }
        }
    }
}

/// Tasks whose libraries are being loaded and set up.
pub struct Loading {
    tasks: Pending<Result<Vec<BoundTask>, Failure>>,
    interrupted: Option<Instant>,
}

impl Loading {
    /// Relative libraries count from `folder`.
    pub fn begin(tasks: &[Task], folder: &Path, liabilities: Liabilities) -> Result<Self, Failure> {
        let Some((first, _)) = calls(tasks).next() else {
            let tasks = Pending::ready(plugin::load_all(tasks, folder));
            return Ok(Self { tasks, interrupted: None });
        };
        // This thread runs the destructors of the libraries that are left at the exit.
        crash::provide_signal_stack();
        let buffers = calls(tasks).map(|(_, call)| call.output_bytes() as u64).sum();
        host::internal::has_room_for(buffers)
            .map_err(|why| Failure::host(format!("cannot allocate the `output_bytes`: {why}")))?;
        let (owned, folder) = (tasks.to_vec(), folder.to_owned());
        let load = move || crash::loading_under(liabilities, || plugin::load_all(&owned, &folder));
        let tasks = plugin_thread::submit(first.name(), load)?;
        Ok(Self { tasks, interrupted: None })
    }

    /// Waits until there is news, for `timeout` at most. Soon after a signal it gives up.
    pub fn wait(
        &mut self,
        timeout: Duration,
        interrupt: &Interrupt,
    ) -> Progress<Result<Vec<BoundTask>, Failure>> {
        if interrupt.is_requested()
            && self.interrupted.get_or_insert_with(Instant::now).elapsed() >= INTERRUPT_LIMIT
        {
            plugin_thread::give_up();
            self.interrupted = None;
        }
        // A set-up that takes the signals and then hangs would leave no way to end it.
        plugin::restore_signal_handlers();
        self.tasks.wait(timeout)
    }
}

/// Why tasks were not loaded.
pub fn hung(call: &plugin_thread::Call, interrupt: &Interrupt) -> Failure {
    Failure::host(match interrupt.is_requested() {
        true => format!("{call}, and a signal has asked for the end"),
        false => format!("{call}. Fix: have it fail instead of waiting, or raise --setup-timeout"),
    })
}

/// Ends a command that may have loaded plugins: waits for the tear-downs that are left, each up to
/// the limit, and gives the libraries' destructors as long.
pub fn finish(outcome: Outcome) -> Outcome {
    let mut warner = Warner::default();
    while !plugin_thread::settle(POLL) {
        warner.warn_of_slow_call();
    }
    let outcome = outcome.and_then(|exit| match hung_tear_down() {
        Some(call) => Err(Failure::host(format!("{call}; ending without it"))),
        None => Ok(exit),
    });
    end_within(plugin_thread::limit(), outcome.as_ref().map_or_else(Failure::exit, |&exit| exit));
    outcome
}

pub fn hung_tear_down() -> Option<plugin_thread::Call> {
    let mut calls = plugin_thread::slow_calls().into_iter();
    calls.find(|call| matches!(call.place.stage, Stage::TearDown | Stage::Unload))
}

/// Ends the process after `limit`, if it is still there. An ordinary exit runs the destructors of
/// the libraries that are loaded and writes out what they have printed, and either can hang.
pub fn end_within(limit: Duration, exit: Exit) {
    // Without the thread, the end has no limit.
    let _ = std::thread::Builder::new().stack_size(64 * 1024).spawn(move || {
        std::thread::sleep(limit);
        exit.end_now()
    });
}

fn calls(tasks: &[Task]) -> impl Iterator<Item = (&Task, &Call)> {
    tasks.iter().flat_map(|task| {
        task.dag().nodes().iter().filter_map(move |node| Some((task, node.call()?)))
    })
}

/// Warns once of each place that is slow.
#[derive(Default)]
struct Warner(Option<Instant>);

impl Warner {
    fn warn_of_slow_call(&mut self) {
        if let Some(call) = plugin_thread::slow_calls().pop().filter(|call| !call.is_hung)
            && self.0.replace(call.since) != Some(call.since)
        {
            let limit = units::exact(plugin_thread::limit());
            output::warning(format!("{call}; waiting for up to {limit} (--setup-timeout)"));
        }
    }
}
