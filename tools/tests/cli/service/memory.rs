//! Sets that do not fit in memory.

use std::os::unix::process::CommandExt;
use std::process::Command;

use serde_json::json;

use super::site::{Site, names, task};
use crate::common::{Said, command, write};

fn limit(
    command: &mut Command,
    resource: libc::__rlimit_resource_t,
    megabytes: u64,
) -> &mut Command {
    let limit = libc::rlimit { rlim_cur: megabytes << 20, rlim_max: megabytes << 20 };
    // SAFETY: `setrlimit` is safe between fork and exec.
    unsafe {
        command.pre_exec(move || {
            libc::setrlimit(resource, &limit);
            Ok(())
        })
    }
}

/// With these, each large task takes 11 MB.
const LARGE_STACKS: [&str; 2] = ["--stack-kib", "4096"];

/// Tasks of 990 subtasks, which take 3 MB each and two stacks.
fn large_set(site: &Site, tasks: usize) -> String {
    let node = |index| format!("{{name: n{index}, wcet: 1us, work: 1us}}");
    let nodes: Vec<_> = (0..990).map(node).collect();
    let mut text = "version: 1\ntasks:\n".to_owned();
    for index in 0..tasks {
        let nodes = if index == 0 { format!("&all [{}]", nodes.join(", ")) } else { "*all".into() };
        text += &format!("- {{name: t{index}, period: 600s, offset: 600s, nodes: {nodes}}}\n");
    }
    write(&site.dir, "large.yaml", text)
}

#[test]
fn a_set_that_does_not_fit_is_refused_before_it_is_stored_and_a_stored_one_starts_in_part() {
    let site = Site::new();
    let file = large_set(&site, 12);
    let serve = |resource, megabytes| {
        let mut serve = site.command("socket", "state");
        serve.args(["--cores", "1", "--best-effort"]).args(LARGE_STACKS);
        site.start(limit(&mut serve, resource, megabytes))
    };
    let service = serve(libc::RLIMIT_AS, 150);
    // A write would fail, and be the refusal's reason.
    std::fs::create_dir(site.path("state/state.json.new")).unwrap();
    let refused = site.ctl(&["add", &file, "--json"]).exits(4);
    assert!(refused.err.contains("RLIMIT_AS leaves"), "{refused:?}");
    assert_eq!(refused.json()["error"]["kind"], "host");
    std::fs::remove_dir(site.path("state/state.json.new")).unwrap();
    site.add(&[task("small", 5)], &[]).exits(0);
    service.stop(0);

    let service = site.serve(&["--best-effort"]);
    site.ctl(&["add", &file]).exits(0);
    service.stop(0);

    let service = serve(libc::RLIMIT_DATA, 70);
    let status = site.status();
    let (running, unrestored) = (names(&status["tasks"]), names(&status["unrestored"]));
    assert_eq!(running[..2], ["small", "t0"]);
    assert_eq!(running.len() + unrestored.len(), 13);
    assert!(status["unrestored"][0]["reason"].as_str().unwrap().contains("RLIMIT_DATA leaves"));
    site.ctl(&["remove", "t11"]).exits(0);
    service.stop(0);
}

#[test]
fn a_request_that_there_is_no_memory_to_read_is_refused() {
    let site = Site::new();
    let mut serve = site.command("socket", "state");
    serve.args(["--cores", "1", "--best-effort"]);
    let service = site.start(limit(&mut serve, libc::RLIMIT_DATA, 40));
    let aliased = std::fs::read_to_string(large_set(&site, 120)).unwrap();
    for task_set in [json!(aliased), json!({"version": 1, "tasks": vec![0; 400_000]})] {
        let error =
            &site.ask(&json!({"version": 1, "command": "add", "task_set": task_set}))["error"];
        assert!(error["message"].as_str().unwrap().starts_with("cannot read it"), "{error}");
        assert_eq!(error["kind"], "host");
    }
    site.add(&[task("small", 5)], &[]).exits(0);
    service.stop(0);
}

#[test]
fn run_refuses_a_set_that_does_not_fit() {
    let (site, mut run) = (Site::new(), command());
    run.args(["run", &large_set(&site, 16), "--best-effort", "--duration", "1ms"])
        .args(LARGE_STACKS);
    let said = Said::from(limit(&mut run, libc::RLIMIT_AS, 180).output().unwrap()).exits(4);
    assert!(said.err.contains("RLIMIT_AS leaves"), "{said:?}");
}
