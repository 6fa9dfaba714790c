//! `dagrt profile` and `dagrt calibrate`.

use std::fs::read_to_string;

use dagrt::analysis::Overheads;
use dagrt::file::TaskSetFile;
use dagrt::model::Work;
use dagrt::units::{ms, us};
use dagrt_testkit::{realtime_turn, turn};
use tempfile::tempdir;

use crate::common::{dagrt, write};
use crate::libraries::{act, probe};

#[test]
fn a_rejected_set_of_wrong_guesses_is_profiled_into_an_admitted_one() {
    let _turn = turn();
    let dir = tempdir().unwrap();
    let set = "{version: 1, cores: 1, admission: best, tasks: [{name: t, period: 50ms, backlog: 9, nodes: [
        {name: low, wcet: 1us, work: 2ms},
        {name: high, wcet: 9s, work: 1ms, after: low},
        {name: plain, wcet: 500us}]}]}";
    let file = write(&dir, "guess.yaml", set);
    dagrt(["check", &file]).exits(1);
    let said =
        dagrt(["profile", &file, "--duration=250ms", "--margin=50%", "--percentile=1"]).exits(0);
    assert!(said.out.starts_with("# These WCETs are measurements, not proofs."), "{said:?}");
    assert!(
        said.err.contains("Admitted by best") && said.err.contains("fewer than 100 times"),
        "{said:?}"
    );

    let measured = TaskSetFile::parse(&said.out).unwrap();
    let nodes = measured.tasks()[0].dag().nodes();
    for (node, work) in nodes.iter().zip([ms(2), ms(1), us(500)]) {
        assert!((work * 3 / 2..work * 3).contains(&node.wcet()), "{node:?}");
        assert_eq!(node.work(), Some(Work::fixed(work)));
    }
    dagrt(["check", &write(&dir, "measured.yaml", said.out)]).exits(0);
}

#[test]
fn a_profile_in_another_folder_still_finds_its_library_and_never_replaces_its_input() {
    let (dir, elsewhere) = (tempdir().unwrap(), tempdir().unwrap());
    let Some(()) = probe(&dir, "cc", &[]) else { return };
    let _turn = turn();
    let set = format!(
        "{{version: 1, tasks: [{{name: t, period: 20ms, nodes: [{}]}}]}}",
        act("n", "", "")
    );
    let (file, output) = (write(&dir, "set.yaml", &set), write(&elsewhere, "measured.yaml", ""));
    dagrt(["profile", &file, "--duration=1ms", "-o", &file]).exits(2);
    assert_eq!(read_to_string(&file).unwrap(), set);

    assert_eq!(dagrt(["profile", &file, "--duration=1ms", "-o", &output]).exits(0).out, "");
    let results = dagrt(["run", &output, "--duration=1ms", "--force", "--json"]).json();
    assert_eq!([&results["tasks"][0]["jobs"], &results["tasks"][0]["failures"]], [1, 0]);
}

#[test]
fn a_profile_too_short_for_a_task_or_with_an_unclear_margin_is_refused() {
    let _turn = turn();
    let dir = tempdir().unwrap();
    let set =
        "{version: 1, tasks: [{name: t, period: 9s, offset: 5s, nodes: [{name: n, wcet: 1ms}]}]}";
    let file = write(&dir, "set.yaml", set);
    let said = dagrt(["profile", &file, "--duration=1ms"]).exits(2);
    assert!(said.out.is_empty() && said.err.contains("task `t`: `n` never ran"), "{said:?}");
    assert!(dagrt(["profile", &file, "--margin=1.2"]).exits(2).err.contains("such as 20%"));
}

#[test]
fn calibration_prints_a_block_that_a_task_set_file_takes() {
    let Some(_turn) = realtime_turn() else { return };
    let block = dagrt(["calibrate", "--duration=800ms"]).exits(0).out;
    let file = TaskSetFile::parse(&format!("version: 1\n{block}tasks: []")).unwrap();
    let measured = file.overheads();
    assert!(measured != Overheads::default() && measured.dispatch() > us(10), "{block}");
    assert!(!measured.preemption().is_zero() && !measured.release_jitter().is_zero(), "{block}");
    assert!(block.contains("  continuation: "), "{block}");
    assert!((us(1)..measured.dispatch()).contains(&measured.continuation()), "{block}");

    let cpu = dagrt::model::Cores::All.cpus().unwrap()[0].to_string();
    let flags = ["--duration=600ms", "--percentile=50", "--margin=100%", "--idle=awake", "--json"];
    let results = dagrt(["calibrate", "--cpus", &cpu].into_iter().chain(flags)).exits(0).json();
    let median = results["measured"]["preemption_ns"]["p50"].as_u64().unwrap();
    assert_eq!(results["overheads"]["preemption_ns"], (2 * median).div_ceil(1000) * 1000);
    let median = results["measured"]["continuation_ns"]["p50"].as_u64().unwrap();
    assert_eq!(results["overheads"]["continuation_ns"], (2 * median).div_ceil(1000) * 1000);
    let moving = results["measured"]["timer_move_ns"]["p50"].as_u64().unwrap();
    assert!(results["overheads"]["dispatch_ns"].as_u64() >= Some(2 * moving), "{results}");
    assert_eq!(results["idle"], "awake");
    assert_eq!(results["measured"]["migration_ns"]["count"], 0);
}
