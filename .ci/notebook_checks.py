"""The faults of the site that show in the notebooks themselves, before anything is rendered."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

Cell = dict[str, Any]


def notebooks_in(folder: Path) -> list[Path]:
    """The notebooks that become pages, relative to `folder`."""
    names = sorted(path.relative_to(folder) for path in folder.rglob("*.ipynb"))
    return [name for name in names if ".ipynb_checkpoints" not in name.parts]


def cells_in(notebook: Path) -> list[Cell]:
    return json.loads(notebook.read_text(encoding="utf-8"))["cells"]


def source_of(cell: Cell) -> str:
    return "".join(cell["source"])


def _listed_notebooks(entry: object) -> Iterator[Path]:
    if isinstance(entry, dict | list):
        for child in entry.values() if isinstance(entry, dict) else entry:
            yield from _listed_notebooks(child)
    elif isinstance(entry, str) and entry.endswith(".ipynb"):
        yield Path(entry)


def _sidebar_problems(folder: Path) -> Iterator[str]:
    sidebar = yaml.safe_load((folder / "sidebar.yml").read_text(encoding="utf-8"))
    listed, present = set(_listed_notebooks(sidebar)), set(notebooks_in(folder))
    yield from (f"{name}: not in the sidebar" for name in sorted(present - listed))
    yield from (f"{name}: in the sidebar, but does not exist" for name in sorted(listed - present))


def _cell_problems(cell: Cell) -> Iterator[str]:
    outputs = cell.get("outputs", [])
    if any(output["output_type"] == "error" for output in outputs):
        yield "an error is stored in its outputs"
    if any(re.search(r"it/s|s/it", "".join(output.get("text", ""))) for output in outputs):
        yield "a progress bar is stored in its outputs; rerun it on idle cores"
    drawn = any("image/png" in output.get("data", {}) for output in outputs)
    if drawn != ("fig-cap:" in source_of(cell)):
        yield "a figure and its caption do not go together"
    elif drawn and "fig-alt:" not in source_of(cell):
        yield "a figure has no alt text"
    if {"#| exports", "#| code-fold: true"} <= set(source_of(cell).splitlines()):
        yield "an exported listing cannot be folded, since nbdev sets that option too"


def notebook_problems(folder: Path) -> Iterator[str]:
    yield from _sidebar_problems(folder)
    for name in notebooks_in(folder):
        for cell in cells_in(folder / name):
            yield from (f"{name}: {problem}" for problem in _cell_problems(cell))
