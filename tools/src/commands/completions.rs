//! `dagrt completions`: a shell's completion script.

use clap::Command;
use clap_complete::Shell;

use crate::output;
use crate::process::{Exit, Outcome};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  dagrt completions bash > ~/.local/share/bash-completion/completions/dagrt
  dagrt completions fish > ~/.config/fish/completions/dagrt.fish")]
pub struct Args {
    /// The shell
    shell: Shell,
}

pub fn run(args: Args, mut root: Command) -> Outcome {
    // The generator panics when a write fails, so it never sees the pipe.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut root, "dagrt", &mut script);
    output::raw(&String::from_utf8_lossy(&script))?;
    Ok(Exit::Success)
}
