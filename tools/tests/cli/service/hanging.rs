//! Constructors, set-ups and tear-downs that do not return.

use std::fs;

use dagrt_testkit::eventually;
use serde_json::json;

use super::site::{Site, names, task};
use crate::common::{dagrt, write};
use crate::libraries::{call, fixture, probe_lines};

const SHORT_LIMIT: [&str; 2] = ["--setup-timeout", "400ms"];

/// With `libhang.so`, and `libstall.so`, whose constructor hangs.
fn site() -> Option<Site> {
    let dir = tempfile::tempdir().unwrap();
    fixture(&dir, "hang.c", &["-DAT_LOAD"])?;
    fs::rename(dir.path().join("libhang.so"), dir.path().join("libstall.so")).unwrap();
    fixture(&dir, "hang.c", &[])?;
    Some(Site::in_folder(dir))
}

fn hanging_in(stage: &str) -> [String; 1] {
    [call("n", "hang", "act", stage)]
}

#[test]
fn while_a_set_up_hangs_it_is_named_and_others_are_removed_and_a_signal_ends_it() {
    let Some(site) = site() else { return };
    let service = site.serve(&["--setup-timeout", "600s"]);
    site.add_nodes("other", &hanging_in(""), &[]).exits(0);
    std::thread::scope(|scope| {
        let add = scope.spawn(|| site.add_nodes("bad", &hanging_in("set-up"), &[]));
        eventually("it is logged", || {
            service.log().contains("`bad`: node `n`: its set-up has not")
        });
        let status = site.ctl(&["status"]).exits(0);
        assert!(status.out.contains("Slow: task `bad`: node `n`: its set-up"), "{status:?}");

        let removed = site.ctl(&["remove", "other"]).exits(0);
        assert!(removed.err.contains("`other` is torn down later"), "{removed:?}");
        assert!(site.running().is_empty() && site.stored().is_empty());
        assert_eq!(probe_lines(&service.log()), ["set-up of other"], "one call at a time");

        assert_eq!(probe_lines(&service.stop(0)), ["set-up of other", "tear-down of other"]);
        assert!(add.join().unwrap().exits(4).err.contains("a signal"));
    });
    assert!(site.stored().is_empty());
}

#[test]
fn at_the_limit_a_set_up_is_refused_and_a_tear_down_left_and_each_ends_if_it_can() {
    let Some(site) = site() else { return };
    let service = site.serve(&SHORT_LIMIT);
    let refused = site.add_nodes("up", &hanging_in("set-up"), &["--json"]).exits(4);
    assert_eq!(refused.json()["error"]["kind"], "host");
    assert!(refused.err.contains("`up`: node `n`: its set-up") && refused.err.contains("--setup"));
    site.add_nodes("down", &hanging_in("tear-down"), &[]).exits(0);
    let removed = site.ctl(&["remove", "down"]).exits(0);
    assert!(
        removed.err.contains("`down`: node `n`: its tear-down has not returned"),
        "{removed:?}"
    );
    site.add_nodes("good", &hanging_in(""), &[]).exits(0);

    let status = site.status();
    let calls = status["slow_calls"].as_array().unwrap().iter();
    let calls: Vec<_> =
        calls.map(|call| json!([call["task"], call["stage"], call["hung"]])).collect();
    assert_eq!(calls, [json!(["up", "set-up", true]), json!(["down", "tear-down", true])]);
    eventually("both are logged", || service.log().matches("ERROR hung").count() == 2);

    write(&site.dir, "go", "");
    eventually("the refused task is torn down", || service.log().contains("tear-down of up"));
    eventually("both have returned", || site.status()["slow_calls"] == json!([]));
    assert_eq!([site.running(), site.stored()], [["good"], ["good"]]);
    service.stop(0);
}

#[test]
fn a_start_goes_on_past_a_hung_set_up_and_starts_that_task_when_it_returns() {
    let Some(site) = site() else { return };
    write(&site.dir, "go", "");
    let service = site.serve(&[]);
    for (name, stage) in [("first", "tear-down"), ("bad", "set-up"), ("last", "")] {
        site.add_nodes(name, &hanging_in(stage), &[]).exits(0);
    }
    service.stop(0);
    fs::remove_file(site.path("go")).unwrap();

    let service = site.serve(&SHORT_LIMIT);
    assert_eq!(site.running(), ["first", "last"]);
    let unrestored = &site.status()["unrestored"];
    assert_eq!(names(unrestored), ["bad"]);
    assert!(unrestored[0]["reason"].as_str().unwrap().contains("its set-up has not returned"));
    write(&site.dir, "go", "");
    eventually("it is started", || site.running().len() == 3);

    fs::remove_file(site.path("go")).unwrap();
    let log = service.stop(4);
    assert!(log.contains("`first`: node `n`: its tear-down") && log.contains("tear-down of last"));
    assert_eq!(site.stored(), ["first", "bad", "last"]);
}

#[test]
fn a_hung_constructor_keeps_neither_removals_nor_the_next_start_from_going_on() {
    let Some(site) = site() else { return };
    fs::copy(site.path("libhang.so"), site.path("libturned.so")).unwrap();
    let service = site.serve(&SHORT_LIMIT);
    for (name, library) in
        [("gone", "hang"), ("first", "hang"), ("bad", "turned"), ("last", "hang")]
    {
        site.add_nodes(name, &[call("n", library, "act", "")], &[]).exits(0);
    }
    let refused = site.add_nodes("new", &[call("n", "stall", "act", "")], &[]).exits(4);
    assert!(refused.err.contains("a constructor of its library has not returned"), "{refused:?}");
    let behind = site.add_nodes("next", &hanging_in(""), &[]).exits(4);
    assert!(behind.err.contains("task `new`") && behind.err.contains("restart"), "{behind:?}");
    let removed = site.ctl(&["remove", "gone", "--json"]).exits(0);
    assert!(!removed.err.contains("not returned") && service.log().contains("tear-down of gone"));
    site.add(&[task("plain", 5)], &[]).exits(0);
    assert!(service.stop(0).contains("tear-down of last"));

    fs::rename(site.path("libstall.so"), site.path("libturned.so")).unwrap();
    let service = site.serve(&SHORT_LIMIT);
    assert_eq!(site.running(), ["first", "last", "plain"]);
    let unrestored = &site.status()["unrestored"];
    assert!(unrestored[0]["reason"].as_str().unwrap().contains("`bad`: node `n`: a constructor"));
    site.add_nodes("next", &hanging_in(""), &[]).exits(0);
    site.ctl(&["remove", "bad"]).exits(0);
    service.stop(0);
}

#[test]
fn run_names_what_hangs_and_ends() {
    let Some(site) = site() else { return };
    let cases = [
        ("hang", "set-up", "1300ms", "warning: task `t`: node `n`: its set-up has not"),
        ("hang", "tear-down", "400ms", "error: task `t`: node `n`: its tear-down has not"),
        ("stall", "", "400ms", "error: task `t`: node `n`: a constructor of its library has not"),
    ];
    std::thread::scope(|scope| {
        for (library, stage, limit, said) in cases {
            let node = call("n", library, "act", stage);
            let set =
                format!("{{version: 1, tasks: [{{name: t, period: 20ms, nodes: [{node}]}}]}}");
            let file = write(&site.dir, &format!("{library}-{stage}.yaml"), set);
            scope.spawn(move || {
                let run =
                    dagrt(["run", &file, "--duration", "1ms", "--setup-timeout", limit]).exits(4);
                assert!(run.err.contains(said), "{run:?}");
            });
        }
    });
}

#[test]
fn an_add_that_the_host_refuses_is_taken_out_of_the_state_again() {
    let Some(site) = site() else { return };
    let service = site.serve(&[]);
    site.add(&[task("a", 5)], &[]).exits(0);
    let threads = fs::read_dir(format!("/proc/{}/task", service.id())).unwrap();
    let mut names = threads.map(|thread| fs::read(thread.unwrap().path().join("comm")).unwrap());
    assert!(names.all(|name| name != b"dagrt-plugins\n"), "only a plugin needs that thread");
    let refused = site.add_nodes("b", &[call("n", "hang", "exhaust", "")], &[]).exits(4);
    assert!(refused.err.contains("cannot create a thread"), "{refused:?}");
    assert_eq!([site.running(), site.stored()], [["a"], ["a"]]);
}
