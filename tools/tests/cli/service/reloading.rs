//! Libraries that are removed, replaced and added again.

use std::fs;

use dagrt_testkit::eventually;

use super::site::{Service, Site};
use crate::common::Said;
use crate::libraries::{call, fixture, probe_lines};

const WAIT: [&str; 2] = ["--wait", "5s"];

fn add(site: &Site, task: &str, library: &str, symbol: &str) -> Said {
    site.add_nodes(task, &[call("n", library, symbol, "")], &WAIT)
}

/// As `cp` does: the file keeps its inode.
fn overwrite(site: &Site, from: &str, to: &str) {
    fs::write(site.path(to), fs::read(site.path(from)).unwrap()).unwrap();
}

/// A site with builds of `singleton.cpp` by the names in `builds`, the first with `-DBUILD=1`.
fn singletons(builds: &[&str], flags: &[&str]) -> Option<Site> {
    let dir = tempfile::tempdir().unwrap();
    for (index, name) in builds.iter().enumerate() {
        let build = format!("-DBUILD={}", index + 1);
        fixture(&dir, "singleton.cpp", &[&[&*build, "-fvisibility=default"], flags].concat())?;
        fs::rename(dir.path().join("libsingleton.so"), dir.path().join(name)).unwrap();
    }
    Some(Site::in_folder(dir))
}

#[track_caller]
fn assert_runs_build(service: &Service, build: u32) {
    assert_eq!(probe_lines(&service.log()).last(), Some(&&*format!("build {build}, gain {build}")));
}

#[test]
fn code_that_threads_or_keys_lead_into_stays_mapped_and_its_file_can_be_overwritten() {
    let dir = tempfile::tempdir().unwrap();
    let Some(()) = fixture(&dir, "pool.c", &["-fopenmp"]) else { return };
    fixture(&dir, "probe.c", &[]).unwrap();
    let site = Site::in_folder(dir);
    let service = site.serve(&["--best-effort"]);
    for symbol in ["keyed", "ticker", "sum"] {
        let file = format!("lib{symbol}.so");
        fs::copy(site.path("libpool.so"), site.path(&file)).unwrap();
        for _ in 0..3 {
            add(&site, "t", symbol, symbol).exits(0);
            eventually("it has run", || site.status()["tasks"][0]["jobs"] != 0);
            site.ctl(&["remove", "t"]).exits(0);
        }
        fs::write(site.path(&file), "").unwrap();
        overwrite(&site, "libprobe.so", &file);
        add(&site, "new", symbol, "act").exits(0);
        site.await_jobs(1);
        site.ctl(&["remove", "new"]).exits(0);
    }
    let log = service.stop(0);
    assert_eq!(log.matches("probe: set up new/n").count(), 3, "{log}");
}

#[test]
fn a_library_that_the_environment_points_into_stays_mapped() {
    let dir = tempfile::tempdir().unwrap();
    let Some(()) = fixture(&dir, "habits.c", &[]) else { return };
    let site = Site::in_folder(dir);
    let service = site.serve(&[]);
    let is_mapped_after = |symbol| {
        let executable = || {
            let maps = fs::read_to_string(format!("/proc/{}/maps", service.id())).unwrap();
            maps.matches(" r-xp ").count()
        };
        let before = executable();
        add(&site, "t", "habits", symbol).exits(0);
        site.ctl(&["remove", "t"]).exits(0);
        executable() > before
    };
    assert_eq!([is_mapped_after("idle"), is_mapped_after("announce")], [false, true]);
    service.stop(0);
}

#[test]
fn a_library_is_unloaded_though_another_has_left_a_thread() {
    let dir = tempfile::tempdir().unwrap();
    let Some(()) = fixture(&dir, "pool.c", &[]) else { return };
    fixture(&dir, "probe.c", &[]).unwrap();
    let site = Site::in_folder(dir);
    let service = site.serve(&[]);
    add(&site, "plain", "probe", "act").exits(0);
    add(&site, "threaded", "pool", "ticker").exits(0);
    site.ctl(&["remove", "plain"]).exits(0);
    assert_eq!(probe_lines(&service.log()).last(), Some(&"unloaded"));
}

#[test]
fn a_cpp_library_with_unique_statics_runs_its_new_code_however_it_is_replaced() {
    let Some(site) = singletons(&["libp.so", "2.so", "3.so", "libp4.so"], &[]) else { return };
    let service = site.serve(&[]);
    let runs = |library, build| {
        add(&site, "t", library, "act").exits(0);
        assert_runs_build(&service, build);
        site.ctl(&["remove", "t"]).exits(0);
    };
    runs("p", 1);
    overwrite(&site, "2.so", "libp.so");
    runs("p", 2);
    fs::rename(site.path("3.so"), site.path("libp.so")).unwrap();
    runs("p", 3);
    runs("p4", 4);
    service.stop(0);
}

#[test]
fn a_new_version_that_would_run_old_code_is_refused_with_the_reason() {
    let Some(site) = singletons(&["libp.so", "2.so", "libinner.so", "4.so"], &[]) else { return };
    let folder = format!("-L{}", site.dir.path().display());
    let link = ["-DLINKED", &folder, "-linner", "-Wl,-rpath,$ORIGIN"];
    fixture(&site.dir, "singleton.cpp", &link).unwrap();
    fs::copy(site.path("libp.so"), site.path("libsharer.so")).unwrap();

    let service = site.serve(&[]);
    add(&site, "t", "singleton", "act").exits(0);
    assert_runs_build(&service, 3);
    fs::rename(site.path("4.so"), site.path("libinner.so")).unwrap();
    let refused = add(&site, "u", "singleton", "act").exits(2);
    assert!(
        refused.err.contains("libinner.so, of which an earlier version is in use"),
        "{refused:?}"
    );
    site.ctl(&["remove", "t"]).exits(0);
    let refused = add(&site, "u", "singleton", "act").exits(2);
    assert!(refused.err.contains("an earlier version cannot be unloaded"), "{refused:?}");
    service.stop(0);

    let service = site.serve(&[]);
    add(&site, "t", "p", "act").exits(0);
    add(&site, "sharer", "sharer", "act").exits(0);
    site.ctl(&["remove", "t"]).exits(0);
    fs::rename(site.path("2.so"), site.path("libp.so")).unwrap();
    let refused = add(&site, "t", "p", "act").exits(2);
    assert!(refused.err.contains("libsharer.so, so the old code would run"), "{refused:?}");
    service.stop(0);
}

#[test]
fn tasks_that_are_split_between_versions_of_a_library_get_a_warning_while_that_lasts() {
    let dir = tempfile::tempdir().unwrap();
    let Some(()) = fixture(&dir, "exchange.c", &["-DBUILD=1"]) else { return };
    let site = Site::in_folder(dir);
    let service = site.serve(&[]);
    let is_warned = || site.status()["warnings"].to_string().contains("two versions");
    add(&site, "producer", "exchange", "produce").exits(0);
    add(&site, "consumer", "exchange", "consume").exits(0);
    eventually("they share", || service.log().contains("build 1 has a value"));
    assert!(!is_warned());

    fixture(&site.dir, "exchange.c", &["-DBUILD=2"]).unwrap();
    site.ctl(&["remove", "consumer"]).exits(0);
    let added = add(&site, "consumer", "exchange", "consume").exits(0);
    let warning = "an earlier one for `producer` and a later one for `consumer`";
    assert!(added.err.contains(warning) && is_warned(), "{added:?}");
    eventually("it is logged", || service.log().contains(warning));

    site.ctl(&["remove", "producer"]).exits(0);
    add(&site, "producer", "exchange", "produce").exits(0);
    eventually("they share again", || service.log().contains("build 2 has a value"));
    assert!(!is_warned());
}
