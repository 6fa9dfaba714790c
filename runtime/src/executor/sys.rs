//! All that the engine uses of the operating system. The loom tests compile the same engine
//! against a model of this module.

pub(super) use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, fence};

pub(super) use crate::linux::clock::{now, own_cpu_time};
pub(super) use crate::linux::descriptor::use_own_table as use_own_descriptor_table;
pub(super) use crate::linux::futex::Futex;
pub(super) use crate::linux::pi_mutex::PiMutex;
use crate::linux::remote::RemoteThread;
pub(super) use crate::linux::thread::{Thread, own_sleeps, own_tag, set_own_tag};
pub(super) use crate::linux::ticks::Stopwatch;

pub(super) fn find_thread(remote: &RemoteThread) -> Option<Thread> {
    remote.find()
}
