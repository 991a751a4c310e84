//! Progress bars. They show on a terminal only, and vanish when the work ends.

use std::sync::Arc;

use indicatif::{ProgressBar, ProgressStyle};

pub(crate) struct Bar(ProgressBar);

impl Bar {
    pub(crate) fn bytes(work: &'static str) -> Self {
        Self::new(work, "{prefix} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec}")
    }

    pub(crate) fn steps(work: &'static str) -> Self {
        Self::new(work, "{prefix} {wide_bar} {pos}/{len}")
    }

    /// Takes the amounts done and in all.
    pub(crate) fn callback(&self) -> Arc<dyn Fn(u64, u64) + Send + Sync> {
        let bar = self.0.clone();
        Arc::new(move |done, total| set(&bar, done, total))
    }

    fn new(work: &'static str, template: &str) -> Self {
        let style = ProgressStyle::with_template(template).expect("the templates above are valid");
        Self(ProgressBar::no_length().with_style(style).with_prefix(work))
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}

fn set(bar: &ProgressBar, done: u64, total: u64) {
    if bar.length() != Some(total) {
        bar.set_length(total);
    }
    bar.set_position(done);
}
