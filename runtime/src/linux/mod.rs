//! Every system call that the library makes, and all else that depends on the machine.

pub(crate) mod busy_time;
pub(crate) mod cache;
pub(crate) mod clock;
pub(crate) mod cpus;
pub(crate) mod descriptor;
pub(crate) mod float;
pub(crate) mod fork;
pub(crate) mod futex;
pub mod host;
pub(crate) mod idle_class;
mod memory;
mod own_cpu;
pub(crate) mod pi_mutex;
pub(crate) mod remote;
mod signals;
pub(crate) mod spawn;
mod stack;
pub(crate) mod thread;
pub(crate) mod ticks;
mod tid;
