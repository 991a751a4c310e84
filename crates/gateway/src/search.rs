//! The pages with a search box: an indexed library's home page, its results, and the page for a missing name.

use hyper::StatusCode;
use hyper::header::CACHE_CONTROL;
use mupir_client::{About, Client, Error, Title};
use serde_json::json;

use crate::html::{HTML, escape, head_with};
use crate::listing::AFTER;
use crate::pages::STATUS_QUERY;
use crate::path;
use crate::response::{Response, set, whole};

/// The fields of a query at the top folder.
pub(crate) const SEARCH: &str = "search";
pub(crate) const JSON: &str = "json";
pub(crate) const OPENSEARCH: &str = "opensearch";

const RESULTS: usize = 30;
const SUGGESTIONS: usize = 10;
/// OpenSearch allows a name of so many characters.
const SHORT_NAME_CHARS: usize = 16;
const SUGGESTIONS_TYPE: &str = "application/x-suggestions+json";
const DESCRIPTION_TYPE: &str = "application/opensearchdescription+xml";

pub(crate) fn home(about: &About) -> Response {
    let icon = if about.icon.is_empty() { "data:,".to_owned() } else { path::url(&about.icon) };
    let picture = if about.icon.is_empty() {
        String::new()
    } else {
        format!("<img src=\"{icon}\" alt=\"\">")
    };
    let mut page = head_with(title(about), &links(about, &icon), &picture);
    if !about.description.is_empty() {
        page += &format!("<p>{}\n", escape(&about.description));
    }
    page += &form("", true);
    page += "<ul>";
    if !about.main_page.is_empty() {
        page += &format!("<li><a href=\"{}\">Main page</a>", path::url(&about.main_page));
    }
    page += &format!(
        "<li><a href=\"/?{AFTER}\">All files</a><li><a href=\"/?{STATUS_QUERY}\">What the databases can see</a></ul>\n"
    );
    whole(StatusCode::OK, HTML, page)
}

/// The page of results for what is `typed`.
pub(crate) async fn results(
    client: &Client,
    about: &About,
    typed: &str,
) -> Result<Response, Error> {
    let found = client.search(typed, RESULTS).await?;
    let mut page = head_with(&format!("Search {}", title(about)), &links(about, "data:,"), "")
        + &form(typed, found.is_empty());
    if !found.is_empty() {
        page += "<ol>\n";
        for Title { text, name, .. } in &found {
            page += &format!("<li><a href=\"{}\">{}</a>\n", path::url(name), escape(text));
        }
        page += "</ol>\n";
    } else if !typed.trim().is_empty() {
        page +=
            "<p>No title has those words in a row. Only titles are searched, so try fewer words.\n";
    }
    Ok(unstored(whole(StatusCode::OK, HTML, page + "<p><a href=\"/\">Home</a>\n")))
}

/// The first results as OpenSearch suggestions: the text, the titles, their empty descriptions, and their URLs.
pub(crate) async fn suggestions(
    client: &Client,
    typed: &str,
    origin: &str,
) -> Result<Response, Error> {
    let found = client.search(typed, SUGGESTIONS).await?;
    let titles: Vec<&str> = found.iter().map(|title| &*title.text).collect();
    let urls: Vec<String> =
        found.iter().map(|title| format!("{origin}{}", path::url(&title.name))).collect();
    let value = json!([typed, titles, vec![""; found.len()], urls]);
    Ok(unstored(whole(StatusCode::OK, SUGGESTIONS_TYPE, value.to_string())))
}

/// What lets a browser search the library from its address bar.
pub(crate) fn description(about: &About, origin: &str) -> Response {
    let short: String = title(about).chars().take(SHORT_NAME_CHARS).collect();
    let template = escape(&format!("{origin}/?{SEARCH}={{searchTerms}}"));
    let text = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
         <OpenSearchDescription xmlns=\"http://a9.com/-/spec/opensearch/1.1/\">\n\
         <ShortName>{}</ShortName>\n<Description>{}</Description>\n<InputEncoding>UTF-8</InputEncoding>\n\
         <Url type=\"text/html\" template=\"{template}\"/>\n\
         <Url type=\"{SUGGESTIONS_TYPE}\" template=\"{template}&amp;{JSON}\"/>\n</OpenSearchDescription>\n",
        escape(&short),
        escape(title(about)),
    );
    whole(StatusCode::OK, DESCRIPTION_TYPE, text)
}

/// The page for a `name` that the library lacks. Its box has the last part of that.
pub(crate) fn missing(about: &About, name: &str) -> Response {
    let last =
        name.rsplit('/').next().unwrap_or_default().trim_end_matches(".html").replace('_', " ");
    let page = head_with("No such page", &links(about, "data:,"), "")
        + "<p>The library has no file or folder of that name.\n"
        + &form(&last, true)
        + "<p><a href=\"/\">Home</a>\n";
    whole(StatusCode::NOT_FOUND, HTML, page)
}

fn title(about: &About) -> &str {
    if about.title.is_empty() { "Library" } else { &about.title }
}

fn links(about: &About, icon: &str) -> String {
    format!(
        "<link rel=\"icon\" href=\"{icon}\"><link rel=\"search\" type=\"{DESCRIPTION_TYPE}\" title=\"{}\" href=\"/?{OPENSEARCH}\">",
        escape(title(about))
    )
}

/// The browser must not remember what is typed into it.
fn form(typed: &str, has_focus: bool) -> String {
    format!(
        "<form action=\"/\" role=\"search\"><input type=\"search\" name=\"{SEARCH}\" value=\"{}\" \
         aria-label=\"Search the titles\" placeholder=\"Search the titles\" list=\"titles\" autocomplete=\"off\" \
         spellcheck=\"false\"{}><datalist id=\"titles\"></datalist><button>Search</button></form>\n<script>\n{}</script>\n",
        escape(typed),
        if has_focus { " autofocus" } else { "" },
        include_str!("suggest.js"),
    )
}

fn unstored(mut response: Response) -> Response {
    set(&mut response, CACHE_CONTROL, "no-store");
    response
}
