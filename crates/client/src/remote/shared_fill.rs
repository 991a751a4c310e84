//! A user's side of a shared fill.

use std::sync::Arc;

use mupir_core::internal::Bitmap;
use mupir_wire::broadcast::pays;
use mupir_wire::internal::{Link, blocking};
use mupir_wire::pb::{self, round_event::Event, user_event};

use crate::cache::file::Cache;
use crate::error::Error;
use crate::fill::messages::MessageFill;
use crate::fill::needs::Fill;
use crate::options::Options;
use crate::remote::events::Events;
use crate::remote::receive::receive;
use crate::report::Reception;

/// How the try went.
#[derive(Default)]
pub(super) struct Tried {
    /// Without it, the user must fetch its own packets.
    pub(super) cache: Option<Cache>,
    pub(super) reception: Option<Reception>,
}

/// Waits for other users to fill with, unless that could not pay, or an unfinished fill can go on.
pub(super) async fn try_shared(
    link: &Link,
    fill: &Arc<Fill>,
    options: &Options,
) -> Result<Tried, Error> {
    let header = &fill.header;
    let unicast_bytes = fill.needed_bytes();
    let partial = fill.open().await?;
    let if_all_came = unicast_bytes.saturating_mul(header.plans.site().users().into());
    if !pays(fill.message_bytes(), if_all_came) || (partial.length()? > 0 && !fill.takes_messages())
    {
        return Ok(Tried::default());
    }

    let needs = user_event::Event::Needs(pb::Needs {
        user: header.user,
        library_id: header.library.0.to_vec().into(),
        messages: fill.needs.iter().map(|needs| needs.bytes().clone()).collect(),
        unicast_bytes,
    });
    let mut events = Events::call(link, needs).await?;
    let Some(event) = events.next_or_end().await? else { return Ok(Tried::default()) };
    let sent = sent(event, fill).ok_or_else(|| link.broke("a fill without the messages needed"))?;

    let filling = MessageFill::start(fill, &partial, sent).await?;
    let heard = receive(&mut events, options, filling, |filling, bytes| filling.take(&bytes)).await;
    let Ok((Some(filling), reception)) = heard else {
        // A shared fill writes out of order, so nothing can go on from it.
        partial.set_length(0)?;
        return Ok(Tried { cache: None, reception: Some(heard?.1) });
    };
    let hashes = blocking(move || filling.finish()).await?;
    Ok(Tried { cache: Some(fill.commit(partial, hashes).await?), reception: Some(reception) })
}

/// The messages that will be sent, if they include all that `fill` needs.
fn sent(event: Event, fill: &Fill) -> Option<Vec<Bitmap>> {
    let Event::Needs(sent) = event else { return None };
    let of_class = |(class, needs): (usize, &Bitmap)| {
        let messages = fill.header.plans[class].site().messages();
        let sent = Bitmap::from_bytes(sent.messages.get(class)?.clone(), messages)?;
        needs.iter().all(|message| sent.has(message)).then_some(sent)
    };
    fill.needs.iter().enumerate().map(of_class).collect()
}
