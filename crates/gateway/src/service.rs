//! From a request to its response.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use hyper::header::{ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, LOCATION};
use hyper::http::request::Parts as Request;
use hyper::{Method, StatusCode};
use mupir_client::{About, Client, ErrorKind, File, Folder, Manifest};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use crate::conditions::{Validators, Wanted};
use crate::disclosure::Disclosure;
use crate::meter::{Exchanged, Meter};
use crate::reader::Reader;
use crate::resolve::{Resolved, resolve};
use crate::response::{Failure, PLAIN_TEXT, Response, empty, set, streamed, whole};
use crate::settings::Settings;
use crate::slots::ReadSlots;
use crate::status::Status;
use crate::updates::{self, Current, ON_DEMAND_PERIOD};
use crate::{guard, listing, media, pages, path, search};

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
    pub(crate) meter: Meter,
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
            if let Err(Failure::Client(error)) = &result {
                updates::note_failed_read(&self.current, error);
            }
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
        let cache = self.client.cache().await?;
        let manifest = cache.manifest();
        if let Some(about) = manifest.about().filter(|_| request.uri.path() == "/")
            && let Some(page) = self.search(request, about).await?
        {
            return self.own_page(request, page).await;
        }
        match resolve(&self.client, &request.uri, manifest.about().is_some()).await? {
            Resolved::File(file) => self.file(request, file).await,
            Resolved::Redirect(file) => {
                self.client.count_as_read(Some(&file.entry().name)).await;
                Ok(redirect(StatusCode::FOUND, &file.entry().name, None))
            }
            Resolved::WithoutSlash(folder) => {
                self.client.count_as_read(None).await;
                Ok(redirect(StatusCode::MOVED_PERMANENTLY, folder.name(), request.uri.query()))
            }
            Resolved::Listing(folder) => {
                self.own_page(request, self.folder(request, manifest, &folder).await?).await
            }
            Resolved::Missing(Some(page)) => {
                self.body(request, &page, StatusCode::NOT_FOUND, 0..page.entry().length).await
            }
            Resolved::Missing(None) => {
                self.client.count_as_read(None).await;
                match manifest.about().filter(|_| pages::is_wanted(request)) {
                    Some(about) => Ok(search::missing(
                        about,
                        &path::decode(request.uri.path()).unwrap_or_default(),
                    )),
                    None => Err(Failure::NotFound),
                }
            }
        }
    }

    /// What the query at the top of an indexed library asks of its titles, if anything.
    async fn search(&self, request: &Request, about: &About) -> Result<Option<Response>, Failure> {
        let field = |name: &str| path::field(request.uri.query(), name);
        let origin = self.settings.origin(guard::authority(request)?);
        Ok(match field(search::SEARCH) {
            Some(typed) if field(search::JSON).is_some() => {
                Some(search::suggestions(&self.client, &typed, &origin).await?)
            }
            Some(typed) => Some(search::results(&self.client, about, &typed).await?),
            None => field(search::OPENSEARCH).map(|_| search::description(about, &origin)),
        })
    }

    /// The page for a `folder` that has none of its own.
    async fn folder(
        &self,
        request: &Request,
        manifest: &Manifest,
        folder: &Folder,
    ) -> Result<Response, Failure> {
        let after = path::field(request.uri.query(), listing::AFTER);
        Ok(match manifest.about() {
            Some(about) if folder.name().is_empty() && after.is_none() => search::home(about),
            _ if manifest.has_all_names() => listing::all(&self.client, folder.name()),
            _ => listing::page(folder, &after.unwrap_or_default()).await?,
        })
    }

    /// Answers with a `page` that lookups alone have made.
    async fn own_page(&self, request: &Request, page: Response) -> Result<Response, Failure> {
        self.client.count_as_read(None).await;
        let is_wanted = Validators::default().is_wanted(&request.headers)?;
        Ok(if is_wanted { page } else { empty(StatusCode::NOT_MODIFIED) })
    }

    /// The headers and the bytes all come from the one library in which `file` was found.
    async fn file(&self, request: &Request, file: File) -> Result<Response, Failure> {
        let length = file.entry().length;
        let validators = Validators::of(&file);
        let wanted = validators.wanted(request, length);
        if !matches!(wanted, Ok(Wanted::Whole | Wanted::Part(_))) {
            self.client.count_as_read(Some(&file.entry().name)).await;
        }
        let mut response = match wanted? {
            Wanted::Nothing => empty(StatusCode::NOT_MODIFIED),
            Wanted::Whole => self.body(request, &file, StatusCode::OK, 0..length).await?,
            Wanted::Part(range) => {
                let text = format!("bytes {}-{}/{length}", range.start, range.end - 1);
                let mut response =
                    self.body(request, &file, StatusCode::PARTIAL_CONTENT, range).await?;
                set(&mut response, CONTENT_RANGE, text);
                response
            }
        };
        validators.set(&mut response);
        set(&mut response, ACCEPT_RANGES, "bytes");
        Ok(response)
    }

    /// The response with that `range` of `file`.
    async fn body(
        &self,
        request: &Request,
        file: &File,
        status: StatusCode,
        range: Range<u64>,
    ) -> Result<Response, Failure> {
        if request.method == Method::HEAD || range.is_empty() {
            self.client.count_as_read(Some(&file.entry().name)).await;
        }
        let mut response = if request.method == Method::HEAD {
            empty(status)
        } else {
            // Only an indexed library, whose files have dates, can start to inflate within a file.
            let is_read_from_start = file.entry().is_compressed && file.entry().date().is_none();
            let slot = self
                .slots
                .for_read(range.end - if is_read_from_start { 0 } else { range.start })
                .await;
            let mut response = streamed(status, self.reader.read(file, range.clone(), slot).await?);
            response.extensions_mut().insert(FromRound);
            response
        };
        media::describe(&mut response, file.entry());
        set(&mut response, CONTENT_LENGTH, range.end - range.start);
        Ok(response)
    }

    async fn status(&self) -> Result<Response, Failure> {
        let cache = self.client.cache().await?;
        let traffic = self.client.traffic();
        let status = Status {
            disclosure: &self.disclosure,
            is_halted: self.reader.is_halted(),
            current: self.current.borrow().clone(),
            condition: self.client.condition(),
            cache,
            signature: self.client.signature(),
            store: self.client.store_status(),
            today: self.meter.today(Exchanged::sum(&traffic), SystemTime::now()),
            traffic,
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

/// Sends a reader to `name`, where relative links work.
fn redirect(status: StatusCode, name: &str, query: Option<&str>) -> Response {
    let query = query.map(|query| format!("?{query}")).unwrap_or_default();
    let mut response = whole(status, PLAIN_TEXT, String::new());
    set(&mut response, LOCATION, path::url(name) + &query);
    response
}
