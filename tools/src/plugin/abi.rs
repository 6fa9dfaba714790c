//! The declarations of `include/dagrt.h`, which documents each field.

use std::ffi::{c_char, c_int, c_void};

pub const VERSION: u32 = 2;
pub const VERSION_SYMBOL: &str = "dagrt_interface_version";
pub const ERROR_BYTES: usize = 256;

#[repr(C)]
pub struct Input {
    pub name: *const c_char,
    pub data: *const c_void,
    pub size: usize,
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Sample {
    pub data: *const c_void,
    pub number: u64,
    pub origin_ns: u64,
}

#[repr(C)]
pub struct Reader {
    pub name: *const c_char,
    pub size: usize,
    pub freshness: c_int,
    pub data: *const c_void,
    pub samples: *const Sample,
    pub count: usize,
}

#[repr(C)]
pub struct Writer {
    pub name: *const c_char,
    pub size: usize,
    pub data: *mut c_void,
    pub drafts: *const *mut c_void,
    pub room: usize,
    pub count: usize,
}

#[repr(C)]
pub struct Node {
    pub state: *mut c_void,
    pub task: *const c_char,
    pub name: *const c_char,
    pub config: *const c_char,
    pub folder: *const c_char,
    pub inputs: *const Input,
    pub input_count: usize,
    pub output: *mut c_void,
    pub output_size: usize,
    pub job: u64,
    pub release_ns: u64,
    pub deadline_ns: u64,
    pub is_cancelled: unsafe extern "C" fn(*const Node) -> c_int,
    /// During a step its [`Step`](super::code::Step), and otherwise null.
    pub reserved: *const c_void,
    pub error: [u8; ERROR_BYTES],
    pub reads: *const Reader,
    pub read_count: usize,
    pub writes: *mut Writer,
    pub write_count: usize,
    pub release_fd: c_int,
    pub log_line: unsafe extern "C" fn(*const Node, c_int, *const c_char),
}
