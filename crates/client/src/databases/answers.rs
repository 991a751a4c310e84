//! Reading all N answers at once, stripe by stripe, through cuts and restarts.

use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

use bytes::Bytes;
use futures_util::future::join_all;
use mupir_core::internal::{ClassId, Query};
use mupir_wire::internal::Feature;
use mupir_wire::pb;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::databases::fleet::{Fleet, is_cut, is_transient};
use crate::databases::link::{ChunkBuffer, Link};
use crate::error::Error;

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// The answers of one round, from each database in order.
pub struct Answers(pub Vec<Answer>);

/// One database's answers. Dropping it ends the call.
pub struct Answer {
    stripes: mpsc::Receiver<Bytes>,
    reader: JoinSet<Result<(), Error>>,
}

/// How the answers of a round are read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reading {
    /// A stripe is read once the one before has been taken, and a cut answer is resumed.
    OnDemand,
    /// All is read at once, whoever takes it. A cut fails the round, since the next one is due anyway.
    Steady,
}

/// Reads one database's answers.
struct Reader {
    fleet: Arc<Fleet>,
    /// What the queries need a database to know, and what for.
    needs: Option<(Feature, &'static str)>,
    /// What is still to come: the same queries, less the stripes that were handed on.
    queries: Vec<(ClassId, Query)>,
    stripes: mpsc::Sender<Bytes>,
    /// When the trouble began, if no stripe has come since.
    failing_since: Option<Instant>,
}

impl Answers {
    /// Sends each database its queries.
    pub(crate) fn start(
        fleet: &Arc<Fleet>,
        needs: Option<(Feature, &'static str)>,
        reading: Reading,
        requests: impl Iterator<Item = (Link, Vec<(ClassId, Query)>)>,
    ) -> Self {
        let start = |(link, queries): (Link, Vec<(ClassId, Query)>)| {
            let all_stripes: u64 =
                queries.iter().map(|(_, query)| query.shape().segment().stripe_count()).sum();
            let room = if reading == Reading::Steady { all_stripes.max(1) } else { 1 };
            let (stripes, receiver) = mpsc::channel(room as usize);
            let mut reader =
                Reader { fleet: fleet.clone(), needs, queries, stripes, failing_since: None };
            let mut task = JoinSet::new();
            task.spawn(async move {
                match reading {
                    Reading::OnDemand => reader.run(link).await,
                    Reading::Steady => reader.read(link).await,
                }
            });
            Answer { stripes: receiver, reader: task }
        };
        Self(requests.map(start).collect())
    }

    /// Waits for every stream to end. A failure at one database cuts no other's short.
    pub(crate) async fn ended(&mut self) -> Result<(), Error> {
        join_all(self.0.iter_mut().map(Answer::ended)).await.into_iter().collect()
    }
}

impl Answer {
    /// The answer for the next stripe that this database sends anything for.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        match self.stripes.recv().await {
            Some(stripe) => Ok(Some(stripe)),
            None => self.ended().await.map(|()| None),
        }
    }

    async fn ended(&mut self) -> Result<(), Error> {
        let result = self.reader.join_next().await;
        result.map_or(Ok(()), |result| result.expect("reading an answer does not panic"))
    }
}

impl Reader {
    async fn run(&mut self, link: Link) -> Result<(), Error> {
        let mut server = link.server.clone();
        let mut pause = FIRST_PAUSE;
        let mut result = self.read(link).await;
        while let Err(error) = result {
            if self.queries.is_empty() && is_transient(&error) {
                break;
            }
            let first = self.failing_since.is_none();
            let since = *self.failing_since.get_or_insert_with(Instant::now);
            if is_cut(&error) && since.elapsed() < self.fleet.dialer.timeout() {
                if first {
                    tracing::warn!(%error, "trying again");
                    pause = FIRST_PAUSE;
                }
                sleep(pause).await;
                pause = LONGEST_PAUSE.min(2 * pause);
            } else {
                server = self.fleet.take_over(error)?;
                self.failing_since = None;
            }
            result = match self.fleet.link(&server).await {
                Ok(link) => self.read(link).await,
                Err(error) => Err(error),
            };
        }
        Ok(())
    }

    async fn read(&mut self, link: Link) -> Result<(), Error> {
        self.needs.map_or(Ok(()), |(feature, purpose)| link.require(feature, purpose))?;
        while let Some(request) = pb::AnswerRequest::first(&self.queries) {
            self.call(&link, request).await?;
        }
        Ok(())
    }

    /// Reads the answers to `request`, which has the first of the queries.
    async fn call(&mut self, link: &Link, request: pb::AnswerRequest) -> Result<(), Error> {
        let later = self.queries.len() - request.count();
        let upload =
            self.queries[..request.count()].iter().map(|(_, query)| query.selectors().len()).sum();
        let response = link.connection.sending(upload).wait(link.database().answer(request)).await;
        let mut chunks =
            link.chunks(response.map_err(|error| link.server.fault(error))?.into_inner());

        let mut pieces = ChunkBuffer::default();
        while self.queries.len() > later {
            let query = &mut self.queries[0].1;
            let stripe = query.shape().segment().stripes().next().expect("no query is empty");
            let Some(answer) =
                pieces.take(query.shape().answer_packets() as usize * stripe.packet_bytes)
            else {
                let short = || link.broke("a wrong answer, shorter than its query calls for");
                pieces.pending = chunks.payload().await?.ok_or_else(short)?;

                continue;
            };
            *query = query.skip(1);
            if query.shape().segment().length() == 0 {
                self.queries.remove(0);
            }
            self.failing_since = None;
            // No one listens only when this task is about to be dropped.
            let _ = self.stripes.send(answer).await;
        }
        while pieces.pending.is_empty() {
            let Some(data) = chunks.next().await? else { return Ok(()) };
            pieces.pending = data;
        }
        Err(link.broke("a wrong answer, longer than its query calls for"))
    }
}
