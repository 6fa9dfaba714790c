//! The everyday causes of a YAML syntax error, which the parser often meets only a line later.

use super::error::{Fault, Position, looks_like_ascii};
use super::source::{Source, check_intact};

/// The likely cause of the parser's `parser_message` about the text `at`, or else that message.
pub(super) fn explain(source: &Source, at: Position, parser_message: &str) -> Fault {
    let lines = || (1..).zip(source.text().lines());
    let starts_with_tab =
        |(_, line): &(usize, &str)| line.trim_start_matches(' ').starts_with('\t');
    if parser_message.contains("tab")
        && let Some((number, _)) = lines().skip(at.line() - 1).find(starts_with_tab)
    {
        return Position::new(number, 1).fault("indent with spaces, not tabs");
    }
    let has_content = |(_, line): &(usize, &str)| line.trim().starts_with(|c| c != '#');
    let before = lines().take(at.line() - 1).filter(has_content).last();
    let mut candidates = lines().nth(at.line() - 1).into_iter().chain(before);
    let cause = candidates.find_map(|(number, line)| common_mistake(source, number, line));
    cause.unwrap_or_else(|| at.fault(format!("not valid YAML or JSON: {parser_message}")))
}

fn common_mistake(source: &Source, number: usize, line: &str) -> Option<Fault> {
    let code = line.split(" #").next()?;
    let text = code.trim_start_matches([' ', '-']);
    let at = Position::new(number, code.len() - text.len() + 1);
    if let Err(fault) = check_intact(source, text, at) {
        return Some(fault);
    }
    let after_key = text.trim_start_matches(|c: char| c.is_ascii_alphabetic() || c == '_');
    let cause = if text.starts_with("```") {
        "remove the Markdown fences around the file"
    } else if text.starts_with("//") || text.starts_with("/*") {
        "a comment starts with `#`"
    } else if after_key.starts_with(looks_like_ascii)
        || after_key.strip_prefix(':').is_some_and(|value| value.starts_with(looks_like_ascii))
    {
        "a character only looks like YAML's punctuation"
    } else if after_key.strip_prefix(':')?.starts_with(|c: char| !c.is_whitespace()) {
        "put a space after the colon"
    } else {
        return None;
    };
    Some(at.fault(cause))
}
