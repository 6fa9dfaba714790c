//! Reads each kind of output into a JSON document, so that one comparison serves them all.

use serde_json::{Map, Value, json};

use crate::step::{Format, Loose, Output};
use crate::{compare, help};

/// How the `text` that today's command printed differs from the recorded output.
pub fn differences(recorded: &Output, text: &str) -> Vec<String> {
    let then = match (recorded.format, &recorded.document) {
        (Format::Json, document) => document.clone(),
        (format, text) => read(format, text.as_str().unwrap()).unwrap(),
    };
    let mut loose = recorded.loose.clone();
    if recorded.format == Format::Metrics {
        loose.insert("series".into(), Loose::Grows);
    }
    match read(recorded.format, text) {
        Ok(now) => compare::differences(&then, &now, &loose),
        Err(error) => vec![format!("/: {error} in {text:?}")],
    }
}

fn read(format: Format, text: &str) -> serde_json::Result<Value> {
    Ok(match format {
        Format::Json => serde_json::from_str(text)?,
        Format::JsonLines => {
            let lines = text.lines().map(serde_json::from_str::<Value>);
            json!({"lines": lines.collect::<Result<Value, _>>()?})
        }
        Format::Csv => csv(text),
        Format::Help => help::read(text),
        Format::Metrics => metrics(text)?,
    })
}

/// Cells are keyed by position, so a column may be added only at the end.
fn csv(text: &str) -> Value {
    let cell = |(index, cell): (usize, &str)| (format!("column {index}"), json!(cell));
    text.lines().map(|row| row.split(',').enumerate().map(cell).collect::<Value>()).collect()
}

/// Each metric's type, and each series as `{NAME: VALUE, "labels": {...}}`.
fn metrics(text: &str) -> serde_json::Result<Value> {
    let (mut types, mut series) = (Map::new(), Vec::new());
    for line in text.lines() {
        let Some((head, last)) = line.rsplit_once(' ') else { continue };
        if let Some(name) = head.strip_prefix("# TYPE ") {
            types.insert(format!("type of {name}"), json!(last));
        } else if !head.starts_with('#') {
            let (name, labels) = head.trim_end_matches('}').split_once('{').unwrap_or((head, ""));
            let labels: Value = labels
                .split(',')
                .filter_map(|pair| pair.split_once('='))
                .map(|(key, value)| (key, value.trim_matches('"')))
                .collect();
            series.push(json!({name: serde_json::from_str::<f64>(last)?, "labels": labels}));
        }
    }
    Ok(json!({"types": types, "series": series}))
}
