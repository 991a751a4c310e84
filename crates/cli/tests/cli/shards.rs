//! One database on several hosts, and one scan for several clients.

use mupir_wire::pb::database_client::DatabaseClient;

use crate::support::proxy::Proxy;
use crate::support::spy::{RUNTIME, Spy, channel};
use crate::support::{Lab, Server, dbs, noise, until};
use crate::updates::roll_out;

pub(crate) fn front(lab: &Lab, shards: &[impl ToString], flags: &str) -> Server {
    lab.server(&format!(
        "serve {flags} --front-of {}",
        Vec::from_iter(shards.iter().map(ToString::to_string)).join(" ")
    ))
}

fn shards<const N: usize>(lab: &Lab) -> [Server; N] {
    std::array::from_fn(|index| lab.server(&format!("serve lib.pack --shard {}/{N}", index + 1)))
}

fn await_probe(server: &Server, words: &str) {
    until(words, || server.http("/readyz").contains(words).then_some(()));
}

#[test]
fn a_front_sends_the_very_bytes_of_a_whole_database() {
    let lab = Lab::new();
    for index in 0..70 {
        lab.write(
            &format!("lib/{index}"),
            &noise(&index.to_string(), if index < 35 { 70_001 } else { 5000 }),
        );
    }
    for (pack, plan) in [
        ("--size-classes", "--scheme aligned"),
        ("--message-size 16KiB", "--scheme compact"),
        ("", "--scheme sealed"),
    ] {
        lab.run(&format!("pack lib -o lib.pack {pack}")).ok();
        let split = lab.run("split lib.pack --shards 3 -o parts --json").json();
        let [whole, other] = lab.databases::<2>();
        let parts =
            [3, 1].map(|number| lab.server(&format!("serve parts/shard-{number}-of-3.pack")));
        let second = lab.server("serve lib.pack --shard 2/3");
        let front = front(&lab, &[&parts[0], &second, &parts[1]], "");
        let spy = Spy::on(&front);
        lab.prefetch(
            &format!("--db {spy} --db {other}"),
            2,
            &format!("--memory 30% {plan} --force"),
        );
        lab.run("round --want c1=3 c2=69 -o out --force").ok();
        lab.assert_is("out/user-1/3", "3");
        lab.assert_is("out/user-2/69", "69");

        let mut seen = spy.take();
        let resumed = Vec::from_iter(
            seen.prefetches
                .iter()
                .map(|call| mupir_wire::pb::PrefetchRequest { skip: 20_001, ..call.clone() }),
        );
        seen.prefetches.extend(resumed);
        let replay = async |server: &Server| {
            let mut client = DatabaseClient::new(channel(server));
            let mut streams = Vec::new();
            for call in &seen.answers {
                streams.push(client.answer(call.clone()).await.unwrap());
            }
            let mut bytes = Vec::new();
            for call in &seen.prefetches {
                streams.extend(client.prefetch(call.clone()).await);
                for stream in streams.drain(..) {
                    let mut stream = stream.into_inner();
                    while let Some(chunk) = stream.message().await.unwrap() {
                        bytes.extend(chunk.data);
                    }
                }
            }
            bytes
        };
        let expected = RUNTIME.block_on(replay(&whole));
        assert!(!expected.is_empty() && RUNTIME.block_on(replay(&front)) == expected, "{pack}");
        let largest = split["shards"][0]["message_bytes"].as_f64().unwrap();
        assert!(3.0 * largest <= 1.2 * lab.read("lib.pack").len() as f64, "{split}");
    }
}

#[test]
fn shards_that_make_no_whole_are_named_and_nothing_is_answered() {
    let lab = Lab::sample(8, 70_000);
    let [first, second] = shards(&lab);
    let [whole] = lab.databases();
    let again = lab.server("serve lib.pack --shard 1/2");
    let of_three = lab.server("serve lib.pack --shard 2/3");
    lab.run("sample -o other --messages 8 --message-size 70001").ok();
    let foreign = lab.server("serve other --shard 2/2");
    for (shards, words) in [
        (vec![&first], "shard 2/2 is missing".to_owned()),
        (vec![&first, &again], format!("shard 1/2 is at each of {first} and {again}")),
        (vec![&first, &second, &of_three], format!("{of_three} is shard 2/3, of another split")),
        (vec![&first, &foreign], format!("shard 2/2 at {foreign} holds another library")),
        (vec![&first, &whole], format!("{whole}: it broke the protocol, with a whole library")),
    ] {
        let front = front(&lab, &shards, "");
        await_probe(&front, &words);
        assert!(front.http("/readyz").contains("503") && front.process.log().contains(&words));
        lab.run(&format!("get file-1.bin --db {front} --db {whole}")).fails(1, &[&words]);
    }
    lab.run(&format!("get file-1.bin --db {first} --db {whole}"))
        .fails(1, &["only shard 1/2", "front"]);
    lab.run("serve lib.pack --shard 0/2 --listen 127.0.0.1:0").fails(2, &["from 1"]);
    lab.run("split lib.pack --shards 2 -o .").ok();
    lab.run("serve shard-1-of-2.pack --shard 2/2 --listen 127.0.0.1:0")
        .fails(1, &["only shard 1/2"]);
    lab.run("split shard-1-of-2.pack --shards 2 -o again").fails(1, &["only shard 1/2"]);
    await_probe(&front(&lab, &["http://192.0.2.1:7000"], ""), "needs TLS");
}

#[test]
fn a_shard_that_restarts_in_mid_answer_is_resumed_and_a_replica_stands_in() {
    let lab = Lab::sample(4, 12_000_000);
    let [first, second] = shards(&lab);
    let [other] = lab.databases();
    let link = Proxy::to(&first);
    let alone = front(&lab, &[link.to_string(), second.to_string()], "");
    await_probe(&alone, "200 OK");
    link.hold_after(2_000_000);
    let get = lab.spawn(&format!("get file-3.bin --db {alone} --db {other}"));
    link.await_hold();
    let restarted = lab.server("serve lib.pack --shard 1/2");
    link.switch(&restarted);
    link.cut_after(0);
    drop(first);
    link.release();
    assert!(
        !get.wait().stderr.contains("trying again") && alone.process.log().contains("trying again")
    );
    lab.assert_is("file-3.bin", "file-3.bin");

    let replica = lab.server("serve lib.pack --shard 2/2");
    let with_replica = front(&lab, &[&restarted, &second, &replica], "");
    await_probe(&with_replica, "200 OK");
    drop(second);
    lab.run(&format!("get file-2.bin --db {with_replica} --db {other}")).ok();
    lab.assert_is("file-2.bin", "file-2.bin");
}

#[test]
fn an_update_rolls_out_shard_by_shard_by_hangups_or_by_restarts() {
    let lab = Lab::sample(8, 70_000);
    let shards = shards::<2>(&lab);
    let links = shards.each_ref().map(Proxy::to);
    let other = lab.databases::<1>();
    let front = front(&lab, &links, "");
    lab.prefetch(&format!("--db {front} {}", dbs(&other)), 1, "--memory 25%");
    lab.write("old.pack", &lab.read("lib.pack"));
    lab.write("lib/new", b"new");
    lab.run("pack lib -o lib.pack --from old.pack").ok();
    roll_out(&other);
    roll_out(&shards[..1]);
    lab.run("get file-1.bin --cache c1 --refresh").ok();
    lab.run("get new --cache c1 --refresh").fails(1, &["no file named"]);

    let restarted =
        lab.server("serve lib.pack --shard 2/2 --earlier old.pack --earlier missing.pack");
    assert!(restarted.process.log().contains("missing.pack"));
    links[1].switch(&restarted);
    let [_first, second] = shards;
    drop(second);
    lab.run("get file-2.bin --cache c1").ok();
    until("the new library", || {
        lab.run("get new --cache c1 --refresh").status.success().then_some(())
    });
    lab.assert_is("new", "new");
    lab.assert_is("file-2.bin", "file-2.bin");
}

#[test]
fn clients_share_a_scan_and_one_that_stalls_holds_back_no_other() {
    let lab = Lab::sample(12, 12_000_000);
    let servers = [(); 2].map(|()| lab.server("serve lib.pack --threads 1"));
    let link = Proxy::to(&servers[0]);
    link.hold_after(100_000);
    let stalled =
        lab.spawn(&format!("get file-12.bin --db {link} --db {} --timeout 2min", servers[1]));
    link.await_hold();
    until("a shared job", || {
        let gets = Vec::from_iter(
            (1..=8)
                .map(|file| lab.spawn(&format!("get file-{file}.bin {} --force", dbs(&servers)))),
        );
        gets.into_iter().for_each(|get| drop(get.wait().ok()));
        servers.iter().any(|server| server.metric("shared_jobs_total") > 0).then_some(())
    });
    link.release();
    stalled.wait().ok();
    for name in [1, 8, 12].map(|file| format!("file-{file}.bin")) {
        lab.assert_is(&name, &name);
    }
}

#[test]
fn a_library_that_is_not_in_memory_is_read_from_its_disk() {
    let lab = Lab::sample(100, 1_000_001);
    let forget = || lab.tool("dd", "if=lib.pack iflag=nocache count=0").ok();
    forget();
    let servers = lab.databases::<2>();
    forget();
    lab.run(&format!("get file-1.bin file-100.bin {} -o out", dbs(&servers))).ok();
    lab.assert_is("out/file-1.bin", "file-1.bin");
    lab.assert_is("out/file-100.bin", "file-100.bin");
}

#[test]
fn two_fronts_of_the_same_shards_are_one_server() {
    let lab = Lab::sample(8, 100_000);
    let shards = shards::<2>(&lab);
    let fronts = [front(&lab, &shards, ""), front(&lab, &[&shards[1], &shards[0]], "")];
    lab.run(&format!("get file-1.bin {}", dbs(&fronts))).fails(1, &["the same server"]);
}
