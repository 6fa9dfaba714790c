//! Asking a service one thing.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::Value;

use super::protocol::{Kind, REQUEST_BYTES, Request, VERSION};
use crate::process::{Exit, Failure};

const START_UP: Duration = Duration::from_millis(500);

/// The service's answer, which may be a refusal.
pub struct Reply(pub Value);

impl Reply {
    pub fn exit(&self) -> Exit {
        match Kind::deserialize(&self.0["error"]["kind"]) {
            _ if self.0["ok"] == true => Exit::Success,
            Ok(Kind::Rejected) => Exit::Rejected,
            Ok(Kind::BadInput | Kind::BadRequest | Kind::TooLarge) => Exit::BadInput,
            _ => Exit::Host,
        }
    }

    pub fn refusal(&self) -> &str {
        self.0["error"]["message"].as_str().unwrap_or("the service gave no reason")
    }

    /// Whether the tasks fit once removed ones are no longer counted.
    pub fn fits_later(&self) -> bool {
        self.0["waits_for"].as_array().is_some_and(|names| !names.is_empty())
    }
}

pub fn ask(socket: &Path, request: &Request, timeout: Duration) -> Result<Reply, Failure> {
    let line =
        request.line().map_err(|error| Failure::input(format!("cannot send it: {error}")))?;
    if line.len() > REQUEST_BYTES + 1 {
        return Err(Failure::input(format!(
            "the request has {} bytes, and the service takes {REQUEST_BYTES}; split the file",
            line.len() - 1
        )));
    }
    let shown = socket.display();
    let stream = connect(socket).map_err(|error| {
        let fix = match error.kind() {
            ErrorKind::PermissionDenied => "only its own user and root may use it",
            _ => "check that `dagrt serve` is running with this --socket",
        };
        Failure::host(format!("cannot reach a service on {shown}: {error}; {fix}"))
    })?;
    let answer = exchange(stream, &line, timeout).map_err(|error| {
        let cause = match error.kind() {
            ErrorKind::WouldBlock => format!("did not answer in {}", dagrt::units::exact(timeout)),
            _ => format!("ended the connection without an answer ({error})"),
        };
        let doubt = match request {
            Request::Status {} | Request::Add { dry_run: true, .. } => "",
            _ => "; `status` shows whether the change was made",
        };
        Failure::host(format!("the service on {shown} {cause}{doubt}"))
    })?;
    match serde_json::from_slice::<Value>(&answer) {
        Ok(answer) if answer["version"] == VERSION && answer["ok"].is_boolean() => {
            Ok(Reply(answer))
        }
        _ => Err(Failure::host(format!(
            "what listens on {shown} does not speak version {VERSION} of dagrt's protocol"
        ))),
    }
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
