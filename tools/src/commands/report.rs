//! `dagrt report`: a saved recording as text, JSON, a page, a trace, CSV or DOT.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use dagrt::file::Source;
use dagrt::text::escaped;
use dagrt::trace::Recording;

use crate::input::load;
use crate::output;
use crate::process::{Exit, Failure, Outcome};
use crate::report::{self, Outputs, ViewArgs};

/// More than the largest `--keep` makes.
const MOST_BYTES: u64 = 4 << 30;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// What `--save` or the library's `Recording::save` wrote; `-` reads standard input
    recording: PathBuf,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    outputs: ViewArgs,
}

pub fn run(args: Args) -> Outcome {
    let recording = read(&args.recording)?;
    show(&recording, args.outputs.open(&args.recording)?, args.json)
}

/// Writes the files, and prints the results.
pub(super) fn show(recording: &Recording, outputs: Outputs, as_json: bool) -> Outcome {
    let written = outputs.write(recording);
    if as_json {
        output::json(&report::json::SavedResults::new(recording))?;
    } else {
        output::text(report::text::saved_results(recording))?;
    }
    written.map(|()| Exit::Success)
}

fn read(path: &Path) -> Result<Recording, Failure> {
    let name = if load::is_stdin(path) {
        "standard input".into()
    } else {
        escaped(path.display()).to_string()
    };
    let bytes =
        read_bytes(path).map_err(|error| Failure::input(format!("cannot read {name}: {error}")))?;
    // Only a file that an editor or a shell has saved again needs the reader of task-set files,
    // which knows other encodings but takes smaller files.
    let parsed = match str::from_utf8(&bytes) {
        Ok(text) if !text.contains(['\0', '\u{1a}']) => Recording::parse(text),
        _ => match Source::from_bytes(&bytes) {
            Ok(source) if !source.text().contains(char::REPLACEMENT_CHARACTER) => {
                Recording::parse(source.text())
            }
            _ => {
                return Err(Failure::input(format!(
                    "{name}: this is not a recording, which is JSON in UTF-8"
                )));
            }
        },
    };
    parsed.map_err(|error| Failure::input(format!("{name}: {}", escaped(error))))
}

fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    let mut stream: Box<dyn Read> =
        if load::is_stdin(path) { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut bytes = Vec::new();
    // A look at the start spares reading all of something that is no JSON object.
    stream.by_ref().take(1 << 16).read_to_end(&mut bytes)?;
    if bytes.contains(&b'{')
        && stream.take(MOST_BYTES).read_to_end(&mut bytes)? as u64 == MOST_BYTES
    {
        return Err(io::Error::other("it is larger than 4 GiB"));
    }
    Ok(bytes)
}
