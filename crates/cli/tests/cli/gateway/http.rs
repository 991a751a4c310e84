//! A running gateway, and an HTTP client that sends exactly the bytes that it is given.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use crate::support::{Lab, Process, until};

/// Quick rounds, with a timeout that no busy machine reaches.
pub(crate) const STEADY: &str = "--steady 40Mbit --window 100ms --timeout 60s";
pub(crate) const PACK: &str = "pack lib -o lib.pack --message-size 4KiB --compress";
/// Rounds for [`large_library`].
pub(crate) const FAST: &str = "--steady 100Mbit --window 100ms --timeout 60s";
/// It is more than the sockets and the reading ahead can hold.
pub(crate) const LARGE_BYTES: usize = 20 << 20;
/// It turns a hang into a failure.
const DEADLINE: Duration = Duration::from_secs(120);

pub(crate) struct Gateway {
    pub(crate) process: Process,
    pub(crate) address: String,
}

pub(crate) struct Reply {
    pub(crate) status: u16,
    pub(crate) head: String,
    pub(crate) body: Vec<u8>,
}

/// `files` in `lib`, packed in compressed pieces as `lib.pack`.
pub(crate) fn library(files: &[(&str, &[u8])]) -> Lab {
    let lab = Lab::new();
    for (name, bytes) in files {
        lab.write(&format!("lib/{name}"), bytes);
    }
    lab.run(PACK).ok();
    lab
}

/// The files `large` and `small`, in messages that an unoptimised build decodes quickly.
pub(crate) fn large_library(large: &[u8]) -> Lab {
    let lab = Lab::new();
    lab.write("lib/large", large);
    lab.write("lib/small", b"small");
    lab.run("pack lib -o lib.pack --message-size 128KiB").ok();
    lab
}

impl Gateway {
    pub(crate) fn start(lab: &Lab, flags: &str) -> Self {
        Self::of(lab.spawn(&format!("gateway --listen 127.0.0.1:0 {flags}")))
    }

    pub(crate) fn of(mut process: Process) -> Self {
        let address = until("a gateway to listen", || {
            assert!(process.child.try_wait().unwrap().is_none(), "{}", process.log());
            let output = fs::read_to_string(format!("/proc/{}/fd/1", process.child.id())).ok()?;
            Some(output.strip_prefix("listening on ")?.split_once('\n')?.0.to_owned())
        });
        Self { process, address }
    }

    pub(crate) fn get(&self, path: &str) -> Reply {
        self.ask("GET", path, &[])
    }

    pub(crate) fn ask(&self, method: &str, path: &str, headers: &[&str]) -> Reply {
        Reply::read(self.send(method, path, headers))
    }

    /// Sends a request, and reads nothing. HTTP/1.0 keeps the reply free of chunks.
    pub(crate) fn send(&self, method: &str, path: &str, headers: &[&str]) -> TcpStream {
        let mut request = format!("{method} {path} HTTP/1.0\r\n");
        if !headers.iter().any(|header| header.starts_with("Host:")) {
            request += &format!("Host: {}\r\n", self.address);
        }
        request.extend(headers.iter().flat_map(|header| [header, "\r\n"]));
        let mut socket = TcpStream::connect(&self.address).unwrap();
        socket.set_read_timeout(Some(DEADLINE)).unwrap();
        socket.write_all((request + "\r\n").as_bytes()).unwrap();
        socket
    }
}

impl Reply {
    /// All that arrives until the connection ends, or is cut.
    pub(crate) fn read(mut socket: TcpStream) -> Self {
        let mut bytes = Vec::new();
        let _ = socket.read_to_end(&mut bytes);
        Self::of(bytes)
    }

    pub(crate) fn of(mut bytes: Vec<u8>) -> Self {
        let end = bytes.windows(4).position(|four| four == b"\r\n\r\n").expect("no reply");
        let head = String::from_utf8(bytes[..end].to_vec()).unwrap();
        let status = head.split(' ').nth(1).unwrap().parse().unwrap();
        Self { status, head, body: bytes.split_off(end + 4) }
    }

    #[track_caller]
    pub(crate) fn header(&self, name: &str) -> &str {
        let start = format!("{name}: ");
        self.head.lines().find_map(|line| line.strip_prefix(&start)).expect(&self.head)
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// Whether it has fewer bytes than its head promised.
    pub(crate) fn is_cut(&self) -> bool {
        self.body.len() < self.header("content-length").parse().unwrap()
    }

    #[track_caller]
    pub(crate) fn assert_is(&self, status: u16, bytes: &[u8]) {
        assert_eq!(self.status, status, "{:.300}", self.text());
        assert_eq!(self.header("content-length"), bytes.len().to_string());
        assert!(self.body == bytes, "the {} bytes differ", self.body.len());
    }

    #[track_caller]
    pub(crate) fn assert_says(&self, status: u16, words: &str) {
        assert!(
            self.status == status && self.text().contains(words),
            "{}\n{}",
            self.head,
            self.text()
        );
    }
}
