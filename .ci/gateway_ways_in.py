"""Other sites and service workers try to get into a gateway, in Chromium.

Usage: PYTHONPATH=docs python .ci/gateway_ways_in.py FOLDER_FOR_SCREENSHOTS
"""

import re
import sys
from pathlib import Path

from gateway_mocks import RESOLVER_RULES, Headers, Relay, Reply, Site, gateway, get, until
from page_browser import Tab, new_tab

SCREENSHOTS = Path(sys.argv[1])
FILES = {
    "page.html": '<title>page</title><a href="folder">folder</a>',
    "folder/index.html": "<title>folder</title>",
    "worker.js": "onfetch = (event) => event.respondWith(new Response('<title>forged</title>',"
    " {headers: {'content-type': 'text/html'}}))",
}
CONSTANT_TITLE = "Another site sent you here"
# What another site runs. Its path /to redirects to the address that follows.
VISITS = {
    "script": "location = 'URL'",
    "link": "Object.assign(document.createElement('a'), {href: 'URL'}).click()",
    "form": "document.body.innerHTML = '<form action=URL>'; document.forms[0].submit()",
    "redirects": "location = '/to?/to?URL'",
}
PAST_THE_FIRST_MOMENTS = "performance.now() - shown > 600"


def answer_as_other_site(target: str, headers: Headers) -> Reply:
    if target.startswith("/to?"):
        return 302, {"location": target.removeprefix("/to?")}, b""
    return 200, {"content-type": "text/html", "cache-control": "no-store"}, b"<title>other</title>"


OTHER = f"http://other.test:{Site(answer_as_other_site).port}"


def payload(port: int) -> int:
    """The bytes that rounds have brought."""
    status = get(port, "/?status", {})[2].decode()
    return sum(int(count) for count in re.findall(r'<tr><td>[^<]+<td title="(\d+)', status))


def visit(tab: Tab, way: str, url: str) -> str:
    tab.open(OTHER)
    tab.load("Runtime.evaluate", expression=VISITS[way].replace("URL", url))
    return str(tab.evaluate("document.title"))


def go_on(tab: Tab, title: str) -> None:
    tab.wait_for(PAST_THE_FIRST_MOMENTS)
    tab.press("a")
    tab.wait_for(f"document.title == '{title}'")


def visits_start_no_round(tab: Tab, port: int) -> None:
    home = f"http://127.0.0.1:{port}"
    unchecked = Relay(port, {"sec-fetch-site"})
    for way in VISITS:
        before = payload(port)
        for target in ["/page.html", "/missing", "/folder", "/?status"]:
            assert visit(tab, way, home + target) == CONSTANT_TITLE, (way, target)
        assert payload(port) == before, way
        tab.call("Network.clearBrowserCache")
        assert visit(tab, way, f"http://127.0.0.1:{unchecked.port}/page.html") == "page"
        assert payload(port) > before, way


def frames_and_popups_start_no_round(tab: Tab, port: int) -> None:
    relay = Relay(port, set())
    home = f"http://127.0.0.1:{relay.port}"
    before = payload(port)
    tab.open(f"http://127.0.0.1:{OTHER.rsplit(':')[-1]}")
    tab.evaluate(f"document.body.innerHTML = '<iframe src={home}/page.html?frame></iframe>'")
    tab.evaluate("document.body.firstChild.onload = () => window.isLoaded = true")
    tab.wait_for("window.isLoaded")
    logged = tab.seen("Log.entryAdded")
    assert any("frame-ancestors 'none'" in added["entry"]["text"] for added in logged), logged
    opening = f"void (popup = open('{home}/page.html?popup'))"
    tab.call("Runtime.evaluate", expression=opening, userGesture=True)
    # The opener loses its hold on the window, so it can neither watch nor move it.
    tab.wait_for("popup.closed")
    assert {"/page.html?frame", "/page.html?popup"} <= set(relay.targets)
    assert payload(port) == before


def the_link_leads_on(tab: Tab, port: int) -> None:
    home = f"http://127.0.0.1:{port}"
    for target, title, end in [
        ("/page.html", "page", "/page.html"),
        ("/page.html?q=1#part", "page", "/page.html?q=1#part"),
        ("/page.html?#part", "page", "/page.html?#part"),
        ("/folder?q=1#part", "folder", "/folder/?q=1#part"),
        ("/?status", "mupir gateway", "/?status"),
    ]:
        assert visit(tab, "redirects" if "#" not in target else "link", home + target) != title
        go_on(tab, title)
        assert tab.evaluate("location.href") == home + end
        tab.load("Page.reload")
        assert tab.evaluate("document.title") == title

    # The browser has a copy by now, and that changes nothing.
    assert visit(tab, "link", f"{home}/page.html") == CONSTANT_TITLE
    tab.screenshot(SCREENSHOTS / "other-site.png")
    # The window comes to the front with the click, as when a site uncovers it.
    tab.wait_for(PAST_THE_FIRST_MOMENTS)
    tab.evaluate("addEventListener('click', () => dispatchEvent(new Event('focus')), true)")
    tab.evaluate("onbeforeunload = () => { sessionStorage.hasLeft = true }")
    tab.press("a")
    assert not tab.evaluate("sessionStorage.hasLeft")

    tab.call("Emulation.setScriptExecutionDisabled", value=True)
    tab.open(OTHER)
    tab.evaluate(f"document.body.innerHTML = '<a href={home}/page.html?q#part>in</a>'")
    for title in [CONSTANT_TITLE, "page", "folder"]:
        tab.press("a")
        tab.wait_for(f"document.title == '{title}' && document.readyState == 'complete'")
    tab.call("Emulation.setScriptExecutionDisabled", value=False)


def the_stated_gaps_are_real(tab: Tab, port: int) -> None:
    assert visit(tab, "script", f"http://docs.localhost:{port}/page.html") == CONSTANT_TITLE
    assert visit(tab, "script", f"http://docs.test:{port}/page.html") == "page"
    tab.open(f"{OTHER}/to?http://127.0.0.1:{port}/page.html")
    assert tab.evaluate("document.title") == "page"

    # A site that the reader opened goes back to that address, and redirects it the second time.
    def answer(target: str, headers: Headers) -> Reply:
        if site.targets.count("/") > 1:
            return 302, {"location": f"http://127.0.0.1:{port}/page.html"}, b""
        return answer_as_other_site(target, headers)

    site = Site(answer)
    tab.open(f"http://other.test:{site.port}/")
    tab.load("Runtime.evaluate", expression="location = '/next'")
    tab.load("Runtime.evaluate", expression="history.back()")
    assert tab.evaluate("document.title") == "page"


def service_workers_are_refused_and_removed(tab: Tab, port: int) -> None:
    relay = Relay(port, {"service-worker"})
    home = f"http://127.0.0.1:{relay.port}"

    def register() -> str:
        tab.open(f"{home}/page.html")
        tab.evaluate(
            "navigator.serviceWorker.register('/worker.js')"
            ".then(() => navigator.serviceWorker.ready).then(() => 'ready', String)"
            ".then((outcome) => window.outcome = outcome)"
        )
        return str(tab.wait_for("window.outcome"))

    def status_title() -> str:
        tab.open(f"{home}/?status")
        return str(tab.evaluate("document.title"))

    assert register() == "ready"
    assert status_title() == "forged"
    relay.dropped = set()
    # The browser looks for the worker's update soon after a visit.
    tab.wait_for(
        "navigator.serviceWorker.getRegistrations().then((all) => window.isGone = !all.length),"
        " window.isGone"
    )
    until("the worker to go", lambda: status_title() == "mupir gateway")
    assert register() != "ready"
    assert status_title() == "mupir gateway"


def main() -> None:
    with gateway(FILES, "--allow-host", "docs.test,docs.localhost") as port:
        for check in [
            visits_start_no_round,
            frames_and_popups_start_no_round,
            the_link_leads_on,
            the_stated_gaps_are_real,
            service_workers_are_refused_and_removed,
        ]:
            with new_tab(f"--host-resolver-rules={RESOLVER_RULES}") as tab:
                check(tab, port)
            print(check.__name__.replace("_", " "), flush=True)


if __name__ == "__main__":
    main()
