//! The service's life, from taking its locks to releasing them.

use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{io, thread};

use dagrt::Runtime;
use dagrt::file::TaskSetFile;
use sd_notify::NotifyState;
use tracing::{error, info, warn};

use super::control::Control;
use super::server::{ChangeQueue, Server};
use super::shared::Service;
use super::socket::Socket;
use super::store::Store;
use super::{log, memory, restore};
use crate::execution::launch::HostArgs;
use crate::process::{Exit, Failure, Interrupt, Outcome};

const STACK_SIZE: usize = 512 * 1024;
const TICK: Duration = Duration::from_millis(100);
/// How long dag-jobs in progress may go on after a signal.
const DRAIN_LIMIT: Duration = Duration::from_secs(5);

pub struct Options<'a> {
    pub socket: &'a Path,
    pub state: &'a Path,
    /// The cores, test, order and overheads.
    pub settings: TaskSetFile,
    pub host: &'a HostArgs,
    pub metrics: Option<SocketAddr>,
    pub restores: bool,
}

/// Runs until a signal. The process must have no other thread yet.
pub fn serve(options: Options) -> Outcome {
    memory::limit_arenas();
    let interrupt = Interrupt::install()?;
    let store = Store::open(options.state)?;
    let stored = store.read()?;
    let socket = Socket::bind(options.socket)?;
    let (metrics, address) = options.metrics.map(listen).transpose()?.unzip();
    let runtime = options.host.start(Runtime::builder().settings_from(&options.settings))?;
    let service = &Service::new(runtime, options.settings, address);

    let host = |error| Failure::host(format!("cannot start the service's threads: {error}"));
    let named = |name: &str| thread::Builder::new().name(name.into()).stack_size(STACK_SIZE);
    thread::scope(|scope| {
        // Each thread ends when its other end is dropped, so also after an early return.
        let (_running, ended) = mpsc::channel();
        let follow = || log::follow(&service.runtime, &interrupt, ended);
        named("dagrt-log").spawn_scoped(scope, follow).map_err(host)?;

        let entries = match options.restores {
            true => restore::restore(service, stored),
            false => restore::keep_stopped(stored),
        };
        let mut control = Control::new(service, store, entries);
        let (server, queue) = Server::new(service, socket.listener(), metrics).map_err(host)?;
        named("dagrt-server").spawn_scoped(scope, || server.run()).map_err(host)?;

        info!(
            socket = ?options.socket,
            metrics = address.map(tracing::field::display),
            mode = service.runtime.mode().name(),
            cpus = ?service.runtime.cpus(),
            test = service.settings.test().name(),
            "ready"
        );
        notify(NotifyState::Ready);
        let served = make_changes(&mut control, queue, &interrupt);

        info!("stopping");
        notify(NotifyState::Stopping);
        let drained = service.runtime.shutdown(DRAIN_LIMIT);
        served?;
        let stuck = drained.err().inspect(|stuck| error!(detail = stuck.to_string(), "stuck"));
        Ok(if stuck.is_some() { Exit::Missed } else { Exit::Success })
    })
}

fn make_changes(
    control: &mut Control,
    queue: ChangeQueue,
    interrupt: &Interrupt,
) -> Result<(), Failure> {
    while !interrupt.is_requested() {
        match queue.next_within(TICK) {
            Ok((change, peer)) => queue.answer(control.apply(change, peer)),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => {
                return Err(Failure::host("the thread that serves the socket has ended"));
            }
        }
        control.do_periodic_work();
    }
    Ok(())
}

fn listen(address: SocketAddr) -> Result<(TcpListener, SocketAddr), Failure> {
    let bind = || -> io::Result<_> {
        let listener = TcpListener::bind(address)?;
        let local = listener.local_addr()?;
        Ok((listener, local))
    };
    bind().map_err(|error| Failure::host(format!("cannot serve metrics on {address}: {error}")))
}

/// Does nothing unless systemd has asked to be told.
fn notify(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        warn!(%error, "cannot notify systemd");
    }
}
