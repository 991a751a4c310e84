//! The examples that end the help and the manual page of each main command.

use clap::Command;

/// For each command, what each example does, and then its arguments.
const EXAMPLES: [(&str, &[(&str, &str)]); 16] = [
    (
        "demo",
        &[
            ("Run the paper's example", ""),
            ("Read a folder in a browser", "--library ./html --browse"),
            ("Read a ZIM archive in a browser", "--library wikipedia.zim --browse"),
        ],
    ),
    (
        "pack",
        &[
            ("Pack a collection", "./html -o html.pack --index"),
            ("Pack a ZIM archive", "wikipedia.zim -o wikipedia.pack --popular access.log"),
            ("Pack its next version", "./html -o new.pack --from html.pack"),
        ],
    ),
    ("sign", &[("Renew a signature for a month", "html.pack --key publisher --valid-for 30d")]),
    ("split", &[("Make a file for each of four hosts", "html.pack --shards 4 -o shards")]),
    (
        "serve",
        &[
            ("Serve a library", "html.pack --listen 127.0.0.1:7001"),
            ("Serve one of two shards", "html.pack --shard 1/2 --listen 127.0.0.1:7101"),
            (
                "Make one database of them",
                "--front-of 127.0.0.1:7101 127.0.0.1:7102 --listen 127.0.0.1:7001",
            ),
        ],
    ),
    (
        "list",
        &[
            ("List the pages in a pack", "html.pack '**/*.html'"),
            ("Search its titles", "html.pack --search harbour"),
        ],
    ),
    (
        "prefetch",
        &[
            ("Fill a cache for a site", "--coordinator 127.0.0.1:7000 --user 1 --cache my.cache"),
            ("Bring it up to date", "--cache my.cache"),
            ("Fill a gateway's store", "--db 127.0.0.1:7001,127.0.0.1:7002 --keep 2GiB"),
        ],
    ),
    (
        "round",
        &[("Fetch a file for each of two users", "--want 1.cache=a.txt 2.cache=b.txt -o out")],
    ),
    (
        "get",
        &[
            ("Fetch a file with no cache", "a.txt --db 127.0.0.1:7001 --db 127.0.0.1:7002"),
            ("Fetch a folder with a cache", "images --cache my.cache -o out"),
        ],
    ),
    (
        "coordinate",
        &[(
            "Serve 30 users in steady rounds",
            "--db 127.0.0.1:7001,127.0.0.1:7002 --users 30 \\\n      --memory 25% --steady 8Mbit --listen 127.0.0.1:7000",
        )],
    ),
    (
        "gateway",
        &[("Serve a browser on this machine", "--db 127.0.0.1:7001,127.0.0.1:7002 --steady 8Mbit")],
    ),
    (
        "plan",
        &[
            (
                "Show the corners of Theorem 1",
                "--messages 2 --users 3 --databases 2 --scheme aligned",
            ),
            (
                "See what each operator buys",
                "--messages 1000 --users 30 --memory 25% \\\n      --databases 3..6 --collude 1,2",
            ),
            (
                "See what a month of reading costs, beside a mirror",
                "--files 19000000 --library-size 53GB --reads 50 \\\n      --steady 2Mbit --window 500ms --linger 1s",
            ),
        ],
    ),
    ("measure", &[("Count and draw every scheme's load", "--plot load.svg --csv load.csv")]),
    (
        "replay",
        &[
            (
                "Replay a log in steady rounds",
                "access.log --library html.pack --steady 2Mbit --linger 1s",
            ),
            (
                "Make up a month of one reader",
                "--zipf 0.9 --requests 1500 --library html.pack \\\n      --steady 2Mbit --linger 1s --csv reads.csv --plot reads.svg",
            ),
        ],
    ),
    (
        "explain",
        &[(
            "Work the paper's example through",
            "--messages 2 --users 3 --databases 2 --memory 1/3 \\\n      --demands A,A,B",
        )],
    ),
    (
        "audit",
        &[(
            "Check every two of three databases",
            "--messages 4 --users 1 --databases 3 --memory 0 --collude 2",
        )],
    ),
];

/// Adds its examples to `command`.
pub(crate) fn attach(command: Command) -> Command {
    let Some((name, examples)) = EXAMPLES.iter().find(|(name, _)| *name == command.get_name())
    else {
        return command;
    };
    let mut text = command.get_after_help().map(|note| format!("{note}\n\n")).unwrap_or_default()
        + "Examples:";
    for (purpose, arguments) in *examples {
        text += format!("\n  # {purpose}\n  mupir {name} {arguments}").trim_end();
    }
    command.after_help(text)
}
