//! What systemd has asked to be told, as sd_notify(3) and sd_watchdog_enabled(3) describe it.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::LazyLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{env, io};

use tracing::warn;

/// For systemd to take a message.
const SEND_LIMIT: Duration = Duration::from_secs(1);

/// Read once, since a plugin may change the environment.
static ADDRESS: LazyLock<Option<io::Result<SocketAddr>>> = LazyLock::new(|| {
    let address = env::var_os("NOTIFY_SOCKET").filter(|address| !address.is_empty())?;
    Some(match address.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
        _ => SocketAddr::from_pathname(address),
    })
});

/// Reads the environment. Returns the time within which systemd expects each sign of life, if it
/// expects any of this process.
pub fn init() -> Option<Duration> {
    ADDRESS.as_ref()?;
    let limit = env::var_os("WATCHDOG_USEC")?;
    let own = std::process::id();
    if env::var_os("WATCHDOG_PID")
        .is_some_and(|pid| pid.to_str().and_then(|pid| pid.parse().ok()) != Some(own))
    {
        return None;
    }
    let micros = limit.to_str().and_then(|text| text.parse().ok());
    let micros = micros.filter(|micros| (1..u64::MAX).contains(micros));
    if micros.is_none() {
        warn!(value = ?limit, "WATCHDOG_USEC is not a number of microseconds; feeding no watchdog");
    }
    micros.map(Duration::from_micros)
}

pub fn ready() {
    notify("READY=1\n");
}

pub fn stopping() {
    notify("STOPPING=1\n");
}

pub fn feed_watchdog() {
    notify("WATCHDOG=1\n");
}

/// Keeps a start that is making progress from running into `TimeoutStartSec`.
pub fn ask_for_time(time: Duration) {
    notify(&format!("EXTEND_TIMEOUT_USEC={}\n", time.as_micros()));
}

/// Of several failures in a row, the first is logged.
fn notify(message: &str) {
    static HAS_FAILED: AtomicBool = AtomicBool::new(false);
    let Some(address) = &*ADDRESS else { return };
    let send = |address| {
        let socket = UnixDatagram::unbound()?;
        socket.set_write_timeout(Some(SEND_LIMIT))?;
        socket.send_to_addr(message.as_bytes(), address)
    };
    let sent = address.as_ref().map_err(ToString::to_string);
    let sent = sent.and_then(|address| send(address).map_err(|error| error.to_string()));
    if let (false, Err(error)) = (HAS_FAILED.swap(sent.is_err(), Relaxed), sent) {
        warn!(error, "cannot notify systemd");
    }
}
