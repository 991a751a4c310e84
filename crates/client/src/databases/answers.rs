//! Reading all N answers at once, stripe by stripe, through cuts and restarts.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use mupir_core::internal::{Batch, ClassId, Query};
use mupir_wire::pb;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::databases::fleet::{Fleet, is_cut, is_transient};
use crate::databases::link::{Link, Pieces};
use crate::error::Error;

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// The answers of one round, from each database.
pub(crate) struct Answers(Vec<Answer>);

/// One database's answers. Dropping it closes the connection.
pub(crate) struct Answer {
    stripes: mpsc::Receiver<Result<Bytes, Error>>,
    _reader: JoinSet<()>,
}

/// Reads one database's answers.
struct Reader {
    fleet: Arc<Fleet>,
    /// What the queries need a database to know.
    revision: u32,
    /// What is still to come: the same queries, less the stripes that were handed on.
    queries: Vec<(ClassId, Query)>,
    stripes: mpsc::Sender<Result<Bytes, Error>>,
    /// When the trouble began, if no stripe has come since.
    failing_since: Option<Instant>,
}

impl Answers {
    /// Sends each database its queries.
    pub(crate) fn start(
        fleet: &Arc<Fleet>,
        revision: u32,
        requests: impl Iterator<Item = (Link, Vec<(ClassId, Query)>)>,
    ) -> Self {
        let start = |(link, queries): (Link, Vec<(ClassId, Query)>)| {
            let (stripes, receiver) = mpsc::channel(1);
            let fleet = fleet.clone();
            let mut reader = Reader { fleet, revision, queries, stripes, failing_since: None };
            let mut task = JoinSet::new();
            task.spawn(async move {
                if let Err(error) = reader.run(link).await {
                    let _ = reader.stripes.send(Err(error)).await;
                }
            });
            Answer { stripes: receiver, _reader: task }
        };
        Self(requests.map(start).collect())
    }

    /// Each database's answer for the next stripe, which is one of `batch`.
    pub(crate) async fn next(&mut self, batch: &Batch) -> Result<Vec<Bytes>, Error> {
        let mut answers = Vec::new();
        for (answer, shape) in self.0.iter_mut().zip(batch.shapes()) {
            answers.push(match shape.answer_packets() {
                0 => Bytes::new(),
                _ => answer.next().await?.expect("a reader ends with its last stripe or an error"),
            });
        }
        Ok(answers)
    }

    /// Waits for every stream to end.
    pub(crate) async fn finish(self) -> Result<(), Error> {
        for mut answer in self.0 {
            answer.next().await?;
        }
        Ok(())
    }

    /// Each database's answers, to be read at its own pace.
    pub(crate) fn apart(self) -> impl Iterator<Item = Answer> {
        self.0.into_iter()
    }
}

impl Answer {
    /// The answer for the next stripe that this database sends anything for.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        self.stripes.recv().await.transpose()
    }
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
                Ok(link) => self.read(link).await,
                Err(error) => Err(error),
            };
        }
        Ok(())
    }

    async fn read(&mut self, link: Link) -> Result<(), Error> {
        link.check_revision(self.revision)?;
        while let Some(request) = pb::AnswerRequest::first(&self.queries) {
            self.call(&link, request).await?;
        }
        Ok(())
    }

    /// Reads the answers to `request`, which has the first of the queries.
    async fn call(&mut self, link: &Link, request: pb::AnswerRequest) -> Result<(), Error> {
        let (ours, later) = self.queries.split_at(request.count());
        let (upload, later) =
            (ours.iter().map(|(_, query)| query.selectors().len()).sum(), later.len());
        let response = link.connection.sending(upload).wait(link.database().answer(request)).await;
        let mut chunks =
            link.chunks(response.map_err(|error| link.server.fault(error))?.into_inner());

        let mut pieces = Pieces::default();
        while self.queries.len() > later {
            let query = &mut self.queries[0].1;
            let stripe = query.shape().segment().stripes().next().expect("no query is empty");
            let Some(answer) =
                pieces.take(query.shape().answer_packets() as usize * stripe.packet_bytes)
            else {
                let short = || link.broke("a wrong answer, shorter than its query calls for");
                pieces.pending = chunks.next().await?.ok_or_else(short)?;
                link.server.count_payload(&pieces.pending);
                continue;
            };
            *query = query.skip(1);
            if query.shape().segment().length() == 0 {
                self.queries.remove(0);
            }
            self.failing_since = None;
            // No one listens only when this task is about to be dropped.
            let _ = self.stripes.send(Ok(answer)).await;
        }
        while pieces.pending.is_empty() {
            let Some(data) = chunks.next().await? else { return Ok(()) };
            pieces.pending = data;
        }
        Err(link.broke("a wrong answer, longer than its query calls for"))
    }
}
