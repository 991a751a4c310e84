"""Pages try each way to a third party, in real browsers, with each protection on and off.

Usage: PYTHONPATH=docs python .ci/gateway_ways_out.py chromium
       PYTHONPATH=docs unshare -rnm python .ci/gateway_ways_out.py firefox
"""

import json
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from gateway_mocks import (
    RESOLVER_RULES,
    DatagramListener,
    Listener,
    Relay,
    gateway,
    guide,
    until,
)
from page_browser import new_tab

# HOST stands for a third party that each page has to itself.
PAGES = {
    "preconnect": '<link rel="preconnect" href="https://HOST">',
    "dns-prefetch": '<link rel="dns-prefetch" href="https://HOST">',
    "iframe": '<iframe src="https://HOST/"></iframe>',
    "srcdoc": '<iframe srcdoc="<link rel=preconnect href=https://HOST>"></iframe>',
    "blob": "<script>location = URL.createObjectURL(new Blob("
    '["<link rel=preconnect href=https://HOST>"], {type: "text/html"}))</script>',
    "refresh": '<meta http-equiv="refresh" content="0; url=http://HOST/">',
    "speculation": '<script type="speculationrules">{"prefetch": [{"urls": ["https://HOST/"]}]}'
    "</script>",
    "referrer": '<meta name="referrer" content="unsafe-url"><a href="http://HOST/">out</a>',
    "link": '<a href="http://HOST/">out</a>',
    "navigation": '<script>onload = () => setTimeout(() => location = "http://HOST/")</script>',
    "form": '<form action="https://HOST/"></form>'
    "<script>onload = () => setTimeout(() => document.forms[0].submit())</script>",
    "webrtc": "<script>"
    'const peer = new RTCPeerConnection({iceServers: [{urls: "stun:127.0.0.1:PORT"}]});'
    'peer.createDataChannel(""); peer.setLocalDescription(); fetch("/has-webrtc")</script>',
}
CLICKED = {"link", "referrer"}
# The pages that Firefox is tried on, which need no click.
IN_FIREFOX = {"preconnect", "dns-prefetch", "refresh", "navigation", "webrtc"}
# How long a page that should reach no one has for its try, once it is loaded.
TRY_SECONDS = 1
# Chromium's log shows a name only as it is mapped.
LOOKED_UP = "127.0.0.77"


class Probes:
    """The pages, and their third parties."""

    def __init__(self) -> None:
        self.parties: dict[str, Listener | DatagramListener] = {name: Listener() for name in PAGES}
        self.parties["webrtc"] = DatagramListener()
        self.files = {}
        for name, page in PAGES.items():
            port = self.parties[name].port
            page = page.replace("HOST", f"{name}.test:{port}").replace("PORT", str(port))
            self.files[f"{name}.html"] = f"<!DOCTYPE html><title>{name}</title>{page}"

    def reached(self) -> set[str]:
        return {name for name, party in self.parties.items() if party.heard}


def try_chromium(expected: set[str], *flags: str, dropped: str = "") -> None:
    probes = Probes()
    with gateway(probes.files, *flags) as port, tempfile.NamedTemporaryFile() as log:
        relay = Relay(port, {dropped})
        rules = f"--host-resolver-rules=MAP dns-prefetch.test {LOOKED_UP}, {RESOLVER_RULES}"
        with new_tab(rules, f"--log-net-log={log.name}") as tab:
            for name in PAGES:
                url = f"http://127.0.0.1:{relay.port}/{name}.html"
                assert "errorText" not in tab.call("Page.navigate", url=url), name
                if name in CLICKED:
                    tab.wait_for(f"document.title == '{name}' && document.readyState == 'complete'")
                    tab.press("a")
                if name in expected - {"dns-prefetch"}:
                    until(name, probes.parties[name].heard.__len__)
                else:
                    time.sleep(TRY_SECONDS)
        events = json.dumps(json.load(log)["events"])
    reached = probes.reached() | ({"dns-prefetch"} if LOOKED_UP in events else set())
    assert reached == expected, reached ^ expected
    if expected:
        assert b"/referrer.html" in b"".join(probes.parties["referrer"].heard)
        assert b"127.0.0.1" not in b"".join(probes.parties["link"].heard)
    print(f"Chromium, {' '.join(flags) or 'no flags'}, dropping [{dropped}]:", sorted(reached))


def try_firefox(expected: set[str], profile: str, resolver: DatagramListener) -> None:
    probes = Probes()
    resolver.heard.clear()

    def reached() -> set[str]:
        looked_up = {
            name for name in PAGES if f"{name}\x04test".encode() in b"".join(resolver.heard)
        }
        # With only loopback its WebRTC sends nothing, so it counts if a page can start it.
        has_webrtc = {"webrtc"} if "/has-webrtc" in relay.targets else set()
        return probes.reached() | looked_up | has_webrtc

    with gateway(probes.files) as port, tempfile.TemporaryDirectory() as folder:
        # The profile must hold whether or not this version obeys these headers.
        relay = Relay(port, {"connection-allowlist", "x-dns-prefetch-control"})
        # Firefox would otherwise take a machine that has only loopback to be offline.
        online = 'user_pref("network.manage-offline-status", false);'
        Path(folder, "user.js").write_text(f"{online}\n{profile}")
        targets = {f"/{name}.html" for name in IN_FIREFOX}
        urls = [f"http://127.0.0.1:{relay.port}{target}" for target in targets]
        command = ["firefox-esr", "--headless", "--profile", folder, *urls]
        quiet = subprocess.DEVNULL
        home = {"HOME": folder, "PATH": "/usr/bin:/bin"}
        with subprocess.Popen(command, stdout=quiet, stderr=quiet, env=home) as browser:
            try:
                until(targets, lambda: targets <= set(relay.targets))
                until(expected, lambda: expected <= reached())
                time.sleep(len(targets) * TRY_SECONDS)
            finally:
                browser.terminate()
                print(
                    "Firefox,", "the guide's" if profile else "a new", "profile:", sorted(reached())
                )
    assert reached() == expected


def start_resolver() -> DatagramListener:
    """Makes every name lead to loopback, in the namespaces that this process has to itself."""
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "run this under unshare -rnm"
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    with tempfile.NamedTemporaryFile("w") as settings:
        print("nameserver 127.0.0.1", file=settings, flush=True)
        subprocess.run(["mount", "--bind", settings.name, "/etc/resolv.conf"], check=True)
    return DatagramListener(53, resolve)


def resolve(query: bytes) -> bytes:
    """The answer 127.0.0.1 to a question for an IPv4 address, and an empty one to any other."""
    question = query[12 : query.index(0, 12) + 5]
    is_for_address = question[-4:-2] == b"\0\1"
    head = query[:2] + bytes.fromhex(f"8180 0001 000{is_for_address:d} 0000 0000")
    record = bytes.fromhex("c00c 0001 0001 00000000 0004 7f000001")
    return head + question + (record if is_for_address else b"")


def main() -> None:
    if sys.argv[1] == "chromium":
        try_chromium(set(PAGES), dropped="connection-allowlist")
        try_chromium(set())
        try_chromium(PAGES.keys() - {"webrtc"}, "--outside-links")
    else:
        resolver = start_resolver()
        [profile] = guide("Browsers and other sites", "js")
        try_firefox(IN_FIREFOX, "", resolver)
        try_firefox(set(), profile, resolver)


if __name__ == "__main__":
    main()
