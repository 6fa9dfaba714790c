//! The control socket, and who may use it.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use dagrt::text::escaped;

use super::access::lock;
use crate::process::Failure;

/// A listening socket that is removed when this is dropped.
pub struct Socket {
    listener: UnixListener,
    path: PathBuf,
    inode: u64,
    _lock: File,
}

impl Socket {
    /// The process must have no other thread, since this changes its umask for a moment.
    pub fn bind(path: &Path) -> Result<Self, Failure> {
        let shown = escaped(path.display());
        let host = |error| Failure::host(format!("cannot listen on {shown}: {error}"));
        let taken = || Failure::host(format!("another server is listening on {shown}"));
        if SocketAddr::from_pathname(path).is_err() {
            let cause = "a socket's path has at most 107 bytes; choose a shorter --socket";
            return Err(Failure::input(format!("{shown}: {cause}")));
        }
        is_socket(path)?;

        // Without the lock, two servers could both find the socket stale and both replace it.
        let lock = lock(&path.with_added_extension("lock")).map_err(host)?.ok_or_else(taken)?;
        if is_socket(path)? {
            match UnixStream::connect(path) {
                Ok(_) => return Err(taken()),
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    fs::remove_file(path).map_err(host)?;
                }
                Err(error) => return Err(host(error)),
            }
        }
        // SAFETY: `umask` has no precondition.
        let listener = unsafe {
            let before = libc::umask(0o177);
            let listener = UnixListener::bind(path);
            libc::umask(before);
            listener.map_err(host)?
        };
        let inode = fs::symlink_metadata(path).map_err(host)?.ino();
        Ok(Self { listener, path: std::path::absolute(path).map_err(host)?, inode, _lock: lock })
    }

    pub fn listener(&self) -> &UnixListener {
        &self.listener
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let is_own =
            |found: fs::Metadata| found.file_type().is_socket() && found.ino() == self.inode;
        if fs::symlink_metadata(&self.path).is_ok_and(is_own) {
            // One that stays is replaced at the next start.
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Whether there is a socket at `path`. Anything else there is an error.
fn is_socket(path: &Path) -> Result<bool, Failure> {
    match fs::symlink_metadata(path) {
        Ok(found) if found.file_type().is_socket() => Ok(true),
        Ok(_) => Err(Failure::input(format!(
            "{} exists and is not a socket; move it, or choose another --socket",
            escaped(path.display())
        ))),
        Err(_) => Ok(false),
    }
}

/// The process that connected, as the kernel saw it then.
#[derive(Clone, Copy, Debug)]
pub struct Peer {
    pub uid: u32,
    pub pid: i32,
}

impl Peer {
    pub fn of(stream: &UnixStream) -> io::Result<Self> {
        let mut peer = libc::ucred { pid: 0, uid: u32::MAX, gid: u32::MAX };
        let mut size = size_of_val(&peer) as libc::socklen_t;
        let (socket, into) = (stream.as_raw_fd(), (&raw mut peer).cast());
        // SAFETY: the call writes at most `size` bytes to `peer`.
        match unsafe {
            libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_PEERCRED, into, &mut size)
        } {
            0 => Ok(Self { uid: peer.uid, pid: peer.pid }),
            _ => Err(io::Error::last_os_error()),
        }
    }
}
