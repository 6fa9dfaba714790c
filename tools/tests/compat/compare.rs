//! What today's document lacks or has changed of a recorded one. More keys are no difference.

use std::collections::HashMap;

use serde_json::Value;

use crate::step::Loose;

/// Each difference as `/path/of/keys: what differs`.
pub fn differences(then: &Value, now: &Value, loose: &HashMap<String, Loose>) -> Vec<String> {
    Comparison { loose }.values("", then, now, None)
}

struct Comparison<'a> {
    loose: &'a HashMap<String, Loose>,
}

impl Comparison<'_> {
    fn values(&self, path: &str, then: &Value, now: &Value, how: Option<Loose>) -> Vec<String> {
        let is_absent =
            |value: &Value| value.is_null() || value.as_array().is_some_and(Vec::is_empty);
        let by_type = matches!(how, Some(Loose::Type | Loose::Optional));
        match (then, now) {
            (Value::Null, _) if by_type => Vec::new(),
            _ if how == Some(Loose::Optional) && is_absent(now) => Vec::new(),
            (Value::Object(then), Value::Object(now)) => {
                let field = |(key, then): (&String, &Value)| {
                    let path = format!("{path}/{key}");
                    let how = self.loose.get(key).copied().or(by_type.then_some(Loose::Type));
                    match now.get(key) {
                        Some(now) => self.values(&path, then, now, how),
                        None => vec![format!("{path}: is gone")],
                    }
                };
                then.iter().flat_map(field).collect()
            }
            (Value::Array(then), Value::Array(now)) => self.lists(path, then, now, how),
            _ if has_type_of(then, now) && (by_type || is_equal(then, now)) => Vec::new(),
            _ => vec![format!("{path}: was {then}, is {now}")],
        }
    }

    fn lists(&self, path: &str, then: &[Value], now: &[Value], how: Option<Loose>) -> Vec<String> {
        let element =
            |index, then, now, how| self.values(&format!("{path}/{index}"), then, now, how);
        match how {
            Some(Loose::Grows) => {
                let is_kept = |then| now.iter().any(|now| element(0, then, now, None).is_empty());
                let lost = then.iter().enumerate().filter(|&(_, then)| !is_kept(then));
                lost.map(|(index, then)| format!("{path}/{index}: {then} is gone")).collect()
            }
            Some(Loose::Shrinks) => {
                let gained = now.iter().filter(|now| !then.contains(now));
                gained.map(|now| format!("{path}: {now} is new")).collect()
            }
            Some(_) if then.is_empty() => Vec::new(),
            Some(_) if !now.is_empty() => {
                let each = now.iter().enumerate();
                each.flat_map(|(i, now)| element(i, &then[0], now, Some(Loose::Type))).collect()
            }
            None if then.len() == now.len() => {
                let pairs = then.iter().zip(now).enumerate();
                pairs.flat_map(|(index, (then, now))| element(index, then, now, None)).collect()
            }
            _ => vec![format!("{path}: had {} elements, has {}", then.len(), now.len())],
        }
    }
}

/// A reader of fractions takes an integer, but not the other way round.
fn has_type_of(then: &Value, now: &Value) -> bool {
    std::mem::discriminant(then) == std::mem::discriminant(now) && (then.is_f64() || !now.is_f64())
}

/// A fraction's last digits depend on the order in which its terms are added.
fn is_equal(then: &Value, now: &Value) -> bool {
    match (then.as_f64(), now.as_f64()) {
        (Some(a), Some(b)) if then.is_f64() => (a - b).abs() <= 1e-12 * a.abs(),
        _ => then == now,
    }
}

#[test]
fn additions_pass_and_removals_and_changes_fail() {
    use serde_json::json;

    let (same, typed, optional) = (None, Some(Loose::Type), Some(Loose::Optional));
    for (how, then, now, passes) in [
        (same, json!([{"a": 1}]), json!([{"b": 2, "a": 1}]), true),
        (same, json!({"a": null}), json!({}), false),
        (same, json!(null), json!(0), false),
        (same, json!(1), json!(2), false),
        (same, json!(1), json!(1.0), false),
        (same, json!(0.3), json!(0.1 + 0.2), true),
        (same, json!([]), json!([1]), false),
        (typed, json!([{"a": 1}]), json!([{"a": 2}, {"a": 3, "b": 4}]), true),
        (typed, json!([{"a": 1}]), json!([{"a": 2}, {"b": 3}]), false),
        (typed, json!([1]), json!([]), false),
        (typed, json!(1), json!("1"), false),
        (typed, json!(1), json!(null), false),
        (optional, json!([1]), json!([]), true),
        (optional, json!(null), json!("a"), true),
        (optional, json!({"a": 1}), json!({"a": null}), false),
        (Some(Loose::Grows), json!(["a", "b"]), json!(["b", "c", "a"]), true),
        (Some(Loose::Grows), json!(["a", "b"]), json!(["a", "c"]), false),
        (Some(Loose::Shrinks), json!(["a", "b"]), json!(["b"]), true),
        (Some(Loose::Shrinks), json!(["a"]), json!(["a", "b"]), false),
    ] {
        let loose = how.map(|how| ("key".to_owned(), how)).into_iter().collect();
        let found = differences(&json!({"key": then}), &json!({"key": now}), &loose);
        assert_eq!(found.is_empty(), passes, "{then} to {now}: {found:?}");
    }
}
