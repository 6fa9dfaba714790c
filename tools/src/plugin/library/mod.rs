//! Opening a library, finding a node's functions in it, and closing it when that is safe.

mod elf;
mod file;
mod leftovers;
mod loaded;
mod loader;
mod segments;
mod stale;

use std::ffi::c_void;
use std::path::Path;
use std::sync::Arc;

use dagrt::text::escaped;

use super::abi;
use super::crash::Site;
use crate::process::{Failure, plugin_thread};
pub use file::locate;
pub use leftovers::Census;
pub use loaded::{Use, has_changed, split_versions};

/// The addresses of a node's functions. They are good for as long as the [`Use`] lives.
pub struct Functions {
    pub setup: Option<*const ()>,
    pub step: *const (),
    pub teardown: Option<*const ()>,
}

/// Loads the plugin at `path` for the task of `site`, unless it is loaded.
pub fn open(path: &Path, site: &Arc<Site>) -> Result<Use, Failure> {
    if let Some(call) = plugin_thread::loader_holder() {
        return Err(Failure::host(format!(
            "no library can be loaded, because {call}. Fix: restart the service"
        )));
    }
    let opened = Use::new(path, site)?;
    check_version(opened.library().handle.address_of(abi::VERSION_SYMBOL), path)?;
    opened.library().object.segments.populate();
    Ok(opened)
}

impl Functions {
    /// Those of `symbol` in the library that was opened as `path`.
    pub fn find(opened: &Use, path: &Path, symbol: &str, site: &Site) -> Result<Self, Failure> {
        let (handle, segments) = (&opened.library().handle, &opened.library().object.segments);
        site.add_code(segments.code());
        // A look-up also searches the library's dependencies, and finds data as readily as code.
        let function = |suffix: &str| {
            let address = handle.address_of(&format!("{symbol}{suffix}"))?;
            segments.code().any(|code| code.contains(&address.addr())).then_some(address as _)
        };
        let step = function("").ok_or_else(|| {
            Failure::input(format!(
                "{} exports no function `{}`; check the spelling, and declare it with \
                 DAGRT_EXPORT (in Rust, `#[unsafe(no_mangle)] extern \"C\"`)",
                escaped(path.display()),
                escaped(symbol)
            ))
        })?;
        Ok(Self { setup: function("_setup"), step, teardown: function("_teardown") })
    }
}

fn check_version(declaration: Option<*mut c_void>, path: &Path) -> Result<(), Failure> {
    let path = escaped(path.display());
    let address = declaration.ok_or_else(|| {
        Failure::input(format!(
            "{path} declares no interface version (`{}`); write `DAGRT_PLUGIN;` in one of its \
             source files",
            abi::VERSION_SYMBOL
        ))
    })?;
    // SAFETY: the header makes this symbol a `uint32_t`.
    match unsafe { address.cast::<u32>().read_unaligned() } {
        1..=abi::VERSION => Ok(()),
        other => Err(Failure::input(format!(
            "{path} is built for interface version {other}, but this dagrt has version {}; \
             rebuild it with this release's dagrt.h, or upgrade dagrt",
            abi::VERSION
        ))),
    }
}
