//! What this process and a child's main thread say to each other, as lines of JSON. Both are the same
//! executable, so there are no versions.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::settings::Locking;
use crate::process::plugin_thread::Place;

/// The first message. The child loads the libraries, and says so.
#[derive(Deserialize, Serialize)]
pub struct Start {
    pub parent: u32,
    /// A task-set file with just the task.
    pub file: String,
    pub folder: OsString,
    pub threads: usize,
    pub stack_size: usize,
    pub locking: Locking,
}

#[derive(Deserialize, Serialize)]
pub enum Order {
    SetUp,
    SayIfChanged,
    /// One of them has grown.
    MapChannels,
    /// And then exit.
    TearDown,
}

#[derive(Deserialize, Serialize)]
pub enum News {
    /// It is about to call a plugin.
    Enters(Place),
    Loaded,
    /// The step threads' ids, and why its memory is not locked.
    Ready {
        threads: Vec<u32>,
        unlocked: Option<String>,
    },
    /// It cannot load or set up, and exits.
    Refuses {
        message: String,
        is_hosts_fault: bool,
    },
    Warnings(Vec<String>),
    /// To `SayIfChanged`, or whether `MapChannels` has worked.
    Answer(bool),
}

pub struct Channel {
    stream: BufReader<UnixStream>,
    /// What has come of the next message.
    line: Vec<u8>,
    longest: usize,
}

impl Channel {
    /// It takes no message of more than `longest` bytes.
    pub fn new(stream: UnixStream, longest: usize) -> Self {
        Self { stream: BufReader::new(stream), line: Vec::new(), longest }
    }

    /// `None` after `timeout`. It is an error if the other end is closed or talks nonsense.
    pub fn receive<T: DeserializeOwned>(&mut self, timeout: Duration) -> io::Result<Option<T>> {
        self.stream.get_ref().set_nonblocking(timeout.is_zero())?;
        self.stream.get_ref().set_read_timeout(Some(timeout).filter(|time| !time.is_zero()))?;
        let room = (self.longest - self.line.len()) as u64;
        match (&mut self.stream).take(room).read_until(b'\n', &mut self.line) {
            Ok(_) if self.line.ends_with(b"\n") => {
                Ok(Some(serde_json::from_slice(&std::mem::take(&mut self.line))?))
            }
            Ok(_) => Err(ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub fn stream(&self) -> &UnixStream {
        self.stream.get_ref()
    }
}

pub fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.set_nonblocking(false)?;
    stream.write_all(&line)
}
