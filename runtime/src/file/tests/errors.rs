use super::{TaskSetFile, edited};

#[track_caller]
fn refused(old: &str, new: &str, line: usize, says: &str) {
    let error = edited(old, new).unwrap_err();
    assert!(error.line() == Some(line) && error.message().contains(says), "{error}");
}

#[test]
fn an_error_names_its_task_and_node_and_points_into_the_line() {
    assert_eq!(
        edited("2ms", "2").unwrap_err().to_string(),
        "line 7: task `control`: node `plan`: wcet `2` has no unit; write it like `2ms` \
         (units: ns, us, ms, s)
  7 |       - {name: plan, wcet: 2, after: [sense]}
    |                            ^"
    );
}

#[test]
fn a_misspelt_word_gets_a_suggestion() {
    refused("period", "peroid", 4, "unknown key `peroid`; did you mean `period`?");
    refused("wcet: 2ms", "WCET: 2ms", 7, "did you mean `wcet`?");
    refused("after", "depends_on", 7, "did you mean `after`?");
    refused("after", "colour", 7, "use one of: name, wcet, after, work, call");
    refused("[sense]", "[sence]", 7, "no node of this task; did you mean `sense`?");
    refused("tasks:", "admission: theorem-1\ntasks:", 2, "did you mean `theorem1`?");
}

#[test]
fn slips_of_yaml_syntax_are_explained() {
    refused("wcet: 2ms", "wcet:2ms", 7, "put a space after the colon");
    refused("2ms", "2,5ms", 7, "with a point");
    refused("[sense]", "'sense, plan'", 7, "like `[a, b]`");
    refused("    period", "\tperiod", 4, "not tabs");
    refused("period: 10ms", "period\u{a0}: 10ms", 4, "U+00A0");
    refused("10ms", "*fast", 4, "unknown anchor");
    refused("[sense]}\n", "[sense]}\n---\nversion: 1", 9, "a second document");
}

#[test]
fn a_slip_that_the_parser_notices_a_line_later_is_shown_on_its_own_line() {
    refused("version: 1", "version:\u{a0}1\n", 1, "U+00A0");
    refused("version: 1", "version:1", 1, "put a space after the colon");
    refused("period: 10ms", "period:10ms", 4, "put a space after the colon");
    refused("version: 1", "// ours\nversion: 1", 1, "starts with `#`");
    refused("version: 1", "```yaml\nversion: 1", 1, "Markdown");
    let error = TaskSetFile::from_bytes(b"name: \"\x95\\\x83\"").unwrap_err();
    assert!(error.message().contains("UTF-8"), "{error}");
}

#[test]
fn nothing_may_be_given_twice() {
    refused("10ms", "10ms\n    period: 20ms", 5, "`period` is also on line 4");
    refused("name: plan", "name: sense", 7, "on line 6 is named `sense` too");
    refused("tasks:", "cores: [2, 3, 2]\ntasks:", 2, "CPU 2 twice");
    let twin = "tasks:\n  - {name: control, period: 1s, nodes: [{name: n, wcet: 1ms}]}";
    refused("tasks:", twin, 4, "on line 3 is named `control` too");
}

#[test]
fn a_cycle_is_shown_at_its_backward_edge() {
    refused("500us", "500us, after: plan", 6, "`sense` -> `plan` -> `sense` is a cycle");
    refused("[sense]", "[sense, plan]", 7, "`plan` -> `plan` is a cycle");
}

#[test]
fn the_version_is_required_and_a_newer_one_is_refused_before_its_keys() {
    refused("version: 1\n", "", 1, "`version` is missing; add it, like `version: 1`");
    refused("version: 1", "future: x\nversion: 2", 2, "upgrade dagrt");
    refused("version: 1", "version: 0", 1, "must be 1");
}

#[test]
fn values_out_of_range_are_refused() {
    refused("10ms", "0ms", 4, "the period must be above zero");
    refused("10ms", "0", 4, "the period must be above zero");
    refused("10ms", "10ms\n    deadline: 0s", 5, "the deadline must be above zero");
    refused("10ms", "10ms\n    deadline:", 5, "is empty");
    refused("10ms", "-10ms", 4, "negative");
    refused("10ms", "86401s", 4, "at most 86400s");
    refused("10ms", "10ms\n    backlog: 4097", 5, "from 0 to 4096");
    refused("control", "''", 3, "a name must be");
    refused("500us", "1ms, work: {min: 2ms, max: 1ms}", 6, "swap them");
    refused("500us", "1ms, call: {library: a, symbol: \"f\\0\"}", 6, "without `\\0`");
    refused("500us", "1ms, call: {library: a, symbol: f, output_bytes: 1073741825}", 6, "from 0");
    for cores in ["0", "1025", "1.5", "010", "0-3", "[]", "[1024]", "[-1]"] {
        refused("tasks:", &format!("cores: {cores}\ntasks:"), 2, "`cores`");
    }
}

#[test]
fn what_is_no_task_set_says_so() {
    for (bytes, says) in [
        (&b"# nothing\n"[..], "is empty"),
        (b"\x7fELF\x02\x01\x01\0\0", "not a text file"),
        (b"- 1", "must be a mapping"),
        (b"version: 1\ntasks: [{name: t, period: 1s, nodes: []}]", "at least one subtask"),
    ] {
        let error = TaskSetFile::from_bytes(bytes).unwrap_err();
        assert!(error.message().contains(says), "{error}");
    }
}

#[test]
fn pins_and_threads_that_cannot_be_are_refused_where_they_stand() {
    for core in ["-1", "1024", "[0, 1]", "0.5", "first"] {
        refused("10ms", &format!("10ms\n    core: {core}"), 5, "one position in `cores`");
        refused("2ms", &format!("2ms, core: {core}"), 7, "one position in `cores`");
    }
    refused("2ms", "2ms, cpu: 1", 7, "did you mean `core`?");
    refused("2ms", "2ms, same_thread: sense", 7, "`true` or `false`");
    refused("tasks:", "policy: lane\ntasks:", 2, "did you mean `lanes`?");
    refused("tasks:", "idle: spin\ntasks:", 2, "use one of: sleep, awake");

    let threads = |task: &str, first: &str, second: &str| {
        let nodes =
            format!("    nodes:\n      - {{name: first, wcet: 1ms, same_thread: true{first}}}");
        let text = super::PLAIN.replacen("    nodes:", &format!("{task}{nodes}"), 1);
        TaskSetFile::parse(&text.replacen("2ms", &format!("2ms, same_thread: true{second}"), 1))
    };
    assert!(threads("", "", ", core: 1").is_ok());
    assert!(threads("    core: 0\n", ", core: 1", ", core: 1").is_ok());
    for (task, first, second, line) in
        [("", ", core: 0", ", core: 1", 8), ("    core: 1\n", ", core: 0", "", 9)]
    {
        let error = threads(task, first, second).unwrap_err();
        let says = "node `plan`: it is pinned to core 1 and `first` to core 0";
        assert!(error.line() == Some(line) && error.message().contains(says), "{error}");
    }
}

#[test]
fn a_continuation_that_would_not_be_charged_in_full_is_refused() {
    refused("tasks:", "overheads: {continuation: 81us}\ntasks:", 2, "above `dispatch` (80us)");
}
