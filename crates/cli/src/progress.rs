//! Progress bars. They show on a terminal only, and vanish when the work ends.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use crate::show;

const WAITING: &str = "{spinner} {msg}, {elapsed}";
const TICK: Duration = Duration::from_millis(200);

/// A spinner, which becomes a bar once the size of the work is known.
pub(crate) struct Bar {
    bar: ProgressBar,
    template: &'static str,
}

impl Bar {
    pub(crate) fn bytes(work: &'static str) -> Self {
        Self::new(work, "{prefix} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec}")
    }

    pub(crate) fn steps(work: &'static str) -> Self {
        Self::new(work, "{prefix} {wide_bar} {pos}/{len}")
    }

    /// Says what the spinner waits for.
    pub(crate) fn after(self, waiting: &'static str) -> Self {
        self.bar.set_message(waiting);
        self
    }

    /// Takes the amounts done and in all.
    pub(crate) fn callback(&self) -> Arc<dyn Fn(u64, u64) + Send + Sync> {
        let bar = self.bar.clone();
        let template = self.template;
        Arc::new(move |done, total| {
            if bar.length() != Some(total) {
                bar.set_length(total);
                bar.set_style(style(template));
            }
            bar.set_position(done);
        })
    }

    fn new(work: &'static str, template: &'static str) -> Self {
        let bar = ProgressBar::no_length()
            .with_style(style(WAITING))
            .with_prefix(work)
            .with_message(work);
        if !bar.is_hidden() {
            show::HAS_BAR.store(true, Relaxed);
            bar.enable_steady_tick(TICK);
        }
        Self { bar, template }
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
        show::HAS_BAR.store(false, Relaxed);
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("the templates above are valid")
}
