//! The node's name and namespace, and the full names of its topics, by ROS 2's rules.

use crate::Error;
use crate::arguments::Rule;

/// What is left of a DDS name's 255 characters beside ROS's prefixes.
const LONGEST: usize = 247;

#[derive(Debug)]
pub(crate) struct Names {
    pub(crate) node: String,
    /// Without a slash at its end, so the root is empty.
    pub(crate) namespace: String,
    /// Full names. The first that matches counts.
    remappings: Vec<(String, String)>,
}

impl Names {
    pub(crate) fn new(node: &str, namespace: &str, rules: &[Rule]) -> Result<Self, Error> {
        let of = |node| rules.iter().filter(move |it| it.node.as_ref().is_none_or(|it| it == node));
        let renames = |rule: &Rule| rule.from == "__node" || rule.from == "__name";
        let node = of(node).find(|it| renames(it)).map_or(node, |it| &it.to);
        let moved = of(node).find(|it| it.from == "__ns").map(|it| &*it.to);
        check("node name", node, [node])?;

        let given = moved.unwrap_or(namespace);
        let namespace = match given.strip_prefix('/').unwrap_or(given) {
            "" => String::new(),
            path => check("namespace", given, path.split('/')).map(|()| format!("/{path}"))?,
        };
        let mut names = Self { node: node.into(), namespace, remappings: Vec::new() };
        for rule in of(node).filter(|it| !renames(it) && it.from != "__ns") {
            names.remappings.push((names.expand(&rule.from)?, names.expand(&rule.to)?));
        }
        Ok(names)
    }

    pub(crate) fn full(&self) -> String {
        format!("{}/{}", self.namespace, self.node)
    }

    pub(crate) fn resolve(&self, topic: &str) -> Result<String, Error> {
        let full = self.expand(topic)?;
        Ok(self.remappings.iter().find(|(from, _)| *from == full).map_or(full, |it| it.1.clone()))
    }

    fn expand(&self, topic: &str) -> Result<String, Error> {
        let Self { node, namespace, .. } = self;
        let name = topic.replace("{node}", node).replace("{ns}", namespace);
        let name = name.replace("{namespace}", namespace);
        let full = match name.strip_prefix('~') {
            Some(rest) if rest.is_empty() || rest.starts_with('/') => self.full() + rest,
            _ if name.starts_with('/') => name,
            _ => format!("{namespace}/{name}"),
        };
        check("topic name", topic, full[1..].split('/'))?;
        Ok(full)
    }
}

fn check<'a>(
    what: &str,
    given: &str,
    parts: impl IntoIterator<Item = &'a str>,
) -> Result<(), Error> {
    let invalid = |why: &str| Err(Error::Invalid(format!("{given:?} is no {what}: {why}")));
    let mut length = 0;
    for part in parts {
        length += part.len() + 1;
        if let Some(bad) = part.chars().find(|&it| !it.is_ascii_alphanumeric() && it != '_') {
            return invalid(&format!("it has {bad:?}; use letters, digits and underscores"));
        } else if part.is_empty() {
            return invalid("it is empty, or has a slash too many");
        } else if part.starts_with(|it: char| it.is_ascii_digit()) {
            return invalid(&format!("{part:?} begins with a digit"));
        }
    }
    if length > LONGEST {
        invalid(&format!("in full it is over {LONGEST} characters"))
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::arguments::Arguments;

    fn names(namespace: &str, rules: &[&str]) -> Result<Names, Error> {
        let line = rules.iter().flat_map(|rule| ["--ros-args", "-r", rule]);
        Names::new("n", namespace, &Arguments::parse(line.map(Into::into))?.rules)
    }

    #[test]
    fn names_are_expanded_and_then_remapped_once_by_the_first_rule_for_this_node() {
        let rules = ["n:__node:=m", "n:a:=wrong", "m:__ns:=/r", "a:=b", "/r/a:=late", "b:=~/c"];
        let (moved, root) = (names("old", &rules).unwrap(), names("", &[]).unwrap());
        assert_eq!([moved.full(), root.full()], ["/r/m", "/n"]);
        let topics = ["a", "/r/a", "/a", "b", "~", "{ns}/x/{node}"];
        let resolved = |names: &Names| topics.map(|it| names.resolve(it).unwrap());
        assert_eq!(resolved(&moved), ["/r/b", "/r/b", "/a", "/r/m/c", "/r/m", "/r/x/m"]);
        assert_eq!(resolved(&root), ["/a", "/r/a", "/a", "/b", "/n", "/x/n"]);
    }

    #[test]
    fn a_bad_name_is_quoted() {
        for bad in
            ["", "/", "a/", "a//b", "1a", "a/1", "a b", "é", "~a", "a/~", "{x}", &"a".repeat(247)]
        {
            let error = names("/", &[]).unwrap().resolve(bad).unwrap_err();
            assert!(error.to_string().starts_with(&format!("{bad:?} is no topic")), "{error}");
        }
        for rule in ["__node:=a/b", "__node:=", "__ns:=/a/", "__ns://", "a:=", ":=a", "*:=a"] {
            assert!(names("", &[rule]).is_err(), "{rule}");
        }
    }
}
