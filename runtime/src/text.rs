//! Showing users' text so that it stays text: it begins no line and drives no terminal.

use std::fmt::{self, Display, Write};

/// Whether `c` does something other than show: a control character, a line or paragraph separator,
/// a change of direction, or a space without width.
pub fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(
            c,
            '\u{61c}'
                | '\u{200b}'
                | '\u{200e}'..='\u{200f}'
                | '\u{2028}'..='\u{202e}'
                | '\u{2060}'..='\u{206f}'
                | '\u{feff}'
                | '\u{fff9}'..='\u{fffb}'
        )
}

/// `text` on one line, with what is unprintable written as in Rust, such as `\n` and `\u{1b}`. It
/// does not allocate, and escaping twice changes nothing more.
pub fn escaped(text: impl Display) -> impl Display {
    fmt::from_fn(move |f| write!(Escaper(f), "{text}"))
}

/// A name for a format that quotes line ends itself, such as CSV. Any other unprintable character is
/// written like `\u{1b}`, as is a backslash that could be taken for that, so different names stay
/// different.
pub fn as_field(name: &str) -> String {
    let mut field = String::with_capacity(name.len());
    for (at, c) in name.char_indices() {
        match is_unprintable(c) && c != '\n' || name[at..].starts_with("\\u{") {
            true => field.extend(c.escape_unicode()),
            false => field.push(c),
        }
    }
    field
}

struct Escaper<W>(W);

impl<W: Write> Write for Escaper<W> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.chars().try_for_each(|c| match is_unprintable(c) {
            true => c.escape_default().try_for_each(|part| self.0.write_char(part)),
            false => self.0.write_char(c),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_does_not_show_is_escaped() {
        let once = escaped("a\nb\0\u{1b}[2J\u{9b}\u{202e}\u{2028}").to_string();
        assert_eq!(once, r"a\nb\u{0}\u{1b}[2J\u{9b}\u{202e}\u{2028}");
        assert_eq!(escaped(&once).to_string(), once);
        let plain = "µ \"制御\" \\ می\u{200c}رود 👩\u{200d}🔧";
        assert_eq!(escaped(plain).to_string(), plain);
    }

    #[test]
    fn a_name_that_spells_an_escape_gets_another_field_than_the_character() {
        assert_eq!(as_field("a\n\\b\u{1b}"), "a\n\\b\\u{1b}");
        assert_eq!(as_field(r"\u{1b}"), r"\u{5c}u{1b}");
    }
}
