//! What `COMMAND -h` promises, without its wording.

use serde_json::{Map, Value, json};

/// The subcommands, flags and positional arguments, and which of those are `required`.
pub fn read(text: &str) -> Value {
    let (mut found, mut positions) = (Map::new(), 0..);
    let mut in_commands = false;
    for line in entries(text) {
        let Some(entry) = line.strip_prefix("  ").map(str::trim_start) else {
            in_commands = line == "Commands:";
            found.extend(
                line.strip_prefix("Usage: ").map(|usage| ("required".into(), required(usage))),
            );
            continue;
        };
        let (form, about) = entry.split_once("  ").unwrap_or((entry, ""));
        if in_commands {
            found.insert(format!("command {form}"), json!(true));
        } else if form.starts_with(['<', '[']) {
            found.insert(format!("argument {}", positions.next().unwrap()), argument(form, about));
        } else if form.starts_with('-') {
            let names = form.split([',', ' ']).filter(|word| word.starts_with('-'));
            let long = names.clone().next_back();
            for name in names {
                let mut flag = argument(form, about);
                flag["long"] = json!(long);
                found.insert(name.into(), flag);
            }
        }
    }
    found.into()
}

/// The lines, with those that continue a description joined to it.
fn entries(text: &str) -> Vec<String> {
    let mut entries: Vec<String> = Vec::new();
    for line in text.lines() {
        match entries.last_mut() {
            Some(entry) if line.starts_with("        ") => {
                *entry += if entry.trim_start().contains("  ") { " " } else { "  " };
                *entry += line.trim_start();
            }
            _ => entries.push(line.into()),
        }
    }
    entries
}

/// A default that is a phrase can be reworded, so only those of one word are read.
fn argument(form: &str, about: &str) -> Value {
    let stated = |label| Some(about.split_once(label)?.1.split_once(']')?.0);
    let mut argument = json!({"takes a value": form.contains(['<', '['])});
    if form.ends_with("...") {
        argument["repeats"] = json!(true);
    }
    if let Some(default) = stated("[default: ").filter(|default| !default.contains(' ')) {
        argument["default"] = json!(default);
    }
    if let Some(values) = stated("[possible values: ") {
        argument["values"] = values.split(", ").collect();
    }
    argument
}

fn required(usage: &str) -> Value {
    let (mut words, mut positions) = (usage.split(' '), 0..);
    let mut required = Vec::new();
    while let Some(word) = words.next() {
        if word.starts_with('-') {
            required.push(word.to_owned());
            words.next();
        } else if word.starts_with('<') {
            required.push(format!("argument {}", positions.next().unwrap()));
        }
    }
    json!(required)
}

#[test]
fn help_is_read_wherever_its_lines_break() {
    let text = "\
Usage: dagrt try [OPTIONS] --out <DIR> <FILE>...

Commands:
  add  Adds

Arguments:
  <FILE>...  The files

Options:
  -o, --out <DIR>  The folder [default: the current one]
      --test <NAME>
          The test [default: rta] [possible values: rta,
          best]
      --json       One document
";
    let out = json!({"takes a value": true, "long": "--out"});
    let test = json!({"takes a value": true, "default": "rta", "values": ["rta", "best"], "long": "--test"});
    let expected = json!({
        "required": ["--out", "argument 0"],
        "command add": true,
        "argument 0": {"takes a value": true, "repeats": true},
        "-o": out,
        "--out": out,
        "--test": test,
        "--json": {"takes a value": false, "long": "--json"},
    });
    assert_eq!(read(text), expected);
}
