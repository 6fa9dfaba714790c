//! The causes of misses, and the reports of a running service.

use std::fs;

use dagrt_testkit::eventually;
use serde_json::{Value, json};

use super::changes::site_with_probe;
use super::observing::{METRICS, sample, scrape, unruly};
use super::site::{Site, add_request, answer, names, remove_request, task};
use crate::common::{dagrt, write};
use crate::libraries::act;

fn report_request() -> Value {
    json!({"version": 1, "command": "report"})
}

fn logged(log: &str, message: &str, task: &str) -> Vec<Value> {
    let lines = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    lines.filter(|line| line["message"] == message && line["task"] == task).collect()
}

#[test]
fn a_miss_has_its_cause_in_the_status_the_metrics_and_the_log_though_nothing_follows_it() {
    let site = Site::new();
    let service = site.serve(&[&METRICS[..], &["--log-format", "json"]].concat());
    let node = json!({"name": "n", "wcet": "1ms", "work": "150ms"});
    site.add(
        &[json!({"name": "once", "period": "600s", "deadline": "20ms", "nodes": [node]})],
        &[],
    )
    .exits(0);
    eventually("it is judged", || site.status()["incidents"][0]["response_ns"].is_u64());

    let status = site.status();
    let (task, incident) = (&status["tasks"][0], &status["incidents"][0]);
    assert_eq!(task["causes"], json!([{"cause": "overrun", "misses": 1, "broken_bounds": 0}]));
    assert_eq!([&task["misses"], &task["broken_bounds"], &status["lost_events"]], [1, 0, 0]);
    assert_eq!([&incident["task"], &incident["culprit_node"]], ["once", "n"]);
    let text = site.ctl(&["status"]).exits(0).out;
    assert!(text.contains("once: overrun (1 missed)") && text.contains("`n` overran its WCET"));

    let page = scrape(&site);
    let series =
        |cause| format!("dagrt_task_misses_by_cause_total{{task=\"once\",cause=\"{cause}\"}}");
    assert_eq!([sample(&page, &series("overrun")), sample(&page, &series("stall"))], [1.0, 0.0]);
    let lines = logged(&service.stop(0), "miss", "once");
    assert!(
        lines.len() == 1 && lines[0]["cause"] == "overrun" && lines[0]["job"] == 0,
        "{lines:?}"
    );
}

#[test]
fn a_dag_job_that_never_ends_has_a_cause_and_is_not_counted_again_if_it_does() {
    let Some(site) = site_with_probe() else { return };
    let service = site.serve(&["--log-format", "json"]);
    let node = act("a", "", "hang");
    let set = format!(
        "{{version: 1, tasks: [{{name: t, period: 600s, deadline: 20ms, nodes: [{node}]}}]}}"
    );
    site.ctl(&["add", &write(&site.dir, "set.yaml", set)]).exits(0);
    eventually("it is logged", || !logged(&service.log(), "miss", "t").is_empty());
    let overdue = site.status();
    assert_eq!(overdue["tasks"][0]["causes"][0]["misses"], 1);
    assert!(overdue["incidents"][0]["response_ns"].is_null() && overdue["tasks"][0]["jobs"] == 0);
    assert_eq!(overdue["incidents"][0]["culprit_node"], "a");

    write(&site.dir, "go", "");
    eventually("its end is seen", || site.status()["incidents"][0]["response_ns"].is_u64());
    assert_eq!(site.status()["tasks"][0]["causes"], overdue["tasks"][0]["causes"]);
    assert_eq!(logged(&service.stop(0), "miss", "t").len(), 1);
}

#[test]
fn a_broken_bound_is_counted_once_so_that_an_alert_on_it_clears() {
    let site = Site::new();
    let service = site.serve(&METRICS);
    let node = json!({"name": "n", "wcet": "1ms", "work": "30ms"});
    site.add(&[json!({"name": "t", "period": "600s", "nodes": [node]})], &[]).exits(0);
    eventually("it is logged", || service.log().contains("broken-bound"));
    let page = scrape(&site);
    assert_eq!(sample(&page, "dagrt_task_broken_bounds_total{task=\"t\"}"), 1.0);
    assert_eq!(sample(&page, "dagrt_task_misses_total{task=\"t\"}"), 0.0);

    let version = format!("dagrt_build_info{{version=\"{}\"}}", env!("CARGO_PKG_VERSION"));
    assert_eq!(sample(&page, &version), 1.0);
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
    assert!((now - 600.0..now).contains(&sample(&page, "dagrt_start_time_seconds")));
}

#[test]
fn a_report_is_written_by_the_client_and_is_what_its_saved_recording_gives() {
    let site = Site::new();
    let _service = site.serve(&[]);
    let path = |name| site.path(name).to_str().unwrap().to_owned();
    site.ctl(&["report", "--report", &path("empty.html"), "--trace", &path("empty")]).exits(0);
    site.add(&[task("gone", 5)], &[]).exits(0);
    site.await_jobs(1);
    site.ctl(&["remove", "gone"]).exits(0);
    site.add(&[unruly()], &[]).exits(0);
    // A stall can give the other task an incident too.
    eventually("it misses", || site.status()["incidents"].to_string().contains("unruly"));

    let flags = ["report", "--json", "--save", "saved", "--report", "page", "--csv", "rows"];
    let mut client = site.client(&flags);
    let live = client.args(["--dot", "dags", "--trace", "trace"]).current_dir(&site.dir).output();
    let live = crate::common::Said::from(live.unwrap()).exits(0).json();
    assert_eq!(names(&live["tasks"]), ["gone", "unruly"]);
    assert!(live["tasks"][0]["nodes"][0]["jobs"].as_u64() > Some(0), "{live}");
    assert!(fs::read_to_string(path("page")).unwrap().contains("unruly"));
    let again = dagrt(["report", &path("saved"), "--json", "--csv", &path("rows again")]).exits(0);
    assert_eq!(again.json(), live);
    assert_eq!(fs::read(path("rows")).unwrap(), fs::read(path("rows again")).unwrap());
    assert!(site.ctl(&["report"]).exits(0).out.contains("Causes, each with its worst case"));
    assert!(site.ctl(&["report", "--save", &path("absent/x")]).exits(2).err.contains("--save"));
}

#[test]
fn clients_that_do_not_take_their_report_hold_up_nobody() {
    let site = Site::new();
    let _service = site.serve(&[]);
    let nodes: Vec<_> =
        (0..3000).map(|index| json!({"name": format!("n{index}"), "wcet": "1us"})).collect();
    let wide = json!({"name": "wide", "period": "600s", "nodes": nodes});
    assert_eq!(site.ask(&add_request(&[wide]))["ok"], true);

    let deaf: Vec<_> = (0..6).map(|_| site.send(&report_request())).collect();
    assert!(deaf[4..].iter().all(|client| answer(client).unwrap()["error"]["kind"] == "busy"));
    assert_eq!(site.ask(&add_request(&[task("a", 5)]))["ok"], true);
    assert_eq!(site.ask(&remove_request("a"))["ok"], true);
    assert_eq!(answer(&deaf[3]).unwrap()["recording"]["tasks"][0]["name"], "wide");
}
