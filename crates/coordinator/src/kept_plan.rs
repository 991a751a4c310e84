//! A plan that steady rounds have carried through an update, kept for a restart. The same settings would
//! give another plan now, which no user's cache follows.
//!
//! The file has `MUPIRSIT`, the version in 4 bytes, each size class's plan after its length in 4 bytes, and the
//! hash of all that. Numbers are little-endian, and hashes are BLAKE3.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use mupir_core::internal::{Arrays, Reader, Search, SitePlan};
use mupir_core::{LibraryId, Memory, Plan};
use mupir_wire::internal::ListedLibrary;
use tempfile::NamedTempFile;

const MAGIC: &[u8; 8] = b"MUPIRSIT";
const VERSION: u32 = 1;

/// The plans of one site's settings, in a folder. All its methods block.
#[derive(Clone)]
pub(crate) struct KeptPlans {
    folder: PathBuf,
    /// All that the plan is chosen from, in a form that no release changes.
    settings: String,
    arrays: Arrays,
}

impl KeptPlans {
    pub(crate) fn new(folder: &Path, search: &Search, memory: &Memory) -> Self {
        let Search { site, scheme, arrays, .. } = search;
        let (users, asking, databases) = (site.users(), site.asking(), site.databases());
        let (collude, spare) = (site.trust().collude, site.spare());
        Self {
            folder: folder.to_owned(),
            settings: format!("{users} {asking} {databases} {collude} {spare} {scheme} {memory}"),
            arrays: arrays.clone(),
        }
    }

    /// The plan that was kept for `library`. A damaged one is passed over with a warning.
    pub(crate) fn load(&self, library: &ListedLibrary) -> Option<SitePlan> {
        let path = self.path(library.id);
        let bytes = fs::read(&path).ok()?;
        let Some(plans) = parse(&bytes).filter(|plans| plans.sizes() == library.classes) else {
            tracing::warn!(
                ?path,
                "the kept plan is damaged or needs a newer mupir, so the site is planned afresh; \
                 users may have to prefetch again"
            );
            return None;
        };
        let given = match &self.arrays {
            Arrays::Given(array) => Some(array),
            Arrays::All | Arrays::FirstRelease => None,
        };
        if plans.largest().given_array() != given {
            return None;
        }
        tracing::info!(?path, "the site follows its kept plan; delete the file to plan afresh");
        Some(plans)
    }

    /// Keeps `plans` for `library`, in place of any for the `earlier` one.
    pub(crate) fn save(&self, library: LibraryId, plans: &SitePlan, earlier: LibraryId) {
        let path = self.path(library);
        match self.write(&path, &encode(plans)) {
            Ok(()) => drop(fs::remove_file(self.path(earlier))),
            Err(error) => tracing::warn!(
                ?path,
                %error,
                "cannot keep the site's plan, so users may have to prefetch again after a restart; \
                 give --state-dir a folder that can be written"
            ),
        }
    }

    fn write(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        fs::create_dir_all(&self.folder)?;
        let mut file = NamedTempFile::new_in(&self.folder)?;
        file.write_all(bytes)?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        Ok(())
    }

    fn path(&self, library: LibraryId) -> PathBuf {
        let settings = blake3::hash(self.settings.as_bytes()).to_hex();
        self.folder.join(format!("{library:.16}-{settings:.16}.plan"))
    }
}

fn encode(plans: &SitePlan) -> Vec<u8> {
    let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
    for plan in plans.iter().map(Plan::to_bytes) {
        bytes.extend((plan.len() as u32).to_le_bytes());
        bytes.extend(plan);
    }
    bytes.extend(*blake3::hash(&bytes).as_bytes());
    bytes
}

fn parse(bytes: &[u8]) -> Option<SitePlan> {
    let (fields, checksum) = bytes.split_last_chunk::<{ blake3::OUT_LEN }>()?;
    let mut reader = Reader(fields);
    if blake3::hash(fields) != *checksum || reader.array()? != *MAGIC || reader.u32()? != VERSION {
        return None;
    }
    let mut plans = Vec::new();
    while !reader.0.is_empty() {
        let length = reader.u32()?;
        plans.push(Plan::from_bytes(reader.take(length.into())?)?);
    }
    SitePlan::new(plans)
}
