//! The warnings of all parties in one test, which run on that test's thread.

use std::cell::RefCell;
use std::io::{self, Write};
use std::sync::Once;

use tracing::Level;

thread_local! {
    static WARNINGS: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

pub(crate) struct Log;

impl Log {
    pub(crate) fn start() -> Self {
        static START: Once = Once::new();
        START.call_once(|| {
            tracing_subscriber::fmt().with_max_level(Level::WARN).with_writer(|| Self).init();
        });
        WARNINGS.take();
        Self
    }

    /// The warnings since this was last called.
    pub(crate) fn take(&self) -> String {
        String::from_utf8(WARNINGS.take()).unwrap()
    }
}

impl Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // A thread that is ending has no buffer any more.
        let _ = WARNINGS.try_with(|warnings| warnings.borrow_mut().extend(bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
