//! The one thread that serves every connection, and blocks on none of them.

use std::io::{self, ErrorKind};
use std::net::TcpListener;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixListener;
use std::time::{Duration, Instant};

use tracing::warn;

use super::access::is_trusted;
use super::connection::Connection;
use super::protocol::{Change, Kind};
use super::queue::{Closed, Submitter, Wanted};
use super::recordings::Recordings;
use super::shared::Service;
use super::socket::Peer;

/// The most connections at once to the socket, and again to the metrics address.
const CONNECTIONS: usize = 64;
/// The most changes that wait, which leaves room to ask for the status.
const QUEUE: usize = 56;
/// How often time limits are looked at.
const TICK: Duration = Duration::from_millis(50);
/// How long the last answers may take to go out.
const LAST_ANSWERS_LIMIT: Duration = Duration::from_secs(1);

pub struct Server<'a> {
    service: &'a Service,
    socket: &'a UnixListener,
    metrics: Option<TcpListener>,
    /// Oldest first.
    connections: Vec<Connection>,
    submitter: Submitter,
}

impl<'a> Server<'a> {
    pub fn new(
        service: &'a Service,
        socket: &'a UnixListener,
        metrics: Option<TcpListener>,
        submitter: Submitter,
    ) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        metrics.iter().try_for_each(|listener| listener.set_nonblocking(true))?;
        Ok(Self { service, socket, metrics, connections: Vec::new(), submitter })
    }

    /// Clients wait in the kernel's queue until the stored tasks run, or one of them is slow.
    pub fn run(mut self) {
        if self.submitter.receive().is_ok() {
            let service = self.service;
            std::thread::scope(|scope| self.serve(Recordings::new(scope, service)));
        }
    }

    fn serve(mut self, mut recordings: Recordings) {
        loop {
            let socket = Some(self.socket.as_raw_fd()).filter(|_| self.has_room(true));
            let metrics = self.metrics.as_ref().filter(|_| self.has_room(false));
            let own = [Some(self.submitter.descriptor()), socket, metrics.map(AsRawFd::as_raw_fd)];
            let [is_woken, has_client, has_scraper] = self.poll_and_advance(own);
            if is_woken && self.deliver_answer().is_err() {
                return self.stop();
            }
            if has_client {
                self.accept_client().unwrap_or_else(pause);
            }
            if has_scraper {
                self.accept_scraper().unwrap_or_else(pause);
            }
            self.submit_change();
            recordings.serve(&mut self.connections);
        }
    }

    /// Waits, serves the connections that are ready, and says which of `own` are readable.
    fn poll_and_advance<const N: usize>(&mut self, own: [Option<RawFd>; N]) -> [bool; N] {
        self.connections.retain(|connection| !connection.is_closed());
        let readable = |fd: Option<RawFd>| libc::pollfd {
            fd: fd.unwrap_or(-1),
            events: libc::POLLIN,
            revents: 0,
        };
        let mut polled = own.map(readable).to_vec();
        polled.extend(self.connections.iter().map(Connection::interest));
        let timeout = if self.connections.is_empty() { 20 * TICK } else { TICK };
        // SAFETY: the call is given the vector's own length. If it fails, nothing is ready.
        unsafe { libc::poll(polled.as_mut_ptr(), polled.len() as _, timeout.as_millis() as _) };

        for (connection, polled) in self.connections.iter_mut().zip(&polled[N..]) {
            if polled.revents != 0 {
                connection.advance(self.service);
            }
            connection.check_time();
        }
        self.connections.retain(|connection| !connection.is_closed());
        std::array::from_fn(|index| polled[index].revents != 0)
    }

    fn deliver_answer(&mut self) -> Result<(), Closed> {
        if let Some((ticket, answer)) = self.submitter.receive()?
            && let Some(client) = self.connections.iter_mut().find(|each| each.awaits(ticket))
        {
            client.answer(answer);
        }
        Ok(())
    }

    fn submit_change(&mut self) {
        let wanted = self.submitter.wanted();
        // The removal of a task that is only being added keeps its place.
        let is_wanted = |change: &Change| match (wanted, change) {
            (Wanted::Any, _) => true,
            (Wanted::Removal, Change::Remove { name }) => self.service.has_task(name),
            _ => false,
        };
        let mut clients = self.connections.iter_mut();
        if let Some(client) = clients.find(|each| each.change().is_some_and(is_wanted)) {
            client.submit(&mut self.submitter);
        }
        for surplus in
            self.connections.iter_mut().filter(|each| each.change().is_some()).skip(QUEUE)
        {
            surplus.dismiss(Kind::Busy, "too many changes are waiting; nothing was changed");
        }
    }

    fn accept_client(&mut self) -> io::Result<()> {
        if !self.make_room(true) {
            return Ok(());
        }
        let (stream, _) = self.socket.accept()?;
        stream.set_nonblocking(true)?;
        let peer = Peer::of(&stream)?;
        let mut connection = Connection::new(stream, Some(peer));
        if is_trusted(peer.uid) {
            self.connections.push(connection);
        } else {
            warn!(uid = peer.uid, pid = peer.pid, "forbidden");
            connection.dismiss(Kind::Forbidden, "only the service's own user and root may use it");
        }
        Ok(())
    }

    fn accept_scraper(&mut self) -> io::Result<()> {
        if self.make_room(false)
            && let Some(listener) = &self.metrics
        {
            let (stream, _) = listener.accept()?;
            stream.set_nonblocking(true)?;
            self.connections.push(Connection::new(stream, None));
        }
        Ok(())
    }

    fn connections_of(&self, is_control: bool) -> impl Iterator<Item = &Connection> {
        self.connections.iter().filter(move |each| each.is_control() == is_control)
    }

    /// Until there is room, new clients wait in the kernel's queue.
    fn has_room(&self, is_control: bool) -> bool {
        self.connections_of(is_control).count() < CONNECTIONS
            || self.connections_of(is_control).any(Connection::is_slow)
    }

    /// Dismisses the oldest slow client if need be, so that stalled ones cannot lock others out.
    fn make_room(&mut self, is_control: bool) -> bool {
        if self.connections_of(is_control).count() < CONNECTIONS {
            return true;
        }
        let is_in_the_way = |each: &Connection| each.is_control() == is_control && each.is_slow();
        let Some(index) = self.connections.iter().position(is_in_the_way) else { return false };
        let why = "the request was slow to arrive while other clients were waiting";
        self.connections.remove(index).dismiss(Kind::Timeout, why);
        true
    }

    fn stop(mut self) {
        for connection in self.connections.iter_mut().filter(|each| !each.is_writing()) {
            connection.dismiss(Kind::Stopping, "the service is stopping; nothing was changed");
        }
        let began = Instant::now();
        while self.connections.iter().any(Connection::is_writing)
            && began.elapsed() < LAST_ANSWERS_LIMIT
        {
            self.poll_and_advance([]);
        }
    }
}

/// Out of descriptors, a listener stays readable, and the loop would spin.
fn pause(error: io::Error) {
    if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::ConnectionAborted) {
        warn!(%error, "cannot accept a connection");
        std::thread::sleep(TICK);
    }
}
