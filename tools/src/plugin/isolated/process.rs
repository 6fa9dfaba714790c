//! Starting a child without forking this process, and seeing to it that nothing of it is left.

use std::ffi::{CString, c_char, c_int};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;

use super::lifeline::Lifeline;
use crate::plugin::shared_file::checked;

/// The first argument, which makes the executable a child.
pub const VERB: &str = "isolated-task";
/// Where a child finds its socket and its shared memory. Its channels follow, and then its doorbell.
pub const DESCRIPTORS: [c_int; 2] = [3, 4];
/// A child must not speak for the service.
const WITHHELD: [&str; 3] = ["NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"];

/// A child, which leads a process group. Its id stays its own until the drop, which kills the group
/// and reaps it.
pub struct Process {
    pid: libc::pid_t,
    lifeline: Lifeline,
}

impl Process {
    /// The calling thread must outlive the child, which dies with it. `label` is for `ps`.
    pub fn spawn(label: &str, descriptors: &[BorrowedFd]) -> io::Result<Self> {
        let lifeline = Lifeline::new()?;
        let process = Self { pid: spawn(label, descriptors)?, lifeline };
        process.lifeline.tie(process.pid)?;
        Ok(process)
    }

    pub fn id(&self) -> u32 {
        self.pid as u32
    }

    /// How it has ended, as a predicate, and whether that was an exit with status 0.
    pub fn ending(&self) -> Option<(String, bool)> {
        let Ok(info) = self.wait(libc::WNOHANG | libc::WNOWAIT) else {
            return Some(("has ended".into(), true));
        };
        // SAFETY: the call has filled in a child's details, or left zeroes.
        let (pid, status) = unsafe { (info.si_pid(), info.si_status()) };
        (pid != 0).then(|| match info.si_code {
            libc::CLD_EXITED => (format!("exited with status {status}"), status == 0),
            _ => match signal_hook::low_level::signal_name(status) {
                Some(name) => (format!("was killed by {name}"), false),
                None => (format!("was killed by signal {status}"), false),
            },
        })
    }

    /// Kills the group, and waits until the child is dead.
    pub fn kill(&self) {
        // If a plugin of this process has reaped it, its id may be another's by now.
        if self.wait(libc::WNOHANG | libc::WNOWAIT).is_ok() {
            // The child may have left its group.
            for target in [-self.pid, self.pid] {
                // SAFETY: the call takes no pointer.
                unsafe { libc::kill(target, libc::SIGKILL) };
            }
            let _ = self.wait(libc::WNOWAIT);
        }
    }

    fn wait(&self, flags: c_int) -> io::Result<libc::siginfo_t> {
        wait(libc::P_PID, self.id(), flags)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        // The first process of a container inherits the child's children.
        if self.wait(0).is_ok() {
            while wait(libc::P_PGID, self.id(), 0).is_ok() {}
        }
    }
}

fn wait(kind: libc::idtype_t, id: u32, flags: c_int) -> io::Result<libc::siginfo_t> {
    loop {
        // SAFETY: all zeroes is a valid `siginfo_t`, which the call fills in.
        let (result, info) = unsafe {
            let mut info = std::mem::zeroed();
            (checked(libc::waitid(kind, id, &mut info, libc::WEXITED | flags)), info)
        };
        if !result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::Interrupted) {
            return result.map(|_| info);
        }
    }
}

fn spawn(label: &str, descriptors: &[BorrowedFd]) -> io::Result<libc::pid_t> {
    let label = dagrt::text::escaped(label).to_string();
    let arguments = ["dagrt", VERB, &label].map(CString::new);
    let arguments: Vec<CString> = arguments.into_iter().collect::<Result<_, _>>()?;
    let variables = std::env::vars_os().filter(|(name, _)| !WITHHELD.iter().any(|it| name == it));
    let variables = variables
        .map(|(name, value)| CString::new([name.into_vec(), value.into_vec()].join(&b'=')));
    let variables: Vec<CString> = variables.collect::<Result<_, _>>()?;
    let [arguments, variables] = [&arguments, &variables].map(|texts| -> Vec<*mut c_char> {
        texts.iter().map(|text| text.as_ptr().cast_mut()).chain([std::ptr::null_mut()]).collect()
    });
    // Above their places in the child, so that none overwrites another.
    let above = DESCRIPTORS[0] + descriptors.len() as c_int;
    // SAFETY: the command takes no pointer, and the descriptor that it returns is new.
    let copy = |descriptor: &BorrowedFd| unsafe {
        checked(libc::fcntl(descriptor.as_raw_fd(), libc::F_DUPFD_CLOEXEC, above))
            .map(|copy| OwnedFd::from_raw_fd(copy))
    };
    let (copies, mut pid) = (descriptors.iter().map(copy).collect::<io::Result<Vec<_>>>()?, 0);

    // SAFETY: each structure is initialised before use and destroyed after. The lists end with null,
    // and they and their strings outlive the call.
    let errors = unsafe {
        let (mut actions, mut attributes, mut no_signals) = std::mem::zeroed();
        libc::posix_spawn_file_actions_init(&mut actions);
        libc::posix_spawnattr_init(&mut attributes);
        libc::sigemptyset(&mut no_signals);
        let flags = libc::POSIX_SPAWN_SETPGROUP | libc::POSIX_SPAWN_SETSIGMASK;
        let mut errors = vec![
            libc::posix_spawnattr_setflags(&mut attributes, flags as _),
            libc::posix_spawnattr_setsigmask(&mut attributes, &no_signals),
            libc::posix_spawn_file_actions_adddup2(&mut actions, 2, 1),
        ];
        for (copy, place) in copies.iter().zip(DESCRIPTORS[0]..) {
            errors.push(libc::posix_spawn_file_actions_adddup2(
                &mut actions,
                copy.as_raw_fd(),
                place,
            ));
        }
        if errors.iter().all(|&error| error == 0) {
            // This path leads to the running executable even after its file has been replaced.
            errors.push(libc::posix_spawn(
                &mut pid,
                c"/proc/self/exe".as_ptr(),
                &actions,
                &attributes,
                arguments.as_ptr(),
                variables.as_ptr(),
            ));
        }
        libc::posix_spawn_file_actions_destroy(&mut actions);
        libc::posix_spawnattr_destroy(&mut attributes);
        errors
    };
    let error = errors.into_iter().find(|&error| error != 0);
    error.map_or(Ok(pid), |error| Err(io::Error::from_raw_os_error(error)))
}
