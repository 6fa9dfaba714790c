//! A task that has crashed the service is held back at the next start.

use std::os::unix::process::ExitStatusExt;

use dagrt_testkit::eventually;
use serde_json::{Value, json};

use super::site::{Site, names, task};
use crate::libraries::{call, fixture, forbid_core_dumps};

fn site() -> Option<Site> {
    let dir = tempfile::tempdir().unwrap();
    fixture(&dir, "crash.c", &[])?;
    forbid_core_dumps();
    Some(Site::in_folder(dir))
}

fn node(config: &str) -> [String; 1] {
    [call("n", "crash", "act", config)]
}

#[test]
fn every_start_holds_back_the_task_that_crashed_and_no_other_until_it_is_added_anew() {
    let Some(site) = site() else { return };
    let mut service = site.serve(&["--log-format", "json"]);
    site.add_nodes("good", &node(""), &[]).exits(0);
    let odd = "exits \"now\"\n\u{202e}";
    let crashes = [("faults", "step segfault 1", "SIGSEGV"), (odd, "step exit 1", "called `exit`")];
    for (name, config, what) in crashes {
        site.add_nodes(&json!(name).to_string(), &node(config), &[]);
        let (status, log) = service.await_end();
        assert!(!status.success() && status.code() != Some(2), "{status}");
        let lines = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        let crashes: Vec<_> = lines.filter(|line| line["message"] == "crash").collect();
        let [crash] = &crashes[..] else { panic!("{log}") };
        assert_eq!([&crash["level"], &crash["task"], &crash["node"]], ["ERROR", name, "n"]);
        assert!(crash["detail"].as_str().unwrap().contains(what), "{log}");
        service = site.serve(&["--log-format", "json"]);
    }
    service.stop(0);

    let record = site.path("state/crashes.jsonl");
    let recorded = std::fs::read_to_string(&record).unwrap();
    assert_eq!(recorded.matches(r#"{"version":1,"task":"#).count(), 2, "{recorded}");
    let cut_short = recorded + r#"{"version":1,"task":"good"#;
    std::fs::write(record, cut_short).unwrap();
    let service = site.serve(&[]);
    assert!(service.log().contains("cannot read a crash"));
    assert_eq!(site.running(), ["good"]);
    assert_eq!(site.stored(), ["good", odd, "faults"]);
    let unrestored = &site.status()["unrestored"];
    let reason = unrestored[1]["reason"].as_str().unwrap();
    assert!(reason.contains("held back") && reason.contains("`n`: its step crashed with SIGSEGV"));

    site.ctl(&["remove", "faults"]).exits(0);
    site.add_nodes("faults", &node(""), &[]).exits(0);
    service.stop(0);
    let _service = site.serve(&[]);
    assert_eq!(site.running(), ["good", "faults"]);
    assert_eq!(names(&site.status()["unrestored"]), [odd]);
}

#[test]
fn a_crash_while_restoring_holds_that_task_back_and_one_while_adding_holds_nothing_back() {
    let Some(site) = site() else { return };
    std::fs::copy(site.path("libcrash.so"), site.path("libother.so")).unwrap();
    let service = site.serve(&[]);
    site.add_nodes("turns", &node(""), &[]).exits(0);
    site.add_nodes("good", &[call("n", "other", "act", "")], &[]).exits(0);
    site.add_nodes("new", &node("setup abort"), &[]).exits(4);
    let (_, log) = service.await_end();
    assert!(log.contains(r#"ERROR crash task="new" node="n" detail="its set-up crashed"#), "{log}");

    fixture(&site.dir, "crash.c", &["-DAT_LOAD=\"segfault\""]).unwrap();
    let start = site.command("socket", "state").output().unwrap();
    assert_eq!(start.status.signal(), Some(libc::SIGSEGV));
    let service = site.serve(&[]);
    assert_eq!(names(&site.status()["unrestored"]), ["turns"]);
    site.add(&[task("new", 5)], &[]).exits(0);
    service.stop(0);
    let _service = site.serve(&[]);
    assert_eq!(site.running(), ["good", "new"]);
}

#[test]
fn a_signal_from_outside_blames_no_task() {
    let Some(site) = site() else { return };
    let service = site.serve(&[]);
    site.add_nodes("good", &node(""), &[]).exits(0);
    // SAFETY: the service has not been waited for, so the id is still its own.
    unsafe { libc::kill(service.id() as i32, libc::SIGABRT) };
    let (status, log) = service.await_end();
    assert!(status.signal() == Some(libc::SIGABRT) && !log.contains("crash"), "{log}");
    let _service = site.serve(&[]);
    assert_eq!(site.running(), ["good"]);
}

#[test]
fn the_service_keeps_its_handlers_and_warns_for_as_long_as_the_task_is_there() {
    let dir = tempfile::tempdir().unwrap();
    let Some(()) = fixture(&dir, "habits.c", &[]) else { return };
    let site = Site::in_folder(dir);
    let service = site.serve(&[]);
    let warning = "task `t`: node `n`: its set-up changed the handling of";
    let added = site.add_nodes("t", &[call("n", "habits", "handle", "")], &[]).exits(0);
    assert!(added.err.contains(warning), "{added:?}");
    eventually("it is logged", || service.log().contains(warning));
    assert!(site.status()["warnings"].to_string().contains(warning));
    site.ctl(&["remove", "t"]).exits(0);
    assert!(!site.status()["warnings"].to_string().contains(warning));

    // The handler that it has kept keeps its code mapped.
    // SAFETY: the service has not been waited for, so the id is still its own.
    unsafe { libc::kill(service.id() as i32, libc::SIGUSR1) };
    site.status();
    service.stop(0);
}

#[test]
fn a_fork_in_a_set_up_is_a_warning_and_leaves_the_buffers_of_other_tasks_alone() {
    let Some(site) = Site::realtime() else { return };
    let Some(()) = fixture(&site.dir, "habits.c", &[]) else { return };
    let service = site.serve(&["--require-realtime"]);
    let fill = call("n", "habits", "fill", "").replace("config", "output_bytes: 4000000, config");
    site.add_nodes("camera", &[fill], &[]).exits(0);
    let faults_of_workers = || -> u64 {
        let threads = std::fs::read_dir(format!("/proc/{}/task", service.id())).unwrap().flatten();
        let stats = threads.flat_map(|thread| std::fs::read_to_string(thread.path().join("stat")));
        let faults = |stat: String| stat.split(' ').nth(9).unwrap().parse::<u64>().unwrap();
        stats.filter(|stat| stat.contains("(dagrt-worker)")).map(faults).sum()
    };
    let before = faults_of_workers();
    site.add_nodes("helper", &[call("n", "habits", "spawn", "")], &[]).exits(0);
    site.await_jobs(2);
    eventually("it warns", || site.status()["warnings"].to_string().contains("forked"));
    assert!(faults_of_workers() - before < 500, "the buffer has 977 pages");
    service.stop(0);
}
