//! A YAML document as a tree with positions, built from the parser's events within the limits.
//!
//! Scalars stay text, so `007`, `no` and `1.10` mean what was typed. An alias shares the subtree
//! of its anchor but counts towards the limits in full, so any walk of the tree is bounded too.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use granit_parser::{Event, Marker, Parser, ScalarStyle, ScanError};

use super::error::{Fault, Position, quoted};
use super::source::{Source, check_intact};
use super::{limits, skim, syntax_error};

/// One value of a document.
#[derive(Clone, Debug)]
pub struct Value<'a> {
    at: Position,
    kind: Kind<'a>,
}

#[derive(Clone, Debug)]
enum Kind<'a> {
    Null,
    Scalar(Cow<'a, str>),
    List(Rc<[Value<'a>]>),
    /// Keys and values in turn. The keys are scalars and differ.
    Mapping(Rc<[Value<'a>]>),
}

impl<'a> Value<'a> {
    /// The text as one YAML or JSON document.
    ///
    /// # Errors
    ///
    /// If it is not exactly one, or exceeds one of the [`limits`].
    pub fn parse(source: &'a Source) -> Result<Self, Fault> {
        if let Some(at) = skim::place_of_value(source.text(), limits::VALUES + 1) {
            return Err(at.fault(format!("the file exceeds {}", value_limit())));
        }
        let mut builder = Builder::default();
        for event in Parser::new_from_str(source.text()) {
            let (event, span) = event.map_err(|error| scan_fault(source, &error))?;
            let at = position(&span.start);
            if let Event::Scalar { value, .. } = &event {
                check_intact(source, value, at)?;
            }
            builder.take(event, at)?;
        }
        builder.root.ok_or_else(|| Fault::new("the file is empty"))
    }

    /// Where the value starts.
    pub fn at(&self) -> Position {
        self.at
    }

    /// Whether it is empty, `~` or `null`.
    pub fn is_null(&self) -> bool {
        matches!(self.kind, Kind::Null)
    }

    /// A scalar's text.
    pub fn as_text(&self) -> Option<&str> {
        if let Kind::Scalar(text) = &self.kind { Some(text) } else { None }
    }

    /// A list's items.
    pub fn as_list(&self) -> Option<&[Self]> {
        if let Kind::List(items) = &self.kind { Some(items) } else { None }
    }

    /// Whether it is a mapping.
    pub fn is_mapping(&self) -> bool {
        matches!(self.kind, Kind::Mapping(_))
    }

    /// A mapping's keys, each with its place and its value. Anything else has none.
    pub fn entries(&self) -> impl Iterator<Item = (&str, Position, &Self)> {
        self.pairs().iter().map(|[key, value]| (key.as_text().unwrap_or_default(), key.at, value))
    }

    /// The value that a mapping has for `key`.
    pub fn get(&self, key: &str) -> Option<&Self> {
        self.entries().find(|&(name, ..)| name == key).map(|(.., value)| value)
    }

    /// The fault that this value, which is `what`, is not `wanted`.
    pub fn mismatch(&self, what: &str, wanted: &str) -> Fault {
        let found = match &self.kind {
            Kind::Null => "empty".to_owned(),
            Kind::Scalar(text) => quoted(text),
            Kind::List(_) => "a list".to_owned(),
            Kind::Mapping(_) => "a mapping".to_owned(),
        };
        self.at.fault(format!("{what} must be {wanted}, but is {found}"))
    }

    fn pairs(&self) -> &[[Self; 2]] {
        if let Kind::Mapping(items) = &self.kind { items.as_chunks().0 } else { &[] }
    }
}

/// How much of each limit a subtree uses.
#[derive(Clone, Copy, Default)]
struct Size {
    values: usize,
    bytes: usize,
    depth: usize,
}

/// A list or mapping whose end is still to come.
struct Open<'a> {
    at: Position,
    anchor: usize,
    items: Vec<Value<'a>>,
    size: Size,
}

#[derive(Default)]
struct Builder<'a> {
    open: Vec<Open<'a>>,
    anchors: HashMap<usize, (Value<'a>, Size)>,
    values: usize,
    bytes: usize,
    has_aliases: bool,
    root: Option<Value<'a>>,
}

impl<'a> Builder<'a> {
    fn take(&mut self, event: Event<'a>, at: Position) -> Result<(), Fault> {
        if let Some(tag) = event.tag().filter(|tag| tag.original().starts_with("!include")) {
            return Err(at.fault(format!("{} is not supported", quoted(&tag.original()))));
        }
        match event {
            Event::Scalar { value, style, anchor_id, tag, .. } => {
                let size = Size { values: 1, bytes: value.len(), depth: 0 };
                let null = matches!(style, ScalarStyle::Plain { .. })
                    && tag.is_none()
                    && matches!(&*value, "" | "~" | "null" | "Null" | "NULL");
                let kind = if null { Kind::Null } else { Kind::Scalar(value) };
                self.count(size, at)?;
                self.add(Value { at, kind }, size, anchor_id)
            }
            Event::Alias { anchor_id, .. } => {
                let inside = || at.fault("this alias is inside the value that it stands for");
                let (value, size) = self.anchors.get(&anchor_id).cloned().ok_or_else(inside)?;
                self.has_aliases = true;
                self.count(size, at)?;
                self.add(Value { at, ..value }, size, 0)
            }
            Event::SequenceStart { anchor_id, .. } | Event::MappingStart { anchor_id, .. } => {
                let size = Size { values: 1, bytes: 0, depth: 1 };
                self.count(size, at)?;
                self.open.push(Open { at, anchor: anchor_id, items: Vec::new(), size });
                Ok(())
            }
            Event::SequenceEnd { .. } => self.close(|items| Ok(Kind::List(items.into()))),
            Event::MappingEnd { .. } => self.close(mapping),
            _ => Ok(()),
        }
    }

    fn count(&mut self, size: Size, at: Position) -> Result<(), Fault> {
        self.values += size.values;
        self.bytes += size.bytes;
        if self.open.len() + size.depth > limits::NESTING {
            return Err(too_deep(at));
        }
        let limit = if self.values > limits::VALUES {
            value_limit()
        } else if self.bytes > limits::BYTES {
            format!("the limit of {} MiB of text", limits::BYTES >> 20)
        } else {
            return Ok(());
        };
        let expanded = if self.has_aliases { "with its aliases expanded, " } else { "" };
        Err(at.fault(format!("{expanded}the file exceeds {limit}")))
    }

    fn close(&mut self, kind: fn(Vec<Value<'a>>) -> Result<Kind<'a>, Fault>) -> Result<(), Fault> {
        let Some(Open { at, anchor, items, size }) = self.open.pop() else { return Ok(()) };
        self.add(Value { at, kind: kind(items)? }, size, anchor)
    }

    /// Puts a finished value in its parent. Anchor 0 is the parser's word for none.
    fn add(&mut self, value: Value<'a>, size: Size, anchor: usize) -> Result<(), Fault> {
        if anchor != 0 {
            self.anchors.insert(anchor, (value.clone(), size));
        }
        match self.open.last_mut() {
            Some(parent) => {
                parent.items.push(value);
                parent.size.values += size.values;
                parent.size.bytes += size.bytes;
                parent.size.depth = parent.size.depth.max(size.depth + 1);
            }
            None if value.is_null() => {}
            None if self.root.is_none() => self.root = Some(value),
            None => return Err(value.at.fault("a second document starts here; a file holds one")),
        }
        Ok(())
    }
}

/// Checks a mapping's keys and applies its `<<`: own keys win, and then earlier mappings.
fn mapping(items: Vec<Value<'_>>) -> Result<Kind<'_>, Fault> {
    let pairs = items.as_chunks().0;
    let mut seen = HashMap::with_capacity(pairs.len());
    let mut merge = None;
    for [key, value] in pairs {
        let name = key.as_text().ok_or_else(|| key.mismatch("a key", "a word"))?;
        if let Some(first) = seen.insert(name, key.at) {
            let (name, line) = (quoted(name), first.line);
            return Err(key.at.fault(format!(
                "the key {name} is also on line {line}; remove one, or start a new item with `-`"
            )));
        }
        if name == "<<" {
            merge = Some(value);
        }
    }
    let Some(merge) = merge else { return Ok(Kind::Mapping(items.into())) };
    let bases = merge.as_list().unwrap_or(std::slice::from_ref(merge));
    if let Some(base) = bases.iter().find(|base| !base.is_mapping()) {
        return Err(base.mismatch("what `<<` merges", "a mapping"));
    }
    let mut taken = HashSet::from([Some("<<")]);
    let all = pairs.iter().chain(bases.iter().flat_map(Value::pairs));
    Ok(Kind::Mapping(
        all.filter(|[key, _]| taken.insert(key.as_text())).flatten().cloned().collect(),
    ))
}

fn position(marker: &Marker) -> Position {
    Position::new(marker.line(), marker.col() + 1)
}

fn value_limit() -> String {
    format!(
        "the limit of {} values: each key, number, name, list and mapping is one",
        limits::VALUES
    )
}

fn too_deep(at: Position) -> Fault {
    at.fault(format!("the nesting is deeper than the limit of {}", limits::NESTING))
}

fn scan_fault(source: &Source, error: &ScanError) -> Fault {
    let at = position(error.marker());
    if matches!(error.kind(), granit_parser::ErrorKind::RecursionLimitExceeded) {
        return too_deep(at);
    }
    syntax_error::explain(source, at, &error.info())
}
