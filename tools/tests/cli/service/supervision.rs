//! What the service does for its supervisor, and in spite of it: notices, signals and the log's pipe.

use std::io::{BufRead, BufReader, PipeReader, Write};
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::Command;
use std::time::Duration;

use dagrt_testkit::{eventually, skip, workspace};
use serde_json::Value;

use super::site::{Service, Site, remove_request, task};
use crate::libraries::{call, fixture};

/// Stands in for systemd, on an abstract address.
struct Supervisor(UnixDatagram, String);

impl Supervisor {
    fn new(site: &Site) -> Self {
        let name = site.path("notify").to_str().unwrap().to_owned();
        let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap());
        Self(socket.unwrap(), format!("@{name}"))
    }

    fn command(&self, site: &Site) -> Command {
        let mut serve = site.command("socket", "state");
        serve.args(["--cores", "1", "--best-effort"]).env("NOTIFY_SOCKET", &self.1);
        serve.env("WATCHDOG_USEC", "100000").env_remove("WATCHDOG_PID");
        serve
    }

    fn next_within(&self, limit: Duration) -> Option<String> {
        let mut buffer = [0; 256];
        self.0.set_read_timeout(Some(limit)).unwrap();
        let count = self.0.recv(&mut buffer).ok()?;
        Some(String::from_utf8_lossy(&buffer[..count]).trim_end().into())
    }

    fn await_message(&self, message: &str) {
        while self.next_within(Duration::from_secs(30)).expect(message) != message {}
    }
}

#[test]
fn the_watchdog_of_another_process_is_not_fed() {
    let site = Site::new();
    let supervisor = Supervisor::new(&site);
    site.start(supervisor.command(&site).env("WATCHDOG_PID", "1")).stop(0);
    let messages = std::iter::from_fn(|| supervisor.next_within(Duration::from_millis(1)));
    assert_eq!(Vec::from_iter(messages), ["READY=1", "STOPPING=1"]);
}

/// Holds the engine's threads still, as a debugger does, or lets them go on.
fn trace_engine(service: &Service, request: impl Fn(libc::pid_t) -> bool) -> bool {
    let threads = std::fs::read_dir(format!("/proc/{}/task", service.id())).unwrap().flatten();
    let mut engine = threads.filter(|thread| {
        let name = std::fs::read_to_string(thread.path().join("comm")).unwrap();
        name.starts_with("dagrt-worker") || name.starts_with("dagrt-timer")
    });
    engine.all(|thread| request(thread.file_name().to_str().unwrap().parse().unwrap()))
}

#[test]
fn the_watchdog_is_fed_only_while_the_engine_turns() {
    let site = Site::new();
    let supervisor = Supervisor::new(&site);
    let service = site.start(&mut supervisor.command(&site));
    supervisor.await_message("WATCHDOG=1");
    site.add(&[task("a", 5)], &[]).exits(0);

    // SAFETY: these requests only stop a thread of the test's own child, and wait for that.
    let stop = |thread: libc::pid_t| unsafe {
        libc::ptrace(libc::PTRACE_SEIZE, thread, 0usize, 0usize) == 0
            && libc::ptrace(libc::PTRACE_INTERRUPT, thread, 0usize, 0usize) == 0
            && libc::waitpid(thread, &mut 0, libc::__WALL) == thread
    };
    if !trace_engine(&service, stop) {
        return skip("needs ptrace").unwrap_or(());
    }
    eventually("the feeding stops", || {
        supervisor.next_within(Duration::from_millis(300)).is_none()
    });
    // SAFETY: it lets such a thread go on.
    let resume = |thread: libc::pid_t| unsafe {
        libc::ptrace(libc::PTRACE_DETACH, thread, 0usize, 0usize) == 0
    };
    assert!(trace_engine(&service, resume));
    supervisor.await_message("WATCHDOG=1");
}

#[test]
fn a_hang_up_stops_the_service_cleanly_and_the_unit_starts_it_again() {
    let site = Site::new();
    let service = site.serve(&[]);
    service.signal(libc::SIGHUP);
    let (status, log) = service.await_end();
    assert!(status.success() && log.contains("stopping"), "{log}");
    let unit = std::fs::read_to_string(workspace().join("deploy/dagrt.service")).unwrap();
    assert!(unit.contains("\nRestart=always\n") && unit.contains("\nWatchdogSec="));
}

/// A service whose standard error is a pipe that is full already.
fn serve_into_full_pipe(site: &Site) -> (Service, PipeReader) {
    let (reader, mut writer) = std::io::pipe().unwrap();
    // SAFETY: the call only sets the size of the pipe, and returns it.
    let size = unsafe { libc::fcntl(writer.as_raw_fd(), libc::F_SETPIPE_SZ, 4096) };
    writer.write_all(&vec![b'\n'; size as usize]).unwrap();
    let mut serve = site.command("socket", "state");
    let service = site.spawn(serve.args(["--cores", "1", "--log-format", "json"]).stderr(writer));
    eventually("it answers", || site.ctl(&["status"]).code == 0);
    (service, reader)
}

#[test]
fn lines_that_standard_error_does_not_take_are_dropped_and_counted() {
    let site = Site::new();
    let (service, reader) = serve_into_full_pipe(&site);
    let long_name = "x".repeat(20_000);
    (0..30).for_each(|_| _ = site.ask(&remove_request(&long_name)));
    let dropped = site.status()["dropped_log_lines"].as_u64().unwrap();
    assert!((1..30).contains(&dropped), "{dropped}");

    let lines = BufReader::new(reader).lines().map(Result::unwrap).filter(|line| !line.is_empty());
    let mut refusals = 0;
    for line in lines.map(|line| serde_json::from_str::<Value>(&line).unwrap()) {
        refusals += u64::from(line["message"] == "refused");
        if line["message"] == "lines dropped" {
            assert_eq!(line["count"], dropped);
            break;
        }
    }
    assert_eq!(refusals + dropped, 30);
    service.stop(0);
}

#[test]
fn a_plugin_that_is_blocked_on_standard_error_holds_up_no_change_and_no_signal() {
    let dir = tempfile::tempdir().unwrap();
    let Some(()) = fixture(&dir, "habits.c", &[]) else { return };
    let site = Site::in_folder(dir);
    let (mut service, _unread) = serve_into_full_pipe(&site);
    site.add_nodes("chatty", &[call("n", "habits", "chatter", "")], &[]).exits(0);
    eventually("it is blocked", || site.status()["tasks"][0]["misses"] == 1);
    site.add_nodes("quiet", &[call("n", "habits", "idle", "")], &[]).exits(0);
    site.ctl(&["remove", "quiet"]).exits(0);
    service.terminate();
    let _dir = site.end_turn();
    eventually("it ends", || service.has_ended());
    assert_eq!(service.await_end().0.code(), Some(3));
}
