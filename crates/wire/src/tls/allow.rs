//! The file of `--allow`: which client certificates are admitted, and as which users.

use std::collections::HashMap;
use std::path::Path;

use mupir_core::limits;
use tonic::Status;

use super::certificate::{Names, canonical};
use super::files::{TlsError, lines};

/// What `openssl` prints before a name.
const LABELS: [&str; 7] = ["subject", "CN", "DNS", "email", "IP", "IP Address", "URI"];

/// For each name, the user on each of its lines, from 0. A line without one admits any user.
pub(super) struct Allowed(HashMap<String, Vec<Option<u32>>>);

/// The users that the client of a call may be. It travels in the request's extensions.
#[derive(Clone)]
pub struct Caller(Vec<Option<u32>>);

impl Allowed {
    /// It warns of a user past a site's `users`.
    pub(super) fn read(path: &Path, users: Option<u32>) -> Result<Self, TlsError> {
        let mut allowed: HashMap<String, Vec<Option<u32>>> = HashMap::new();
        for (number, line) in (1..).zip(lines(path)?) {
            let entry =
                entry(&line).map_err(|fault| TlsError::Allow(path.into(), number, fault))?;
            if let Some((name, user)) = entry {
                if let Some((user, users)) = user.zip(users).filter(|(user, users)| user >= users) {
                    tracing::warn!(
                        "{path:?}, line {number}: {name:?} may only be user {}, and the site has {users} users; correct the number",
                        user + 1
                    );
                }
                allowed.entry(name).or_default().push(user);
            }
        }
        if allowed.is_empty() {
            tracing::warn!("{path:?} names no one, so no client is admitted");
        }
        Ok(Self(allowed))
    }

    pub(super) fn admit(&self, Names(names): &Names) -> Result<Caller, Status> {
        let users: Vec<Option<u32>> =
            names.iter().filter_map(|name| self.0.get(name)).flatten().copied().collect();
        if users.is_empty() {
            tracing::warn!(?names, "refused a certificate that --allow does not name");
            return Err(Status::permission_denied(format!(
                "our certificate, for {names:?}, is not in its --allow file; ask its operator to add it"
            )));
        }
        Ok(Caller(users))
    }
}

impl Caller {
    pub(super) fn anyone() -> Self {
        Self(vec![None])
    }

    /// The caller of `request`, which a listener has admitted.
    pub fn of<T>(request: &tonic::Request<T>) -> Self {
        request.extensions().get().cloned().unwrap_or(Self(Vec::new()))
    }

    /// Refuses the caller unless it may be `user`, counted from 0.
    pub fn check(&self, user: u32) -> Result<(), Status> {
        if self.0.iter().any(|bound| bound.is_none_or(|bound| bound == user)) {
            return Ok(());
        }
        let own: Vec<String> = self.0.iter().flatten().map(|user| (user + 1).to_string()).collect();
        let own = own.join(" or ");
        let user = u64::from(user) + 1;
        Err(Status::permission_denied(format!(
            "our certificate is for user {own}, and not for user {user}; prefetch with --user {own}"
        )))
    }
}

/// Reads `NAME [USER]`. A name with spaces goes in quotes, and `#` starts a comment.
fn entry(line: &str) -> Result<Option<(String, Option<u32>)>, &'static str> {
    if line.contains(['\0', char::REPLACEMENT_CHARACTER]) {
        return Err("it is not text; save the file as ASCII or UTF-8");
    }
    let line = without_label(line);
    let (name, rest) = match line.strip_prefix('"') {
        Some(rest) => rest.split_once('"').ok_or("a quote is not closed")?,
        None => split_after_name(line),
    };
    let rest = rest.split('#').next().unwrap_or_default();
    let words = rest.split(|c: char| c.is_whitespace() || ",;:=".contains(c));
    let words: Vec<&str> =
        [name].into_iter().chain(words).filter(|word| !word.is_empty()).collect();
    let is_user = |user: &u32| (1..=limits::USERS).contains(&u64::from(*user));
    let form =
        "write NAME or NAME USER, with a user from 1 to 4096; a name with spaces goes in quotes";
    match words[..] {
        [] => Ok(None),
        [name] => Ok(Some((canonical(name), None))),
        [name, user] => {
            let user = user.parse().ok().filter(is_user).ok_or(form)?;
            Ok(Some((canonical(name), Some(user - 1))))
        }
        _ => Err(form),
    }
}

/// `line` without a start such as `CN=` or `DNS:`, as `openssl` prints them.
fn without_label(line: &str) -> &str {
    let Some((label, rest)) = line.split_once(['=', ':']) else { return line };
    let label = label.trim().trim_start_matches('/');
    let has_name = rest.trim().parse::<u32>().is_err() && !rest.trim().is_empty();
    let is_label = has_name && LABELS.iter().any(|known| known.eq_ignore_ascii_case(label));
    if is_label { without_label(rest.trim_start()) } else { line }
}

/// Parts a name with no quotes from what follows it. IPv6 addresses, URIs and other names with several
/// colons keep theirs.
fn split_after_name(line: &str) -> (&str, &str) {
    let word =
        line.split(|c: char| c.is_whitespace() || ",;=#".contains(c)).next().unwrap_or_default();
    let name = match word.rsplit_once(':') {
        Some((name, "")) if !name.ends_with(':') => name,
        Some((name, user)) if !name.contains(':') && user.parse::<u32>().is_ok() => name,
        _ => word,
    };
    line.split_at(name.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_are_read_as_people_write_them() {
        for (line, name, user) in [
            ("Desk-7.Example.org.\t7 # by the door", "desk-7.example.org", Some(6)),
            ("\"Lab #2\" 02", "lab #2", Some(1)),
            ("kiosk,3", "kiosk", Some(2)),
            ("[0:0::1]", "::1", None),
            ("fe80::1 2", "fe80::1", Some(1)),
            ("desk-1;1", "desk-1", Some(0)),
            ("desk-1: 1", "desk-1", Some(0)),
            ("desk-1:1", "desk-1", Some(0)),
            ("desk-1=1", "desk-1", Some(0)),
            ("CN=desk-1 1", "desk-1", Some(0)),
            ("subject=CN = desk-1", "desk-1", None),
            ("cn=2", "cn", Some(1)),
            ("URI:SPIFFE://Example.org/ns/Desk 3", "spiffe://example.org/ns/Desk", Some(2)),
            ("system:node:1", "system:node:1", None),
        ] {
            assert_eq!(entry(line), Ok(Some((name.to_owned(), user))));
        }
        assert_eq!(entry("# no one"), Ok(None));
        for line in
            ["desk 0", "desk 4097", "front desk", "desk 1 2", "O=lab,CN=desk", "\"desk 1", "d\0e\0"]
        {
            assert!(entry(line).is_err(), "{line}");
        }
    }
}
