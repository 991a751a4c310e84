"""The guide's commands for apt and pip tell neither a mirror nor a proxy what is installed.

Usage: PYTHONPATH=docs python .ci/gateway_packages.py GATEWAY_URL, in the folder that has the
gateway's library as `files`, and `newer/debs` with a later version of its package.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from urllib.parse import urlsplit

from gateway_mocks import Headers, Reply, Site, guide

GATEWAY = sys.argv[1]
FILES = Path("files").resolve()
GATEWAY_LINE = f"deb [trusted=yes] {GATEWAY}/debs ./"
PIN = f'Package: *\nPin: origin "{urlsplit(GATEWAY).hostname}"\nPin-Priority: 1001\n'
PLAIN_APT = "apt-get update && apt-get download hello-mupir"
PLAIN_PIP = f"python3 -m pip install --no-index --find-links {GATEWAY}/wheels/ --target out hello"


def third_party(folder: Path) -> Site:
    """A mirror of `folder`. It is a proxy too, which answers from that folder."""

    def answer(target: str, headers: Headers) -> Reply:
        path = folder / urlsplit(target).path.lstrip("/")
        if path.is_dir():
            links = "".join(f'<a href="{file.name}">{file.name}</a>' for file in path.iterdir())
            return 200, {"content-type": "text/html"}, links.encode()
        return (200, {}, path.read_bytes()) if path.exists() else (404, {}, b"")

    return Site(answer)


def line(mirror: Site) -> str:
    return f"deb [trusted=yes] http://localhost:{mirror.port}/debs ./"


def run(commands: str, system: dict[str, str], variables: dict[str, str]) -> None:
    """Runs `commands` on a mock machine, whose only settings are these files and variables."""
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder, "root")
        for name in ["apt.conf.d", "preferences.d", "sources.list.d"]:
            (root / "etc/apt" / name).mkdir(parents=True)
        for name in ["cache/apt", "lib/apt/lists"]:
            (root / "var" / name).mkdir(parents=True)
        for name, text in {"apt.conf": f'Dir "{root}";', **system}.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_text(text + "\n")
        Path(folder, "files").symlink_to(FILES)
        environment = {
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "HOME": folder,
            "APT_CONFIG": f"{root}/apt.conf",
            "XDG_CONFIG_DIRS": f"{root}/etc",
            **variables,
        }
        command = ["bash", "-euc", commands]
        done = subprocess.run(
            command, cwd=folder, env=environment, capture_output=True, timeout=300
        )
        assert done.returncode == 0, (commands, done.stdout, done.stderr)


def check(
    case: str, party: Site, plain: str, guided: str, system: dict[str, str], **variables: str
) -> None:
    run(plain, system, variables)
    assert any("hello" in target for target in party.targets), (case, party.targets)
    party.targets.clear()
    run(guided, system, variables)
    assert not party.targets, (case, party.targets)
    print(f"{case}: plain commands give the name away, and the guide's do not")


def main() -> None:
    blocks = guide("apt and pip", "sh")
    apt, pip = (block.replace("http://127.0.0.1:7039", GATEWAY) for block in blocks)
    mirror, newer, proxy = (third_party(folder) for folder in [FILES, Path("newer"), FILES])
    first, later = "etc/apt/sources.list", "etc/apt/sources.list.d/later.list"

    beside = {first: line(mirror), later: GATEWAY_LINE}
    check("a mirror", mirror, PLAIN_APT, apt, beside)
    check("a mirror and a pin", mirror, PLAIN_APT, apt, {**beside, "etc/apt/preferences": PIN})
    check("a newer mirror, last", newer, PLAIN_APT, apt, {first: GATEWAY_LINE, later: line(newer)})

    # A gateway that has the index, and then fails.
    def fail(target: str, headers: Headers) -> Reply:
        is_index = target.endswith("/Packages.gz")
        return (200, {}, (FILES / "debs/Packages.gz").read_bytes()) if is_index else (404, {}, b"")

    failing = f"http://127.0.0.1:{Site(fail).port}"
    sources = {first: GATEWAY_LINE.replace(GATEWAY, failing), later: line(mirror)}
    must_fail = apt.replace(GATEWAY, failing).split("\ncmp ")[0] + " && exit 1; true"
    check("a mirror, last, and a failure", mirror, PLAIN_APT, must_fail, sources)

    url = f"http://127.0.0.1:{proxy.port}"
    alone = {first: GATEWAY_LINE}
    check("apt with http_proxy", proxy, PLAIN_APT, apt, alone, http_proxy=url)
    setting = {"etc/apt/apt.conf.d/proxy": f'Acquire::http::Proxy "{url}";'}
    check("apt with a proxy in its settings", proxy, PLAIN_APT, apt, {**alone, **setting})
    check("pip with http_proxy", proxy, PLAIN_PIP, pip, {}, http_proxy=url)
    check("pip with PIP_PROXY", proxy, PLAIN_PIP, pip, {}, PIP_PROXY=url)
    setting = {"etc/pip/pip.conf": f"[global]\nproxy = {url}"}
    check("pip with a proxy in its settings", proxy, PLAIN_PIP, pip, setting)


if __name__ == "__main__":
    main()
