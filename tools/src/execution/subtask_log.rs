//! The lines that subtasks log during a run. They wait here, so that a slow standard error holds up only
//! the thread that shows them.

use std::sync::{Mutex, PoisonError};

use dagrt::log::{Level, Line};

use crate::output;

const ROOM: usize = 10_000;

/// With how many have found no room.
static WAITING: Mutex<(Vec<(Level, String)>, usize)> = Mutex::new((Vec::new(), 0));

pub fn keep(line: &Line) {
    let (lines, dropped) = &mut *WAITING.lock().unwrap_or_else(PoisonError::into_inner);
    match lines.len() {
        ..ROOM => lines.push((line.level(), line.to_string())),
        _ => *dropped += 1,
    }
}

pub fn show(bar: &output::TimeBar) {
    let (lines, dropped) =
        std::mem::take(&mut *WAITING.lock().unwrap_or_else(PoisonError::into_inner));
    if lines.is_empty() {
        return;
    }
    bar.suspend(|| {
        for (level, line) in lines {
            match level {
                Level::Error => output::error(line),
                Level::Warn => output::warning(line),
                _ => output::note(line),
            }
        }
        if dropped > 0 {
            output::warning(format!(
                "standard error was too slow for {}",
                output::count(dropped, "logged line")
            ));
        }
    });
}
