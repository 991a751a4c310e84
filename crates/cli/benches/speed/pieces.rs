//! What pieces cost on real folders, in counted bytes.

use std::path::Path;
use std::time::Duration;

use futures_util::future::join_all;
use mupir_client::{Client, Entry, Settings, Target};

use crate::figure;
use crate::support::spy::RUNTIME;
use crate::support::{Lab, Server, dbs};

/// It is Debian's package python3.11-doc.
pub(crate) const PYTHON_DOCS: &str = "/usr/share/doc/python3.11/html";
pub(crate) const USERS: u32 = 30;

/// `folder` in pieces, on two databases.
pub(crate) fn publish(folder: &str, message_size: &str) -> (Lab, [Server; 2]) {
    assert!(Path::new(folder).is_dir(), "{folder} is missing; install it");
    let lab = Lab::new();
    lab.run(&format!("pack {folder} -o lib.pack --message-size {message_size} --compress")).ok();
    let databases = lab.databases();
    (lab, databases)
}

/// A client for each of `count` users, with its cache filled.
pub(crate) async fn users(lab: &Lab, coordinator: &Server, count: u32) -> Vec<Client> {
    let mut clients = Vec::new();
    for user in 1..=count {
        let client = Client::coordinator(coordinator).overwrite(true).connect().await.unwrap();
        client.fill(lab.path(&format!("c{user}")), user, None).await.unwrap();
        clients.push(client);
    }
    clients
}

pub(crate) async fn entries(client: &Client) -> Vec<Entry> {
    client.manifest().await.unwrap().entries().map(Result::unwrap).collect()
}

/// Fetches every file of each folder in a round of its own.
pub(crate) fn folders() {
    for folder in [PYTHON_DOCS, "/usr/include", "/usr/share/doc"] {
        let (lab, databases) = publish(folder, "auto");
        RUNTIME.block_on(async {
            let client = Client::direct(&databases)
                .skip_absent(true)
                .window(Duration::ZERO)
                .connect()
                .await
                .unwrap();
            let mut settings = Settings::new(USERS, "25%".parse().unwrap());
            settings.asking = Some(1);
            client.fill(lab.path("cache"), 1, Some(&settings)).await.unwrap();
            let payload = || client.traffic().iter().map(|link| link.payload_bytes).sum::<u64>();
            let before = payload();
            let entries = entries(&client).await;
            for Entry { name, .. } in &entries {
                assert!(
                    client.get_bytes(name).await.unwrap()
                        == std::fs::read(Path::new(folder).join(name)).unwrap()
                );
            }
            let bytes = entries.iter().map(|entry| entry.length).sum::<u64>() as f64;
            let pack = lab.path("lib.pack").metadata().unwrap().len() as f64 / bytes;
            let detail = format!(
                "{} files, {:.0} MB; the pack is {pack:.3} of that",
                entries.len(),
                bytes / 1e6
            );
            figure(folder, (payload() - before) as f64 / bytes, detail);
        });
    }
}

/// All that each link carries in both directions beside the payload, when every user asks for a file.
pub(crate) fn overhead() {
    let (lab, databases) = publish(PYTHON_DOCS, "16KiB");
    let coordinator = lab.server(&format!(
        "coordinate {} --users {USERS} --memory 25% --window 1h",
        dbs(&databases)
    ));
    RUNTIME.block_on(async {
        let clients = users(&lab, &coordinator, USERS).await;
        for name in ["about.html", "library/os.html"] {
            let save = |(user, client): (usize, &Client)| {
                client.save(&[name], Target::File(lab.path(&format!("out-{user}"))))
            };
            let report =
                join_all(clients.iter().enumerate().map(save)).await.swap_remove(0).unwrap();
            for (link, traffic) in [
                ("databases' links", &report.databases[..]),
                ("site link", report.local.as_slice()),
            ] {
                let payload: u64 = traffic.iter().map(|one| one.payload_bytes).sum();
                let wire: u64 =
                    traffic.iter().map(|one| one.wire_bytes_down + one.wire_bytes_up).sum();
                let detail =
                    format!("{payload} bytes of payload, in messages of {}", report.message_bytes);
                figure(
                    &format!("{name}, {link}"),
                    (wire - payload) as f64 / payload as f64,
                    detail,
                );
            }
        }
    });
}
