//! The service outlives its isolated tasks' code, and no child outlives the service.

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::process::{Command, Stdio};

use dagrt_testkit::eventually;
use serde_json::Value;

use super::site::{Site, task};
use crate::common::Said;
use crate::libraries::{call, children_of, fixture, forbid_core_dumps, probe_lines};

const ISOLATED: [&str; 2] = ["--isolation", "process"];
const WAIT: [&str; 2] = ["--wait", "5s"];

fn site(sources: &[(&str, &[&str])]) -> Option<Site> {
    forbid_core_dumps();
    let dir = tempfile::tempdir().unwrap();
    sources.iter().try_for_each(|(source, flags)| fixture(&dir, source, flags))?;
    Some(Site::in_folder(dir))
}

fn add(site: &Site, task: &str, library: &str, symbol: &str, config: &str) -> Said {
    site.add_nodes(task, &[call("n", library, symbol, config)], &WAIT)
}

fn first(site: &Site) -> Value {
    site.status()["tasks"][0].take()
}

fn pid(site: &Site) -> Option<i32> {
    first(site)["process"]["pid"].as_i64().map(|pid| pid as i32)
}

/// Whether it is there, and not a zombie that waits for the machine's first process.
fn is_alive(pid: i32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

#[test]
fn a_task_that_keeps_crashing_costs_its_neighbour_nothing_and_leaks_nothing() {
    let Some(site) = site(&[("work.c", &[])]) else { return };
    let service = site.serve(&[&ISOLATED[..], &["--metrics", "127.0.0.1:0"]].concat());
    add(&site, "flaky", "work", "flaky", "").exits(0);
    site.add(&[task("steady", 10)], &WAIT).exits(0);
    let restarts = || first(&site)["restarts"].as_u64().unwrap();
    // The least of several readings, since a start holds a few more for a moment.
    let size = |after| {
        let mut least = [usize::MAX; 4];
        eventually("it has been restarted", || restarts() >= after);
        eventually("it is restarted again", || {
            let maps = fs::read_to_string(format!("/proc/{}/maps", service.id())).unwrap();
            let [children, shared] =
                [children_of(service.id()).len(), maps.matches("memfd").count()];
            let now = [service.count("task"), service.count("fd"), children, shared];
            least = std::array::from_fn(|at| least[at].min(now[at]));
            restarts() >= after + 3
        });
        least
    };
    let (early, late) = (size(1), size(12));
    assert!(
        late[0] == early[0] && late[1] <= early[1] + 3 && late[2..] <= [1, 1][..],
        "{early:?} {late:?}"
    );

    let status = site.status();
    let steady = &status["tasks"][1];
    assert_eq!([&steady["failures"], &steady["restarts"], &status["host_changes"]], [0, 0, 0]);
    let fault = "node `n`: its step crashed with SIGSEGV at address 0x0";
    assert_eq!(status["tasks"][0]["process"]["last_fault"], fault);
    assert!(site.ctl(&["status"]).out.contains(&format!("restarts so far: {fault}")));
    let mut stream = TcpStream::connect(status["metrics_address"].as_str().unwrap()).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    let metrics = std::io::read_to_string(stream).unwrap();
    let counted =
        |line: &str| line.strip_prefix("dagrt_task_restarts_total{task=\"flaky\"} ")?.parse().ok();
    assert!(metrics.lines().find_map(counted) >= Some(15_u64), "{metrics}");
    let log = service.stop(0);
    assert!(log.contains(&format!("process ended task=\"flaky\" detail=\"{fault}\"")), "{log}");
}

#[test]
fn a_killed_child_is_started_again_though_the_executable_is_gone() {
    let Some(site) = site(&[("probe.c", &[])]) else { return };
    let copy = site.path("dagrt");
    assert!(
        Command::new("cp").arg(env!("CARGO_BIN_EXE_dagrt")).arg(&copy).status().unwrap().success()
    );
    let mut serve = Command::new(&copy);
    serve.args(site.command("socket", "state").get_args()).args(ISOLATED);
    let service = site.start(&mut serve);
    fs::remove_file(copy).unwrap();
    add(&site, "t", "probe", "act", "").exits(0);
    let child = pid(&site).unwrap();
    // SAFETY: the call takes no pointer, and the process is that of this test's service.
    unsafe { libc::kill(child, libc::SIGKILL) };
    eventually("there is another", || pid(&site).is_some_and(|pid| pid != child));
    let task = first(&site);
    assert_eq!(task["process"]["last_fault"], "its process was killed by SIGKILL");
    assert_eq!((&task["restarts"], children_of(service.id()).len()), (&1.into(), 1));
    let log = service.stop(0);
    assert_eq!(log.matches("probe: set up t/n").count(), 2, "{log}");
    assert_eq!(probe_lines(&log).last_chunk(), Some(&["tore down t/n, build 1", "unloaded"]));
}

#[test]
fn a_task_that_is_given_up_keeps_its_share_until_a_replacement_revives_it() {
    let Some(site) = site(&[("crash.c", &[])]) else { return };
    let service = site.serve(&[&ISOLATED[..], &["--restart-limit", "1"]].concat());
    add(&site, "t", "crash", "act", "step abort").exits(0);
    eventually("it is given up", || first(&site)["process"]["state"] == "given-up");
    assert_eq!((&first(&site)["restarts"], children_of(service.id()).len()), (&1.into(), 0));
    site.add(&[task("greedy", 96)], &[]).exits(1);
    site.ctl(&["replace", site.path("set.yaml").to_str().unwrap()]).exits(0);
    eventually("it has crashed twice more", || service.log().matches("process ended").count() == 4);
    service.stop(0);
}

#[test]
fn no_child_or_grandchild_outlives_a_removal_or_kill_9() {
    let Some(site) = site(&[("work.c", &[])]) else { return };
    let service = site.serve(&ISOLATED);
    let start = || {
        add(&site, "t", "work", "litter", "").exits(0);
        let all =
            [pid(&site).unwrap(), probe_lines(&service.log()).last().unwrap().parse().unwrap()];
        assert!(all.into_iter().all(is_alive));
        all
    };
    let removed = start();
    site.ctl(&["remove", "t"]).exits(0);
    assert_eq!(children_of(service.id()), [0; 0]);
    let orphans = start();
    drop(service);
    eventually("they are gone", || !removed.into_iter().chain(orphans).any(is_alive));
}

#[test]
fn a_fork_of_the_service_does_not_keep_a_grandchild_alive_after_kill_9() {
    let Some(site) = site(&[("work.c", &[]), ("halt.c", &[])]) else { return };
    let service = site.serve(&[]);
    let last_pid = || probe_lines(&service.log()).last().unwrap().parse().unwrap();
    let file = site.path("isolated.yaml");
    let nodes = call("n", "work", "litter", "");
    let task = format!("{{name: t, period: 20ms, isolation: process, nodes: [{nodes}]}}");
    fs::write(&file, format!("{{version: 1, tasks: [{task}]}}")).unwrap();
    site.ctl(&["add", file.to_str().unwrap()]).exits(0);
    let grandchild = last_pid();
    add(&site, "inside", "halt", "twin", "").exits(0);
    let twin = last_pid();
    drop(service);
    eventually("it is gone", || !is_alive(grandchild));
    assert!(is_alive(twin));
    // SAFETY: the call takes no pointer, and this test's service has started the process.
    unsafe { libc::kill(twin, libc::SIGKILL) };
}

#[test]
fn the_flag_of_each_start_decides_for_a_stored_task_that_does_not_say() {
    let Some(site) = site(&[("probe.c", &[])]) else { return };
    let service = site.serve(&ISOLATED);
    add(&site, "t", "probe", "act", "").exits(0);
    service.stop(0);
    for (flags, is_isolated) in [(&[][..], false), (&ISOLATED, true)] {
        let service = site.serve(flags);
        site.await_jobs(1);
        assert_eq!(pid(&site).is_some(), is_isolated);
        service.stop(0);
    }
}

#[test]
fn a_first_set_up_that_crashes_or_hangs_is_refused_and_leaves_nothing() {
    let Some(site) = site(&[("crash.c", &[]), ("hang.c", &["-DAT_LOAD"])]) else { return };
    let service = site.serve(&[&ISOLATED[..], &["--setup-timeout", "500ms"]].concat());
    let crashed = add(&site, "t", "crash", "act", "setup abort").exits(2);
    assert!(crashed.err.contains("task `t`: node `n`: its set-up crashed with SIGABRT"));
    let hung = add(&site, "t", "hang", "act", "").exits(4);
    assert!(hung.err.contains("node `n`") && hung.err.contains("has not returned"), "{hung:?}");
    eventually("it is killed", || children_of(service.id()).is_empty());
    add(&site, "good", "crash", "act", "").exits(0);
    assert_eq!(site.stored(), ["good"]);
    service.stop(0);
}

#[test]
fn each_process_has_its_own_globals_threads_and_version_of_a_library() {
    let singleton = |build| ("singleton.cpp", [build, "-fvisibility=default"]);
    let (source, flags) = singleton("-DBUILD=1");
    let sources: [(_, &[_]); 3] =
        [(source, &flags), ("pool.c", &["-fopenmp"]), ("exchange.c", &["-DBUILD=1"])];
    let Some(site) = site(&sources) else { return };
    let service = site.serve(&[&ISOLATED[..], &["--best-effort"]].concat());
    for _ in 0..3 {
        add(&site, "t", "pool", "sum", "").exits(0);
        site.await_jobs(1);
        assert_eq!(first(&site)["failures"], 0);
        site.ctl(&["remove", "t"]).exits(0);
    }
    add(&site, "producer", "exchange", "produce", "").exits(0);
    add(&site, "consumer", "exchange", "consume", "").exits(0);
    site.await_jobs(3);
    assert!(!service.log().contains("has a value"));

    add(&site, "old", "singleton", "act", "").exits(0);
    fixture(&site.dir, source, &singleton("-DBUILD=2").1).unwrap();
    add(&site, "new", "singleton", "act", "").exits(0);
    let log = service.stop(0);
    assert_eq!(probe_lines(&log), ["build 1, gain 1", "build 2, gain 2"]);
    assert!(!log.contains("process ended") && !log.contains("two versions"), "{log}");
}

#[test]
fn a_replacement_keeps_the_process_unless_the_library_has_changed() {
    let Some(site) = site(&[("probe.c", &[])]) else { return };
    let service = site.serve(&ISOLATED);
    add(&site, "t", "probe", "act", "").exits(0);
    let (file, before) = (site.path("set.yaml"), pid(&site));
    fs::write(&file, fs::read_to_string(&file).unwrap().replace("20ms", "30ms")).unwrap();
    let replace = || site.ctl(&["replace", file.to_str().unwrap()]).exits(0);
    replace();
    site.await_jobs(2);
    assert_eq!((pid(&site), &first(&site)["period_ns"]), (before, &30_000_000.into()));
    fixture(&site.dir, "probe.c", &["-DBUILD=2"]).unwrap();
    replace();
    site.await_jobs(2);
    assert!(pid(&site).is_some() && pid(&site) != before && first(&site)["failures"] == 0);
    assert_eq!(children_of(service.id()).len(), 1);
    assert!(service.stop(0).contains("tore down t/n, build 2"));
}

#[test]
fn a_step_that_blocks_on_a_full_log_is_killed_and_its_task_can_be_removed() {
    let Some(site) = site(&[("habits.c", &[])]) else { return };
    let mut serve = site.command("socket", "state");
    serve.args(ISOLATED).args(["--step-timeout", "20ms"]).stderr(Stdio::piped());
    let service = site.spawn(&mut serve);
    eventually("it answers", || site.ctl(&["status"]).code == 0);
    add(&site, "t", "habits", "chatter", "").exits(0);
    eventually("it is killed", || first(&site)["restarts"] != 0);
    let removed = site.ctl(&["remove", "t", "--json"]).exits(0);
    assert_eq!(removed.json()["stuck"], false);
    service.stop(0);
}
