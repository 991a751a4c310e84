//! The protocol on a simulated network. All times here are simulated.

use std::time::Duration;

use mupir_wire::broadcast::protocol::{Cipher, Content, Datagram, Geometry, KEY_BYTES, Receiver};
use mupir_wire::broadcast::{Fallback, Outcome};
use mupir_wire::pb;

use crate::network::{Network, Path, Run};

/// The seconds that the payload of [`Network::lan`] takes at its rate, with no overhead at all.
const IDEAL: f64 = (16 << 20) as f64 * 8.0 / 100e6;

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// Runs a transfer that every listener must finish.
#[track_caller]
fn complete(network: &Network) -> Run {
    let run = network.run();
    show(&run);
    for ending in &run.endings {
        assert_eq!(ending.outcome, Outcome::Done);
    }
    run
}

/// Runs a transfer in which the first listener takes `path` and is dropped, and the others finish.
#[track_caller]
fn drops_first(mut network: Network, path: Path, expected: &Fallback) -> Run {
    network.paths[0] = path;
    let run = network.run();
    show(&run);
    let first = &run.endings[0].outcome;
    assert!(matches!(first, Outcome::FellBack { reason, .. } if reason == expected), "{first:?}");
    assert!(run.endings[1..].iter().all(|ending| ending.outcome == Outcome::Done));
    run
}

fn show(run: &Run) {
    let Run { seconds, cost, feedback, final_rate, .. } = run;
    let (feedback, rate) = (100.0 * feedback, final_rate / 1e6);
    println!("{seconds:.3} s, {cost:.4} payloads, {feedback:.2}% feedback, {rate:.0} Mbit/s");
}

fn small(listeners: usize, loss: f64) -> Network {
    Network { length: 100_000, small_blocks: true, ..Network::lan(listeners, loss) }
}

#[test]
fn a_fixed_rate_is_kept_and_little_is_wasted() {
    for (loss, round_trip, cost, time) in
        [(0.0, 1, 1.06, 1.1), (0.02, 1, 1.1, 1.2), (0.02, 50, 1.1, 1.5)]
    {
        let run = complete(&Network { round_trip: ms(round_trip), ..Network::lan(8, loss) });
        assert!(run.cost < cost);
        assert!((IDEAL..IDEAL * time).contains(&run.seconds));
    }
}

#[test]
fn fifty_listeners_give_little_feedback() {
    assert!(complete(&Network::lan(50, 0.02)).feedback < 0.02);
}

#[test]
#[ignore = "prints figures; run it with --release and --nocapture"]
fn a_thousand_listeners() {
    for loss in [0.0, 0.02] {
        print!("1,000 listeners, each losing {loss}: ");
        complete(&Network::lan(1000, loss));
    }
}

#[test]
fn every_length_arrives() {
    for length in [0, 1, 2, 3, 1421, 1422, 1423, 512 * 1422 - 1, 512 * 1422, 512 * 1422 + 1] {
        complete(&Network { length, ..Network::lan(3, 0.1) });
    }
}

#[test]
fn loss_reordering_replays_and_forgeries_spoil_nothing() {
    let path = Path { loss: 0.05, jitter: ms(1), mischief: 0.1, ..Path::default() };
    for seed in 0..20 {
        let paths = vec![path.clone(); 3];
        let run = complete(&Network { seed, paths, rate: Some("5Mbit"), ..small(3, 0.0) });
        for ending in run.endings {
            assert!(ending.counts.dropped > 0 && ending.counts.repairs > 0);
        }
    }
}

#[test]
fn a_listener_that_is_a_little_late_catches_up() {
    let mut network = Network { length: 4 << 20, ..Network::lan(3, 0.02) };
    network.paths[0].joins_at = ms(280);
    complete(&network);
}

#[test]
fn a_listener_that_is_much_too_late_falls_back() {
    let late = |at| Path { joins_at: ms(at), ..Path::default() };
    assert!(drops_first(Network::lan(3, 0.0), late(1000), &Fallback::Lossy).cost < 1.06);
    drops_first(small(3, 0.0), late(60_000), &Fallback::Late);
}

#[test]
fn a_deaf_listener_is_found_quickly_and_costs_nothing() {
    let deaf = Path { deaf_from: Some(Duration::ZERO), ..Path::default() };
    let run = drops_first(Network::lan(3, 0.0), deaf.clone(), &Fallback::Deaf);
    assert!(run.endings[0].at < ms(600) && run.seconds < 1.1 * IDEAL && run.cost < 1.06);

    let alone = drops_first(Network::lan(1, 0.0), deaf, &Fallback::Deaf);
    assert!(alone.seconds < 0.6);
}

#[test]
fn a_listener_that_stalls_or_crawls_holds_the_others_briefly() {
    for path in [
        Path { deaf_from: Some(ms(10)), ..Path::default() },
        Path { block_time: ms(500), ..Path::default() },
    ] {
        assert!(drops_first(small(3, 0.0), path.clone(), &Fallback::Slow).seconds < 2.0);
    }
    let stuck = Path { block_time: ms(60_000), ..Path::default() };
    assert!(drops_first(small(1, 0.0), stuck, &Fallback::Slow).seconds < 6.0);
}

#[test]
fn listeners_that_are_all_slow_set_the_pace() {
    let paths = vec![Path { block_time: ms(300), ..Path::default() }; 3];
    complete(&Network { paths, ..small(3, 0.0) });
}

#[test]
fn a_liar_costs_a_bounded_amount() {
    let liar = |lie| Path { lie: Some(lie), ..Path::default() };
    let greedy = liar(|report| {
        report.missing = vec![u32::MAX; report.delivered as usize];
        report.delivered = 0;
    });
    assert!(drops_first(Network::lan(3, 0.0), greedy, &Fallback::Lossy).cost < 1.42);

    drops_first(small(3, 0.0), liar(|report| report.newest = u32::MAX), &Fallback::Confused);
    drops_first(small(3, 0.0), liar(|report| report.delivered = u32::MAX), &Fallback::Confused);
    drops_first(small(3, 0.0), liar(|report| report.missing = vec![1; 99]), &Fallback::Confused);
}

#[test]
fn a_liar_cannot_hold_the_rate_down() {
    let mut network = Network { rate: None, ..Network::lan(2, 0.0) };
    network.paths[0].lie = Some(|report| report.heard = 0);
    assert!(complete(&network).seconds < IDEAL / 0.7);
}

#[test]
fn a_source_that_pauses_is_neither_deafness_nor_congestion() {
    for pause in [50, 7000] {
        let lan = Network::lan(3, 0.02);
        let network = Network { length: 2 << 20, rate: None, source_pause: ms(pause), ..lan };
        assert!(complete(&network).final_rate >= 16e6);
    }
}

#[test]
fn the_rate_of_a_bottleneck_is_found() {
    for (capacity, queue, round_trip, loss, mebibytes) in [
        (100e6, 20, 1, 0.0, 16),
        (100e6, 2, 1, 0.02, 16),
        (100e6, 500, 1, 0.02, 16),
        (100e6, 20, 50, 0.02, 48),
        (5e6, 50, 1, 0.02, 4),
        (1e9, 5, 1, 0.02, 128),
    ] {
        let run = complete(&Network {
            length: mebibytes << 20,
            rate: None,
            capacity,
            queue: ms(queue),
            round_trip: ms(round_trip),
            ..Network::lan(2, loss)
        });
        let share = (mebibytes << 20) as f64 * 8.0 / run.seconds / capacity;
        println!("{share:.2} of the capacity");
        assert!(share > 0.7 && run.cost < 1.18 && run.final_rate < 1.3 * capacity);
    }
}

#[test]
fn what_a_key_holder_forges_out_of_range_is_dropped() {
    let key = vec![1; KEY_BYTES].into();
    let offer = pb::Offer { key, ..Geometry::new(4, usize::MAX).unwrap().to_offer() };
    let cipher = Cipher::new(offer.transfer, &offer.key).unwrap();
    let mut receiver = Receiver::new(&offer).unwrap();
    let forgeries = [
        Content::Shard { block: u32::MAX, index: 0, bytes: &[0; 4] },
        Content::Shard { block: 0, index: 2, bytes: &[0; 4] },
        Content::Shard { block: 0, index: 0, bytes: &[0; 3] },
        Content::Poll { blocks: u32::MAX, shards: 0 },
    ];
    for (sequence, content) in (1..).zip(forgeries) {
        receiver.hear(&mut cipher.seal(Datagram { sequence, content }).unwrap());
    }
    assert_eq!(receiver.counts().dropped, 4);
    assert!(receiver.next_block().is_none());
}
