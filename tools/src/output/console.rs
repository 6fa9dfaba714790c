//! Results go to standard output; warnings and errors go to standard error.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::OnceLock;

use dagrt::text::is_unprintable;
use serde::Serialize;

use crate::process::Failure;

const JSON_VERSION: u32 = 1;

/// What was standard output, once that has been reserved.
static RESULTS: OnceLock<File> = OnceLock::new();

/// Keeps standard output for this module. Whatever else the process and its children write there goes
/// to standard error from now on, line by line.
pub fn reserve_standard_output() {
    unsafe extern "C" {
        static stdout: *mut libc::FILE;
    }
    let Ok(results) = io::stdout().as_fd().try_clone_to_owned() else { return };
    if RESULTS.set(results.into()).is_ok() {
        // The C library would allocate its own in the first `printf`, which may be in a step.
        let buffer = vec![0; libc::BUFSIZ as usize].leak();
        // SAFETY: both descriptors are open, the buffer is never freed, and the stream is unused.
        unsafe {
            libc::dup2(libc::STDERR_FILENO, libc::STDOUT_FILENO);
            libc::setvbuf(stdout, buffer.as_mut_ptr(), libc::_IOLBF, buffer.len());
        }
    }
}

/// Writes `text` as it is. A reader that has gone away (`| head`) is no error.
pub fn raw(text: &str) -> Result<(), Failure> {
    let write = |out: &mut dyn Write| out.write_all(text.as_bytes()).and_then(|()| out.flush());
    match RESULTS.get().map_or_else(|| write(&mut io::stdout().lock()), |mut file| write(&mut file))
    {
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
    raw(&(printable_json(&text) + "\n"))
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
    // In one write, so that a crash's line or a child's cannot land in the middle of it.
    let line = format!("{label}: {}\n", printable(&message.to_string()));
    // With standard error closed there is nowhere left to report to.
    let _ = io::stderr().write_all(line.as_bytes());
}

/// Escapes unprintable characters other than line ends, so that a name cannot drive the terminal.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if is_unprintable(c) && c != '\n' {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe
}

/// The same JSON, with the unprintable characters that JSON allows in strings escaped too.
pub fn printable_json(json: &str) -> String {
    let mut safe = String::with_capacity(json.len());
    for c in json.chars() {
        match is_unprintable(c) && c > ' ' {
            true => safe += &format!("\\u{:04x}", u32::from(c)),
            false => safe.push(c),
        }
    }
    safe
}
