//! One client: its request is read, waits for its turn unless it is for the status, and is answered.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use super::protocol::{self, Answer, Body, Change, Kind, Request};
use super::queue::{Submitter, Ticket};
use super::shared::Service;
use super::socket::Peer;
use super::{http, reading, status};

/// For the whole request to arrive, and again for the whole answer to be taken.
const TRANSFER_LIMIT: Duration = Duration::from_secs(5);
/// For a change to get its turn.
const QUEUE_LIMIT: Duration = Duration::from_secs(30);
/// A transfer that has taken this long gives way to a new client when there is no other room.
const SLOW: Duration = Duration::from_millis(250);

/// Admission leaves memory to read a request of this many bytes.
const SHORT_REQUEST: usize = 16 * 1024;

/// A socket that never blocks.
pub trait Stream: Read + Write + AsRawFd + Send {}

impl<S: Read + Write + AsRawFd + Send> Stream for S {}

enum Stage {
    Reading(Vec<u8>),
    Queued(Change),
    /// The main thread has its change.
    Changing(Ticket),
    WaitingForRecording,
    /// Its recording is being put together.
    Recording,
    /// The answer, and how much of it has gone.
    Writing(Vec<u8>, usize),
    Closed,
}

pub struct Connection {
    stream: Box<dyn Stream>,
    /// `None` on the metrics address, where nothing can be changed.
    peer: Option<Peer>,
    stage: Stage,
    since: Instant,
    has_asked_for_recording: bool,
}

impl Connection {
    pub fn new(stream: impl Stream + 'static, peer: Option<Peer>) -> Self {
        let stage = Stage::Reading(Vec::new());
        Self {
            stream: Box::new(stream),
            peer,
            stage,
            since: Instant::now(),
            has_asked_for_recording: false,
        }
    }

    pub fn is_control(&self) -> bool {
        self.peer.is_some()
    }

    /// Its change, while that waits for its turn.
    pub fn change(&self) -> Option<&Change> {
        if let Stage::Queued(change) = &self.stage { Some(change) } else { None }
    }

    pub fn awaits(&self, ticket: Ticket) -> bool {
        matches!(self.stage, Stage::Changing(own) if own == ticket)
    }

    pub fn has_asked_for_recording(&self) -> bool {
        self.has_asked_for_recording && !self.is_closed()
    }

    pub fn waits_for_recording(&self) -> bool {
        matches!(self.stage, Stage::WaitingForRecording)
    }

    pub fn is_being_recorded_for(&self) -> bool {
        matches!(self.stage, Stage::Recording)
    }

    pub fn begin_recording(&mut self) {
        self.enter(Stage::Recording);
    }

    pub fn is_writing(&self) -> bool {
        matches!(self.stage, Stage::Writing(..))
    }

    pub fn is_closed(&self) -> bool {
        matches!(self.stage, Stage::Closed)
    }

    pub fn is_slow(&self) -> bool {
        matches!(self.stage, Stage::Reading(_) | Stage::Writing(..)) && self.since.elapsed() > SLOW
    }

    /// What to poll for. A hang-up is reported without being asked for.
    pub fn interest(&self) -> libc::pollfd {
        let events = match self.stage {
            Stage::Reading(_) => libc::POLLIN,
            Stage::Writing(..) => libc::POLLOUT,
            _ => 0,
        };
        libc::pollfd { fd: self.stream.as_raw_fd(), events, revents: 0 }
    }

    /// Does what a poll has found possible.
    pub fn advance(&mut self, service: &Service) {
        match self.stage {
            Stage::Reading(_) => match self.read() {
                Ok(Some(request)) => self.handle(&request, service),
                Ok(None) => {}
                Err(error) => self.fail(&error),
            },
            Stage::Writing(..) => self.write(),
            // The client has given up, so a change that has not begun is not made.
            _ => self.enter(Stage::Closed),
        }
    }

    /// Hands over its change, if it has one waiting.
    pub fn submit(&mut self, submitter: &mut Submitter) {
        self.stage = match (std::mem::replace(&mut self.stage, Stage::Closed), self.peer) {
            (Stage::Queued(change), Some(peer)) => Stage::Changing(submitter.submit(change, peer)),
            (stage, _) => stage,
        };
    }

    pub fn answer(&mut self, answer: Answer) {
        self.send(protocol::answer_line(answer));
    }

    /// Ends the connection now. A client of the socket that has had no answer is told why.
    pub fn dismiss(&mut self, kind: Kind, why: &str) {
        if self.is_control() && !self.is_writing() && !self.is_closed() {
            self.answer(Err(kind.because(why)));
        }
        self.enter(Stage::Closed);
    }

    pub fn check_time(&mut self) {
        let waited = self.since.elapsed();
        match self.stage {
            Stage::Reading(_) | Stage::Writing(..) if waited > TRANSFER_LIMIT => {
                let why =
                    format!("a request must arrive, with its line end, in {TRANSFER_LIMIT:?}");
                self.dismiss(Kind::Timeout, &why);
            }
            Stage::Queued(_) if waited > QUEUE_LIMIT => {
                self.dismiss(
                    Kind::Busy,
                    "earlier changes are taking too long; nothing was changed",
                );
            }
            _ => {}
        }
    }

    /// Reads once, so that no client holds up the others. Returns the request when it is whole.
    fn read(&mut self) -> io::Result<Option<Vec<u8>>> {
        let Stage::Reading(request) = &mut self.stage else { return Ok(None) };
        let mut chunk = [0; 32 * 1024];
        let count = self.stream.read(&mut chunk)?;
        let before = request.len();
        request.try_reserve(count)?;
        request.extend_from_slice(&chunk[..count]);

        let (end, limit) = match self.peer {
            Some(_) => {
                let line_end = chunk[..count].iter().position(|&byte| byte == b'\n');
                (line_end.map(|at| before + at), protocol::REQUEST_BYTES)
            }
            None => (http::end_of_head(request), http::REQUEST_BYTES),
        };
        request.truncate(end.unwrap_or(usize::MAX));
        if request.len() > limit {
            return Err(ErrorKind::FileTooLarge.into());
        }
        Ok((end.is_some() || count == 0).then(|| std::mem::take(request)))
    }

    fn handle(&mut self, request: &[u8], service: &Service) {
        if !self.is_control() {
            return self.send(http::respond(request, service));
        }
        if request.len() > SHORT_REQUEST
            && let Err(failure) = reading::check_room_for_tree(request.len())
        {
            return self.answer(Err(failure.into()));
        }
        let request = Request::parse(request);
        if let Ok(Request::Fire { name }) = &request {
            return self.answer(super::firing::fire(service, name));
        }
        self.has_asked_for_recording = matches!(request, Ok(Request::Report {}));
        match request.map(Request::into_change) {
            Ok(Some(change)) => self.enter(Stage::Queued(change)),
            Ok(None) if self.has_asked_for_recording => self.enter(Stage::WaitingForRecording),
            Ok(None) => self.answer(Ok(Body::Status(status::status(service).into()))),
            Err(refusal) => self.answer(Err(refusal)),
        }
    }

    pub fn send(&mut self, bytes: Vec<u8>) {
        self.enter(Stage::Writing(bytes, 0));
        self.write();
    }

    fn write(&mut self) {
        let Stage::Writing(bytes, sent) = &mut self.stage else { return };
        match self.stream.write(&bytes[*sent..]) {
            Ok(count) if *sent + count < bytes.len() => *sent += count,
            Ok(_) => self.enter(Stage::Closed),
            Err(error) => self.fail(&error),
        }
    }

    fn fail(&mut self, error: &io::Error) {
        match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::Interrupted => {}
            ErrorKind::FileTooLarge => {
                let why = format!("a request has at most {} bytes", protocol::REQUEST_BYTES);
                self.dismiss(Kind::TooLarge, &why);
            }
            ErrorKind::OutOfMemory => {
                self.dismiss(Kind::Host, "there is no memory for the request")
            }
            _ => self.enter(Stage::Closed),
        }
    }

    fn enter(&mut self, stage: Stage) {
        (self.stage, self.since) = (stage, Instant::now());
    }
}
