//! Looking up a name that may be a file or a folder, and listing a folder.

use std::fmt;

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use mupir_core::Child;
use mupir_core::internal::Named;

use crate::cache::file::Cache;
use crate::client::file::File;
use crate::client::handle::Client;
use crate::client::lookups::Lookups;
use crate::error::Error;

/// A folder is read so many children at a time.
const CHILDREN_AT_ONCE: usize = 128;

/// What a name stands for.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Found {
    /// A file, which is ready to be read.
    File(File),
    /// A folder, which holds at least one file at some depth.
    Folder(Folder),
    /// A file of another name, to which a redirect leads.
    Redirect(File),
}

/// One folder of one version of a library. It is a demand, so its `Debug` shows nothing.
#[derive(Clone)]
pub struct Folder {
    client: Client,
    cache: Cache,
    name: String,
}

impl Client {
    /// Looks `name` up. It forgives what [`Self::open`] does, and the empty name is the top folder. That sends no
    /// request, unless steady rounds must bring a page of the index.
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
    /// It fails if the manifest is damaged or malformed, or as [`Self::cache`] does, or as
    /// [`Self::round`] does for a page.
    pub async fn lookup(&self, name: &str) -> Result<Option<Found>, Error> {
        let (client, cache) = (self.clone(), self.checked_cache().await?);
        let name = name.to_owned();
        let named = self
            .ask(&cache, async move |pages: Lookups| pages.cache.lookup(&name, &pages).await)
            .await?;
        Ok(named.map(|named| match named {
            Named::File(entry) => Found::File(File { client, cache, entry }),
            Named::Redirect(entry) => Found::Redirect(File { client, cache, entry }),
            Named::Folder(name) => Found::Folder(Folder { client, cache, name }),
        }))
    }
}

impl Folder {
    /// What the names in it start with, as the library spells that. It ends with `/`, except that it is
    /// empty for the top folder.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// What lies directly in it, in the byte order of the names, and in bounded memory. It costs only the
    /// index pages that it reads.
    pub fn children(&self) -> BoxStream<'static, Result<Child, Error>> {
        self.children_after("")
    }

    /// Those of [`Self::children`] whose names come after `name`, which need not be among them.
    pub fn children_after(&self, name: &str) -> BoxStream<'static, Result<Child, Error>> {
        let pages =
            stream::try_unfold((self.clone(), name.to_owned()), |(folder, after)| async move {
                let name = folder.name.clone();
                let question = async move |pages: Lookups| {
                    pages
                        .cache
                        .manifest
                        .catalog()
                        .children(&name, &after, CHILDREN_AT_ONCE, &pages)
                        .await
                };
                let page = folder.client.ask(&folder.cache, question).await?;
                let Some(last) = page.last().map(|child| child.name.clone()) else {
                    return Ok(None);
                };
                Ok::<_, Error>(Some((stream::iter(page).map(Ok), (folder, last))))
            });
        pages.try_flatten().boxed()
    }
}

impl fmt::Debug for Folder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Folder").finish_non_exhaustive()
    }
}
