use std::process::Stdio;

use dagrt::file::TaskSetFile;
use dagrt::model::Task;
use dagrt::units::exact;

use crate::common::{Said, command, dagrt, write};

pub fn fixture(name: &str) -> String {
    format!("{}/tests/fixtures/import/{name}", env!("CARGO_MANIFEST_DIR"))
}

pub fn import(path: &str, flags: &str) -> Said {
    dagrt(["import", path].into_iter().chain(flags.split_whitespace()))
}

pub fn import_text(text: impl AsRef<[u8]>, flags: &str) -> Said {
    let dir = tempfile::tempdir().unwrap();
    import(&write(&dir, "graph", text), flags)
}

/// Imports a fixture with the first `old` changed to `new`.
pub fn import_edited(name: &str, old: &str, new: &str, flags: &str) -> Said {
    let text = std::fs::read_to_string(fixture(name)).unwrap();
    assert!(text.contains(old), "{old}");
    import_text(text.replacen(old, new, 1), flags)
}

impl Said {
    #[track_caller]
    pub fn imported(&self) -> Vec<Task> {
        assert_eq!(self.code, 0, "{}", self.err);
        TaskSetFile::parse(&self.out).unwrap().tasks().to_vec()
    }

    /// Each task as `name T=period D=deadline: node=wcet<predecessor ...`.
    #[track_caller]
    pub fn sketch(&self) -> String {
        self.imported().iter().map(sketch).collect::<Vec<_>>().join(" | ")
    }

    #[track_caller]
    pub fn import_notes(self, parts: &[&str]) -> Self {
        for part in parts {
            assert!(self.err.contains(part), "no {part:?} in {}", self.err);
        }
        self
    }

    #[track_caller]
    pub fn import_refused(self, parts: &[&str]) {
        assert_eq!(self.exits(2).import_notes(parts).out, "");
    }
}

fn sketch(task: &Task) -> String {
    let dag = task.dag();
    let mut text =
        format!("{} T={} D={}:", task.name(), exact(task.period()), exact(task.deadline()));
    for id in dag.ids() {
        text += &format!(" {}={}", dag.node(id).name(), exact(dag.node(id).wcet()));
        text.extend(dag.predecessors(id).iter().map(|&from| format!("<{}", dag.node(from).name())));
    }
    text
}

#[test]
fn dag_scheduling_yaml_gives_all_its_tasks_and_lists_the_pinning() {
    let said = import(&fixture("dag-scheduling.yaml"), "--unit ms");
    assert_eq!(
        said.sketch(),
        "dag-scheduling-0 T=40ms D=35ms: 10=1ms 11=6ms<10 12=2.5ms<10 | \
         dag-scheduling-1 T=70ms D=70ms: 0=9ms"
    );
    assert!(said.import_notes(&["dropped core pinning: `p`"]).out.contains("core pinning"));
}

#[test]
fn rd_gen_yaml_and_its_twice_encoded_json_agree_and_keep_the_shortest_deadline() {
    for name in ["rd-gen.yaml", "rd-gen.json"] {
        let said = import(&fixture(name), "--unit us");
        assert_eq!(said.sketch(), "rd-gen T=40us D=35us: 0=1us 1=6us<0 2=2.5us<0");
        assert_eq!(exact(said.imported()[0].offset()), "5us");
        said.import_notes(&["deadlines 35us, 38us became one, 35us", "communication cost"]);
    }
    let newer = import_edited("rd-gen.yaml", "links", "edges", "--unit 100us --deadline 3ms");
    assert_eq!(newer.sketch(), "graph T=4ms D=3ms: 0=100us 1=600us<0 2=250us<0");
}

#[test]
fn autoware_times_are_nanoseconds_beside_periods_in_microseconds() {
    let with = |flags: &[&str]| {
        dagrt(
            [&["import", &fixture("autoware.yaml"), "--times", &fixture("times")], flags].concat(),
        )
    };
    assert_eq!(with(&[]).sketch(), "autoware T=40ms D=35ms: 0=1.000001ms 1=2us<0");
    assert!(with(&["--percentile", "50"]).sketch().ends_with("0=500us 1=1.5us<0"));
    assert!(with(&["--percentile", "50.001"]).sketch().ends_with("0=600us 1=2us<0"));
    assert_eq!(with(&["--percentile", "100"]).sketch(), with(&[]).sketch());
    with(&["--percentile", "0"]).import_refused(&["above 0"]);
    with(&["--percentile", "100.1"]).import_refused(&["up to 100"]);
    import(&fixture("autoware.yaml"), "").import_refused(&["2 of its 2 time files", "--times"]);
}

#[test]
fn a_bad_file_of_times_is_refused_with_its_line() {
    let dir = tempfile::tempdir().unwrap();
    let graph =
        write(&dir, "g.yaml", "nodes: [{id: 0, execution_time_file: t, period: 9}]\nlinks: []");
    write(&dir, "t", "\u{feff}10\r\n\r\n1,500\r\n");
    import(&graph, "").import_refused(&["t:3: `1,500` is not a number"]);
    write(&dir, "t", "\n");
    import(&graph, "").import_refused(&["holds no measured time"]);
}

#[test]
fn rtdag_counts_microseconds_and_its_rows_are_the_senders() {
    let said = import(&fixture("rtdag.yaml"), "");
    assert_eq!(said.sketch(), "crane T=40ms D=35ms: hook=1ms boom=6ms<hook slew=2.5ms<hook");
    said.import_notes(&["core pinning", "communication cost", "own deadlines"]);
    import_edited("rtdag.yaml", "16, 8", "16", "").import_refused(&[":11:", "has 2 entries"]);
    import_edited("rtdag.yaml", ", 2500", "", "").import_refused(&["`tasks_wcet` has 2 entries"]);
    import_edited("rtdag.yaml", "n_tasks: 3", "n_tasks: 4", "").import_refused(&["must be 3"]);
}

#[test]
fn stg_is_read_whether_or_not_its_header_counts_the_entry_and_exit() {
    for header in ["3\n", "5\n"] {
        let said = import_edited("fork.stg", "3\n", header, "--unit ms --period 1s");
        assert_eq!(said.sketch(), "graph T=1s D=1s: 1=1ms 2=6ms<1 3=2ms<1");
        said.import_notes(&["matches the file's `CP Length` of 7"]);
    }
}

#[test]
fn stg_with_communication_costs_keeps_its_edges() {
    let text = "2\n0 0 0\n1 4 1\n  0 0\n2 5 2\n  0 0\n  1 9\n3 0 1\n  2 0\n";
    let said = import_text(text, "--unit ms --period 1s");
    assert_eq!(said.sketch(), "graph T=1s D=1s: 1=4ms 2=5ms<1");
    said.import_notes(&["communication cost"]);
}

#[test]
fn a_damaged_stg_file_is_refused() {
    for (old, new, says) in [
        (": 7", ": 8", "`CP Length` is 8, but the rows' critical path is 7"),
        ("3 2 1 1\n4 0 2 2 3\n", "", "is the file complete?"),
        ("2 6 1 1", "2 6 2 1", "counts 2 predecessors but lists 1"),
        ("2 6 1 1", "2 6 1 9", "predecessor 9 has no row"),
        ("1 1 1 0", "1 1 1 2", "is a cycle"),
        ("2 6 1 1", "2 6,5 1 1", "`6,5` is not a whole number"),
    ] {
        import_edited("fork.stg", old, new, "--unit ms --period 1s").import_refused(&[says]);
    }
}

#[test]
fn dagbench_costs_round_up_and_the_network_is_dropped() {
    let said = import(&fixture("dagbench.json"), "--unit ms --period 40ms");
    assert_eq!(
        said.sketch(),
        "demo.sorter T=40ms D=40ms: scan=1ms weigh=6ms<scan print=2.5ms<scan"
    );
    said.import_notes(&["WCETs up", "speed 1", "communication cost"]);
}

#[test]
fn everything_that_would_be_a_guess_is_named_at_once_with_its_flag() {
    import(&fixture("fork.stg"), "")
        .import_refused(&["no unit: give --unit", "no period: give --period"]);
    let rates =
        |flags| import_edited("rd-gen.yaml", "id: 1", "id: 1\n  period: 80\n  offset: 6", flags);
    rates("").import_refused(&["several periods (40, 80)", "--period", "--offset", "--unit"]);
    rates("--unit ms").import_refused(&["several periods (40ms, 80ms)"]);
    assert!(
        rates("--unit ms --period 50ms --offset 0ms").sketch().starts_with("graph T=50ms D=35ms")
    );
}

#[test]
fn a_flag_does_not_override_what_the_file_states_and_says_so() {
    let said = import(&fixture("rtdag.yaml"), "--unit ms --period 1s");
    assert!(said.sketch().starts_with("crane T=40ms D=35ms: hook=1ms"));
    said.import_notes(&["--unit is not used", "--period is not used: the file states 40ms"]);
}

#[test]
fn a_broken_graph_is_refused_for_its_fault_before_any_flag_is_asked_for() {
    for (old, new, says) in [
        ("target: 2", "target: 7", ":9:11: an edge names node `7`, which does not exist"),
        ("target: 2", "target: 0", "`0` -> `0` is a cycle"),
        ("id: 2", "id: 1", "is named `1` too"),
        ("period", "peroid", "did you mean `period`?"),
        ("time: 6", "time: -6", "is negative"),
        ("directed: true", "directed: false", "what runs first"),
    ] {
        import_edited("rd-gen.yaml", old, new, "").import_refused(&[says]);
    }
    import_edited("dag-scheduling.yaml", "edges", "edgse", "").import_refused(&["mean `edges`?"]);
    import_edited("rd-gen.yaml", "period: 40", "period: 0.4", "--unit ns").import_refused(&["1ns"]);
    import_edited("rd-gen.yaml", "time: 6", "time: 1e9", "--unit s").import_refused(&["the limit"]);
}

#[test]
fn several_files_become_one_set_with_distinct_names() {
    let path = fixture("rd-gen.yaml");
    let tasks = dagrt(["import", &path, &path, "--unit", "ms"]).imported();
    assert_eq!(sketch(&tasks[1]), sketch(&tasks[0]).replace("rd-gen", "rd-gen-1"));
    assert_eq!(tasks[1].offset(), tasks[0].offset());
}

#[test]
fn a_name_cannot_leave_its_comment_or_its_quotes() {
    let said = import_edited("rtdag.yaml", "crane", "x\\u2028cores: 9\\ncores: 9 \\\" #", "");
    assert_eq!(said.imported()[0].name(), "x\u{2028}cores: 9\ncores: 9 \" #");
    assert!(!said.out.contains("\ncores") && !said.out.contains('\u{2028}'), "{}", said.out);
}

#[test]
fn our_own_format_and_an_unknown_one_are_told_apart() {
    import(&fixture("task-set.yaml"), "").import_refused(&["task-set file already"]);
    import_text("colour: red", "").import_refused(&["the format is unknown", "STG"]);
}

#[test]
fn an_import_can_be_piped_into_check() {
    let mut first = command();
    first.args(["import", "-"]).stdin(std::fs::File::open(fixture("rtdag.yaml")).unwrap());
    let mut first = first.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut second = command();
    second.args(["check", "-", "--cores", "2", "--json"]).stdin(first.stdout.take().unwrap());
    let report = Said::from(second.output().unwrap()).exits(0).json();
    assert_eq!(report["tasks"][0]["critical_path_ns"], 7_000_000);
    assert!(first.wait().unwrap().success());
}

#[test]
fn commands_given_a_foreign_file_name_its_format_and_print_an_import_command_that_works() {
    let dir = tempfile::tempdir().unwrap();
    write(&dir, "it's.stg", std::fs::read(fixture("fork.stg")).unwrap());
    let line = r"dagrt import 'it'\''s.stg' --unit UNIT --period DURATION > 'it'\''s.dagrt.yaml'";
    for words in ["check", "simulate --duration 1s", "run --duration 1s"] {
        let said = command().current_dir(&dir).args(words.split(' ')).arg("it's.stg").output();
        Said::from(said.unwrap()).import_refused(&["Standard Task Graph", line]);
    }
    let line = line.replacen("dagrt", "\"$0\"", 1).replace("UNIT", "us").replace("DURATION", "1s");
    let mut shell = std::process::Command::new("sh");
    shell.current_dir(&dir).args(["-c", &line]).arg(command().get_program());
    Said::from(shell.output().unwrap()).exits(0);
    assert!(TaskSetFile::read(dir.path().join("it's.dagrt.yaml")).is_ok());
}

#[test]
fn stg_is_read_with_a_second_number_in_its_header_and_without_an_entry_or_an_exit() {
    let rows = |text: &str| import_text(text, "--unit ms --period 1s --offset 0");
    for (text, note) in [
        ("2 4\n1 5 0\n2 7 1 1\n3 0 1 2\n", "second number"),
        ("3\n0 0 0\n1 5 1 0\n2 7 1 1\n", "if the file was cut off"),
        ("2\n0 0 0\n1 5 1 0\n2 7 1 1\n", "entry"),
        ("2\t8 # cores\n1 5 0\n2 7 1 1\n", "second number"),
    ] {
        assert_eq!(rows(text).import_notes(&[note]).sketch(), "graph T=1s D=1s: 1=5ms 2=7ms<1");
    }
    rows("4\n0 0 0\n1 5 1 0\n2 7 1 1\n").import_refused(&["is the file complete?"]);
    rows("0 0 0\n1 5 1 0\n").import_refused(&["begins with its count"]);
}

#[test]
fn a_format_that_is_not_read_is_named_by_every_command() {
    let dir = tempfile::tempdir().unwrap();
    for (text, format) in [
        ("// robot\n(\n  tasks: [(id: \"a\")],\n)", "Copper"),
        ("#![enable(implicit_some)]\nConfig(x: 1)", "RON"),
        ("/* c */ {\"tasks\" : {\"t\": {\"run\": 1, \"sleep\": 2, \"run\": 3}}}", "rt-app"),
        ("{\"global\": {}, \"tasks\": {\"t\": {\"runtime\": 1}}}", "rt-app"),
        ("Creator \"x\"\ngraph\n[\n node [ id 0 ]\n]", "GML"),
        ("<?xml version=\"1.0\"?><graphml/>", "GraphML"),
        ("version = 1\n[[tasks]]", "TOML"),
        ("[package]\nname='x'", "TOML"),
    ] {
        for command in ["import", "check"] {
            dagrt([command, &write(&dir, "f", text)]).import_refused(&[format, "does not read"]);
        }
    }
}
