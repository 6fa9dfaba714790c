//! `dagrt new`: a small project that builds, is admitted and runs.

mod library;

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use dagrt::text::escaped;

use crate::input::load::shell_word;
use crate::output;
use crate::process::{Exit, Failure, Outcome};

/// Names that cargo refuses for a program, or that its one dependency has.
const RESERVED: [&str; 6] = ["build", "deps", "examples", "incremental", "test", "dagrt"];

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  dagrt new robot && cd robot && cargo run --release
  dagrt new robot --language c && cd robot && make && dagrt run robot.yaml --duration 2s")]
pub struct Args {
    /// The project's folder, which must be new or empty
    dir: PathBuf,
    /// A Rust program on the library, or a C plugin with its task-set file
    #[arg(long, visible_alias = "lang", value_enum, ignore_case = true, default_value = "rust")]
    language: Language,
    /// For Rust: the clone of dagrt, or its git URL, that has the library (default: where this command
    /// came from)
    #[arg(long, value_name = "DIR|URL")]
    library: Option<String>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Language {
    Rust,
    C,
}

macro_rules! template {
    ($path:literal) => {
        include_str!(concat!("../../../templates/", $path))
    };
}

/// Each file's path and text.
type Files = Vec<(String, String)>;

pub fn run(args: Args) -> Outcome {
    let shown = escaped(args.dir.display());
    let refuse =
        |error: io::Error| Failure::input(format!("cannot make a project in {shown}: {error}"));
    match args.dir.read_dir().map(|entries| entries.flatten().any(|it| it.file_name() != ".git")) {
        Ok(true) => {
            return Err(Failure::input(format!("{shown} is not empty; choose a new folder")));
        }
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(refuse(error)),
        _ => {}
    }
    let (files, next) = match args.language {
        Language::Rust => (rust(&args)?, "cargo test\n  cargo run --release"),
        Language::C => (c(), "make\n  dagrt run robot.yaml --duration 2s"),
    };
    if args.library.is_some() && matches!(args.language, Language::C) {
        output::note("--library is not used: it is for Rust");
    }
    write(&args.dir, &files).map_err(refuse)?;
    let dir = escaped(shell_word(&args.dir.to_string_lossy()));
    output::text(format!("Made a project in {shown}. Next:\n  cd {dir}\n  {next}"))?;
    Ok(Exit::Success)
}

fn rust(args: &Args) -> Result<Files, Failure> {
    let (name, library) = (package_name(&args.dir), library::source(args.library.as_deref())?);
    let files = [
        ("Cargo.toml", template!("rust/Cargo.toml.in")),
        ("src/main.rs", template!("rust/main.rs")),
        ("src/robot.rs", template!("rust/robot.rs")),
        ("src/tests.rs", template!("rust/tests.rs")),
        ("@NAME@.service", template!("rust/unit.service")),
        (".gitignore", template!("rust/gitignore")),
    ];
    let fill = |text: &str| text.replace("@NAME@", &name).replace("@LIBRARY@", &library);
    Ok(files.map(|(path, text)| (fill(path), fill(text))).into())
}

fn c() -> Files {
    let files = [
        ("robot.c", template!("c/robot.c")),
        ("robot.yaml", template!("c/robot.yaml")),
        ("dagrt.h", include_str!("../../../include/dagrt.h")),
        ("Makefile", template!("c/Makefile")),
        (".gitignore", template!("c/gitignore")),
    ];
    files.map(|(path, text)| (path.into(), text.into())).into()
}

/// The folder's name, as far as cargo and systemd allow.
fn package_name(dir: &Path) -> String {
    let dir = dir.canonicalize().unwrap_or_else(|_| dir.into());
    let own = dir.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let words =
        own.split(|it: char| !it.is_ascii_alphanumeric() && it != '_').filter(|it| !it.is_empty());
    let name = Vec::from_iter(words.take(8).map(|it| &it[..it.len().min(24)])).join("-");
    if name.starts_with(char::is_alphabetic) && !RESERVED.contains(&&*name) {
        return name;
    }
    format!("robot-{name}").trim_end_matches('-').into()
}

/// It replaces no file, and after a failure takes its own away again.
fn write(dir: &Path, files: &Files) -> io::Result<()> {
    let mut made = Vec::new();
    let outcome = files.iter().try_for_each(|(path, text)| {
        let path = dir.join(path);
        path.parent().into_iter().try_for_each(std::fs::create_dir_all)?;
        let mut file = File::create_new(&path)?;
        made.push(path);
        file.write_all(text.as_bytes())
    });
    if outcome.is_err() {
        made.iter().for_each(|path| _ = std::fs::remove_file(path));
        _ = std::fs::remove_dir(dir.join("src"));
    }
    outcome
}
