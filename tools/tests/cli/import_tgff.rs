use dagrt::units::{ms, us};
use dagrt_testkit::shared;

use crate::common::dagrt;
use crate::import::{fixture, import, import_edited, import_text};

#[test]
fn each_graph_is_a_task_with_its_period_its_shortest_hard_deadline_and_the_longest_versions() {
    let said = import(&fixture("crane.tgff"), "");
    assert_eq!(
        said.sketch(),
        "crane-0 T=40ms D=30ms: hook=1ms lift=4ms<hook | crane-1 T=10ms D=10ms: horn=1ms"
    );
    said.import_notes(&[
        "@PROC 0, the first of 2",
        "as seconds",
        "soft deadlines",
        "`preempt_time`",
        "core pinning",
    ]);
    assert!(import(&fixture("crane.tgff"), "--unit ms").sketch().starts_with("crane-0 T=40us"));
    let said = dagrt(["check", &fixture("crane.tgff")]).exits(2);
    assert!(said.err.contains("TGFF") && said.err.contains("dagrt import"));
}

#[test]
fn the_processor_goes_by_its_number_and_its_columns_by_their_names() {
    let able = |flags| import_edited("crane.tgff", "0         0     1", "0.007 1 1", flags);
    for flags in ["--unit s --processor 3", "--unit s --processor proc:3"] {
        assert!(able(flags).sketch().contains("hook=2ms lift=7ms"));
    }
    able("--processor 3").import_refused(&["give --unit"]);
    able("--processor 1").import_refused(&["no processor `1`; choose one of 0, 3"]);
    import_edited("crane.tgff", "@PROC 3", "@DSP 0", "--processor 0")
        .import_refused(&["PROC:0, DSP:0"]);
}

#[test]
fn a_type_that_the_processor_cannot_run_names_one_that_can() {
    let said = import(&fixture("crane.tgff"), "--unit s --processor 3");
    said.import_refused(&[
        "crane.tgff:13:18: processor 3 cannot run type 1, which `lift` has",
        "give `--processor 0`",
    ]);
    import_edited("crane.tgff", "horn TYPE 0", "horn TYPE 8", "")
        .import_refused(&["no processor of the file can"]);
}

#[test]
fn a_damaged_file_is_refused_with_its_place() {
    for (old, new, says) in [
        (
            "to lift",
            "to lfit",
            "an arc names node `lfit`, which does not exist; did you mean `lift`?",
        ),
        ("ON hook", "ON hock", "a deadline names node `hock`"),
        ("HARD_DEADLINE d1", "HARD_DEDLINE d1", "did you mean `HARD_DEADLINE`?"),
        ("hook TYPE 0", "hook 0", "should read `TASK name TYPE type`"),
        ("PERIOD 0.01", "PERIOD 10 ms", "should read `PERIOD time`"),
        ("0.004     1E-4", "0.004", "has 4 values, but the columns are"),
        ("0.004", "0,004", "ambiguous"),
        ("0       1     0.004", "0 2 0.004", "not 0 or 1"),
        ("horn TYPE 0\n}", "horn TYPE 0", ":19:1: this block has no `}`"),
        ("0     1\n}", "0     1", "is the file complete?"),
        ("lift TYPE 0", "lift TYPE 0 ARC b FROM hook TO lift", "should read `ARC name"),
        ("@PROC 0 {", "@TASK_GRAPH 2\n@PROC 0 {", "this graph has no `{`"),
        (
            "# Lifting",
            "# type version valid preempt_time task_time",
            "could name this table's columns",
        ),
        ("@TASK_GRAPH 1{", "", "`PERIOD` is outside"),
    ] {
        import_edited("crane.tgff", old, new, "").import_refused(&[says]);
    }
    let untimed = |flags| import_text("@G 0 {\nPERIOD 5\nTASK a TYPE 0 }", flags);
    untimed("--unit ms").import_refused(&["no table of a processor", "--wcet"]);
    assert_eq!(untimed("--unit ms --wcet 1ms").sketch(), "graph T=5ms D=5ms: a=1ms");
}

#[test]
fn the_generators_own_output_and_a_file_like_e3s_are_read() {
    let Some(folder) = shared("cases/import") else { return };
    let read = |name: &str, flags| import(folder.join(name).to_str().unwrap(), flags);
    let tasks = read("e3s-style.tgff", "--processor 0").imported();
    let figures = tasks.iter().map(|it| (it.dag().volume(), it.period(), it.deadline()));
    assert_eq!(Vec::from_iter(figures), [(us(5520), ms(20), ms(15)), (us(520), ms(5), ms(8))]);
    read("e3s-style.tgff", "--processor 1").import_refused(&["type 2", "`--processor 0`"]);
    let [fast, slow] = ["--unit ms", "--unit ms --processor 1"]
        .map(|it| read("002_040.tgff", it).imported().remove(0));
    assert_eq!((fast.dag().nodes().len(), fast.period(), fast.deadline()), (40, ms(8), ms(3)));
    assert!(fast.dag().volume() < slow.dag().volume());
}

#[test]
fn prose_is_not_taken_for_the_columns_and_any_column_can_be_named() {
    let text = "@G 0 {\nPERIOD 99\nTASK a TYPE 0\n}\n@ARCH 0 {\n# task type execution time\n# type cycles exec_time power\n0 7 30 2\n}";
    for (flags, wcet) in [("--unit ms", "a=30ms"), ("--unit ms --wcet-attribute cycles", "a=7ms")] {
        assert!(import_text(text, flags).sketch().ends_with(wcet));
    }
}
