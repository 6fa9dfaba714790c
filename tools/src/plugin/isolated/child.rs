//! The life of a child's main thread.

use std::io;
use std::os::fd::{AsFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dagrt::Mode;
use dagrt::file::TaskSetFile;
use dagrt::host::internal as host;
use dagrt::model::{self, Task};
use serde::de::DeserializeOwned;

use super::memory::{Control, Layout, SharedBuffers};
use super::messages::{Channel, News, Order, Start, send};
use super::process::{DESCRIPTORS, VERB};
use super::settings::Locking;
use super::step_threads::{self, StepThreads};
use crate::plugin::channels::Arena;
use crate::plugin::code::Code;
use crate::plugin::shared_file::checked;
use crate::plugin::{doorbell, fence, library, warnings};
use crate::process::{Exit, Failure, Interrupt, limit_arenas};

/// How often it looks at what steps have done to the signal handlers.
const TICK: Duration = Duration::from_secs(1);

static TO_PARENT: OnceLock<UnixStream> = OnceLock::new();

/// Runs as a child, if the arguments say that this process is one.
pub fn run_if_child() -> Option<Result<Exit, Failure>> {
    std::env::args_os().nth(1).filter(|verb| verb == VERB)?;
    let Ok((mut channel, memory)) = take_descriptors() else {
        return Some(Err(Failure::input(format!("`{VERB}` is only for dagrt itself to start"))));
    };
    Some(Ok(live(&mut channel, memory).map_or_else(refuse, |()| Exit::Success)))
}

fn take_descriptors() -> io::Result<(Channel, OwnedFd)> {
    // SAFETY: the commands take no pointer. Both descriptors are open, and nothing else owns them.
    let (socket, memory) = unsafe {
        checked(libc::fcntl(DESCRIPTORS[1], libc::F_GET_SEALS))?;
        for descriptor in DESCRIPTORS {
            checked(libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC))?;
        }
        (UnixStream::from_raw_fd(DESCRIPTORS[0]), OwnedFd::from_raw_fd(DESCRIPTORS[1]))
    };
    let _ = TO_PARENT.set(socket.try_clone()?);
    Ok((Channel::new(socket, usize::MAX), memory))
}

/// The task's channels, of which it may write only its own, and its doorbell.
fn take_further_descriptors(task: &Task) -> io::Result<(Vec<Arc<Arena>>, Option<OwnedFd>)> {
    let mut next = DESCRIPTORS[1];
    // SAFETY: the command takes no pointer. The descriptor is open, and nothing else owns it.
    let mut take = || unsafe {
        next += 1;
        checked(libc::fcntl(next, libc::F_SETFD, libc::FD_CLOEXEC))
            .map(|_| OwnedFd::from_raw_fd(next))
    };
    let arenas = model::channels(std::slice::from_ref(task)).into_iter().map(|channel| {
        let arena = Arena::of(channel, take()?, task.writes().any(|own| own == channel));
        arena.catch_up().map(|()| Arc::new(arena))
    });
    Ok((arenas.collect::<io::Result<_>>()?, doorbell::is_needed(task).then(take).transpose()?))
}

fn live(channel: &mut Channel, memory: OwnedFd) -> Result<(), Failure> {
    let start: Start = next(channel, || ());
    prepare(start.parent)?;
    let file = TaskSetFile::parse(&start.file).map_err(Failure::input)?;
    let task = file.tasks().first().ok_or_else(|| Failure::input("there is no task"))?;
    let cannot = |what: &'static str| move |error| of_host(task, what, error);

    let layout = Layout::new(task, start.threads);
    let control = Control::map(memory.as_fd(), &layout).map_err(cannot("map its memory"))?;
    let buffers = SharedBuffers::map(memory.as_fd(), &layout).map_err(cannot("map its buffers"))?;
    drop(memory);
    let (arenas, doorbell) = take_further_descriptors(task).map_err(cannot("map its channels"))?;
    let catch_up = || arenas.iter().try_for_each(|arena| arena.catch_up());
    let control = step_threads::answer_crashes_in(control);
    fence::observe(|place| tell(&News::Enters(place)));
    let mut code = Code::load(task, Path::new(&start.folder), Box::new(buffers), arenas.clone())?;
    tell(&News::Loaded);
    let Order::SetUp = next(channel, || ()) else { return Ok(()) };
    code.set_up(task, doorbell.as_ref().map(AsFd::as_fd))?;
    catch_up().map_err(cannot("map its channels"))?;

    let wants_lock = start.locking == Locking::Always
        || start.locking == Locking::IfRealtimeIsAllowed && host::may_be_realtime();
    let stacks = (start.threads * start.stack_size) as u64;
    let locked =
        if wants_lock { host::lock_memory(stacks) } else { Err("it was not asked to".into()) };
    if let (Err(why), Locking::Always) = (&locked, start.locking) {
        return Err(of_host(task, "lock its memory", io::Error::other(why.clone())));
    }
    let code = Arc::new(code);
    let threads = StepThreads::start(task, &code, control, start.stack_size)
        .map_err(cannot("create a thread for its steps"))?;

    let mode = if locked.is_ok() { Mode::Realtime } else { Mode::BestEffort };
    let mut told = Vec::new();
    let mut tell_warnings = || {
        fence::check();
        let current = warnings::current(mode);
        if current != told {
            tell(&News::Warnings(current.clone()));
            told = current;
        }
    };
    tell_warnings();
    tell(&News::Ready { threads: threads.ids(), unlocked: locked.err() });
    loop {
        tell(&News::Answer(match next(channel, &mut tell_warnings) {
            Order::SayIfChanged => library::has_changed(|_| true),
            Order::MapChannels => catch_up().is_ok(),
            Order::SetUp | Order::TearDown => break,
        }));
    }
    // The last of the code goes on this thread, which tears it down.
    drop(threads);
    drop(code);
    Ok(())
}

/// Makes this an ordinary process that ends with its parent, and not before.
fn prepare(parent: u32) -> Result<(), Failure> {
    // SAFETY: the name is a C string, and no other call takes a pointer.
    unsafe {
        libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
        if libc::getppid() as u32 != parent {
            Exit::Host.end_now();
        }
        libc::prctl(libc::PR_SET_NAME, c"dagrt-isolated".as_ptr());
        // Its group is not the terminal's, and using that must not stop it.
        libc::signal(libc::SIGTTOU, libc::SIG_IGN);
        libc::signal(libc::SIGTTIN, libc::SIG_IGN);
        if matches!(libc::sched_getscheduler(0), libc::SCHED_FIFO | libc::SCHED_RR) {
            step_threads::make_ordinary(0);
        }
    }
    limit_arenas();
    // A service manager may signal every process at once. The parent decides when to tear down.
    Interrupt::install().map(drop)
}

/// The next message. Without a parent to give one, the process ends.
fn next<T: DeserializeOwned>(channel: &mut Channel, mut meanwhile: impl FnMut()) -> T {
    loop {
        match channel.receive(TICK) {
            Ok(Some(message)) => return message,
            Ok(None) => meanwhile(),
            Err(_) => Exit::Host.end_now(),
        }
    }
}

fn tell(news: &News) {
    // If the parent is gone, so is this process in a moment.
    let _ = TO_PARENT.get().map(|stream| send(stream, news));
}

fn refuse(failure: Failure) -> Exit {
    let is_hosts_fault = failure.exit() == Exit::Host;
    tell(&News::Refuses { message: failure.to_string(), is_hosts_fault });
    failure.exit()
}

fn of_host(task: &Task, what: &str, error: io::Error) -> Failure {
    let name = dagrt::text::escaped(task.name());
    Failure::host(format!("task `{name}`: its process cannot {what}: {error}"))
}
