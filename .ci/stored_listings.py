"""Find the listings whose stored output no longer matches the code that they quote.

A listing is a cell that shows source code, a signature or a command's help. `nbdev-test` reruns it
but compares nothing, and the site shows what was stored.
"""

import ast
import io
import re
from collections.abc import Iterator
from contextlib import redirect_stdout
from importlib import import_module
from pathlib import Path
from typing import Any

from notebook_checks import Cell, cells_in, source_of

_QUOTES_CODE = re.compile(r"getsource|getdoc|__doc__|signature\(|format_help|[\"']--help[\"']")
_LOOKS_LIKE_CODE = re.compile(r"(?m)^(?:```python|usage: |(?:def|class) \w+[(:])")


def _stored_text(cell: Cell) -> str:
    parts: list[str] = []
    for output in cell.get("outputs", []):
        data = output.get("data", {})
        if output.get("name") != "stderr":
            parts += output.get("text") or data.get("text/markdown") or data.get("text/plain", "")
    return "".join(parts)


def listings_in(notebook: Path) -> list[Cell]:
    return [
        cell
        for cell in cells_in(notebook)
        if (text := _stored_text(cell))
        and (_QUOTES_CODE.search(source_of(cell)) or _LOOKS_LIKE_CODE.search(text))
    ]


def _run(statements: list[ast.stmt], names: dict[str, Any]) -> None:
    exec(compile(ast.Module(statements, []), "<cell>", "exec"), names)


def _names_for(listing: Cell, notebook: Path) -> dict[str, Any]:
    """The notebook's module, imports and `exec_doc` cells. Its examples are too slow to run."""
    cells = cells_in(notebook)
    earlier = [source_of(c) for c in cells[: cells.index(listing)] if c["cell_type"] == "code"]
    module = re.search(r"(?m)^#\| default_exp (\S+)", "\n".join(earlier))
    names = dict(vars(import_module(f"cbate_nb.{module[1]}"))) if module else {}
    preparation = "\n".join(source for source in earlier if "#| exec_doc" in source)
    used = set(re.findall(r"\w+", f"{preparation}\n{source_of(listing)}"))
    imports: list[ast.stmt] = [
        statement
        for statement in ast.parse(re.sub(r"(?m)^[%!].*", "", "\n".join(earlier))).body
        if isinstance(statement, ast.Import | ast.ImportFrom)
        and used & {alias.asname or alias.name.partition(".")[0] for alias in statement.names}
    ]
    _run([*imports, *ast.parse(preparation).body], names)
    return names


def _current_text(listing: Cell, names: dict[str, Any]) -> str:
    statements = ast.parse(source_of(listing)).body
    if isinstance(last := statements[-1], ast.Expr):
        statements[-1:] = ast.parse(f"_shown = {ast.unparse(last)}").body
    with redirect_stdout(io.StringIO()) as printed:
        _run(statements, names)
    shown = names.get("_shown")
    if shown is None:
        return printed.getvalue()
    return printed.getvalue() + getattr(shown, "_repr_markdown_", shown.__repr__)()


def _comparable(text: str) -> str:
    # argparse wraps its help to the terminal's width, at hyphens as well as spaces.
    return "".join(text.split()) if text.startswith("usage: ") else text


def stale_listings(notebook: Path) -> Iterator[str]:
    for listing in listings_in(notebook):
        place = f"{notebook.name}: `{source_of(listing).splitlines()[-1].strip()}`"
        try:
            current = _current_text(listing, _names_for(listing, notebook))
        except NameError as error:
            yield f"{place} cannot be checked, as {error}; mark the cell that defines it exec_doc"
            continue
        if _comparable(current) != _comparable(_stored_text(listing)):
            yield f"{place} shows outdated code; rerun the notebook"
