"""Gateways for a few pages, and mock servers around them. All listen on loopback."""

import http.client
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from page_browser import DEADLINE_SECONDS, POLL_SECONDS

# Names under .test stand for other sites, and lead to this machine. No other name leads anywhere.
RESOLVER_RULES = (
    "MAP *.test 127.0.0.1, MAP *.localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
)

Headers = dict[str, str]
Reply = tuple[int, Headers, bytes]


class Site:
    """A web server that notes each request's target, and lets `answer` reply to it."""

    def __init__(self, answer: Callable[[str, Headers], Reply]) -> None:
        targets: list[str] = []

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self) -> None:
                targets.append(self.path)
                asked = {name.lower(): value for name, value in self.headers.items()}
                status, headers, body = answer(self.path, asked)
                self.send_response_only(status)
                for name, value in {"content-length": str(len(body)), **headers}.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(body)

        server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        self.targets = targets
        self.port = server.server_port


class Relay(Site):
    """A gateway with a protection turned off: the headers in `dropped` pass neither way."""

    def __init__(self, gateway: int, dropped: set[str]) -> None:
        self.gateway = gateway
        self.dropped = dropped
        super().__init__(self.forward)

    def forward(self, target: str, headers: Headers) -> Reply:
        status, replied, body = get(self.gateway, target, self.kept(headers))
        return status, self.kept(replied), body

    def kept(self, headers: Headers) -> Headers:
        dropped = self.dropped | {"transfer-encoding", "connection"}
        return {name: value for name, value in headers.items() if name not in dropped}


class Listener:
    """A third party that notes the first bytes of each connection, even if there are none."""

    def __init__(self) -> None:
        self.heard: list[bytes] = []
        self.socket = socket.create_server(("127.0.0.1", 0))
        self.port = self.socket.getsockname()[1]
        threading.Thread(target=self.listen, daemon=True).start()

    def listen(self) -> None:
        while True:
            with self.socket.accept()[0] as connection:
                connection.settimeout(1)
                try:
                    self.heard.append(connection.recv(4096))
                    connection.sendall(b"HTTP/1.0 200 OK\r\n\r\nelsewhere")
                except OSError:
                    self.heard.append(b"")


class DatagramListener:
    """A third party that notes each datagram, and answers it if it has a `reply`."""

    def __init__(self, port: int = 0, reply: Callable[[bytes], bytes] | None = None) -> None:
        self.heard: list[bytes] = []
        self.reply = reply
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind(("127.0.0.1", port))
        self.port = self.socket.getsockname()[1]
        threading.Thread(target=self.listen, daemon=True).start()

    def listen(self) -> None:
        while True:
            datagram, sender = self.socket.recvfrom(4096)
            self.heard.append(datagram)
            if self.reply:
                self.socket.sendto(self.reply(datagram), sender)


@contextmanager
def gateway(files: dict[str, str], *flags: str) -> Iterator[int]:
    """The port of a gateway on demand, whose two databases serve `files`."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for name, text in files.items():
            (folder / "files" / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / "files" / name).write_text(text)

        def start(*arguments: str) -> str:
            command = ["mupir", *arguments, "--listen", "127.0.0.1:0"]
            server = stack.enter_context(
                subprocess.Popen(
                    command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
                )
            )
            stack.callback(server.kill)
            assert server.stdout
            ready = server.stdout.readline().decode()
            assert ready, f"{command} did not start"
            return ready.split()[-1]

        databases = ",".join(start("serve", "files") for _ in range(2))
        address = start("gateway", "--db", databases, "--on-demand", "--timeout", "60s", *flags)
        yield int(address.split(":")[1])


def get(port: int, target: str, headers: Headers) -> Reply:
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=DEADLINE_SECONDS)
    connection.request("GET", target, headers=headers)
    with connection.getresponse() as response:
        return response.status, dict(response.getheaders()), response.read()


def until(what: object, is_so: Callable[[], object]) -> None:
    deadline = time.monotonic() + DEADLINE_SECONDS
    while not is_so():
        assert time.monotonic() < deadline, f"waited too long for {what}"
        time.sleep(POLL_SECONDS)


def guide(heading: str, language: str) -> list[str]:
    """The blocks of code under `heading` in the guide to the gateway."""
    text = (Path(__file__).parent.parent / "docs/serving.md").read_text()
    section = text.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return [block.split("```")[0] for block in section.split(f"```{language}\n")[1:]]
