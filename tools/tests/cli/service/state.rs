//! What survives a restart, a crash and a failed write.

use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use dagrt_testkit::eventually;
use serde_json::json;

use super::changes::site_with_probe;
use super::site::{Site, add_request, answer, names, remove_request, task};
use crate::common::write;
use crate::libraries::{act, probe_lines};

/// A state file as version 1 writes it. Every later release must read it.
const VERSION_1: &str = r#"{
  "version": 1,
  "tasks": [
    {
      "name": "control",
      "folder": "/opt/robot",
      "task_set": "version: 1\ntasks:\n  - name: control\n    period: 20ms\n    deadline: 15ms\n    nodes:\n      - {name: sense, wcet: 500us}\n"
    }
  ]
}"#;

fn plant(site: &Site, state: &str) {
    fs::create_dir_all(site.path("state")).unwrap();
    write(&site.dir, "state/state.json", state);
    fs::set_permissions(site.path("state/state.json"), fs::Permissions::from_mode(0o600)).unwrap();
}

type Names = BTreeSet<String>;

/// Changes `acknowledged` until the service dies. Returns it as the unanswered change would leave it.
fn churn(site: &Site, acknowledged: &mut Names, mut random: fastrand::Rng) -> Names {
    loop {
        let mut next = acknowledged.clone();
        let request = match random.choice(acknowledged.iter()) {
            Some(name) if acknowledged.len() > 6 || random.bool() => {
                next.remove(name);
                remove_request(name)
            }
            _ => {
                let pair = [random.u64(..), random.u64(..)].map(|number| format!("t{number}"));
                next.extend(pair.clone());
                // Never released, so no removed task is still counted.
                add_request(&pair.map(|name| {
                    let mut task = task(&name, 1);
                    task["offset"] = "100s".into();
                    task
                }))
            }
        };
        let reply = UnixStream::connect(site.path("socket")).ok().and_then(|mut stream| {
            stream.write_all(format!("{request}\n").as_bytes()).ok()?;
            answer(&stream)
        });
        let Some(reply) = reply else { return next };
        assert_eq!(reply["ok"], true, "{reply}");
        *acknowledged = next;
    }
}

#[test]
fn after_kill_9_at_random_moments_every_acknowledged_change_is_there() {
    let site = Site::new();
    let mut random = fastrand::Rng::with_seed(7);
    let (mut acknowledged, mut unanswered) = (Names::new(), Names::new());
    for _ in 0..25 {
        let service = site.serve(&[]);
        let running = Names::from_iter(site.running());
        assert!(running == acknowledged || running == unanswered, "{running:?} {acknowledged:?}");
        acknowledged = running;

        let (delay, own) = (Duration::from_micros(random.u64(..20_000)), random.fork());
        unanswered = std::thread::scope(|scope| {
            let client = scope.spawn(|| churn(&site, &mut acknowledged, own));
            eventually("changes are being made", || site.status()["removals"] != 0);
            std::thread::sleep(delay);
            drop(service);
            client.join().unwrap()
        });
    }
}

#[test]
fn a_failed_write_changes_nothing() {
    let Some(site) = site_with_probe() else { return };
    let service = site.serve(&[]);
    site.add(&[task("kept", 5)], &[]).exits(0);
    fs::create_dir(site.path("state/state.json.new")).unwrap();

    let refused = site.add_nodes("new", &[act("a", "", "hang")], &[]).exits(4);
    assert!(refused.err.contains("state.json") && refused.err.contains("nothing was changed"));
    let expected = ["loaded", "set up new/a, build 1", "tore down new/a, build 1", "unloaded"];
    assert_eq!(probe_lines(&service.log()), expected);
    site.ctl(&["remove", "kept"]).exits(4);
    assert_eq!([site.running(), site.stored()], [["kept"], ["kept"]]);
    site.await_jobs(2);

    fs::remove_dir(site.path("state/state.json.new")).unwrap();
    site.add(&[task("new", 5)], &[]).exits(0);
    assert_eq!(site.stored(), ["kept", "new"]);
}

#[test]
fn a_task_that_cannot_be_restored_is_reported_kept_and_restored_once_it_can_be() {
    let Some(site) = site_with_probe() else { return };
    let service = site.serve(&[]);
    site.add_nodes("plugin", &[act("a", "", "")], &[]).exits(0);
    site.add(&[task("plain", 5)], &[]).exits(0);
    service.stop(0);

    fs::rename(site.path("libprobe.so"), site.path("away.so")).unwrap();
    let service = site.serve(&[]);
    assert_eq!(site.running(), ["plain"]);
    let shown = site.ctl(&["status"]).exits(0).out;
    assert!(shown.contains("Not restored: `plugin`") && shown.contains("libprobe.so"), "{shown}");
    assert!(site.add(&[task("plugin", 5)], &[]).exits(2).err.contains("not restored"));
    site.ctl(&["remove", "plain"]).exits(0);
    assert!(service.stop(0).contains("not restored task=\"plugin\""));

    fs::rename(site.path("away.so"), site.path("libprobe.so")).unwrap();
    let _service = site.serve(&[]);
    assert_eq!(site.running(), ["plugin"]);
    site.await_jobs(1);
}

#[test]
fn stored_tasks_pass_the_test_again_and_an_unrestored_one_never_displaces_a_running_one() {
    let site = Site::new();
    let service = site.serve(&["--ideal", "--test", "sigma-search"]);
    site.add(&[task("a", 30), task("b", 60)], &[]).exits(0);
    service.stop(0);

    let service = site.serve(&["--ideal", "--test", "theorem1"]);
    assert_eq!(site.running(), ["a"]);
    let unrestored = &site.status()["unrestored"][0];
    assert!(unrestored["reason"].as_str().unwrap().contains("rejects the set"), "{unrestored}");
    site.add(&[task("c", 30)], &[]).exits(0);
    service.stop(0);

    let _service = site.serve(&["--ideal", "--test", "sigma-search"]);
    assert_eq!(site.running(), ["a", "c"]);
    site.ctl(&["remove", "b"]).exits(0);
    assert_eq!(site.stored(), ["a", "c"]);
    assert_eq!(site.status()["unrestored"], json!([]));
}

#[test]
fn a_task_that_a_replacement_brings_back_is_stored_before_those_that_are_still_not_restored() {
    let site = Site::new();
    let service = site.serve(&[]);
    site.add(&[task("a", 5), task("b", 5)], &[]).exits(0);
    service.stop(0);
    let _service = site.serve(&["--no-restore"]);
    super::replacing::replace(&site, &[task("b", 6)], &[]).exits(0);
    assert_eq!(site.stored(), ["b", "a"]);
    let refused = site.add(&[task("c", 99)], &["--json"]).exits(1).json();
    assert!(refused["tasks"][0]["charged_volume_ns"].is_u64(), "{refused}");
}

#[test]
fn no_restore_keeps_every_task_and_loads_none() {
    let Some(site) = site_with_probe() else { return };
    let service = site.serve(&[]);
    site.add_nodes("plugin", &[act("a", "", "")], &[]).exits(0);
    service.stop(0);
    let service = site.serve(&["--no-restore"]);
    assert_eq!(names(&site.status()["unrestored"]), ["plugin"]);
    assert_eq!(probe_lines(&service.stop(0)), [""; 0]);
    assert_eq!(site.stored(), ["plugin"]);
}

#[test]
fn a_state_of_version_1_is_restored_and_a_draft_left_by_a_crash_is_ignored() {
    let site = Site::new();
    plant(&site, VERSION_1);
    write(&site.dir, "state/state.json.new", "{\"vers");
    let _service = site.serve(&[]);
    assert_eq!(site.status()["tasks"][0]["deadline_ns"], 15_000_000);
    site.add(&[task("a", 5)], &[]).exits(0);
    assert_eq!(site.stored(), ["control", "a"]);
}

#[test]
fn a_stored_task_that_cannot_be_read_is_kept_as_it_is() {
    let site = Site::new();
    plant(&site, &VERSION_1.replace("15ms", "soon"));
    let _service = site.serve(&[]);
    assert_eq!(names(&site.status()["unrestored"]), ["control"]);
    site.add(&[task("a", 5)], &[]).exits(0);
    assert!(fs::read_to_string(site.path("state/state.json")).unwrap().contains("deadline: soon"));
}

#[test]
fn a_damaged_or_newer_state_is_refused_and_left_untouched() {
    let site = Site::new();
    let twin = json!({"name": "a", "folder": "/", "task_set": ""});
    let cases = [
        (String::new(), "is damaged"),
        (VERSION_1[..100].to_owned(), "is damaged"),
        ("[]".to_owned(), "is damaged"),
        (VERSION_1.replace("\"folder\"", "\"home\""), "unknown field `home`"),
        (json!({"version": 1, "tasks": [twin, twin]}).to_string(), "`a` twice"),
        (json!({"version": 2, "sets": {}}).to_string(), "has version 2"),
    ];
    for (state, cause) in cases {
        plant(&site, &state);
        let said = site.refused("socket", "state").exits(2);
        assert!(said.err.contains("state.json") && said.err.contains(cause), "{said:?}");
        assert_eq!(fs::read_to_string(site.path("state/state.json")).unwrap(), state);
    }
}

#[test]
fn a_state_that_anyone_can_write_is_refused() {
    let site = Site::new();
    plant(&site, VERSION_1);
    fs::set_permissions(site.path("state/state.json"), fs::Permissions::from_mode(0o666)).unwrap();
    assert!(site.refused("socket", "state").exits(4).err.contains("another user can write it"));
}
