//! The frame of every message: the protocol's version first, and a line end last.

use serde::Serialize;

pub const VERSION: u64 = 1;

#[derive(Serialize)]
struct Line<T> {
    version: u64,
    #[serde(flatten)]
    message: T,
}

pub fn line(message: impl Serialize) -> serde_json::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(&Line { version: VERSION, message })?;
    line.push(b'\n');
    Ok(line)
}
