//! Reports and plans, as tables and as JSON.

use mupir_client::{Fault, Reception, Report, Saved, SharedRound, Traffic};
use mupir_core::Site;
use mupir_core::internal::Point;
use serde_json::{Map, Value, json};

use crate::show;
use crate::table::table;

pub(crate) fn json(report: &Report) -> Value {
    let mut value = json!({
        "messages": report.messages,
        "message_bytes": report.message_bytes,
        "requests": report.requests,
        "load": report.load(),
        "planned_load": report.planned_load.to_string(),
        "planned_load_decimal": report.planned_load.to_f64(),
        "seconds": report.elapsed.as_secs_f64(),
    });
    extend(&mut value, totals_json(&report.databases));
    value["databases"] = links_json(&report.databases);
    value["files"] = report.files.iter().map(file_json).collect();
    if let Some(local) = &report.local {
        extend(&mut value, site_link_json(local, report.broadcast.as_ref()));
    }
    value["tickets_left"] = report.tickets_left.into();
    value["refill"] = report.refill.clone().into();
    value["outdated"] = report.outdated.clone().into();
    value["faults"] = report.faults.iter().map(fault_json).collect();
    value["rounds"] = report.rounds.iter().map(round_json).collect();
    value
}

/// An id is text, since many readers of JSON would round so large a number.
pub(crate) fn round_id(round: &SharedRound) -> String {
    format!("{:016x}", round.id)
}

fn round_json(round: &SharedRound) -> Value {
    json!({
        "id": round_id(round),
        "payload_bytes": round.payload_bytes,
        "wire_bytes_down": round.wire_bytes_down,
        "wire_bytes_up": round.wire_bytes_up,
    })
}

fn file_json(file: &Saved) -> Value {
    let path = file.path.to_string_lossy();
    json!({"user": file.user, "name": file.name, "path": path, "bytes": file.bytes})
}

fn fault_json(fault: &Fault) -> Value {
    json!({"address": fault.address, "lied": fault.lied, "reason": fault.reason})
}

pub(crate) fn text(report: &Report) -> String {
    let mut text = String::new();
    for file in &report.files {
        let path = show::escape(&file.path.to_string_lossy());
        let bytes = show::count(file.bytes, "byte");
        text += &format!("user {}: {path}, {bytes}, hash checked\n", file.user);
    }
    text += &format!(
        "\n{}\n\nload {:.4} (planned {}), with {} of {}, in {:.3} s",
        links(&report.databases, report.local.as_ref(), report.broadcast.as_ref()),
        report.load(),
        show::fraction(&report.planned_load),
        show::count(report.messages, "message"),
        show::size(report.message_bytes),
        report.elapsed.as_secs_f64(),
    );
    if let Some(left) = report.tickets_left {
        text += &format!("\n{} left", show::count(left, "ticket"));
    }
    text
}

/// The bytes of each database, their sum, and the local link's apart.
pub(crate) fn links(
    databases: &[Traffic],
    local: Option<&Traffic>,
    heard: Option<&Reception>,
) -> String {
    let mut rows = Vec::new();
    for link in databases {
        rows.push(link_row("database", link));
    }
    if !databases.is_empty() {
        rows.push(Totals::of(databases).row("shared link".to_owned()));
    }
    if let Some(link) = local {
        rows.push(link_row("local link to", link));
    }
    let mut text = table(&["counted bytes", "payload", "wire down", "wire up"], 1, rows);
    if let Some(Reception { datagrams, repairs, dropped, bytes, fell_back, .. }) = heard {
        text += &format!(
            "\nbroadcast: {bytes} bytes in {datagrams} datagrams, {repairs} of them repairs"
        );
        if *dropped > 0 {
            text += &format!("; {dropped} others dropped");
        }
        if *fell_back {
            text += "; fell back to unicast";
        }
    }
    text
}

fn link_row(role: &str, link: &Traffic) -> [String; 4] {
    Totals::of(std::slice::from_ref(link)).row(format!("{role} {}", show::escape(&link.address)))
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

/// The bytes of some links together.
#[derive(Default)]
struct Totals {
    payload: u64,
    down: u64,
    up: u64,
}

impl Totals {
    fn of(links: &[Traffic]) -> Self {
        let mut totals = Self::default();
        for link in links {
            totals.payload = totals.payload.saturating_add(link.payload_bytes);
            totals.down = totals.down.saturating_add(link.wire_bytes_down);
            totals.up = totals.up.saturating_add(link.wire_bytes_up);
        }
        totals
    }

    fn row(&self, name: String) -> [String; 4] {
        [name, self.payload.to_string(), self.down.to_string(), self.up.to_string()]
    }
}

pub(crate) fn totals_json(links: &[Traffic]) -> Value {
    let Totals { payload, down, up } = Totals::of(links);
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
