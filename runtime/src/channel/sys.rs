//! What a store's protocol is built of. The loom tests compile the same store against loom's.

pub(super) use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64};

pub(super) use crate::grow_list::GrowList;
