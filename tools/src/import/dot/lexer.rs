//! DOT's tokens.

use dagrt::file::Source;

use crate::import::syntax::{Fault, Position, check_intact, quoted};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Token {
    /// A bare word or number, which may be a keyword.
    Word(String),
    /// A string in quotes or angle brackets, without them.
    Text(String),
    Arrow,
    /// The `--` of an undirected graph.
    Line,
    Mark(char),
    End,
}

impl Token {
    pub fn is_keyword(&self, keyword: &str) -> bool {
        matches!(self, Self::Word(word) if word.eq_ignore_ascii_case(keyword))
    }

    pub fn describe(&self) -> String {
        match self {
            Self::Word(text) | Self::Text(text) => quoted(text),
            Self::Arrow => "`->`".into(),
            Self::Line => "`--`".into(),
            Self::Mark(mark) => format!("`{mark}`"),
            Self::End => "the end of the file".into(),
        }
    }
}

pub struct Lexer<'a> {
    source: &'a Source,
    rest: &'a str,
    line: usize,
    column: usize,
}

impl<'a> Lexer<'a> {
    pub fn new(source: &'a Source) -> Self {
        Self { source, rest: source.text(), line: 1, column: 1 }
    }

    pub fn token(&mut self) -> Result<(Token, Position), Fault> {
        self.skip_blanks()?;
        let at = self.position();
        let token = match self.rest.chars().next() {
            None => Token::End,
            Some('"') => Token::Text(self.strings()?),
            Some('<') => Token::Text(self.html()?),
            Some('-') if self.eat("->") => Token::Arrow,
            Some('-') if self.eat("--") => Token::Line,
            Some(first) if first == '-' || in_word(first) => Token::Word(self.word(first)),
            Some(mark) => {
                self.take(mark.len_utf8());
                Token::Mark(mark)
            }
        };
        if let Token::Word(text) | Token::Text(text) = &token {
            check_intact(self.source, text, at)?;
        }
        Ok((token, at))
    }

    fn position(&self) -> Position {
        Position::new(self.line, self.column)
    }

    fn take(&mut self, bytes: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(bytes);
        self.rest = rest;
        for c in taken.chars() {
            (self.line, self.column) =
                if c == '\n' { (self.line + 1, 1) } else { (self.line, self.column + 1) };
        }
        taken
    }

    fn eat(&mut self, prefix: &str) -> bool {
        self.rest.starts_with(prefix) && !self.take(prefix.len()).is_empty()
    }

    fn skip_blanks(&mut self) -> Result<(), Fault> {
        loop {
            self.take(self.rest.len() - self.rest.trim_start().len());
            let at = self.position();
            if self.eat("//") || self.eat("#") {
                self.take(self.rest.find('\n').unwrap_or(self.rest.len()));
            } else if self.eat("/*") {
                let end =
                    self.rest.find("*/").ok_or_else(|| at.fault("this comment never ends"))?;
                self.take(end + 2);
            } else {
                return Ok(());
            }
        }
    }

    /// Wider than Graphviz's words: `2ms` and `1e-3` need no quotes.
    fn word(&mut self, first: char) -> String {
        let numeric = first.is_ascii_digit() || first == '.';
        let rest = self.rest;
        let in_exponent = |index: usize| {
            numeric
                && rest[..index].ends_with(['e', 'E'])
                && rest[index + 1..].starts_with(|c: char| c.is_ascii_digit())
        };
        let goes_on = |&(index, c): &(usize, char)| {
            in_word(c) || (matches!(c, '-' | '+') && in_exponent(index))
        };
        let end = rest.char_indices().skip(1).find(|next| !goes_on(next));
        self.take(end.map_or(rest.len(), |(index, _)| index)).to_owned()
    }

    /// One quoted string, or several joined by `+`.
    fn strings(&mut self) -> Result<String, Fault> {
        let mut text = String::new();
        loop {
            self.string(&mut text)?;
            self.skip_blanks()?;
            if !self.eat("+") {
                return Ok(text);
            }
            self.skip_blanks()?;
        }
    }

    fn string(&mut self, text: &mut String) -> Result<(), Fault> {
        let at = self.position();
        if !self.eat("\"") {
            return Err(at.fault("a quoted string must follow `+`"));
        }
        loop {
            let stop =
                self.rest.find(['"', '\\']).ok_or_else(|| at.fault("this quote never ends"))?;
            text.push_str(self.take(stop));
            if self.eat("\"") {
                return Ok(());
            } else if self.eat("\\\"") {
                text.push('"');
            } else if !self.eat("\\\n") {
                text.push_str(self.take(if self.rest.starts_with("\\\\") { 2 } else { 1 }));
            }
        }
    }

    fn html(&mut self) -> Result<String, Fault> {
        let mut depth = 0usize;
        let end = self.rest.bytes().position(|byte| {
            depth = depth + usize::from(byte == b'<') - usize::from(byte == b'>');
            depth == 0
        });
        let end = end.ok_or_else(|| self.position().fault("this `<` has no `>`"))?;
        Ok(self.take(end + 1)[1..end].to_owned())
    }
}

fn in_word(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_' || c == '.' || !(c.is_ascii() || c.is_whitespace())
}
