//! `dagrt man`: one manual page for all commands.

use std::io::{self, Write};

use clap::Command;
use clap_mangen::Man;

use crate::output;
use crate::process::{Exit, Failure, Outcome};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  dagrt man | man -l -
  dagrt man > ~/.local/share/man/man1/dagrt.1")]
pub struct Args {}

type Section = fn(&Man, &mut dyn Write) -> io::Result<()>;

pub fn run(Args {}: Args, root: Command) -> Outcome {
    output::raw(&page(root).map_err(Failure::host)?)?;
    Ok(Exit::Success)
}

fn page(root: Command) -> io::Result<String> {
    let mut root = root.disable_help_subcommand(true);
    root.build();
    let man = Man::new(root.clone());
    let mut page = render(&man, Man::render_title)?;
    for section in [Man::render_name_section, Man::render_synopsis_section] {
        page += &render(&man, section)?;
    }
    page += &render(&man, Man::render_options_section)?;
    page += ".SH COMMANDS\n";
    for command in root.get_subcommands() {
        describe(command, &mut page)?;
    }
    page += ".SH \"EXIT STATUS\"\n";
    page += &verbatim(crate::process::EXIT_HELP.split_once('\n').map_or("", |(_, codes)| codes));
    Ok(page)
}

/// Adds a subsection for `command`, and one for each command below it.
fn describe(command: &Command, page: &mut String) -> io::Result<()> {
    if command.is_hide_set() {
        return Ok(());
    }
    *page += &format!(".SS \"{}\"\n", command.get_bin_name().unwrap_or(command.get_name()));
    let man = Man::new(command.clone());
    for section in
        [Man::render_synopsis_section, Man::render_description_section, Man::render_options_section]
    {
        for line in render(&man, section)?.lines() {
            *page += if line.starts_with(".SH") { ".PP" } else { line };
            page.push('\n');
        }
    }
    if let Some(examples) = command.get_after_long_help().or(command.get_after_help()) {
        *page += &verbatim(&examples.to_string());
    }
    command.get_subcommands().try_for_each(|below| describe(below, page))
}

fn render(man: &Man, section: Section) -> io::Result<String> {
    let mut roff = Vec::new();
    section(man, &mut roff)?;
    Ok(String::from_utf8_lossy(&roff).into_owned())
}

/// Help text that keeps its line ends.
fn verbatim(text: &str) -> String {
    let escape = |line: &str| line.replace('\\', "\\e").replace('-', "\\-").replace('~', "\\(ti");
    let lines: String = text.lines().map(|line| format!("\\&{}\n.br\n", escape(line))).collect();
    format!(".PP\n{lines}")
}
