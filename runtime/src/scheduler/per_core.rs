//! A table for some of the cores.

use std::ops::{Index, IndexMut, Range};

use crate::model::CoreId;

/// One entry for each core of a range: all of them under global EDF, and a single one under lanes.
#[derive(Clone, Debug)]
pub(crate) struct PerCore<T> {
    first: usize,
    entries: Box<[T]>,
}

impl<T> PerCore<T> {
    pub(crate) fn new(cores: Range<usize>, entry: impl FnMut(CoreId) -> T) -> Self {
        Self { first: cores.start, entries: cores.map(CoreId::new).map(entry).collect() }
    }

    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = CoreId> + Clone + use<T> {
        (self.first..self.first + self.count()).map(CoreId::new)
    }
}

impl<T> Index<CoreId> for PerCore<T> {
    type Output = T;

    #[inline]
    fn index(&self, core: CoreId) -> &T {
        &self.entries[core.index().wrapping_sub(self.first)]
    }
}

impl<T> IndexMut<CoreId> for PerCore<T> {
    #[inline]
    fn index_mut(&mut self, core: CoreId) -> &mut T {
        &mut self.entries[core.index().wrapping_sub(self.first)]
    }
}
