//! Keeping a flood from using up the process's memory.
//!
//! DDS reads a socket until it is empty, and only then handles and frees what it has read. A sender that is
//! faster than that would keep it reading for ever. Such a socket overflows, so whenever one has, the kernel
//! is made to drop what comes until it is empty.

use std::net::UdpSocket;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;

use crate::threads::Stop;

/// DDS can read some 100 MB in this time.
const PASS: Duration = Duration::from_millis(50);
const GLANCE: Duration = Duration::from_millis(1);
/// A domain has so many UDP ports, from the first.
const PORTS: u16 = 250;
const FIRST_PORT: u16 = 7400;

pub(crate) struct Valve {
    socket: UdpSocket,
    /// How many datagrams the kernel had dropped when it was last opened.
    drops: u32,
}

/// This process's sockets on the ports of a domain.
pub(crate) fn sockets(domain: u16) -> Vec<RawFd> {
    let is_in_domain = |&fd: &RawFd| {
        // SAFETY: all zeroes is a valid address, and the call writes no more than `length`.
        let (outcome, address) = unsafe {
            let mut address: libc::sockaddr_in = std::mem::zeroed();
            let mut length = size_of_val(&address) as libc::socklen_t;
            (libc::getsockname(fd, (&raw mut address).cast(), &mut length), address)
        };
        let port = u16::from_be(address.sin_port).checked_sub(FIRST_PORT);
        outcome == 0
            && i32::from(address.sin_family) == libc::AF_INET
            && port.is_some_and(|port| port / PORTS == domain)
            && option::<1>(fd, libc::SO_TYPE) == [libc::SOCK_DGRAM as u32]
    };
    let all = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    all.filter_map(|it| it.file_name().to_str()?.parse().ok()).filter(is_in_domain).collect()
}

pub(crate) fn run(mut valves: Vec<Valve>, stop: &Stop) {
    while !stop.is_due() {
        valves.iter_mut().for_each(Valve::relieve);
        std::thread::park_timeout(PASS);
    }
}

impl Valve {
    /// For one of [`sockets`] that DDS has just opened.
    pub(crate) fn new(fd: RawFd) -> Option<Self> {
        // SAFETY: DDS keeps it open for as long as its participant lives, which the caller holds.
        let socket = unsafe { BorrowedFd::borrow_raw(fd) }.try_clone_to_owned().ok()?.into();
        Some(Self { socket, drops: 0 })
    }

    fn relieve(&mut self) {
        if self.memory(libc::SK_MEMINFO_DROPS) == self.drops {
            return;
        }
        self.set_filter(libc::SO_ATTACH_FILTER);
        for _ in 0..PASS.as_millis() {
            let is_empty = self.memory(libc::SK_MEMINFO_RMEM_ALLOC) == 0;
            // Once more after that, for the reader to see it.
            std::thread::sleep(GLANCE);
            if is_empty {
                break;
            }
        }
        self.set_filter(libc::SO_DETACH_FILTER);
        self.drops = self.memory(libc::SK_MEMINFO_DROPS);
    }

    fn memory(&self, figure: i32) -> u32 {
        option::<9>(self.socket.as_raw_fd(), libc::SO_MEMINFO)[figure as usize]
    }

    /// Attaches or detaches one that keeps nothing. That needs no privilege.
    fn set_filter(&self, how: i32) {
        let mut nothing = libc::sock_filter { code: libc::BPF_RET as u16, jt: 0, jf: 0, k: 0 };
        let program = libc::sock_fprog { len: 1, filter: &raw mut nothing };
        let (fd, length) = (self.socket.as_raw_fd(), size_of_val(&program) as libc::socklen_t);
        // SAFETY: the call only reads the program and its one instruction.
        unsafe { libc::setsockopt(fd, libc::SOL_SOCKET, how, (&raw const program).cast(), length) };
    }
}

/// Zeroes if the kernel does not tell.
fn option<const N: usize>(fd: RawFd, name: i32) -> [u32; N] {
    let (mut values, mut length) = ([0; N], size_of::<[u32; N]>() as libc::socklen_t);
    // SAFETY: the call writes no more than `length`.
    unsafe {
        libc::getsockopt(fd, libc::SOL_SOCKET, name, values.as_mut_ptr().cast(), &mut length)
    };
    values
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_that_is_slower_than_its_sender_gets_to_the_end_and_then_hears_more() {
        let [reader, sender] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        reader.set_nonblocking(true).unwrap();
        let send = || _ = sender.send_to(&[0; 60_000], reader.local_addr().unwrap());
        let mut valve = Valve::new(reader.as_raw_fd()).unwrap();
        (0..200).for_each(|_| send());
        // Two come for each that it reads.
        let reads = |most| {
            (0..most)
                .take_while(|_| reader.recv(&mut [0]).inspect(|_| (send(), send()).0).is_ok())
                .count()
        };
        assert_eq!(reads(1000), 1000);
        std::thread::scope(|scope| {
            let reading = scope.spawn(|| reads(5_000_000));
            while !reading.is_finished() {
                valve.relieve();
            }
            assert!(reading.join().unwrap() < 5_000_000);
        });
        send();
        dagrt_testkit::eventually("it is open again", || reader.recv(&mut [0]).is_ok());
    }
}
