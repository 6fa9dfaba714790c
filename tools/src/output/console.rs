//! Results go to standard output; warnings and errors go to standard error.

use std::fmt::Display;
use std::io::{self, Write};

use serde::Serialize;

use crate::process::Failure;

const JSON_VERSION: u32 = 1;

/// Writes `text` as it is. A reader that has gone away (`| head`) is no error.
pub fn raw(text: &str) -> Result<(), Failure> {
    let mut out = io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::host(format!("cannot write to standard output: {error}")))
        }
        _ => Ok(()),
    }
}

/// Writes text for people, and ends the line.
pub fn text(text: impl Display) -> Result<(), Failure> {
    raw(&format!("{}\n", printable(text.to_string().trim_end())))
}

/// Writes one JSON document, which people may store, and so with a version.
pub fn json(document: &impl Serialize) -> Result<(), Failure> {
    #[derive(Serialize)]
    struct Versioned<T> {
        version: u32,
        #[serde(flatten)]
        document: T,
    }
    json_as_it_is(&Versioned { version: JSON_VERSION, document })
}

/// Writes one JSON document that has its own version.
pub fn json_as_it_is(document: &impl Serialize) -> Result<(), Failure> {
    let text = serde_json::to_string_pretty(document)
        .map_err(|error| Failure::host(format!("cannot write the results as JSON: {error}")))?;
    raw(&(text + "\n"))
}

pub fn note(message: impl Display) {
    diagnostic("note", message);
}

pub fn warning(message: impl Display) {
    diagnostic("warning", message);
}

pub fn error(message: impl Display) {
    diagnostic("error", message);
}

fn diagnostic(label: &str, message: impl Display) {
    // With standard error closed there is nowhere left to report to.
    let _ = writeln!(io::stderr(), "{label}: {}", printable(&message.to_string()));
}

/// Escapes control characters other than line ends, so that a name cannot drive the terminal.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() && c != '\n' {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe
}
