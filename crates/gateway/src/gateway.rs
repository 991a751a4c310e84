//! The gateway.

use std::sync::Arc;
use std::time::SystemTime;

use mupir_client::{Client, Error, Pace};
use mupir_wire::internal::Credentials;
use tokio::net::TcpListener;
use tokio::sync::watch;

use crate::disclosure::{self, Disclosure};
use crate::meter::Meter;
use crate::port::Port;
use crate::reader::Reader;
use crate::service::Service;
use crate::settings::Settings;
use crate::slots::ReadSlots;
use crate::updates::{self, Current};

/// Serves the library of a [`Client`] over HTTP, and follows its updates.
pub struct Gateway {
    service: Arc<Service>,
    disclosure: String,
}

impl Gateway {
    /// Checks the names of the client's library. Give the client the same timeout as `settings`.
    ///
    /// # Errors
    ///
    /// It fails if the client cannot reach its servers, or if the manifest is damaged.
    pub async fn new(client: Client, settings: Settings) -> Result<Self, Error> {
        let pace = client.pace().await?;
        let is_steady = matches!(pace, Pace::Steady(_));
        let library = updates::announce(&client).await?;
        if let Some(warning) = disclosure::unchecked_hosts(&settings) {
            tracing::warn!("{warning}");
        }
        let service = Service {
            client,
            is_steady,
            disclosure: Disclosure::new(&settings, pace),
            settings,
            current: watch::Sender::new(Current::new(library, 0)),
            slots: ReadSlots::new(),
            reader: Reader::new(is_steady),
            meter: Meter::new(SystemTime::now()),
        };
        Ok(Self { disclosure: service.disclosure.text(), service: service.into() })
    }

    /// What the databases, any coordinator and other sites can learn, in the plain words of the
    /// status page. Each line is a paragraph, and the first sums up what the servers see.
    pub fn disclosure(&self) -> &str {
        &self.disclosure
    }

    /// Serves until the future is dropped. It has no TLS and no passwords, so `listener` belongs on
    /// loopback.
    pub async fn serve(self, listener: TcpListener) {
        let port = Port::new(self.service.settings.clone());
        tokio::join!(self.open(&port), port.accept(listener, Credentials::default()));
    }

    /// Answers the readers of `port` from this call on. The future follows the library and fills any store, for ever.
    #[doc(hidden)]
    pub fn open(self, port: &Port) -> impl Future<Output = ()> + use<> {
        let service = self.service;
        port.set_service(service.clone());
        async move {
            let following = updates::follow(&service.client, &service.current, service.is_steady);
            tokio::join!(
                following,
                service.client.keep_filling(),
                service.meter.run(&service.client)
            );
        }
    }
}
