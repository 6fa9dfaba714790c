//! A progress bar on standard error, shown only on a terminal and removed at the end.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar for `total` of real or simulated time, or a spinner if there is no end.
pub struct TimeBar(ProgressBar);

impl TimeBar {
    pub fn new(verb: &'static str, total: Option<Duration>) -> Self {
        let (bar, template) = match total {
            Some(total) => {
                (ProgressBar::new(total.as_micros() as u64), "{prefix} [{bar:40}] {percent}%")
            }
            None => (ProgressBar::no_length(), "{prefix} {elapsed} (Ctrl-C ends it)"),
        };
        let style =
            ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
        Self(
            bar.with_style(style.progress_chars("=> "))
                .with_prefix(verb)
                .with_finish(ProgressFinish::AndClear),
        )
    }

    pub fn show(&self, done: Duration) {
        self.0.set_position(done.as_micros() as u64);
    }

    /// Runs `print` with the bar out of the way.
    pub fn suspend(&self, print: impl FnOnce()) {
        self.0.suspend(print);
    }
}
