//! A running `dagrt serve`.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Output};

use dagrt_testkit::eventually;
use serde_json::Value;
use tempfile::TempDir;

use super::command::{dagrt, json};
use super::machine::cpu_list;

pub struct Service {
    child: Child,
    folder: TempDir,
}

impl Service {
    /// Starts the service with one light task.
    pub fn start(dagrt: Command, cpus: &[usize]) -> Self {
        Self::start_with(dagrt, cpus, &[])
    }

    pub fn start_with(mut dagrt: Command, cpus: &[usize], flags: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let set = "{version: 1, tasks: [{name: light, period: 400ms, nodes: [{name: step, wcet: 100ms, work: 1ms}]}]}";
        std::fs::write(folder.path().join("set.yaml"), set).unwrap();
        dagrt.args(["serve", "--socket", "socket", "--state", "state", "--require-realtime"]);
        dagrt.args(["--metrics", "127.0.0.1:0", "--cpus", &cpu_list(cpus)]).args(flags);
        let service = Self { child: dagrt.current_dir(&folder).spawn().unwrap(), folder };
        eventually("the service answers", || service.ctl(&["status"]).status.success());
        let added = service.ctl(&["add", "set.yaml"]);
        assert!(added.status.success(), "{added:?}");
        service
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    fn ctl(&self, arguments: &[&str]) -> Output {
        let mut ctl = dagrt();
        ctl.args(["ctl", "--json", "--socket", "socket"]).args(arguments);
        ctl.current_dir(&self.folder).output().unwrap()
    }

    /// `ctl replace` with these tasks, in YAML. It has to succeed.
    pub fn replace(&self, tasks: &str, flags: &[&str]) -> Value {
        let set = format!("{{version: 1, tasks: [{tasks}]}}");
        std::fs::write(self.folder.path().join("set.yaml"), set).unwrap();
        let replaced = self.ctl(&[&["replace", "set.yaml"], flags].concat());
        assert!(replaced.status.success(), "{replaced:?}");
        json(&replaced)
    }

    pub fn status(&self) -> Value {
        json(&self.ctl(&["status"]))
    }

    /// Whether the status and the metrics both say `guaranteed`, and a warning contains `warning`.
    pub fn reports(&self, guaranteed: bool, warning: &str) -> bool {
        let status = self.status();
        let mut stream = TcpStream::connect(status["metrics_address"].as_str().unwrap()).unwrap();
        stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        let mut metrics = String::new();
        stream.read_to_string(&mut metrics).unwrap();
        metrics.contains(&format!("\ndagrt_guaranteed {}\n", u8::from(guaranteed)))
            && status["guaranteed"] == guaranteed
            && status["warnings"].to_string().contains(warning)
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}
