//! What a run says on standard error while it goes on: warnings about the host, and its first events.

use std::time::Duration;

use dagrt::{Event, EventKind, Events, Runtime};

use crate::output::{self, TimeBar};
use crate::plugin;

/// The most events that are shown, and again the most warnings before the end.
const MOST_SHOWN: usize = 10;

pub struct Notices<'a> {
    runtime: &'a Runtime,
    events: Events,
    is_shown: fn(&Event) -> bool,
    events_seen: usize,
    warnings_shown: Vec<String>,
}

impl<'a> Notices<'a> {
    /// Shows the warnings that there are already.
    pub fn start(runtime: &'a Runtime, is_shown: fn(&Event) -> bool) -> Self {
        let (events, warnings_shown) = (runtime.events(), Vec::new());
        let mut notices = Self { runtime, events, is_shown, events_seen: 0, warnings_shown };
        notices.show_new_warnings();
        notices
    }

    /// Shows what has come since the last call.
    pub fn show_events(&mut self, bar: &TimeBar) {
        super::subtask_log::show(bar);
        let mut is_host_changed = false;
        while let Some(event) = self.events.next_within(Duration::ZERO) {
            if matches!(event.kind(), EventKind::HostChange { .. }) {
                // Every task gets one. The warning says it once, and has the fix.
                is_host_changed = true;
            } else if (self.is_shown)(&event) {
                self.events_seen += 1;
                if self.events_seen <= MOST_SHOWN {
                    bar.suspend(|| output::warning(&event));
                } else if self.events_seen == MOST_SHOWN + 1 {
                    bar.suspend(|| output::note("further events are only counted"));
                }
            }
        }
        let is_new = |warning| !self.warnings_shown.contains(warning);
        let has_news = is_host_changed || plugin::warnings(self.runtime.mode()).iter().any(is_new);
        if has_news && self.warnings_shown.len() < MOST_SHOWN {
            bar.suspend(|| self.show_new_warnings());
        }
    }

    /// The runtime's and the plugins' warnings that have not been shown. From now on they count as shown.
    pub fn take_new_warnings(&mut self) -> Vec<String> {
        let mut warnings = self.runtime.warnings();
        warnings.extend(plugin::warnings(self.runtime.mode()));
        warnings.retain(|warning| !self.warnings_shown.contains(warning));
        self.warnings_shown.extend_from_slice(&warnings);
        warnings
    }

    fn show_new_warnings(&mut self) {
        self.take_new_warnings().iter().for_each(output::warning);
    }
}
