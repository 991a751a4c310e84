//! What `--exclude` withholds. Where a pattern can be read in two ways, it leans to withholding.

use std::fs;
use std::path::Path;

use mupir_core::internal::{Pattern, compose};

/// A name or a pattern. As in git, one with no `/` before its end matches in any folder.
#[derive(Clone)]
pub struct Exclude {
    text: String,
    /// It is `None` once the text is known to be a name, whatever characters it has.
    pattern: Option<Pattern>,
    /// The text as a name: with backslashes as they are, and with `/` in their place.
    names: [Name; 2],
}

#[derive(Clone)]
struct Name {
    /// Without empty parts and `.`.
    path: String,
    is_anchored: bool,
}

impl Exclude {
    pub(crate) fn new(text: &str, is_exact: bool) -> Self {
        let text = compose(text).into_owned();
        let names = [Name::new(&text), Name::new(&text.replace('\\', "/"))];
        let start = if names[1].is_anchored { "" } else { "**/" };
        let pattern = (!is_exact).then(|| Pattern::new(&format!("{start}{text}")));
        Self { text, pattern, names }
    }

    /// What `typed` stands for in the folder `real_root`. A path that leads into that folder, such as
    /// `DIR/drafts`, stands for what it leads to, and also for itself if the folder could hold that.
    pub(crate) fn read(typed: &str, real_root: &Path) -> Vec<Self> {
        let as_typed = Self::new(typed, false);
        let path = Path::new(typed);
        let is_root = |start: &&Path| fs::canonicalize(start).is_ok_and(|real| real == real_root);
        let start = path.ancestors().skip(1).find(is_root);
        let Some(inside) = start.and_then(|start| path.strip_prefix(start).ok()) else {
            return vec![as_typed];
        };
        let first_part = as_typed.names[0].path.split('/').next().unwrap_or_default();
        let could_be_held = first_part != ".." && real_root.join(first_part).exists();
        let inside = Self::new(&format!("./{}", inside.display()), false);
        if could_be_held { vec![inside, as_typed] } else { vec![inside] }
    }

    /// The name or the pattern.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Whether its wildcards stand only for themselves.
    pub(crate) fn is_exact(&self) -> bool {
        self.pattern.is_none()
    }

    /// Whether it withholds the file or folder `name`.
    pub(crate) fn matches(&self, name: &str) -> bool {
        let name = compose(name);
        self.names.iter().any(|own| own.matches(&name))
            || self.pattern.as_ref().is_some_and(|pattern| pattern.matches(&name))
    }

    /// Whether `name` shows that what looks like a pattern was meant as a name. A `*` always stays a
    /// wildcard, or a stray file called `*.tmp` would publish all the others.
    pub(crate) fn is_named_by(&self, name: &str) -> bool {
        let is_ambiguous = self.text.contains(['?', '[']) && !self.text.contains('*');
        is_ambiguous && self.names.iter().any(|own| own.matches(&compose(name)))
    }
}

impl PartialEq for Exclude {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text && self.is_exact() == other.is_exact()
    }
}

impl Name {
    fn new(text: &str) -> Self {
        let parts: Vec<&str> = text.split('/').filter(|part| !["", "."].contains(part)).collect();
        Self { path: parts.join("/"), is_anchored: text.trim_end_matches('/').contains('/') }
    }

    fn matches(&self, name: &str) -> bool {
        if self.is_anchored {
            Path::new(name).starts_with(&self.path)
        } else {
            name.split('/').any(|part| part == self.path)
        }
    }
}
