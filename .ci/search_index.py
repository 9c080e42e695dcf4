"""Complete the index that the site's search box reads."""

import json
import re
from pathlib import Path

# Quarto escapes an entry's text as it does this attribute, so it can be copied as it stands.
_DESCRIPTION = re.compile(r'<meta name="description" content="([^"]*)"')


def index_descriptions(site: Path) -> None:
    """Make each page's description searchable. Quarto indexes only its title and its body."""
    index = site / "search.json"
    entries = {entry["href"]: entry for entry in json.loads(index.read_text(encoding="utf-8"))}
    for page, entry in {href.partition("#")[0]: entry for href, entry in entries.items()}.items():
        if found := _DESCRIPTION.search((site / page).read_text(encoding="utf-8")):
            # A page that opens with a heading has entries for its sections only.
            empty = entry | {"objectID": page, "href": page, "section": "", "text": ""}
            opening = entries.setdefault(page, empty)
            opening["text"] = f"{found[1]}\n{opening['text']}".strip()
    index.write_text(json.dumps(list(entries.values())), encoding="utf-8")
