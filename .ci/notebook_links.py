"""Check the links between notebooks without rendering them."""

import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote, urlsplit

from notebook_checks import Cell, cells_in, notebooks_in, source_of

_FENCED = re.compile(r"(?ms)^```.*?^```")
_INLINE_CODE_OR_MATHS = re.compile(r"`[^`\n]*`|\$\$.*?\$\$|\$[^\s$](?:[^$\n]*[^\s$])?\$", re.DOTALL)
_ADDRESS = re.compile(r"\]\(([^)\s]+)\)")
_HEADING = re.compile(r"(?m)^#{2,6} +(.*)")
_NAMED_ANCHOR = re.compile(r'\{#([\w.-]+)|\bid="([^"]+)"')
_LABEL_OR_DEFINITION = re.compile(r"(?m)^(?:#\| label:|def|class) ([\w-]+)")


def _prose(cells: list[Cell]) -> str:
    parts = [source_of(cell) for cell in cells if cell["cell_type"] == "markdown"]
    for cell in cells:
        outputs = cell.get("outputs", [])
        parts += ["".join(output.get("data", {}).get("text/markdown", "")) for output in outputs]
    return _FENCED.sub("", "\n\n".join(parts))


def _pandoc_identifier(heading: str) -> str:
    words = re.sub(r"[^\w\s.-]", "", _ADDRESS.sub("", heading).lower()).split()
    return re.sub(r"^[\W\d_]+", "", "-".join(words))


def _anchors(cells: list[Cell]) -> set[str]:
    prose = _prose(cells)
    anchors = {"", *(braced or quoted for braced, quoted in _NAMED_ANCHOR.findall(prose))}
    headings = [_pandoc_identifier(text) for text in _HEADING.findall(prose) if "{#" not in text]
    for position, heading in enumerate(headings):
        repeats = headings[:position].count(heading)
        anchors.add(f"{heading}-{repeats}" if repeats else heading)
    code = "\n".join(source_of(cell) for cell in cells if source_of(cell).startswith("#|"))
    return anchors | {name.lower() for name in _LABEL_OR_DEFINITION.findall(code)}


def broken_notebook_links(folder: Path) -> Iterator[str]:
    cells = {(folder / name).resolve(): cells_in(folder / name) for name in notebooks_in(folder)}
    anchors = {path: _anchors(its_cells) for path, its_cells in cells.items()}
    for name in notebooks_in(folder):
        path = (folder / name).resolve()
        for address in _ADDRESS.findall(_INLINE_CODE_OR_MATHS.sub("", _prose(cells[path]))):
            link = urlsplit(address)
            if link.scheme or link.netloc:
                continue
            target = (path.parent / unquote(link.path)).resolve() if link.path else path
            anchored = target not in anchors or unquote(link.fragment) in anchors[target]
            if not target.exists() or not anchored:
                yield f"{name}: broken link {address}"
