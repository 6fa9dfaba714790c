//! Opening a library, and finding a node's functions in it.

use std::collections::BTreeMap;
use std::error::Error;
use std::ffi::{OsString, c_void};
use std::fs::{self, File, Metadata};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use dagrt::model::Call;
use libloading::os::unix::{Library, RTLD_LOCAL, RTLD_NOW};

use super::abi::{self, Fallible, Teardown};
use super::segments::Segments;
use crate::process::{Failure, plugin_thread};

/// A node's functions. They stay loaded for as long as this lives.
pub struct Functions {
    pub setup: Option<Fallible>,
    pub step: Fallible,
    pub teardown: Option<Teardown>,
    _library: Library,
}

impl Functions {
    pub fn load(call: &Call, folder: &Path) -> Result<Self, Failure> {
        let (path, metadata) = locate(call, folder)?;
        let library = open(&path, &metadata)?;
        let segments = Segments::around(check_version(&library, &path)?);
        segments.populate();

        // A look-up also searches the library's dependencies, and finds data as readily as code.
        let function = |suffix: &str| {
            let address = address_of(&library, &format!("{}{suffix}", call.symbol()));
            address.filter(|address| segments.has_code_at(address.addr()))
        };
        let step = function("").ok_or_else(|| {
            Failure::input(format!(
                "{} exports no function `{}`; check the spelling, and declare it with \
                 DAGRT_EXPORT (in Rust, `#[unsafe(no_mangle)] extern \"C\"`)",
                path.display(),
                call.symbol()
            ))
        })?;
        let (setup, teardown) = (function("_setup"), function("_teardown"));
        // SAFETY: each is null or code, in a library that has declared this version's signatures.
        unsafe {
            use std::mem::transmute;
            Ok(Self {
                setup: setup.map(|address| transmute::<*mut c_void, Fallible>(address)),
                step: transmute::<*mut c_void, Fallible>(step),
                teardown: teardown.map(|address| transmute::<*mut c_void, Teardown>(address)),
                _library: library,
            })
        }
    }
}

/// Finds the library's file, and runs none of it. The loader's search path is never used.
pub fn locate(call: &Call, folder: &Path) -> Result<(PathBuf, Metadata), Failure> {
    let joined = folder.join(call.library());
    let path = std::path::absolute(&joined).unwrap_or(joined);
    let fault = |cause: String| Failure::input(format!("cannot load {}: {cause}", path.display()));
    let metadata = fs::metadata(&path).map_err(|error| match call.library().is_relative() {
        true => fault(format!("{error}; `library` counts from the task-set file's folder")),
        false => fault(error.to_string()),
    })?;
    if !metadata.is_file() {
        return Err(fault("it is not a regular file".into()));
    }
    if stated_length(&path).is_some_and(|length| length > metadata.len()) {
        return Err(fault("the file is cut short; copy it again".into()));
    }
    Ok((path, metadata))
}

/// Where a 64-bit ELF file says that its section headers end. The loader maps a file that is cut
/// short without looking, and the process dies of SIGBUS.
fn stated_length(path: &Path) -> Option<u64> {
    let mut header = [0; 64];
    File::open(path).ok()?.read_exact(&mut header).ok()?;
    let half = |at: usize| u64::from(u16::from_ne_bytes([header[at], header[at + 1]]));
    let offset = u64::from_ne_bytes(*header[0x28..].first_chunk()?);
    header.starts_with(b"\x7fELF\x02").then(|| offset.saturating_add(half(0x3a) * half(0x3c)))
}

fn open(path: &Path, metadata: &Metadata) -> Result<Library, Failure> {
    if let Some(call) = plugin_thread::loader_holder() {
        return Err(Failure::host(format!(
            "no library can be loaded, because {call}. Fix: restart the service"
        )));
    }
    let spelling = fresh_spelling(path, metadata);
    // SAFETY: this runs the library's initialisers, which the user has asked for.
    unsafe { Library::open(Some(&spelling), RTLD_NOW | RTLD_LOCAL) }.map_err(|error| {
        let cause = error.source().map_or_else(|| error.to_string(), ToString::to_string);
        let own_name = format!("{}: ", spelling.display());
        let cause = cause.strip_prefix(&own_name).unwrap_or(&cause);
        let message = format!("cannot load {}: {cause}", path.display());
        if cause.contains("failed to map") || cause.contains("cannot map") {
            return Failure::host(format!(
                "{message}. Fix: raise RLIMIT_MEMLOCK, or move it off a `noexec` mount"
            ));
        }
        Failure::input(message)
    })
}

/// A spelling of `path` under which no other file has been loaded.
///
/// The loader answers a name that it knows with the code that it has, even if the file has been
/// replaced. So each file that has stood at a path gets its own spelling: the number of the
/// replacement, in binary, as `./` and `/` before the file's name. `$ORIGIN` keeps its meaning.
fn fresh_spelling(path: &Path, metadata: &Metadata) -> OsString {
    /// The device and inode last seen at a path, and how often those have changed.
    type Seen = ((u64, u64), u64);
    static SEEN: Mutex<BTreeMap<PathBuf, Seen>> = Mutex::new(BTreeMap::new());

    let file = (metadata.dev(), metadata.ino());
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

/// Returns the address of the library's declaration.
fn check_version(library: &Library, path: &Path) -> Result<usize, Failure> {
    let path = path.display();
    let address = address_of(library, abi::VERSION_SYMBOL).ok_or_else(|| {
        Failure::input(format!(
            "{path} declares no interface version (`{}`); write `DAGRT_PLUGIN;` in one of its \
             source files",
            abi::VERSION_SYMBOL
        ))
    })?;
    // SAFETY: the header makes this symbol a `uint32_t`.
    match unsafe { address.cast::<u32>().read_unaligned() } {
        1..=abi::VERSION => Ok(address.addr()),
        other => Err(Failure::input(format!(
            "{path} is built for interface version {other}, but this dagrt has version {}; \
             rebuild it with this release's dagrt.h, or upgrade dagrt",
            abi::VERSION
        ))),
    }
}

fn address_of(library: &Library, name: &str) -> Option<*mut c_void> {
    // SAFETY: the symbol is taken as a bare address.
    let symbol = unsafe { library.get::<*mut c_void>(name) };
    Some(symbol.ok()?.into_raw()).filter(|address| !address.is_null())
}
