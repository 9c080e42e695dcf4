"""The faults that show in rendered pages: broken links, and requests to the network."""

import re
from collections.abc import Iterator
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit

_REMOTE_IN_CSS = re.compile(r"""(?:@import\s*|url\(\s*)["']?((?:https?:)?//[^"')\s]+)""")
_VERBATIM = re.compile(r"<(code|script|style)\b.*?</\1>", re.DOTALL)
_LOADED_LINKS = {"stylesheet", "icon", "preload", "modulepreload", "preconnect", "dns-prefetch"}


class Page(HTMLParser):
    """The links, anchors and downloads of one HTML file, and what a browser loads with it."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.links: list[str] = []
        self.anchors: set[str] = set()
        self.loaded: list[str] = []
        self.downloads: list[str] = []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.links += [value for name, value in attrs if name in ("href", "src") and value]
        self.anchors |= {value for name, value in attrs if name == "id" and value}
        values = {name: value for name, value in attrs if value}
        if tag == "a" and "download" in dict(attrs) and "href" in values:
            self.downloads.append(unquote(values["href"]))
        if "src" in values:
            self.loaded.append(values["src"])
        if tag == "link" and _LOADED_LINKS & set(values.get("rel", "").split()):
            self.loaded.append(values.get("href", ""))


def broken_links(site: Path) -> Iterator[str]:
    pages = {path.resolve(): Page(path) for path in site.rglob("*.html")}
    for path, page in pages.items():
        for link in map(urlsplit, page.links):
            if link.scheme or link.netloc:
                continue
            base = site if link.path.startswith("/") else path.parent
            target = (base / unquote(link.path).lstrip("/")).resolve() if link.path else path
            target = target / "index.html" if target.is_dir() else target
            anchored = target not in pages or unquote(link.fragment) in pages[target].anchors | {""}
            if not target.exists() or not anchored:
                yield f"{path.name}: broken link {link.geturl()}"


def unrendered_links(site: Path) -> Iterator[str]:
    """nbdev links a backticked name even within another link, which is then left as Markdown."""
    for path in sorted(site.rglob("*.html")):
        prose = _VERBATIM.sub("", path.read_text(encoding="utf-8"))
        for address in re.findall(r"\]\(([^)\s]+)\)", prose):
            yield f"{path.name}: the link to {address} is shown as text; remove its backticks"


def network_requests(site: Path) -> Iterator[str]:
    for path in sorted([*site.rglob("*.html"), *site.rglob("*.css")]):
        addresses = _REMOTE_IN_CSS.findall(path.read_text(encoding="utf-8"))
        if path.suffix == ".html":
            addresses += [address for address in Page(path).loaded if urlsplit(address).netloc]
        for address in addresses:
            yield f"{path.name}: loads {address} from the network"
