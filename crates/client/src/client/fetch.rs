//! Fetching some messages, checked. Every read of a client goes through here.

use std::path::PathBuf;
use std::sync::Arc;

use futures_util::future::join_all;
use mupir_wire::internal::{blocking, finished, lock};
use tokio::task::JoinSet;

use crate::cache::file::Cache;
use crate::cache::output::Output;
use crate::client::going_on::EarlierCall;
use crate::client::handle::{Client, Inner};
use crate::client::messages::AtHand;
use crate::error::{Error, ServerError};
use crate::options::Options;
use crate::report::Summary;
use crate::retrieve::delivery::{Checked, Fetch, Progress, Reference, Unchecked};
use crate::retrieve::order::{Order, Rounding, Span};
use crate::retrieve::policy::Policy;

/// The messages that one user needs.
pub(crate) struct Needs {
    pub(crate) cache: Cache,
    pub(crate) spans: Vec<Span>,
    /// The files that they are for.
    pub(crate) names: Vec<String>,
    /// Whether those come from a folder or a pattern.
    pub(crate) is_expanded: bool,
    /// The messages wait in an unfinished file for this path, or else in a temporary place.
    pub(crate) path: Option<PathBuf>,
    /// Set if they are a later part of a stream.
    pub(crate) earlier_call: Option<EarlierCall>,
    pub(crate) purpose: Purpose,
}

/// Why messages are needed, which decides what their call may do to a steady round.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// Someone waits for them.
    Reading,
    /// They only keep a lingering clock running, for a read that needed no round.
    Activity,
    /// They go into the store.
    Storing,
}

impl Needs {
    /// The `spans` of `cache`, for no file.
    pub(crate) fn new(cache: &Cache, spans: Vec<Span>, purpose: Purpose) -> Self {
        let cache = cache.clone();
        Self {
            cache,
            spans,
            names: Vec::new(),
            is_expanded: false,
            path: None,
            earlier_call: None,
            purpose,
        }
    }
}

/// What came of some [`Needs`].
pub(crate) struct Fetched {
    pub(crate) checked: Result<Checked, Error>,
    /// The unfinished file for their path.
    pub(crate) output: Option<Output>,
    /// How many requests they made, and what their rounds moved.
    pub(crate) requests: u32,
    pub(crate) summary: Summary,
}

impl Client {
    /// Fetches all `needs` together, and checks each on its own. All that could go wrong locally is found
    /// before anything is sent, and the client is let go of before anything is checked.
    pub(crate) async fn fetch(
        self,
        needs: Vec<Needs>,
        policy: Policy,
    ) -> Result<Vec<Fetched>, Error> {
        let Inner { options, failed, verifier, at_hand, .. } = &*self.inner;
        let (options, failed, damage) = (options.clone(), failed.clone(), verifier.damage());
        let at_hand = at_hand.clone();
        let (needs, prepared, at_hand) = blocking(move || {
            let prepared = prepare(&needs, policy, &options, &at_hand);
            (needs, prepared, at_hand)
        })
        .await;
        let (mut fetches, outputs): (Vec<Fetch>, Vec<Option<Output>>) =
            prepared?.into_iter().unzip();
        for (fetch, needs) in fetches.iter_mut().zip(&needs) {
            fetch.is_passive = needs.purpose == Purpose::Storing || failed.has_any(&needs.names);
            fetch.is_filler = needs.purpose != Purpose::Reading;
        }

        let client = Arc::downgrade(&self.inner);
        let earlier_call = needs.first().and_then(|needs| needs.earlier_call.clone());
        let noted_rounds = self.noted_rounds.clone();
        let downloaded = self.download(fetches.clone(), policy, earlier_call).await?;
        // Reading a whole cache is a burst of work, which may follow a failed check only unseen.
        let is_unseen = client.strong_count() == 0;

        let mut checks = Vec::new();
        let all = needs.into_iter().zip(fetches).zip(outputs).zip(downloaded);
        for (((needs, fetch), output), (unchecked, summary)) in all {
            if let Some(noted) = noted_rounds.as_ref().filter(|_| needs.purpose == Purpose::Reading)
            {
                lock(noted).extend(&summary.rounds);
            }
            let (failed, damage, at_hand) = (failed.clone(), damage.clone(), at_hand.clone());
            checks.push(blocking(move || {
                let mut checked = unchecked.check();
                if let Err(Error::Server(ServerError::WrongAnswer(_))) = checked {
                    if policy.lingers() {
                        failed.add(&needs.names);
                    }
                    let verdict =
                        if is_unseen { needs.cache.verify() } else { damage.check(&needs.cache) };
                    checked = verdict.and(checked);
                }
                for page in checked.iter().flat_map(|checked| &checked.hash_pages) {
                    at_hand.recent_pages.keep(&page.to_vec().into());
                }
                Fetched { checked, output, requests: fetch.order.requests, summary }
            }));
        }
        Ok(join_all(checks).await)
    }

    async fn download(
        self,
        fetches: Vec<Fetch>,
        policy: Policy,
        earlier_call: Option<EarlierCall>,
    ) -> Result<Vec<(Unchecked, Summary)>, Error> {
        let work = async move {
            match policy.goes_on() {
                true => self.download_past_trouble(fetches, earlier_call).await,
                false => self.inner.route.download(fetches, &self.inner.options).await,
            }
        };
        if policy.outlives_caller() {
            return finished(tokio::spawn(work).await).await;
        }
        let mut ends_with_caller = JoinSet::new();
        ends_with_caller.spawn(work);
        finished(ends_with_caller.join_next().await.expect("it has a task")).await
    }
}

/// The fetch for each of `needs`, with the unfinished file for its path. It blocks.
fn prepare(
    needs: &[Needs],
    policy: Policy,
    options: &Options,
    at_hand: &AtHand,
) -> Result<Vec<(Fetch, Option<Output>)>, Error> {
    let mut orders: Vec<Order> = Vec::new();
    let mut references: Vec<Reference> = Vec::new();
    for Needs { cache, spans, is_expanded, .. } in needs {
        let reference = at_hand.reference(cache, spans);
        let mut spans = spans.clone();
        spans.extend(reference.pages.iter().map(|page| Span::single(page.message)));
        references.push(reference);
        orders.push(Order::new(cache, &spans, Rounding::new(policy, *is_expanded, options))?);
    }
    let progress = Progress::new(orders.iter().map(|order| order.bytes).sum(), options);
    let mut prepared = Vec::new();
    for ((Needs { cache, path, .. }, order), reference) in needs.iter().zip(orders).zip(references)
    {
        let output = match path {
            Some(path) => Some(Output::create(path, options.overwrite)?),
            None => None,
        };
        let fetch =
            Fetch::new(cache.clone(), order, reference, policy, output.as_ref(), progress.clone())?;
        prepared.push((fetch, output));
    }
    Ok(prepared)
}
