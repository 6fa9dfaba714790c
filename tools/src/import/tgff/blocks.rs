//! A TGFF file as its blocks, `@LABEL number { ... }`, each with its lines of words.

use dagrt::file::{Source, limits};

use crate::import::graph::check_count;
use crate::import::syntax::{Fault, Position, check_intact, quoted};

#[derive(Clone, Copy)]
pub struct Word<'a> {
    pub text: &'a str,
    pub at: Position,
}

impl Word<'_> {
    pub fn is(&self, keyword: &str) -> bool {
        self.text.eq_ignore_ascii_case(keyword)
    }
}

pub struct Line<'a> {
    pub words: Vec<Word<'a>>,
    /// A table's columns are named in one.
    pub comment: &'a str,
}

pub struct Block<'a> {
    /// Without its `@`.
    pub label: Word<'a>,
    pub number: &'a str,
    pub lines: Vec<Line<'a>>,
}

/// An `@` line without braces, such as the hyperperiod, is left out.
pub fn read(source: &Source) -> Result<Vec<Block<'_>>, Fault> {
    let (mut blocks, mut heading, mut is_open, mut count) = (Vec::<Block>::new(), None, false, 0);
    let unclosed =
        |block: &Block| block.label.at.fault("this block has no `}`; is the file complete?");
    for (number, text) in (1..).zip(source.text().lines()) {
        let (code, comment) = text.split_once('#').unwrap_or((text, ""));
        let mut line = Line { words: Vec::new(), comment };
        for word in words(number, code) {
            count += 1;
            check_count(count, limits::VALUES, "words", word.at)?;
            check_intact(source, word.text, word.at)?;
            match (blocks.last_mut().filter(|_| is_open), word.text, &mut heading) {
                (Some(block), "}", _) => {
                    block.lines.push(Line { words: std::mem::take(&mut line.words), comment: "" });
                    is_open = false;
                }
                (Some(block), text, _) if text.starts_with(['@', '{']) => {
                    return Err(unclosed(block));
                }
                (Some(_), ..) => line.words.push(word),
                (None, text, _) if text.starts_with('@') => {
                    let label = Word { text: &text[1..], ..word };
                    check_bare(heading.replace(Block { label, number: "", lines: Vec::new() }))?;
                }
                (None, "{", Some(_)) => {
                    blocks.extend(heading.take());
                    is_open = true;
                }
                (None, text, Some(block)) if block.label.at.line() == number => block.number = text,
                (None, text, _) => {
                    return Err(word
                        .at
                        .fault(format!("{} is outside any `@LABEL number {{ }}`", quoted(text))));
                }
            }
        }
        let is_blank = line.words.is_empty() && comment.is_empty();
        if let Some(block) = blocks.last_mut().filter(|_| is_open && !is_blank) {
            block.lines.push(line);
        }
    }
    check_bare(heading)?;
    match blocks.last().filter(|_| is_open) {
        Some(block) => Err(unclosed(block)),
        None => Ok(blocks),
    }
}

/// A heading that no brace has followed must not be a graph's.
fn check_bare(heading: Option<Block>) -> Result<(), Fault> {
    let graph = heading.filter(|it| it.label.text.to_uppercase().contains("GRAPH"));
    graph
        .map_or(Ok(()), |it| Err(it.label.at.fault("this graph has no `{`; is the file complete?")))
}

/// A brace is a word even without a space beside it.
fn words(line: usize, mut rest: &str) -> impl Iterator<Item = Word<'_>> {
    let mut column = 1;
    std::iter::from_fn(move || {
        let start = rest.trim_start();
        column += rest[..rest.len() - start.len()].chars().count();
        let length =
            start.find(|it: char| it.is_whitespace() || "{}".contains(it)).unwrap_or(start.len());
        let (text, at);
        ((text, rest), at) = (start.split_at_checked(length.max(1))?, Position::new(line, column));
        column += text.chars().count();
        Some(Word { text, at })
    })
}
