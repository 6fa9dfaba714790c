//! Waiting for a file descriptor to become readable.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};

const READABLE: u64 = 0;
const CLOSED: u64 = 1;

/// One descriptor, for one thread to wait on. Even asking whether it is readable runs its driver,
/// which may wait for an ordinary thread, as a serial port's does for a kernel worker.
#[derive(Debug)]
pub(crate) struct Watch {
    epoll: Epoll,
    closed: EventFd,
    _watched: Arc<OwnedFd>,
}

impl Watch {
    /// Refuses a descriptor that cannot be waited on, such as a regular file's.
    pub(crate) fn new(fd: Arc<OwnedFd>) -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let closed = EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?;
        epoll.add(&closed, EpollEvent::new(EpollFlags::EPOLLIN, CLOSED))?;
        epoll.add(&fd, EpollEvent::new(EpollFlags::EPOLLIN, READABLE))?;
        Ok(Self { epoll, closed, _watched: fd })
    }

    /// Waits until the descriptor is readable or has hung up. Returns false once it is closed.
    ///
    /// If a sandbox comes to refuse the wait, the descriptor is taken to be readable. Its task then
    /// runs once a period, where trying again here would take a core for good.
    pub(crate) fn wait(&self) -> bool {
        let mut events = [EpollEvent::new(EpollFlags::empty(), READABLE); 2];
        let mut wait = || self.epoll.wait(&mut events, EpollTimeout::NONE);
        while super::busy_time::asleep(&mut wait) == Err(Errno::EINTR) {}
        events.iter().all(|event| event.data() != CLOSED)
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

/// Whether `fd` is readable or has hung up, without waiting.
pub(crate) fn is_readable(fd: &OwnedFd) -> bool {
    let mut polled = libc::pollfd { fd: fd.as_raw_fd(), events: libc::POLLIN, revents: 0 };
    // SAFETY: the call is given one entry.
    unsafe { libc::poll(&mut polled, 1, 0) > 0 }
}
