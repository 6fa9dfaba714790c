//! Status, the live view, metrics and the log.

use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use dagrt_testkit::{eventually, program};
use serde_json::{Value, json};

use super::site::{Site, task, task_set};
use crate::common::{Said, dagrt, write};
use crate::threads::CHANGES;

const AWKWARD: &str = "a\"} 1\n\\\u{1b}[2J";
pub const METRICS: [&str; 2] = ["--metrics", "127.0.0.1:0"];

fn connect(site: &Site) -> TcpStream {
    TcpStream::connect(site.status()["metrics_address"].as_str().unwrap()).unwrap()
}

fn http(site: &Site, request: &str) -> String {
    let (mut stream, mut response) = (connect(site), String::new());
    write!(stream, "{request} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

pub fn scrape(site: &Site) -> String {
    let response = http(site, "GET /metrics");
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert!(head.starts_with("HTTP/1.1 200") && head.contains(&format!("Length: {}", body.len())));
    body.into()
}

#[track_caller]
pub fn sample(page: &str, series: &str) -> f64 {
    let value = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {series} in {page}")).parse().unwrap()
}

/// A task that overruns, misses and skips in every dag-job.
pub fn unruly() -> Value {
    json!({"name": "unruly", "period": "10ms", "nodes": [{"name": "n", "wcet": "1ms", "work": "21ms"}]})
}

#[test]
fn status_has_every_key_of_run() {
    let site = Site::new();
    let file = write(&site.dir, "a.json", task_set(&[task("a", 5)]).to_string());
    let run = dagrt(["run", &file, "--duration", "20ms", "--json"]).json();
    let _service = site.serve(&[]);
    site.ctl(&["add", &file]).exits(0);
    site.await_jobs(1);
    let status = site.ctl(&["status", "--json"]).exits(0).json();
    for (run, status) in [(&run, &status), (&run["tasks"][0], &status["tasks"][0])] {
        for key in run.as_object().unwrap().keys() {
            assert!(status.get(key).is_some(), "status lacks `{key}`");
        }
    }
    assert!(status["mode"] == run["mode"] && status["admitted"] == true);
    let longest = status["tasks"][0]["response_ns"]["max"].as_i64().unwrap();
    assert_eq!(status["tasks"][0]["margin_ns"], 20_000_000 - longest);
    assert_eq!(status["metrics_address"], Value::Null);
}

#[test]
fn watch_shows_the_tasks_again_and_again_and_ends_with_its_reader() {
    let site = Site::new();
    let _service = site.serve(&[]);
    site.add(&[task(AWKWARD, 5)], &[]).exits(0);
    let watch = |flags: &[&str]| {
        site.ctl(&[&["watch", "--interval", "10ms", "--count", "3"], flags].concat()).exits(0).out
    };
    let text = watch(&[]);
    assert!(text.matches("p99").count() == 3 && !text.contains('\u{1b}'), "{text}");
    let uptime =
        |line| serde_json::from_str::<Value>(line).unwrap()["duration_ns"].as_u64().unwrap();
    let lines = watch(&["--json"]);
    let uptimes: Vec<u64> = lines.lines().map(uptime).collect();
    assert!(uptimes.len() == 3 && uptimes.is_sorted_by(|a, b| a < b));

    let writer = std::io::pipe().unwrap().1;
    let endless = site.client(&["watch", "--interval", "10ms"]).stdout(writer).output();
    Said::from(endless.unwrap()).exits(0);
}

#[test]
fn metrics_count_what_happened_and_keep_names_as_text() {
    let site = Site::new();
    let _service = site.serve(&METRICS);
    site.add(&[unruly(), task(AWKWARD, 10)], &[]).exits(0);
    site.add(&[task("heavy", 95)], &[]).exits(1);
    let _stalled = connect(&site);
    site.await_jobs(4);
    let (page, status) = (scrape(&site), site.status());

    let exact = [
        ("dagrt_admissions_total", 1.0),
        ("dagrt_refusals_total{reason=\"rejected\"}", 1.0),
        ("dagrt_refusals_total{reason=\"host\"}", 0.0),
        ("dagrt_tasks{state=\"running\"}", 2.0),
        ("dagrt_utilization_ratio", 0.2),
        ("dagrt_task_deadline_seconds{task=\"a\\\"} 1\\n\\\\\\\\u{1b}[2J\"}", 0.02),
        ("dagrt_task_failures_total{task=\"unruly\"}", 0.0),
        ("dagrt_task_response_seconds_bucket{task=\"unruly\",le=\"0.02\"}", 0.0),
    ];
    for (series, value) in exact {
        assert!((sample(&page, series) - value).abs() < 1e-12, "{series} in {page}");
    }
    let of_unruly = |name| sample(&page, &format!("dagrt_task_{name}{{task=\"unruly\"}}"));
    for (name, key) in [("misses", "misses"), ("overruns", "overruns"), ("skips", "skipped")] {
        let later = status["tasks"][0][key].as_f64().unwrap();
        assert!((1.0..=later).contains(&of_unruly(format!("{name}_total"))), "{name} in {page}");
    }
    let count = of_unruly("response_seconds_count".into());
    assert!(count >= 4.0 && of_unruly("response_seconds_sum".into()) >= 4.0 * 0.021);
    assert_eq!(
        sample(&page, "dagrt_task_response_seconds_bucket{task=\"unruly\",le=\"50\"}"),
        count
    );
    let bound = status["tasks"][0]["response_bound_ns"].as_f64().unwrap();
    assert!((of_unruly("response_bound_seconds".into()) * 1e9 - bound).abs() < 1.0);
    // The kernel reports idle time in hundredths of a second, in two columns.
    let busy = format!("dagrt_core_busy_seconds_total{{cpu=\"{}\"}}", status["cpus"][0]);
    assert!(sample(&page, &busy) >= 4.0 * 0.021 - 0.03, "{page}");

    assert!(http(&site, "GET /").starts_with("HTTP/1.1 404"));
    assert!(http(&site, "POST /metrics").starts_with("HTTP/1.1 405"));
}

#[test]
fn promtool_accepts_the_metrics_and_the_manual_lists_each() {
    let Some(promtool) = program("promtool") else { return };
    let site = Site::new();
    let service = site.serve(&[&METRICS[..], &["--policy", "lanes"]].concat());
    let empty = scrape(&site);
    site.add(&[task("a", 5), task(AWKWARD, 5)], &[]).exits(0);
    site.await_jobs(1);
    let mut handler = task("brake", 5);
    handler["handles"] = "a".into();
    handler["nodes"][0]["writes"] = "brakes".into();
    handler["longest_gap"] = "1s".into();
    let (channel, chain) = (
        json!({"name": "brakes", "bytes": 8}),
        json!({"name": AWKWARD, "tasks": ["brake"], "deadline": "2s"}),
    );
    let file = json!({"version": 1, "channels": [channel], "chains": [chain], "tasks": [handler]});
    site.ctl(&["add", &write(&site.dir, "handler.json", file.to_string())]).exits(0);
    let full = scrape(&site);
    drop(service);

    for page in [&empty, &full] {
        let input = File::open(write(&site.dir, "page", page)).unwrap();
        let check = Command::new(&promtool).args(["check", "metrics"]).stdin(input).output();
        Said::from(check.unwrap()).exits(0);
    }
    let manual =
        std::fs::read_to_string(dagrt_testkit::workspace().join("docs/service.md")).unwrap();
    let listed =
        manual.lines().filter_map(|line| line.strip_prefix("| `dagrt_")?.split('`').next());
    let served =
        full.lines().filter_map(|line| line.strip_prefix("# TYPE dagrt_")?.split(' ').next());
    assert_eq!(Vec::from_iter(served), Vec::from_iter(listed));
}

#[test]
fn the_log_is_structured_and_sums_up_repeated_events() {
    let site = Site::new();
    let service = site.serve(&["--log-format", "json"]);
    site.add(&[unruly(), task(AWKWARD, 5)], &[]).exits(0);
    let mut misses = 0;
    eventually("it misses often", || {
        misses = site.status()["tasks"][0]["misses"].as_u64().unwrap();
        misses >= 8
    });
    let log = service.stop(0);
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let about = |message: &str, task: &str| {
        Vec::from_iter(
            lines.iter().filter(|line| line["message"] == message && line["task"] == task),
        )
    };
    assert_eq!(about("added", AWKWARD).len(), 1);
    let counts: Vec<u64> =
        about("miss", "unruly").iter().map(|line| line["count"].as_u64().unwrap()).collect();
    assert!((counts.len() as u64) < misses && counts.iter().sum::<u64>() >= misses, "{log}");
}

#[test]
fn a_change_of_the_host_is_logged_and_stays_counted_once_it_is_undone() {
    let Some(site) = Site::realtime() else { return };
    let flags = ["--cores", "2", "--log-format", "json"];
    for (change, fix) in CHANGES {
        let service = site.start(site.command("socket", fix).args(flags).args(METRICS));
        site.add(&[task("a", 5)], &[]).exits(0);
        assert_eq!(site.status()["host_changes"], 0);
        assert_eq!(sample(&scrape(&site), "dagrt_host_changes_total"), 0.0);

        change(service.id());
        eventually("it is logged unasked", || service.log().contains(r#""message":"host-change""#));
        eventually("the guarantee is back", || site.status()["guaranteed"] == true);
        let page = scrape(&site);
        assert_eq!(sample(&page, "dagrt_guaranteed"), 1.0);
        assert!(sample(&page, "dagrt_host_changes_total") >= 1.0, "{page}");
        assert!(site.status()["host_changes"].as_u64() >= Some(1));
        eventually("ctl has the fix", || site.ctl(&["status"]).exits(0).err.contains(fix));

        let log = service.stop(0);
        let mut lines = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        let line = lines.find(|line| line["message"] == "host-change").unwrap();
        assert!(line["task"] == "a" && line["level"] == "WARN", "{line}");
    }
}
