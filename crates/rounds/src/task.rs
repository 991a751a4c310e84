//! A task that ends when it is dropped, on the caller's threads or on threads of its own.

use std::{io, thread};

use mupir_wire::internal::Dialer;
use tokio::runtime;
use tokio::sync::oneshot;

use crate::error::Error;

const THREAD_NAME: &str = "mupir-clock";

/// Work that runs until this is dropped.
pub struct Background {
    _running: oneshot::Sender<()>,
}

impl Background {
    /// Runs `work` on the caller's runtime.
    pub fn here(work: impl Future<Output = ()> + Send + 'static) -> Self {
        let (task, work) = Self::until_dropped(work);
        tokio::spawn(work);
        task
    }

    /// Runs `work` on a runtime of its own. The connections that it opens with `dialer` and the work that it sets aside
    /// stay there too, so they wait for nothing that the caller's threads do.
    pub fn apart(
        work: impl Future<Output = ()> + Send + 'static,
        dialer: &Dialer,
    ) -> Result<Self, Error> {
        // Parties that are joined by pipes agree only on the time of their one runtime.
        if dialer.has_pipes() {
            return Ok(Self::here(work));
        }
        Self::on_thread(work).map_err(|error| Error::Thread(error.into()))
    }

    fn on_thread(work: impl Future<Output = ()> + Send + 'static) -> io::Result<Self> {
        let (task, work) = Self::until_dropped(work);
        // A runtime must not be dropped on an async thread, so it is made on its own.
        let (report, started) = std::sync::mpsc::channel();
        thread::Builder::new().name(THREAD_NAME.to_owned()).spawn(move || {
            let mut builder = runtime::Builder::new_current_thread();
            match builder.enable_all().thread_name(THREAD_NAME).build() {
                Ok(runtime) => {
                    let _ = report.send(Ok(()));
                    runtime.block_on(work);
                    runtime.shutdown_background();
                }
                Err(error) => drop(report.send(Err(error))),
            }
        })?;
        started.recv().map_err(io::Error::other)??;
        Ok(task)
    }

    fn until_dropped(work: impl Future<Output = ()>) -> (Self, impl Future<Output = ()>) {
        let (running, dropped) = oneshot::channel();
        let work = async {
            tokio::select! {
                biased;
                _ = dropped => {}
                () = work => {}
            }
        };
        (Self { _running: running }, work)
    }
}
