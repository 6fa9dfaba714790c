//! `.ci/tutorial` builds and runs the Rust project.

use std::fs::read_to_string;
use std::process::Command;

use dagrt_testkit::{program, turn, workspace};

use crate::common::{Said, command, dagrt, write};

#[test]
fn a_new_c_project_builds_without_a_warning_is_admitted_and_runs() {
    let Some((make, _)) = program("make").zip(program("cc")) else { return };
    let dir = tempfile::tempdir().unwrap();
    let project = dir.path().join("a b/arm");
    assert!(
        dagrt(["new", project.to_str().unwrap(), "--language", "C"]).exits(0).out.contains("cd '")
    );
    assert_eq!(
        Said::from(Command::new(make).current_dir(&project).output().unwrap()).exits(0).err,
        ""
    );
    let _turn = turn();
    let run = command()
        .current_dir(&project)
        .args(["run", "robot.yaml", "--duration", "200ms", "--json"])
        .output();
    let said = Said::from(run.unwrap());
    let task = &said.json()["tasks"][0];
    assert!(
        task["jobs"] != 0 && task["failures"] == 0 && said.err.contains("torque 90%"),
        "{said:?}"
    );
}

#[test]
fn a_rust_project_is_named_after_its_folder_and_takes_the_library_from_where_the_command_came() {
    let dir = tempfile::tempdir().unwrap();
    let manifest = |mut command: Command, name: &str, flags: &[&str]| {
        Said::from(command.current_dir(&dir).args(["new", name]).args(flags).output().unwrap())
            .exits(0);
        read_to_string(dir.path().join(name).join("Cargo.toml")).unwrap()
    };
    let own = manifest(command(), "My Arm (2)", &[]);
    let library = workspace().join("runtime").canonicalize().unwrap();
    assert!(
        own.contains("name = \"my-arm-2\"") && own.contains(&format!("path = {library:?}")),
        "{own}"
    );
    let given = manifest(command(), "3d", &["--library", "file:///srv/dagrt"]);
    assert!(
        given.contains("\"robot-3d\"") && given.contains("git = \"file:///srv/dagrt\""),
        "{given}"
    );

    let installed = dir.path().join("bin/dagrt");
    std::fs::create_dir(dir.path().join("bin")).unwrap();
    Said::from(Command::new("cp").arg(command().get_program()).arg(&installed).output().unwrap())
        .exits(0);
    let version = env!("CARGO_PKG_VERSION");
    write(
        &dir,
        ".crates.toml",
        format!("[v1]\n\"dagrt-cli {version} (git+file:///a?branch=b#c0de)\" = [\"dagrt\"]"),
    );
    assert!(
        manifest(Command::new(installed), "é", &[]).contains("git = \"file:///a\", rev = \"c0de\"")
    );
}

#[test]
fn nothing_is_written_over_and_a_refusal_makes_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let (file, folder) = (write(&dir, "Cargo.toml", "mine"), dir.path().to_str().unwrap());
    assert!(dagrt(["new", folder]).exits(2).err.contains("is not empty"));
    assert!(dagrt(["new", &file]).exits(2).err.contains("cannot make a project"));
    assert!(
        dagrt(["new", &format!("{folder}/x"), "--library", folder])
            .exits(2)
            .err
            .contains("no clone")
    );
    assert_eq!(
        (read_to_string(file).unwrap(), dir.path().read_dir().unwrap().count()),
        ("mine".into(), 1)
    );
}
