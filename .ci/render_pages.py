"""Render a Quarto website on several cores.

Quarto uses one core, and rereads the project and recompiles the theme for each path that it is
given. `nbdev-docs` gives it every page as a path, which doubles the work, so we give it folders.
"""

import json
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from notebook_checks import notebooks_in

_INTERNALS = "4_internals/"


def share_out(project: Path, workers: int) -> list[list[str]]:
    """The project's top-level folders and pages, in batches of about as many pages each."""
    parts = [name.parts[0] for name in notebooks_in(project)]
    batches: list[list[str]] = [[] for _ in range(workers)]
    for part in sorted(dict.fromkeys(parts), key=parts.count, reverse=True):
        min(batches, key=lambda batch: sum(map(parts.count, batch))).append(part)
    return [batch for batch in batches if batch]


def _render_batch(quarto: list[str], project: Path, batch: list[str], copy: Path) -> Path:
    # Two runs in one folder would overwrite each other's working files.
    shutil.copytree(project, copy)
    # With a larger allocation area, Pandoc spends less time collecting garbage.
    environment = {"GHCRTS": "-A64m", **os.environ}
    command = [*quarto, "render", *batch, "--no-clean", "--log-level", "warning"]
    subprocess.run(command, cwd=copy, env=environment, check=True)
    # The launcher from PyPI can hide a failure's exit status. A finished run leaves this index.
    if not (copy / "_docs" / "search.json").exists():
        raise subprocess.CalledProcessError(1, command)
    return copy / "_docs"


def merge_sites(partial_sites: list[Path], site: Path) -> None:
    """Join the batches' outputs. The last must hold the home page, as the others redirect it."""
    # A sitemap needs a public address, and the project has none.
    sitemap = shutil.ignore_patterns("sitemap.xml", "robots.txt")
    search_entries = []
    for partial_site in partial_sites:
        shutil.copytree(partial_site, site, ignore=sitemap, dirs_exist_ok=True)
        search_entries += json.loads((partial_site / "search.json").read_text(encoding="utf-8"))
    # The internals repeat the guide's terms, and would crowd it out of the results.
    searched = [entry for entry in search_entries if not entry["href"].startswith(_INTERNALS)]
    (site / "search.json").write_text(json.dumps(searched), encoding="utf-8")


def render_pages(quarto: list[str], project: Path, site: Path) -> None:
    batches = share_out(project, os.cpu_count() or 1)
    batches.sort(key=lambda batch: "index.ipynb" in batch)
    with TemporaryDirectory() as scratch, ThreadPoolExecutor(len(batches)) as pool:
        copies = [Path(scratch, str(number)) for number in range(len(batches))]
        merge_sites(list(pool.map(partial(_render_batch, quarto, project), batches, copies)), site)
