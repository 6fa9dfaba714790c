//! Building the shared libraries that tests load.

use std::path::{Path, PathBuf};
use std::process::Command;

use dagrt_testkit::{program, workspace};
use tempfile::TempDir;

use crate::common::{Said, write};

/// Builds `fixtures/plugins/probe.c` as `libprobe.so`, replacing any that is there.
pub fn probe(dir: &TempDir, compiler: &str, flags: &[&str]) -> Option<()> {
    build(dir, compiler, "probe.c", flags)
}

/// Builds `fixtures/plugins/NAME.c` or `NAME.cpp` as `libNAME.so`, replacing any that is there.
/// `None` without the compiler.
pub fn fixture(dir: &TempDir, source: &str, flags: &[&str]) -> Option<()> {
    build(dir, if source.ends_with(".cpp") { "c++" } else { "cc" }, source, flags)
}

/// A node that calls `symbol` in the [`fixture`] `library`, such as `crash`, with `config`.
pub fn call(name: &str, library: &str, symbol: &str, config: &str) -> String {
    format!(
        "{{name: {name}, wcet: 1ms, \
         call: {{library: lib{library}.so, symbol: {symbol}, config: '{config}'}}}}"
    )
}

/// A file with these tasks, each a name and its nodes, on one core. A stalled machine skips nothing.
pub fn set_of(dir: &TempDir, tasks: &[(&str, &[String])]) -> String {
    let task = |(name, nodes): &(&str, &[String])| {
        format!("{{name: {name}, period: 20ms, backlog: 64, nodes: [{}]}}", nodes.join(", "))
    };
    let tasks: Vec<_> = tasks.iter().map(task).collect();
    write(dir, "set.yaml", format!("{{version: 1, cores: 1, tasks: [{}]}}", tasks.join(", ")))
}

/// Keeps the programs that this process starts from dumping core.
pub fn forbid_core_dumps() {
    // SAFETY: the call only reads the limit.
    unsafe { libc::setrlimit(libc::RLIMIT_CORE, &libc::rlimit { rlim_cur: 0, rlim_max: 0 }) };
}

fn build(dir: &TempDir, compiler: &str, source: &str, flags: &[&str]) -> Option<()> {
    let (fresh, tools) = (dir.path().join("fresh.so"), workspace().join("tools"));
    let mut command = Command::new(program(compiler)?);
    command.args(["-shared", "-fPIC", "-fvisibility=hidden", "-Wall", "-Wextra", "-Werror"]);
    command.arg("-I").arg(tools.join("include")).arg("-o").arg(&fresh);
    succeeds(command.arg(tools.join("tests/fixtures/plugins").join(source)).args(flags));
    let (name, _) = source.split_once('.').unwrap();
    std::fs::rename(fresh, dir.path().join(format!("lib{name}.so"))).unwrap();
    Some(())
}

/// Builds the C example with its own Makefile, and returns its task-set file.
pub fn c_example(dir: &TempDir) -> Option<String> {
    program("cc")?;
    let folder = copy(dir, "examples/plugins/c", &["Makefile", "meter.c", "meter.yaml"]);
    copy(dir, "tools/include", &["dagrt.h"]);
    let said = succeeds(Command::new(program("make")?).arg("-C").arg(&folder));
    assert!(!said.err.contains("meter.c"), "{}", said.err);
    Some(folder.join("meter.yaml").to_str().unwrap().to_owned())
}

/// Builds the Rust example as its task-set file says to, and returns that file.
pub fn rust_example(dir: &TempDir) -> String {
    let folder = copy(dir, "examples/plugins/rust", &["primes.yaml"]);
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--offline", "--release", "-p", "dagrt-example-plugin", "--target-dir"]);
    succeeds(cargo.arg(dir.path().join("target")).current_dir(workspace()));
    folder.join("primes.yaml").to_str().unwrap().to_owned()
}

/// What the probe said, in order.
pub fn probe_lines(text: &str) -> Vec<&str> {
    text.lines().filter_map(|line| line.strip_prefix("probe: ")).collect()
}

/// A node that calls the probe's `act` with `config`.
pub fn act(name: &str, after: &str, config: &str) -> String {
    format!(
        "{{name: {name}, wcet: 1ms, after: [{after}], \
         call: {{library: libprobe.so, symbol: act, config: '{config}'}}}}"
    )
}

fn copy(dir: &TempDir, folder: &str, names: &[&str]) -> PathBuf {
    let (from, to) = (workspace().join(folder), dir.path().join(folder));
    std::fs::create_dir_all(&to).unwrap();
    for name in names.iter().map(Path::new) {
        std::fs::copy(from.join(name), to.join(name)).unwrap();
    }
    to
}

fn succeeds(command: &mut Command) -> Said {
    Said::from(command.output().unwrap()).exits(0)
}

/// The processes that `pid` has started and not yet reaped.
pub fn children_of(pid: u32) -> Vec<i32> {
    let child = |entry: std::fs::DirEntry| {
        let stat = std::fs::read_to_string(entry.path().join("stat")).ok()?;
        let parent: u32 = stat.rsplit_once(") ")?.1.split(' ').nth(1)?.parse().ok()?;
        entry.file_name().to_str()?.parse().ok().filter(|_| parent == pid)
    };
    std::fs::read_dir("/proc").unwrap().flatten().filter_map(child).collect()
}
