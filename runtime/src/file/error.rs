//! What is wrong with a file, and where.

use crate::text::{escaped, is_unprintable};
use std::fmt::{self, Display};
use std::path::{Path, PathBuf};

/// A place in a text. Lines and columns count from 1, columns in characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub(super) line: u32,
    pub(super) column: u32,
}

impl Position {
    /// The place at `line` and `column`.
    pub fn new(line: usize, column: usize) -> Self {
        let narrow = |count| u32::try_from(count).unwrap_or(u32::MAX).max(1);
        Self { line: narrow(line), column: narrow(column) }
    }

    /// The line.
    pub fn line(self) -> usize {
        self.line as usize
    }

    /// A fault here.
    pub fn fault(self, message: impl Display) -> Fault {
        Fault { at: Some(self), message: escaped(message).to_string() }
    }
}

/// A fault in a text that is not yet tied to its file.
#[derive(Clone, Debug)]
pub struct Fault {
    at: Option<Position>,
    message: String,
}

impl Fault {
    /// A fault of the text as a whole.
    pub fn new(message: impl Display) -> Self {
        Self { at: None, message: message.to_string() }
    }

    /// Names the part of the file that the fault is in.
    #[must_use]
    pub fn within(self, part: impl Display) -> Self {
        Self { message: format!("{part}: {}", self.message), ..self }
    }
}

/// Why a task-set file could not be read. Its text names the place and shows the line.
#[derive(Clone, PartialEq, Eq)]
pub struct FileError {
    path: Option<PathBuf>,
    at: Option<Position>,
    message: String,
    excerpt: String,
}

impl FileError {
    pub(super) fn new(path: Option<&Path>, text: &str, fault: Fault) -> Self {
        let Fault { at, mut message } = fault;
        let line = at.and_then(|at| text.lines().nth(at.line() - 1)).unwrap_or_default();
        if let Some(c) = line.chars().find(|&c| looks_like_ascii(c)) {
            message += &format!(" (this line has U+{:04X}; retype it in ASCII)", u32::from(c));
        }
        let excerpt = at.filter(|_| !line.trim().is_empty()).map(|at| excerpt(line, at));
        Self { path: path.map(Path::to_owned), at, message, excerpt: excerpt.unwrap_or_default() }
    }

    /// The line of the fault, counted from 1, if it has one.
    pub fn line(&self) -> Option<usize> {
        self.at.map(Position::line)
    }

    /// What is wrong, without the place.
    pub fn message(&self) -> &str {
        &self.message
    }
}

impl Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.path, self.at) {
            (Some(path), Some(at)) => {
                write!(f, "{}:{}:{}: ", escaped(path.display()), at.line, at.column)?
            }
            (Some(path), None) => write!(f, "{}: ", escaped(path.display()))?,
            (None, Some(at)) => write!(f, "line {}: ", at.line)?,
            (None, None) => {}
        }
        write!(f, "{}{}", self.message, self.excerpt)
    }
}

// A `main` that returns the error prints this form.
impl fmt::Debug for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Display::fmt(self, f)
    }
}

impl std::error::Error for FileError {}

/// The user's text in backquotes, on one line and cut to a readable length.
pub fn quoted(text: &str) -> String {
    const SHOWN: usize = 80;
    let shown: String = text.chars().take(SHOWN).map(blank_control).collect();
    format!("`{shown}{}`", if text.chars().nth(SHOWN).is_some() { "..." } else { "" })
}

/// The part of `line` around `at`, above a caret.
fn excerpt(line: &str, at: Position) -> String {
    const WIDTH: usize = 100;
    let column = (at.column as usize - 1).min(line.chars().count());
    let skipped = if column < WIDTH - 20 { 0 } else { column - WIDTH / 2 };
    let shown: String = line.chars().skip(skipped).take(WIDTH).map(blank_control).collect();
    let margin = " ".repeat(at.line.to_string().len());
    format!(
        "\n  {} | {}\n  {margin} | {}^",
        at.line,
        shown.trim_end(),
        " ".repeat(column - skipped)
    )
}

fn blank_control(c: char) -> char {
    if is_unprintable(c) { ' ' } else { c }
}

/// Spaces, dashes, quotes and colons that come with text pasted from a page or a word processor.
pub(super) fn looks_like_ascii(c: char) -> bool {
    matches!(c, '\u{a0}' | '\u{2000}'..='\u{201f}' | '\u{202f}' | '\u{3000}' | '\u{feff}')
        || matches!(c, '\u{ff0c}' | '\u{ff1a}')
}
