"""Headless Chromium, driven over its DevTools pipe. It can reach 127.0.0.1 and nothing else."""

import base64
import json
import os
import select
import shlex
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

FLAGS = [
    "--headless",
    "--no-sandbox",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--hide-scrollbars",
    "--window-size=1100,760",
    "--remote-debugging-pipe",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
# It turns a hang into a failure.
DEADLINE_SECONDS = 90
POLL_SECONDS = 0.05

Message = dict[str, Any]


class Tab:
    """One tab, and every event that it has had."""

    def __init__(self, commands: int, replies: int) -> None:
        self.commands = commands
        self.replies = replies
        self.unread = b""
        self.last_id = 0
        self.events: list[Message] = []
        self.session: Message = {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ["Page", "Network", "Runtime", "Log"]:
            self.call(f"{domain}.enable")

    def call(self, method: str, **params: object) -> Message:
        self.last_id += 1
        command = {"id": self.last_id, "method": method, "params": params, **self.session}
        os.write(self.commands, json.dumps(command).encode() + b"\0")
        while (message := self.receive()).get("id") != self.last_id:
            pass
        if "error" in message:
            raise RuntimeError(f"{method}: {message['error']}")
        return dict(message["result"])

    def receive(self) -> Message:
        while b"\0" not in self.unread:
            is_ready = select.select([self.replies], [], [], DEADLINE_SECONDS)[0]
            more = os.read(self.replies, 1 << 20) if is_ready else b""
            if not more:
                raise RuntimeError("Chromium has stopped, or does not answer")
            self.unread += more
        text, _, self.unread = self.unread.partition(b"\0")
        message: Message = json.loads(text)
        if "method" in message:
            self.events.append(message)
        return message

    def seen(self, method: str) -> list[Message]:
        return [event["params"] for event in self.events if event["method"] == method]

    def evaluate(self, script: str) -> Any:
        result = self.call("Runtime.evaluate", expression=script, returnByValue=True)
        if "exceptionDetails" in result:
            raise RuntimeError(f"{script}: {result['result']}")
        return result["result"].get("value")

    def wait_for(self, script: str) -> Any:
        for _ in range(int(DEADLINE_SECONDS / POLL_SECONDS)):
            if value := self.evaluate(script):
                return value
            time.sleep(POLL_SECONDS)
        raise RuntimeError(f"waited too long for {script}")

    def load(self, method: str, **params: object) -> float:
        """Make a call that leads to a page, and give the seconds until its load event ended."""
        loads = len(self.seen("Page.loadEventFired"))
        self.call(method, **params)
        while len(self.seen("Page.loadEventFired")) == loads:
            self.receive()
        milliseconds = self.wait_for("performance.getEntriesByType('navigation')[0].loadEventEnd")
        return float(milliseconds) / 1000

    def open(self, url: str) -> float:
        return self.load("Page.navigate", url=url)

    def click(self, selector: str) -> float:
        script = f"document.querySelector({json.dumps(selector)}).click()"
        self.evaluate(script.replace(".click()", ".tagName"))
        return self.load("Runtime.evaluate", expression=script, userGesture=True)

    def press(self, selector: str) -> None:
        """Click with the mouse, and wait for nothing."""
        box = self.evaluate(
            f"document.querySelector({json.dumps(selector)}).getBoundingClientRect().toJSON()"
        )
        middle = {"x": box["x"] + box["width"] / 2, "y": box["y"] + box["height"] / 2}
        for event in ["mousePressed", "mouseReleased"]:
            self.call("Input.dispatchMouseEvent", type=event, button="left", clickCount=1, **middle)

    def screenshot(self, path: Path) -> None:
        path.write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))


@contextmanager
def new_tab(*flags: str) -> Iterator[Tab]:
    """A tab of a new browser, whose cache is empty. Each of `flags` overrides any of its name."""
    with tempfile.TemporaryDirectory() as profile:
        # Chromium reads commands from descriptor 3, and writes to descriptor 4.
        command = shlex.join(["chromium", *FLAGS, *flags, f"--user-data-dir={profile}"])
        script = f"exec {command} 3<&0 4>&1 </dev/null >/dev/null 2>&1"
        pipe = subprocess.PIPE
        with subprocess.Popen(["sh", "-c", script], stdin=pipe, stdout=pipe) as browser:
            assert browser.stdin and browser.stdout
            try:
                tab = Tab(browser.stdin.fileno(), browser.stdout.fileno())
                yield tab
                tab.session = {}
                tab.call("Browser.close")
                browser.wait(DEADLINE_SECONDS)
            finally:
                browser.kill()
