//! The library's imports point one way: among its top-level modules, and within some of them.

mod graph;
mod paths;

use std::fs;
use std::path::Path;

use graph::Library;

fn library() -> Library {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    Library::read(&|file| fs::read_to_string(src.join(file)).ok())
}

#[track_caller]
fn assert_no_ring(within: &[&str]) {
    let imports = library().imports_within(within);
    assert!(!imports.is_empty(), "no import was found within {within:?}");
    if let Some(ring) = graph::ring(&imports) {
        panic!("these imports form a ring:\n{}\n", ring.join("\n"));
    }
}

#[test]
fn the_top_level_modules_import_one_way() {
    assert_no_ring(&[]);
}

#[test]
fn the_files_of_analysis_import_one_way() {
    assert_no_ring(&["analysis"]);
}

#[test]
fn the_files_of_file_import_one_way() {
    assert_no_ring(&["file"]);
}

#[test]
fn a_ring_is_found_however_its_import_is_written() {
    let ring_with = |b: &str| {
        let library = Library::read(&|file| {
            let text = match file {
                "lib.rs" => "mod a; mod b; mod c; pub use a::{Item, Item as Renamed};",
                "a/mod.rs" => "mod inner; pub use inner::*;",
                "a/inner.rs" => "use crate::b::Other; pub struct Item;",
                "b.rs" => b,
                "c.rs" => "pub fn f() {}",
                _ => return None,
            };
            Some(text.into())
        });
        graph::ring(&library.imports_within(&[]))
    };
    assert_eq!(
        ring_with("use crate::Item;").unwrap(),
        ["a -> b: a/inner.rs names crate::b::Other", "b -> a: b.rs names crate::Item"]
    );
    for import in [
        "use super::{c, a::{self as x}};",
        "use crate::a::*;",
        "use crate::Renamed;",
        "use crate as root; fn f(_: root::Item) {}",
        "fn f<'a>(_: &'a u8) { let _ = ('\"', crate::a::Item, '\"'); }",
        "mod deep { fn f() { super::super::a::f() } }",
        "macro_rules! m { () => { $crate::Item }; }",
        "#[cfg(test)] mod tests; use crate::a;",
        "struct S { #[cfg(test)] x: u8, y: crate::Item }",
    ] {
        assert!(ring_with(import).is_some(), "{import}");
    }
    for other in [
        "use crate::c::f;",
        "/// [`crate::Item`]\n/* crate::a /* */ crate::a */ struct S;",
        r##"const S: [&str; 2] = ["\" crate::a", r#"" crate::a"#];"##,
        "#[cfg(test)] mod tests { fn f() {} use crate::a; }",
        "#[cfg(test)] use crate::{c, a};",
        "#[cfg(test)] fn f() -> Result<u8, u8> { crate::a::f() }",
        "pub(in crate::a) fn f() {}",
    ] {
        assert_eq!(ring_with(other), None, "{other}");
    }
}
