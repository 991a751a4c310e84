//! Reading all N answers at once, stripe by stripe, through cuts and restarts.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mupir_core::internal::{ClassId, Query, Round};
use mupir_wire::internal::{ChunkBuffer, Link, LinkCause, LinkError, Need, Patience};
use mupir_wire::pb;
use tokio::time::sleep;

use crate::databases::backlog::{Answer, Backlog, End};
use crate::databases::combiner::{Combiner, Faults, Input};
use crate::databases::fleet::{Fleet, Reached};
use crate::error::Error;

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// A round that is drawn, with each database's queries.
pub(crate) struct Drawn {
    pub(crate) round: Arc<Round>,
    pub(super) queries: Vec<Vec<(ClassId, Query)>>,
    /// What they need a database to know.
    pub(super) need: Option<Need>,
}

/// The answers of one round, as they are decoded.
pub struct Answers {
    /// From each database in order. Under the threshold code, each stands for one combined symbol instead.
    pub streams: Vec<Answer>,
    /// The databases that the round did without.
    pub faults: Faults,
}

/// How the answers of a round are read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reading {
    /// A stripe is read once the one before has been taken, and a cut answer is resumed.
    OnDemand,
    /// All is read at once, whoever takes it. A cut fails the round, since the next one is due anyway.
    Steady {
        /// How long each database has for all of its answers and their end.
        deadline: Duration,
    },
}

/// Reads one database's answers.
struct AnswerReader {
    fleet: Arc<Fleet>,
    /// What the queries need a database to know.
    need: Option<Need>,
    /// What is still to come: the same queries, less the stripes that were handed on.
    queries: Vec<(ClassId, Query)>,
    stripes: Backlog,
    /// For the present trouble, if no stripe has come since it began.
    outage: Option<Patience>,
    /// Whether a combiner takes its answers, and so counts its faults.
    has_combiner: bool,
}

impl Answers {
    /// Sends each database its queries. Stripes that have to wait may do so on the disk of `folder`.
    pub(crate) fn start(
        fleet: &Arc<Fleet>,
        links: &[Reached],
        drawn: Drawn,
        reading: Reading,
        folder: &Path,
    ) -> Self {
        let Drawn { round, queries, need } = drawn;
        let batches = round.schedule().batches();
        let all_stripes: u64 = batches.iter().map(|batch| batch.segment().stripe_count()).sum();
        let is_combined = batches.iter().any(|batch| batch.code().combines_answers());
        let has_combiner = is_combined || links.iter().any(Result::is_err);
        let room = if reading == Reading::OnDemand { 1 } else { all_stripes };

        let mut inputs: Vec<Input> = Vec::new();
        for ((reached, queries), database) in
            links.iter().zip(queries).zip(&fleet.servers.databases)
        {
            inputs.push(match reached.clone() {
                Ok(link) => {
                    let (stripes, receiver) =
                        Backlog::new(if is_combined { all_stripes } else { room }, folder);
                    let reader = AnswerReader {
                        fleet: fleet.clone(),
                        need,
                        queries,
                        stripes,
                        outage: None,
                        has_combiner,
                    };
                    let server = link.server.clone();
                    let answer =
                        Answer { stripes: receiver, end: End::spawn(reader.run(link, reading)) };
                    Input { server, answer: Some(answer), fault: None }
                }
                Err(error) => Input { server: database.clone(), answer: None, fault: Some(error) },
            });
        }
        let faults = Faults::default();
        if !has_combiner {
            let streams = inputs.into_iter().filter_map(|input| input.answer).collect();
            return Self { streams, faults };
        }

        let (outputs, receivers): (Vec<Backlog>, Vec<_>) =
            links.iter().map(|_| Backlog::new(room, folder)).unzip();
        let combiner = Combiner {
            round,
            inputs,
            outputs,
            faults: faults.clone(),
            servers: fleet.servers.clone(),
            timeout: fleet.dialer.timeout(),
        };
        let end = End::spawn(combiner.run());
        let streams = receivers.into_iter().map(|stripes| Answer { stripes, end: end.clone() });
        Self { streams: streams.collect(), faults }
    }

    /// Waits for every stream to end. A failure at one database cuts no other's short.
    pub async fn ended(&mut self) -> Result<(), Error> {
        join_all(self.streams.iter().map(|answer| answer.end.clone().wait()))
            .await
            .into_iter()
            .collect()
    }
}

impl AnswerReader {
    async fn run(mut self, link: Link, reading: Reading) -> Result<(), Error> {
        let result = match reading {
            Reading::OnDemand => self.read_past_cuts(link).await,
            Reading::Steady { deadline } => self.read_within(deadline, link).await,
        };
        if let Err(error) = &result
            && !self.has_combiner
        {
            self.fleet.servers.count_fault(error);
        }
        result
    }

    async fn read_past_cuts(&mut self, link: Link) -> Result<(), Error> {
        let mut server = link.server.clone();
        let mut pause = FIRST_PAUSE;
        let mut result = self.read(link).await;
        while let Err(error) = result {
            if self.queries.is_empty() && error.is_transient() {
                break;
            }
            let first = self.outage.is_none();
            let timeout = self.fleet.dialer.timeout();
            let outage = self.outage.get_or_insert_with(|| Patience::new(timeout));
            if error.is_cut() && !outage.is_spent() {
                if first {
                    tracing::warn!(%error, "trying again");
                    pause = FIRST_PAUSE;
                }
                sleep(pause).await;
                pause = LONGEST_PAUSE.min(2 * pause);
            } else if let Some(standby) = self.fleet.standby_after(&error) {
                server = standby;
                self.outage = None;
            } else if first && error.is_stall() {
                tracing::warn!(%error, "trying a new connection");
            } else {
                return Err(error);
            }
            result = match self.fleet.link(&server).await {
                Ok(link) => self.read(link).await,
                Err(error) => Err(error),
            };
        }
        Ok(())
    }

    async fn read_within(&mut self, deadline: Duration, link: Link) -> Result<(), Error> {
        let server = link.server.clone();
        match Patience::within(deadline, self.read(link)).await {
            Some(result) => result,
            None => Err(server.failure(LinkError::Overdue(deadline)).into()),
        }
    }

    async fn read(&mut self, link: Link) -> Result<(), Error> {
        if let Some(need) = self.need {
            link.require(need)?;
        }
        while let Some(request) = pb::AnswerRequest::first(&self.queries) {
            self.call(&link, request).await?;
        }
        Ok(())
    }

    /// Reads the answers to `request`, which has the first of the queries.
    async fn call(&mut self, link: &Link, request: pb::AnswerRequest) -> Result<(), Error> {
        let later = self.queries.len() - request.count();
        let mut chunks = link.answer(request).await?;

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
            self.outage = None;
            self.stripes.push(answer, &link.server).await?;
        }
        while pieces.pending.is_empty() {
            let Some(data) = chunks.next().await? else { return Ok(()) };
            pieces.pending = data;
        }
        Err(link.broke("a wrong answer, longer than its query calls for").into())
    }
}
