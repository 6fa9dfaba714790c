//! Users' text stays text in the service's answers, log and metrics.

use dagrt_testkit::eventually;
use serde_json::json;

use super::observing::scrape;
use super::site::Site;
use crate::common::write;
use crate::odd_names::{
    ODD, assert_is_printable, assert_is_text, assert_says_text, odd_set, odd_task,
};

#[test]
fn names_stay_text_in_answers_the_log_and_the_metrics() {
    let site = Site::new();
    let add = |name, task, node| {
        site.ctl(&["add", &write(&site.dir, "set.yaml", odd_set(&[odd_task(name, task, node)]))])
    };
    let service = site.serve(&["--metrics", "127.0.0.1:0", "--log-format", "json"]);
    let late = json!({"work": "25ms"});
    assert_says_text(&add(ODD[0], json!({"on_overrun": "observe"}), late).exits(0));
    assert_says_text(&add(ODD[0], json!({}), json!({})).exits(2));
    assert_says_text(&add(ODD[1], json!({}), json!({"wcet": "19500us"})).exits(1));
    add(ODD[1], json!({}), json!({})).exits(0);
    eventually("a miss is logged", || service.log().contains("\"miss\""));
    for args in [&["status"][..], &["status", "--json"], &["watch", "--count", "1", "--json"]] {
        assert_says_text(&site.ctl(args).exits(0));
    }
    assert_is_text(&scrape(&site));
    let log = service.stop(0);
    assert_is_printable(&log);
    let lines = log.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
    assert_eq!(
        lines.filter(|line| line["task"] == ODD[1] && line["message"] == "added").count(),
        1
    );

    let service = site.serve(&["--no-restore"]);
    assert_says_text(&site.ctl(&["status"]).exits(0));
    assert_says_text(&site.ctl(&["remove", ODD[0]]).exits(0));
    assert_says_text(&site.ctl(&["remove", ODD[0]]).exits(2));
    assert_is_text(&service.stop(0));
}
