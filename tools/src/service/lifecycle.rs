//! The service's life, from taking its locks to releasing them.

use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;
use std::{io, thread};

use dagrt::Runtime;
use dagrt::file::TaskSetFile;
use tracing::{error, info};

use super::control::{Control, HeldBack};
use super::server::Server;
use super::shared::Service;
use super::socket::Socket;
use super::store::{State, Store, Stored};
use super::{log, queue, restart, systemd, watchdog};
use crate::execution::launch::HostArgs;
use crate::execution::loading;
use crate::process::{Exit, Failure, Interrupt, Outcome, limit_arenas, plugin_thread};
use crate::report::live::Live;
use crate::results::verdict::test_name;

const STACK_SIZE: usize = 512 * 1024;
/// How long dag-jobs in progress may go on after a signal.
const DRAIN_LIMIT: Duration = Duration::from_secs(5);
/// For the process to exit, which writes to standard error and runs libraries' destructors.
const EXIT_LIMIT: Duration = Duration::from_secs(2);

pub struct Options<'a> {
    pub socket: &'a Path,
    pub state: &'a Path,
    /// The cores, policy, idle, test, order and overheads.
    pub settings: TaskSetFile,
    pub host: &'a HostArgs,
    pub metrics: Option<SocketAddr>,
    /// How many records of the schedule to keep.
    pub keep: usize,
    pub restores: bool,
    pub log: (log::Format, log::Level),
}

enum Ending {
    Exit(Exit),
    /// Without this task, for this reason.
    Restart(String, String),
}

/// Runs until a signal. The process must have no other thread yet, and has only a moment afterwards.
pub fn serve(options: Options) -> Outcome {
    limit_arenas();
    log::init(options.log.0, options.log.1).map_err(no_threads)?;
    let outcome = run(options).and_then(|ending| match ending {
        Ending::Exit(exit) => Ok(exit),
        Ending::Restart(task, reason) => Err(restart::without(task, reason)),
    });
    log::flush();
    loading::end_within(EXIT_LIMIT, outcome.as_ref().map_or_else(Failure::exit, |&exit| exit));
    outcome
}

fn run(options: Options) -> Result<Ending, Failure> {
    let watchdog_limit = systemd::init();
    let interrupt = Interrupt::install()?;
    let store = Store::open(options.state)?;
    let State { tasks: stored, chains } = store.read()?;
    let held_back = held_back(&store, &stored, options.restores);
    let socket = Socket::bind(options.socket)?;
    let (metrics, address) = options.metrics.map(listen).transpose()?.unzip();
    let live = Live::new(options.keep);
    let builder = Runtime::builder().settings_from(&options.settings).record(live.recorder());
    let runtime = options.host.start(builder.chains(chains.clone()).on_log(log::subtask_line))?;
    let service = &Service::new(runtime, live, options.settings, address);

    let named = |name: &str| thread::Builder::new().name(name.into()).stack_size(STACK_SIZE);
    thread::scope(|scope| {
        // Each thread ends when its other end is dropped, so also after an early return.
        let (_running, ended) = mpsc::channel();
        let follow = || log::follow(service, &interrupt, ended);
        named("dagrt-log").spawn_scoped(scope, follow).map_err(no_threads)?;
        let (_feeding, ended) = mpsc::channel();
        if let Some(limit) = watchdog_limit {
            let feed = move || watchdog::feed(&service.runtime, limit, ended);
            named("dagrt-watchdog").spawn_scoped(scope, feed).map_err(no_threads)?;
        }
        let (queue, submitter) = queue::open().map_err(no_threads)?;
        let server =
            Server::new(service, socket.listener(), metrics, submitter).map_err(no_threads)?;
        named("dagrt-server").spawn_scoped(scope, || server.run()).map_err(no_threads)?;

        let mut control = Control::new(service, store, chains, queue, &interrupt);
        if let Err((task, reason)) = control.restore(stored, &held_back) {
            plugin_thread::settle(Duration::MAX);
            return Ok(Ending::Restart(task, reason));
        }
        info!(
            socket = ?options.socket,
            metrics = address.map(tracing::field::display),
            mode = service.runtime.mode().name(),
            cpus = ?service.runtime.cpus(),
            test = test_name(service.runtime.policy(), service.settings.test()),
            policy = service.runtime.policy().name(),
            idle = service.runtime.idle().name(),
            "ready"
        );
        systemd::ready();
        let served = control.run();
        // It keeps the state folder locked until the tasks have stopped.
        let _store = control.into_store();
        let exit = stop(service);
        served.map(|()| Ending::Exit(exit))
    })
}

/// The stored tasks that are not to be loaded at this start.
fn held_back(store: &Store, stored: &[Stored], restores: bool) -> HeldBack {
    store.crashes().forget(|task| stored.iter().all(|stored| stored.name != task));
    if restores {
        return store.crashes().reasons().into_iter().chain(restart::held_back()).collect();
    }
    let why = "the service was started with --no-restore";
    stored.iter().map(|stored| (stored.name.clone(), why.into())).collect()
}

fn stop(service: &Service) -> Exit {
    info!("stopping");
    systemd::stopping();
    let drained = service.runtime.shutdown(DRAIN_LIMIT);
    let stuck = drained.err().inspect(|stuck| error!(detail = stuck.to_string(), "stuck"));
    // Each call has its own limit, and the log's thread has one for them all.
    plugin_thread::settle(Duration::MAX);
    match (loading::hung_tear_down(), stuck) {
        (Some(call), _) => {
            error!(task = call.place.task, detail = call.to_string(), "exiting without it");
            Exit::Host
        }
        (None, Some(_)) => Exit::Missed,
        (None, None) => Exit::Success,
    }
}

fn no_threads(error: io::Error) -> Failure {
    Failure::host(format!("cannot start the service's threads: {error}"))
}

fn listen(address: SocketAddr) -> Result<(TcpListener, SocketAddr), Failure> {
    let bind = || -> io::Result<_> {
        let listener = TcpListener::bind(address)?;
        let local = listener.local_addr()?;
        Ok((listener, local))
    };
    bind().map_err(|error| Failure::host(format!("cannot serve metrics on {address}: {error}")))
}
