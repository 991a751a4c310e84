//! `mupir explain`.

use anyhow::Result;
use mupir_core::Scheme;
use mupir_core::internal::{Part, parse_size};
use mupir_lab::internal::letter;
use mupir_lab::{Answer, Story};
use serde_json::json;

use crate::flags::SCHEME_HELP;
use crate::site::SiteFlags;
use crate::sweep_report::with_decimals;
use crate::{report, show};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    site: SiteFlags,
    #[arg(long, value_name = "S", help = SCHEME_HELP, default_value = "best")]
    scheme: Scheme,
    /// Plan for messages of this size; small ones get small arrays
    #[arg(long, value_name = "BYTES", value_parser = parse_size)]
    message_size: Option<u64>,
    /// The message that each user wants, by its letter or its number from 1
    #[arg(long, value_name = "1,1,2", required = true, value_delimiter = ',', value_parser = demand)]
    demands: Vec<u32>,
    /// Consecutive messages that each user wants, from that one, as for a file in so many pieces
    #[arg(long, value_name = "COUNT", default_value = "1")]
    width: u32,
    /// Fixes the draws; nothing is retrieved, so nothing is at stake
    #[arg(long, default_value = "1")]
    seed: u64,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let plan = args.site.plan(args.scheme, args.message_size)?;
    let site = plan.site();
    let stories = mupir_lab::explain_pieces(&plan, &args.demands, args.width, args.seed)?;

    let memory = plan.memory();
    let load = plan.load();
    let mut text = format!("{}, M = {memory}, load {load}. + is XOR.", show::site(site));
    if args.width > 1 {
        text += &format!(" That load is for one piece, and each user wants {}.", args.width);
    }
    let mut segments = Vec::new();
    for ((part, share), story) in plan.parts().iter().zip(plan.shares()).zip(stories) {
        let packets = show::count(part.point().layout().packets(), "packet");
        let extent = if plan.parts().len() == 1 { String::new() } else { format!("{share} of ") };
        text +=
            &format!("\n\nOn {extent}each message, as {packets}: {}", show::point(part.point()));
        text += &tell(&story, part, &args.demands, args.width);
        let mut value = report::point_json(part.point());
        value["share"] = share.to_string().into();
        report::extend(&mut value, serde_json::to_value(story)?);
        segments.push(value);
    }
    if !args.json {
        return show::print(text);
    }
    let mut value = report::site_json(site);
    let [memory, load] = [memory, load].map(|number| number.to_string());
    let more = json!({"memory": memory, "load": load, "demands": args.demands, "width": args.width, "segments": segments});
    report::extend(&mut value, more);
    show::json(&with_decimals(value))
}

fn tell(story: &Story, part: &Part, demands: &[u32], width: u32) -> String {
    let mut text = String::new();
    if part.point().code().has_selectors() {
        text += "\n\nThe array has a line for each block: * where a member caches it, or its sum";
        text.extend(story.table.iter().map(|line| format!("\n  {line}")));
    }
    text += "\n\nCaches";
    for (user, cache) in (1..).zip(&story.caches) {
        let held = if cache.is_empty() { "nothing".to_owned() } else { cache.join(" ") };
        text += &format!("\n  user {user}: {held}");
    }
    for (user, ticket) in (1..).zip(&story.tickets) {
        text += &format!("\n\nThe ticket of user {user}");
        text.extend(ticket.iter().map(|key| format!("\n  {key}")));
    }
    for (database, answers) in (1..).zip(&story.databases).filter(|(_, sent)| !sent.is_empty()) {
        text += &format!("\n\nDatabase {database}: coefficients, and answers");
        for run in answers.chunk_by(|a, b| (a.group, a.sum_number) == (b.group, b.sum_number)) {
            text.extend(heading(&run[0], part));
            for Answer { name, coefficients, grouped, .. } in run {
                text += &format!("\n    {coefficients}   {name} = {grouped}");
            }
        }
    }
    if !story.folds.is_empty() {
        text += "\n\nThe answers fold into plain coded caching";
        text.extend(story.folds.iter().map(|fold| format!("\n  {fold}")));
    }
    for ((user, steps), &wanted) in (1..).zip(&story.decoding).zip(demands) {
        let how = if steps.is_empty() { "has it cached" } else { "decodes what it lacks" };
        let letters: String = (wanted..wanted + width)
            .map(|message| format!("{}, ", letter(message as usize - 1)))
            .collect();
        text += &format!("\n\nUser {user} wants {letters}and {how}");
        text.extend(steps.iter().map(|step| format!("\n  {step}")));
    }
    text
}

/// Names the sum that `answer` belongs to, and the users that it serves.
fn heading(answer: &Answer, part: &Part) -> Option<String> {
    if !part.point().code().has_selectors() {
        return None;
    }
    let users: Vec<String> = answer.users.iter().map(u32::to_string).collect();
    if users.is_empty() {
        return Some(format!("\n  sum {}, for no user", answer.sum_number));
    }
    let noun = if users.len() == 1 { "user" } else { "users" };
    Some(format!("\n  sum {}, for {noun} {}", answer.sum_number, users.join(", ")))
}

fn demand(text: &str) -> Result<u32, &'static str> {
    match text.trim().to_ascii_uppercase().as_bytes() {
        &[letter @ b'A'..=b'Z'] => Ok(u32::from(letter - b'A') + 1),
        _ => text
            .trim()
            .parse()
            .map_err(|_| "write message numbers from 1 or letters, as in 1,1,2 or A,A,B"),
    }
}
