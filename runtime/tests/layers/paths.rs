//! The modules that a source file declares and the paths that it names, outside its tests.

pub type Segments = Vec<String>;

/// A path as it is written.
pub struct Mention {
    /// The module that it stands in, which may be one inside the file.
    pub module: Segments,
    pub path: Segments,
    /// For a `use`: the name that it gives, or `*`.
    pub binds: Option<String>,
    pub is_reexport: bool,
}

#[derive(Default)]
pub struct Contents {
    pub mentions: Vec<Mention>,
    /// Each `mod name;`.
    pub file_modules: Vec<Segments>,
    /// Each `mod name { ... }`.
    pub inline_modules: Vec<Segments>,
    /// The types, functions and constants that it defines.
    pub items: Vec<Segments>,
}

pub fn read(text: &str, module: &[String]) -> Contents {
    let mut contents = Contents::default();
    contents.scan(&tokens(text), module);
    contents
}

pub fn child(module: &[String], name: &str) -> Segments {
    [module, &[name.to_owned()]].concat()
}

impl Contents {
    fn scan<'a>(&mut self, mut rest: &'a [&'a str], module: &[String]) {
        let mut is_public = false;
        while !rest.is_empty() {
            let was_public = std::mem::replace(&mut is_public, rest[0] == "pub");
            rest = match rest {
                ["#", "[", "cfg", "(", "test", ")", "]", item @ ..] => after_item(item),
                ["pub", "(", ..] => after_group(&rest[1..]),
                ["mod", name, ";", rest @ ..] => {
                    self.file_modules.push(child(module, name));
                    rest
                }
                ["mod", name, "{", ..] => {
                    let (inner, after) = (child(module, name), after_group(&rest[2..]));
                    self.scan(&rest[3..rest.len() - after.len()], &inner);
                    self.inline_modules.push(inner);
                    after
                }
                ["use", tree @ ..] if tree[0] != "<" => {
                    self.use_tree(tree, Vec::new(), module, was_public)
                }
                ["struct" | "enum" | "trait" | "type" | "fn" | "const" | "static", name, ..] => {
                    self.items.push(child(module, name));
                    &rest[1..]
                }
                [first, "::", ..] if is_word(first) => {
                    let (path, rest) = take_path(rest, Vec::new());
                    let module = module.to_vec();
                    self.mentions.push(Mention { module, path, binds: None, is_reexport: false });
                    rest
                }
                _ => &rest[1..],
            };
        }
    }

    fn use_tree<'a>(
        &mut self,
        tree: &'a [&'a str],
        prefix: Segments,
        module: &[String],
        is_reexport: bool,
    ) -> &'a [&'a str] {
        let (mut path, mut rest) = take_path(tree, prefix);
        if rest[0] == "{" {
            while rest[0] != "}" {
                rest = &rest[1..];
                if rest[0] != "}" {
                    rest = self.use_tree(rest, path.clone(), module, is_reexport);
                }
            }
            return &rest[1..];
        }
        path.pop_if(|last| last == "self");
        let (name, rest) = match rest {
            ["as", name, rest @ ..] | [name @ "*", rest @ ..] => (name.to_string(), rest),
            _ => (path.last().cloned().unwrap_or_default(), rest),
        };
        self.mentions.push(Mention {
            module: module.to_vec(),
            path,
            binds: Some(name),
            is_reexport,
        });
        rest
    }
}

fn take_path<'a>(mut rest: &'a [&'a str], mut path: Segments) -> (Segments, &'a [&'a str]) {
    while is_word(rest[0]) {
        path.push(rest[0].into());
        match rest {
            [_, "::", more @ ..] => rest = more,
            _ => return (path, &rest[1..]),
        }
    }
    (path, rest)
}

/// What follows the item, statement or field that begins here.
fn after_item<'a>(mut rest: &'a [&'a str]) -> &'a [&'a str] {
    let mut open_generics = 0_usize;
    loop {
        match rest {
            ["<", ..] => open_generics += 1,
            [">", ..] => open_generics = open_generics.saturating_sub(1),
            _ => {}
        }
        rest = match rest {
            [",", rest @ ..] if open_generics > 0 => rest,
            [] | ["}" | ")" | "]", ..] => return rest,
            [";" | ",", rest @ ..] => return rest,
            ["{", ..] => return after_group(rest),
            ["(" | "[", ..] => after_group(rest),
            [_, rest @ ..] => rest,
        }
    }
}

/// What follows the bracket that closes the first one.
fn after_group<'a>(tokens: &'a [&'a str]) -> &'a [&'a str] {
    let mut depth = 0;
    let close = tokens.iter().position(|token| {
        depth += i32::from("([{".contains(token)) - i32::from(")]}".contains(token));
        depth == 0
    });
    &tokens[close.expect("brackets are balanced") + 1..]
}

fn is_word(token: &str) -> bool {
    token.starts_with(|c: char| c.is_alphanumeric() || c == '_')
}

/// Words, `::` and single marks, without comments, strings and characters.
fn tokens(mut text: &str) -> Vec<&str> {
    let mut tokens = Vec::new();
    while let Some(first) = text.chars().next() {
        if let Some(rest) = after_comment_or_literal(text) {
            text = rest;
            continue;
        }
        let length = match first {
            ':' if text.starts_with("::") => 2,
            _ if is_word(text) => {
                text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len())
            }
            _ => first.len_utf8(),
        };
        tokens.extend((!first.is_whitespace()).then_some(&text[..length]));
        text = &text[length..];
    }
    tokens
}

fn after_comment_or_literal(text: &str) -> Option<&str> {
    if text.starts_with("//") {
        return Some(text.split_once('\n').map_or("", |(_, rest)| rest));
    }
    if let Some(mut rest) = text.strip_prefix("/*") {
        while !rest.starts_with("*/") {
            let nested = rest.starts_with("/*").then(|| after_comment_or_literal(rest)).flatten();
            rest = nested.or(rest.strip_prefix(|_| true))?;
        }
        return Some(&rest[2..]);
    }
    if let Some(raw) = ["r", "br", "cr"].iter().find_map(|prefix| text.strip_prefix(prefix)) {
        let (hashes, quoted) = raw.split_at(raw.find(|c| c != '#')?);
        return Some(quoted.strip_prefix('"')?.split_once(&format!("\"{hashes}"))?.1);
    }
    let mut chars = text.chars();
    let quote = chars.next().filter(|c| "\"'".contains(*c))?;
    let is_lifetime =
        quote == '\'' && !text.starts_with("'\\") && text.chars().nth(2) != Some('\'');
    while !is_lifetime && let Some(next) = chars.next() {
        if next == quote {
            return Some(chars.as_str());
        } else if next == '\\' {
            chars.next();
        }
    }
    None
}
