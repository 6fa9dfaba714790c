//! The calling thread as one that runs only in idle time. Nothing here allocates.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;

use crate::model::Nanos;

/// The shortest slice that the kernel grants.
const SLICE: Nanos = Nanos::micros(100);

/// Sets `SCHED_IDLE`, which needs no privilege.
///
/// Beside a busy thread, such a one waits over 300 times as long as it last ran. So it first asks
/// for a short slice, which Linux grants from 6.12, and only to a thread in an ordinary class.
pub(crate) fn enter() -> io::Result<()> {
    // SAFETY: all zeroes is a valid `sched_attr`, and the calls only read what they are given. The
    // kernel's `sched_param` is one `int`.
    unsafe {
        let mut attributes: libc::sched_attr = std::mem::zeroed();
        attributes.size = size_of_val(&attributes) as u32;
        attributes.sched_policy = libc::SCHED_BATCH as u32;
        attributes.sched_flags = libc::SCHED_FLAG_RESET_ON_FORK as u64;
        attributes.sched_nice = libc::getpriority(libc::PRIO_PROCESS, 0);
        attributes.sched_runtime = SLICE.0;
        libc::syscall(libc::SYS_sched_setattr, 0, &attributes, 0);
        // Without privileges a thread cannot clear the flag, which it may have been given.
        let policy = libc::SCHED_IDLE | libc::SCHED_RESET_ON_FORK;
        if libc::syscall(libc::SYS_sched_setscheduler, 0, policy, &0_i32) != 0 {
            return Err(io::Error::last_os_error());
        }
    }
    if is_in() { Ok(()) } else { Err(io::ErrorKind::Unsupported.into()) }
}

pub(crate) fn is_in() -> bool {
    // SAFETY: the call takes no pointer.
    let policy = unsafe { libc::syscall(libc::SYS_sched_getscheduler, 0) };
    policy as i32 & !libc::SCHED_RESET_ON_FORK == libc::SCHED_IDLE
}

/// For how long the thread that opened this has been ready while another had its CPU. A stall of
/// the hypervisor does not count while the thread has the CPU itself.
pub(crate) struct WaitClock(File);

impl WaitClock {
    /// `None` if the kernel does not keep that time.
    pub(crate) fn open() -> Option<Self> {
        let clock = Self(File::open("/proc/thread-self/schedstat").ok()?);
        // The third field counts its turns on a CPU.
        (clock.field(2)? > 0).then_some(clock)
    }

    pub(crate) fn read(&self) -> Option<Nanos> {
        self.field(1).map(Nanos)
    }

    fn field(&self, index: usize) -> Option<u64> {
        let mut line = [0; 64];
        let length = self.0.read_at(&mut line, 0).ok()?;
        number(&line[..length], index)
    }
}

/// For how many hundredths of a second `cpu` has had nothing to run.
pub(crate) fn idle_ticks(cpu: usize) -> Option<u64> {
    idle_ticks_in(File::open("/proc/stat").ok()?, cpu)
}

fn idle_ticks_in(mut stat: impl Read, cpu: usize) -> Option<u64> {
    let mut name = io::Cursor::new([0; 24]);
    write!(name, "cpu{cpu} ").ok()?;
    let name = &name.get_ref()[..name.position() as usize];
    let (mut chunk, mut line, mut length) = ([0; 1024], [0; 256], 0);
    loop {
        let count = stat.read(&mut chunk).ok().filter(|&count| count > 0)?;
        for &byte in &chunk[..count] {
            if byte != b'\n' {
                // The CPUs' lines come first, and are shorter.
                *line.get_mut(length)? = byte;
                length += 1;
            } else if let Some(times) = line[..std::mem::take(&mut length)].strip_prefix(name) {
                // It is called `iowait` while some thread that last ran here waits for a device.
                return Some(number(times, 3)? + number(times, 4)?);
            }
        }
    }
}

fn number(line: &[u8], index: usize) -> Option<u64> {
    std::str::from_utf8(line).ok()?.split_whitespace().nth(index)?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_cpus_idle_time_is_found_in_a_long_table_and_an_offline_one_has_none() {
        let line = |cpu| format!("cpu{cpu} 1111 2222 3333 {} 7 0 9 0 0 0\n", 1000 * cpu);
        let lines: String = (0..200).filter(|&cpu| cpu != 1).map(line).collect();
        let stat = format!("cpu  1 2 3 4 5 6 7 8 0 0\n{lines}intr{}\n", " 0".repeat(500));
        for cpu in (0..201).rev() {
            let expected = (cpu != 1 && cpu != 200).then_some(1000 * cpu as u64 + 7);
            assert_eq!(idle_ticks_in(stat.as_bytes(), cpu), expected);
        }
    }
}
