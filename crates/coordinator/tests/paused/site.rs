//! Two databases on a library in pieces, and their coordinator and clients.

use std::fs::{self, File};
use std::future::pending;
use std::time::Duration;

use mupir_client::{Builder, Client, Options, Settings, Steady, ToCoordinator, ToDatabases};
use mupir_coordinator::{CoordinatorSettings, Service};
use mupir_pack::{MessageSize, Omit, PackFile, Packing};
use mupir_server::{ServedLibraries, ServedLibrary};
use tempfile::TempDir;

use crate::network::{Network, Recording};

pub(crate) const DATABASES: [&str; 2] = ["127.0.0.1:1", "127.0.0.1:2"];
pub(crate) const COORDINATOR: &str = "127.0.0.1:3";
pub(crate) const PIECE: usize = 4096;

pub(crate) const SMALL_FILES: usize = 64;
pub(crate) const LARGE_FILES: usize = 4;
pub(crate) const LARGE_BYTES: usize = 100 * PIECE + 5;

const FRESH: Packing<'static> =
    Packing::Fresh { message_size: MessageSize::Fixed(PIECE as u64), compress: true };
const PACK: &str = "lib.pack";

pub(crate) struct Site {
    pub(crate) network: Network,
    folder: TempDir,
    libraries: [ServedLibraries; 2],
}

impl Site {
    /// Its files are `small-0` and so on, `large-0` and so on, and `text`, which is compressed.
    pub(crate) fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("files")).unwrap();
        let small = (0..SMALL_FILES).map(|index| (format!("small-{index}"), PIECE - index));
        let large = (0..LARGE_FILES).map(|index| (format!("large-{index}"), LARGE_BYTES));
        // With so many files above them, the small ones have a width of their own.
        let middling = (0..32).map(|index| (format!("middling-{index}"), 2 * PIECE));
        for (name, size) in small.chain(middling).chain(large) {
            fs::write(folder.path().join("files").join(&name), noise(&name, size)).unwrap();
        }
        let text: String = (0..30_000).map(|line| format!("line {line}\n")).collect();
        fs::write(folder.path().join("files/text"), text).unwrap();

        let library = pack(&folder, FRESH);
        let libraries = [(); 2].map(|()| ServedLibraries::new(library.clone()));
        let site = Self { network: Network::default(), folder, libraries };
        (0..2).for_each(|database| site.start_database(database));
        site
    }

    pub(crate) fn start_database(&self, database: usize) {
        let listener = self.network.listen(DATABASES[database]);
        tokio::spawn(mupir_server::serve(
            self.libraries[database].clone(),
            Default::default(),
            listener,
            pending(),
        ));
    }

    /// Both databases get a library with one more file, and drop the old one.
    pub(crate) fn publish(&self, name: &str) {
        fs::write(self.folder.path().join("files").join(name), noise(name, 3 * PIECE)).unwrap();
        let library = pack(&self.folder, FRESH);
        self.libraries.iter().for_each(|served| served.replace(library.clone(), Duration::ZERO));
    }

    /// Both databases get an update that gives `name` new bytes and moves no other file. They keep the old
    /// library for `keep_old`.
    pub(crate) fn update(&self, name: &str, bytes: &[u8], keep_old: Duration) {
        fs::write(self.folder.path().join("files").join(name), bytes).unwrap();
        let old = PackFile::load(&self.folder.path().join(PACK)).unwrap();
        let library = pack(&self.folder, Packing::Update(&old));
        self.libraries.iter().for_each(|served| served.replace(library.clone(), keep_old));
    }

    /// Changes the files, which the databases get when something is next published.
    pub(crate) fn edit(&self, change: impl FnOnce(&std::path::Path)) {
        change(&self.folder.path().join("files"));
    }

    pub(crate) fn file(&self, name: &str) -> Vec<u8> {
        fs::read(self.folder.path().join("files").join(name)).unwrap()
    }

    pub(crate) fn direct(&self) -> Builder<ToDatabases> {
        Client::direct(DATABASES).dialer(self.network.dialer())
    }

    /// A further client of a user whose cache is filled.
    pub(crate) fn user(&self, user: u32) -> Builder<ToCoordinator> {
        Client::coordinator(COORDINATOR).dialer(self.network.dialer()).cache(self.cache_path(user))
    }

    /// Starts a coordinator, and gives a client with a 25% cache for each of `users`.
    pub(crate) async fn coordinate(
        &self,
        users: u32,
        window: Duration,
        steady: Option<Steady>,
    ) -> Vec<Client> {
        let mut site = Settings::new(users, "25%".parse().unwrap());
        if steady.is_some() {
            site.asking = Some(1);
            site = site.for_steady_rounds();
        }
        let settings = CoordinatorSettings {
            queries: None,
            databases: DATABASES.map(|address| address.parse().unwrap()).into(),
            standbys: Vec::new(),
            dialer: self.network.dialer(),
            search: site.search(DATABASES.len() as u32).unwrap(),
            memory: site.memory,
            pacing: Options::default().pacing(steady, window).unwrap(),
            fill_window: window,
            spool_dir: self.folder.path().into(),
            spool_limit: 1 << 30,
            state_dir: self.folder.path().join("state"),
            publishers: Default::default(),
            broadcaster: None,
        };
        let listener = self.network.listen(COORDINATOR);
        tokio::spawn(Service::new(settings).await.unwrap().serve(listener, pending()));

        let mut clients = Vec::new();
        for user in 1..=users {
            let client = Client::coordinator(COORDINATOR)
                .dialer(self.network.dialer())
                .connect()
                .await
                .unwrap();
            client.fill(self.cache_path(user), user, None).await.unwrap();
            clients.push(client);
        }
        clients
    }

    pub(crate) fn cache_path(&self, user: u32) -> std::path::PathBuf {
        self.folder.path().join(format!("cache-{user}"))
    }

    /// What each database has seen since this was last called.
    pub(crate) fn seen(&self) -> [Recording; 2] {
        DATABASES.map(|address| self.network.take(address))
    }

    /// Fetches `name`, checks it, and says how long that took.
    pub(crate) async fn fetch(&self, client: &Client, name: &str) -> Duration {
        let started = tokio::time::Instant::now();
        assert!(client.get_bytes(name).await.unwrap() == self.file(name), "{name}");
        started.elapsed()
    }
}

fn pack(folder: &TempDir, packing: Packing<'_>) -> ServedLibrary {
    let files = mupir_pack::scan(&folder.path().join("files"), &Omit::default()).unwrap();
    let packed = tempfile::NamedTempFile::new_in(folder).unwrap();
    let output: &File = packed.as_file();
    mupir_pack::pack(&files, packing, output, folder.path(), &|_, _| ()).unwrap();
    let path = folder.path().join(PACK);
    packed.persist(&path).unwrap();
    ServedLibrary::load(&path, None, &|_| (), &|_, _| ()).unwrap()
}

pub(crate) fn noise(seed: &str, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    blake3::Hasher::new().update(seed.as_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}
