"""Draw the site link's bytes against the number of users, from runs of the test bed.

Usage: python docs/site_link.py [TEST BED FLAGS] > docs/site-link.svg
"""

import json
import subprocess
import sys
from pathlib import Path

TESTBED = Path(__file__).resolve().parent.parent / "deploy/testbed"
SITE = ["--messages=48", "--message-size=1MiB", "--memory=25%", "--broadcast", "--json"]
USERS = [1, 2, 4, 8, 12, 16, 24]
# Okabe and Ito's colours, which suit colour-blind readers.
WAYS = {
    "separate": ("separate retrievals", "#d55e00"),
    "unicast": ("one round, unicast", "#0072b2"),
    "broadcast": ("one round, broadcast", "#009e73"),
}
LEFT, RIGHT, TOP, BOTTOM = 70, 600, 50, 400
MOST_MIB, MIB_STEP = 40, 10


def count(users: int) -> dict[str, float]:
    """MiB on the site link, for each way to serve the users."""
    command = [str(TESTBED), *SITE, f"--users={users}", *sys.argv[1:]]
    ways = json.loads(subprocess.check_output(command))["ways"]
    return {way: ways[way]["site_link_bytes"] / 2**20 for way in WAYS}


def place(users: float, mib: float) -> tuple[float, float]:
    x = LEFT + (RIGHT - LEFT) * users / USERS[-1]
    return round(x, 1), round(BOTTOM - (BOTTOM - TOP) * mib / MOST_MIB, 1)


def text(x: float, y: float, words: object, more: str = 'text-anchor="middle"') -> str:
    return f'<text x="{x}" y="{y}" {more}>{words}</text>'


def axes() -> list[str]:
    title = "Counted bytes on the site link: 1 MiB files, 25% caches, two databases"
    sideways = 'text-anchor="middle" transform="rotate(-90)"'
    marks = [text(400, 28, title), text((LEFT + RIGHT) / 2, BOTTOM + 50, "users, who all ask")]
    marks.append(text(-(TOP + BOTTOM) / 2, 25, "MiB, headers included", sideways))
    for mib in range(0, MOST_MIB + 1, MIB_STEP):
        _, y = place(0, mib)
        marks.append(f'<path d="M{LEFT} {y}H{RIGHT}" stroke="{"#ddd" if mib else "black"}"/>')
        marks.append(text(LEFT - 10, y + 5, mib, 'text-anchor="end"'))
    return marks + [text(place(users, 0)[0], BOTTOM + 24, users) for users in USERS]


def curve(way: str, counts: list[dict[str, float]]) -> list[str]:
    label, colour = WAYS[way]
    points = [place(users, mib[way]) for users, mib in zip(USERS, counts)]
    line = " ".join(f"{x},{y}" for x, y in points)
    marks = [f'<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="2"/>']
    marks += [f'<circle cx="{x}" cy="{y}" r="4" fill="{colour}"/>' for x, y in points]
    words = f"{label}: {counts[-1][way]:.1f}"
    return [*marks, text(RIGHT + 12, points[-1][1] + 5, words, f'fill="{colour}"')]


def main() -> None:
    counts = [count(users) for users in USERS]
    print('<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 840 470" font-size="16"')
    print('font-family="sans-serif"><rect width="840" height="470" fill="white"/>')
    print(*axes(), *(mark for way in WAYS for mark in curve(way, counts)), "</svg>", sep="\n")


if __name__ == "__main__":
    main()
