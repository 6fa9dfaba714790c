//! Noticing a task whose plugins map much memory. Real-time mode makes all of it resident.

use std::sync::Arc;

use super::buffer::PAGE;
use super::crash::Site;
use super::{maps, warnings};

/// A task that maps less gets no warning.
const LARGE: usize = 128 << 20;

/// What one task's libraries and set-ups have mapped.
#[derive(Default)]
pub struct Growth {
    total: usize,
    /// The node that has mapped most, and how much.
    largest: Option<(Arc<Site>, usize)>,
}

/// The size of the process at some moment.
pub struct Size {
    /// This is cheap to read, but counts reserves that can never be resident.
    pages: Option<usize>,
    readable: usize,
}

impl Size {
    pub fn now() -> Self {
        let readable = maps::readable().iter().map(|mapping| mapping.range.len()).sum();
        Self { pages: pages(), readable }
    }
}

impl Growth {
    /// Charges `site` with what has been mapped since `last`, and moves that on. Less than a megabyte
    /// is left for a later node.
    pub fn charge(&mut self, site: &Arc<Site>, last: &mut Size) {
        if pages().zip(last.pages).is_none_or(|(now, then)| now.abs_diff(then) * PAGE < 1 << 20) {
            return;
        }
        let before = std::mem::replace(last, Size::now()).readable;
        self.total = (self.total + last.readable).saturating_sub(before);
        let grown = last.readable.saturating_sub(before);
        if self.largest.as_ref().is_none_or(|&(_, most)| most < grown) {
            self.largest = Some((site.clone(), grown));
        }
    }

    pub fn warn(&self) {
        let Some((site, most)) = self.largest.as_ref().filter(|_| self.total >= LARGE) else {
            return;
        };
        let text = format!(
            "its library and set-up have mapped {} MiB, of the task's {} MiB. Real-time mode makes \
             all of that resident, touched or not. Fix: map only what is used, or reserve the rest \
             with PROT_NONE",
            most >> 20,
            self.total >> 20
        );
        warnings::add_for_locked_memory(site, &text);
    }
}

fn pages() -> Option<usize> {
    std::fs::read_to_string("/proc/self/statm").ok()?.split(' ').next()?.parse().ok()
}
