//! Where the dynamic loader has put an object.

use std::ffi::{CStr, OsStr, c_int, c_void};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{io, ptr};

use crate::plugin::buffer::PAGE;
use crate::plugin::maps::{self, Mapping};

/// The loaded segments of one object.
#[derive(Clone, PartialEq, Eq)]
pub struct Segments {
    name: PathBuf,
    /// Each with its `PF_*` flags.
    parts: Vec<(Range<usize>, u32)>,
}

impl Segments {
    /// Those of every object, in the order of loading.
    pub fn all() -> Vec<Self> {
        let mut all = Vec::new();
        // SAFETY: `visit` takes this very type, and uses it only during the call.
        unsafe { libc::dl_iterate_phdr(Some(visit), ptr::from_mut::<Vec<Self>>(&mut all).cast()) };
        all
    }

    /// The path that the loader knows it by.
    pub fn name(&self) -> &Path {
        &self.name
    }

    pub fn holds(&self, address: usize) -> bool {
        self.parts.iter().any(|(range, _)| range.contains(&address))
    }

    pub fn code(&self) -> impl Iterator<Item = Range<usize>> {
        self.parts.iter().filter(|(_, flags)| flags & libc::PF_X != 0).map(|it| it.0.clone())
    }

    /// Brings the pages in. Real-time mode locks them as well, and best-effort mode has only this.
    pub fn populate(&self) {
        for (range, _) in &self.parts {
            let start = range.start / PAGE * PAGE;
            // SAFETY: the advice changes no byte. A kernel that refuses it faults the pages later.
            unsafe { libc::madvise(start as _, range.end - start, libc::MADV_POPULATE_READ) };
        }
    }

    /// Replaces the mappings of the file that have `access` by copies. Writing to a file, as `cp`
    /// does, takes away every page that is mapped from it, even one that the process has changed.
    ///
    /// # Safety
    ///
    /// The object is loaded. What another thread writes to it meanwhile may be lost.
    pub unsafe fn detach(&self, access: c_int) -> io::Result<()> {
        let is_own = |Mapping { range, .. }: &Mapping| {
            self.parts.iter().any(|(part, _)| part.start < range.end && range.start < part.end)
        };
        let mappings = maps::readable().into_iter().filter(is_own);
        let mut chosen = mappings.filter(|it| it.is_of_file && it.access & access != 0);
        // SAFETY: as the caller has vouched.
        chosen.try_for_each(|mapping| unsafe { replace_by_copy(&mapping) })
    }
}

/// # Safety
///
/// The mapping exists.
unsafe fn replace_by_copy(Mapping { range, access, .. }: &Mapping) -> io::Result<()> {
    let (start, size) = (range.start as *mut c_void, range.len());
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_POPULATE;
    // SAFETY: the copy is new. It takes the original's place in one step, with the same bytes and the
    // same access, so a thread that is running there notices nothing.
    unsafe {
        let copy =
            libc::mmap(ptr::null_mut(), size, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0);
        if copy == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        libc::memcpy(copy, start, size);
        let in_place = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
        if libc::mprotect(copy, size, *access) == 0
            && libc::mremap(copy, size, size, in_place, start) == start
        {
            return Ok(());
        }
        let error = io::Error::last_os_error();
        libc::munmap(copy, size);
        Err(error)
    }
}

unsafe extern "C" fn visit(info: *mut libc::dl_phdr_info, _: usize, all: *mut c_void) -> c_int {
    // SAFETY: the loader describes a loaded object, and `all` passes its list.
    let (base, name, headers, all) = unsafe {
        let info = &*info;
        let headers = std::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into());
        let name = info.dlpi_name.as_ref().map_or(c"", |name| CStr::from_ptr(name));
        (info.dlpi_addr as usize, name, headers, &mut *all.cast::<Vec<Segments>>())
    };
    let parts = headers.iter().filter(|header| header.p_type == libc::PT_LOAD).map(|header| {
        let start = base.wrapping_add(header.p_vaddr as usize);
        (start..start + header.p_memsz as usize, header.p_flags)
    });
    all.push(Segments { name: OsStr::from_bytes(name.to_bytes()).into(), parts: parts.collect() });
    0
}
