//! Keeping a library from running the code of an earlier version.
//!
//! The loader gives a new library what it has already: the object with the same inode, the libraries
//! with the names that it links to, and the first definition of each unique symbol.

use std::sync::Arc;

use dagrt::text::escaped;

use super::file::{Version, refusal};
use super::segments::Segments;
use crate::process::Failure;

/// A plugin that is mapped, or a library that one has brought and that is not the system's.
pub struct Object {
    pub version: Version,
    pub segments: Segments,
}

/// The objects that there are.
pub struct Objects {
    /// In the order of loading.
    pub all: Vec<Arc<Object>>,
    /// Those that tasks use, by themselves or through a link.
    pub used: Vec<Arc<Object>>,
}

impl Objects {
    /// Those that `version` links to, directly or not.
    pub fn linked_by(&self, version: &Version) -> Vec<Arc<Object>> {
        let (mut linked, mut names) = (Vec::new(), version.contents.needed.clone());
        while let Some(name) = names.pop() {
            let is_it = |object: &&Arc<Object>| {
                object.version.path.file_name() == Some(&name) || object.version.path == name
            };
            if let Some(object) = self.all.iter().find(is_it).filter(|it| !has(&linked, it)) {
                names.extend_from_slice(&object.version.contents.needed);
                linked.push(object.clone());
            }
        }
        linked
    }

    /// Refuses `new` if a library that it links to is loaded in another version.
    pub fn check_links(&self, new: &Version) -> Result<(), Failure> {
        for object in self.linked_by(new) {
            let (loaded, is_used) = (&object.version, has(&self.used, &object));
            // A release in a new folder brings its own.
            let beside = loaded.path.file_name().map(|name| new.path.with_file_name(name));
            let path = beside.filter(|path| !is_used && path.exists());
            let path = path.as_ref().unwrap_or(&loaded.path);
            if Version::read(path).is_ok_and(|now| !now.is_same_build_as(loaded)) {
                let (why, fix) = match is_used {
                    true => ("is in use", "remove the tasks that use it, or restart the service"),
                    false => ("cannot be unloaded", "restart the service"),
                };
                let cause = format!(
                    "it links to {}, of which an earlier version {why} and would run instead. \
                     Fix: {fix}",
                    path.display()
                );
                return Err(refusal(&new.path, cause));
            }
        }
        Ok(())
    }

    /// `None` if `new` can be loaded from its file. Otherwise it needs a copy, in which the symbols at
    /// these places are weakened.
    pub fn copy_needed_by(&self, new: &Version) -> Result<Option<Vec<u64>>, Failure> {
        let (linked, mut weakened) = (self.linked_by(new), Vec::new());
        for (symbol, &place) in &new.contents.unique {
            let mut holders =
                self.all.iter().filter(|it| it.version.contents.unique.contains_key(symbol));
            let Some(owner) = holders.clone().next() else { continue };
            let is_earlier = |object: &Object| object.version.has_same_place_as(new);
            let sharer =
                holders.find(|it| !is_earlier(it) && (has(&self.used, it) || has(&linked, it)));
            match sharer {
                None => weakened.push(place),
                Some(sharer) if is_earlier(owner) => {
                    let cause = format!(
                        "the C++ static `{symbol}` of its earlier version is shared with {}, so the \
                         old code would run. Fix: restart the service, or build with \
                         -fvisibility=hidden",
                        escaped(sharer.version.path.display())
                    );
                    return Err(refusal(&new.path, cause));
                }
                Some(_) => {}
            }
        }
        let is_overwritten =
            |it: &Arc<Object>| it.version.inode() == new.inode() && !it.version.is(new);
        Ok((!weakened.is_empty() || self.all.iter().any(is_overwritten)).then_some(weakened))
    }
}

pub fn has(objects: &[Arc<Object>], object: &Arc<Object>) -> bool {
    objects.iter().any(|each| Arc::ptr_eq(each, object))
}
