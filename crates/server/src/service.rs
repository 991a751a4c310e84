//! The `Database` gRPC service. Each request is checked in full before any work is done.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use mupir_core::internal::{ClassSize, Query, QueryError};
use mupir_core::limits::within;
use mupir_wire::internal::{
    Capabilities, Need, Prefetch, Sender, Stream, refusal, respond, too_old_for_index,
};
use mupir_wire::pb;
use mupir_wire::pb::database_server::Database;
use tokio::runtime::Handle;
use tokio::sync::OnceCell;
use tonic::{Request, Response, Status};

use crate::admission::Slot;
use crate::answer::Answerer;
use crate::front::shards::Shards;
use crate::libraries::ServedLibraries;
use crate::library::ServedLibrary;
use crate::metrics::Metrics;

/// Where a database's messages are.
#[derive(Clone)]
pub(crate) enum Backend {
    /// On this host: all of them, or those of one shard.
    Here(Arc<Answerer>),
    Shards(Arc<Shards>),
}

pub(crate) struct Service {
    pub(crate) libraries: ServedLibraries,
    pub(crate) backend: Backend,
    /// A front with no operator's name takes it from its shards, and then keeps it.
    pub(crate) server_id: OnceCell<Bytes>,
    pub(crate) max_users: u32,
    pub(crate) metrics: Metrics,
}

type ChunkReply = Result<Response<Stream<pb::Chunk>>, Status>;

#[tonic::async_trait]
impl Database for Service {
    type GetManifestStream = Stream<pb::Chunk>;
    type PrefetchStream = Stream<pb::Chunk>;
    type AnswerStream = Stream<pb::Chunk>;

    async fn describe(
        &self,
        request: Request<pb::DescribeRequest>,
    ) -> Result<Response<pb::Description>, Status> {
        let shard = self.libraries.shard().map(Into::into);
        self.counted(self.check_shard(shard.filter(|_| request.get_ref().from_front)))?;
        let (max_requests, capabilities) = match &self.backend {
            Backend::Here(_) => (self.max_users, Capabilities::ours()),
            Backend::Shards(shards) => {
                (shards.most_requests().await?.min(self.max_users), shards.capabilities().await?)
            }
        };
        let (revision, version) = capabilities.named();
        let mut libraries: Vec<pb::Library> =
            self.libraries.all().iter().map(|library| listed(library)).collect();
        let knows_index = Capabilities::new(request.get_ref().revision, "").meets(Need::INDEX);
        libraries.retain(|library| knows_index || !library.indexed);
        if libraries.is_empty() {
            return self.counted(Err(too_old_for_index()));
        }
        let pb::Class { messages, message_bytes } = libraries[0].classes[0];
        Ok(Response::new(pb::Description {
            library_id: libraries[0].library_id.clone(),
            server_id: self.server_id().await?.clone(),
            messages,
            message_bytes,
            revision,
            version,
            max_requests,
            shard,
            libraries,
        }))
    }

    async fn get_manifest(&self, request: Request<pb::ManifestRequest>) -> ChunkReply {
        let (slot, request) = Slot::of(request)?;
        let library = self.counted(self.libraries.library(&request.library_id))?;
        stream(async move |to| {
            let _slot = slot;
            to.send_all(library.manifest.bytes().clone()).await
        })
    }

    async fn prefetch(&self, request: Request<pb::PrefetchRequest>) -> ChunkReply {
        let (slot, request) = Slot::of(request)?;
        let (library, size) =
            self.counted(self.class(&request.library_id, request.class, request.shard))?;
        let unchecked = request.clone();
        let prefetch = slot.blocking(move || Prefetch::new(unchecked, size)).await;
        let prefetch = self.counted(prefetch.map_err(refusal))?;
        let backend = self.backend.clone();
        stream(async move |to| {
            if let Backend::Shards(shards) = backend {
                let _slot = slot;
                return shards.prefetch(&request, &prefetch, size, &to).await;
            }
            let runtime = Handle::current();
            let send =
                move |data: Vec<u8>| runtime.block_on(to.send(pb::Chunk { data: data.into() }));
            slot.blocking(move || {
                let messages = &library.classes[request.class as usize].messages;
                prefetch.run(|message| messages.get(message), send)
            })
            .await
        })
    }

    async fn answer(&self, request: Request<pb::AnswerRequest>) -> ChunkReply {
        let started = Instant::now();
        let (slot, mut request) = Slot::of(request)?;
        self.counted(self.check_addressee(&std::mem::take(&mut request.server_id)).await)?;
        let (library, size) =
            self.counted(self.class(&request.library_id, request.class, request.shard))?;
        let unchecked =
            [request.query.take().unwrap_or_default()].into_iter().chain(request.next.take());
        let max_users = self.max_users;
        let queries = slot.blocking(move || checked_queries(unchecked, size, max_users)).await;
        let queries = self.counted(queries.map_err(refusal))?;
        let backend = self.backend.clone();
        let Metrics { sent, seconds, .. } = self.metrics.clone();
        stream(async move |to| {
            for query in queries {
                match &backend {
                    Backend::Here(here) => {
                        let class = &library.classes[request.class as usize];
                        here.answer(&slot, class, query, &to, &sent).await?
                    }
                    Backend::Shards(shards) => shards.answer(&request, &query, &to, &sent).await?,
                }
            }
            seconds.observe(started.elapsed().as_secs_f64());
            tracing::debug!(elapsed = ?started.elapsed(), "answered");
            Ok(())
        })
    }
}

impl Service {
    /// The library with `id`, and the size of its `class`, for a caller that takes this for `shard`.
    fn class(
        &self,
        id: &[u8],
        class: u32,
        shard: Option<pb::Shard>,
    ) -> Result<(Arc<ServedLibrary>, ClassSize), Status> {
        self.check_shard(shard)?;
        let library = self.libraries.library(id)?;
        let Some(&size) = library.manifest.root().sizes().get(class as usize) else {
            return Err(Status::invalid_argument("the library has no such size class"));
        };
        Ok((library, size))
    }

    /// A shard's answer is no database's, so it goes only to a caller that knows which shard this is.
    fn check_shard(&self, expected: Option<pb::Shard>) -> Result<(), Status> {
        match self.libraries.shard() {
            shard if shard.map(Into::into) == expected => Ok(()),
            Some(shard) => Err(Status::failed_precondition(format!(
                "it is only shard {shard} of a database; use the address of that database's front"
            ))),
            None => Err(Status::failed_precondition("it is a whole database, and no shard")),
        }
    }

    async fn server_id(&self) -> Result<&Bytes, Status> {
        let of_shards = || async {
            let Backend::Shards(shards) = &self.backend else { return Ok(Bytes::new()) };
            shards.server_id().await
        };
        self.server_id.get_or_try_init(of_shards).await
    }

    async fn check_addressee(&self, server_id: &Bytes) -> Result<(), Status> {
        if server_id.is_empty() || server_id == self.server_id().await? {
            return Ok(());
        }
        Err(Status::failed_precondition(
            "this query is for another server; check that the address leads to one operator alone",
        ))
    }

    fn counted<T>(&self, check: Result<T, Status>) -> Result<T, Status> {
        check.inspect_err(|status| {
            self.metrics.refused.inc();
            tracing::warn!(reason = status.message(), "refused a request");
        })
    }
}

/// `library` as a description lists it.
fn listed(library: &ServedLibrary) -> pb::Library {
    pb::Library {
        library_id: library.id().0.to_vec().into(),
        classes: library.manifest.root().sizes().iter().map(|&size| size.into()).collect(),
        indexed: library.manifest.root().is_indexed(),
        signature: library.signature.clone(),
    }
}

/// Both queries of a call pass the checks that only count before either has its table built.
fn checked_queries(
    unchecked: impl Iterator<Item = pb::Query>,
    size: ClassSize,
    max_users: u32,
) -> Result<Vec<Query>, QueryError> {
    let mut queries = Vec::new();
    for query in unchecked {
        within("the number of users", query.request_count(), max_users.into())?;
        let query = Query::try_from(query)?;
        query.shape().check_by_counting(size.messages, size.message_bytes)?;
        queries.push(query);
    }
    for query in &queries {
        query.shape().check(size.messages, size.message_bytes)?;
    }
    Ok(queries)
}

/// Streams what `produce` sends.
fn stream<F>(produce: impl FnOnce(Sender<pb::Chunk>) -> F) -> ChunkReply
where
    F: Future<Output = Result<(), Status>> + Send + 'static,
{
    Ok(Response::new(respond(produce)))
}
