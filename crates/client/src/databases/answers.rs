//! Reading all N answers at once, stripe by stripe, through cuts and restarts.
//!
//! Nothing here sees a demand or a decoded byte, so nothing that a database observes can depend on
//! one.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use mupir_core::LibraryId;
use mupir_core::internal::{Part, Query, Stripe};
use mupir_wire::pb;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::databases::fleet::{Fleet, is_cut, is_transient};
use crate::databases::link::{Link, Pieces};
use crate::error::Error;

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// The answers of one round. Dropping it closes the connections.
pub(crate) struct Answers {
    stripes: Vec<mpsc::Receiver<Result<Bytes, Error>>>,
    _readers: JoinSet<()>,
}

/// Reads one database's answer.
struct Reader {
    fleet: Arc<Fleet>,
    library: LibraryId,
    /// What is still to come: the same queries, less the stripes that were handed on.
    queries: Vec<Query>,
    stripes: mpsc::Sender<Result<Bytes, Error>>,
    /// When the trouble began, if no stripe has come since.
    failing_since: Option<Instant>,
}

impl Answers {
    /// Sends each database its queries.
    pub(crate) fn start(
        fleet: &Arc<Fleet>,
        library: LibraryId,
        requests: impl Iterator<Item = (Link, Vec<Query>)>,
    ) -> Self {
        let mut readers = JoinSet::new();
        let start = |(link, queries): (Link, Vec<Query>)| {
            let (stripes, receiver) = mpsc::channel(1);
            let fleet = fleet.clone();
            let mut reader = Reader { fleet, library, queries, stripes, failing_since: None };
            readers.spawn(async move {
                if let Err(error) = reader.run(link).await {
                    let _ = reader.stripes.send(Err(error)).await;
                }
            });
            receiver
        };
        Self { stripes: requests.map(start).collect(), _readers: readers }
    }

    /// Each database's answer for the next stripe. `packets` says how many each sends for one.
    pub(crate) async fn next(&mut self, packets: &[usize]) -> Result<Vec<Bytes>, Error> {
        let mut answers = Vec::new();
        for (stripes, &packets) in self.stripes.iter_mut().zip(packets) {
            answers.push(match packets {
                0 => Bytes::new(),
                _ => {
                    stripes.recv().await.expect("a reader ends with its last stripe or an error")?
                }
            });
        }
        Ok(answers)
    }

    /// Waits for every stream to end.
    pub(crate) async fn finish(mut self) -> Result<(), Error> {
        for stripes in &mut self.stripes {
            stripes.recv().await.transpose()?;
        }
        Ok(())
    }
}

/// The packets that each database sends for a stripe of `part`.
pub(crate) fn packets(part: Part) -> Vec<usize> {
    part.group_packets(0).into_iter().map(|(_, all)| all).collect()
}

/// Every stripe of a plan's `parts` in order, with the index of its part.
pub(crate) fn stripes(parts: &[Part]) -> impl Iterator<Item = (usize, Stripe)> + Send + use<'_> {
    let of_part =
        |index: usize| parts[index].segment().stripes().map(move |stripe| (index, stripe));
    (0..parts.len()).flat_map(of_part)
}

impl Reader {
    async fn run(&mut self, link: Link) -> Result<(), Error> {
        let (mut server, mut pause) = (link.server.clone(), FIRST_PAUSE);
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
                Ok((link, _)) => self.read(link).await,
                Err(error) => Err(error),
            };
        }
        Ok(())
    }

    async fn read(&mut self, link: Link) -> Result<(), Error> {
        if self.queries.is_empty() {
            return Ok(());
        }
        let request = pb::AnswerRequest::new(self.library, &self.queries);
        let sending =
            link.connection.sending(self.queries.iter().map(|query| query.selectors().len()).sum());
        let response = sending.wait(link.database().answer(request)).await;
        let mut chunks =
            link.chunks(response.map_err(|error| link.server.fault(error))?.into_inner());
        let mut pieces = Pieces::default();
        while let Some(query) = self.queries.first_mut() {
            let Some(stripe) = query.segment().stripes().next() else { break };
            match pieces.take(query.answer_packets() as usize * stripe.packet_bytes) {
                Some(answer) => {
                    *query = query.skip(1);
                    self.queries.retain(|query| query.segment().length() > 0);
                    self.failing_since = None;
                    // No one listens only when this task is about to be dropped.
                    let _ = self.stripes.send(Ok(answer)).await;
                }
                None => {
                    let short = || link.broke("a wrong answer, shorter than its query calls for");
                    pieces.pending = chunks.next().await?.ok_or_else(short)?;
                    link.server.count_payload(&pieces.pending);
                }
            }
        }
        while pieces.pending.is_empty() {
            let Some(data) = chunks.next().await? else { return Ok(()) };
            pieces.pending = data;
        }
        Err(link.broke("a wrong answer, longer than its query calls for"))
    }
}
