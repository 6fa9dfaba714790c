//! What the user should know of the plugins that are loaded.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use dagrt::Mode;
use dagrt::text::escaped;

use super::crash::Site;

/// Of those that belong to no task, only the latest are kept.
const MOST_LASTING: usize = 16;

struct Warning {
    /// It ends with this site, if it has one.
    site: Option<Weak<Site>>,
    needs_locked_memory: bool,
    text: String,
}

static WARNINGS: Mutex<Vec<Warning>> = Mutex::new(Vec::new());

/// A warning about a node, for as long as its task is loaded.
pub fn add(site: &Arc<Site>, text: &str) {
    lock().push(about(site, text));
}

/// As [`add`], but only in real-time mode.
pub fn add_for_locked_memory(site: &Arc<Site>, text: &str) {
    lock().push(Warning { needs_locked_memory: true, ..about(site, text) });
}

/// A warning that no removal ends.
pub fn add_lasting(text: String) {
    let mut warnings = lock();
    warnings.retain(|warning| warning.text != text);
    let mut lasting = warnings.iter().enumerate().filter(|(_, it)| it.site.is_none()).rev();
    if let Some((oldest, _)) = lasting.nth(MOST_LASTING - 1) {
        warnings.remove(oldest);
    }
    warnings.push(Warning { site: None, needs_locked_memory: false, text });
}

pub fn current(mode: Mode) -> Vec<String> {
    let warnings = lock();
    let apply = warnings.iter().filter(|it| mode == Mode::Realtime || !it.needs_locked_memory);
    apply.map(|warning| warning.text.clone()).collect()
}

pub fn named(site: &Site, text: &str) -> String {
    format!("task `{}`: node `{}`: {text}", escaped(site.task()), escaped(site.node()))
}

fn about(site: &Arc<Site>, text: &str) -> Warning {
    Warning {
        site: Some(Arc::downgrade(site)),
        needs_locked_memory: false,
        text: named(site, text),
    }
}

fn lock() -> MutexGuard<'static, Vec<Warning>> {
    let mut warnings = WARNINGS.lock().unwrap_or_else(PoisonError::into_inner);
    warnings.retain(|warning| warning.site.as_ref().is_none_or(|site| site.strong_count() > 0));
    warnings
}
