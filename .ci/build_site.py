"""Render the site into _docs with Quarto, and check it."""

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
from offline import drop_remote_extras, serve_katex_locally, use_classic_scripts
from page_checks import broken_links, network_requests, unrendered_links
from render_pages import render_pages
from search_index import index_descriptions


def stop_on(*problems: Iterable[str]) -> None:
    if message := "\n".join(dict.fromkeys(chain(*problems))):
        sys.exit(message)


def main() -> None:
    notebooks, site = Path("nbs"), Path("_docs")
    stop_on(notebook_problems(notebooks), broken_notebook_links(notebooks))
    for folder in ("_proc", site):
        shutil.rmtree(folder, ignore_errors=True)
    try:
        quarto = quarto_command()
        print("Rendering the site with Quarto. This takes a few minutes.", flush=True)
        render_pages(quarto, proc_nbs(), site)
    except subprocess.CalledProcessError as error:
        sys.exit(f"This failed, for the reason above: {' '.join(error.cmd)}")
    index_descriptions(site)
    offer_notebooks(notebooks, site)
    serve_katex_locally(site)
    drop_remote_extras(site)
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
