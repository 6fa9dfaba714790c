//! Where a new Rust project gets the library: from where this command came, so that the two agree.

use std::path::Path;

use dagrt::text::escaped;
use serde_json::json;

use crate::output;
use crate::process::Failure;

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The keys of the dependency in `Cargo.toml`. A string of JSON is one of TOML too.
pub fn source(given: Option<&str>) -> Result<String, Failure> {
    match given {
        Some(url) if url.contains("://") => Ok(format!("git = {}", json!(url))),
        Some(clone) => in_clone(Path::new(clone)).ok_or_else(|| {
            Failure::input(format!("--library {} is no clone of dagrt, and no URL", escaped(clone)))
        }),
        None => {
            let built_in = || in_clone(Path::new(env!("CARGO_MANIFEST_DIR")).parent()?);
            Ok(installed_from_git().or_else(built_in).unwrap_or_else(|| {
                output::note("the library is to come from crates.io; --library names a clone or a git URL instead");
                format!("version = {}", json!(VERSION))
            }))
        }
    }
}

fn in_clone(clone: &Path) -> Option<String> {
    let is_library =
        |it: &Path| it.join("Cargo.toml").is_file() && it.join("src/executor").is_dir();
    let library = [clone.join("runtime"), clone.into()].into_iter().find(|it| is_library(it))?;
    Some(format!("path = {}", json!(library.canonicalize().ok()?.to_str()?)))
}

/// `cargo install` builds from a checkout that it may delete, and notes the URL beside `bin`.
fn installed_from_git() -> Option<String> {
    let program = std::env::current_exe().ok()?;
    git_source(&std::fs::read_to_string(program.parent()?.parent()?.join(".crates.toml")).ok()?)
}

fn git_source(installed: &str) -> Option<String> {
    let own = format!("\"{} {VERSION} (git+", env!("CARGO_PKG_NAME"));
    let (source, _) =
        installed.lines().find_map(|line| line.strip_prefix(&own))?.split_once(")\" =")?;
    let (url, commit) = source.rsplit_once('#')?;
    Some(format!("git = {}, rev = {}", json!(url.split('?').next()?), json!(commit)))
}
