//! Asking a service one thing.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use dagrt::text::escaped;
use dagrt::trace::Recording;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_json::value::RawValue;

use super::protocol::{AnswerHead, Kind, REQUEST_BYTES, Request, VERSION};
use crate::process::{Exit, Failure};

const START_UP: Duration = Duration::from_millis(500);

/// The service's answer, which may be a refusal.
pub struct Reply {
    /// All that was sent, with any keys that this release does not know.
    pub document: Value,
    common: Common,
}

/// What a client looks for in any answer.
#[derive(Deserialize)]
struct Common {
    version: u64,
    #[serde(flatten)]
    head: AnswerHead,
    #[serde(default)]
    warnings: Vec<String>,
    #[serde(default)]
    notes: Vec<String>,
    #[serde(default)]
    waits_for: Vec<String>,
}

impl Reply {
    /// `None` unless `line` is an answer in this version of the protocol.
    fn parse(line: &[u8]) -> Option<Self> {
        let document = serde_json::from_slice(line).ok()?;
        let common = Common::deserialize(&document).ok()?;
        (common.version == VERSION).then_some(Self { document, common })
    }

    /// The keys that are particular to the request.
    pub fn body<T: DeserializeOwned>(&self) -> Result<T, Failure> {
        T::deserialize(&self.document).map_err(|error| {
            Failure::host(format!("cannot read the service's answer: {error}; --json shows it"))
        })
    }

    pub fn exit(&self) -> Exit {
        let AnswerHead { ok, error } = &self.common.head;
        match error.as_ref().and_then(|error| error.kind) {
            _ if *ok => Exit::Success,
            Some(Kind::Rejected) => Exit::Rejected,
            Some(Kind::BadInput | Kind::BadRequest | Kind::TooLarge) => Exit::BadInput,
            _ => Exit::Host,
        }
    }

    pub fn refusal(&self) -> &str {
        let message = self.common.head.error.as_ref().and_then(|error| error.message.as_deref());
        message.unwrap_or("the service gave no reason")
    }

    pub fn warnings(&self) -> impl Iterator<Item = &String> {
        self.common.warnings.iter().chain(&self.common.notes)
    }

    /// Whether the tasks fit once removed ones are no longer counted.
    pub fn fits_later(&self) -> bool {
        !self.common.waits_for.is_empty()
    }
}

pub fn ask(socket: &Path, request: &Request, timeout: Duration) -> Result<Reply, Failure> {
    Reply::parse(&answer_line(socket, request, timeout)?).ok_or_else(|| foreign(socket))
}

/// What the service has done so far.
pub fn recording(socket: &Path, timeout: Duration) -> Result<Recording, Failure> {
    /// A recording can be too large to be held as a [`Value`].
    #[derive(Deserialize)]
    struct Answer<'a> {
        #[serde(borrow)]
        recording: &'a RawValue,
    }
    let line = answer_line(socket, &Request::Report {}, timeout)?;
    if let Ok(Answer { recording }) = serde_json::from_slice(&line) {
        return Recording::parse(recording.get())
            .map_err(|error| Failure::host(format!("cannot read the service's answer: {error}")));
    }
    let reply = Reply::parse(&line).ok_or_else(|| foreign(socket))?;
    Err(Failure::host(match reply.exit() {
        Exit::BadInput => "the service is of a release that keeps no recording; upgrade it",
        _ => reply.refusal(),
    }))
}

fn foreign(socket: &Path) -> Failure {
    let shown = escaped(socket.display());
    Failure::host(format!(
        "what listens on {shown} does not speak version {VERSION} of dagrt's protocol"
    ))
}

fn answer_line(socket: &Path, request: &Request, timeout: Duration) -> Result<Vec<u8>, Failure> {
    let line =
        request.line().map_err(|error| Failure::input(format!("cannot send it: {error}")))?;
    if line.len() > REQUEST_BYTES + 1 {
        return Err(Failure::input(format!(
            "the request has {} bytes, and the service takes {REQUEST_BYTES}; split the file",
            line.len() - 1
        )));
    }
    let shown = escaped(socket.display());
    let stream = connect(socket).map_err(|error| {
        let fix = match error.kind() {
            ErrorKind::PermissionDenied => "only its own user and root may use it",
            _ => "check that `dagrt serve` is running with this --socket",
        };
        Failure::host(format!("cannot reach a service on {shown}: {error}; {fix}"))
    })?;
    exchange(stream, &line, timeout).map_err(|error| {
        let cause = match error.kind() {
            ErrorKind::WouldBlock => format!("did not answer in {}", dagrt::units::exact(timeout)),
            _ => format!("ended the connection without an answer ({error})"),
        };
        let doubt = match request {
            Request::Status {}
            | Request::Report {}
            | Request::Add { dry_run: true, .. }
            | Request::Replace { dry_run: true, .. } => "",
            _ => "; `status` shows whether the change was made",
        };
        Failure::host(format!("the service on {shown} {cause}{doubt}"))
    })
}

/// Waits a moment for a service that has only just been started.
fn connect(socket: &Path) -> io::Result<UnixStream> {
    let start = Instant::now();
    loop {
        match UnixStream::connect(socket) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused)
                    && start.elapsed() < START_UP =>
            {
                std::thread::sleep(START_UP / 50)
            }
            connected => return connected,
        }
    }
}

fn exchange(mut stream: UnixStream, request: &[u8], timeout: Duration) -> io::Result<Vec<u8>> {
    stream.set_write_timeout(Some(timeout))?;
    stream.set_read_timeout(Some(timeout))?;
    // A service that stops reading has said why, so the answer matters more than this error.
    let _ = stream.write_all(request);
    let mut answer = Vec::new();
    BufReader::new(stream).read_until(b'\n', &mut answer)?;
    if answer.ends_with(b"\n") { Ok(answer) } else { Err(ErrorKind::UnexpectedEof.into()) }
}
