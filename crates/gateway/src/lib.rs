//! A web server on the user's own machine, whose files come by private retrieval.
//!
//! A [`Gateway`] lets a browser, `apt`, `pip` or `curl` read a library through a
//! [`Client`](mupir_client::Client). `docs/serving.md` describes its behaviour.
//!
//! ```no_run
//! use mupir_client::{Client, Steady};
//! use mupir_gateway::{Gateway, Settings};
//!
//! # async fn browse() -> Result<(), Box<dyn std::error::Error>> {
//! let databases = ["db.example.org:7000", "db.example.net:7000"];
//! let client = Client::direct(databases).steady(Steady::new(8_000_000)).connect().await?;
//! let gateway = Gateway::new(client, Settings::default()).await?;
//! gateway.serve(tokio::net::TcpListener::bind("127.0.0.1:8080").await?).await;
//! # Ok(())
//! # }
//! ```

// Each module depends only on those above it.
mod settings;

mod advice;
mod disclosure;
mod meter;
mod path;
mod units;

mod response;

mod conditions;
mod guard;
mod media;
mod slots;

mod reader;
mod socket;
mod updates;

mod html;

mod listing;
mod pages;
mod search;
mod status;

mod resolve;

mod service;

mod monitoring;

mod port;

mod gateway;

pub use gateway::Gateway;
#[doc(hidden)]
pub use port::Port;
pub use settings::Settings;
