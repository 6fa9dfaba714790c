//! A folder for a service, and the service that runs in it.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};

use dagrt_testkit::{Turn, eventually, realtime_turn, turn};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::common::{Said, command, write};

pub struct Site {
    pub dir: TempDir,
    _turn: Turn,
}

impl Site {
    pub fn new() -> Self {
        Self::in_folder(tempfile::tempdir().unwrap())
    }

    /// `None` where real-time mode on two cores is not to be had.
    pub fn realtime() -> Option<Self> {
        Some(Self { _turn: realtime_turn()?, dir: tempfile::tempdir().unwrap() })
    }

    /// For a test that builds its libraries before it takes its turn.
    pub fn in_folder(dir: TempDir) -> Self {
        Self { dir, _turn: turn() }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// `dagrt serve` in a folder other than that of the task-set files.
    pub fn command(&self, socket: &str, state: &str) -> Command {
        let mut serve = command();
        serve.arg("serve").arg("--socket").arg(self.path(socket));
        serve.arg("--state").arg(self.path(state)).current_dir("/").env_remove("NOTIFY_SOCKET");
        serve
    }

    /// Starts the service on one core, so that a utilisation above 1 is an overload on every host.
    pub fn serve(&self, flags: &[&str]) -> Service {
        self.start(self.command("socket", "state").args(["--cores", "1"]).args(flags))
    }

    pub fn start(&self, serve: &mut Command) -> Service {
        let mut service = self.spawn(serve.stderr(File::create(self.path("log")).unwrap()));
        eventually("the service is ready", || {
            assert_eq!(service.child.try_wait().unwrap(), None, "{}", service.log());
            service.log().split([' ', '"']).any(|word| word == "ready")
        });
        service
    }

    /// Starts the service with the standard error that it has been given, and does not wait.
    pub fn spawn(&self, serve: &mut Command) -> Service {
        let log = self.path("log");
        File::options().append(true).create(true).open(&log).unwrap();
        Service { child: serve.spawn().unwrap(), log }
    }

    /// Lets other tests run beside one that has only waiting left to do.
    pub fn end_turn(self) -> TempDir {
        self.dir
    }

    /// A service that does not start.
    pub fn refused(&self, socket: &str, state: &str) -> Said {
        self.command(socket, state).output().unwrap().into()
    }

    pub fn client(&self, args: &[&str]) -> Command {
        let mut ctl = command();
        ctl.arg("ctl").arg("--socket").arg(self.path("socket")).args(args);
        ctl
    }

    pub fn ctl(&self, args: &[&str]) -> Said {
        self.client(args).output().unwrap().into()
    }

    /// `ctl add` of a file with these tasks.
    pub fn add(&self, tasks: &[Value], flags: &[&str]) -> Said {
        let file = write(&self.dir, "set.json", task_set(tasks).to_string());
        self.ctl(&[&["add", &file], flags].concat())
    }

    /// `ctl add` of a task with these nodes, in YAML.
    pub fn add_nodes(&self, name: &str, nodes: &[String], flags: &[&str]) -> Said {
        let task = format!("{{name: {name}, period: 20ms, nodes: [{}]}}", nodes.join(", "));
        let file = write(&self.dir, "set.yaml", format!("{{version: 1, tasks: [{task}]}}"));
        self.ctl(&[&["add", &file], flags].concat())
    }

    pub fn connect(&self) -> UnixStream {
        UnixStream::connect(self.path("socket")).unwrap()
    }

    pub fn send(&self, request: &Value) -> UnixStream {
        let mut stream = self.connect();
        stream.write_all(format!("{request}\n").as_bytes()).unwrap();
        stream
    }

    pub fn ask(&self, request: &Value) -> Value {
        answer(&self.send(request)).unwrap()
    }

    pub fn status(&self) -> Value {
        self.ask(&json!({"version": 1, "command": "status"}))
    }

    pub fn running(&self) -> Vec<String> {
        names(&self.status()["tasks"])
    }

    pub fn stored(&self) -> Vec<String> {
        let state = fs::read(self.path("state/state.json")).unwrap();
        names(&serde_json::from_slice::<Value>(&state).unwrap()["tasks"])
    }

    /// Waits until the first task has ended `count` more dag-jobs.
    pub fn await_jobs(&self, count: u64) {
        let jobs = || self.status()["tasks"][0]["jobs"].as_u64().unwrap();
        let wanted = jobs() + count;
        eventually("the task runs", || jobs() >= wanted);
    }
}

pub struct Service {
    child: Child,
    log: PathBuf,
}

impl Service {
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into()
    }

    /// The number of entries of a folder under `/proc/PID`.
    pub fn count(&self, folder: &str) -> usize {
        fs::read_dir(format!("/proc/{}/{folder}", self.child.id())).unwrap().count()
    }

    pub fn terminate(&self) {
        self.signal(libc::SIGTERM);
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn signal(&self, signal: i32) {
        // SAFETY: the child has not been waited for, so the id is still its own.
        assert_eq!(unsafe { libc::kill(self.child.id() as i32, signal) }, 0);
    }

    /// Waits for it to end by itself, and returns how it did with the log.
    pub fn await_end(mut self) -> (ExitStatus, String) {
        (self.child.wait().unwrap(), self.log())
    }

    /// Sends SIGTERM, and returns the log.
    #[track_caller]
    pub fn stop(mut self, code: i32) -> String {
        self.terminate();
        assert_eq!(self.child.wait().unwrap().code(), Some(code), "{}", self.log());
        self.log()
    }
}

/// `kill -9`.
impl Drop for Service {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

/// A task that claims `percent` of a core and uses next to none.
pub fn task(name: &str, percent: u32) -> Value {
    let node = json!({"name": "n", "wcet": format!("{}us", 200 * percent), "work": "10us"});
    json!({"name": name, "period": "20ms", "nodes": [node]})
}

pub fn task_set(tasks: &[Value]) -> Value {
    json!({"version": 1, "tasks": tasks})
}

pub fn add_request(tasks: &[Value]) -> Value {
    json!({"version": 1, "command": "add", "task_set": task_set(tasks)})
}

pub fn remove_request(name: &str) -> Value {
    json!({"version": 1, "command": "remove", "name": name})
}

/// `None` if the connection ends without one.
pub fn answer(stream: &UnixStream) -> Option<Value> {
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line).ok()?;
    line.ends_with('\n').then(|| serde_json::from_str(&line).unwrap())
}

pub fn names(tasks: &Value) -> Vec<String> {
    tasks.as_array().unwrap().iter().map(|task| task["name"].as_str().unwrap().into()).collect()
}
