//! The guest's own settings. Each change is undone when its value is dropped.

use std::fs;
use std::path::{Path, PathBuf};

use dagrt::model::Cores;
use dagrt_testkit::{Turn, turn};

const CGROUPS: &str = "/sys/fs/cgroup";

/// Starts the watchdog. Every test calls this first.
pub fn in_guest() -> Turn {
    assert!(
        read("/proc/cmdline").split(' ').any(|option| option.starts_with("dagrt.guest=")),
        "this test changes settings of the whole machine, so it runs only under `.ci/guest`"
    );
    turn()
}

pub fn read(path: impl AsRef<Path>) -> String {
    let path = path.as_ref();
    let text = fs::read_to_string(path).unwrap_or_else(|error| panic!("{path:?}: {error}"));
    text.trim().to_owned()
}

fn write(path: &Path, value: &str) {
    fs::write(path, value).unwrap_or_else(|error| panic!("{value} to {path:?}: {error}"));
}

/// The CPUs that are not isolated.
pub fn cpus() -> Vec<usize> {
    Cores::All.cpus().unwrap()
}

pub fn last_cpu() -> usize {
    *cpus().last().unwrap()
}

/// CPUs as flags and the kernel take them.
pub fn cpu_list(cpus: &[usize]) -> String {
    cpus.iter().map(usize::to_string).collect::<Vec<_>>().join(",")
}

/// A changed file of `/proc` or `/sys`.
#[must_use]
pub struct Setting {
    path: PathBuf,
    before: String,
}

impl Setting {
    pub fn new(path: impl Into<PathBuf>, value: &str) -> Self {
        let path = path.into();
        let before = read(&path);
        write(&path, value);
        Self { path, before }
    }
}

impl Drop for Setting {
    fn drop(&mut self) {
        write(&self.path, &self.before);
    }
}

pub fn take_offline(cpu: usize) -> Setting {
    Setting::new(format!("/sys/devices/system/cpu/cpu{cpu}/online"), "0")
}

/// Turns real-time throttling and the fair server off, as `docs/deployment.md` says. A thread that a
/// busy worker outranks then never runs on that core.
#[must_use]
pub fn turn_throttling_off() -> Vec<Setting> {
    let servers = fs::read_dir("/sys/kernel/debug/sched/fair_server").into_iter().flatten();
    // Changed first and undone last. Linux 6.12 miscounts the servers' bandwidth, and while this
    // setting limits that, it can refuse a change with EBUSY.
    let global = Setting::new("/proc/sys/kernel/sched_rt_runtime_us", "-1");
    let servers = servers.map(|cpu| Setting::new(cpu.unwrap().path().join("runtime"), "0"));
    servers.chain([global]).collect()
}

/// A cgroup with a cpuset.
pub struct Cpuset(PathBuf);

impl Cpuset {
    pub fn new(cpus: &[usize]) -> Self {
        let cpuset = Self(Path::new(CGROUPS).join(format!("test-{}", std::process::id())));
        fs::create_dir(&cpuset.0).unwrap();
        cpuset.set_cpus(cpus);
        cpuset
    }

    pub fn isolated_partition(cpus: &[usize]) -> Self {
        let cpuset = Self::new(cpus);
        write(&cpuset.0.join("cpuset.cpus.partition"), "isolated");
        assert_eq!(read(cpuset.0.join("cpuset.cpus.partition")), "isolated");
        cpuset
    }

    pub fn set_cpus(&self, cpus: &[usize]) {
        write(&self.0.join("cpuset.cpus"), &cpu_list(cpus));
    }

    /// The file that takes the ids of the processes that are to join.
    pub fn members(&self) -> PathBuf {
        self.0.join("cgroup.procs")
    }
}

impl Drop for Cpuset {
    fn drop(&mut self) {
        // Removal alone would hand a partition's CPUs back only some time later.
        write(&self.0.join("cpuset.cpus.partition"), "member");
        fs::remove_dir(&self.0).unwrap();
    }
}
