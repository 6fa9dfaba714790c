use std::time::Duration;

use super::{PLAIN, TaskSetFile};
use crate::file::limits;
use crate::units::us;

#[track_caller]
fn refused(text: &str, says: &str) {
    let error = TaskSetFile::parse(text).unwrap_err().to_string();
    assert!(error.contains(says) && error.len() < 600, "{error}");
}

#[test]
fn a_chain_of_a_hundred_thousand_subtasks_is_read() {
    let mut text = "version: 1\ntasks:\n- name: t\n  period: 3600s\n  nodes:\n".to_owned();
    text.extend((1..100_000).map(|n| format!("  - {{name: {n}, wcet: 1us, after: {}}}\n", n + 1)));
    text += "  - {name: 100000, wcet: 1us}";
    let file = TaskSetFile::parse(&text).unwrap();
    assert_eq!(file.tasks()[0].dag().critical_path_length(), us(100_000));
    assert_eq!(file.tasks()[0].period(), Duration::from_secs(3600));
}

fn tasks(count: usize, nodes: usize) -> String {
    let nodes: String = (0..nodes).map(|n| format!("{{name: {n}, wcet: 1us}}, ")).collect();
    let mut text = format!("version: 1\nx-nodes: &n [{nodes}]\ntasks:\n");
    text.extend((0..count).map(|n| format!("- {{name: {n}, period: 1s, nodes: *n}}\n")));
    text
}

#[test]
fn ten_thousand_tasks_are_read() {
    assert_eq!(TaskSetFile::parse(&tasks(10_000, 2)).unwrap().tasks().len(), 10_000);
}

#[test]
fn too_many_tasks_or_subtasks_are_refused() {
    refused(&tasks(1001, 1000), "1001000 subtasks are more than the limit");
    refused(&format!("version: 1\ntasks: [{}]", "0,".repeat(100_001)), "100001 tasks are more");
}

#[test]
fn aliases_that_multiply_are_refused_before_they_expand() {
    let tower = |base: &str| {
        let level = |n| format!("x-{n}: &a{n} [{}]\n", format!("*a{}, ", n - 1).repeat(10));
        format!("x-0: &a0 {base}\n{}{PLAIN}", (1..20).map(level).collect::<String>())
    };
    refused(&tower("x"), "limit of 10000000 values");
    refused(&tower(&"x".repeat(100_000)), "limit of 64 MiB of text");
    refused("x-loop: &a [*a]", "inside the value that it stands for");
}

#[test]
fn deep_nesting_is_refused_also_when_built_from_aliases() {
    for opener in ["[", "{a: ", "- ", "? "] {
        refused(&opener.repeat(100_000), "deeper than the limit of 32");
    }
    let levels: String = (1..50).map(|n| format!("x-{n}: &a{n} [*a{}]\n", n - 1)).collect();
    refused(&format!("x-0: &a0 x\n{levels}"), "deeper than the limit of 32");
}

#[test]
fn a_file_above_the_size_limit_is_refused_even_if_it_never_ends() {
    refused(&" ".repeat(limits::BYTES + 1), "larger than the limit of 64 MiB");
    assert!(TaskSetFile::read("/dev/zero").unwrap_err().message().contains("larger than"));
}

#[test]
fn too_many_values_without_an_alias_are_refused_before_the_file_is_parsed() {
    // The parser would stop at the first line.
    let text = format!("x-a: *unknown\nx-b: [{}]", "1,".repeat(limits::VALUES));
    let error = TaskSetFile::parse(&text).unwrap_err();
    assert!(
        error.message().starts_with("the file exceeds the limit of 10000000 values"),
        "{error}"
    );
    assert_eq!(error.line(), Some(2));
}
