//! dagrt under PREEMPT_RT, in the emulated machines that `.ci/guest` boots.
//!
//! These tests change settings of the whole machine, so they refuse to run anywhere else. The
//! emulator stalls its CPUs, so they assert order and counts, and never speed. They use only the
//! library interface of release 0.1.0, so that `--checkout` can run them against any release.
//!
//! `guest/runner/guests.py` says which modules run in which guest.

mod busy_cores;
mod doctor;
mod emulator_delays;
mod host_changes;
mod isolated_cores;
mod isolation;
mod kernel_waits;
mod ordinary_user;
mod partition;
mod replacing;
mod support;
mod task_sets;
mod throttling;
