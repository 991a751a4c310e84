//! Patterns over the names in a library, as a shell reads them.

use glob::MatchOptions;

/// A name, a folder or a pattern. `*` and `?` stay within one folder, `**` crosses folders, and
/// `[a-c]` picks from a set. What matches a folder matches all below it.
#[derive(Clone)]
pub struct Pattern {
    /// Without empty parts and `.`, so it is empty for the whole library.
    text: String,
    /// `None` if the text has no wildcard, or a malformed one. It then stands only for itself.
    glob: Option<glob::Pattern>,
}

const AS_A_SHELL: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: false,
};

impl Pattern {
    /// Backslashes count as `/`, and `./` and doubled or trailing slashes are ignored.
    pub fn new(typed: &str) -> Self {
        let parts = typed.split(['/', '\\']).filter(|part| !["", "."].contains(part));
        let text = parts.collect::<Vec<&str>>().join("/");
        let glob = glob::Pattern::new(&text).ok().filter(|_| text.contains(['*', '?', '[']));
        Self { text, glob }
    }

    /// Its tidied text.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// What every name that it matches starts with.
    pub(crate) fn fixed_start(&self) -> &str {
        let fixed = self.text.split(['*', '?', '[']).next().unwrap_or_default();
        // `a/**` matches `a` itself.
        fixed.trim_end_matches('/')
    }

    /// Whether it has a wildcard.
    pub fn is_wild(&self) -> bool {
        self.glob.is_some()
    }

    /// Whether it matches `name` or a folder that holds it.
    pub fn matches(&self, name: &str) -> bool {
        let mut folders = name.match_indices('/').map(|(end, _)| &name[..end]);
        self.matches_exactly("")
            || self.matches_exactly(name)
            || folders.any(|folder| self.matches_exactly(folder))
    }

    fn matches_exactly(&self, path: &str) -> bool {
        path == self.text
            || self.glob.as_ref().is_some_and(|glob| glob.matches_with(path, AS_A_SHELL))
    }
}
