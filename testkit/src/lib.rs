//! What dagrt's own tests share: taking turns on the cores, a watchdog, and honest skipping.

mod allocator;
mod count;
mod ros;

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

pub use allocator::Counting;
pub use count::Count;
pub use ros::{keep_to_loopback, rclpy};

const WATCHDOG: Duration = Duration::from_secs(120);
static TIME_SCALE: LazyLock<u32> = LazyLock::new(|| {
    std::env::var("DAGRT_TEST_TIME_SCALE")
        .map_or(1, |text| text.parse().expect("DAGRT_TEST_TIME_SCALE is a whole number"))
});

/// A test's turn on the cores. While it lives no other test, in any process, has one.
pub struct Turn {
    _lock: File,
    _watchdog: mpsc::Sender<()>,
}

/// Waits for a turn, and aborts the process if the turn lasts longer than two minutes.
pub fn turn() -> Turn {
    let path = std::env::temp_dir().join("dagrt-tests.lock");
    // Another user may own the file; locking needs only to read it.
    let lock = File::open(&path).or_else(|_| File::create(&path)).expect("the lock file opens");
    lock.lock().expect("the lock is taken");
    let (watchdog, ended) = mpsc::channel();
    let test = test_name();
    std::thread::spawn(move || {
        // Above every worker, so that a spinning one cannot starve the watchdog.
        try_fifo(99);
        if ended.recv_timeout(WATCHDOG) == Err(RecvTimeoutError::Timeout) {
            let _ = writeln!(std::io::stderr(), "watchdog: {test} hangs");
            std::process::abort();
        }
    });
    Turn { _lock: lock, _watchdog: watchdog }
}

/// A [`turn`] on two or more cores with real-time privileges. Without them the test is skipped.
pub fn realtime_turn() -> Option<Turn> {
    let privileged = std::thread::spawn(|| try_fifo(99)).join().expect("the probe ends");
    if !privileged || !may_lock_memory() {
        return skip("needs SCHED_FIFO and locked memory");
    }
    if std::thread::available_parallelism().map_or(1, usize::from) < 2 {
        return skip("needs two cores");
    }
    Some(turn())
}

/// Runs `body` in a new process of this test binary, for a test that changes its process for good
/// or needs it to itself. This process holds the `turn` meanwhile.
pub fn in_own_process(turn: impl FnOnce() -> Option<Turn>, body: impl FnOnce()) {
    const MARK: &str = "DAGRT_TEST_IN_OWN_PROCESS";
    if std::env::var_os(MARK).is_some() {
        return body();
    }
    let Some(_turn) = turn() else { return };
    let child = Command::new("timeout")
        .args(["-s", "KILL", "100"])
        .arg(std::env::current_exe().expect("the test binary has a path"))
        .args(["--exact", &test_name(), "--nocapture"])
        .env(MARK, "1")
        .output()
        .expect("the test binary starts");
    let [out, err] = [&child.stdout, &child.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(child.status.success() && out.contains("1 passed"), "{}\n{out}\n{err}", child.status);
}

/// A path under the `shared` folder beside the checkout. Without it the test is skipped.
pub fn shared(relative: &str) -> Option<PathBuf> {
    let path = workspace().join("../shared").join(relative);
    if path.exists() { Some(path) } else { skip(&format!("needs ../shared/{relative}")) }
}

/// A program on the `PATH`. Without it the test is skipped.
pub fn program(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path).map(|dir| dir.join(name)).find(|file| file.is_file());
    found.or_else(|| skip(&format!("needs `{name}`")))
}

/// Says that the test was skipped, past the harness's capture. In CI it fails the test instead.
pub fn skip<T>(reason: &str) -> Option<T> {
    assert!(
        std::env::var_os("CI").is_none(),
        "no test may be skipped in CI, but this one {reason}"
    );
    let _ = writeln!(std::io::stderr(), "SKIPPED {}: {reason}", test_name());
    None
}

/// The checkout's root.
pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the crate is inside the workspace")
}

/// A time that suits a real machine, lengthened by the factor in `DAGRT_TEST_TIME_SCALE`. The
/// emulated machines set that, since the runtime's own work takes longer there.
pub fn scaled(time: Duration) -> Duration {
    time * *TIME_SCALE
}

/// A number of repetitions that suits a real machine, or a quarter of it in an emulated one.
pub fn lightened(count: u64) -> u64 {
    if *TIME_SCALE > 1 { count.div_ceil(4) } else { count }
}

/// Polls until `done`, and panics with `what` after 30 seconds.
pub fn eventually(what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < Duration::from_secs(30), "never happened: {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}

fn test_name() -> String {
    std::thread::current().name().unwrap_or("a test").to_owned()
}

fn try_fifo(priority: i32) -> bool {
    // SAFETY: all zeroes is a valid `sched_param`, and the call only reads it.
    unsafe {
        let mut parameter: libc::sched_param = std::mem::zeroed();
        parameter.sched_priority = priority;
        libc::sched_setscheduler(0, libc::SCHED_FIFO, &parameter) == 0
    }
}

fn may_lock_memory() -> bool {
    const CAP_IPC_LOCK: u64 = 1 << 14;
    let field = |file: &str, key: &str| {
        let text = std::fs::read_to_string(file).unwrap_or_default();
        text.lines().find_map(|line| Some(line.strip_prefix(key)?.trim().to_owned()))
    };
    let capabilities =
        field("/proc/self/status", "CapEff:").and_then(|hex| u64::from_str_radix(&hex, 16).ok());
    capabilities.is_some_and(|set| set & CAP_IPC_LOCK != 0)
        || field("/proc/self/limits", "Max locked memory")
            .is_some_and(|limit| limit.starts_with("unlimited"))
}
