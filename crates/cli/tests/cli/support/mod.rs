//! A folder to run `mupir` in, and the processes that it starts. The benchmarks use these too.

pub(crate) mod proxy;
pub(crate) mod spy;

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::str::FromStr;
use std::time::{Duration, Instant};
use std::{fmt, thread};

use serde_json::Value;
use tempfile::{NamedTempFile, TempDir};

/// Far longer than anything takes: it turns a hang into a failure.
const DEADLINE: Duration = Duration::from_secs(120);

pub(crate) struct Lab(TempDir);

/// A process, killed when dropped.
pub(crate) struct Process {
    pub(crate) child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

pub(crate) struct Server {
    pub(crate) process: Process,
    pub(crate) address: String,
    metrics: String,
}

pub(crate) struct Outcome {
    pub(crate) status: ExitStatus,
    pub(crate) stdout: Vec<u8>,
    pub(crate) stderr: String,
}

impl Lab {
    pub(crate) fn new() -> Self {
        let lab = Self(tempfile::tempdir().unwrap());
        fs::create_dir(lab.path("tmp")).unwrap();
        lab
    }

    /// Noise files in `lib`, packed as `lib.pack`.
    pub(crate) fn with(files: &[(&str, usize)]) -> Self {
        let lab = Self::new();
        for (name, size) in files {
            lab.write(&format!("lib/{name}"), &noise(name, *size));
        }
        lab.run("pack lib -o lib.pack").ok();
        lab
    }

    /// `file-1.bin` and so on in `lib`, packed as `lib.pack`.
    pub(crate) fn sample(messages: u32, size: impl fmt::Display) -> Self {
        let lab = Self::new();
        lab.run(&format!("sample --out lib --messages {messages} --message-size {size}")).ok();
        lab.run("pack lib -o lib.pack").ok();
        lab
    }

    /// The paper's library: `a` and `b`.
    pub(crate) fn two(size: usize) -> Self {
        Self::with(&[("a", size), ("b", size)])
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, bytes: &[u8]) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), bytes).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    pub(crate) fn flip(&self, name: &str, at: impl FnOnce(usize) -> usize) {
        let mut bytes = self.read(name);
        let at = at(bytes.len());
        bytes[at] ^= 1;
        self.write(name, &bytes);
    }

    /// The names in a folder, sorted.
    pub(crate) fn names(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    #[track_caller]
    pub(crate) fn assert_is(&self, path: &str, name: &str) {
        assert!(self.read(path) == self.read(&format!("lib/{name}")), "{path} is not {name}");
    }

    /// Neither `path` nor an unfinished file is there.
    #[track_caller]
    pub(crate) fn assert_no(&self, path: &str) {
        assert!(!self.path(path).exists(), "{path} exists");
        assert!(!self.names("").iter().any(|name| name.starts_with(".mupir-")));
    }

    pub(crate) fn command(&self, line: &str) -> Command {
        self.program(env!("CARGO_BIN_EXE_mupir"), line)
    }

    pub(crate) fn program(&self, program: &str, line: &str) -> Command {
        let mut command = Command::new(program);
        command.args(shlex::split(line).unwrap()).current_dir(self.0.path());
        command.env_clear().env("TMPDIR", self.path("tmp")).stdin(Stdio::null());
        command
    }

    pub(crate) fn spawn(&self, line: &str) -> Process {
        Process::spawn(&mut self.command(line))
    }

    pub(crate) fn run(&self, line: &str) -> Outcome {
        self.spawn(line).wait()
    }

    /// Runs `line` with one variable set.
    pub(crate) fn run_with(&self, variable: &str, value: &str, line: &str) -> Outcome {
        Process::spawn(self.command(line).env(variable, value)).wait()
    }

    /// Runs `line` on a host that misbehaves, as `shim.c` does for that variable.
    pub(crate) fn run_on_host(&self, variable: &str, value: &str, line: &str) -> Outcome {
        if !self.path("shim.so").exists() {
            self.write("shim.c", include_bytes!("shim.c"));
            self.tool("cc", "-shared -fPIC shim.c -o shim.so -ldl").ok();
        }
        let mut command = self.command(line);
        Process::spawn(command.env("LD_PRELOAD", self.path("shim.so")).env(variable, value)).wait()
    }

    /// Runs another program, which the PATH finds.
    pub(crate) fn tool(&self, program: &str, line: &str) -> Outcome {
        Process::spawn(self.program(program, line).env("PATH", std::env::var_os("PATH").unwrap()))
            .wait()
    }

    /// `serve` or `coordinate`, on free ports.
    pub(crate) fn server(&self, line: &str) -> Server {
        Server::start(&mut self.command(line))
    }

    pub(crate) fn databases<const N: usize>(&self) -> [Server; N] {
        [(); N].map(|()| self.server("serve lib.pack"))
    }

    /// Fills `c1`, `c2` and so on.
    pub(crate) fn prefetch(&self, databases: &str, users: u32, settings: &str) {
        for user in 1..=users {
            self.run(&format!(
                "prefetch {databases} --users {users} --user {user} {settings} --cache c{user}"
            ))
            .ok();
        }
    }
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        let child = command
            .stdout(stdout.reopen().unwrap())
            .stderr(stderr.reopen().unwrap())
            .spawn()
            .unwrap();
        Self { child, stdout, stderr }
    }

    pub(crate) fn wait(mut self) -> Outcome {
        let status = until("a process to end", || self.child.try_wait().unwrap());
        Outcome { status, stdout: fs::read(&self.stdout).unwrap(), stderr: self.log() }
    }

    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap()).into_owned()
    }

    pub(crate) fn signal(&self, name: &str) {
        let line = format!("kill -s {name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &line]).status().unwrap().success());
    }

    /// Sends SIGHUP, and waits until the log has `words` once more.
    pub(crate) fn reload(&self, words: &str) {
        let before = self.log().matches(words).count();
        self.signal("HUP");
        until(words, || (self.log().matches(words).count() > before).then_some(()));
    }

    /// Resident anonymous bytes, or `None` once it has ended.
    pub(crate) fn anonymous_bytes(&self) -> Option<u64> {
        let status = BufReader::new(File::open(format!("/proc/{}/status", self.child.id())).ok()?);
        let line =
            status.lines().map_while(Result::ok).find(|line| line.starts_with("RssAnon:"))?;
        Some(line.split_whitespace().nth(1)?.parse::<u64>().ok()? << 10)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Server {
    pub(crate) fn start(command: &mut Command) -> Self {
        let mut process =
            Process::spawn(command.args(["--listen", "127.0.0.1:0", "--metrics", "127.0.0.1:0"]));
        let (address, metrics) = until("a server to listen", || {
            assert!(process.child.try_wait().unwrap().is_none(), "{}", process.log());
            let text = fs::read_to_string(&process.stdout).unwrap();
            let (address, metrics) = text
                .strip_prefix("listening on ")?
                .strip_suffix('\n')?
                .split_once("\nmetrics on ")?;
            Some((address.to_owned(), metrics.to_owned()))
        });
        Self { process, address, metrics }
    }

    pub(crate) fn http(&self, path: &str) -> String {
        let (mut socket, mut page) = (TcpStream::connect(&self.metrics).unwrap(), String::new());
        write!(socket, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        socket.read_to_string(&mut page).unwrap();
        page
    }

    pub(crate) fn metric(&self, name: &str) -> u64 {
        self.reading(name)
    }

    pub(crate) fn reading<T: FromStr<Err: fmt::Debug>>(&self, name: &str) -> T {
        let (page, start) = (self.http("/metrics"), format!("mupir_{name} "));
        page.lines().find_map(|line| line.strip_prefix(&start)).expect(&page).parse().unwrap()
    }

    pub(crate) fn await_metric(&self, name: &str, value: u64) {
        until(name, || (self.metric(name) == value).then_some(()));
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.address)
    }
}

impl Outcome {
    #[track_caller]
    pub(crate) fn ok(&self) -> String {
        assert!(self.status.success(), "{}: {}", self.status, self.stderr);
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    /// It ended with `code` and one error that has all `words`.
    #[track_caller]
    pub(crate) fn fails(&self, code: i32, words: &[&str]) {
        assert_eq!(self.status.code(), Some(code), "{}", self.stderr);
        let errors: Vec<_> = self
            .stderr
            .match_indices("error: ")
            .filter(|(at, _)| *at == 0 || self.stderr[..*at].ends_with('\n'))
            .collect();
        assert_eq!(errors.len(), 1, "{}", self.stderr);
        let error = &self.stderr[errors[0].0..];
        assert!(words.iter().all(|word| error.contains(word)), "{words:?} not in {error}");
    }
}

/// `--db A --db B`.
pub(crate) fn dbs(servers: &[impl fmt::Display]) -> String {
    servers.iter().map(|server| format!("--db {server}")).collect::<Vec<_>>().join(" ")
}

pub(crate) fn noise(seed: &str, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    blake3::Hasher::new().update(seed.as_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

pub(crate) fn number(value: &Value, key: &str) -> f64 {
    value[key].as_f64().unwrap_or_else(|| panic!("no {key} in {value}"))
}

/// Waits for a state, not for a time.
#[track_caller]
pub(crate) fn until<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = check() {
            return value;
        }
        assert!(started.elapsed() < DEADLINE, "waited too long for {what}");
        thread::sleep(Duration::from_millis(2));
    }
}
