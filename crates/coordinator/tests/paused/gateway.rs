//! A gateway whose readers come through pipes.

use std::net::Ipv4Addr;
use std::sync::Arc;

use mupir_client::Client;
use mupir_gateway::{Port, Settings};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};

const PIPE_BYTES: usize = 4096;

pub(crate) struct Gateway(Arc<Port>);

impl Gateway {
    pub(crate) async fn start(client: Client) -> Self {
        let port = Port::new(Settings::default());
        let gateway = mupir_gateway::Gateway::new(client, Settings::default()).await.unwrap();
        tokio::spawn(gateway.open(&port));
        Self(port)
    }

    pub(crate) async fn connect(&self) -> DuplexStream {
        let (near, far) = duplex(PIPE_BYTES);
        tokio::spawn(self.0.admit(far, Ipv4Addr::LOCALHOST.into()).await);
        near
    }

    /// Sends a request, and reads nothing. HTTP/1.0 keeps the reply free of chunks.
    pub(crate) async fn send(&self, name: &str) -> DuplexStream {
        let mut pipe = self.connect().await;
        let request = format!("GET /{name} HTTP/1.0\r\nHost: localhost\r\n\r\n");
        pipe.write_all(request.as_bytes()).await.unwrap();
        pipe
    }

    pub(crate) async fn get(&self, name: &str) -> (u16, Vec<u8>) {
        reply(self.send(name).await).await
    }
}

/// The status, and all of the body that arrives.
pub(crate) async fn reply(mut pipe: DuplexStream) -> (u16, Vec<u8>) {
    let mut bytes = Vec::new();
    pipe.read_to_end(&mut bytes).await.unwrap();
    let end = bytes.windows(4).position(|four| four == b"\r\n\r\n").unwrap();
    let status = String::from_utf8_lossy(&bytes[..end]).split(' ').nth(1).unwrap().parse().unwrap();
    (status, bytes.split_off(end + 4))
}
