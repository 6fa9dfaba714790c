//! Writing down a crash, with nothing but system calls that a signal handler may make.

use std::ffi::{CString, c_int};
use std::fmt::{self, Display, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::OnceLock;
use std::time::{SystemTime, UNIX_EPOCH};

use dagrt::text::{escaped, is_unprintable};

use super::site::Site;

/// How long a full standard error has to take a line.
const PATIENCE_MS: c_int = 300;

static STYLE: OnceLock<Style> = OnceLock::new();
static RECORD: OnceLock<CString> = OnceLock::new();
static LISTENER: OnceLock<Listener> = OnceLock::new();

/// It runs in a signal handler.
pub type Listener = fn(Option<&Site>, &dyn Display);

/// The form of the service's log. A command that has none writes an `error:` line.
#[derive(Clone, Copy)]
pub enum Style {
    Text,
    Json,
}

pub fn set_style(style: Style) {
    let _ = STYLE.set(style);
}

/// Has a crash of [liable](super::Liability) code append a line to the file at `path`: a JSON object with `version`, `task`, `node` and
/// `detail`, in that order.
pub fn record_in(path: &Path) {
    let _ = CString::new(path.as_os_str().as_bytes()).map(|path| RECORD.set(path));
}

/// Has a crash told to `listener` instead of standard error: at once with what is known then, and again
/// when the culprit has been found.
pub fn hand_to(listener: Listener) {
    let _ = LISTENER.set(listener);
}

/// Returns whether there is a listener.
pub(super) fn tell_listener(site: Option<&Site>, detail: &dyn Display) -> bool {
    LISTENER.get().map(|listener| listener(site, detail)).is_some()
}

pub(super) fn record(site: &Site, detail: &dyn Display) {
    let Some(path) = RECORD.get().filter(|_| site.is_liable()) else { return };
    let flags = libc::O_WRONLY | libc::O_APPEND | libc::O_CREAT;
    // SAFETY: the path is a C string. The process is dying, and has no more use for its standard
    // input, whose place helps if a plugin has taken every other descriptor.
    let file = unsafe {
        libc::close(libc::STDIN_FILENO);
        libc::open(path.as_ptr(), flags, 0o600)
    };
    let (task, node, detail) = (json(site.task()), json(site.node()), json(detail));
    // The first line end closes whatever an earlier crash left unfinished.
    let fields = format_args!(r#""version":1,"task":{task},"node":{node},"detail":{detail}"#);
    write_to(file, format_args!("\n{{{fields}}}\n"));
    // SAFETY: nothing else has the descriptor.
    unsafe { libc::close(file) };
}

pub(super) fn log(site: Option<&Site>, detail: &dyn Display) {
    if tell_listener(site, detail) {
        return;
    }
    let names = site.map(|site| [("task", site.task()), ("node", site.node())]);
    let fields = fmt::from_fn(|f| {
        names.iter().flatten().try_for_each(|&(key, name)| match STYLE.get() {
            None => write!(f, "{key} `{}`: ", escaped(name)),
            Some(Style::Text) => write!(f, "{key}={name:?} "),
            Some(Style::Json) => write!(f, "\"{key}\":{},", json(name)),
        })
    });
    let time = timestamp(SystemTime::now());
    let line = fmt::from_fn(|f| match STYLE.get() {
        None => write!(f, "error: {fields}{detail}"),
        Some(Style::Text) => write!(f, "{time} ERROR crash {fields}detail={}", json(detail)),
        Some(Style::Json) => write!(
            f,
            r#"{{"timestamp":"{time}","level":"ERROR","message":"crash",{fields}"detail":{}}}"#,
            json(detail)
        ),
    });
    write_to(libc::STDERR_FILENO, format_args!("{line}\n"));
}

fn write_to(file: c_int, text: fmt::Arguments) {
    let mut line = Line { file, bytes: [0; _], length: 0 };
    let _ = line.write_fmt(text).and_then(|()| line.flush());
}

/// Gathers a line, so that one of usual length is one write.
struct Line {
    file: c_int,
    bytes: [u8; 1024],
    length: usize,
}

impl Line {
    fn flush(&mut self) -> fmt::Result {
        let mut rest = &self.bytes[..std::mem::take(&mut self.length)];
        let mut room = libc::pollfd { fd: self.file, events: libc::POLLOUT, revents: 0 };
        while !rest.is_empty() {
            // SAFETY: both calls get memory of the length that they are told.
            let written = unsafe {
                match libc::poll(&mut room, 1, PATIENCE_MS) {
                    0 => 0,
                    _ => libc::write(self.file, rest.as_ptr().cast(), rest.len()),
                }
            };
            rest = rest.get(written as usize..).filter(|_| written > 0).ok_or(fmt::Error)?;
        }
        Ok(())
    }
}

impl Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            if self.length == self.bytes.len() {
                self.flush()?;
            }
            self.bytes[self.length] = byte;
            self.length += 1;
        }
        Ok(())
    }
}

/// `text` as a JSON string.
fn json(text: impl Display) -> impl Display {
    struct Escaper<W>(W);

    impl<W: Write> Write for Escaper<W> {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            text.chars().try_for_each(|c| match c {
                '"' | '\\' => write!(self.0, "\\{c}"),
                _ if is_unprintable(c) => write!(self.0, "\\u{:04x}", u32::from(c)),
                _ => self.0.write_char(c),
            })
        }
    }
    fmt::from_fn(move |f| {
        f.write_char('"')?;
        write!(Escaper(&mut *f), "{text}")?;
        f.write_char('"')
    })
}

/// As the log has it. `gmtime_r` would take a lock.
fn timestamp(time: SystemTime) -> impl Display {
    let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    let (mut day, second) = (since.as_secs() / 86_400, since.as_secs() % 86_400);
    let (mut year, mut month) = (1970_u64, 1);
    loop {
        let is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
        let days = [31, 28 + u64::from(is_leap), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31][month - 1];
        let Some(later) = day.checked_sub(days) else { break };
        (day, year, month) = (later, year + u64::from(month == 12), month % 12 + 1);
    }
    fmt::from_fn(move |f| {
        let (hour, minute, micros) = (second / 3600, second / 60 % 60, since.subsec_micros());
        write!(f, "{year}-{month:02}-{:02}T{hour:02}:{minute:02}:", day + 1)?;
        write!(f, "{:02}.{micros:06}Z", second % 60)
    })
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_timestamp_counts_leap_days() {
        let at = |micros| timestamp(UNIX_EPOCH + Duration::from_micros(micros)).to_string();
        assert_eq!(at(0), "1970-01-01T00:00:00.000000Z");
        assert_eq!(at(1_709_251_199_000_007), "2024-02-29T23:59:59.000007Z");
        assert_eq!(at(4_107_542_400_000_000), "2100-03-01T00:00:00.000000Z");
    }

    #[test]
    fn any_name_is_a_json_string_that_reads_back() {
        let name = "q\"\\\n\0\u{9b}\u{202e}µ😀";
        assert_eq!(serde_json::from_str::<String>(&json(name).to_string()).unwrap(), name);
    }
}
