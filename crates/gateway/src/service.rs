//! From a request to its response.

use std::time::Duration;

use hyper::header::{ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG, LOCATION};
use hyper::http::request::Parts as Request;
use hyper::{Method, StatusCode};
use mupir_client::{Client, ErrorKind, File, Found};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use crate::conditions::{self, Wanted};
use crate::disclosure::Disclosure;
use crate::pages::{self, Status};
use crate::path;
use crate::reader::Reader;
use crate::response::{Failure, PLAIN_TEXT, Response, empty, set, streamed, whole};
use crate::settings::Settings;
use crate::slots::ReadSlots;
use crate::updates::{Current, ON_DEMAND_PERIOD};

/// A folder that has this file shows it in place of a listing.
const FOLDER_PAGE: &str = "index.html";
/// A dummy read is of the smallest among so many files.
const DUMMY_CANDIDATES: usize = 256;

/// Marks a response whose bytes took a round.
#[derive(Clone)]
struct FromRound;

/// What all connections share.
pub(crate) struct Service {
    pub(crate) client: Client,
    pub(crate) settings: Settings,
    pub(crate) is_steady: bool,
    pub(crate) disclosure: Disclosure,
    pub(crate) current: watch::Sender<Current>,
    pub(crate) slots: ReadSlots,
    pub(crate) reader: Reader,
}

impl Service {
    /// A request that finds the library changed waits for the timer to follow, and starts again. It never
    /// causes a look, so no update is fetched at a time that a reader sets. The client itself waits out an
    /// outage.
    ///
    /// On demand the first try ends at the databases' descriptions, for every demand alike, and a round
    /// follows whatever the update has done to the file. A failed check is never tried again.
    pub(crate) async fn respond(&self, request: &Request) -> Result<Response, Failure> {
        let next_look = if self.is_steady { Duration::ZERO } else { ON_DEMAND_PERIOD };
        let mut deadline = None;
        loop {
            let mut looks = self.current.subscribe();
            if !self.is_steady {
                self.client.expire_descriptions();
            }
            let result = self.route(request).await;
            let is_second_try = deadline.is_some();
            if is_second_try && !self.is_steady && !has_asked_for_round(&result) {
                self.read_dummy().await?;
            }
            if !matches!(&result, Err(Failure::Client(error)) if error.kind() == ErrorKind::Stale) {
                return result;
            }
            let deadline =
                *deadline.get_or_insert(Instant::now() + next_look + self.settings.timeout);
            if Instant::now() >= deadline || timeout_at(deadline, looks.changed()).await.is_err() {
                return result;
            }
        }
    }

    /// Reads a small file for no one, in place of one that an update has removed.
    async fn read_dummy(&self) -> Result<(), Failure> {
        let cache = self.client.cache().await?;
        let first = cache.manifest().entries().take(DUMMY_CANDIDATES).flatten();
        let Some(entry) = first.min_by_key(|entry| entry.stored_length) else { return Ok(()) };
        let file = self.client.open(&entry.name).await?;
        self.reader.read(&file, 0..0, self.slots.for_read(0).await).await.map(drop)
    }

    async fn route(&self, request: &Request) -> Result<Response, Failure> {
        if ![Method::GET, Method::HEAD].contains(&request.method) {
            return Err(Failure::Method);
        }
        if pages::is_status(&request.uri) {
            return self.status().await;
        }
        let name = path::decode(request.uri.path()).ok_or(Failure::NotFound)?;
        if request.uri.path().ends_with('/') {
            return self.folder(request, &name).await;
        }
        match self.client.lookup(&name).await? {
            Some(Found::File(file)) => self.file(request, file).await,
            Some(Found::Folder(folder)) => Ok(redirect(folder.name(), request.uri.query())),
            _ => Err(Failure::NotFound),
        }
    }

    /// The folder's own page, or else a listing.
    async fn folder(&self, request: &Request, name: &str) -> Result<Response, Failure> {
        let Some(Found::Folder(folder)) = self.client.lookup(&format!("{name}/")).await? else {
            return Err(Failure::NotFound);
        };
        let page = format!("{}{FOLDER_PAGE}", folder.name());
        match self.client.lookup(&page).await? {
            // A lookup forgives spellings, and so may find the page of a folder with a similar name.
            Some(Found::File(file)) if file.entry().name == page => self.file(request, file).await,
            _ => Ok(pages::listing(&self.client, folder.name())),
        }
    }

    /// The headers and the bytes all come from the one library in which `file` was found.
    async fn file(&self, request: &Request, file: File) -> Result<Response, Failure> {
        let length = file.entry().length;
        let tag = conditions::tag(&file);
        let (status, range) = match conditions::wanted(&request.headers, &tag, length)? {
            Wanted::Nothing => {
                let mut response = empty(StatusCode::NOT_MODIFIED);
                set(&mut response, ETAG, tag);
                return Ok(response);
            }
            Wanted::Whole => (StatusCode::OK, 0..length),
            Wanted::Part(range) => (StatusCode::PARTIAL_CONTENT, range),
        };

        let mut response = if request.method == Method::HEAD {
            empty(status)
        } else {
            let read_from = if file.entry().is_compressed { 0 } else { range.start };
            let slot = self.slots.for_read(range.end - read_from).await;
            let mut response =
                streamed(status, self.reader.read(&file, range.clone(), slot).await?);
            response.extensions_mut().insert(FromRound);
            response
        };
        set(&mut response, ETAG, tag);
        set(&mut response, ACCEPT_RANGES, "bytes");
        set(&mut response, CONTENT_TYPE, media_type(&file.entry().name));
        set(&mut response, CONTENT_LENGTH, range.end - range.start);
        if status == StatusCode::PARTIAL_CONTENT {
            let last = range.end - 1;
            set(&mut response, CONTENT_RANGE, format!("bytes {}-{last}/{length}", range.start));
        }
        Ok(response)
    }

    async fn status(&self) -> Result<Response, Failure> {
        let cache = self.client.cache().await?;
        let status = Status {
            disclosure: &self.disclosure,
            is_halted: self.reader.is_halted(),
            failure: self.current.borrow().failure.clone(),
            cache,
            traffic: self.client.traffic(),
        };
        Ok(status.page())
    }
}

fn has_asked_for_round(result: &Result<Response, Failure>) -> bool {
    match result {
        Ok(response) => response.extensions().get::<FromRound>().is_some(),
        Err(failure) => matches!(failure, Failure::Client(_) | Failure::Halted),
    }
}

/// Sends a reader to the folder of `prefix`, where relative links work.
fn redirect(prefix: &str, query: Option<&str>) -> Response {
    let query = query.map(|query| format!("?{query}")).unwrap_or_default();
    let mut response = whole(StatusCode::MOVED_PERMANENTLY, PLAIN_TEXT, String::new());
    set(&mut response, LOCATION, format!("/{}{query}", path::encode(prefix)));
    response
}

/// Plain text cannot name its own encoding, as pages and style sheets do.
fn media_type(name: &str) -> &'static str {
    match mime_guess::from_path(name).first_raw() {
        Some("text/plain") => PLAIN_TEXT,
        Some(known) => known,
        None => "application/octet-stream",
    }
}
