//! Counting a text's values far faster than parsing it, to refuse a huge file at once.
//!
//! It never counts more than the parser would. It gives up on YAML that is rare in large files, and the
//! parser then decides.

use super::error::Position;

/// Where the text has its value number `count`, if it surely has that many.
pub(super) fn place_of_value(text: &str, count: usize) -> Option<Position> {
    // No value that it counts takes less than a byte.
    if text.len() < count {
        return None;
    }
    let mut skim = Skim { text: text.as_bytes(), at: 0, line_start: 0, parent: None, start: None };
    let (mut values, mut depth) = (0, 0);
    while values < count {
        skim.skip_blanks();
        values += if depth > 0 { skim.in_flow(&mut depth)? } else { skim.in_block(&mut depth)? };
    }
    let before = text.get(..skim.at)?;
    let line = before.rsplit('\n').next()?;
    Some(Position::new(before.matches('\n').count() + 1, line.chars().count()))
}

struct Skim<'a> {
    text: &'a [u8],
    at: usize,
    line_start: usize,
    /// The column of the last key or dash outside brackets.
    parent: Option<usize>,
    /// The column at which the current entry began.
    start: Option<usize>,
}

impl Skim<'_> {
    /// Passes one token outside brackets. A dash stands for its item, and a key for its value too.
    fn in_block(&mut self, depth: &mut usize) -> Option<usize> {
        let column = self.at - self.line_start;
        let start = *self.start.get_or_insert(column);
        match *self.text.get(self.at)? {
            b'-' if self.is_blank(1) => {
                (self.at, self.parent, self.start) = (self.at + 1, Some(column), None);
                return Some(1);
            }
            // The end of a document, or the start of one.
            mark @ (b'-' | b'.') if column == 0 && self.text[self.at..].starts_with(&[mark; 3]) => {
                (mark == b'-' && self.parent.is_none() && self.is(3, b"\n")).then_some(())?;
                self.at += 3;
            }
            b'?' | b'%' => return None,
            b':' if self.is_blank(1) && column == start => return None,
            b':' if self.is_blank(1) => {
                (self.at, self.parent) = (self.at + 1, Some(start));
                return Some(2);
            }
            b'[' | b'{' => (self.at, *depth) = (self.at + 1, 1),
            b'"' | b'\'' => self.skip_quoted()?,
            b'&' | b'!' | b'*' => self.skip_until(|it| it.is_blank(0)),
            b'|' | b'>' => self.skip_deeper_lines()?,
            _ => {
                self.skip_until(|it| {
                    it.is(0, b"\n") || it.is(0, b":") && it.is_blank(1) || it.is_comment()
                });
                if !self.is(0, b":") {
                    self.skip_deeper_lines()?;
                }
            }
        }
        Some(0)
    }

    /// Passes one token within brackets.
    fn in_flow(&mut self, depth: &mut usize) -> Option<usize> {
        const MARKS: &[u8] = b",[]{}";
        match *self.text.get(self.at)? {
            b'[' | b'{' => (self.at, *depth) = (self.at + 1, *depth + 1),
            b'"' | b'\'' => self.skip_quoted()?,
            b'?' | b'!' => return None,
            b'&' => {
                self.skip_until(|it| it.is_blank(0) || it.is(0, MARKS));
                return Some(0);
            }
            b'*' => self.skip_until(|it| it.is_blank(0) || it.is(0, MARKS)),
            mark @ (b',' | b']' | b'}' | b':') => {
                // Only after a closing quote or bracket does a colon need no space.
                let is_adjacent = b"\"']}".contains(&self.text[self.at - 1]);
                if mark == b':' && !(is_adjacent || self.is_blank(1) || self.is(1, MARKS)) {
                    return None;
                }
                (self.at, *depth) =
                    (self.at + 1, *depth - usize::from(mark == b']' || mark == b'}'));
                return Some(0);
            }
            _ => self.skip_until(|it| {
                it.is(0, MARKS)
                    || it.is(0, b":") && (it.is_blank(1) || it.is(1, MARKS))
                    || it.is_comment()
            }),
        }
        Some(1)
    }

    fn skip_blanks(&mut self) {
        loop {
            match self.text.get(self.at) {
                Some(b' ' | b'\t') => self.at += 1,
                Some(b'\n') => {
                    (self.at, self.line_start, self.start) = (self.at + 1, self.at + 1, None)
                }
                Some(b'#') => self.skip_until(|it| it.is(0, b"\n")),
                _ => return,
            }
        }
    }

    /// A doubled quote ends one text and begins the next, so it is passed as one.
    fn skip_quoted(&mut self) -> Option<()> {
        let quote = self.text[self.at];
        loop {
            self.at += 1;
            match *self.text.get(self.at)? {
                b'\\' if quote == b'"' => self.at += 1,
                b'\'' if quote == b'\'' && self.is(1, b"'") => self.at += 1,
                byte if byte == quote => break,
                _ => {}
            }
        }
        self.at += 1;
        Some(())
    }

    /// Passes the rest of the line, and those that could go on with its text.
    fn skip_deeper_lines(&mut self) -> Option<()> {
        let parent = self.parent?;
        loop {
            self.skip_until(|it| it.is(0, b"\n"));
            let next = self.text.get(self.at + 1..)?;
            let indent = next.iter().take_while(|&&byte| byte == b' ').count();
            if indent <= parent && !matches!(next.get(indent)?, b'\n' | b'\t') {
                return Some(());
            }
            self.at += 1;
        }
    }

    #[inline]
    fn skip_until(&mut self, is_end: impl Fn(&Self) -> bool) {
        while self.at < self.text.len() && !is_end(self) {
            self.at += 1;
        }
    }

    #[inline]
    fn is(&self, ahead: usize, any: &[u8]) -> bool {
        self.text.get(self.at + ahead).is_some_and(|byte| any.iter().any(|it| it == byte))
    }

    #[inline]
    fn is_blank(&self, ahead: usize) -> bool {
        self.at + ahead >= self.text.len() || self.is(ahead, b" \t\n")
    }

    #[inline]
    fn is_comment(&self) -> bool {
        self.is(1, b"#") && self.is_blank(0)
    }
}

#[cfg(test)]
mod tests {
    use granit_parser::{Event, Parser};

    use super::place_of_value;

    /// By the parser, if it takes the text.
    fn values(text: &str) -> Option<usize> {
        let is_value = |event: Event| {
            use Event::{Alias, MappingStart, Scalar, SequenceStart};
            usize::from(matches!(
                event,
                Scalar { .. } | Alias { .. } | SequenceStart { .. } | MappingStart { .. }
            ))
        };
        Parser::new_from_str(text).map(|event| Some(is_value(event.ok()?.0))).sum()
    }

    #[test]
    fn it_finds_all_values_but_the_root_in_the_usual_styles() {
        for text in [
            "---\n# [a, b]\nv: 1\nt:\n- name: a # c\n  n:\n    - {a: 'x''y', b: [1, \"2\\\",\"]}\n    - &k b\n    - *k\nz: 0",
            "{\"v\":1,\"t\":[{\"n\":\"a, b\"},[],2]}",
            "a: |\n  - 1\n\n  b: [2]\nc: d\n  - e\n\"f\": [g\n h]",
        ] {
            let count = values(text).unwrap();
            assert!(
                place_of_value(text, count - 1).is_some() && place_of_value(text, count).is_none(),
                "{text}"
            );
        }
    }

    #[test]
    fn it_never_counts_more_than_the_parser() {
        let pieces = "a|b c|1|é|- |-|: |:|,|, |[|]|{|}|\n|\n|\n |\n  |\n- |\n  - |\na: |\n  b: | |\t|'|\"|\\|#| #|&x |*x|! |!t|? |>|>2|---\n|...\n";
        let pieces = Vec::from_iter(pieces.split('|').chain(["|", "|-\n"]));
        let (mut random, mut valid) = (fastrand::Rng::with_seed(6), 0);
        let rounds = std::env::var("DAGRT_FUZZ_ROUNDS").map_or(100_000, |it| it.parse().unwrap());
        for _ in 0..rounds {
            let middle: String =
                (0..random.usize(1..14)).map(|_| pieces[random.usize(..pieces.len())]).collect();
            let (before, after) =
                [("", ""), ("k: ", "\n"), ("[", "]"), ("- k: {", "}\n"), ("- - ", "")]
                    [random.usize(..5)];
            let text = [before, &middle, after].concat();
            let count = values(&text);
            let found = place_of_value(&text, count.unwrap_or(text.len() - 1) + 1);
            assert!(count.is_none() || found.is_none(), "{text:?}");
            valid += usize::from(count.is_some());
        }
        assert!(valid > rounds / 10);
    }
}
