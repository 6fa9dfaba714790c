//! Which module imports from which, with each name traced to the module that defines it.

use std::collections::{BTreeMap, BTreeSet};

use crate::paths::{self, Mention, Segments, child};

/// For each importer and imported, one place where it happens.
pub type Imports = BTreeMap<(String, String), String>;

/// More re-exports in a row than this can only be globs that lead back to each other.
const REEXPORTS: usize = 8;

#[derive(Default)]
pub struct Library {
    /// Each module's file.
    modules: BTreeMap<Segments, String>,
    items: BTreeSet<Segments>,
    mentions: Vec<Mention>,
}

impl Library {
    /// Follows the `mod` lines from `lib.rs`. `source` gives a file's text, if there is such a file.
    pub fn read(source: &dyn Fn(&str) -> Option<String>) -> Self {
        let mut library = Self::default();
        let mut unread = vec![Segments::new()];
        while let Some(module) = unread.pop() {
            let stem = if module.is_empty() { "lib".into() } else { module.join("/") };
            let (text, file) = [format!("{stem}.rs"), format!("{stem}/mod.rs")]
                .into_iter()
                .find_map(|file| Some((source(&file)?, file)))
                .unwrap_or_else(|| panic!("the module {stem} has no file"));
            let contents = paths::read(&text, &module);
            let modules = contents.inline_modules.into_iter().chain([module]);
            library.modules.extend(modules.map(|module| (module, file.clone())));
            library.items.extend(contents.items);
            library.mentions.extend(contents.mentions);
            unread.extend(contents.file_modules);
        }
        library
    }

    /// The imports among the children of `parent` and the code in its own file. That file's
    /// re-exports are no imports: they are traced through.
    pub fn imports_within(&self, parent: &[&str]) -> Imports {
        let parent: Segments = parent.iter().map(|name| name.to_string()).collect();
        let own_file = &self.modules[&parent];
        let part = |module: &Segments| match module.strip_prefix(&parent[..])? {
            [name, ..] if self.modules[module] != *own_file => Some(name.clone()),
            _ => Some(own_file.clone()),
        };
        let mut imports = Imports::new();
        for Mention { module, path, is_reexport, .. } in &self.mentions {
            let file = &self.modules[module];
            let target = self.resolve(module, path, REEXPORTS);
            if let Some((from, to)) = part(module).zip(target.and_then(|(to, _)| part(&to)))
                && from != to
                && !(*is_reexport && file == own_file)
            {
                imports.entry((from, to)).or_insert(format!("{file} names {}", path.join("::")));
            }
        }
        imports
    }

    /// The module that `path` is or is defined in, and whether it is that module itself. `None`
    /// if the path leads out of the library.
    fn resolve(&self, from: &[String], path: &[String], fuel: usize) -> Option<(Segments, bool)> {
        let mut module = from.to_vec();
        for (index, name) in path.iter().enumerate() {
            match name.as_str() {
                "crate" => module.clear(),
                "super" => drop(module.pop()),
                "self" => {}
                _ => match self.look_up(&module, name, fuel) {
                    Some((inner, true)) => module = inner,
                    Some(item) => return Some(item),
                    // A macro defines it there.
                    None if index > 0 => return Some((module, false)),
                    None => return None,
                },
            }
        }
        Some((module, true))
    }

    fn look_up(&self, module: &[String], name: &str, fuel: usize) -> Option<(Segments, bool)> {
        let (inner, fuel) = (child(module, name), fuel.checked_sub(1)?);
        if self.modules.contains_key(&inner) {
            return Some((inner, true));
        }
        let uses = |name| {
            let is_it = move |each: &&Mention| each.binds.as_deref() == Some(name);
            self.mentions.iter().filter(is_it).filter(|each| each.module == module)
        };
        if let Some(named) = uses(name).next() {
            return self.resolve(module, &named.path, fuel);
        }
        if self.items.contains(&inner) {
            return Some((module.to_vec(), false));
        }
        uses("*").find_map(|glob| match self.resolve(module, &glob.path, fuel)? {
            (source, true) => self.look_up(&source, name, fuel),
            _ => None,
        })
    }
}

/// A shortest ring, with a line for each of its imports.
pub fn ring(imports: &Imports) -> Option<Vec<String>> {
    let mut walks: Vec<Vec<_>> = imports.keys().map(|import| vec![import]).collect();
    let mut reached = BTreeSet::new();
    while !walks.is_empty() {
        let mut longer = Vec::new();
        for walk in walks {
            let (start, end) = (&walk[0].0, &walk[walk.len() - 1].1);
            if start == end {
                let line = |import: &(String, String)| {
                    format!("{} -> {}: {}", import.0, import.1, imports[import])
                };
                return Some(walk.into_iter().map(line).collect());
            }
            if reached.insert((start, end)) {
                let onward = imports.keys().filter(|(from, _)| from == end);
                longer.extend(onward.map(|import| [&walk[..], &[import]].concat()));
            }
        }
        walks = longer;
    }
    None
}
