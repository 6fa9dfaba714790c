//! The little that dagrt reads of a library's file itself. Any other file than a 64-bit ELF with
//! section headers just has none of it, and the loader gives the error.

use std::collections::BTreeMap;
use std::ffi::{CStr, OsStr, OsString};
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;

const SECTION_BYTES: usize = 64;
const SYMBOL_BYTES: usize = 24;
const SHT_DYNAMIC: u32 = 6;
const SHT_NOTE: u32 = 7;
const SHT_DYNSYM: u32 = 11;
const DT_NEEDED: u64 = 1;
const NT_GNU_BUILD_ID: u32 = 3;
const STB_WEAK: u8 = 2;
const STB_GNU_UNIQUE: u8 = 10;
/// A damaged header must not make dagrt allocate without limit.
const LARGEST_SECTION: u64 = 256 << 20;

#[derive(Default)]
pub struct Contents {
    pub build_id: Option<Vec<u8>>,
    /// The libraries that it links to.
    pub needed: Vec<OsString>,
    /// The C++ inline and template statics that the loader binds once for the whole process, each
    /// with the place of its binding in the file. Those of the standard library are left out.
    pub unique: BTreeMap<String, u64>,
}

impl Contents {
    pub fn read(file: &File) -> Option<Self> {
        let (offset, count) = section_table(file)?;
        let table = read(file, offset, count * SECTION_BYTES as u64)?;
        let sections: Vec<&[u8]> = table.chunks_exact(SECTION_BYTES).collect();
        let bytes_of = |section: &[u8]| read(file, word(section, 0x18)?, word(section, 0x20)?);
        let names_of = |section: &[u8]| bytes_of(sections.get(half(section, 0x28)? as usize)?);

        let mut contents = Self::default();
        for section in &sections {
            match half(section, 4)? {
                SHT_NOTE => contents.build_id = contents.build_id.or(build_id(&bytes_of(section)?)),
                SHT_DYNAMIC => {
                    let names = names_of(section)?;
                    for entry in bytes_of(section)?.chunks_exact(16) {
                        if word(entry, 0)? == DT_NEEDED {
                            let name = name(&names, word(entry, 8)?)?.to_bytes();
                            contents.needed.push(OsStr::from_bytes(name).into());
                        }
                    }
                }
                SHT_DYNSYM => {
                    let (names, symbols) = (names_of(section)?, bytes_of(section)?);
                    let places = (word(section, 0x18)?..).step_by(SYMBOL_BYTES);
                    for (symbol, place) in symbols.chunks_exact(SYMBOL_BYTES).zip(places) {
                        if symbol[4] >> 4 == STB_GNU_UNIQUE {
                            let name = name(&names, half(symbol, 0)?.into())?.to_string_lossy();
                            contents
                                .unique
                                .extend((!is_std(&name)).then(|| (name.into(), place + 4)));
                        }
                    }
                }
                _ => {}
            }
        }
        Some(contents)
    }
}

/// Makes the unique symbol whose binding is at `place` an ordinary weak one, as Clang would have.
pub fn weaken(file: &File, place: u64) -> std::io::Result<()> {
    let mut info = [0];
    file.read_exact_at(&mut info, place)?;
    file.write_all_at(&[STB_WEAK << 4 | info[0] & 0xf], place)
}

/// Where the file says that its section headers end.
pub fn stated_length(file: &File) -> Option<u64> {
    section_table(file).map(|(offset, count)| offset.saturating_add(count * SECTION_BYTES as u64))
}

fn section_table(file: &File) -> Option<(u64, u64)> {
    let header = read(file, 0, 64).filter(|header| header.starts_with(b"\x7fELF\x02"))?;
    Some((word(&header, 0x28)?, u16::from_ne_bytes(*header[0x3c..].first_chunk()?).into()))
}

fn build_id(note: &[u8]) -> Option<Vec<u8>> {
    let id = note.get(12..)?.strip_prefix(b"GNU\0")?.get(..half(note, 4)? as usize)?;
    (half(note, 8)? == NT_GNU_BUILD_ID).then(|| id.into())
}

/// Whether a mangled name, or that which it guards or is local to, is in the standard library.
fn is_std(name: &str) -> bool {
    let scope = name.trim_start_matches(['_', 'Z', 'G', 'V', 'N', 'K']);
    scope.starts_with("St") || scope.starts_with("9__gnu_cxx")
}

fn read(file: &File, offset: u64, length: u64) -> Option<Vec<u8>> {
    let is_there = offset.checked_add(length)? <= file.metadata().ok()?.len();
    let mut bytes = (is_there && length <= LARGEST_SECTION).then(|| vec![0; length as usize])?;
    file.read_exact_at(&mut bytes, offset).ok().map(|()| bytes)
}

fn name(names: &[u8], offset: u64) -> Option<&CStr> {
    CStr::from_bytes_until_nul(names.get(usize::try_from(offset).ok()?..)?).ok()
}

fn word(bytes: &[u8], at: usize) -> Option<u64> {
    Some(u64::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

fn half(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_damage_to_the_headers_makes_the_reader_panic() {
        let own = File::open("/proc/self/exe").unwrap();
        let needed = Contents::read(&own).unwrap().needed;
        assert!(needed.iter().any(|name| name.as_bytes().starts_with(b"libc.")), "{needed:?}");

        // The test's own section headers, in a file that is far too short for what they describe.
        let (offset, count) = section_table(&own).unwrap();
        let mut bytes = read(&own, 0, 1 << 16).unwrap();
        bytes[0x28..0x30].copy_from_slice(&(1_u64 << 16).to_ne_bytes());
        bytes.extend(read(&own, offset, count * SECTION_BYTES as u64).unwrap());
        let (file, mut random) = (tempfile::tempfile().unwrap(), fastrand::Rng::with_seed(1));
        for _ in 0..300 {
            let mut damaged = bytes.clone();
            for _ in 0..20 {
                let at = if random.bool() {
                    random.usize(..8192)
                } else {
                    random.usize(1 << 16..bytes.len())
                };
                damaged[at] = random.u8(..);
            }
            file.write_all_at(&damaged, 0).unwrap();
            Contents::read(&file);
        }
    }
}
