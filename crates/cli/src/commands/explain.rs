//! `mupir explain`: a small round in symbols.
//!
//! The sums are not worked out apart from the real code. Each packet of a made-up library is a
//! unit vector, so the server's answer to a query is that query's coefficient matrix.

use anyhow::{Result, ensure};
use mupir_core::internal::{Decoder, Point, Program, Round, Source};
use mupir_core::{Memory, Plan, Scheme};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde::Serialize;
use serde_json::json;

use super::plan::{point_json, site_json};
use crate::flags::{MEMORY_HELP, SCHEME_HELP, SiteFlags};
use crate::process::Usage;
use crate::{report, show};

/// Messages are named by letters.
const MESSAGES: u32 = 26;
/// Packets in the library, and users: what is still worth printing.
const PACKETS: u32 = 512;
const USERS: u32 = 16;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    site: SiteFlags,
    #[arg(long, value_name = "M", help = MEMORY_HELP, allow_hyphen_values = true)]
    memory: Memory,
    #[arg(long, value_name = "S", help = SCHEME_HELP, default_value = "best")]
    scheme: Scheme,
    /// The message that each user wants, from 1
    #[arg(long, value_name = "1,1,2", required = true, value_delimiter = ',', value_parser = demand)]
    demands: Vec<u32>,
    /// Fixes the draws; nothing is retrieved, so nothing is at stake
    #[arg(long, default_value = "1")]
    seed: u64,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

/// One segment's round.
#[derive(Serialize)]
struct Story {
    /// For each user, the packets that it holds.
    caches: Vec<Vec<String>>,
    databases: Vec<Vec<Answer>>,
    /// For each user, an equation for each packet that it lacks.
    decoding: Vec<Vec<String>>,
}

#[derive(Serialize)]
struct Answer {
    name: String,
    /// A row of the matrix, with a space between messages.
    coefficients: String,
    sum: String,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let site = args.site.site()?;
    let (messages, users) = (site.messages(), site.users());
    let plan = Plan::new(site, args.scheme, args.memory, None)?;
    let small = |point: Point| messages * point.layout().packets() <= PACKETS;
    ensure!(
        messages <= MESSAGES
            && users <= USERS
            && plan.parts().iter().all(|part| small(part.point())),
        Usage(format!(
            "this case is too large to print; explain takes up to {MESSAGES} messages, {USERS} users \
             and {PACKETS} packets in all, and `mupir plan` takes any"
        ))
    );
    ensure!(
        args.demands.len() == users as usize
            && args.demands.iter().all(|k| (1..=messages).contains(k)),
        Usage(format!(
            "--demands needs {}, each from 1 to {messages}",
            show::count(users, "number")
        ))
    );
    let demands: Vec<u32> = args.demands.iter().map(|k| k - 1).collect();
    let mut generator = StdRng::seed_from_u64(args.seed);

    let (memory, load) = (plan.memory(), plan.load());
    let mut text = format!("{}, M = {memory}, load {load}. + is XOR.", show::site(site));
    let mut segments = Vec::new();
    for (part, share) in plan.parts().iter().zip(plan.shares()) {
        let story = Story::new(part.point(), &demands, &mut generator)?;
        let packets = show::count(part.point().layout().packets(), "packet");
        let extent = if plan.parts().len() == 1 { String::new() } else { format!("{share} of ") };
        text +=
            &format!("\n\nOn {extent}each message, as {packets}: {}", show::point(part.point()));
        text += &story.text(&demands);
        let mut value = point_json(part.point());
        value["share"] = share.to_string().into();
        report::extend(&mut value, serde_json::to_value(story)?);
        segments.push(value);
    }
    if !args.json {
        return show::print(text);
    }
    let mut value = site_json(site);
    let (memory, load) = (memory.to_string(), load.to_string());
    let more =
        json!({"memory": memory, "load": load, "demands": args.demands, "segments": segments});
    report::extend(&mut value, more);
    show::json(&value)
}

impl Story {
    fn new(point: Point, demands: &[u32], generator: &mut StdRng) -> Result<Self> {
        let layout = point.layout();
        let (site, packets, slots) =
            (point.site(), layout.packets() as usize, layout.slots() as usize);
        let (messages, width) = (site.messages() as usize, site.messages() as usize * packets);
        let plan =
            Plan::of_point(point, (packets * width) as u64, width as u32).expect("it is small");
        let round = Round::with_choices(&plan, demands, |below| generator.random_range(0..below));
        let library: Vec<u8> =
            (0..width * width).map(|i| u8::from(i / width == i % width)).collect();

        let answers = |database: u32| {
            let run = |program: Program| {
                let (segment, columns) =
                    (program.query().segment(), program.query().rows().columns());
                let stripe = segment.stripes().next().expect("the segment is one stripe");
                program.answer(&library, packets * width, stripe, 0..columns as usize)
            };
            let matrix: Vec<u8> =
                round.queries(database).into_iter().map(Program::new).flat_map(run).collect();
            let answer = |(index, row): (usize, &[u8])| {
                let digits = |message: &[u8]| message.iter().map(u8::to_string).collect::<String>();
                let terms =
                    (0..width).filter(|&i| row[i] == 1).map(|i| packet(i / packets, i % packets));
                Answer {
                    name: answer(database as usize, index),
                    coefficients: Vec::from_iter(row.chunks(packets).map(digits)).join(" "),
                    sum: sum(terms),
                }
            };
            matrix.chunks(width).enumerate().map(answer).collect()
        };
        let mut story = Self {
            caches: Vec::new(),
            databases: (0..site.databases()).map(answers).collect(),
            decoding: Vec::new(),
        };

        for (user, &wanted) in (0..).zip(demands) {
            let blocks = layout.cached_blocks(user % layout.group());
            let held = || {
                blocks
                    .iter()
                    .flat_map(|&block| block as usize * slots..(block as usize + 1) * slots)
            };
            story
                .caches
                .push((0..messages).flat_map(|k| held().map(move |i| packet(k, i))).collect());

            let (part, mut steps) = (plan.parts()[0], Vec::new());
            let ranges = part.group_packets(user);
            let decoder =
                Decoder::new(part, [(user, wanted, round.recipes(user).remove(0))])?.remove(0);
            decoder.steps(|target, sources| {
                let name = |source: &Source| match *source {
                    Source::Answer(database, i) => answer(database, ranges[database].0.start + i),
                    Source::Cached(message, i) => packet(message, i),
                    Source::Decoded(i) => packet(wanted as usize, i),
                };
                if sources != [Source::Cached(wanted as usize, target)] {
                    steps.push(format!(
                        "{} = {}",
                        packet(wanted as usize, target),
                        sum(sources.iter().map(name))
                    ));
                }
            });
            story.decoding.push(steps);
        }
        Ok(story)
    }

    fn text(&self, demands: &[u32]) -> String {
        let mut text = "\n\nCaches".to_owned();
        for (user, cache) in (1..).zip(&self.caches) {
            text += &format!(
                "\n  user {user}: {}",
                if cache.is_empty() { "nothing".to_owned() } else { cache.join(" ") }
            );
        }
        for (database, answers) in
            (1..).zip(&self.databases).filter(|(_, answers)| !answers.is_empty())
        {
            text += &format!("\n\nDatabase {database}: coefficients, and answers");
            for Answer { name, coefficients, sum } in answers {
                text += &format!("\n  {coefficients}   {name} = {sum}");
            }
        }
        for ((user, steps), &wanted) in (1..).zip(&self.decoding).zip(demands) {
            let how = if steps.is_empty() { "has it cached" } else { "decodes what it lacks" };
            text += &format!("\n\nUser {user} wants {}, and {how}", letter(wanted as usize));
            text.extend(steps.iter().map(|step| format!("\n  {step}")));
        }
        text
    }
}

fn letter(message: usize) -> char {
    char::from(b'A' + message as u8)
}

fn packet(message: usize, index: usize) -> String {
    format!("{}{}", letter(message), index + 1)
}

fn answer(database: usize, index: usize) -> String {
    format!("db{}[{}]", database + 1, index + 1)
}

/// Terms that come twice cancel.
fn sum(terms: impl Iterator<Item = String>) -> String {
    let mut left: Vec<String> = Vec::new();
    for term in terms {
        match left.iter().position(|other| *other == term) {
            Some(twin) => drop(left.remove(twin)),
            None => left.push(term),
        }
    }
    if left.is_empty() { "0".to_owned() } else { left.join(" + ") }
}

fn demand(text: &str) -> Result<u32, &'static str> {
    text.trim().parse().map_err(|_| "write message numbers from 1, as in 1,1,2")
}
