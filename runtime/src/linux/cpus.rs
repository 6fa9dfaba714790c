//! Which CPUs there are to run on.

use crate::model::Cores;

/// The kernel's ids of the CPUs in the calling thread's affinity mask, ascending.
pub(crate) fn allowed_cpus() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|core| core.id).collect()
}

impl Cores {
    /// How many cores this is. Only [`Cores::All`] depends on the host.
    pub fn count(&self) -> usize {
        match self {
            Self::All => allowed_cpus().len(),
            Self::Count(count) => *count,
            Self::Ids(ids) => ids.len(),
        }
    }

    /// The kernel's ids of these cores, or `None` if this process may use fewer than the count.
    /// A count takes the highest-numbered CPUs, since the kernel's own work favours the lowest.
    pub fn cpus(&self) -> Option<Vec<usize>> {
        match self {
            Self::All => Some(allowed_cpus()),
            Self::Count(count) => {
                let mut allowed = allowed_cpus();
                Some(allowed.split_off(allowed.len().checked_sub(*count)?))
            }
            Self::Ids(ids) => Some(ids.clone()),
        }
    }
}

/// Reads the kernel's list format, such as `0-3,8`.
pub(super) fn parse_list(text: &str) -> Vec<usize> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse::<usize>().ok()?..=last.parse::<usize>().ok()?.min(1 << 16))
    };
    text.trim().split(',').filter_map(range).flatten().collect()
}
