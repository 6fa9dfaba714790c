//! Users' text stays text: it begins no line and drives no terminal, whatever prints it.

use dagrt_testkit::turn;
use serde_json::{Value, json};
use tempfile::{TempDir, tempdir};

use crate::common::{Said, dagrt, write};
use crate::libraries::fixture;

/// Each begins a line with `FORGED`, if it is printed as it is.
pub const ODD: [&str; 2] =
    ["a`\nFORGED\r\u{1b}[2J\u{9b}\u{202e}\u{2028}\u{7f}", "b\t\u{2066}\nFORGED\0"];

#[track_caller]
pub fn assert_is_printable(text: &str) {
    let acts = |c: char| c != '\n' && (c.is_control() || "\u{202e}\u{2028}\u{2066}".contains(c));
    assert!(!text.contains(acts), "{text:?}");
}

/// Also checks that one of the names was printed at all.
#[track_caller]
pub fn assert_is_text(text: &str) {
    assert_is_printable(text);
    assert!(text.contains("FORGED") && !text.contains("\nFORGED"), "{text}");
}

#[track_caller]
pub fn assert_says_text(said: &Said) {
    assert_is_text(&format!("{}\n{}", said.out, said.err));
}

/// A task with this name, and a node of the same. `task` and `node` hold further keys.
pub fn odd_task(name: &str, mut task: Value, mut node: Value) -> Value {
    let default = |object: &mut Value, key, value| {
        object.as_object_mut().unwrap().entry(key).or_insert(value);
    };
    default(&mut node, "name", json!(name));
    default(&mut node, "wcet", json!("1ms"));
    default(&mut task, "name", json!(name));
    default(&mut task, "period", json!("20ms"));
    default(&mut task, "nodes", json!([node]));
    task
}

/// The text of a task-set file. YAML takes fewer characters as they are than JSON does.
pub fn odd_set(tasks: &[Value]) -> String {
    let text = json!({"version": 1, "cores": 1, "tasks": tasks}).to_string();
    let escape = |c: char| if c > '~' { format!("\\u{:04x}", u32::from(c)) } else { c.into() };
    text.chars().map(escape).collect()
}

fn file(dir: &TempDir, task: Value, node: Value) -> String {
    write(dir, "set.yaml", odd_set(&ODD.map(|name| odd_task(name, task.clone(), node.clone()))))
}

#[test]
fn names_stay_text_in_verdicts_and_in_errors_about_a_file() {
    let (dir, none) = (tempdir().unwrap(), json!({}));
    let cases = [
        (&none, json!({})),
        (&none, json!({"wcet": "15ms"})),
        (&none, json!({"wcet": "25ms"})),
        (&json!({"deadline": "30ms"}), json!({})),
        (&json!({"name": ODD[0]}), json!({})),
        (&json!({ODD[0]: 1}), json!({})),
        (&json!({"period": format!("1{}", ODD[0])}), json!({})),
        (&json!({"handles": format!("x{}", ODD[0])}), json!({})),
        (&none, json!({"name": ODD[0], "after": ODD[0]})),
        (&none, json!({"after": format!("x{}", ODD[0])})),
        (&none, json!({"wcet": "90000s"})),
        (&none, json!({"work": {"min": "2ms", "max": "1ms"}})),
    ];
    for (task, node) in cases {
        let file = file(&dir, task.clone(), node);
        assert_says_text(&dagrt(["check", &file]));
        assert_says_text(&dagrt(["check", &file, "--json"]));
    }
    assert_says_text(&dagrt(["check", ODD[0]]).exits(2));
    let named = dagrt(["check", &file(&dir, json!({}), json!({})), "--json"]).json();
    assert_eq!([&named["tasks"][0]["name"], &named["tasks"][1]["name"]], ODD);
}

#[test]
fn names_stay_text_in_warnings_results_and_saved_files() {
    let dir = tempdir().unwrap();
    let path = |name| dir.path().join(name).to_str().unwrap().to_owned();
    let (csv, dot, page, recording) = (path("csv"), path("dot"), path("html"), path("json"));
    let set = file(&dir, json!({"period": "10ms"}), json!({"work": "12ms"}));
    let _turn = turn();
    let outputs = ["--csv", &csv, "--dot", &dot, "--report", &page, "--save", &recording];
    let ran = dagrt([&["run", &set, "--duration", "20ms"], &outputs[..]].concat()).exits(3);
    assert_is_text(&ran.err);
    assert_is_text(&ran.out);
    assert_says_text(&dagrt(["report", &recording]));
    assert_says_text(&dagrt(["simulate", &set, "--duration", "20ms"]));
    assert_is_text(&std::fs::read_to_string(dot).unwrap());
    let csv = std::fs::read_to_string(csv).unwrap();
    assert_is_printable(&csv);
    assert!(csv.contains("\n\"b\\u{9}\\u{2066}\nFORGED\\u{0}\",0,"), "{csv}");

    let profiled = dagrt(["profile", &set, "--duration", "1ms"]);
    assert_says_text(&profiled);
    let written = dagrt::file::TaskSetFile::parse(&profiled.out).unwrap();
    assert!(written.tasks().iter().map(|task| task.name()).eq(ODD));
    let late = file(&dir, json!({"offset": "1s"}), json!({}));
    for verb in ["run", "profile"] {
        assert_is_text(&dagrt([verb, &late, "--duration", "1ms"]).err);
    }
}

#[test]
fn names_and_what_a_plugin_says_stay_text_when_it_fails_or_crashes() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "habits.c", &[]).and(fixture(&dir, "crash.c", &[])) else {
        return;
    };
    let _turn = turn();
    for (library, symbol, config) in [
        (ODD[0], "idle", ""),
        ("libhabits.so", ODD[0], ""),
        ("libhabits.so", "handle", ""),
        ("libhabits.so", "complain", ODD[0]),
        ("libcrash.so", "act", "step exit"),
    ] {
        let call = json!({"call": {"library": library, "symbol": symbol, "config": config}});
        let set = write(&dir, "set.yaml", odd_set(&[odd_task(ODD[0], json!({}), call)]));
        assert_is_text(&dagrt(["run", &set, "--duration", "1ms"]).err);
    }
}
