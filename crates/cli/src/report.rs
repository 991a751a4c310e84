//! Reports and plans, as tables and as JSON.

use mupir_client::{Fault, Reception, Report, Traffic};
use mupir_core::Site;
use mupir_core::internal::Point;
use serde_json::{Map, Value, json};

use crate::show;
use crate::table::table;

pub(crate) fn json(report: &Report) -> Value {
    let files = report.files.iter().map(|file| {
        json!({"user": file.user, "name": file.name, "path": file.path.to_string_lossy(), "bytes": file.bytes})
    });
    let mut value = json!({
        "messages": report.messages,
        "message_bytes": report.message_bytes,
        "requests": report.requests,
        "load": report.load(),
        "planned_load": report.planned_load.to_string(),
        "seconds": report.elapsed.as_secs_f64(),
    });
    extend(&mut value, totals_json(&report.databases));
    extend(
        &mut value,
        json!({"databases": links_json(&report.databases), "files": Value::from_iter(files)}),
    );
    if let Some(local) = &report.local {
        extend(&mut value, site_link_json(local, report.broadcast.as_ref()));
    }
    value["tickets_left"] = report.tickets_left.into();
    value["refill"] = report.refill.clone().into();
    value["outdated"] = report.outdated.clone().into();
    let fault = |fault: &Fault| json!({"address": fault.address, "lied": fault.lied, "reason": fault.reason});
    value["faults"] = report.faults.iter().map(fault).collect();
    value
}

pub(crate) fn text(report: &Report) -> String {
    let files = report.files.iter().map(|file| {
        let path = show::escape(&file.path.to_string_lossy());
        format!("user {}: {path}, {}, hash checked\n", file.user, show::count(file.bytes, "byte"))
    });
    format!(
        "{}\n{}\n\nload {:.4} (planned {}), with {} of {}, in {:.3} s{}",
        files.collect::<String>(),
        links(&report.databases, report.local.as_ref(), report.broadcast.as_ref()),
        report.load(),
        show::fraction(&report.planned_load),
        show::count(report.messages, "message"),
        show::size(report.message_bytes),
        report.elapsed.as_secs_f64(),
        report
            .tickets_left
            .map(|left| format!("\n{} left", show::count(left, "ticket")))
            .unwrap_or_default(),
    )
}

/// The bytes of each database, their sum, and the local link's apart.
pub(crate) fn links(
    databases: &[Traffic],
    local: Option<&Traffic>,
    heard: Option<&Reception>,
) -> String {
    let row = |name: String, links: &[Traffic]| {
        let [payload, down, up] = totals(links).map(|bytes| bytes.to_string());
        [name, payload, down, up]
    };
    let one = |role: &str, link: &Traffic| {
        row(format!("{role} {}", show::escape(&link.address)), std::slice::from_ref(link))
    };
    let mut rows: Vec<[String; 4]> = databases.iter().map(|link| one("database", link)).collect();
    rows.extend((!databases.is_empty()).then(|| row("shared link".to_owned(), databases)));
    rows.extend(local.map(|link| one("local link to", link)));
    let mut text = table(&["counted bytes", "payload", "wire down", "wire up"], 1, rows);
    if let Some(Reception { datagrams, repairs, dropped, bytes, fell_back, .. }) = heard {
        text += &format!(
            "\nbroadcast: {bytes} bytes in {datagrams} datagrams, {repairs} of them repairs"
        );
        text.extend((*dropped > 0).then(|| format!("; {dropped} others dropped")));
        text.extend(fell_back.then_some("; fell back to unicast"));
    }
    text
}

/// What one user's sockets exchanged with its coordinator.
pub(crate) fn site_link_json(local: &Traffic, heard: Option<&Reception>) -> Value {
    let down = local.wire_bytes_down + heard.map_or(0, |heard| heard.bytes);
    let mut value = json!({"local": link_json(local), "site_bytes_down": down});
    if let Some(Reception { datagrams, repairs, dropped, bytes, fell_back, elapsed, .. }) = heard {
        value["broadcast"] = json!({
            "datagrams": datagrams,
            "repairs": repairs,
            "dropped": dropped,
            "bytes": bytes,
            "fallbacks": u8::from(*fell_back),
        "seconds": elapsed.as_secs_f64(),
        });
    }
    value
}

/// Payload, wire bytes down and wire bytes up.
pub(crate) fn totals(links: &[Traffic]) -> [u64; 3] {
    links.iter().fold([0; 3], |[payload, down, up], link| {
        [
            link.payload_bytes.saturating_add(payload),
            link.wire_bytes_down.saturating_add(down),
            link.wire_bytes_up.saturating_add(up),
        ]
    })
}

pub(crate) fn totals_json(links: &[Traffic]) -> Value {
    let [payload, down, up] = totals(links);
    json!({"payload_bytes": payload, "wire_bytes_down": down, "wire_bytes_up": up})
}

pub(crate) fn links_json(links: &[Traffic]) -> Value {
    links.iter().map(link_json).collect()
}

fn link_json(link: &Traffic) -> Value {
    let mut value = json!({"address": link.address});
    extend(&mut value, totals_json(std::slice::from_ref(link)));
    value
}

/// Adds the keys of one object to another.
pub(crate) fn extend(object: &mut Value, more: Value) {
    if let (Some(object), Value::Object(more)) = (object.as_object_mut(), more) {
        Map::extend(object, more);
    }
}

pub(crate) fn site_json(site: Site) -> Value {
    json!({"messages": site.messages(), "users": site.users(), "asking": site.asking(), "databases": site.databases(), "collude": site.collude(), "spare": site.spare()})
}

pub(crate) fn point_json(point: &Point) -> Value {
    json!({
        "code": point.code().to_string(),
        "copies": point.layout().array().copies(),
        "array": point.layout().array().to_string(),
        "group": point.layout().array().members(),
        "groups": point.groups(),
        "packets": point.layout().packets(),
        "memory": point.memory().to_string(),
        "load": point.load().to_string(),
    })
}
