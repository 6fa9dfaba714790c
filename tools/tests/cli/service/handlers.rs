//! A handler in the service, with and without the task that it watches.

use serde_json::{Value, json};

use super::observing::unruly;
use super::replacing::replace;
use super::site::{Site, task};

fn handler(watched: &str) -> Value {
    let mut handler = task("brake", 5);
    handler["handles"] = json!({"task": watched, "when": ["miss"], "in_a_row": 2});
    handler
}

#[test]
fn a_handler_shows_what_it_watches_and_outlives_that_task_with_a_warning() {
    const WARNING: &str = "`brake` handles `unruly`, which is not running";
    let site = Site::new();
    let service = site.serve(&["--best-effort"]);
    assert!(
        site.add(&[handler("unrully"), task("unruly", 5)], &[]).exits(2).err.contains("`unrully`")
    );
    site.add(&[handler("unruly"), task("unruly", 5)], &[]).exits(0);
    let handles = || site.status()["tasks"][0]["handles"].take();
    assert_eq!(
        handles(),
        json!({"task": "unruly", "when": ["miss"], "in_a_row": 2, "absent": false})
    );
    let said = site.ctl(&["status"]).exits(0);
    assert!(said.out.contains("Handler: `brake` handles `unruly` (miss, 2 in a row)"));
    assert!(!said.err.contains(WARNING));

    assert!(site.ctl(&["remove", "unruly"]).exits(0).err.contains(WARNING));
    assert_eq!(service.stop(0).matches(WARNING).count(), 1);
    let service = site.serve(&["--best-effort"]);
    assert_eq!((site.running(), handles()["absent"] == true), (vec!["brake".into()], true));
    assert!(site.ctl(&["status"]).exits(0).err.contains(WARNING));
    let said = replace(&site, &[handler("unruly")], &["--json"]).exits(0).json();
    assert_eq!(said["changes"][0]["change"], "unchanged");
    replace(&site, &[handler("unrully")], &[]).exits(2);

    site.add(&[unruly()], &[]).exits(0);
    site.await_jobs(1);
    assert!(!site.ctl(&["status"]).exits(0).err.contains(WARNING));
    service.stop(0);

    std::fs::write(site.path("state/crashes.jsonl"), r#"{"version":1,"task":"unruly"}"#).unwrap();
    let _service = site.serve(&["--best-effort"]);
    assert_eq!((site.running(), handles()["absent"] == true), (vec!["brake".into()], true));
    assert_eq!(site.stored(), ["brake", "unruly"]);
}
