"""Writes the test archives beside this file. It needs `pip install libzim`."""

from __future__ import annotations

import re
import struct
import zlib
from pathlib import Path

from libzim.writer import Creator, Hint, Item, StringProvider

HERE = Path(__file__).parent


class File(Item):
    def __init__(self, path: str, media_type: str, content: str | bytes, title: str = "") -> None:
        super().__init__()
        self.path, self.media_type, self.content, self.title = path, media_type, content, title

    def get_path(self) -> str:
        return self.path

    def get_title(self) -> str:
        return self.title

    def get_mimetype(self) -> str:
        return self.media_type

    def get_contentprovider(self) -> StringProvider:
        return StringProvider(self.content)

    def get_hints(self) -> dict[Hint, int]:
        return {
            Hint.FRONT_ARTICLE: self.media_type.startswith("text/html"),
            Hint.COMPRESS: self.media_type.startswith("text/"),
        }


def icon() -> bytes:
    """A sailing boat, as a PNG of 48 by 48 pixels."""
    rows = bytearray()
    for y in range(48):
        rows.append(0)
        for x in range(48):
            is_mainsail = y < 32 and 25 <= x < 25 + (y - 5) * 0.55
            is_jib = y < 32 and 23 - (y - 10) * 0.6 < x < 23
            is_hull = 34 <= y < 40 and abs(x - 24) < 51 - y
            rows += b"\xff\xff\xff" if is_mainsail or is_jib or is_hull else b"\x12\x45\x66"
    header = struct.pack(">IIBBBBB", 48, 48, 8, 2, 0, 0, 0)
    png = b"\x89PNG\r\n\x1a\n"
    for chunk in (b"IHDR" + header, b"IDAT" + zlib.compress(rows), b"IEND"):
        png += struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    return png


def path_of(title: str) -> str:
    return title.replace(" ", "_")


def link(match: re.Match[str]) -> str:
    """Turns `[Title]` or `[Title|text]` into a link."""
    title, _, text = match[1].partition("|")
    return f'<a href="{path_of(title)}">{text or title}</a>'


def page(title: str, text: str, titles: list[str]) -> str:
    body = ""
    for block in re.sub(r"\[(.+?)\]", link, text, flags=re.DOTALL).strip().split("\n\n"):
        if block.startswith("## "):
            body += f"<h2>{block[3:]}</h2>\n"
        else:
            body += f"{block}\n" if block.startswith("<figure") else f"<p>{block}</p>\n"
    contents = "".join(f'<a href="{path_of(other)}">{other}</a>' for other in titles)
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><title>{title}</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="stylesheet" href="style.css"></head>
<body><header><a href="Harbour">The Harbour Encyclopedia</a></header>
<main><h1>{title}</h1>
{body}</main>
<nav aria-label="Articles">{contents}</nav></body></html>
"""


def write_harbour() -> None:
    """A small encyclopedia. In `articles.txt`, a line `# Title` starts each article."""
    source = HERE / "harbour"
    sections = re.split(r"^# ", (source / "articles.txt").read_text("utf-8"), flags=re.MULTILINE)
    articles = dict(section.split("\n", 1) for section in sections[1:])
    redirects = {
        "Harbor": "Harbour",
        "Port": "Harbour",
        "Roads": "Roadstead",
        "Φάρος": "Lighthouse",
    }
    with Creator(HERE / "harbour.zim") as archive:
        archive.set_mainpath("Harbour")
        archive.add_metadata("Title", "The Harbour Encyclopedia")
        archive.add_metadata("Description", "Short articles on sailing, harbours and the sea")
        archive.add_metadata("Date", "2024-03-01")
        archive.add_metadata("Language", "eng")
        archive.add_illustration(48, icon())
        for title, text in articles.items():
            html = page(title, text, sorted(articles))
            archive.add_item(File(path_of(title), "text/html", html, title))
        for name, media_type in (("style.css", "text/css"), ("harbour.svg", "image/svg+xml")):
            archive.add_item(File(name, media_type, (source / name).read_bytes()))
        for title, target in redirects.items():
            archive.add_redirection(title, title, target, {Hint.FRONT_ARTICLE: True})


def write_crawl() -> None:
    """A crawl of a site, with awkward paths, small clusters and a full-text index."""
    files = [
        File("site.example/", "text/html", "<p>Home</p>", "Home"),
        File("site.example/a", "text/html; charset=utf-8", "<p>A</p>"),
        File("site.example/a/", "text/html", "<p>Folder A</p>", "Folder A"),
        File("site.example/a/b c%.txt", "text/plain", "B and C", "Not a page"),
        File("site.example/empty", "text/plain", ""),
        File("site.example/menu.js?ver=2", "text/javascript", "menu(2)"),
        File("site.example/tides", "application/octet-stream", "high low " * 300),
        File("icon.png", "image/png", "not the icon"),
    ]
    creator = Creator(HERE / "crawl.zim").config_clustersize(32).config_indexing(True, "eng")
    with creator as archive:
        archive.set_mainpath("site.example/start")
        archive.add_metadata("Title", "A crawl")
        archive.add_illustration(48, icon())
        for file in files:
            archive.add_item(file)
        archive.add_alias("site.example/same", "Same", "site.example/a", {})
        archive.add_redirection("site.example/start", "Start", "site.example/", {})
        archive.add_redirection("site.example/twice", "", "site.example/start", {})
        archive.add_redirection("site.example/menu.js", "Menu", "site.example/menu.js?ver=2", {})


if __name__ == "__main__":
    write_harbour()
    write_crawl()
