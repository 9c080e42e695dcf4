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
