"""Render the site into _docs with Quarto, and check it."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterable
from itertools import chain
from pathlib import Path

from find_quarto import quarto_command
from nbdev.serve import proc_nbs
from notebook_checks import notebook_problems
from notebook_downloads import missing_downloads, offer_notebooks
from notebook_links import broken_notebook_links
from offline import drop_widget_scripts, serve_katex_locally, use_classic_scripts
from page_checks import broken_links, network_requests, unrendered_links
from search_index import index_descriptions


def stop_on(*problems: Iterable[str]) -> None:
    if message := "\n".join(dict.fromkeys(chain(*problems))):
        sys.exit(message)


def render(quarto: list[str], project: Path, site: Path) -> None:
    """Render in one run. `nbdev-docs` names each page, and Quarto then starts afresh for each."""
    command = [*quarto, "render", "--log-level", "warning"]
    # With a larger allocation area, Pandoc spends less time collecting garbage.
    subprocess.run(command, cwd=project, env={"GHCRTS": "-A64m", **os.environ}, check=True)
    # The launcher from PyPI can hide a failure's exit status. A finished run leaves this index.
    if not (project / "_docs" / "search.json").exists():
        raise subprocess.CalledProcessError(1, command)
    # A sitemap needs a public address, and the project has none.
    sitemap = shutil.ignore_patterns("sitemap.xml", "robots.txt")
    shutil.copytree(project / "_docs", site, ignore=sitemap)


def main() -> None:
    notebooks, site = Path("nbs"), Path("_docs")
    stop_on(notebook_problems(notebooks), broken_notebook_links(notebooks))
    for folder in ("_proc", site):
        shutil.rmtree(folder, ignore_errors=True)
    try:
        quarto = quarto_command()
        print("Rendering the site with Quarto. This takes a few minutes.", flush=True)
        render(quarto, proc_nbs(), site)
    except subprocess.CalledProcessError as error:
        sys.exit(f"This failed, for the reason above: {' '.join(error.cmd)}")
    index_descriptions(site)
    offer_notebooks(notebooks, site)
    serve_katex_locally(site)
    drop_widget_scripts(site)
    use_classic_scripts(site)
    stop_on(
        missing_downloads(notebooks, site),
        broken_links(site),
        unrendered_links(site),
        network_requests(site),
    )
    print("The site is in _docs. To read it: python3 -m http.server --directory _docs")


if __name__ == "__main__":
    main()
