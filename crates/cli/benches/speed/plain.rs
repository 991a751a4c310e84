//! The baseline: a plain download over the same sockets, with the same hashing and writing.
//!
//! It borrows the `GetManifest` route, whose request here holds a file's name.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use mupir_client::Options;
use mupir_client::internal::{Output, dialer};
use mupir_wire::internal::{Listener, ServerSettings, Stream, map, respond};
use mupir_wire::pb;
use mupir_wire::pb::database_client::DatabaseClient;
use mupir_wire::pb::database_server::{Database, DatabaseServer, SERVICE_NAME};
use tonic::{Request, Response, Status};

use crate::support::spy::RUNTIME;
use crate::support::{Lab, Server};

/// The argument that makes the benchmark's own binary a file server.
pub(crate) const SERVE: &str = "serve-plain";

/// `lib/a` and `lib/b`, mapped once as a database's library is.
struct Files([Bytes; 2]);

pub(crate) fn start(lab: &Lab) -> Server {
    Server::start(&mut lab.program(std::env::current_exe().unwrap().to_str().unwrap(), SERVE))
}

pub(crate) fn serve() {
    let files = Files(["lib/a", "lib/b"].map(|path| map(&File::open(path).unwrap()).unwrap()));
    RUNTIME.block_on(async {
        let listener = listen().await;
        let routes = tonic::service::Routes::new(DatabaseServer::new(files));
        listener
            .serve(
                mupir_wire::internal::Services {
                    name: SERVICE_NAME,
                    routes,
                    registry: Default::default(),
                    health: Default::default(),
                    dialer: None,
                    counts_clients: true,
                },
                std::future::pending(),
            )
            .await
            .unwrap();
    });
}

/// Listens, and says so as the real binary does.
pub(crate) async fn listen() -> Listener {
    let listener = Listener::bind(ServerSettings::on_loopback()).await.unwrap();
    println!("listening on {}\nmetrics on none", listener.address().unwrap());
    listener
}

pub(crate) async fn download(address: String, name: &'static str, path: PathBuf) -> blake3::Hash {
    let dialer = dialer(&Options::default()).unwrap();
    let connection = dialer.dial(&address.parse().unwrap(), &Arc::default()).await.unwrap();
    let request = pb::ManifestRequest { library_id: name.into(), failed_tries: 0 };
    let mut chunks =
        DatabaseClient::new(connection.channel).get_manifest(request).await.unwrap().into_inner();
    let (sender, mut receiver) = tokio::sync::mpsc::channel::<Bytes>(8);
    let writer = tokio::task::spawn_blocking(move || {
        let (output, mut hasher) = (Output::create(&path, false).unwrap(), blake3::Hasher::new());
        while let Some(data) = receiver.blocking_recv() {
            hasher.update(&data);
            output.file().write_all(&data).unwrap();
        }
        output.commit().unwrap();
        hasher.finalize()
    });
    while let Some(chunk) = chunks.message().await.unwrap() {
        sender.send(chunk.data).await.unwrap();
    }
    drop(sender);
    writer.await.unwrap()
}

type Chunks = Result<Response<Stream<pb::Chunk>>, Status>;

#[tonic::async_trait]
impl Database for Files {
    type GetManifestStream = Stream<pb::Chunk>;
    type PrefetchStream = Stream<pb::Chunk>;
    type AnswerStream = Stream<pb::Chunk>;

    async fn get_manifest(&self, request: Request<pb::ManifestRequest>) -> Chunks {
        let file = self.0[usize::from(request.get_ref().library_id == "b")].clone();
        Ok(Response::new(respond(|to| async move { to.send_all(file).await })))
    }

    async fn describe(
        &self,
        _: Request<pb::DescribeRequest>,
    ) -> Result<Response<pb::Description>, Status> {
        Err(Status::unimplemented("only files are served"))
    }

    async fn prefetch(&self, _: Request<pb::PrefetchRequest>) -> Chunks {
        Err(Status::unimplemented("only files are served"))
    }

    async fn answer(&self, _: Request<pb::AnswerRequest>) -> Chunks {
        Err(Status::unimplemented("only files are served"))
    }
}
