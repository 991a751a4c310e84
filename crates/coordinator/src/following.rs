//! Which library steady rounds follow. They move on once the update has been copied, and never back.
//!
//! Only the clock and the start call [`Following::look`], so no user sets the time of a move.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use mupir_core::LibraryId;
use mupir_core::internal::{Arrays, SitePlan};
use mupir_rounds::{Error, Session};
use mupir_wire::Address;
use mupir_wire::internal::{ListedLibrary, blocking, lock};
use tokio::sync::watch;
use tonic::Status;

use crate::kept_plan::KeptPlans;
use crate::plans::Plans;
use crate::signatures::Signatures;

/// How many of the libraries that the rounds have left are remembered.
const LEFT_LIBRARIES: usize = 64;

/// A library, with the site's plan for it.
#[derive(Clone)]
pub(crate) struct Planned {
    pub(crate) library: ListedLibrary,
    pub(crate) plans: SitePlan,
}

/// How the last try to copy an update ended.
#[derive(Clone)]
pub(crate) struct Copied {
    pub(crate) library: LibraryId,
    /// It names the library whose caches now find all that they need in the copy, if there is one.
    pub(crate) result: Result<Option<LibraryId>, Status>,
}

pub(crate) struct Following {
    kept: KeptPlans,
    signatures: Arc<Signatures>,
    course: Mutex<Course>,
    /// One look runs at a time.
    looking: tokio::sync::Mutex<()>,
    /// What the copy should have: the library that is coming, or else the current one.
    pub(crate) wanted: watch::Sender<Option<Planned>>,
    /// It is empty while a try runs.
    pub(crate) copied: watch::Sender<Option<Copied>>,
}

#[derive(Default)]
struct Course {
    current: Option<Planned>,
    /// The latest last.
    left: VecDeque<LibraryId>,
    /// What the log has named already.
    behind: Vec<Address>,
    unplanned: Option<LibraryId>,
}

impl Following {
    pub(crate) fn new(kept: KeptPlans, signatures: Arc<Signatures>) -> Self {
        Self {
            kept,
            signatures,
            course: Mutex::default(),
            looking: tokio::sync::Mutex::default(),
            wanted: watch::Sender::default(),
            copied: watch::Sender::default(),
        }
    }

    /// What the rounds follow, once the databases have been reached.
    pub(crate) fn current(&self) -> Option<Planned> {
        lock(&self.course).current.clone()
    }

    /// Takes in what the databases hold now, and gives what the rounds follow from here on.
    pub(crate) async fn look(&self, session: &Session, plans: &Plans) -> Result<Planned, Error> {
        let _alone = self.looking.lock().await;
        let mut current = match self.current() {
            Some(current) => current,
            None => self.start(session, plans).await?,
        };
        let is_held = session.holdings.held(&current.library.id.0).is_some();
        let next = match self.next(session, plans, &current).await {
            Err(error) if !is_held => return Err(error),
            next => next.unwrap_or_else(|_| current.clone()),
        };
        let id = next.library.id;
        if self.wanted_library() != Some(id) {
            self.wanted.send_replace(Some(next.clone()));
        }
        if id != current.library.id && (!is_held || self.is_copied(id)) {
            self.leave(current.library.id, &next).await;
            current = next;
        }
        // This takes up a renewal too. Once the signature has expired, calls are refused, and the clock runs on.
        let _ = self.signatures.take(current.library.id).await;
        self.name_those_behind(session, current.library.id);
        Ok(current)
    }

    /// Whether a cache of `old` finds all that it needs for `new` in the copy.
    pub(crate) fn has_update(&self, old: &[u8], new: LibraryId) -> bool {
        match &*self.copied.borrow() {
            Some(Copied { library, result: Ok(Some(since)) }) => *library == new && since.0 == old,
            _ => false,
        }
    }

    pub(crate) fn wanted_library(&self) -> Option<LibraryId> {
        self.wanted.borrow().as_ref().map(|wanted| wanted.library.id)
    }

    /// Waits until a try to copy the wanted library has ended.
    pub(crate) async fn until_copied(&self) -> Result<(), Status> {
        let mut tries = self.copied.subscribe();
        loop {
            let last = tries.borrow_and_update().clone();
            match last {
                Some(Copied { library, result }) if Some(library) == self.wanted_library() => {
                    return result.map(drop);
                }
                _ => drop(tries.changed().await),
            }
        }
    }

    /// Goes on where the rounds were before a restart, or else takes the newest library.
    async fn start(&self, session: &Session, plans: &Plans) -> Result<Planned, Error> {
        let kept = self.kept.clone();
        let held = session.holdings.libraries().to_vec();
        let load = move |library| Some(Planned { plans: kept.load(&library)?, library });
        let first = match blocking(move || held.into_iter().find_map(load)).await {
            Some(kept) => {
                plans.adopt(session, kept.library.id, kept.plans.clone()).await;
                kept
            }
            None => {
                let library = session.holdings.newest().clone();
                Planned { plans: plans.of(session, &library, Arrays::All).await?, library }
            }
        };
        if let Err(refusal) = self.signatures.take(first.library.id).await {
            // The rounds may be about to leave it for an update that can be trusted.
            let next = session.holdings.after(&first.library.id.0).ok_or(refusal)?;
            self.signatures.judge(next.id).await?;
        }
        lock(&self.course).current = Some(first.clone());
        Ok(first)
    }

    /// What should follow `current`, which may be itself.
    async fn next(
        &self,
        session: &Session,
        plans: &Plans,
        current: &Planned,
    ) -> Result<Planned, Error> {
        let Some(library) = session.holdings.after(&current.library.id.0) else {
            return Ok(current.clone());
        };
        // Only all the operators together can bring back a library that the rounds have left.
        let is_left = lock(&self.course).left.contains(&library.id);
        if library.id == current.library.id || (is_left && !session.all_hold(library)) {
            return Ok(current.clone());
        }
        self.signatures.judge(library.id).await?;
        let plans = plans.of(session, library, Arrays::All).await.inspect_err(|error| {
            if lock(&self.course).unplanned.replace(library.id) != Some(library.id) {
                tracing::warn!(library = %library.id, %error, "the site has no plan for the update");
            }
        })?;
        Ok(Planned { library: library.clone(), plans })
    }

    fn is_copied(&self, wanted: LibraryId) -> bool {
        matches!(&*self.copied.borrow(), Some(Copied { library, result: Ok(_) }) if *library == wanted)
    }

    /// The plan is on the disk before any user can have it.
    async fn leave(&self, old: LibraryId, next: &Planned) {
        let (kept, Planned { library, plans }) = (self.kept.clone(), next.clone());
        blocking(move || kept.save(library.id, &plans, old)).await;
        let mut course = lock(&self.course);
        if course.left.len() == LEFT_LIBRARIES {
            course.left.pop_front();
        }
        course.left.push_back(old);
        course.current = Some(next.clone());
    }

    fn name_those_behind(&self, session: &Session, library: LibraryId) {
        let behind = session.lacking(library);
        let named = std::mem::replace(&mut lock(&self.course).behind, behind.clone());
        for database in behind.iter().filter(|database| !named.contains(database)) {
            tracing::warn!(
                %database,
                %library,
                "a database lacks the library of the steady rounds, which do not go back; \
                 ask its operator to serve that one"
            );
        }
    }
}
