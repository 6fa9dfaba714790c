//! Keeping what a plugin does to its thread and its process from outlasting the call.

use std::sync::{Arc, Once, OnceLock};

use dagrt::host::internal::reset_float_control;

use super::crash::{self, Site, Stage};
use super::{signals, warnings};
use crate::output;
use crate::process::plugin_thread::{self, Place};

static OBSERVER: OnceLock<fn(Place)> = OnceLock::new();

/// Has `observer` told of each call before it is made.
pub fn observe(observer: fn(Place)) {
    let _ = OBSERVER.set(observer);
}

/// Runs `code`, which calls a plugin on an ordinary thread. The first call takes the signal handlers
/// that there are as dagrt's own.
pub fn around<R>(site: &Arc<Site>, stage: Stage, code: impl FnOnce() -> R) -> R {
    static PREPARED: Once = Once::new();
    PREPARED.call_once(|| {
        output::reserve_standard_output();
        crash::install();
        signals::remember();
    });
    crash::provide_signal_stack();
    restore_unnamed();
    let timed = match stage {
        Stage::Load => plugin_thread::Stage::Load,
        Stage::SetUp | Stage::Step => plugin_thread::Stage::SetUp,
        Stage::TearDown => plugin_thread::Stage::TearDown,
        Stage::Unload => plugin_thread::Stage::Unload,
    };
    plugin_thread::enter(site.task(), site.node(), timed);
    if let Some(observer) = OBSERVER.get() {
        observer(Place { task: site.task().into(), node: Some(site.node().into()), stage: timed });
    }

    let result = signals::keeping_mask(|| site.visit(stage, code));
    reset_float_control();
    crash::come_first_at_exit();
    if let Some(deed) = signals::restore() {
        let text = format!("{} {deed}", stage.subject());
        match stage {
            Stage::TearDown | Stage::Unload => warnings::add_lasting(warnings::named(site, &text)),
            _ => warnings::add(site, &text),
        }
    }
    result
}

/// Undoes what steps and plugins' own threads have done. To look after each step would cost a system
/// call for each signal.
pub fn check() {
    if plugin_thread::is_in_call() { signals::restore_during_call() } else { restore_unnamed() }
}

fn restore_unnamed() {
    if let Some(deed) = signals::restore() {
        warnings::add_lasting(format!("a plugin {deed}"));
    }
}
