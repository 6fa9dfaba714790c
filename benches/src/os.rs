//! The system calls that give the peers what dagrt gives its own workers.

use std::io;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use dagrt::model::Cores;

/// The workers' priority, dagrt's and the peers' alike.
pub const PRIORITY: i32 = 80;

/// The two CPUs that everything runs on.
pub fn cpus() -> [usize; 2] {
    static CPUS: std::sync::OnceLock<[usize; 2]> = std::sync::OnceLock::new();
    let choose = || {
        Cores::Count(2)
            .cpus()
            .and_then(|cpus| cpus.try_into().ok())
            .expect("the benchmarks need two CPUs")
    };
    *CPUS.get_or_init(choose)
}

fn read(clock: libc::clockid_t) -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is valid for the write.
    unsafe { libc::clock_gettime(clock, &mut time) };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

pub fn now() -> u64 {
    read(libc::CLOCK_MONOTONIC)
}

pub fn thread_cpu_time() -> u64 {
    read(libc::CLOCK_THREAD_CPUTIME_ID)
}

pub fn process_cpu_time() -> u64 {
    read(libc::CLOCK_PROCESS_CPUTIME_ID)
}

/// For how long the hypervisor has kept the two CPUs waiting since they booted.
pub fn stolen_time() -> Duration {
    time_in_column(7)
}

pub fn idle_time() -> Duration {
    time_in_column(3)
}

/// The sum for the two CPUs, from `/proc/stat`, in steps of 10 ms.
fn time_in_column(column: usize) -> Duration {
    let stat = std::fs::read_to_string("/proc/stat").expect("/proc is mounted");
    let ticks = |cpu: usize| -> Option<u64> {
        let line = stat.lines().find_map(|line| line.strip_prefix(&format!("cpu{cpu} ")))?;
        line.split(' ').nth(column)?.parse().ok()
    };
    let ticks: Option<u64> = cpus().into_iter().map(ticks).sum();
    Duration::from_millis(10 * ticks.expect("/proc/stat has the column"))
}

/// `instant` on the clock that [`now`] reads.
pub fn time_of(instant: Instant) -> u64 {
    static SAME_MOMENT: LazyLock<(u64, Instant)> = LazyLock::new(|| {
        let readings = (0..16).map(|_| (now(), Instant::now(), now()));
        let tightest = readings.min_by_key(|&(before, _, after)| after - before);
        tightest.map(|(before, instant, _)| (before, instant)).expect("there are readings")
    });
    let (time, then) = *SAME_MOMENT;
    time + (instant - then).as_nanos() as u64 - (then - instant).as_nanos() as u64
}

pub fn sleep_until(time: u64) {
    let time = libc::timespec {
        tv_sec: (time / 1_000_000_000) as _,
        tv_nsec: (time % 1_000_000_000) as _,
    };
    // SAFETY: the call only reads `time`.
    while unsafe {
        libc::clock_nanosleep(
            libc::CLOCK_MONOTONIC,
            libc::TIMER_ABSTIME,
            &time,
            std::ptr::null_mut(),
        )
    } != 0
    {}
}

fn checked(result: i64) -> io::Result<()> {
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

pub fn pin(cpus: &[usize]) {
    // SAFETY: all zeroes is the empty set, and the call only reads it.
    let result = unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        cpus.iter().for_each(|&cpu| libc::CPU_SET(cpu, &mut set));
        libc::sched_setaffinity(0, size_of_val(&set), &set)
    };
    checked(result.into()).expect("the thread is pinned");
}

fn set_policy(
    policy: i32,
    priority: i32,
    [runtime, deadline, period]: [Duration; 3],
) -> io::Result<()> {
    let attributes = libc::sched_attr {
        size: size_of::<libc::sched_attr>() as u32,
        sched_policy: policy as u32,
        sched_flags: if policy == libc::SCHED_DEADLINE {
            libc::SCHED_FLAG_RECLAIM as u64
        } else {
            0
        },
        sched_nice: 0,
        sched_priority: priority as u32,
        sched_runtime: runtime.as_nanos() as u64,
        sched_deadline: deadline.as_nanos() as u64,
        sched_period: period.as_nanos() as u64,
    };
    // SAFETY: the call only reads `attributes`.
    checked(unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &attributes, 0) })
}

pub fn set_fifo(priority: i32) -> io::Result<()> {
    set_policy(libc::SCHED_FIFO, priority, Default::default())
}

pub fn set_deadline(runtime: Duration, deadline: Duration, period: Duration) -> io::Result<()> {
    set_policy(libc::SCHED_DEADLINE, 0, [runtime, deadline, period])
}

/// Runs `measure` while a thread of the lowest class spins on each CPU, as `idle=poll` would.
/// That is for the peers what `idle: awake` is for dagrt, which never runs beside this.
pub fn without_halting<T>(measure: impl FnOnce() -> T) -> T {
    let is_over = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        for cpu in cpus() {
            scope.spawn(move || {
                pin(&[cpu]);
                set_policy(libc::SCHED_IDLE, 0, Default::default())
                    .expect("any thread may lower itself");
                // Like dagrt's own, it spins on the clock, which leaves most to an SMT sibling.
                while !is_over.load(Ordering::Relaxed) {
                    now();
                }
            });
        }
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(measure));
        is_over.store(true, Ordering::Relaxed);
        result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// Makes the calling thread worker number `index` of a pool.
pub fn become_worker(index: usize) {
    pin(&[cpus()[index % 2]]);
    set_fifo(PRIORITY).expect("the benchmarks need SCHED_FIFO");
}

pub fn lock_memory() -> io::Result<()> {
    // SAFETY: the call takes no pointer.
    checked(unsafe { libc::mlockall(libc::MCL_CURRENT | libc::MCL_FUTURE) }.into())
}
