//! What the service says and keeps while a task's name has several versions.

use dagrt_testkit::eventually;
use serde_json::{Value, json};

use super::observing::{sample, scrape, unruly};
use super::replacing::{replace, replace_node};
use super::site::Site;
use crate::common::write;
use crate::libraries::{call, fixture, forbid_core_dumps};

const METRICS: [&str; 2] = ["--metrics", "127.0.0.1:0"];

fn site(sources: &[&str]) -> Option<Site> {
    forbid_core_dumps();
    let dir = tempfile::tempdir().unwrap();
    sources.iter().try_for_each(|source| fixture(&dir, source, &[]))?;
    Some(Site::in_folder(dir))
}

fn timed(name: &str, period: &str, wcet: &str, work: &str) -> Value {
    json!({"name": name, "period": period, "nodes": [{"name": "n", "wcet": wcet, "work": work}]})
}

fn first(site: &Site) -> Value {
    site.status()["tasks"][0].take()
}

fn count(site: &Site, key: &str) -> u64 {
    first(site)[key].as_u64().unwrap()
}

#[test]
fn the_status_shows_the_old_version_for_as_long_as_it_runs() {
    let Some(site) = site(&["probe.c"]) else { return };
    let service = site.serve(&[&METRICS[..], &["--best-effort"]].concat());
    site.add_nodes("t", &[call("n", "probe", "act", "hang")], &[]).exits(0);
    eventually("the step hangs", || service.log().contains("entered"));
    let old_period = first(&site)["period_ns"].take();
    replace(&site, &[timed("t", "200ms", "1ms", "10us")], &[]).exits(0);

    let task = first(&site);
    assert_eq!((&task["replacing"], &task["period_ns"]), (&json!(true), &old_period));
    assert_eq!(task["misses"], 1);
    write(&site.dir, "go", "");
    eventually("the new version takes over", || first(&site)["period_ns"] == 200_000_000);
    assert!(sample(&scrape(&site), r#"dagrt_task_misses_total{task="t"}"#) >= 1.0);
}

#[test]
fn no_counter_goes_back_in_a_replacement_and_every_miss_keeps_a_cause() {
    let site = Site::new();
    let _service = site.serve(&[&METRICS[..], &["--best-effort"]].concat());
    site.add(&[unruly()], &[]).exits(0);
    site.await_jobs(1);
    let mut last = scrape(&site);
    let mut check = || {
        let page = scrape(&site);
        let is_counter =
            |it: &&str| ["_total{", "_bucket{", "_count{"].iter().any(|end| it.contains(end));
        for line in last.lines().filter(|line| line.starts_with("dagrt_task_")).filter(is_counter) {
            let series = line.rsplit_once(' ').unwrap().0;
            assert!(sample(&page, series) >= sample(&last, series), "{series}");
        }
        last = page;
    };
    // More versions than the recorder remembers.
    for round in 0..36 {
        replace(&site, &[timed("unruly", "10ms", ["2ms", "1ms"][round % 2], "12ms")], &[]).exits(0);
        check();
    }
    replace(&site, &[timed("unruly", "1s", "10ms", "10us")], &[]).exits(0);
    eventually("the causes add up to the misses", || {
        check();
        let task = first(&site);
        let causes = task["causes"].as_array().unwrap().iter();
        task["period_ns"] == 1_000_000_000
            && task["misses"] == causes.map(|it| it["misses"].as_u64().unwrap()).sum::<u64>()
    });
    assert!(count(&site, "misses") > 1);
}

#[test]
fn restarts_are_counted_once_across_new_timing_and_new_code() {
    let Some(site) = site(&["crash.c"]) else { return };
    let _service = site.serve(&["--isolation", "process", "--restart-limit", "2"]);
    let node = |config| call("n", "crash", "act", config);
    site.add_nodes("t", &[node("step segfault 0")], &[]).exits(0);
    eventually("it is given up", || first(&site)["process"]["state"] == "given-up");
    assert_eq!(count(&site, "restarts"), 2);
    replace_node(&site, "20ms", &node("")).exits(0);
    site.await_jobs(1);
    let pid = first(&site)["process"]["pid"].as_i64().unwrap();
    // SAFETY: the call takes no pointer, and the process is a child of this test's service.
    assert_eq!(unsafe { libc::kill(pid as i32, libc::SIGKILL) }, 0);
    eventually("it is restarted", || {
        let task = first(&site);
        task["restarts"] == 3 && task["process"]["state"] == "up"
    });
    let said = replace_node(&site, "30ms", &node("")).exits(0).json();
    assert_eq!((&said["changes"][0]["change"], count(&site, "restarts")), (&json!("timing"), 3));
}

#[test]
fn a_crash_holds_a_task_back_only_if_the_stored_version_crashed() {
    let Some(site) = site(&["crash.c", "probe.c"]) else { return };
    let (good, bad) = (call("n", "probe", "act", ""), |config| call("n", "crash", "act", config));
    let restart = |service: super::site::Service| {
        assert!(!service.await_end().0.success());
        site.serve(&[])
    };
    let service = site.serve(&[]);
    site.add_nodes("t", &[bad("teardown segfault")], &[]).exits(0);
    replace_node(&site, "20ms", &good);
    let service = restart(service);
    assert_eq!(site.running(), ["t"]);

    // The second set-up fails, so the first is torn down.
    let refused = [bad("teardown segfault"), call("m", "probe", "act", "refuse")];
    replace_node(&site, "20ms", &refused.join(", "));
    let service = restart(service);
    assert_eq!(site.running(), ["t"]);

    // New timing keeps the code, and the blame for it.
    replace_node(&site, "20ms", &bad("teardown segfault")).exits(0);
    replace_node(&site, "30ms", &bad("teardown segfault")).exits(0);
    service.terminate();
    let _service = restart(service);
    assert_eq!(site.status()["unrestored"][0]["name"], "t");
}

#[test]
fn a_stuck_task_is_listed_once_however_many_versions_wait_behind_it() {
    let Some(site) = site(&["probe.c"]) else { return };
    let service = site.serve(&["--best-effort"]);
    site.add_nodes("t", &[call("n", "probe", "act", "hang")], &[]).exits(0);
    eventually("the step hangs", || service.log().contains("entered"));
    replace_node(&site, "20ms", &call("n", "probe", "act", "")).exits(0);
    site.ctl(&["remove", "t"]).exits(0);
    assert_eq!(site.status()["stuck"], json!(["t"]));
    write(&site.dir, "go", "");
    eventually("the task is freed", || site.status()["stuck"] == json!([]));
    let log = service.stop(0);
    assert_eq!(log.matches("stuck task=").count(), 2, "{log}");
    assert_eq!(log.matches("no longer stuck").count(), 1, "{log}");
}

#[test]
fn neither_further_replacements_nor_a_removal_cut_short_a_dag_job_that_is_in_time() {
    let site = Site::new();
    let service = site.serve(&["--best-effort"]);
    site.add(&[timed("t", "60s", "30s", "3500ms")], &[]).exits(0);
    let change = |wcet| {
        let said =
            replace(&site, &[timed("t", "100ms", wcet, "10us")], &["--json"]).exits(0).json();
        assert_eq!(said["changes"][0]["change"], "timing");
    };
    change("2ms");
    change("1ms");
    assert_eq!((count(&site, "misses"), &site.status()["stuck"]), (0, &json!([])));
    assert_eq!(site.ctl(&["remove", "t", "--json"]).exits(0).json()["stuck"], false);
    assert!(!service.stop(0).contains("stuck"));
}

#[test]
fn a_library_that_changes_before_its_version_has_begun_is_new_code() {
    let Some(site) = site(&["crash.c", "probe.c"]) else { return };
    let _service = site.serve(&["--isolation", "process"]);
    let set = |node| format!("{{version: 1, tasks: [{{name: t, period: 600s, nodes: [{node}]}}]}}");
    site.ctl(&["add", &write(&site.dir, "set.yaml", set(call("n", "crash", "act", "")))]).exits(0);
    eventually("it has run", || count(&site, "jobs") == 1);
    let change = || {
        let said = replace_node(&site, "600s", &call("n", "probe", "act", "")).exits(0).json();
        said["changes"][0]["change"].clone()
    };
    assert_eq!([change(), change()], ["code", "unchanged"]);
    fixture(&site.dir, "probe.c", &["-DBUILD=2"]).unwrap();
    assert_eq!(change(), "code");
}

#[test]
fn a_start_that_is_put_off_is_shown_in_answers_dry_runs_and_the_status() {
    let site = Site::new();
    let _service = site.serve(&["--best-effort", "--test", "best"]);
    let (late, second) = ([timed("late", "100ms", "60ms", "10us")], 1_000_000_000);
    assert!(!site.add(&late, &["--dry-run"]).exits(0).out.contains("put off"));
    // While `busy` has a dag-job, the past of `long` keeps counting.
    let busy = timed("busy", "1000s", "100s", "90s");
    site.add(&[timed("long", "120s", "70s", "10us"), busy], &[]).exits(0);
    eventually("`long` has run", || count(&site, "jobs") == 1);
    assert_eq!(first(&site)["starts_in_ns"], Value::Null);

    let flags = ["--add", "--remove", "long", "--dry-run", "--json"];
    let said = replace(&site, &late, &flags).exits(0).json();
    assert!(said["changes"][0]["starts_in_ns"].as_u64().unwrap() > second, "{said}");
    site.ctl(&["remove", "long"]).exits(0);
    assert!(site.add(&late, &["--dry-run"]).exits(0).out.contains("is put off by up to"));
    let promised = site.add(&late, &["--json"]).exits(0).json()["starts_in_ns"].as_u64().unwrap();
    let left = site.status()["tasks"][1]["starts_in_ns"].as_u64().unwrap();
    assert!((second..=promised).contains(&left), "{left} of {promised}");
    assert!(site.ctl(&["status"]).exits(0).out.contains("Waiting: `late` starts in up to"));
}
