//! `generate`, `experiment` and `falsify`.

use std::fs;

use dagrt::file::TaskSetFile;
use dagrt::model::Task;
use dagrt::units::ms;

use crate::common::{Said, dagrt, write};

fn run(line: &str) -> Said {
    dagrt(line.split(' '))
}

fn generate(flags: &str) -> TaskSetFile {
    TaskSetFile::parse(&run(&format!("generate {flags}")).exits(0).out).unwrap()
}

#[test]
fn generate_follows_the_papers_ranges_and_its_seed() {
    let flags = "--cores 16 -u 12.5 --task-utilization medium --path long";
    let file = generate(flags);
    let tasks = file.tasks();
    assert_eq!(file.cores().count(), 16);
    assert!((tasks.iter().map(Task::utilization).sum::<f64>() - 12.5).abs() < 1e-4);
    for task in &tasks[..tasks.len() - 1] {
        let path = task.dag().critical_path_length().div_duration_f64(task.dag().volume());
        assert!((ms(50)..=ms(200)).contains(&task.period()));
        assert!((0.5..=1.0).contains(&task.utilization()) && (0.3..=0.5).contains(&path));
    }
    assert_eq!(generate(flags), file);
    assert_ne!(generate(&format!("{flags} --seed 2")), file);
}

#[test]
fn generate_draws_each_shape_with_the_subtasks_and_deadlines_asked_for() {
    for shape in ["layered", "fork-join", "erdos-renyi"] {
        let file = generate(&format!(
            "--shape {shape} --subtasks 12 --deadline 0.6..0.9 --period 10ms..1s"
        ));
        for task in file.tasks() {
            assert_eq!(task.dag().nodes().len(), 12);
            assert!((0.6..=0.9).contains(&task.deadline().div_duration_f64(task.period())));
        }
    }
}

#[test]
fn generate_refuses_bad_ranges_and_flags_that_its_shape_would_ignore() {
    for (flags, cause) in [
        ("-u NaN", "not a number"),
        ("--period 9ms..1ms", "lower end"),
        ("--period 10", "no unit"),
        ("--path tiny", "short, long"),
        ("--subtasks 5", "--shape"),
        ("-u 2000 --task-utilization 0.0001", "too many"),
        ("--period 86400s --task-utilization 900", "lower --period"),
    ] {
        let said = run(&format!("generate {flags}")).exits(2);
        assert!(said.err.contains(cause) && said.out.is_empty(), "{flags}: {said:?}");
    }
}

#[test]
fn the_experiment_writes_six_plots_and_the_same_counts_on_any_number_of_threads() {
    let csv = |threads: &str| {
        let dir = tempfile::tempdir().unwrap();
        let out = dir.path().to_str().unwrap();
        dagrt(["experiment", "--sets", "4", "--threads", threads, "--out", out]).exits(0);
        assert_eq!(fs::read_dir(out).unwrap().count(), 7);
        let plot = fs::read_to_string(dir.path().join("m16-heavy.svg")).unwrap();
        assert_eq!(plot.matches("<polyline").count(), 2 * 6);
        fs::read_to_string(dir.path().join("acceptance.csv")).unwrap()
    };
    let rows = csv("1");
    assert_eq!(rows, csv("2"));
    assert_eq!(rows.lines().count(), 1 + (80 + 160) * 3 * 2 * 6);
    for row in
        ["1.0,theorem1,4,4", "5.8,theorem1,4,0", "5.8,unsafe-shortcut,4,4", "2.4,capacity,4,0"]
    {
        assert!(rows.contains(&format!("\n8,medium,short,{row}\n")), "{row}");
    }
}

#[test]
fn the_experiment_refuses_a_folder_that_it_cannot_write_before_it_runs() {
    let dir = tempfile::tempdir().unwrap();
    let file = write(&dir, "taken", "kept");
    assert!(dagrt(["experiment", "--out", &file]).exits(2).err.contains("taken"));
    assert_eq!(fs::read_to_string(file).unwrap(), "kept");
}

#[test]
fn the_falsifier_finds_nothing_against_any_test_or_bound() {
    let json = run("falsify --attacks fixed --schedules 24000 --json").exits(0).json();
    assert_eq!(json["schedules"], 24_000);
    let tests = json["tests"].as_array().unwrap();
    assert_eq!(tests.len(), dagrt::analysis::Test::ALL.len());
    for test in tests {
        assert!(test["constrained_sets"].as_u64().unwrap() > 0, "{test}");
        assert!(test["max_response_over_bound"].as_f64().unwrap() > 0.9, "{test}");
    }
}

#[test]
fn the_falsifier_finds_nothing_against_changes_or_containment() {
    let json = run("falsify --attacks changes --schedules 2000 --json").exits(0).json();
    let tests = json["tests"].as_array().unwrap();
    assert!(tests.iter().all(|test| test["changes"] != 0), "{json}");
    assert!(tests.iter().any(|test| test["faulty_schedules"] != 0));
}

#[test]
fn the_falsifier_catches_a_share_that_is_freed_at_once_and_a_fault_that_is_not_contained() {
    for (control, note) in
        [("unsafe-free-at-once", "The set changes"), ("unsafe-no-containment", "is faulty")]
    {
        for test in ["theorem1", "best", "lanes"] {
            let json =
                run(&format!("falsify --attacks {control} --tests {test} --json")).exits(3).json();
            let example = &json["counterexample"];
            assert!(example["response_ns"].as_u64() > example["promised_ns"].as_u64());
            assert!(example["notes"].to_string().contains(note), "{example}");
            TaskSetFile::parse(example["file"].as_str().unwrap()).unwrap();
        }
    }
}

#[test]
fn the_falsifier_finds_nothing_against_chains_or_pipelines_and_reaches_a_bound_exactly() {
    let json = run("falsify --attacks chains --tests theorem1,rta,lanes --schedules 3000 --json")
        .exits(0)
        .json();
    let tests = json["tests"].as_array().unwrap();
    assert!(
        tests.iter().all(|it| it["chain_schedules"] == 1000 && it["pipeline_schedules"] != 0),
        "{json}"
    );
    assert!(
        tests
            .iter()
            .any(|it| it["exact_chain_schedules"] != 0 && it["max_chain_over_bound"] == 1.0),
        "{json}"
    );
}

#[test]
fn the_falsifier_catches_a_chain_bound_that_forgets_the_waits() {
    let said = run("falsify --attacks unsafe-chain-sum").exits(3);
    assert!(said.out.contains("promises the age of the chain's data"), "{}", said.out);
    assert_eq!(TaskSetFile::parse(&said.out).unwrap().chains().len(), 1);
}

#[test]
fn the_falsifier_finds_nothing_against_lanes_with_split_tasks_overheads_changes_or_faults() {
    let json = run("falsify --policy lanes --schedules 2000 --json").exits(0).json();
    let [lanes] = &json["tests"].as_array().unwrap()[..] else { panic!("{json}") };
    assert_eq!(lanes["test"], "lanes");
    for key in ["split_schedules", "costly_schedules", "faulty_schedules", "changes"] {
        assert!(lanes[key].as_u64().unwrap() > 0, "{lanes}");
    }
    assert!(lanes["max_response_over_bound"].as_f64().unwrap() > 0.99, "{lanes}");
}

#[test]
fn the_falsifier_catches_lanes_with_a_condition_left_out() {
    let names = ["deadline", "overlap", "edges", "rates", "interruptions", "preemption", "jitter"];
    for name in names {
        let json = run(&format!("falsify --tests unsafe-lanes-{name} --json")).exits(3).json();
        let example = &json["counterexample"];
        assert!(example["response_ns"].as_u64() > example["promised_ns"].as_u64(), "{name}");
        assert!(example["notes"].to_string().contains("is at home on core"), "{example}");
        let file = TaskSetFile::parse(example["file"].as_str().unwrap()).unwrap();
        assert_eq!(file.policy(), dagrt::model::Policy::Lanes);
    }
}

#[test]
fn the_experiment_shows_lanes_beside_a_test() {
    let dir = tempfile::tempdir().unwrap();
    let out = dir.path().to_str().unwrap();
    run(&format!("experiment --cores 2 --sets 1 --tests theorem1,lanes --out {out}")).exits(0);
    let rows = fs::read_to_string(dir.path().join("acceptance.csv")).unwrap();
    for row in ["1.8,theorem1,1,0", "1.8,lanes,1,1"] {
        assert!(rows.contains(&format!("\n2,light,short,{row}\n")), "{row}");
    }
}

#[test]
fn the_falsifier_refutes_the_shortcut_with_a_set_that_every_test_rejects() {
    let said = run("falsify --tests unsafe-shortcut").exits(3);
    let file = TaskSetFile::parse(&said.out).unwrap();
    let over_deadline =
        |time: std::time::Duration, task: &Task| time.div_duration_f64(task.scheduling_deadline());
    let load: f64 = file.tasks().iter().map(|t| over_deadline(t.dag().volume(), t)).sum();
    let sigmas = file.tasks().iter().map(|t| over_deadline(t.dag().critical_path_length(), t));
    let cores = file.cores().count() as f64;
    assert!(load <= cores - (cores - 1.0) * sigmas.fold(0.0, f64::max));

    let simulator = dagrt::simulator::Simulator::new(cores as usize).order(file.order());
    let stats =
        simulator.run(file.tasks(), 4 * file.tasks().iter().map(Task::period).max().unwrap());
    let late = |(stats, task): (&dagrt::metrics::TaskStats, &Task)| {
        stats.response().max() > task.scheduling_deadline()
    };
    assert!(stats.iter().zip(file.tasks()).any(late), "{}", said.out);

    let dir = tempfile::tempdir().unwrap();
    dagrt(["check", &write(&dir, "found.yaml", &said.out), "--test", "best"]).exits(1);
}
