//! Logging the late dag-jobs, each with its cause.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use tracing::warn;

use crate::report::live::News;
use crate::service::view;

/// For each task, cause and kind of lateness that has had its line: what has come since.
#[derive(Default)]
pub struct LateJobs(BTreeMap<(String, String, bool), Option<News>>);

impl LateJobs {
    pub fn note(&mut self, mut news: News) {
        match self.0.entry((news.task.clone(), news.count.cause.clone(), news.count.misses > 0)) {
            Entry::Vacant(first) => {
                write(&news);
                first.insert(None);
            }
            Entry::Occupied(mut repeats) => {
                if let Some(earlier) = repeats.get_mut().take() {
                    news.count.misses += earlier.count.misses;
                    news.count.broken_bounds += earlier.count.broken_bounds;
                    news.latest = news.latest.or(earlier.latest);
                }
                repeats.insert(Some(news));
            }
        }
    }

    pub fn flush(&mut self) {
        std::mem::take(&mut self.0).values().flatten().for_each(write);
    }
}

fn write(News { task, count, latest }: &News) {
    let latest = latest.as_ref();
    warn!(
        task,
        job = latest.map(|it| it.job),
        count = count.misses + count.broken_bounds,
        cause = count.cause,
        culprit_task = latest.and_then(|it| it.culprit_task.as_deref()),
        culprit_node = latest.and_then(|it| it.culprit_node.as_deref()),
        detail = view::explanation(latest),
        "{}",
        if count.misses > 0 { "miss" } else { "broken-bound" }
    );
}
