//! The process's mappings, as `/proc` lists them.

use std::ffi::c_int;
use std::ops::Range;

pub struct Mapping {
    pub range: Range<usize>,
    /// `PROT_*` flags.
    pub access: c_int,
    pub is_of_file: bool,
}

/// Those that can be read. Without `/proc` there are none.
pub fn readable() -> Vec<Mapping> {
    let maps = std::fs::read("/proc/self/maps").unwrap_or_default();
    let parse = |line: &str| {
        let mut fields = line.split_whitespace();
        let (start, end) = fields.next()?.split_once('-')?;
        let flags = fields.next().filter(|flags| flags.starts_with('r'))?;
        let flag = |letter, flag| if flags.contains(letter) { flag } else { 0 };
        Some(Mapping {
            range: usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?,
            access: libc::PROT_READ | flag('w', libc::PROT_WRITE) | flag('x', libc::PROT_EXEC),
            is_of_file: fields.nth(2)? != "0",
        })
    };
    String::from_utf8_lossy(&maps).lines().filter_map(parse).collect()
}
