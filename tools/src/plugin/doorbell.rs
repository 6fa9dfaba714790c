//! The descriptor that releases a task of plugins.
//!
//! It is an epoll instance, which is readable while any descriptor in it is. The runtime keeps it for the
//! life of the task, and each of the task's processes adds those that its set-ups hand over. The kernel
//! takes them out when they are closed.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use dagrt::model::{Release, Task};
use dagrt::text::escaped;

use super::shared_file::checked;
use crate::process::Failure;

pub fn is_needed(task: &Task) -> bool {
    *task.release() == Release::Descriptor
        && task.dag().nodes().iter().any(|it| it.call().is_some())
}

/// `None` unless it [is needed](is_needed).
pub fn create(task: &Task) -> Result<Option<OwnedFd>, Failure> {
    // SAFETY: the call takes no pointer, and the descriptor is new.
    let create =
        || unsafe { Ok(OwnedFd::from_raw_fd(checked(libc::epoll_create1(libc::EPOLL_CLOEXEC))?)) };
    is_needed(task).then(create).transpose().map_err(|error| refused(task, &error))
}

pub fn refused(task: &Task, error: &io::Error) -> Failure {
    Failure::host(format!("task `{}`: cannot watch its descriptor: {error}", escaped(task.name())))
}

pub fn watch(doorbell: BorrowedFd, descriptor: RawFd) -> io::Result<()> {
    let mut event = libc::epoll_event { events: libc::EPOLLIN as u32, u64: 0 };
    // SAFETY: the call only reads the event.
    let result = unsafe {
        libc::epoll_ctl(doorbell.as_raw_fd(), libc::EPOLL_CTL_ADD, descriptor, &mut event)
    };
    match checked(result) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        _ => Ok(()),
    }
}
