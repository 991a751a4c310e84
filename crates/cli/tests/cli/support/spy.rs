//! A database that passes calls on to a real one, records them, and misbehaves on request.

use std::fmt;
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use mupir_wire::internal::Stream;
use mupir_wire::pb;
use mupir_wire::pb::database_client::DatabaseClient;
use mupir_wire::pb::database_server::{Database, DatabaseServer};
use tokio::runtime::Runtime;
use tokio::sync::Notify;
use tonic::transport::{Channel, Endpoint, Server, server::TcpIncoming};
use tonic::{Request, Response, Status, Streaming};

use super::noise;

pub(crate) static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

#[derive(Clone)]
pub(crate) struct Spy {
    address: SocketAddr,
    upstream: DatabaseClient<Channel>,
    state: Arc<Mutex<State>>,
    stop: Arc<Notify>,
}

#[derive(Default)]
pub(crate) struct State {
    /// How many were opened, with or without a call.
    pub(crate) connections: usize,
    /// Each call's name and headers.
    pub(crate) calls: Vec<String>,
    /// Where each call came from, which tells its connection.
    pub(crate) callers: Vec<SocketAddr>,
    pub(crate) answers: Vec<pb::AnswerRequest>,
    /// When each of those arrived.
    pub(crate) arrivals: Vec<std::time::Instant>,
    pub(crate) prefetches: Vec<pb::PrefetchRequest>,
    /// Happens at this byte of each stream of answers or packets.
    pub(crate) fault: Option<(usize, Fault)>,
    /// Served in place of the real one.
    pub(crate) manifest: Option<Bytes>,
    /// It says that it is of the first release.
    pub(crate) is_old: bool,
    /// It says that it is of this revision, and changes nothing else.
    pub(crate) revision: Option<u32>,
    /// Every byte of the answers for this size class is replaced with noise.
    pub(crate) spoiled_class: Option<u32>,
    /// So are the answers from this number on, counted from 0.
    pub(crate) spoiled_from: Option<usize>,
    /// The answer with this number, from 0, is sent whole and never ends.
    pub(crate) unended_answer: Option<usize>,
    /// Each query gets one of these in place of its answer, while any are left.
    pub(crate) refusals: Vec<Status>,
    /// Given in place of each description.
    pub(crate) describe_refusal: Option<Status>,
    /// The libraries that it names, in place of those that it holds.
    pub(crate) listing: Option<Listing>,
    /// Given in place of the signature of each library.
    pub(crate) signature: Option<Bytes>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Listing {
    OnlyTheOldest,
    /// One that no database holds.
    OnlyAnUnknown,
    /// One that no database holds, and then its own.
    AnUnknownAsNewest,
}

#[derive(Clone, Copy)]
pub(crate) enum Fault {
    Flip,
    End,
    Repeat,
    Fail,
    Stall,
    /// It says for a minute that it is alive, and sends nothing.
    Trickle,
}

pub(crate) fn channel(address: &impl fmt::Display) -> Channel {
    let _inside = RUNTIME.enter();
    Endpoint::from_shared(format!("http://{address}")).unwrap().connect_lazy()
}

impl Spy {
    pub(crate) fn on(upstream: &impl fmt::Display) -> Self {
        let _inside = RUNTIME.enter();
        let incoming =
            TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap().with_nodelay(Some(true));
        let upstream = DatabaseClient::new(channel(upstream));
        let address = incoming.local_addr().unwrap();
        let spy = Self { address, upstream, state: Arc::default(), stop: Arc::default() };

        let counter = spy.clone();
        let incoming = incoming.inspect(move |_| counter.state().connections += 1);
        let service = DatabaseServer::new(spy.clone()).max_decoding_message_size(usize::MAX);
        let stop = spy.stop.clone().notified_owned();
        RUNTIME.spawn(Server::builder().serve_with_incoming_shutdown(service, incoming, stop));
        spy
    }

    /// Frees its sockets, and gives what it has seen.
    pub(crate) fn stop(self) -> State {
        self.stop.notify_one();
        self.take()
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// What it has seen, which it then forgets along with its fault.
    pub(crate) fn take(&self) -> State {
        std::mem::take(&mut self.state())
    }

    fn record<T>(&self, name: &str, request: Request<T>) -> T {
        let mut state = self.state();
        state.calls.push(format!("{name} {:?}", request.metadata()));
        state.callers.push(request.remote_addr().unwrap());
        request.into_inner()
    }

    fn spoil(&self, response: Response<Streaming<pb::Chunk>>) -> Response<Stream<pb::Chunk>> {
        let Some((mut at, fault)) = self.state().fault else {
            return response.map(StreamExt::boxed);
        };
        let chunk = |data: Vec<u8>| stream::iter([Ok(pb::Chunk { data: data.into() })]);
        let spoiled = response.into_inner().flat_map(move |result| {
            let mut data = result.map(|chunk| chunk.data.to_vec()).unwrap_or_default();
            let here = at;
            at = at.checked_sub(data.len()).unwrap_or(usize::MAX);
            match fault {
                Fault::End if here > usize::MAX / 2 => return stream::empty().boxed(),
                _ if here >= data.len() => {}
                Fault::Flip => data[here] ^= 1,
                Fault::End => data.truncate(here),
                Fault::Repeat => data.push(data[here]),
                Fault::Fail => {
                    let failure = async {
                        // Lets the bytes before it leave.
                        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
                        Err(Status::unavailable("a fault"))
                    };
                    return chunk(data[..here].to_vec()).chain(stream::once(failure)).boxed();
                }
                Fault::Stall => return stream::pending().boxed(),
                Fault::Trickle => {
                    let beat = |_| {
                        tokio::time::sleep(std::time::Duration::from_millis(100))
                            .map(|()| Ok(pb::Chunk::default()))
                    };
                    return stream::iter(0..600).then(beat).boxed();
                }
            }
            chunk(data).boxed()
        });
        Response::new(spoiled.boxed())
    }
}

type Chunks = Result<Response<Stream<pb::Chunk>>, Status>;

#[tonic::async_trait]
impl Database for Spy {
    type GetManifestStream = Stream<pb::Chunk>;
    type PrefetchStream = Stream<pb::Chunk>;
    type AnswerStream = Stream<pb::Chunk>;

    async fn describe(
        &self,
        request: Request<pb::DescribeRequest>,
    ) -> Result<Response<pb::Description>, Status> {
        let request = self.record("Describe", request);
        if let Some(refusal) = self.state().describe_refusal.clone() {
            return Err(refusal);
        }
        let mut description = self.upstream.clone().describe(request).await?.into_inner();
        if let Some(listing) = self.state().listing {
            listing.rewrite(&mut description);
        }
        if let Some(signature) = &self.state().signature {
            description.libraries.iter_mut().for_each(|one| one.signature = signature.clone());
        }
        if let Some(manifest) = &self.state().manifest {
            description.library_id = blake3::hash(manifest).as_bytes().to_vec().into();
            description.libraries.clear();
        }
        if let Some(revision) = self.state().revision {
            description.revision = revision;
        }
        if self.state().is_old {
            (description.revision, description.libraries) = (0, Vec::new());
        }
        Ok(Response::new(description))
    }

    async fn get_manifest(&self, request: Request<pb::ManifestRequest>) -> Chunks {
        let request = self.record("GetManifest", request);
        if let Some(data) = self.state().manifest.clone() {
            return Ok(Response::new(stream::iter([Ok(pb::Chunk { data })]).boxed()));
        }
        Ok(self.upstream.clone().get_manifest(request).await?.map(StreamExt::boxed))
    }

    async fn prefetch(&self, request: Request<pb::PrefetchRequest>) -> Chunks {
        let request = self.record("Prefetch", request);
        self.state().prefetches.push(request.clone());
        Ok(self.spoil(self.upstream.clone().prefetch(request).await?))
    }

    async fn answer(&self, request: Request<pb::AnswerRequest>) -> Chunks {
        let request = self.record("Answer", request);
        self.state().arrivals.push(std::time::Instant::now());
        self.state().answers.push(request.clone());
        if let Some(refusal) = self.state().refusals.pop() {
            return Err(refusal);
        }
        let is_spoiled = self.state().spoiled_class == Some(request.class);
        let number = self.state().answers.len().saturating_sub(1);
        let is_spoiled = is_spoiled || self.state().spoiled_from.is_some_and(|from| number >= from);
        let response = self.upstream.clone().answer(request).await?;
        if self.state().unended_answer == Some(number) {
            return Ok(response.map(|chunks| chunks.chain(stream::pending()).boxed()));
        }
        Ok(if is_spoiled { replace_with_noise(response) } else { self.spoil(response) })
    }
}

fn replace_with_noise(response: Response<Streaming<pb::Chunk>>) -> Response<Stream<pb::Chunk>> {
    let replace = |chunk: pb::Chunk| pb::Chunk { data: noise("spoiled", chunk.data.len()).into() };
    response.map(|chunks| chunks.map(move |chunk| chunk.map(replace)).boxed())
}

impl Listing {
    fn rewrite(self, description: &mut pb::Description) {
        let held = &mut description.libraries;
        let unknown = pb::Library { library_id: noise("unknown", 32).into(), ..held[0].clone() };
        match self {
            Self::OnlyTheOldest => *held = held.split_off(held.len() - 1),
            Self::OnlyAnUnknown => *held = vec![unknown],
            Self::AnUnknownAsNewest => held.insert(0, unknown),
        }
        description.library_id = held[0].library_id.clone();
        description.messages = held[0].classes[0].messages;
        description.message_bytes = held[0].classes[0].message_bytes;
    }
}

impl State {
    pub(crate) fn call_names(&self) -> Vec<&str> {
        self.calls.iter().map(|call| call.split(' ').next().unwrap()).collect()
    }

    /// Each answer request, with its selectors or keys set to zeros.
    pub(crate) fn without_selectors(&self) -> Vec<pb::AnswerRequest> {
        let mut requests = self.answers.clone();
        for request in &mut requests {
            for query in request.query.iter_mut().chain(&mut request.next) {
                query.selectors = vec![0; query.selectors.len()].into();
                query.keys = vec![0; query.keys.len()].into();
            }
        }
        requests
    }

    /// The selectors of each answer request.
    pub(crate) fn selectors(&self) -> Vec<Bytes> {
        self.answers.iter().map(|request| request.query.clone().unwrap().selectors).collect()
    }
}

impl fmt::Display for Spy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)
    }
}
