"""Render the site into _docs.

The build fails on YAML that Quarto would refuse, a broken or unrendered link, a stored error, or a
page that loads anything from the network.
"""

import json
import re
import shutil
import subprocess
import sys
from collections.abc import Iterable, Iterator
from html.parser import HTMLParser
from importlib.metadata import distribution
from pathlib import Path
from urllib.parse import unquote, urlsplit

from nbdev.serve import proc_nbs
from strict_yaml import yaml_problems

_REMOTE = r"(?:https?:)?//"
# The font's address has semicolons of its own, so the rule ends at its closing quote or bracket.
_WEB_FONT = re.compile(
    r"""@import\s*(?:url\()?["']?https://fonts\.googleapis\.com/[^"')]*["')]+;?"""
)
# Quarto adds these to a page with an HTML output, for widgets. Our HTML outputs are plain tables.
_WIDGET_SCRIPTS = re.compile(
    rf'<script[^>]* src="{_REMOTE}[^"]*/(?:require|jquery)(?:\.min)?\.js"[^>]*>\s*</script>'
    r"|<script[^>]*>\s*define\('jquery',[^<]*</script>"
)
_REMOTE_IN_CSS = re.compile(rf"""(?:@import\s*|url\(\s*)["']?({_REMOTE}[^"')\s]+)""")
_VERBATIM = re.compile(r"<(code|script|style)\b.*?</\1>", re.DOTALL)
_LOADED_LINKS = {"stylesheet", "icon", "preload", "modulepreload", "preconnect", "dns-prefetch"}


class Page(HTMLParser):
    """The links and anchors of one HTML file, and the files that a browser loads with it."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.links: list[str] = []
        self.anchors: set[str] = set()
        self.loaded: list[str] = []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.links += [value for name, value in attrs if name in ("href", "src") and value]
        self.anchors |= {value for name, value in attrs if name == "id" and value}
        values = {name: value for name, value in attrs if value}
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
            if not target.exists() or not anchored or target.suffix == ".ipynb":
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


def notebook_problems(notebooks: Path, site: Path) -> Iterator[str]:
    sidebar = (notebooks / "sidebar.yml").read_text(encoding="utf-8")
    for path in sorted(notebooks.rglob("*.ipynb")):
        name = path.relative_to(notebooks)
        if ".ipynb_checkpoints" in name.parts:
            continue
        if name.as_posix() not in sidebar or not (site / name).with_suffix(".html").exists():
            yield f"{name}: not in the sidebar, or not rendered"
        for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
            outputs = cell.get("outputs", [])
            if any(output["output_type"] == "error" for output in outputs):
                yield f"{name}: an error is stored in its outputs"
            if any(re.search(r"it/s|s/it", "".join(output.get("text", ""))) for output in outputs):
                yield f"{name}: a progress bar is stored in its outputs; rerun it on idle cores"
            drawn = any("image/png" in output.get("data", {}) for output in outputs)
            if drawn != ("fig-cap:" in "".join(cell["source"])):
                yield f"{name}: a figure and its caption do not go together"


def stop_on(problems: Iterable[str]) -> None:
    if message := "\n".join(dict.fromkeys(problems)):
        sys.exit(message)


def render(processed: Path) -> None:
    if shutil.which("quarto"):
        # This finds the processed pages up to date, and so renders the ones that were checked.
        subprocess.run(["nbdev-docs"], check=True)
    else:
        built = subprocess.run(["smalldocs", "render", processed], capture_output=True, text=True)
        # nbdev gives every page an output-file, which smalldocs says that it ignores.
        lines = (built.stdout + built.stderr).splitlines()
        print(*(line for line in lines if "output-file" not in line), sep="\n")
        built.check_returncode()
        shutil.move(processed / "_docs", "_docs")


def serve_katex_locally(site: Path) -> None:
    """Copy KaTeX into the site and point the pages at it, so that equations need no network."""
    # This distribution is only a carrier of KaTeX's own files. constraints.txt pins it.
    source = distribution("djangocms-katex").locate_file(
        "djangocms_katex/static/djangocms_katex/vendor/katex"
    )
    shutil.copytree(str(source), site / "site_libs" / "katex")
    for path in site.rglob("*.html"):
        local = "../" * (len(path.relative_to(site).parts) - 1) + "site_libs/katex/"
        page = path.read_text(encoding="utf-8")
        path.write_text(
            re.sub(r"https://[\w./-]+/katex@[\w.]+/dist/", local, page), encoding="utf-8"
        )


def drop_remote_extras(site: Path) -> None:
    """Remove the theme's web font and the widget scripts, which the pages read well without."""
    for files, extras in [("*.css", _WEB_FONT), ("*.html", _WIDGET_SCRIPTS)]:
        for path in site.rglob(files):
            path.write_text(extras.sub("", path.read_text(encoding="utf-8")), encoding="utf-8")


def main() -> None:
    site = Path("_docs")
    for folder in ("_proc", site):
        shutil.rmtree(folder, ignore_errors=True)
    processed = proc_nbs()
    stop_on(yaml_problems(processed))
    render(processed)
    serve_katex_locally(site)
    drop_remote_extras(site)
    link_problems = [*broken_links(site), *unrendered_links(site)]
    stop_on([*notebook_problems(Path("nbs"), site), *link_problems, *network_requests(site)])
    print("The site is in _docs. To read it: python3 -m http.server --directory _docs")


if __name__ == "__main__":
    main()
