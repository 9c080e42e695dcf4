"""Find the YAML that Quarto would refuse, in the pages that nbdev has processed.

smalldocs and PyYAML both let a repeated key pass, whereas under Quarto one fails the whole site.
"""

import json
import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path

from ruamel.yaml import YAML, YAMLError

_OPTION = re.compile(r"#\s*\| ?")
# Three dashes followed by a blank line are a horizontal rule, and open no front matter.
_FRONT_MATTER = re.compile(r"\s*---[ \t]*\n(?![ \t]*\n)(.*?)^(?:---|\.\.\.)[ \t]*$", re.S | re.M)


def _fault(text: str) -> str | None:
    try:
        parsed = YAML(typ="safe", pure=True).load(text)
    except YAMLError as error:
        return " ".join(str(getattr(error, "problem", None) or error).split())
    if parsed is not None and not isinstance(parsed, dict):
        return "expected lines of the form `key: value`"
    return None


def _front_matter(text: str) -> Iterator[tuple[str, str]]:
    if found := _FRONT_MATTER.match(text):
        yield "front matter", found[1]


def _notebook_blocks(text: str) -> Iterator[tuple[str, str]]:
    for cell in json.loads(text)["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] != "code":
            yield from _front_matter(source)
            continue
        lines = [line for line in source.splitlines() if not line.startswith("%%")]
        options = list(takewhile(_OPTION.match, lines))
        # nbdev adds and removes cells, so a position here would mislead. The id and code remain.
        opening = next(filter(str.strip, lines[len(options) :]), "")
        place = f"options of cell {cell.get('id', 'without an id')} (`{opening}`)"
        yield place, "\n".join(_OPTION.sub("", line, count=1) for line in options)


def _whole_file(text: str) -> Iterator[tuple[str, str]]:
    yield "settings", text


_READERS = {
    ".ipynb": _notebook_blocks,
    ".md": _front_matter,
    ".qmd": _front_matter,
    ".yml": _whole_file,
}


def yaml_problems(processed: Path) -> Iterator[str]:
    """A line for each cell's options, front matter or settings file that is not strict YAML."""
    for path in sorted(processed.rglob("*")):
        if path.suffix not in _READERS:
            continue
        for place, text in _READERS[path.suffix](path.read_text(encoding="utf-8")):
            if fault := _fault(text):
                yield f"{path.relative_to(processed).as_posix()}, {place}: {fault}"
