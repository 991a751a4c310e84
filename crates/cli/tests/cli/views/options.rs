//! The options that the comparison combines. A new value is one more line in its table.

use std::fmt;

use tonic::Status;

use crate::support::noise;
use crate::support::spy::{Fault, Listing, State};

const USUAL: [usize; 3] = [2, 1, 0];

pub(super) const LIBRARIES: &[Library] = &[
    Library {
        kinds: &[Kind { name: "file", files: 64, bytes: 2400 }],
        pack: "",
        queries: "",
        users: 4,
        plans: &[
            Plan { scheme: "compact", memory: "25%", segments: 1, fleet: USUAL },
            Plan { scheme: "compact", memory: "40%", segments: 2, fleet: USUAL },
            Plan { scheme: "aligned", memory: "40%", segments: 2, fleet: USUAL },
            Plan { scheme: "broadcast", memory: "25%", segments: 2, fleet: USUAL },
            Plan { scheme: "threshold", memory: "25%", segments: 1, fleet: [3, 2, 0] },
            Plan { scheme: "sealed", memory: "25%", segments: 1, fleet: USUAL },
            Plan { scheme: "sealed", memory: "40%", segments: 2, fleet: USUAL },
        ],
    },
    Library {
        kinds: &[
            Kind { name: "large", files: 64, bytes: 12_000 },
            Kind { name: "small", files: 64, bytes: 2400 },
        ],
        pack: "--size-classes",
        queries: "",
        users: 4,
        plans: &[
            Plan { scheme: "compact", memory: "25%", segments: 1, fleet: USUAL },
            Plan { scheme: "aligned", memory: "40%", segments: 2, fleet: USUAL },
            Plan { scheme: "sealed", memory: "40%", segments: 2, fleet: USUAL },
        ],
    },
    Library {
        kinds: &[
            Kind { name: "long", files: 32, bytes: 4000 },
            Kind { name: "short", files: 64, bytes: 1000 },
        ],
        pack: "--message-size 1024 --compress",
        queries: "",
        users: 4,
        plans: &[
            Plan { scheme: "compact", memory: "40%", segments: 2, fleet: USUAL },
            Plan { scheme: "aligned", memory: "25%", segments: 2, fleet: USUAL },
            Plan { scheme: "threshold", memory: "25%", segments: 1, fleet: [4, 1, 2] },
        ],
    },
    Library {
        kinds: &[Kind { name: "file", files: 3, bytes: 9600 }],
        pack: "",
        queries: "",
        users: 4,
        plans: &[
            Plan { scheme: "compact", memory: "50%", segments: 1, fleet: USUAL },
            Plan { scheme: "product", memory: "50%", segments: 1, fleet: USUAL },
            Plan { scheme: "sealed", memory: "10%", segments: 2, fleet: USUAL },
        ],
    },
    Library {
        kinds: &[Kind { name: "file", files: 2, bytes: 9600 }],
        pack: "",
        queries: "",
        users: 2,
        plans: &[
            Plan { scheme: "cia", memory: "12.5%", segments: 1, fleet: USUAL },
            Plan { scheme: "cia", memory: "20%", segments: 2, fleet: USUAL },
        ],
    },
    Library {
        kinds: &[
            Kind { name: "long", files: 64, bytes: 4000 },
            Kind { name: "short", files: 64, bytes: 1000 },
        ],
        pack: "--index --message-size 1024",
        queries: "",
        users: 4,
        plans: &[
            Plan { scheme: "compact", memory: "25%", segments: 1, fleet: USUAL },
            Plan { scheme: "sealed", memory: "25%", segments: 1, fleet: USUAL },
        ],
    },
    // A signature so near its expiry makes each command look for a renewal.
    Library {
        kinds: &[Kind { name: "file", files: 64, bytes: 2400 }],
        pack: "--sign key --valid-for 1d",
        queries: "",
        users: 4,
        plans: &[
            Plan { scheme: "compact", memory: "25%", segments: 1, fleet: USUAL },
            Plan { scheme: "sealed", memory: "25%", segments: 1, fleet: USUAL },
        ],
    },
    // With fewer messages, bits would be shorter than keys.
    Library {
        kinds: &[Kind { name: "file", files: 1024, bytes: 600 }],
        pack: "",
        queries: "--queries keys",
        users: 4,
        plans: &[
            Plan { scheme: "compact", memory: "25%", segments: 1, fleet: USUAL },
            Plan { scheme: "compact", memory: "40%", segments: 2, fleet: USUAL },
        ],
    },
];

pub(super) const CONDUCTS: &[Conduct] = &[
    Conduct::Honest,
    Conduct::SpoilsOneByte,
    Conduct::SpoilsTheFirstClass,
    Conduct::Refuses,
    Conduct::IsBusyOnce,
    Conduct::Stalls,
    Conduct::Names(Listing::OnlyTheOldest),
    Conduct::Names(Listing::OnlyAnUnknown),
    Conduct::Names(Listing::AnUnknownAsNewest),
];

const ROUTES: &[Route] = &[Route::Direct, Route::Coordinator];
const NAMES: &[usize] = &[1, 2, 3];
const FLAGS: &[&str] = &["", "--hide-size", "--refresh", "--hide-size --refresh"];
const ASKERS: &[[&[u32]; 2]] = &[[&[1], &[1, 2, 4]], [&[1, 3], &[2]], [&[1, 2, 3, 4], &[4]]];
/// With `--refresh`, a coordinator's databases may learn how many ask, but still not who.
const EQUALLY_MANY_ASKERS: &[[&[u32]; 2]] = &[[&[1], &[3]], [&[1, 2], &[1, 4]]];
/// The same two tables for a site of two users.
const ASKERS_OF_TWO: &[[&[u32]; 2]] = &[[&[1], &[1, 2]], [&[1, 2], &[2]]];
const EQUALLY_MANY_OF_TWO: &[[&[u32]; 2]] = &[[&[1], &[2]]];

pub(super) struct Library {
    pub(super) kinds: &'static [Kind],
    /// The flags of `pack`.
    pub(super) pack: &'static str,
    /// The flag that chooses how queries carry their selectors, if any.
    pub(super) queries: &'static str,
    /// Two or four.
    pub(super) users: u32,
    pub(super) plans: &'static [Plan],
}

/// Files that a database must not tell apart. With `--hide-size`, nor may it tell the kinds apart.
pub(super) struct Kind {
    pub(super) name: &'static str,
    pub(super) files: usize,
    pub(super) bytes: usize,
}

pub(super) struct Plan {
    pub(super) scheme: &'static str,
    pub(super) memory: &'static str,
    pub(super) segments: usize,
    /// How many databases there are, may collude, and are spare.
    pub(super) fleet: [usize; 3],
}

/// What the first database does. The others are honest.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Conduct {
    Honest,
    SpoilsOneByte,
    SpoilsTheFirstClass,
    Refuses,
    IsBusyOnce,
    Stalls,
    Names(Listing),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Route {
    Direct,
    Coordinator,
}

#[derive(Clone, Copy)]
pub(super) enum Demand {
    /// Different files, starting with one that only the newer library has.
    Spread,
    /// Everyone names the same file every time, as far as the kinds allow.
    Repeated,
}

/// One combination of the options.
#[derive(Clone, Copy)]
pub(super) struct Case {
    pub(super) library: &'static Library,
    pub(super) plan: &'static Plan,
    pub(super) conduct: Conduct,
    pub(super) route: Route,
    /// How many each asker gives.
    pub(super) names: usize,
    pub(super) flags: &'static str,
    /// Two sets of users.
    pub(super) askers: [&'static [u32]; 2],
}

impl Case {
    /// The other options follow from `seed`, and from nothing else that could change.
    pub(super) fn seeded(
        library: &'static Library,
        plan: &'static Plan,
        conduct: Conduct,
        seed: u32,
    ) -> Self {
        let Plan { scheme, memory, .. } = plan;
        let seed = format!("{seed} {} {scheme} {memory} {conduct:?}", library.pack);
        let route = pick(&seed, "route", ROUTES);
        let names = pick(&seed, "names", NAMES);
        let flags = pick(&seed, "flags", FLAGS);
        let shows_count = route == Route::Coordinator && flags.contains("--refresh");
        let askers = match (library.users, shows_count) {
            (2, true) => EQUALLY_MANY_OF_TWO,
            (2, false) => ASKERS_OF_TWO,
            (_, true) => EQUALLY_MANY_ASKERS,
            (_, false) => ASKERS,
        };
        let askers = pick(&seed, "askers", askers);
        Self { library, plan, conduct, route, names, flags, askers }
    }

    /// The files that the asker at `place` in its set wants.
    pub(super) fn names(&self, demand: Demand, place: usize) -> Vec<String> {
        let kinds = self.library.kinds;
        let name = |index: usize| {
            let kind = &kinds[index % kinds.len()];
            match demand {
                Demand::Spread => kind.file((place * self.names + index) % kind.files),
                Demand::Repeated if self.flags.contains("--hide-size") => {
                    kinds.last().unwrap().file(1)
                }
                Demand::Repeated => kind.file(1),
            }
        };
        (0..self.names).map(name).collect()
    }

    /// Whether the askers get their files, unless that depends on where they are in the array.
    pub(super) fn serves(&self) -> Option<bool> {
        match self.conduct {
            _ if self.plan.fleet[2] >= 2 => Some(true),
            Conduct::Honest | Conduct::IsBusyOnce | Conduct::Names(Listing::AnUnknownAsNewest) => {
                Some(true)
            }
            Conduct::SpoilsOneByte => None,
            _ => Some(false),
        }
    }

    /// Whether the threat model promises a user the same outcome for every demand, even if only part
    /// of an answer is spoiled.
    pub(super) fn promises_one_outcome(&self) -> bool {
        let asks_every_message = self.names >= self.library.kinds[0].files;
        self.plan.scheme == "sealed" || asks_every_message
    }

    /// Whether a timer runs: a short timeout, or a coordinator's search for databases that it lost.
    pub(super) fn has_timer(&self) -> bool {
        let loses_databases =
            matches!(self.conduct, Conduct::Names(Listing::OnlyAnUnknown | Listing::OnlyTheOldest));
        self.conduct == Conduct::Stalls || (loses_databases && self.route == Route::Coordinator)
    }
}

impl Library {
    /// The flag by which users and coordinators trust it, if it is signed.
    pub(super) fn publisher(&self) -> &'static str {
        if self.pack.contains("--sign") { "--publisher key.pub" } else { "" }
    }
}

impl Conduct {
    pub(super) fn begin(self, spy: &mut State) {
        match self {
            Self::Honest => {}
            Self::SpoilsOneByte => spy.fault = Some((0, Fault::Flip)),
            Self::SpoilsTheFirstClass => spy.spoiled_class = Some(0),
            Self::Refuses => spy.refusals = vec![Status::failed_precondition("no"); 100],
            Self::IsBusyOnce => spy.refusals = vec![Status::resource_exhausted("busy")],
            Self::Stalls => spy.fault = Some((0, Fault::Stall)),
            Self::Names(listing) => spy.listing = Some(listing),
        }
    }

    /// Whether the round may end before the other database has all its queries.
    pub(super) fn ends_early(self) -> bool {
        matches!(self, Self::Refuses | Self::Stalls)
    }
}

impl Kind {
    pub(super) fn file(&self, index: usize) -> String {
        format!("{}-{index:02}", self.name)
    }
}

fn pick<T: Copy>(seed: &str, option: &str, values: &[T]) -> T {
    let byte = noise(&format!("{seed} {option}"), 1)[0];
    values[usize::from(byte) % values.len()]
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { library, plan, conduct, route, names, flags, askers } = self;
        let Plan { scheme, memory, .. } = plan;
        let Library { pack, queries, .. } = library;
        let files: usize = library.kinds.iter().map(|kind| kind.files).sum();
        write!(f, "{files} files [{pack}] [{queries}], {scheme} at {memory}, {conduct:?}, ")?;
        write!(f, "{route:?}, {names} names [{flags}], askers {askers:?}")
    }
}
