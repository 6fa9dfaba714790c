//! The way of a change from the server to the main thread, and of its answer back.
//!
//! The main thread has one change at a time. While that waits for a slow plugin, or the stored tasks
//! do, it can have one removal besides.

use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use super::protocol::{Answer, Change};
use super::socket::Peer;

/// Tells the answer to one change from that to another.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Ticket(u64);

pub struct Submitted {
    pub change: Change,
    pub peer: Peer,
    pub ticket: Ticket,
}

/// The changes that the main thread would take now.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wanted {
    Any,
    Removal,
    None,
}

enum Message {
    Answer(Ticket, Answer),
    TakesAll,
    TakesRemovals,
}

pub fn open() -> io::Result<(ChangeQueue, Submitter)> {
    let ((change_sender, changes), (messages, message_receiver)) =
        (mpsc::channel(), mpsc::channel());
    let (wake_reader, wake_pipe) = io::pipe()?;
    let submitter = Submitter {
        changes: change_sender,
        messages: message_receiver,
        wake_pipe: wake_reader,
        last: Ticket::default(),
        unanswered: Vec::new(),
        overtaken: None,
    };
    Ok((ChangeQueue { changes, messages, wake_pipe }, submitter))
}

/// The main thread's end. The server starts when this first takes anything, and stops when it is
/// dropped.
pub struct ChangeQueue {
    changes: Receiver<Submitted>,
    messages: Sender<Message>,
    wake_pipe: PipeWriter,
}

impl ChangeQueue {
    pub fn next_within(&self, timeout: Duration) -> Result<Submitted, RecvTimeoutError> {
        self.changes.recv_timeout(timeout)
    }

    pub fn answer(&self, ticket: Ticket, answer: Answer) {
        self.send(Message::Answer(ticket, answer));
    }

    /// The stored tasks have been restored.
    pub fn take_all(&self) {
        self.send(Message::TakesAll);
    }

    /// Lets removals overtake the change in progress, or the restoring, until that ends.
    pub fn take_removals(&self) {
        self.send(Message::TakesRemovals);
    }

    fn send(&self, message: Message) {
        // Both fail only if the server has ended, which `next_within` reports.
        let _ = (self.messages.send(message), (&self.wake_pipe).write_all(&[0]));
    }
}

/// The server's end.
pub struct Submitter {
    changes: Sender<Submitted>,
    messages: Receiver<Message>,
    /// A byte for each message, and its end when the [`ChangeQueue`] is gone.
    wake_pipe: PipeReader,
    last: Ticket,
    /// Their clients may have left since.
    unanswered: Vec<Ticket>,
    /// What removals may overtake: a change, or with the default ticket the restoring.
    overtaken: Option<Ticket>,
}

/// The main thread has dropped its end.
pub struct Closed;

impl Submitter {
    /// Readable when [`receive`](Self::receive) would not wait.
    pub fn descriptor(&self) -> RawFd {
        self.wake_pipe.as_raw_fd()
    }

    /// Waits for the main thread's next message, which may be an answer.
    pub fn receive(&mut self) -> Result<Option<(Ticket, Answer)>, Closed> {
        self.wake_pipe.read_exact(&mut [0]).map_err(|_| Closed)?;
        match self.messages.try_recv().map_err(|_| Closed)? {
            Message::Answer(ticket, answer) => {
                self.unanswered.retain(|&each| each != ticket);
                self.overtaken.take_if(|overtaken| *overtaken == ticket);
                return Ok(Some((ticket, answer)));
            }
            Message::TakesAll => self.overtaken = None,
            Message::TakesRemovals => {
                self.overtaken.get_or_insert(self.unanswered.first().copied().unwrap_or_default());
            }
        }
        Ok(None)
    }

    pub fn wanted(&self) -> Wanted {
        match self.overtaken {
            _ if self.unanswered.iter().any(|&ticket| Some(ticket) != self.overtaken) => {
                Wanted::None
            }
            Some(_) => Wanted::Removal,
            None => Wanted::Any,
        }
    }

    pub fn submit(&mut self, change: Change, peer: Peer) -> Ticket {
        self.last.0 += 1;
        self.unanswered.push(self.last);
        // If the main thread is gone, the pipe says so next.
        let _ = self.changes.send(Submitted { change, peer, ticket: self.last });
        self.last
    }
}
