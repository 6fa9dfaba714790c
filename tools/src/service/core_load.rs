//! How busy each of the service's CPUs has been, with its tasks and with anything else.
//!
//! Busy time is the time that has passed less the kernel's idle time. A tickless kernel measures
//! that exactly, whereas it samples its own busy times at each tick, which periodic tasks can evade.
//! A CPU that is kept awake is never idle, so the time of the thread that keeps it so counts as that.

use std::fs;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use dagrt::model::Idle;

pub struct CoreLoad {
    idle: Idle,
    since: Instant,
    cores: Mutex<Vec<Core>>,
}

struct Core {
    cpu: usize,
    idle_at_start: Duration,
    busy: Duration,
    /// The `stat` file of the thread that keeps it awake, once that has been found.
    spinner: Option<PathBuf>,
}

impl CoreLoad {
    pub fn new(cpus: &[usize], idle: Idle) -> Self {
        let stat = read_stat();
        let core = |&cpu| {
            let idle_at_start = idle_time(&stat, cpu)?;
            Some(Core { cpu, idle_at_start, busy: Duration::ZERO, spinner: None })
        };
        Self {
            idle,
            since: Instant::now(),
            cores: Mutex::new(cpus.iter().filter_map(core).collect()),
        }
    }

    /// Each CPU that the kernel reports on, with its busy time since the start. None ever falls.
    pub fn busy(&self) -> Vec<(usize, Duration)> {
        // The clock comes first, so that a delay here is not counted as load.
        let (passed, stat) = (self.since.elapsed(), read_stat());
        let update = |core: &mut Core| {
            let idle = idle_time(&stat, core.cpu)?.saturating_sub(core.idle_at_start);
            let spun = core.spinner.as_ref().and_then(|it| spinning(&fs::read_to_string(it).ok()?));
            let idle = idle + spun.unwrap_or_default().1;
            core.busy = core.busy.max(passed.saturating_sub(idle));
            Some((core.cpu, core.busy))
        };
        let mut cores = self.cores.lock().unwrap_or_else(PoisonError::into_inner);
        if self.idle == Idle::Awake && cores.iter().any(|core| core.spinner.is_none()) {
            find_spinners(&mut cores);
        }
        cores.iter_mut().filter_map(update).collect()
    }
}

fn find_spinners(cores: &mut [Core]) {
    for thread in fs::read_dir("/proc/self/task").into_iter().flatten().flatten() {
        let path = thread.path().join("stat");
        // One that has hardly run may not have reached its CPU yet.
        if let Some((cpu, time)) = spinning(&fs::read_to_string(&path).unwrap_or_default())
            && let Some(core) = cores.iter_mut().find(|core| core.cpu == cpu && !time.is_zero())
        {
            core.spinner = Some(path);
        }
    }
}

/// The CPU and the CPU time in a thread's `stat`, if that thread keeps a CPU awake.
fn spinning(stat: &str) -> Option<(usize, Duration)> {
    let columns: Vec<&str> = stat.split_once(" (dagrt-awake) ")?.1.split(' ').collect();
    Some((columns.get(36)?.parse().ok()?, sum_of_ticks(columns.get(11..13)?.iter().copied())?))
}

fn read_stat() -> String {
    fs::read_to_string("/proc/stat").unwrap_or_default()
}

/// The `idle` and `iowait` columns of a CPU's line.
fn idle_time(stat: &str, cpu: usize) -> Option<Duration> {
    let label = format!("cpu{cpu} ");
    let columns = stat.lines().find_map(|line| line.strip_prefix(&label))?.split_whitespace();
    sum_of_ticks(columns.skip(3).take(2))
}

fn sum_of_ticks<'a>(columns: impl Iterator<Item = &'a str>) -> Option<Duration> {
    let ticks = columns.map(|text| text.parse::<u64>().ok()).sum::<Option<u64>>()?;
    // SAFETY: `sysconf` has no precondition.
    let per_second = unsafe { libc::sysconf(libc::_SC_CLK_TCK) };
    Duration::from_secs(ticks).checked_div(per_second.try_into().ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_time_is_the_idle_and_iowait_of_that_very_cpu() {
        let stat = "cpu  9 9 9 900 900 9\ncpu10 1 2 3 700 700 6\ncpu1 1 2 3 140 10 6 7\n";
        assert_eq!(idle_time(stat, 1), Some(Duration::from_millis(1500)));
        assert_eq!(idle_time(stat, 2), None);
    }

    #[test]
    fn a_thread_that_keeps_a_cpu_awake_is_known_by_its_name() {
        let stat = format!("7 (dagrt-awake) R {}120 30 {}3 0 5", "1 ".repeat(10), "1 ".repeat(23));
        assert_eq!(spinning(&stat), Some((3, Duration::from_millis(1500))));
        assert_eq!(spinning(&stat.replace("awake", "worker")), None);
    }
}
