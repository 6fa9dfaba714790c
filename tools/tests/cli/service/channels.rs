//! Channels, chains, pipelines and firing in the service.

use std::collections::BTreeSet;

use dagrt_testkit::eventually;
use serde_json::{Value, json};

use super::site::{Site, names};
use crate::common::{Said, write};
use crate::libraries::{fixture, forbid_core_dumps};

fn ctl(site: &Site, verb: &str, tasks: &[Value], chains: &[Value]) -> Said {
    let channels = json!([{"name": "frames", "bytes": 1 << 20}, {"name": "events", "bytes": 4096, "queue": 256}]);
    let file = json!({"version": 1, "channels": channels, "chains": chains, "tasks": tasks});
    site.ctl(&[verb, &write(&site.dir, "set.json", file.to_string())])
}

fn plugin(name: &str, symbol: &str, config: &str, key: &str) -> Value {
    let call = json!({"library": "libstream.so", "symbol": symbol, "config": config});
    let node = json!({"name": "n", "wcet": "2ms", key: ["frames", "events"], "call": call});
    json!({"name": name, "period": "20ms", "isolation": "process", "nodes": [node]})
}

fn consumer(config: &str) -> Value {
    let mut task = plugin("consumer", "consume", config, "reads");
    task["release"] = json!({"channel": "events"});
    task
}

fn synthetic(name: &str, key: &str) -> Value {
    json!({"name": name, "period": "20ms", "nodes": [{"name": "n", "wcet": "1ms", "work": "10us", key: "frames"}]})
}

fn chain(deadline: &str) -> Value {
    json!({"name": "c", "tasks": ["producer", "consumer"], "deadline": deadline})
}

fn await_samples(site: &Site, count: u64) {
    let samples = || site.status()["chains"][0]["samples"].as_u64().unwrap();
    let wanted = samples() + count;
    eventually("samples arrive", || samples() >= wanted);
}

#[test]
fn a_c_producer_feeds_a_consumer_in_another_process_through_replacements_of_each_and_crashes() {
    let dir = tempfile::tempdir().unwrap();
    let Some(()) = fixture(&dir, "stream.c", &[]) else { return };
    forbid_core_dumps();
    let site = Site::in_folder(dir);
    let service = site.serve(&[]);
    let producer = |config| plugin("producer", "produce", config, "writes");
    ctl(&site, "add", &[producer("first")], &[]).exits(0);
    ctl(&site, "add", &[consumer("first")], &[chain("1s")]).exits(0);

    let mut processes = BTreeSet::new();
    for next in [producer("second"), consumer("second"), producer("crash"), producer("third")] {
        await_samples(&site, 4);
        let tasks = site.status()["tasks"].as_array().unwrap().clone();
        processes.extend(tasks.iter().filter_map(|task| task["process"]["pid"].as_u64()));
        ctl(&site, "replace", &[next], &[]).exits(0);
    }
    await_samples(&site, 2);
    site.ctl(&["remove", "producer"]).exits(0);
    let written = site.status()["channels"][0]["written"].as_u64().unwrap();
    let got = || -> Vec<u64> {
        service
            .log()
            .split("got <")
            .skip(1)
            .filter_map(|rest| rest.split_once('>')?.0.parse().ok())
            .collect()
    };
    let dropped = |status: &Value| status["tasks"][0]["dropped_lines"].as_u64().unwrap_or(0);
    eventually("the last sample is read", || {
        got().len() as u64 + dropped(&site.status()) == written
    });

    let (status, got, log) = (site.status(), got(), service.log());
    assert!(
        got.is_sorted_by(|a, b| a < b) && got[0] == 1 && processes.len() >= 4,
        "{got:?} {processes:?}"
    );
    assert_eq!(
        [&status["tasks"][0]["failures"], &status["channels"][0]["dropped"]],
        [0, 0],
        "{log}"
    );
    assert!(log.contains("last words") && log.contains("process ended"), "{log}");
}

#[test]
fn a_chain_guards_its_deadline_survives_a_restart_and_goes_with_its_last_task() {
    let site = Site::new();
    let flags = ["--test", "best", "--metrics", "127.0.0.1:0"];
    let service = site.serve(&flags);
    let tasks = [synthetic("producer", "writes"), synthetic("consumer", "reads")];
    assert!(
        ctl(&site, "add", &tasks, &[chain("30ms")]).exits(1).out.contains("the chain `c` can take")
    );
    assert!(ctl(&site, "add", &tasks, &[chain("45ms")]).exits(0).out.contains("reaction bound"));
    assert!(ctl(&site, "add", &[], &[chain("1s")]).exits(2).err.contains("another chain"));
    let heavy = json!({"name": "heavy", "period": "10ms", "nodes": [{"name": "n", "wcet": "6ms", "work": "10us"}]});
    service.stop(0);

    let _service = site.serve(&flags);
    await_samples(&site, 2);
    assert!(
        site.add(std::slice::from_ref(&heavy), &[]).exits(1).out.contains("the chain `c` can take")
    );
    let metrics = super::observing::scrape(&site);
    assert!(
        metrics.contains("dagrt_chain_deadline_seconds{chain=\"c\",kind=\"chain\"} 0.045"),
        "{metrics}"
    );
    assert!(
        metrics.contains("dagrt_chain_age_max_seconds{")
            && metrics.contains("dagrt_channel_written_total{")
    );
    site.ctl(&["remove", "--chain", "c"]).exits(0);
    site.add(&[heavy], &[]).exits(0);

    ctl(&site, "add", &[], &[chain("1s")]).exits(0);
    site.ctl(&["remove", "producer"]).exits(0);
    assert!(site.ctl(&["status"]).out.contains("`producer` is not running"));
    site.ctl(&["remove", "consumer"]).exits(0);
    assert_eq!(site.status()["chains"], json!([]));
}

#[test]
fn a_chains_arrivals_survive_a_restart() {
    let site = Site::new();
    let service = site.serve(&[]);
    let arrivals = json!({"channel": "frames", "delay": "3s", "longest_gap": "4s"});
    let chain = json!({"name": "c", "tasks": ["consumer"], "arrivals": arrivals});
    ctl(&site, "add", &[synthetic("consumer", "reads")], &[chain]).exits(0);
    let bound = || site.status()["chains"][0]["age_bound_ns"].as_u64().unwrap();
    let before = bound();
    service.stop(0);
    let _service = site.serve(&[]);
    assert!(before > 7_000_000_000 && bound() == before);
}

#[test]
fn a_channel_that_is_declared_otherwise_or_written_twice_is_bad_input() {
    let site = Site::new();
    let _service = site.serve(&[]);
    ctl(&site, "add", &[synthetic("producer", "writes")], &[]).exits(0);
    assert!(
        ctl(&site, "add", &[synthetic("rival", "writes")], &[]).exits(2).err.contains("one writer")
    );
    let small = json!({"version": 1, "channels": [{"name": "frames", "bytes": 8}], "tasks": [synthetic("t", "reads")]});
    let said = site.ctl(&["add", &write(&site.dir, "small.json", small.to_string())]).exits(2);
    assert!(said.err.contains("`bytes: 1048576`"), "{said:?}");
    assert_eq!(site.stored(), ["producer"]);
}

#[test]
fn a_pipeline_is_fired_by_its_name_and_shown_as_its_stages_also_after_a_restart_under_lanes() {
    let site = Site::new();
    let nodes = json!([{"name": "a", "wcet": "1ms"}, {"name": "b", "wcet": "1ms", "after": "a"}]);
    let task = json!({"name": "p", "period": "20ms", "deadline": "40ms", "release": "trigger", "pipeline": 2, "nodes": nodes});
    let service = site.serve(&["--policy", "lanes"]);
    site.add(&[task, super::site::task("clock", 1)], &[]).exits(0);
    service.stop(0);

    let _service = site.serve(&["--policy", "lanes"]);
    assert_eq!(site.ctl(&["fire", "p"]).exits(0).out, "Fired `p`\n");
    eventually("the frame ends", || site.status()["chains"][0]["samples"] == 1);
    assert_eq!(names(&site.status()["tasks"]), ["p/1", "p/2", "clock"]);
    assert!(site.ctl(&["fire", "clock"]).exits(2).err.contains("`release: trigger`"));
    assert!(site.ctl(&["fire", "p/2"]).exits(2).err.contains("`p` is a pipeline"));
    assert!(site.ctl(&["status"]).out.contains("\n2 tasks, "));
    site.ctl(&["remove", "p"]).exits(0);
    assert_eq!(site.stored(), ["clock"]);
}
