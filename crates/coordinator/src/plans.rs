//! The site's plan for each library, which is searched for only once.

use mupir_core::internal::{Arrays, Search, SitePlan};
use mupir_core::{LibraryId, Memory};
use mupir_rounds::{Error, Pacing, Session};
use mupir_wire::internal::ListedLibrary;
use tokio::sync::Mutex;

/// Plans that are remembered: enough for two kinds of client through a change of library.
const KNOWN_PLANS: usize = 8;

pub(crate) struct Plans {
    search: Search,
    memory: Memory,
    pacing: Pacing,
    /// The latest last.
    known: Mutex<Vec<(Key, SitePlan)>>,
}

/// All that a plan depends on beside the settings.
#[derive(PartialEq)]
struct Key {
    library: LibraryId,
    arrays: Arrays,
    /// Those that the databases know.
    database_arrays: Arrays,
}

impl Plans {
    pub(crate) fn new(search: Search, memory: Memory, pacing: Pacing) -> Self {
        Self { search, memory, pacing, known: Mutex::default() }
    }

    /// For each class of `library`, the site's plan on `arrays`.
    pub(crate) async fn of(
        &self,
        session: &Session,
        library: &ListedLibrary,
        arrays: Arrays,
    ) -> Result<SitePlan, Error> {
        let key =
            Key { library: library.id, arrays: arrays.clone(), database_arrays: session.arrays() };
        let mut known = self.known.lock().await;
        if let Some((_, plans)) = known.iter().find(|(other, _)| *other == key) {
            return Ok(plans.clone());
        }
        // Steady rounds serve one plan. If it is carried over as the users' are, they keep their packets.
        let earlier = known
            .iter()
            .rfind(|(other, _)| self.pacing.clock().is_some() && other.arrays == arrays);
        let earlier =
            earlier.map(|(_, plans)| plans).filter(|plans| plans.keeps_segments(&library.classes));
        let plans = match earlier {
            Some(earlier) => self.carry(earlier, library, arrays)?,
            None => self.search(session, library, arrays).await?,
        };
        for (class, plan) in (1..).zip(plans.iter()) {
            tracing::info!(library = %library.id, class, memory = %plan.memory(), load = %plan.load(), "planned");
        }
        if known.len() == KNOWN_PLANS {
            known.remove(0);
        }
        known.push((key, plans.clone()));
        Ok(plans)
    }

    /// Starts from `plans`, which the site had for `library` before a restart.
    pub(crate) async fn adopt(&self, session: &Session, library: LibraryId, plans: SitePlan) {
        let key = Key { library, arrays: Arrays::All, database_arrays: session.arrays() };
        *self.known.lock().await = vec![(key, plans)];
    }

    async fn search(
        &self,
        session: &Session,
        library: &ListedLibrary,
        arrays: Arrays,
    ) -> Result<SitePlan, Error> {
        let mut search = self.search.clone();
        if arrays == Arrays::FirstRelease {
            // The first release's plans have no place for how many ask.
            search.site = search.site.with_asking(search.site.users())?;
        }
        session.plans(library, search, &self.memory, arrays).await
    }

    fn carry(
        &self,
        earlier: &SitePlan,
        library: &ListedLibrary,
        arrays: Arrays,
    ) -> Result<SitePlan, Error> {
        let plans = earlier.carried_to(&library.classes, self.search.scheme, arrays)?;
        if plans.outgrows(earlier, &self.memory) {
            tracing::warn!(
                memory = %self.memory,
                cache_bytes = plans.cache_bytes(),
                "caches keep their share of the library, and so have outgrown --memory; to shrink them, \
                 restart with a smaller --memory, which makes every user fill its cache again"
            );
        }
        Ok(plans)
    }
}
