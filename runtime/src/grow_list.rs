//! A list that only grows, and so is read without a lock.

use std::sync::OnceLock;

/// Its writers take turns.
pub(crate) struct GrowList<T>(OnceLock<Box<(T, GrowList<T>)>>);

impl<T> Default for GrowList<T> {
    fn default() -> Self {
        Self(OnceLock::new())
    }
}

impl<T> GrowList<T> {
    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        std::iter::successors(self.0.get(), |each| each.1.0.get()).map(|each| &each.0)
    }

    pub(crate) fn push(&self, item: T) {
        let mut end = self;
        while let Some(next) = end.0.get() {
            end = &next.1;
        }
        end.0.get_or_init(|| Box::new((item, Self::default())));
    }
}

/// Without recursion, for a long one.
impl<T> Drop for GrowList<T> {
    fn drop(&mut self) {
        let mut next = self.0.take();
        while let Some(mut each) = next {
            next = each.1.0.take();
        }
    }
}
