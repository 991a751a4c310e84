"""Read Python's manual through a gateway in Chromium, and check that pages stay on their sites.

Usage: PYTHONPATH=docs python .ci/gateway_browser.py GATEWAY_URL FOLDER_FOR_SCREENSHOTS
"""

import sys
from pathlib import Path

from gateway_mocks import Site
from page_browser import Tab, new_tab

GATEWAY = sys.argv[1]
SCREENSHOTS = Path(sys.argv[2])
SEARCH_IS_DONE = "document.querySelector('.search-summary')?.innerText.includes('finished')"


def read_the_manual(tab: Tab) -> None:
    tab.open(f"{GATEWAY}/python/library/json.html")
    assert tab.evaluate("document.title").startswith("json")
    assert tab.evaluate("document.querySelectorAll('.copybutton').length"), "no script ran"
    tab.screenshot(SCREENSHOTS / "page.png")
    tab.click("a[accesskey=N]")
    assert tab.evaluate("document.title").startswith("mailbox")

    tab.evaluate("document.querySelector('.inline-search input[name=q]').value = 'JSONDecodeError'")
    tab.click(".inline-search input[type=submit]")
    tab.wait_for(SEARCH_IS_DONE)
    # Each result that is a page fetches that page for a summary.
    tab.wait_for("document.querySelector('ul.search p.context')?.innerText")
    wait_for_requests(tab)
    tab.screenshot(SCREENSHOTS / "search.png")
    tab.click("ul.search a")
    assert tab.evaluate("location.hash") == "#json.JSONDecodeError"
    wait_for_requests(tab)


def read_its_own_pages(tab: Tab) -> None:
    tab.open(f"{GATEWAY}/odd")
    tab.screenshot(SCREENSHOTS / "listing.png")
    tab.click("a[href$='.txt']")
    assert tab.evaluate("document.body.innerText").strip() == "caf\u00e9"
    tab.open(f"{GATEWAY}/?status")
    assert "Rounds are steady" in tab.evaluate("document.body.innerText")
    tab.screenshot(SCREENSHOTS / "status.png")


def see_types(tab: Tab) -> None:
    for name in ("README", "notes.md"):
        tab.open(f"{GATEWAY}/odd/{name}")
        assert tab.evaluate("document.body.innerText").strip() == "caf\u00e9"
    tab.open(f"{GATEWAY}/odd/Harbour")
    assert tab.evaluate("document.title") == "Caf\u00e9"
    assert tab.evaluate("document.images[0].naturalWidth") == 7
    assert tab.evaluate("typeof SharedArrayBuffer") == "function"


def search_by_keyboard_on_a_phone(tab: Tab) -> None:
    phone = {"width": 360, "height": 640, "deviceScaleFactor": 1, "mobile": True}
    for has_script in (True, False):
        tab.call("Emulation.setDeviceMetricsOverride", **phone)
        tab.call("Emulation.setScriptExecutionDisabled", value=not has_script)
        tab.open(f"{GATEWAY}/")
        tab.wait_for("document.activeElement.name == 'search'")
        tab.call("Input.insertText", text="json ENCODER")
        if has_script:
            assert tab.wait_for("document.querySelector('option')?.value").startswith("json")
        tab.screenshot(SCREENSHOTS / "home.png")
        tab.load("Input.dispatchKeyEvent", type="keyDown", key="Enter", text="\r")
        assert tab.evaluate("document.querySelector('li a').pathname").endswith("/json.html")
        assert tab.evaluate("document.documentElement.scrollWidth") <= phone["width"]
    tab.screenshot(SCREENSHOTS / "results.png")
    tab.call("Emulation.setScriptExecutionDisabled", value=False)
    tab.call("Emulation.clearDeviceMetricsOverride")


def wait_for_requests(tab: Tab) -> None:
    """Leaving a page would cancel the requests that it has open."""

    def ids(event: str) -> set[str]:
        return {params["requestId"] for params in tab.seen(f"Network.{event}")}

    while ids("requestWillBeSent") - ids("loadingFinished") - ids("loadingFailed"):
        tab.receive()


def check_requests(tab: Tab) -> None:
    urls = [sent["request"]["url"] for sent in tab.seen("Network.requestWillBeSent")]
    responses = [received["response"] for received in tab.seen("Network.responseReceived")]
    logged = [added["entry"] for added in tab.seen("Log.entryAdded")]
    problems = [
        *(url for url in urls if not url.startswith((f"{GATEWAY}/", "data:"))),
        *(response["url"] for response in responses if response["status"] >= 400),
        *(entry for entry in logged if entry["level"] == "error"),
        *tab.seen("Network.loadingFailed"),
        *tab.seen("Runtime.exceptionThrown"),
    ]
    assert urls and not problems, problems
    print(f"Chromium made {len(urls)} requests, and none failed or left the gateway")


def keep_sites_apart(tab: Tab) -> None:
    """A page loads the gateway's images alone, and another site loads none of them."""
    image = f"{GATEWAY}/python/_static/py.png"
    site = Site(lambda target, headers: (200, {"content-type": "text/html"}, b"<p>other"))
    other = f"http://127.0.0.1:{site.port}"

    def embed(url: str) -> str:
        tab.evaluate(
            "Object.assign(new Image(), {onload: () => window.outcome = 'loaded',"
            f" onerror: () => window.outcome = 'blocked', src: '{url}'}}), window.outcome = ''"
        )
        return str(tab.wait_for("window.outcome"))

    tab.open(f"{GATEWAY}/python/about.html")
    assert embed(image) == "loaded"
    assert embed(other) == "blocked" and not site.targets
    tab.open(other)
    assert embed(image) == "blocked"


def main() -> None:
    with new_tab() as tab:
        read_the_manual(tab)
        check_requests(tab)
        read_its_own_pages(tab)
        see_types(tab)
        search_by_keyboard_on_a_phone(tab)
        keep_sites_apart(tab)


if __name__ == "__main__":
    main()
