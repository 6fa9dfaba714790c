//! The host changes the threads of a run, as `chrt -a` and `taskset -a` would.

use std::fs::{self, File};
use std::process::{Child, Stdio};
use std::time::Duration;

use dagrt_testkit::{eventually, realtime_turn};
use tempfile::TempDir;

use crate::common::{Said, command, dagrt, write};
use crate::threads::{self, CHANGES};

/// Its deadlines are far off, so it misses nothing.
const RELAXED: &str = "version: 1\ncores: 2\ntasks:
  - {name: a, period: 30s, nodes: [{name: n, wcet: 200ms, work: 40ms}]}
  - {name: b, period: 30s, nodes: [{name: n, wcet: 200ms, work: 40ms}]}";
const WARNING: &str = "warning: the guarantee was lost";

/// A run without an end, in its own folder.
struct Run {
    child: Child,
    dir: TempDir,
}

impl Run {
    /// Returns once its tasks run.
    fn start(set: &str, args: &[&str]) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let [out, err] = ["out", "err"].map(|name| File::create(dir.path().join(name)).unwrap());
        let mut run = command();
        run.args(args).arg(write(&dir, "set.yaml", set)).current_dir(&dir);
        let child = run.stdin(Stdio::null()).stdout(out).stderr(err).spawn().unwrap();
        let run = Self { child, dir };
        eventually("the tasks run", || threads::worker_ticks(run.child.id()) >= 3);
        run
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.dir.path().join(name)).unwrap()
    }

    fn signal(&self, signal: i32) {
        // SAFETY: the child has not been waited for, so the id is still its own.
        assert_eq!(unsafe { libc::kill(self.child.id() as i32, signal) }, 0);
    }

    fn await_warning(&mut self) {
        eventually("it warns", || self.read("err").contains(WARNING));
        assert_eq!(self.child.try_wait().unwrap(), None, "it warned only at its end");
    }

    fn end(&mut self) -> Said {
        self.signal(libc::SIGTERM);
        let code = self.child.wait().unwrap().code().unwrap();
        Said { code, out: self.read("out"), err: self.read("err") }
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

#[test]
fn a_run_warns_at_once_and_is_not_guaranteed_although_the_change_was_undone() {
    let Some(_turn) = realtime_turn() else { return };
    let untouched = Run::start(RELAXED, &["run", "--json"]).end().exits(0);
    assert!(untouched.json()["guaranteed"] == true && !untouched.err.contains(WARNING));

    for (change, fix) in CHANGES {
        let mut run = Run::start(RELAXED, &["run", "--json", "--save", "saved.json"]);
        change(run.child.id());
        run.await_warning();
        let said = run.end().exits(0);
        assert_eq!(said.json()["guaranteed"], false);
        assert!(said.err.contains(fix) && !said.err.contains("dag-job"), "{}", said.err);

        let saved = run.dir.path().join("saved.json");
        let report = dagrt(["report", saved.to_str().unwrap(), "--json"]).exits(0).json();
        assert_eq!(report["guaranteed"], false);
    }
}

#[test]
fn the_mode_line_and_the_page_say_that_the_guarantee_was_lost() {
    let Some(_turn) = realtime_turn() else { return };
    let mut run = Run::start(RELAXED, &["run", "--report", "page.html"]);
    threads::make_ordinary(run.child.id());
    run.await_warning();
    let out = run.end().exits(0).out;
    assert!(out.contains("; the host took the guarantee away"), "{out}");
    let page = run.read("page.html");
    assert!(page.contains("Run in realtime mode, without the guarantee."));
    assert!(page.contains("Warning: the guarantee was lost"));
}

#[test]
fn a_profile_warns_at_once_too() {
    let Some(_turn) = realtime_turn() else { return };
    let mut run = Run::start(RELAXED, &["profile", "--duration", "100s"]);
    threads::make_ordinary(run.child.id());
    run.await_warning();
    assert!(run.end().exits(0).out.starts_with('#'));
}

#[test]
fn a_miss_during_a_change_has_that_cause_in_every_output() {
    let Some(_turn) = realtime_turn() else { return };
    let set = RELAXED.replace("30s", "50ms").replace("200ms", "5ms").replace("40ms", "3ms");
    let files = ["--report", "page.html", "--csv", "jobs.csv", "--trace", "trace.json"];
    let mut run =
        Run::start(&set, &[&["run", "--json", "--save", "saved.json"], &files[..]].concat());
    // Stopped, it cannot undo the change before a deadline has passed.
    run.signal(libc::SIGSTOP);
    threads::make_ordinary(run.child.id());
    std::thread::sleep(Duration::from_millis(200));
    run.signal(libc::SIGCONT);
    run.await_warning();

    let results = run.end().exits(3).json();
    let has_cause = |list: &serde_json::Value| {
        list.as_array().unwrap().iter().any(|entry| entry["cause"] == "host-change")
    };
    assert!(has_cause(&results["incidents"]), "{results}");
    assert!(has_cause(&results["tasks"][0]["causes"]), "{results}");
    assert!(run.read("page.html").contains("<td><b>host-change</b></td>"));
    assert!(run.read("jobs.csv").contains(",host-change\n"));
    assert!(run.read("trace.json").contains(r#""cause":"host-change""#));
    let saved = run.dir.path().join("saved.json");
    let text = dagrt(["report", saved.to_str().unwrap()]).exits(0).out;
    assert!(text.contains("a: host-change ("), "{text}");
}
