"""Time pages of Python's manual through gateways, on a site of 30 users with steady rounds.

Usage: python docs/page_time.py chromium               one reader, in a real browser
       python docs/page_time.py plot > docs/page-time.svg

It needs `mupir` on PATH, and Debian's python3.11-doc and chromium.
"""

import random
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from page_browser import new_tab

MANUAL = Path("/usr/share/doc/python3.11/html")
USERS = 30
SITE = [f"--users={USERS}", "--steady=8Mbit"]
SMALL_ARRAY = ["--memory=25%", "--asking=3"]
# The colours are Okabe and Ito's, which suit colour-blind readers.
PLANS = {
    "no caches": (["--memory=0", "--asking=3"], "#d55e00"),
    "25% caches, --asking 3": (SMALL_ARRAY, "#0072b2"),
    "25% caches, --asking 30": (["--memory=25%", "--asking=30"], "#009e73"),
}
ACTIVE = [1, 4, 8, 16, 23, 30]
BROWSER_RUNS = 5
# Each point is of at least so many pages, and so many for each reader.
LEAST_PAGES = 48
LEAST_PAGES_EACH = 12
LEFT, RIGHT, TOP, BOTTOM = 70, 590, 50, 400
SECONDS_STEP = 0.5
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def run(*arguments: object) -> None:
    subprocess.run(["mupir", *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)


@contextmanager
def server(*arguments: object) -> Iterator[str]:
    command = ["mupir", *map(str, arguments), "--listen=127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            assert process.stdout
            yield process.stdout.readline().decode().split()[-1]
        finally:
            process.kill()


@contextmanager
def site(pack: Path, plan: list[str]) -> Iterator[str]:
    with server("serve", pack) as first, server("serve", pack) as second:
        with server("coordinate", f"--db={first},{second}", *SITE, *plan) as coordinator:
            yield coordinator


@contextmanager
def gateway(coordinator: str, user: int) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        flags = [f"--coordinator={coordinator}", f"--cache={folder}/cache"]
        run("prefetch", *flags, f"--user={user}")
        with server("gateway", *flags) as address:
            yield f"http://{address}"


class PlainFiles(SimpleHTTPRequestHandler):
    """An ordinary web server, which shows how much of a page's time is the browser's own."""

    def translate_path(self, path: str) -> str:
        self.directory = str(MANUAL)
        return super().translate_path(path)

    def log_message(self, format: str, *args: object) -> None:
        pass


def visit(url: str) -> tuple[float, float]:
    """The seconds for two pages, in a new browser. The pauses fall anywhere within a round."""
    with new_tab() as tab:
        tab.open(f"{url}/missing")
        time.sleep(2 + random.random())
        first = tab.open(f"{url}/library/json.html")
        time.sleep(1 + random.random())
        return first, tab.click("a[accesskey=N]")


def time_chromium(pack: Path) -> None:
    plain = ThreadingHTTPServer(("127.0.0.1", 0), PlainFiles)
    threading.Thread(target=plain.serve_forever, daemon=True).start()
    runs: dict[str, list[tuple[float, float]]] = {"a new gateway": [], "a plain server": []}
    with site(pack, SMALL_ARRAY) as coordinator:
        for user in range(1, BROWSER_RUNS + 1):
            with gateway(coordinator, user) as url:
                runs["a new gateway"].append(visit(url))
            runs["a plain server"].append(visit(f"http://127.0.0.1:{plain.server_port}"))
    for source, visits in runs.items():
        for page, times in zip(["library/json.html", "the next page"], zip(*visits)):
            spread = f"{min(times):.2f} to {max(times):.2f}"
            print(f"{page} from {source}: median {statistics.median(times):.2f} s ({spread})")


def read(url: str, pages: list[Path]) -> list[float]:
    """The seconds for each of the pages, which one reader fetches without a pause."""
    times = []
    for page in pages:
        started = time.monotonic()
        with DIRECT.open(f"{url}/library/{page.name}", timeout=120) as response:
            body = response.read()
        times.append(time.monotonic() - started)
        assert body == page.read_bytes()
    return times


def time_crowds(pack: Path, plan: list[str]) -> list[float]:
    """The mean seconds for a page, for each number of readers. No reader repeats a page."""
    pages = sorted((MANUAL / "library").glob("*.html"))
    unread = [iter(random.Random(user).sample(pages, len(pages))) for user in range(USERS)]
    means = []
    with site(pack, plan) as coordinator, ExitStack() as stack:
        urls = [stack.enter_context(gateway(coordinator, user + 1)) for user in range(USERS)]
        for active in ACTIVE:
            count = max(LEAST_PAGES_EACH, LEAST_PAGES // active)
            lists = [[next(pages) for _ in range(count)] for pages in unread[:active]]
            with ThreadPoolExecutor(active) as readers:
                means.append(statistics.mean(sum(readers.map(read, urls, lists), [])))
    print(*plan, *(f"{mean:.2f}" for mean in means), file=sys.stderr)
    return means


def text(x: float, y: float, words: object, more: str = 'text-anchor="middle"') -> str:
    return f'<text x="{x}" y="{y}" {more}>{words}</text>'


def draw(curves: dict[str, list[float]]) -> list[str]:
    steps = int(max(max(means) for means in curves.values()) / SECONDS_STEP) + 1

    def place(users: float, seconds: float) -> tuple[float, float]:
        y = BOTTOM - (BOTTOM - TOP) * seconds / (steps * SECONDS_STEP)
        return round(LEFT + (RIGHT - LEFT) * users / USERS, 1), round(y, 1)

    sideways = 'text-anchor="middle" transform="rotate(-90)"'
    marks = [
        text(420, 28, "Time for a page of Python's manual: steady rounds of 8 Mbit/s, 30 users"),
        text((LEFT + RIGHT) / 2, BOTTOM + 50, "active users, who each read without a pause"),
        text(-(TOP + BOTTOM) / 2, 22, "mean seconds", sideways),
        *(text(place(users, 0)[0], BOTTOM + 24, users) for users in ACTIVE),
    ]
    for step in range(steps + 1):
        _, y = place(0, step * SECONDS_STEP)
        marks.append(f'<path d="M{LEFT} {y}H{RIGHT}" stroke="{"#ddd" if step else "black"}"/>')
        marks.append(text(LEFT - 10, y + 5, step * SECONDS_STEP, 'text-anchor="end"'))
    for label, means in curves.items():
        _, colour = PLANS[label]
        points = [place(users, mean) for users, mean in zip(ACTIVE, means)]
        line = " ".join(f"{x},{y}" for x, y in points)
        marks.append(f'<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="2"/>')
        marks += [f'<circle cx="{x}" cy="{y}" r="4" fill="{colour}"/>' for x, y in points]
        words = f"{label}: {means[-1]:.2f}"
        marks.append(text(RIGHT + 12, points[-1][1] + 5, words, f'fill="{colour}"'))
    return marks


def plot(pack: Path) -> None:
    curves = {label: time_crowds(pack, plan) for label, (plan, _) in PLANS.items()}
    print('<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 860 470" font-size="16"')
    print('font-family="sans-serif"><rect width="860" height="470" fill="white"/>')
    print(*draw(curves), "</svg>", sep="\n")


def main() -> None:
    measure = {"chromium": time_chromium, "plot": plot}.get(" ".join(sys.argv[1:]))
    if measure is None:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        # The copy has files in place of the links that leave Debian's folder.
        files = shutil.copytree(MANUAL, f"{folder}/files")
        pack = Path(folder, "library.pack")
        run("pack", files, "--output", pack, "--message-size=auto", "--compress")
        measure(pack)


if __name__ == "__main__":
    main()
