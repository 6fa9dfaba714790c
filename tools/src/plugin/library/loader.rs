//! The dynamic loader's calls.

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, OsString, c_void};
use std::fs::{self, File};
use std::io::{self, Seek};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use super::elf;
use super::file::{Version, refusal};
use super::segments::Segments;
use crate::plugin::crash::{self, Site, Stage};
use crate::plugin::fence;
use crate::process::Failure;

const FLAGS: i32 = libc::RTLD_NOW | libc::RTLD_LOCAL;

/// An open library. Dropping this leaves it loaded.
pub struct Handle {
    raw: *mut c_void,
    name: CString,
    /// What it was loaded from, if not from its own file. Debuggers read it.
    _copy: Option<File>,
}

// SAFETY: the loader's handles belong to no thread, and its calls take their own lock.
unsafe impl Send for Handle {}
// SAFETY: as above.
unsafe impl Sync for Handle {}

impl Handle {
    /// Runs the library's constructors, which the user has asked for.
    pub fn open(version: &Version, site: &Arc<Site>) -> Result<Self, Failure> {
        let name = fresh_spelling(&version.path, version.inode());
        Self::open_as(name, None, site).map_err(|cause| failure(&version.path, &cause))
    }

    /// Opens a copy in memory, which the loader cannot take for an earlier version, and in which the
    /// unique symbols at `weakened` are its own.
    pub fn open_copy(
        version: &Version,
        weakened: &[u64],
        site: &Arc<Site>,
    ) -> Result<Self, Failure> {
        let fault = |cause: String| {
            let why = "an earlier version cannot be unloaded, so this one was tried from a copy, \
                       without `$ORIGIN`. Fix: restart the service";
            failure(&version.path, &format!("{cause}; {why}"))
        };
        let (copy, name) = copy(version, weakened).map_err(|error| fault(error.to_string()))?;
        Self::open_as(name, Some(copy), site).map_err(fault)
    }

    fn open_as(name: OsString, copy: Option<File>, site: &Arc<Site>) -> Result<Self, String> {
        let name = CString::new(name.into_vec()).map_err(|error| error.to_string())?;
        let raw = fence::around(site, Stage::Load, || {
            // SAFETY: `dlopen` takes a C string and flags. After a failure there is a message.
            unsafe {
                match crash::call(name.as_ptr().cast_mut().cast(), FLAGS, libc::dlopen as _) {
                    0 => Err(CStr::from_ptr(libc::dlerror()).to_string_lossy().into_owned()),
                    raw => Ok(raw as *mut c_void),
                }
            }
        });
        let own_name = format!("{}: ", name.to_string_lossy());
        let raw =
            raw.map_err(|cause| cause.strip_prefix(&own_name).unwrap_or(&cause).to_owned())?;
        Ok(Self { raw, name, _copy: copy })
    }

    pub fn is(&self, object: &Segments) -> bool {
        object.name().as_os_str().as_bytes() == self.name.to_bytes()
    }

    pub fn address_of(&self, symbol: &str) -> Option<*mut c_void> {
        let symbol = CString::new(symbol).ok()?;
        // SAFETY: the handle is open, and the symbol is taken as a bare address.
        Some(unsafe { libc::dlsym(self.raw, symbol.as_ptr()) }).filter(|found| !found.is_null())
    }

    /// Returns whether the loader has let go of it. If not, the handle is open as before.
    ///
    /// # Safety
    ///
    /// None of its code is in use, and after `true` the handle is not used again.
    pub unsafe fn close(&self, site: &Arc<Site>) -> bool {
        // SAFETY: as the caller has vouched. An object that stays keeps its handle.
        fence::around(site, Stage::Unload, || unsafe {
            crash::call(self.raw, 0, libc::dlclose as _);
            let stays = Segments::all().iter().any(|object| self.is(object));
            !stays || libc::dlopen(self.name.as_ptr(), FLAGS | libc::RTLD_NOLOAD).is_null()
        })
    }
}

fn failure(path: &Path, cause: &str) -> Failure {
    let refusal = refusal(path, cause);
    if cause.contains("failed to map") || cause.contains("cannot map") {
        let fix = "raise RLIMIT_MEMLOCK, or move it off a `noexec` mount";
        return Failure::host(format!("{refusal}. Fix: {fix}"));
    }
    refusal
}

/// The copy, and the name to load it by.
fn copy(version: &Version, weakened: &[u64]) -> io::Result<(File, OsString)> {
    // SAFETY: the name is a C string, and the descriptor is new.
    let mut copy = unsafe {
        match libc::memfd_create(c"dagrt-plugin".as_ptr(), libc::MFD_CLOEXEC) {
            -1 => return Err(io::Error::last_os_error()),
            descriptor => File::from_raw_fd(descriptor),
        }
    };
    (&version.file).rewind()?;
    io::copy(&mut &version.file, &mut copy)?;
    weakened.iter().try_for_each(|&place| elf::weaken(&copy, place))?;
    // To a debugger, `self` would be the debugger.
    let path = fs::canonicalize("/proc/self/fd")?.join(copy.as_raw_fd().to_string());
    let metadata = copy.metadata()?;
    Ok((copy, fresh_spelling(&path, (metadata.dev(), metadata.ino()))))
}

/// A spelling of `path` under which no other file has been loaded.
///
/// The loader answers a name that it knows with the code that it has, even if the file has been
/// replaced. So each file that has stood at a path gets its own spelling: the number of the
/// replacement, in binary, as `./` and `/` before the file's name. `$ORIGIN` keeps its meaning.
fn fresh_spelling(path: &Path, file: (u64, u64)) -> OsString {
    /// The device and inode last seen at a path, and how often those have changed.
    type Seen = ((u64, u64), u64);
    static SEEN: Mutex<BTreeMap<PathBuf, Seen>> = Mutex::new(BTreeMap::new());

    let mut seen = SEEN.lock().unwrap_or_else(PoisonError::into_inner);
    let (last, replacements) = seen.entry(path.to_owned()).or_insert((file, 0));
    *replacements += u64::from(std::mem::replace(last, file) != file);
    let (Some(folder), Some(name), 1..) = (path.parent(), path.file_name(), *replacements) else {
        return path.into();
    };
    let mut spelling = folder.as_os_str().to_owned();
    spelling.push("/");
    spelling.push(format!("{replacements:b}").replace('1', "./").replace('0', "/"));
    spelling.push(name);
    spelling
}
