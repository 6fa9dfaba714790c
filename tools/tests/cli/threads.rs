//! The threads of a child, seen and changed from outside.

use std::fs;

/// A change to the process with this id, and a word of the fix that its warning gives.
pub type Change = (fn(u32), &'static str);

pub const CHANGES: [Change; 2] = [(make_ordinary, "chrt"), (confine_to_one_cpu, "taskset")];

/// As `chrt -a -o -p 0 PID`.
pub fn make_ordinary(process: u32) {
    let parameter = libc::sched_param { sched_priority: 0 };
    // SAFETY: the call only reads the parameter.
    each_thread(process, |id| unsafe {
        libc::sched_setscheduler(id, libc::SCHED_OTHER, &parameter)
    });
}

/// As `taskset -a -c -p CPU PID`.
pub fn confine_to_one_cpu(process: u32) {
    // SAFETY: all zeroes is an empty set, and a CPU that may be used is within its size.
    let mask = unsafe {
        let mut mask: libc::cpu_set_t = std::mem::zeroed();
        libc::CPU_SET(dagrt::model::Cores::Count(1).cpus().unwrap()[0], &mut mask);
        mask
    };
    // SAFETY: the call reads no more than the mask's size.
    each_thread(process, |id| unsafe { libc::sched_setaffinity(id, size_of_val(&mask), &mask) });
}

/// The CPU time of the workers, in the kernel's ticks of 10 ms.
pub fn worker_ticks(process: u32) -> u64 {
    let ticks = |entry: fs::DirEntry| {
        let stat = fs::read_to_string(entry.path().join("stat")).ok()?;
        let (_, fields) = stat.split_once("(dagrt-worker")?.1.split_once(") ")?;
        // `utime` and `stime`.
        fields
            .split(' ')
            .skip(11)
            .take(2)
            .map(|field| field.parse::<u64>().ok())
            .sum::<Option<u64>>()
    };
    fs::read_dir(format!("/proc/{process}/task")).unwrap().flatten().filter_map(ticks).sum()
}

fn each_thread(process: u32, call: impl Fn(libc::pid_t) -> libc::c_int) {
    for entry in fs::read_dir(format!("/proc/{process}/task")).unwrap() {
        let id = entry.unwrap().file_name().to_str().unwrap().parse().unwrap();
        assert_eq!(call(id), 0, "{}", std::io::Error::last_os_error());
    }
}
