//! Work on all cores, with results that do not depend on how many there are.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread;

/// Is told the bytes done and in all, from any thread.
pub type OnProgress<'a> = &'a (dyn Fn(u64, u64) + Sync);

/// Adds up what several threads have done of one step.
pub struct Progress<'a> {
    done: AtomicU64,
    total: u64,
    on_progress: OnProgress<'a>,
}

impl<'a> Progress<'a> {
    /// Nothing is done yet of `total` bytes.
    pub fn new(total: u64, on_progress: OnProgress<'a>) -> Self {
        Self { done: AtomicU64::new(0), total, on_progress }
    }

    /// So many more are done.
    pub fn add(&self, bytes: u64) {
        (self.on_progress)(self.done.fetch_add(bytes, Relaxed) + bytes, self.total);
    }
}

/// How many threads can run at once.
pub fn cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

/// What `work` gives for each of `items`, in their order, or else the error of the first that fails.
/// Each thread has its own `Scratch`, to reuse from one item to the next.
pub fn map<Item: Sync, Scratch: Default, Done: Send, Error: Send>(
    items: &[Item],
    work: impl Fn(&mut Scratch, &Item) -> Result<Done, Error> + Sync,
) -> Result<Vec<Done>, Error> {
    let next = AtomicUsize::new(0);
    let run = || {
        let mut scratch = Scratch::default();
        let mut results = Vec::new();
        loop {
            let index = next.fetch_add(1, Relaxed);
            let Some(item) = items.get(index) else { return results };
            // Errors are boxed, since there may be millions of results.
            let result = work(&mut scratch, item).map_err(Box::new);
            if result.is_err() {
                next.store(items.len(), Relaxed);
            }
            results.push((index, result));
        }
    };
    let mut results = thread::scope(|scope| {
        // If the host refuses a thread, the others do its share.
        let spawn = |_| thread::Builder::new().spawn_scoped(scope, run).ok();
        let threads: Vec<_> = (1..cores().min(items.len())).filter_map(spawn).collect();
        let mut results = run();
        for thread in threads {
            results.extend(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        results
    });
    results.sort_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result.map_err(|error| *error)).collect()
}
