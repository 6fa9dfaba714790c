//! DOT's grammar, as <https://graphviz.org/doc/info/lang.html> gives it.

use dagrt::file::Source;
use dagrt::model::limits;

use super::drawing::{Attributes, Drawing, End, Key};
use super::lexer::{Lexer, Token};
use crate::import::syntax::{Fault, Position};
use crate::import::time::Time;

const KEYWORDS: [&str; 6] = ["strict", "graph", "digraph", "subgraph", "node", "edge"];
/// No time or style is this long. Cutting values keeps a default that all nodes share cheap.
const LONGEST_VALUE: usize = 200;

pub struct Parser<'a> {
    lexer: Lexer<'a>,
    token: Token,
    at: Position,
    drawing: Drawing,
    /// How many more edges the file may have. Subgraphs multiply them.
    edge_budget: usize,
    /// The attribute that the user has named for the WCET.
    chosen: Option<&'a str>,
    /// Those in the last attribute lists whose values could be times.
    numeric: Vec<String>,
}

impl<'a> Parser<'a> {
    pub fn new(source: &'a Source, chosen: Option<&'a str>) -> Result<Self, Fault> {
        let mut lexer = Lexer::new(source);
        let (token, at) = lexer.token()?;
        let (drawing, edge_budget) = (Drawing::new(), limits::EDGES);
        Ok(Self { lexer, token, at, drawing, edge_budget, chosen, numeric: Vec::new() })
    }

    /// The file's next graph, with its name.
    pub fn graph(&mut self) -> Result<Option<(Option<String>, Drawing)>, Fault> {
        if self.token == Token::End {
            return Ok(None);
        }
        self.keyword("strict")?;
        if self.token.is_keyword("graph") {
            return Err(self.undirected());
        }
        if !self.keyword("digraph")? {
            return Err(self.expected("`digraph`"));
        }
        let name = self.optional_id()?;
        self.block()?;
        self.mark(';')?;
        Ok(Some((name, std::mem::replace(&mut self.drawing, Drawing::new()))))
    }

    fn block(&mut self) -> Result<(), Fault> {
        let start = self.at;
        self.require('{')?;
        while !self.mark('}')? {
            if self.token == Token::End {
                return Err(start.fault("this `{` has no `}`; is the file complete?"));
            }
            if !self.mark(';')? {
                self.statement()?;
            }
        }
        Ok(())
    }

    fn statement(&mut self) -> Result<(), Fault> {
        if self.keyword("graph")? {
            let attributes = self.attribute_lists()?;
            self.drawing.scope().own.extend(&attributes);
        } else if self.keyword("node")? {
            let attributes = self.attribute_lists()?;
            self.drawing.scope().node_defaults.extend(&attributes);
            self.drawing.numeric.extend(self.numeric.drain(..));
        } else if self.keyword("edge")? {
            let attributes = self.attribute_lists()?;
            self.drawing.scope().edge_defaults.extend(&attributes);
        } else {
            let at = self.at;
            let id = self.optional_id()?;
            if let Some(name) = id.as_ref().filter(|_| self.token == Token::Mark('=')) {
                let mut attributes = Attributes::default();
                self.assignment(name, &mut attributes)?;
                self.drawing.scope().own.extend(&attributes);
            } else {
                self.nodes_or_edges(id, at)?;
            }
        }
        Ok(())
    }

    fn nodes_or_edges(&mut self, first: Option<String>, at: Position) -> Result<(), Fault> {
        let mut chain = vec![(self.end(first, at)?, at)];
        while self.token == Token::Arrow {
            self.advance()?;
            let at = self.at;
            let id = self.optional_id()?;
            chain.push((self.end(id, at)?, at));
        }
        if self.token == Token::Line {
            return Err(self.undirected());
        }
        let attributes = self.attribute_lists()?;
        match &chain[..] {
            [(End::Nodes(nodes), _)] => {
                nodes.iter().for_each(|&n| self.drawing.nodes[n].attributes.extend(&attributes));
                self.drawing.numeric.extend(self.numeric.drain(..));
            }
            [(End::Subgraph(_), _)] => {}
            _ => self.drawing.connect(&chain, &attributes, &mut self.edge_budget)?,
        }
        Ok(())
    }

    /// A list of nodes whose first `id` has been read, or else a subgraph.
    fn end(&mut self, id: Option<String>, mut at: Position) -> Result<End, Fault> {
        let Some(mut id) = id else { return self.subgraph() };
        let mut nodes = Vec::new();
        loop {
            nodes.push(self.drawing.mention(id, at)?);
            while self.mark(':')? {
                self.id("a port")?;
            }
            if !self.mark(',')? {
                return Ok(End::Nodes(nodes));
            }
            at = self.at;
            id = self.id("a node")?;
        }
    }

    fn subgraph(&mut self) -> Result<End, Fault> {
        let name = if self.keyword("subgraph")? {
            self.optional_id()?
        } else if self.token == Token::Mark('{') {
            None
        } else {
            return Err(self.expected("a node"));
        };
        let scope = self.drawing.enter(name, self.at)?;
        self.block()?;
        self.drawing.leave();
        Ok(End::Subgraph(scope))
    }

    fn attribute_lists(&mut self) -> Result<Attributes, Fault> {
        let mut attributes = Attributes::default();
        self.numeric.clear();
        while self.mark('[')? {
            while !self.mark(']')? {
                let at = self.at;
                let name = self.id("an attribute or `]`")?;
                if name.starts_with(|c: char| c.is_ascii_digit()) {
                    return Err(at.fault("expected an attribute; write decimals with a point"));
                }
                self.assignment(&name, &mut attributes)?;
                let _ = self.mark(',')? || self.mark(';')?;
            }
        }
        Ok(attributes)
    }

    /// The `= value` after an attribute's `name`.
    fn assignment(&mut self, name: &str, attributes: &mut Attributes) -> Result<(), Fault> {
        self.require('=')?;
        let at = self.at;
        let value = self.id("a value")?;
        let mut kept: String = value.chars().take(LONGEST_VALUE).collect();
        if kept.len() < value.len() {
            kept += "...";
        }
        let is_chosen = self.chosen == Some(name);
        let key = if is_chosen { Some(Key::Chosen) } else { Key::named(name) };
        if matches!(key, None | Some(Key::Label | Key::T | Key::D))
            && Time::parse(&kept, name, at).is_ok()
        {
            self.numeric.push(name.into());
        }
        if let Some(key) = key {
            attributes.set(key, kept.into(), at);
        } else if self.drawing.dropped.key(name) {
            super::check_spelling(name, at)?;
        }
        Ok(())
    }

    fn advance(&mut self) -> Result<Token, Fault> {
        let next;
        (next, self.at) = self.lexer.token()?;
        Ok(std::mem::replace(&mut self.token, next))
    }

    /// Moves on if the token is `wanted`, and says so.
    fn accept(&mut self, wanted: bool) -> Result<bool, Fault> {
        if wanted {
            self.advance()?;
        }
        Ok(wanted)
    }

    fn keyword(&mut self, keyword: &str) -> Result<bool, Fault> {
        self.accept(self.token.is_keyword(keyword))
    }

    fn mark(&mut self, mark: char) -> Result<bool, Fault> {
        self.accept(self.token == Token::Mark(mark))
    }

    fn require(&mut self, mark: char) -> Result<(), Fault> {
        if self.mark(mark)? { Ok(()) } else { Err(self.expected(&format!("`{mark}`"))) }
    }

    fn optional_id(&mut self) -> Result<Option<String>, Fault> {
        if KEYWORDS.iter().any(|keyword| self.token.is_keyword(keyword)) {
            return Ok(None);
        }
        let (Token::Word(id) | Token::Text(id)) = &mut self.token else { return Ok(None) };
        let id = std::mem::take(id);
        self.advance()?;
        Ok(Some(id))
    }

    fn id(&mut self, what: &str) -> Result<String, Fault> {
        self.optional_id()?.ok_or_else(|| self.expected(what))
    }

    fn expected(&self, what: &str) -> Fault {
        self.at.fault(format!("not valid DOT: expected {what}, found {}", self.token.describe()))
    }

    fn undirected(&self) -> Fault {
        self.at.fault("undirected edges do not say what runs first; use `digraph` and `->`")
    }
}
