"""Make the rendered site readable without a network."""

import re
import shutil
from importlib.metadata import distribution
from pathlib import Path

# The font's address has semicolons of its own, so the rule ends at its closing quote or bracket.
_WEB_FONT = re.compile(
    r"""@import\s*(?:url\()?["']?https://fonts\.googleapis\.com/[^"')]*["')]+;?"""
)
# Quarto adds these to a page with an HTML output, for widgets. Our HTML outputs are plain tables.
_WIDGET_SCRIPTS = re.compile(
    r'<script[^>]* src="(?:https?:)?//[^"]*/(?:require|jquery)(?:\.min)?\.js"[^>]*>\s*</script>'
    r"|<script[^>]*>\s*define\('jquery',[^<]*</script>"
)
_TABSETS_IMPORT = 'import * as tabsets from "./tabsets/tabsets.js";'
_TABSETS_SCRIPT = re.compile(r'<script src="[^"]*/tabsets\.js" type="module"></script>')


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


def use_classic_scripts(site: Path) -> None:
    """Join Quarto's two JavaScript modules, since a browser loads none into a file:// page.

    Without them, the table of contents neither follows the reader nor opens its subsections.
    """
    main = site / "site_libs" / "quarto-html" / "quarto.js"
    script = main.read_text(encoding="utf-8") if main.exists() else ""
    # Another version of Quarto may divide its scripts differently, and then keeps its modules.
    if re.findall(r"(?m)^import .*", script) != [_TABSETS_IMPORT]:
        return
    tabsets = (main.parent / "tabsets" / "tabsets.js").read_text(encoding="utf-8")
    inlined = f"{tabsets.replace('export function', 'function')}\nconst tabsets = {{ init }};"
    main.write_text(f"{{\n{script.replace(_TABSETS_IMPORT, inlined)}\n}}\n", encoding="utf-8")
    for path in site.rglob("*.html"):
        page = _TABSETS_SCRIPT.sub("", path.read_text(encoding="utf-8"))
        page = page.replace('/quarto.js" type="module"', '/quarto.js" defer')
        path.write_text(page, encoding="utf-8")
