//! Threads as the kernel shows them.

use std::fs;
use std::process::Command;
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// The priority of the runtime's timer threads, plus one.
const ABOVE_THE_RUNTIME: i32 = 82;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Thread(pub i32);

impl Thread {
    pub fn current() -> Self {
        Self(nix::unistd::gettid().as_raw())
    }

    /// The threads of a process whose names start with `prefix`.
    pub fn of_process(pid: u32, prefix: &str) -> Vec<Self> {
        Self::in_folder(&format!("/proc/{pid}/task"), prefix)
    }

    fn in_folder(folder: &str, prefix: &str) -> Vec<Self> {
        let named = |entry: fs::DirEntry| {
            let name = fs::read_to_string(entry.path().join("comm")).ok()?;
            let id = entry.file_name().to_str()?.parse().ok()?;
            name.starts_with(prefix).then_some(Self(id))
        };
        fs::read_dir(folder).unwrap().flatten().filter_map(named).collect()
    }

    /// 0 outside the real-time class.
    pub fn priority(self) -> i32 {
        let mut parameter = libc::sched_param { sched_priority: 0 };
        // SAFETY: the call writes only the parameter.
        assert_eq!(unsafe { libc::sched_getparam(self.0, &mut parameter) }, 0);
        parameter.sched_priority
    }

    /// Threads that it starts later do not inherit this.
    pub fn set_fifo(self, priority: i32) {
        let parameter = libc::sched_param { sched_priority: priority };
        let policy = libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK;
        // SAFETY: the call only reads the parameter.
        assert_eq!(unsafe { libc::sched_setscheduler(self.0, policy, &parameter) }, 0);
    }

    pub fn cpu_time(self) -> Duration {
        let times = super::machine::read(format!("/proc/{}/schedstat", self.0));
        Duration::from_nanos(times.split(' ').next().unwrap().parse().unwrap())
    }

    pub fn set_cpus(self, cpus: &[usize]) {
        let mut set = CpuSet::new();
        cpus.iter().for_each(|&cpu| set.set(cpu).unwrap());
        sched_setaffinity(Pid::from_raw(self.0), &set).unwrap();
    }

    pub fn cpus(self) -> Vec<usize> {
        let set = sched_getaffinity(Pid::from_raw(self.0)).unwrap();
        (0..CpuSet::count()).filter(|&cpu| set.is_set(cpu).unwrap()).collect()
    }
}

/// Kernel threads that rank above the runtime's until this is dropped.
#[must_use]
pub struct Raised(Vec<(Thread, i32)>);

impl Raised {
    pub fn kernel_threads(prefix: &str) -> Self {
        let threads = Thread::in_folder("/proc", prefix);
        assert!(!threads.is_empty(), "the kernel has no thread `{prefix}*`");
        let before = threads.iter().map(|&thread| (thread, thread.priority())).collect();
        threads.iter().for_each(|thread| thread.set_fifo(ABOVE_THE_RUNTIME));
        Self(before)
    }
}

impl Drop for Raised {
    fn drop(&mut self) {
        self.0.iter().for_each(|&(thread, priority)| thread.set_fifo(priority));
    }
}

/// Makes every thread of a process an ordinary one, as rtkit's watchdog does.
pub fn chrt_all_to_ordinary(pid: u32) {
    apply_to(pid, "chrt", &["--all-tasks", "--other", "--pid", "0"]);
}

pub fn taskset_all(pid: u32, cpu: usize) {
    apply_to(pid, "taskset", &["--all-tasks", "--cpu-list", "--pid", &cpu.to_string()]);
}

fn apply_to(pid: u32, program: &str, arguments: &[&str]) {
    let output = Command::new(program).args(arguments).arg(pid.to_string()).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}
