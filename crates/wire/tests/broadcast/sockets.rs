//! The drivers over real sockets. Loopback's broadcast address never leaves the host.
#![cfg(target_os = "linux")]

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::stream::{self, Stream};
use mupir_wire::broadcast::{
    BroadcastSettings, Broadcaster, Fallback, Heard, ListenerPath, Outcome, SocketError,
    Subscription, TransferError, listen,
};
use mupir_wire::pb;
use tokio::sync::mpsc;

use crate::network::payload;

const EVERYONE: Ipv4Addr = Ipv4Addr::new(127, 255, 255, 255);

/// What both ends made of one listener's transfer.
struct Attended {
    outcome: Outcome,
    heard: Heard,
    bytes: Vec<u8>,
}

fn free_address() -> SocketAddr {
    UdpSocket::bind((EVERYONE, 0)).unwrap().local_addr().unwrap()
}

fn broadcaster(address: SocketAddr) -> Broadcaster {
    Broadcaster::open(BroadcastSettings {
        interface: "lo".parse().ok(),
        ..BroadcastSettings::new(address)
    })
    .unwrap()
}

fn messages<T>(mut receiver: mpsc::Receiver<T>) -> impl Stream<Item = T> {
    stream::poll_fn(move |context| receiver.poll_recv(context))
}

/// Plays both ends of a control channel.
async fn attend(subscription: Subscription, offer: pb::Offer) -> Attended {
    let (report, feedback) = mpsc::channel(1);
    let (notify, notices) = mpsc::channel(1);
    let (sink, mut blocks) = mpsc::channel::<Bytes>(1);
    let mut bytes = Vec::new();
    let (outcome, heard, ()) = tokio::join!(
        subscription.serve(messages(feedback), |notice| notify.send(notice)),
        listen(offer, (Ipv4Addr::LOCALHOST, 0).into(), messages(notices), report, sink),
        async {
            while let Some(block) = blocks.recv().await {
                bytes.extend_from_slice(&block);
            }
        }
    );
    Attended { outcome, heard, bytes }
}

async fn attend_as_offered(subscription: Subscription) -> Attended {
    let offer = subscription.offer();
    attend(subscription, offer).await
}

async fn broadcast(broadcaster: &Broadcaster, data: Bytes, listeners: usize) -> Vec<Attended> {
    let (transfer, subscriptions) =
        broadcaster.transfer(data.len() as u64, &vec![ListenerPath::default(); listeners]).unwrap();
    let pieces: Vec<_> = data.chunks(100_001).map(Bytes::copy_from_slice).collect();
    let sending = tokio::spawn(transfer.run(stream::iter(pieces)));
    let tasks =
        subscriptions.into_iter().map(|subscription| tokio::spawn(attend_as_offered(subscription)));
    let all: Vec<_> = join_all(tasks).await.into_iter().map(Result::unwrap).collect();
    sending.await.unwrap().unwrap();
    for Attended { outcome, heard, bytes } in &all {
        // On a busy machine datagrams may come too late. What did arrive must still be right.
        match outcome {
            Outcome::Done => assert!(*bytes == data && heard.fallback.is_none()),
            Outcome::FellBack { reason, .. } => assert!(
                matches!(
                    reason,
                    Fallback::Late | Fallback::Slow | Fallback::Deaf | Fallback::Lossy
                ),
                "{reason:?}"
            ),
        }
        assert!(data.starts_with(bytes) && heard.delivered == bytes.len() as u64);
    }
    all
}

#[tokio::test]
async fn listeners_share_a_port_and_each_gets_the_stream() {
    let broadcaster = broadcaster(free_address());
    for length in [0, 1, 3 << 20] {
        broadcast(&broadcaster, payload(length), 3).await;
    }
    let totals = broadcaster.totals();
    assert!(totals.fallbacks > 0 || (totals.bytes > 3 << 20 && totals.datagrams > totals.repairs));
}

#[tokio::test]
async fn transfers_and_sites_share_an_address() {
    let address = free_address();
    let (here, there) = (broadcaster(address), broadcaster(address));
    let data = payload(1 << 20);
    let (first, ..) = tokio::join!(
        broadcast(&here, data.clone(), 2),
        broadcast(&here, data.slice(1..), 1),
        broadcast(&there, data.slice(2..), 1)
    );
    assert!(first[0].heard.counts.dropped > 0);
}

#[tokio::test]
async fn the_deaf_and_the_absent_do_not_stop_the_others() {
    let broadcaster = broadcaster(free_address());
    let data = payload(100_000);
    let (transfer, mut subscriptions) =
        broadcaster.transfer(data.len() as u64, &[ListenerPath::default(); 3]).unwrap();
    let (good, deaf) = (subscriptions.remove(0), subscriptions.remove(0));
    drop(subscriptions);
    let other_key = pb::Offer { key: vec![0; 32].into(), ..deaf.offer() };

    let (sent, good, deaf) = tokio::join!(
        transfer.run(stream::iter([data.clone()])),
        attend_as_offered(good),
        attend(deaf, other_key)
    );
    assert!(good.bytes == data);
    assert_eq!(deaf.outcome, Outcome::FellBack { reason: Fallback::Deaf, confirmed: 0 });
    assert_eq!(deaf.heard.fallback, Some(Fallback::Deaf));
    assert_eq!(sent.unwrap().fallbacks, 2);
}

#[tokio::test]
async fn a_bad_offer_or_a_taken_port_is_a_reason_to_fall_back() {
    let taken = UdpSocket::bind((EVERYONE, 0)).unwrap();
    let broadcaster = broadcaster(taken.local_addr().unwrap());
    let changes: [fn(&mut pb::Offer); 8] = [
        |_| {},
        |offer| offer.address = "127.0.0.1:7".into(),
        |offer| offer.address.clear(),
        |offer| offer.key.clear(),
        |offer| offer.length = u64::MAX,
        |offer| offer.shard_bytes = 0,
        |offer| offer.block_shards = u32::MAX,
        |offer| offer.window_blocks = 0,
    ];
    for change in changes {
        let (transfer, mut subscriptions) =
            broadcaster.transfer(10, &[ListenerPath::default(); 1]).unwrap();
        let mut offer = subscriptions[0].offer();
        change(&mut offer);
        let (sent, attended) =
            tokio::join!(transfer.run(stream::pending()), attend(subscriptions.remove(0), offer));
        assert!(matches!(attended.heard.fallback, Some(Fallback::Offer(_) | Fallback::Socket(_))));
        assert_eq!(attended.outcome, Outcome::FellBack { reason: Fallback::Left, confirmed: 0 });
        assert_eq!(sent.unwrap().datagrams, 0);
    }
}

#[tokio::test]
async fn a_short_source_or_a_dropped_transfer_drops_everyone() {
    let broadcaster = broadcaster(free_address());
    let (transfer, mut subscriptions) =
        broadcaster.transfer(10, &[ListenerPath::default(); 1]).unwrap();
    let (sent, attended) = tokio::join!(
        transfer.run(stream::iter([payload(9)])),
        attend_as_offered(subscriptions.remove(0))
    );
    assert!(matches!(sent, Err(TransferError::Source)));
    assert_eq!(attended.heard.fallback, Some(Fallback::Stopped));

    let (_, mut subscriptions) = broadcaster.transfer(10, &[ListenerPath::default(); 1]).unwrap();
    assert_eq!(
        attend_as_offered(subscriptions.remove(0)).await.heard.fallback,
        Some(Fallback::Stopped)
    );
}

#[tokio::test]
async fn bad_settings_are_refused_and_keys_are_fresh_and_hidden() {
    let good = BroadcastSettings::new(free_address());
    let refusal = |settings| Broadcaster::open(settings).err().unwrap();
    let unicast = BroadcastSettings::new((Ipv4Addr::LOCALHOST, 7).into());
    assert!(matches!(refusal(unicast), SocketError::Unicast(_)));
    assert!(matches!(refusal(BroadcastSettings::new((EVERYONE, 0).into())), SocketError::Port));
    assert!(matches!(refusal(BroadcastSettings { hops: 0, ..good.clone() }), SocketError::Hops));
    let unknown = BroadcastSettings { interface: "no-such-thing".parse().ok(), ..good.clone() };
    assert!(matches!(refusal(unknown), SocketError::Interface(_)));

    let broadcaster = Broadcaster::open(good).unwrap();
    assert!(matches!(
        broadcaster.transfer(u64::MAX, &[ListenerPath::default(); 1]),
        Err(TransferError::Length(_))
    ));
    let offer = || broadcaster.transfer(1, &[ListenerPath::default(); 1]).unwrap().1[0].offer();
    assert_ne!(offer().key, offer().key);
    assert_eq!(format!("{:?}", offer()), "Offer { .. }");
}
