"""The site's build refuses what Quarto would refuse, and leaves no page needing the network."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from fastcore.nbio import mk_cell, new_nb, write_nb

sys.path.insert(0, str(Path(__file__).parent.parent / ".ci"))

import build_site
from strict_yaml import yaml_problems


def problems_of(folder, source, kind="code"):
    cell = {"cell_type": kind, "id": "c0ffee", "source": source.splitlines(keepends=True)}
    (folder / "part").mkdir(parents=True)
    (folder / "part" / "page.ipynb").write_text(json.dumps({"cells": [cell]}), encoding="utf-8")
    return list(yaml_problems(folder))


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ("#| echo: false\n#| echo: false", 'duplicate key "echo"'),
        ("# | echo: false\n#|echo: true", 'duplicate key "echo"'),
        ("%%time\n#| echo: false\n#| echo: true", 'duplicate key "echo"'),
        ("#| fig-cap: Left: the error", "mapping values are not allowed"),
        ('#| fig-cap: "The weights', "end of stream"),
        (r'#| fig-cap: "The mean $\mu$"', "unknown escape character"),
        ("#| echo false", "key: value"),
    ],
)
def test_bad_options_are_reported_with_their_page_and_cell(tmp_path, options, fault):
    [problem] = problems_of(tmp_path, f"{options}\n\nplot(weights)")
    assert problem.startswith("part/page.ipynb, options of cell c0ffee (`plot(weights)`): ")
    assert fault in problem


@pytest.mark.parametrize(
    ("source", "kind"),
    [
        ('#| label: fig-a\n#| fig-cap: "Left: the error"\nplot()', "code"),
        ("#| fig-subcap:\n#|   - one\n#|   - two\nplot()", "code"),
        ('#| echo: false\ntext = """\n#| echo: false\n"""', "code"),
        ("", "code"),
        ("---\ntitle: A page\n\n---\n\n", "raw"),
        ("---\n\nA rule: then: prose.\n\n---", "markdown"),
        ("#| echo: false\n#| echo: false", "markdown"),
    ],
)
def test_sound_cells_pass(tmp_path, source, kind):
    assert problems_of(tmp_path, source, kind) == []


@pytest.mark.parametrize("kind", ["raw", "markdown"])
@pytest.mark.parametrize("matter", ["title: One\ntitle: Two", "title: One: two"])
def test_bad_front_matter_is_reported(tmp_path, kind, matter):
    [problem] = problems_of(tmp_path, f"---\n{matter}\n---\n", kind)
    assert problem.startswith("part/page.ipynb, front matter: ")


def test_text_pages_and_settings_are_checked_too(tmp_path):
    (tmp_path / "_quarto.yml").write_text("format:\n  toc: true\n  toc: false\n")
    (tmp_path / "page.qmd").write_text("---\ntitle: One\ntitle: Two\n---\nText.\n")
    places = [problem.split(":")[0] for problem in yaml_problems(tmp_path)]
    assert places == ["_quarto.yml, settings", "page.qmd, front matter"]


def test_an_option_that_nbdev_repeats_is_caught(tmp_path):
    (tmp_path / "pyproject.toml").write_text('[project]\nname = "example"\n[tool.nbdev]\n')
    (tmp_path / "nbs").mkdir()
    cells = [
        mk_cell("# A page\n\n> Its subject: folding.", "markdown"),
        mk_cell("#| exports\ndef plain(): ..."),
        folded := mk_cell("#| exports\n#| code-fold: true\ndef folded(): ..."),
    ]
    write_nb(new_nb(cells), tmp_path / "nbs" / "page.ipynb")
    # nbdev starts an IPython shell, which would outlive this test if it ran in this process.
    script = "from nbdev.serve import proc_nbs; proc_nbs(n_workers=0)"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    [problem] = yaml_problems(tmp_path / "_proc")
    assert f"page.ipynb, options of cell {folded['id']} (`def folded(): ...`)" in problem
    assert 'duplicate key "code-fold"' in problem


@pytest.mark.parametrize("quarto", [None, "/usr/bin/quarto"])
def test_the_build_stops_before_it_renders(tmp_path, monkeypatch, quarto):
    def process():
        problems_of(tmp_path / "_proc", "#| echo: false\n#| echo: true")
        return tmp_path / "_proc"

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(build_site, "proc_nbs", process)
    monkeypatch.setattr("shutil.which", lambda name: quarto)
    monkeypatch.setattr("subprocess.run", lambda *_, **__: pytest.fail("The site was rendered."))
    with pytest.raises(SystemExit, match="duplicate key"):
        build_site.main()


FONT = "https://fonts.googleapis.com/css2?family=Source+Sans+Pro:wght@300;400;700&display=swap"


@pytest.mark.parametrize("rule", [f'"{FONT}"', f" url({FONT})", f" url('{FONT}')"])
def test_the_web_font_is_removed(tmp_path, rule):
    (tmp_path / "theme.css").write_text(f"@import{rule};body{{margin:0}}")
    assert len(list(build_site.network_requests(tmp_path))) == 1
    build_site.drop_remote_extras(tmp_path)
    assert (tmp_path / "theme.css").read_text() == "body{margin:0}"


@pytest.mark.parametrize("folder", ["npm/library@1.0/dist", "ajax/libs/library/1.0"])
def test_the_widget_scripts_are_removed(tmp_path, folder):
    kept = '<script src="site_libs/search.js"></script><p>Text.</p>'
    scripts = [
        f'<script src="https://cdn.example/{folder}/{name}.min.js" crossorigin=""></script>'
        for name in ["require", "jquery"]
    ]
    # Left behind, this call would raise an error, since require.js is what defines `define`.
    call = "<script type=\"application/javascript\">define('jquery', [], () => jQuery)</script>"
    (tmp_path / "page.html").write_text("".join([*scripts, call, kept]))
    assert len(list(build_site.network_requests(tmp_path))) == 2
    build_site.drop_remote_extras(tmp_path)
    assert (tmp_path / "page.html").read_text() == kept


@pytest.mark.parametrize(
    ("html", "loads"),
    [
        ('<script src="https://cdn.example/katex.js"></script>', True),
        ('<link href="//cdn.example/a.css" rel="stylesheet">', True),
        ('<img src="http://cdn.example/a.png">', True),
        ("<style>p { background: url(https://cdn.example/a.png) }</style>", True),
        ('<a href="https://journal.example/paper">A paper</a>', False),
        ('<link rel="canonical" href="https://site.example/">', False),
        ('<img src="data:image/png;base64,//8=">', False),
        ("<style>p { mask: url(\"data:,<svg xmlns='http://www.w3.org/'>\") }</style>", False),
    ],
)
def test_any_other_request_is_reported(tmp_path, html, loads):
    (tmp_path / "page.html").write_text(html)
    build_site.drop_remote_extras(tmp_path)
    assert len(list(build_site.network_requests(tmp_path))) == loads


@pytest.mark.parametrize(
    ("html", "reported"),
    [
        ('<p>Use [<a href="pool.html"><code>pool</code></a>](guide.ipynb#fits).</p>', 1),
        ('<pre><code>checks["name"](seed)</code></pre><script>f[0](x)</script>', 0),
    ],
)
def test_a_link_that_is_left_as_markdown_is_reported(tmp_path, html, reported):
    (tmp_path / "page.html").write_text(html)
    assert len(list(build_site.unrendered_links(tmp_path))) == reported
