//! Broadcasts on links as sites have them, between network namespaces that the tests make.
//!
//! They need root and `ip`, and pass over themselves without those.
#![cfg(target_os = "linux")]

use std::process::Command;

use crate::support::{Lab, Outcome, Process, until};

const GROUP: &str = "239.255.0.1:7100";

/// A coordinator's host and its users' host, joined by the link `site`. The first also has an `uplink`.
struct Network {
    lab: Lab,
    /// The processes that hold the two namespaces.
    hosts: [Process; 2],
}

impl Network {
    fn new() -> Option<Self> {
        let may = Command::new("unshare")
            .args(["--net", "ip", "link"])
            .output()
            .is_ok_and(|output| output.status.success());
        if !may {
            eprintln!("passed over, since no network namespace can be made");
            return None;
        }
        let lab = Lab::sample(8, 400_000);
        let hold = || {
            let process = Process::spawn(Command::new("unshare").args([
                "--net",
                "sh",
                "-c",
                "echo ready >&2; exec sleep 600",
            ]));
            until("a namespace", || process.log().contains("ready").then_some(()));
            process
        };
        let network = Self { lab, hosts: [hold(), hold()] };
        network.ip(0, "link set lo up; link add uplink type veth peer name far; link set far up; link set uplink up");
        network.ip(0, "address add 10.9.0.1/24 dev uplink; route add default via 10.9.0.2");
        network.join(1500, "10.1.0.1");
        Some(network)
    }

    fn spawn(&self, host: usize, line: &str) -> Process {
        let line = format!("--net --target {} {line}", self.hosts[host].child.id());
        Process::spawn(
            self.lab.program("nsenter", &line).env("PATH", std::env::var_os("PATH").unwrap()),
        )
    }

    fn ip(&self, host: usize, commands: &str) {
        commands
            .split(';')
            .for_each(|command| drop(self.spawn(host, &format!("ip {command}")).wait().ok()));
    }

    /// Makes the link `site`, whose users' end has this `mtu`, and whose other end this `address`.
    fn join(&self, mtu: u32, address: &str) {
        self.ip(
            0,
            &format!("link add site type veth peer name site netns {}", self.hosts[1].child.id()),
        );
        self.ip(0, &format!("address add {address}/24 dev site; link set site up"));
        self.ip(1, &format!("address add 10.1.0.9/24 dev site; link set site mtu {mtu} up"));
    }

    fn mupir(&self, host: usize, line: &str) -> Process {
        self.spawn(host, &format!("{} {line}", env!("CARGO_BIN_EXE_mupir")))
    }

    /// Two databases and a coordinator with `flags`, and the caches of its three users.
    fn start(&self, flags: &str) -> [Process; 3] {
        let plan = "--db 127.0.0.1:7001 --db 127.0.0.1:7002 --users 3 --memory 8/3";
        let up = |line: String, port: u32| {
            let server = self.mupir(0, &line);
            until("a server", || {
                self.mupir(0, &format!("health 127.0.0.1:{port}"))
                    .wait()
                    .status
                    .success()
                    .then_some(())
            });
            server
        };
        let [first, second] =
            [7001, 7002].map(|port| up(format!("serve lib.pack --listen 127.0.0.1:{port}"), port));
        for user in 1..=3 {
            self.mupir(0, &format!("prefetch {plan} --user {user} --cache c{user}")).wait().ok();
        }
        [
            first,
            second,
            up(
                format!(
                    "coordinate {plan} --window 1min --listen 0.0.0.0:7000 --insecure --broadcast {GROUP} {flags}"
                ),
                7000,
            ),
        ]
    }

    /// All three users hear a round that they ask of `address`.
    #[track_caller]
    fn assert_heard(&self, address: &str) {
        let get = |user: u32| {
            self.mupir(1, &format!("get file-{user}.bin --coordinator {address}:7000 --insecure --cache c{user} --force --json"))
        };
        let is_heard = |outcome: &Outcome| outcome.json()["broadcast"]["fallbacks"] == 0;
        // On a busy machine a user can be too late once.
        let mut tries = (0..3).map(|_| [1, 2, 3].map(get).map(Process::wait));
        assert!(tries.any(|outcomes| outcomes.iter().all(is_heard)));
        self.lab.assert_is("file-3.bin", "file-3.bin");
    }
}

#[test]
fn a_broadcast_goes_where_the_users_are_and_fits_a_narrow_link_at_either_end() {
    let Some(network) = Network::new() else { return };
    let _servers = network.start("");
    network.assert_heard("10.1.0.1");
    network.ip(1, "link set site mtu 1280");
    network.assert_heard("10.1.0.1");
    network.ip(1, "link set site mtu 1500");
    network.ip(0, "link set site mtu 1421");
    network.assert_heard("10.1.0.1");
}

#[test]
fn a_broadcast_outlasts_a_new_interface_and_a_new_address() {
    for interface in ["site", "10.1.0.1"] {
        let Some(network) = Network::new() else { return };
        let _servers = network.start(&format!("--broadcast-interface {interface}"));
        network.ip(0, "link delete site");
        network.join(1500, "10.1.0.2");
        network.assert_heard("10.1.0.2");
    }
}

#[test]
fn two_interfaces_with_one_address_are_told_apart() {
    let Some(network) = Network::new() else { return };
    network.ip(0, "address add 10.1.0.1/32 dev uplink; link add later type veth peer name last; address add 10.1.0.1/32 dev later; link set later up");
    network.ip(1, "address add 10.1.0.9/32 dev lo; link set lo up");
    let line = format!(
        "coordinate --db 127.0.0.1:1,127.0.0.1:2 --users 1 --memory 0 --listen 127.0.0.1:0 --broadcast {GROUP}"
    );
    network
        .mupir(0, &format!("{line} --broadcast-interface 10.1.0.1"))
        .wait()
        .fails(1, &["several interfaces"]);
    let _servers = network.start("");
    network.assert_heard("10.1.0.1");
}
