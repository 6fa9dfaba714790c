use std::collections::BTreeSet;
use std::process::Command;

use dagrt::analysis::Test;
use dagrt::file::{FileError, TaskSetFile};
use dagrt::model::{Idle, Order, Policy};
use serde_json::{Value, json};

use crate::common::{Said, dagrt, write};

const VALIDATE: &str = "
import json, sys
from jsonschema import Draft7Validator
schema, documents = (json.load(open(path, encoding='utf-8')) for path in sys.argv[1:])
Draft7Validator.check_schema(schema)
print(json.dumps([Draft7Validator(schema).is_valid(document) for document in documents]))
";

/// Each mapping of [`full`], and its place in the schema.
const MAPPINGS: [(&str, &str); 11] = [
    ("", ""),
    ("/overheads", "/definitions/overheads"),
    ("/channels/0", "/definitions/channel"),
    ("/chains/0", "/definitions/chain"),
    ("/chains/0/arrivals", "/definitions/arrivals"),
    ("/tasks/1/release", "/definitions/releasingChannel"),
    ("/tasks/0", "/definitions/task"),
    ("/tasks/0/handles", "/definitions/watch"),
    ("/tasks/0/nodes/0", "/definitions/node"),
    ("/tasks/0/nodes/0/work", "/definitions/range"),
    ("/tasks/0/nodes/0/call", "/definitions/call"),
];

/// Mistakes that lie in how two keys fit together, which a schema cannot see.
const ACROSS_KEYS: [&str; 6] = [
    "does not read",
    "is not in `channels`",
    "add a `release`",
    "it is a handler",
    "the tolerance",
    "`longest_gap` is shorter",
];

fn schema() -> Value {
    dagrt(["schema"]).exits(0).json()
}

/// A valid file with every key.
fn full() -> Value {
    let node = json!({
        "name": "n", "wcet": "1ms", "after": [], "core": 1, "same_thread": true, "work": {"min": "0ms", "max": "1s"},
        "call": {"library": "l.so", "symbol": "f", "config": "", "output_bytes": 8}, "reads": "c", "writes": [],
    });
    let task = json!({
        "name": "t", "period": "1s", "deadline": "1s", "offset": "0s", "backlog": 1, "core": 0,
        "on_overrun": "observe", "isolation": "process", "handles": {"task": "u", "when": ["miss"], "in_a_row": 2},
        "release": "clock", "tolerance": "0s", "longest_gap": "1s", "pipeline": false,
        "nodes": [node, {"name": "first", "wcet": "1ms"}],
    });
    let fed = json!({"name": "fed", "period": "1s", "release": {"channel": "c"}, "nodes": [{"name": "n", "wcet": "1ms", "reads": "c"}]});
    json!({
        "version": 1, "cores": 2, "policy": "lanes", "idle": "awake", "admission": "theorem1", "order": "lazy-cpath",
        "overheads": {"dispatch": "1s", "continuation": "0us", "preemption": "1us", "migration": "1us", "release_jitter": "1us", "hand_off": "1us"},
        "channels": [{"name": "spare", "bytes": 8, "queue": 2}, {"name": "c", "bytes": 8}],
        "chains": [{"name": "chain", "tasks": ["t"], "deadline": "1s", "arrivals": {"channel": "c", "delay": "0s", "longest_gap": "1s"}}],
        "tasks": [task, fed],
    })
}

fn with(mapping: &str, key: &str, value: Option<Value>) -> Value {
    let mut document = full();
    let mapping = document.pointer_mut(mapping).unwrap().as_object_mut().unwrap();
    match value {
        Some(value) => mapping.insert(key.into(), value),
        None => mapping.remove(key),
    };
    document
}

fn keys(mapping: &Value) -> BTreeSet<&str> {
    mapping.as_object().unwrap().keys().map(String::as_str).collect()
}

/// Values to try under `key`. They leave out what a schema cannot see: whether a name exists, and
/// whether a duration is within its range.
fn trials(key: &str) -> Vec<Value> {
    let own = match key {
        "version" => json!([0, 1, 2, "one"]),
        "cores" => json!([0, 1, 1024, 1025, 1.5, "all", [0, 1023], [1024], [1, 1], [-1]]),
        "admission" => Test::ALL.iter().map(|test| test.name()).chain(["none"]).collect(),
        "policy" => json!(["global", "partitioned", 1]),
        "idle" => json!(["sleep", "spin", true]),
        "core" => json!([-1, 0, 1023, 1024, 0.5, "x", [0]]),
        "same_thread" => json!([false, 1, "x"]),
        "order" => json!(["critical-first", "first", 1]),
        "release" => json!(["trigger", "descriptor", "channel", 1]),
        "pipeline" => json!([true, 0, 1, 64, 65, 1.5, "x"]),
        "reads" | "writes" => json!(["c", ["c", "spare"], [["c"]], [null], ""]),
        "channels" | "chains" => json!(["x", [1]]),
        "backlog" | "output_bytes" | "bytes" | "queue" => {
            json!([-1, 0, 4096, 4097, 1 << 30, (1 << 30) + 1, 0.5, "x"])
        }
        "on_overrun" => json!(["contain", "ignore"]),
        "isolation" => json!(["none", "thread"]),
        "when" => json!(["overrun", ["miss", "failure"], "late", ["late"], [["miss"]]]),
        "in_a_row" => json!([0, 1, 1_000_000, 1_000_001, 1.5, "x"]),
        "name" | "task" | "handles" | "channel" => {
            json!(["", "é", 7, 1.5, true, "x".repeat(1024), "x".repeat(1025)])
        }
        "after" => json!(["first", ["first"], [["first"]], [null], ""]),
        "library" | "symbol" => json!(["", "x"]),
        "config" => json!(["a b", 3, false]),
        "tasks" | "nodes" | "call" | "overheads" | "arrivals" => json!(["x", [1]]),
        _ => json!([
            0, 10, "10", "0ms", "0.0e5s", "10 ms", "0.01s", "10MS", ".5us", "5.µs", "+1ns",
            "1e-3s", " 1s ", "-1ms", "1,5ms", "1min", "ms", ".s", "1.2.3ms", "1es"
        ]),
    };
    [own.as_array().unwrap().clone(), vec![json!(null), json!([]), json!({})]].concat()
}

#[test]
fn the_schema_names_every_choice() {
    let names = |key: &str| -> BTreeSet<String> {
        serde_json::from_value(schema()["properties"][key]["enum"].clone()).unwrap()
    };
    assert_eq!(names("admission"), Test::ALL.iter().map(Test::to_string).collect());
    assert_eq!(names("order"), Order::ALL.iter().map(Order::to_string).collect());
    assert_eq!(names("policy"), Policy::ALL.iter().map(Policy::to_string).collect());
    assert_eq!(names("idle"), Idle::ALL.iter().map(Idle::to_string).collect());
}

#[test]
fn the_schema_has_exactly_the_keys_that_the_parser_offers() {
    let schema = schema();
    for (mapping, definition) in MAPPINGS {
        let document = with(mapping, "qqqqqq", Some(json!(1)));
        let error = TaskSetFile::parse(&document.to_string()).unwrap_err();
        let offered = error.message().split_once("use one of: ").unwrap().1.split(", ").collect();
        assert_eq!(keys(&schema.pointer(definition).unwrap()["properties"]), offered);
        assert_eq!(keys(full().pointer(mapping).unwrap()), offered);
    }
}

#[test]
fn an_independent_validator_and_the_parser_agree_on_every_key() {
    let Some(python) = dagrt_testkit::program("python3") else { return };
    if !Command::new(&python).args(["-c", "import jsonschema"]).output().unwrap().status.success() {
        return dagrt_testkit::skip("needs Python's jsonschema").unwrap_or(());
    }
    let mut documents = vec![full()];
    for (mapping, _) in MAPPINGS {
        documents
            .extend(["other", "x-other", "$schema"].map(|k| with(mapping, k, Some(json!("x")))));
        for key in keys(full().pointer(mapping).unwrap()) {
            documents.push(with(mapping, key, None));
            documents.extend(trials(key).into_iter().map(|value| with(mapping, key, Some(value))));
        }
    }
    let dir = tempfile::tempdir().unwrap();
    let files = [("schema", schema()), ("documents", json!(documents))];
    let files = files.map(|(name, content)| write(&dir, name, content.to_string()));
    let said =
        Said::from(Command::new(python).args(["-c", VALIDATE]).args(files).output().unwrap());
    let verdicts: Vec<bool> = serde_json::from_value(said.exits(0).json()).unwrap();

    assert!(verdicts.len() == documents.len() && verdicts[0] && verdicts.contains(&false));
    for (document, valid) in documents.iter().zip(verdicts) {
        let read = TaskSetFile::parse(&document.to_string());
        // The commands refuse a file without tasks.
        let usable = read.as_ref().is_ok_and(|file| !file.tasks().is_empty());
        let is_across_keys =
            |it: &FileError| ACROSS_KEYS.iter().any(|words| it.message().contains(words));
        let usable = usable || valid && read.as_ref().is_err_and(is_across_keys);
        assert_eq!(usable, valid, "{document}\n{:?}", read.err());
    }
}
