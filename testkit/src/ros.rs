//! Where DDS may run, and the Python that has a real ROS 2.

use std::io;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::process::Command;

/// Does what `unshare -n` and `ip link set lo up` do, for the calling thread and all that it starts
/// from now on. DDS multicasts, and must reach no real network.
pub fn keep_to_loopback() -> io::Result<()> {
    let checked = |result| if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) };
    // SAFETY: the call takes no pointer.
    checked(unsafe { libc::unshare(libc::CLONE_NEWNET) })?;
    let socket = UdpSocket::bind("0.0.0.0:0")?;
    // SAFETY: all zeroes is a valid request, and the call only reads it.
    checked(unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        request.ifr_name[..2].copy_from_slice(&b"lo".map(|byte| byte as _));
        request.ifr_ifru.ifru_flags = libc::IFF_UP as _;
        libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS as _, &request)
    })
}

/// The Python that `.ci/ros` has installed, if it has.
pub fn rclpy() -> Option<Command> {
    let home = crate::workspace().join("target/ros");
    let mut command = Command::new(home.join("bin/python"));
    // Shared memory would reach beyond the network namespace.
    command
        .env_clear()
        .env("FASTDDS_BUILTIN_TRANSPORTS", "UDPv4")
        .env("ROS_LOG_DIR", home.join("log"));
    home.join("installed").exists().then_some(command)
}
