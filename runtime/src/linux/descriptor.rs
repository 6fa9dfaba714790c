//! Waiting for a file descriptor to become readable.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::eventfd::{EfdFlags, EventFd};

/// One descriptor, for one thread to wait on. Even asking whether it is readable runs its driver,
/// which may wait for an ordinary thread, as a serial port's does for a kernel worker.
#[derive(Debug)]
pub(crate) struct Watch {
    fd: Arc<OwnedFd>,
    closed: EventFd,
}

impl Watch {
    /// Refuses a descriptor that cannot be waited on, such as a regular file's.
    pub(crate) fn new(fd: Arc<OwnedFd>) -> io::Result<Self> {
        // `poll` calls such a descriptor readable, and only epoll tells the difference.
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        epoll.add(&fd, EpollEvent::new(EpollFlags::empty(), 0))?;
        Ok(Self { fd, closed: EventFd::from_flags(EfdFlags::EFD_CLOEXEC)? })
    }

    /// Waits until the descriptor is readable or has hung up. Returns false once it is closed.
    pub(crate) fn wait(&self) -> bool {
        let mut fds =
            [self.closed.as_fd(), self.fd.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        // Only a signal interrupts the wait.
        while poll(&mut fds, PollTimeout::NONE).is_err() {}
        fds[0].any() != Some(true)
    }

    pub(crate) fn close(&self) {
        let written = self.closed.write(1);
        debug_assert!(written.is_ok(), "an eventfd takes 2^64 writes: {written:?}");
    }
}

/// Gives the calling thread an empty table of descriptors, if the kernel allows (from Linux 5.9).
///
/// Opening a file in a shared table fails when that is at its limit, and waits for an RCU grace
/// period when it has to grow. This is only for a thread that runs no user code, and uses no
/// descriptor but those that it opens afterwards.
pub(crate) fn use_own_table() {
    // SAFETY: the call takes no pointer, and closes only the thread's own copies.
    unsafe { libc::syscall(libc::SYS_close_range, 0, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
}
