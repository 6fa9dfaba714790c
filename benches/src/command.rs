//! The `dagrt` command, for what the library alone does not have: plugins and calibration.

use std::process::Command;

use dagrt::BoxError;

/// Builds it if it is out of date.
pub fn build() -> Result<impl Fn() -> Command, BoxError> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--quiet", "--release", "-p", "dagrt-cli"]);
    succeed(cargo.current_dir(env!("CARGO_MANIFEST_DIR")))?;
    let path = std::env::current_exe()?.with_file_name("dagrt");
    Ok(move || Command::new(&path))
}

pub fn succeed(command: &mut Command) -> Result<(), BoxError> {
    let said = command.output()?;
    if said.status.success() { Ok(()) } else { Err(String::from_utf8_lossy(&said.stderr).into()) }
}

/// What `command` prints, whatever its exit code.
pub fn json(command: &mut Command) -> Result<serde_json::Value, BoxError> {
    let said = command.output()?;
    serde_json::from_slice(&said.stdout).map_err(|_| String::from_utf8_lossy(&said.stderr).into())
}
