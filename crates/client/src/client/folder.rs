//! Looking up a name that may be a file or a folder, and listing a folder.

use std::fmt;

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use mupir_core::Child;
use mupir_core::internal::Named;
use mupir_wire::internal::blocking;

use crate::cache::file::Cache;
use crate::client::file::File;
use crate::client::handle::Client;
use crate::error::Error;

/// A folder is read so many children at a time.
const CHILDREN_AT_ONCE: usize = 256;

/// What a name stands for.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Found {
    /// A file, which is ready to be read.
    File(File),
    /// A folder, which holds at least one file at some depth.
    Folder(Folder),
}

/// One folder of one version of a library. It is a demand, so its `Debug` shows nothing.
#[derive(Clone)]
pub struct Folder {
    cache: Cache,
    name: String,
}

impl Client {
    /// Looks `name` up in the manifest, which sends no request. It forgives what [`Self::open`] does, and
    /// the empty name is the top folder.
    ///
    /// It suggests no other names. So after the first miss in a library, which reads all its names once, a
    /// miss costs about as little as a hit.
    ///
    /// ```no_run
    /// # use futures_util::TryStreamExt;
    /// # use mupir_client::{Client, Error, Found};
    /// # async fn list(client: Client) -> Result<(), Error> {
    /// if let Some(Found::Folder(folder)) = client.lookup("docs").await? {
    ///     let mut children = folder.children();
    ///     while let Some(child) = children.try_next().await? {
    ///         println!("{:?}", child.name);
    ///     }
    /// }
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// It fails if the manifest is damaged or malformed, or as [`Self::cache`] does.
    pub async fn lookup(&self, name: &str) -> Result<Option<Found>, Error> {
        let cache = self.cache().await?;
        self.check_cache(&cache)?;
        let client = self.clone();
        let name = name.to_owned();
        blocking(move || match cache.lookup(&name)? {
            Some(Named::File(entry)) => Ok(Some(Found::File(File { client, cache, entry }))),
            Some(Named::Folder(name)) => Ok(Some(Found::Folder(Folder { cache, name }))),
            None => Ok(None),
        })
        .await
    }
}

impl Folder {
    /// What the names in it start with, as the library spells that. It ends with `/`, except that it is
    /// empty for the top folder.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// What lies directly in it, in the byte order of the names, and in bounded memory. It sends no request.
    pub fn children(&self) -> BoxStream<'static, Result<Child, Error>> {
        self.children_after("")
    }

    /// Those of [`Self::children`] whose names come after `name`, which need not be among them.
    pub fn children_after(&self, name: &str) -> BoxStream<'static, Result<Child, Error>> {
        let pages = stream::try_unfold((self.clone(), name.to_owned()), |(folder, after)| {
            blocking(move || {
                let page = folder.cache.children(&folder.name, &after, CHILDREN_AT_ONCE)?;
                let Some(last) = page.last().map(|child| child.name.clone()) else {
                    return Ok(None);
                };
                Ok::<_, Error>(Some((stream::iter(page).map(Ok), (folder, last))))
            })
        });
        pages.try_flatten().boxed()
    }
}

impl fmt::Debug for Folder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Folder").finish_non_exhaustive()
    }
}
