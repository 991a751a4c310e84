//! No datagram panics a listener, even one sealed with the key, and no report panics a sender.
#![no_main]

use std::time::{Duration, Instant};

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use mupir_wire::broadcast::protocol::{
    Cipher, Content, Datagram, Geometry, KEY_BYTES, Pacer, Receiver, Sender,
};
use mupir_wire::pb;

/// Numbers are mostly up to this, so that they often name a block or shard that exists.
const SMALL: u32 = 12;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = play(&mut Unstructured::new(bytes));
});

fn play(input: &mut Unstructured) -> Result<()> {
    let offer = pb::Offer {
        key: vec![0; KEY_BYTES].into(),
        length: u64::from(number(input)?) * u64::from(number(input)?),
        shard_bytes: number(input)?,
        block_shards: number(input)?,
        window_blocks: number(input)?,
        ..Default::default()
    };
    let Ok(mut receiver) = Receiver::new(&offer) else { return Ok(()) };
    let cipher = || Cipher::new(offer.transfer, &offer.key).expect("the key has the right length");
    let geometry = Geometry::from_offer(&offer).expect("the receiver took it");
    let forger = cipher();
    let mut now = Instant::now();
    let mut pacer = Pacer::new(None, false, now);
    let mut sender = Sender::new(geometry, cipher(), 2, now);

    while !input.is_empty() {
        match input.int_in_range(0..=3)? {
            0 => receiver.hear(&mut input.arbitrary::<Vec<u8>>()?),
            1 => receiver.hear(&mut forger.seal(forgery(input)?).expect("sealing works")),
            2 => sender.report(now, 1, &lie(input)?, &mut pacer),
            _ => {
                now += Duration::from_millis(input.arbitrary::<u8>()?.into());
                sender.fill(&mut vec![1; 256].into());
                for mut datagram in sender.transmit(now, &mut pacer) {
                    if input.arbitrary()? {
                        receiver.hear(&mut datagram.bytes);
                    }
                }
            }
        }
        while let Some(block) = receiver.next_block() {
            let before = receiver.delivered_bytes();
            let bytes = block.decode().expect("a block with enough shards decodes");
            receiver.confirm();
            assert_eq!(receiver.delivered_bytes(), before + bytes.len() as u64);
        }
        if let Some(report) = receiver.next_report() {
            assert!(report.missing.len() <= offer.window_blocks as usize);
            sender.report(now, 0, &report, &mut pacer);
        }
    }
    Ok(())
}

fn forgery<'a>(input: &mut Unstructured<'a>) -> Result<Datagram<'a>> {
    let content = if input.arbitrary()? {
        Content::Poll { blocks: number(input)?, shards: number(input)? }
    } else {
        let length = number(input)? as usize;
        let bytes = input.bytes(length)?;
        Content::Shard { block: number(input)?, index: number(input)? as u16, bytes }
    };
    Ok(Datagram { sequence: number(input)?, content })
}

fn lie(input: &mut Unstructured) -> Result<pb::Feedback> {
    Ok(pb::Feedback {
        newest: number(input)?,
        heard: number(input)?,
        delivered: number(input)?,
        missing: (0..input.int_in_range(0..=3)?).map(|_| number(input)).collect::<Result<_>>()?,
        leaving: false,
    })
}

fn number(input: &mut Unstructured) -> Result<u32> {
    if input.ratio(7, 8)? { input.int_in_range(0..=SMALL) } else { input.arbitrary() }
}
