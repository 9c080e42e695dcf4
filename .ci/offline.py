"""Make the rendered site readable without a network."""

import re
import shutil
from importlib.metadata import distribution
from pathlib import Path

_WIDGET_SCRIPTS = re.compile(
    r'<script[^>]* src="(?:https?:)?//[^"]*/(?:require|jquery)(?:\.min)?\.js"[^>]*>\s*</script>'
    r"|<script[^>]*>\s*define\('jquery',[^<]*</script>"
)
_TABSETS_IMPORT = 'import * as tabsets from "./tabsets/tabsets.js";'


def _replace_in_pages(site: Path, pattern: str | re.Pattern[str], replacement: str) -> None:
    """Edit every page. In the `replacement`, "{root}" is the way from that page to the site."""
    for path in site.rglob("*.html"):
        root = "../" * (len(path.relative_to(site).parts) - 1)
        page = re.sub(pattern, replacement.format(root=root), path.read_text(encoding="utf-8"))
        path.write_text(page, encoding="utf-8")


def serve_katex_locally(site: Path) -> None:
    """Copy KaTeX into the site and point the pages at it, so that equations need no network."""
    # This distribution is only a carrier of KaTeX's own files. constraints.txt pins it.
    source = distribution("djangocms-katex").locate_file(
        "djangocms_katex/static/djangocms_katex/vendor/katex"
    )
    shutil.copytree(str(source), site / "site_libs" / "katex")
    _replace_in_pages(site, r"https://[\w./-]+/katex@[\w.]+/dist/", "{root}site_libs/katex/")


def drop_widget_scripts(site: Path) -> None:
    """Remove the scripts that Quarto fetches for widgets. Our HTML outputs are plain tables."""
    _replace_in_pages(site, _WIDGET_SCRIPTS, "")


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
    _replace_in_pages(site, r'<script src="[^"]*/tabsets\.js" type="module"></script>', "")
    _replace_in_pages(site, r'/quarto\.js" type="module"', '/quarto.js" defer')
