//! A thread's policy, affinity and CPU clock.

use std::cell::Cell;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;

use nix::errno::Errno;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::resource::{Resource, UsageWho, getrlimit, getrusage};
use nix::unistd::Pid;

use super::tid::own_tid;
use super::{busy_time, clock};
use crate::model::Nanos;

thread_local! {
    static TAG: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
}

/// Two words that the calling thread stored with [`set_own_tag`], or zeroes.
pub(crate) fn own_tag() -> (usize, usize) {
    TAG.get()
}

pub(crate) fn set_own_tag(tag: (usize, usize)) {
    TAG.set(tag);
}

/// How often the calling thread has slept in the kernel.
pub(crate) fn own_sleeps() -> u64 {
    getrusage(UsageWho::RUSAGE_THREAD).map_or(0, |usage| usage.voluntary_context_switches() as u64)
}

/// Whether the process may set affinities at all, which a seccomp filter can forbid.
pub(crate) fn may_pin() -> io::Result<()> {
    // The kernel itself refuses an empty mask as invalid, and changes nothing.
    match sched_setaffinity(Pid::from_raw(0), &CpuSet::new()) {
        Ok(()) | Err(Errno::EINVAL) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// Controls one thread. It must not be used once that thread has ended.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Thread {
    tid: Pid,
    cpu_clock: libc::clockid_t,
}

impl Thread {
    pub(crate) fn current() -> Self {
        let mut cpu_clock = 0;
        // SAFETY: the calling thread is alive, and `cpu_clock` is valid for the write.
        unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut cpu_clock) };
        Self { tid: Pid::from_raw(own_tid() as i32), cpu_clock }
    }

    /// A thread of another process, with the CPU clock of all of that.
    pub(super) fn of_process(process: u32, id: u32) -> Option<Self> {
        let tid = Pid::from_raw(i32::try_from(id).ok().filter(|&id| id > 0)?);
        let clock = nix::time::clock_getcpuclockid(Pid::from_raw(process as i32)).ok()?;
        Some(Self { tid, cpu_clock: clock.as_raw() })
    }

    /// The kernel's id of the thread.
    pub(crate) fn id(self) -> u32 {
        self.tid.as_raw() as u32
    }

    pub(crate) fn cpu_time(self) -> Nanos {
        clock::read(self.cpu_clock)
    }

    /// Whether the thread with this [`id`](Self::id) sleeps in the kernel or is stopped right now,
    /// as opposed to waiting for a CPU. Only `/proc` tells. That takes no allocation, but it can wait
    /// for ordinary threads.
    pub(crate) fn is_asleep(id: u32) -> Option<bool> {
        let mut path = io::Cursor::new([0; 40]);
        write!(path, "/proc/{id}/task/{id}/stat").ok()?;
        let path = OsStr::from_bytes(&path.get_ref()[..path.position() as usize]);
        // The line begins `tid (name) state`, and a name has at most 15 bytes.
        let mut line = [0; 40];
        File::open(path).ok()?.read_exact(&mut line).ok()?;
        let state = line.get(line.iter().rposition(|&byte| byte == b')')? + 2)?;
        Some(*state != b'R')
    }

    /// Sets `SCHED_FIFO` with this priority or, for zero, `SCHED_OTHER`. Children of the thread
    /// never inherit it.
    pub(crate) fn set_priority(self, priority: u8) -> io::Result<()> {
        let parameter = i32::from(priority);
        // SAFETY: the kernel's `sched_param` is one `int`, which it only reads. The C library's
        // wrapper is not used because musl's does nothing.
        let result = unsafe {
            libc::syscall(
                libc::SYS_sched_setscheduler,
                self.tid.as_raw(),
                policy(priority),
                &parameter,
            )
        };
        if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }

    /// As [`set_priority`](Self::set_priority), and reads the result back.
    pub(crate) fn set_priority_checked(self, priority: u8) -> io::Result<()> {
        self.set_priority(priority)?;
        if !self.has_priority(priority) {
            return Err(io::Error::other("the kernel accepted the policy but did not apply it"));
        }
        Ok(())
    }

    /// Whether it is `SCHED_FIFO` with this priority or, for zero, not real-time. A priority that it
    /// has inherited through a lock does not show.
    pub(crate) fn has_priority(self, priority: u8) -> bool {
        let mut parameter = -1i32;
        // SAFETY: the first call writes one `int`; the second takes no pointer.
        let found = unsafe {
            libc::syscall(libc::SYS_sched_getparam, self.tid.as_raw(), &mut parameter);
            libc::syscall(libc::SYS_sched_getscheduler, self.tid.as_raw())
        };
        let is_expected = match found as i32 & !libc::SCHED_RESET_ON_FORK {
            libc::SCHED_FIFO => priority > 0,
            libc::SCHED_OTHER | libc::SCHED_BATCH | libc::SCHED_IDLE => priority == 0,
            _ => false,
        };
        is_expected && parameter == i32::from(priority)
    }

    /// Whether its limit or its capabilities let it raise a thread to `priority`. If the kernel does
    /// not tell, they are taken to.
    pub(crate) fn may_take(self, priority: u8) -> bool {
        const VERSION_3: u32 = 0x2008_0522;
        const CAP_SYS_NICE: u32 = 1 << 23;
        if getrlimit(Resource::RLIMIT_RTPRIO).is_ok_and(|(limit, _)| limit >= priority.into()) {
            return true;
        }
        // The effective set comes first.
        let (mut header, mut sets) = ([VERSION_3, self.id()], [0_u32; 6]);
        // SAFETY: the two arrays have the layout of the kernel's header and of its two sets.
        let read = unsafe { libc::syscall(libc::SYS_capget, &mut header, &mut sets) };
        read != 0 || sets[0] & CAP_SYS_NICE != 0
    }

    /// Moves the thread to `cpu`. If it was preempted inside the kernel, where it may not migrate,
    /// this waits until it has run again.
    pub(crate) fn pin(self, cpu: usize) -> io::Result<()> {
        busy_time::note_move(cpu);
        self.pin_to_any(&[cpu])
    }

    pub(crate) fn pin_to_any(self, cpus: &[usize]) -> io::Result<()> {
        Ok(sched_setaffinity(self.tid, &mask(cpus)?)?)
    }

    /// Confines the thread to `cpus`, and reads the mask back.
    pub(crate) fn pin_checked(self, cpus: &[usize]) -> io::Result<()> {
        self.pin_to_any(cpus)?;
        if !self.is_pinned_to(cpus) {
            return Err(io::Error::other(
                "the kernel accepted the mask but did not apply all of it",
            ));
        }
        Ok(())
    }

    /// Whether it may run on just these CPUs. One that is offline is never among them.
    pub(crate) fn is_pinned_to(self, cpus: &[usize]) -> bool {
        sched_getaffinity(self.tid).is_ok_and(|found| mask(cpus).is_ok_and(|mask| mask == found))
    }
}

fn policy(priority: u8) -> i32 {
    libc::SCHED_RESET_ON_FORK | if priority == 0 { libc::SCHED_OTHER } else { libc::SCHED_FIFO }
}

fn mask(cpus: &[usize]) -> io::Result<CpuSet> {
    let mut mask = CpuSet::new();
    cpus.iter().try_for_each(|&cpu| mask.set(cpu))?;
    Ok(mask)
}
