//! What a library can leave behind that runs its code later.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;

const THREADS: &str = "/proc/self/task";
/// The name of the thread that runs set-ups, which the threads that it starts inherit.
const SET_UP_THREAD: &str = "dagrt-plugins";
const KEYS: libc::pthread_key_t = 1024;
/// In `/proc/PID/stat`. A thread has it before a join of it returns.
const PF_EXITING: u64 = 4;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Leftover {
    Thread(libc::pid_t),
    /// A key of thread-specific data. Its destructor runs when any thread ends, a worker too.
    Key(libc::pthread_key_t),
}

/// The threads and keys that there are at some moment.
#[derive(Clone)]
pub struct Census {
    thread_count: u64,
    all: BTreeSet<Leftover>,
}

impl Census {
    pub fn take() -> Self {
        let thread_count = thread_count();
        let threads = fs::read_dir(THREADS).into_iter().flatten().flatten();
        let threads = threads.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let all = threads.map(Leftover::Thread).chain(keys()).collect();
        Self { thread_count, all }
    }

    /// What plugins may have added since, as of `later`.
    pub fn added(&self, later: &Self) -> Vec<Leftover> {
        let is_foreign = |leftover: &&Leftover| match leftover {
            Leftover::Thread(thread) => is_foreign(*thread),
            Leftover::Key(_) => true,
        };
        later.all.difference(&self.all).filter(is_foreign).copied().collect()
    }

    /// What has been added since, and moves on to now. It is quick if there is nothing.
    pub fn advance(&mut self) -> Vec<Leftover> {
        if self.thread_count == thread_count() && keys().all(|key| self.all.contains(&key)) {
            return Vec::new();
        }
        std::mem::replace(self, Self::take()).added(self)
    }
}

impl Leftover {
    pub fn thread(&self) -> Option<libc::pid_t> {
        if let Self::Thread(thread) = *self { Some(thread) } else { None }
    }
}

/// The address of each of the environment's entries, which `putenv` does not copy.
pub fn environment() -> impl Iterator<Item = usize> {
    unsafe extern "C" {
        static mut environ: *const usize;
    }
    // SAFETY: it is read as `getenv` reads it: null, or a list that ends with null.
    let list = unsafe { environ };
    // SAFETY: as above.
    let entry = move |index| if list.is_null() { 0 } else { unsafe { *list.add(index) } };
    (0..).map(entry).take_while(|&address| address != 0)
}

/// Plus a constant.
fn thread_count() -> u64 {
    fs::metadata(THREADS).map_or(0, |folder| folder.nlink())
}

fn keys() -> impl Iterator<Item = Leftover> {
    // SAFETY: glibc checks the key, and a value is only set to what it is.
    let exists =
        |&key: &_| unsafe { libc::pthread_setspecific(key, libc::pthread_getspecific(key)) == 0 };
    // musl checks no key, and never unloads a library.
    (0..if cfg!(target_env = "gnu") { KEYS } else { 0 }).filter(exists).map(Leftover::Key)
}

/// Whether a plugin may have started `thread`, and it still runs.
fn is_foreign(thread: libc::pid_t) -> bool {
    let stat = fs::read(format!("{THREADS}/{thread}/stat")).unwrap_or_default();
    let stat = String::from_utf8_lossy(&stat);
    let Some((name, fields)) = stat.split_once('(').and_then(|it| it.1.rsplit_once(") ")) else {
        return false;
    };
    let flags = fields.split(' ').nth(6).and_then(|flags| flags.parse::<u64>().ok());
    // A thread inherits the name of the one that starts it, but not this flag, which workers have.
    // SAFETY: the call takes no pointer.
    let is_marked =
        unsafe { libc::sched_getscheduler(thread) }.max(0) & libc::SCHED_RESET_ON_FORK != 0;
    let is_own = match name {
        "dagrt-worker" => is_marked,
        SET_UP_THREAD => false,
        _ => name.starts_with("dagrt-"),
    };
    !is_own && flags.is_none_or(|flags| flags & PF_EXITING == 0)
}
