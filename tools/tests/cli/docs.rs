//! The manual's links, commands and YAML. `.ci/tutorial` runs the tutorial.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use dagrt::file::TaskSetFile;
use dagrt_testkit::workspace;
use pulldown_cmark::{CodeBlockKind, Event, Options, Parser, Tag, TagEnd};

use crate::common::dagrt;

#[derive(Default)]
struct Page {
    links: Vec<String>,
    anchors: HashSet<String>,
    /// Each with its language. Code within a line has the language `inline`.
    code: Vec<(String, String)>,
}

impl Page {
    fn read(path: &Path) -> Self {
        let (mut page, mut text) = (Self::default(), String::new());
        for event in
            Parser::new_ext(&std::fs::read_to_string(path).unwrap(), Options::ENABLE_TABLES)
        {
            match event {
                Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
                    page.links.push(dest_url.to_string())
                }
                Event::Start(Tag::Heading { .. }) => text.clear(),
                Event::End(TagEnd::Heading(_)) => {
                    let kept =
                        text.chars().filter(|&it| it.is_alphanumeric() || " -_".contains(it));
                    page.anchors.insert(String::from_iter(kept).to_lowercase().replace(' ', "-"));
                }
                Event::Start(Tag::CodeBlock(CodeBlockKind::Fenced(language))) => {
                    page.code.push((language.to_string(), String::new()));
                    text.clear();
                }
                Event::End(TagEnd::CodeBlock) => page.code.last_mut().unwrap().1 = text.clone(),
                Event::Text(more) => text += &more,
                Event::Code(code) => {
                    text += &code;
                    page.code.push(("inline".into(), code.to_string()));
                }
                _ => {}
            }
        }
        page
    }
}

fn pages() -> Vec<(PathBuf, Page)> {
    let folders = ["", "docs", "docs/proofs"].map(|it| workspace().join(it).read_dir().unwrap());
    let paths = folders.into_iter().flatten().map(|it| it.unwrap().path());
    paths
        .filter(|it| it.extension().is_some_and(|it| it == "md"))
        .map(|it| (it.clone(), Page::read(&it)))
        .collect()
}

#[test]
fn every_link_within_the_project_leads_somewhere_and_every_page_is_linked() {
    let (pages, mut broken, mut linked) =
        (pages(), Vec::new(), HashSet::from([workspace().join("README.md")]));
    for (path, page) in &pages {
        for link in page.links.iter().filter(|it| !it.starts_with("https://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let has_anchor =
                |target: &PathBuf| anchor.is_empty() || Page::read(target).anchors.contains(anchor);
            match target.canonicalize().ok().filter(has_anchor) {
                Some(target) => linked.extend(Some(target).filter(|it| it != path)),
                None => broken.push(format!("{}: {link}", path.display())),
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
    let orphans = Vec::from_iter(pages.iter().map(|it| &it.0).filter(|it| !linked.contains(*it)));
    assert!(orphans.is_empty() && pages.len() > 20, "{orphans:?}");
}

/// The arguments of each call of `dagrt` in some lines of shell.
fn calls(script: &str) -> Vec<Vec<String>> {
    let script = script.replace("\\\n", " ");
    let commands =
        script.lines().flat_map(|line| line.split('#').next().unwrap().split(['|', ';', '&']));
    let arguments = |command: &str| {
        let mut words = command.split('>').next()?.split_whitespace();
        let mut before = "";
        // As an argument of another command it is a name.
        words.find(|&word| {
            std::mem::replace(&mut before, word).chars().all(|it| it.is_uppercase() || it == '$')
                && word == "dagrt"
        })?;
        Some(words.map(String::from).collect())
    };
    commands.filter_map(arguments).collect()
}

#[test]
fn every_command_in_the_manual_has_its_flags_and_its_example_files() {
    let (mut wrong, mut seen) = (Vec::new(), HashSet::new());
    for (path, page) in pages() {
        for (language, text) in
            page.code.iter().filter(|it| ["sh", "console", "inline"].contains(&&*it.0))
        {
            let is_inline = language == "inline";
            let is_ours = |word: &&str| {
                ["examples/", "tools/", "deploy/", ".ci/"].iter().any(|it| word.starts_with(it))
            };
            let files = text.split_whitespace().filter(is_ours).filter(|it| !it.ends_with(".so"));
            wrong.extend(
                files
                    .filter(|it| !workspace().join(it).exists())
                    .map(|it| format!("{}: {it}", path.display())),
            );
            for call in calls(text).into_iter().filter(|it| seen.insert(it.clone())) {
                // Within a sentence, a value may be left out or be a placeholder in capitals.
                let said = dagrt(call.iter().map(String::as_str).chain(["--help"]));
                let is_unknown =
                    said.err.contains("unexpected argument") || said.err.contains("unrecognized");
                let is_placeholder =
                    call.first().is_some_and(|it| it.starts_with(char::is_uppercase));
                if said.code != 0 && (!is_inline || is_unknown && !is_placeholder) {
                    wrong.push(format!("{}: {call:?}: {}", path.display(), said.err));
                }
            }
        }
    }
    assert!(wrong.is_empty() && seen.len() > 50, "{wrong:#?}");
}

#[test]
fn all_yaml_in_the_manual_is_a_task_set_file_or_a_part_of_one() {
    const TASK: &str = "tasks:\n- name: t\n  period: 1s\n  nodes:\n";
    let mut count = 0;
    for (path, page) in pages() {
        for (_, text) in page.code.iter().filter(|it| it.0 == "yaml") {
            let has = |key| text.lines().any(|line| line.starts_with(key));
            let whole = match text.trim_start().starts_with('-') {
                true if text.contains("period:") => format!("version: 1\ntasks:\n{text}"),
                true => format!("version: 1\n{TASK}  {text}"),
                false if has("version:") => text.clone(),
                false => {
                    format!("version: 1\n{text}{}", if has("tasks:") { "" } else { "tasks: []" })
                }
            };
            TaskSetFile::parse(&whole)
                .unwrap_or_else(|error| panic!("{}: {error}", path.display()));
            count += 1;
        }
    }
    assert!(count > 10);
}
