//! What a plugin logs.

use std::ffi::{CStr, c_char, c_int};
use std::fmt::{self, Display, Write};

use dagrt::Job;
use dagrt::log::{LINE_BYTES, Level};
use dagrt::text::escaped;

use super::abi;
use super::code::Step;
use crate::output;

/// Bytes as text, without allocating.
struct Lossy<'a>(&'a [u8]);

impl Display for Lossy<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.utf8_chunks().try_for_each(|chunk| {
            f.write_str(chunk.valid())?;
            chunk.invalid().first().map_or(Ok(()), |_| f.write_char(char::REPLACEMENT_CHARACTER))
        })
    }
}

/// Passes a step's line on to the runtime.
pub fn forward(job: &Job, level: c_int, text: &[u8]) {
    let level = match level {
        ..=0 => Level::Error,
        1 => Level::Warn,
        2 => Level::Info,
        3.. => Level::Debug,
    };
    job.log(level, format_args!("{}", Lossy(text.trim_ascii_end())));
}

pub unsafe extern "C" fn log_line(node: *const abi::Node, level: c_int, text: *const c_char) {
    if text.is_null() {
        return;
    }
    // SAFETY: the library passes a C string, and the node that it was given, whose step is null or in
    // progress.
    let (text, step) = unsafe {
        let text = std::slice::from_raw_parts(text.cast(), libc::strnlen(text, LINE_BYTES));
        (text, (*node).reserved.cast::<Step>().as_ref())
    };
    if let Some(step) = step {
        return (step.log)(level, text);
    }
    // SAFETY: the node's names are C strings.
    let [task, name] =
        unsafe { [(*node).task, (*node).name].map(|it| CStr::from_ptr(it).to_bytes()) };
    let [task, name, text] = [task, name, text.trim_ascii_end()].map(|it| escaped(Lossy(it)));
    output::note(format!("task `{task}`: node `{name}`: {text}"));
}
