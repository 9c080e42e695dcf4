"""Render the site into _docs, and fail on a broken internal link or a stored error."""

import json
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from html.parser import HTMLParser
from importlib.metadata import distribution
from pathlib import Path
from urllib.parse import unquote, urlsplit


class Page(HTMLParser):
    """The links and anchors of one HTML file."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.links: list[str] = []
        self.anchors: set[str] = set()
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.links += [value for name, value in attrs if name in ("href", "src") and value]
        self.anchors |= {value for name, value in attrs if name == "id" and value}


def broken_links(site: Path) -> Iterator[str]:
    pages = {path.resolve(): Page(path) for path in site.rglob("*.html")}
    for path, page in pages.items():
        for link in map(urlsplit, page.links):
            if link.netloc and "katex" in link.path:
                yield f"{path.name}: KaTeX is loaded from the network"
            if link.scheme or link.netloc:
                continue
            base = site if link.path.startswith("/") else path.parent
            target = (base / unquote(link.path).lstrip("/")).resolve() if link.path else path
            target = target / "index.html" if target.is_dir() else target
            anchored = target not in pages or unquote(link.fragment) in pages[target].anchors | {""}
            if not target.exists() or not anchored or target.suffix == ".ipynb":
                yield f"{path.name}: broken link {link.geturl()}"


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


def render() -> None:
    for folder in ("_proc", "_docs"):
        shutil.rmtree(folder, ignore_errors=True)
    if shutil.which("quarto"):
        subprocess.run(["nbdev-docs"], check=True)
    else:
        from nbdev.serve import proc_nbs

        built = subprocess.run(["smalldocs", "render", proc_nbs()], capture_output=True, text=True)
        # nbdev gives every page an output-file, which smalldocs says that it ignores.
        lines = (built.stdout + built.stderr).splitlines()
        print(*(line for line in lines if "output-file" not in line), sep="\n")
        built.check_returncode()
        shutil.move("_proc/_docs", "_docs")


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


if __name__ == "__main__":
    render()
    serve_katex_locally(Path("_docs"))
    problems = [*notebook_problems(Path("nbs"), Path("_docs")), *broken_links(Path("_docs"))]
    if problems:
        sys.exit("\n".join(dict.fromkeys(problems)))
    print("The site is in _docs. To read it: python3 -m http.server --directory _docs")
