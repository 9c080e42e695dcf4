"""The README is written by hand, so its commands are run and its figures are recomputed here."""

import re
from pathlib import Path

import pandas as pd

from cbate_nb.balance.blocks import EXACT_ROWS
from cbate_nb.cli import main
from cbate_nb.experiments.benchmarks import LABELS, league_table, tabulate, without_imitations
from cbate_nb.experiments.runner import read_results
from cbate_nb.study import inputs

ROOT = Path(__file__).parent.parent
README = (ROOT / "README.md").read_text(encoding="utf-8")
PROSE = " ".join(README.split())


def test_the_examples_run(tmp_path, monkeypatch, capsys):
    (tmp_path / "cbate_nb").symlink_to(ROOT / "cbate_nb")
    monkeypatch.chdir(tmp_path)
    command = re.search(r"^cbate (estimate.*?)```", README, re.S | re.M)[1]
    assert main(command.replace("\\", "").split()) == 0
    assert (tmp_path / "nhefs-report.html").exists()
    assert "(yes against no)" in capsys.readouterr().out
    exec(re.search(r"```python(.*?)```", README, re.S)[1], names := {})
    stated = re.search(r"about ([\d.]+) to ([\d.]+) kg", README).groups()
    assert (
        max(
            abs(float(text) - end)
            for text, end in zip(stated, names["fit"].conf_int(), strict=True)
        )
        < 0.1
    )


def test_the_links_lead_somewhere():
    assert all((ROOT / link).exists() for link in re.findall(r"\]\(([^)#]+)\)", README))


def test_the_competition_figures():
    entries = pd.read_csv(ROOT / "results" / "acic2016-competition-entries.csv")
    league = league_table(read_results(ROOT / "results" / "acic2016-competition.csv"), entries)
    ours, best = league.loc[LABELS["auto"]], league.loc[entries["method"].unique(), "error"].min()
    assert f"is {ours['error']:.4f} standard deviations, against {best:.4f}" in PROSE
    assert entries["method"].nunique() == 15 + 9
    assert "best of 24 methods: 15 entries, and 9 added after the competition" in PROSE
    assert f"covers in {ours['coverage']:.1%} of the {ours['sets']:.0f} data sets" in PROSE


def test_the_table_of_errors():
    tables = []
    for name in ["ihdp", "acic2016", "kang-schafer"]:
        rows = read_results(ROOT / "results" / f"{name}.csv")
        common = rows["replication"].isin(rows.query("method == 'doubleml'")["replication"])
        tables.append(tabulate(rows[common]))
    for method in [
        "auto",
        "nam",
        "paper-mlp",
        "paper-mlp-plain",
        "bart",
        "bart-per-arm",
        "doubleml",
    ]:
        cells = [
            "{error:.3f} ({bias:+.3f})".format(**table.loc[method])
            if method in table.index
            else "–"
            for table in tables
        ]
        assert f"| {LABELS[method]} | {' | '.join(cells)} |" in README


def test_the_errors_on_all_replications():
    ihdp, kang_schafer = (
        tabulate(read_results(ROOT / "results" / f"{name}.csv")).loc["auto"]
        for name in ["ihdp", "kang-schafer"]
    )
    assert f"{ihdp['error']:.3f} over {ihdp['fits']:.0f} sets of IHDP" in PROSE
    assert f"{kang_schafer['error']:.3f} over {kang_schafer['fits']:.0f} of Kang" in PROSE
    assert f"each person's effect on IHDP is {ihdp['root_pehe']:.2f}" in PROSE


def test_the_papers_own_benchmark():
    error = tabulate(read_results(ROOT / "results" / "acic2018.csv"))["error"]["auto"]
    assert f"the error is {error:.2f} on the ten public sets" in PROSE


def test_the_untouched_test():
    table = tabulate(without_imitations(read_results(ROOT / "results" / "acic2019.csv")))
    for method, row in table.iterrows():
        cells = "{error:.3f} | {population_coverage:.1%} | {population_width:.2f}".format(**row)
        assert f"| {LABELS[method]} | {cells} |" in README
    assert table["error"].idxmin() == "bart" and table["population_coverage"].max() < 0.92
    assert (table["fits"] == 120).all()


def test_the_timings():
    timings = pd.read_csv(ROOT / "results" / "performance.csv").set_index(["case", "contestant"])
    acic, million = timings.loc["acic2016", "seconds"], timings.loc["1000000x25", "nam"]
    assert f"take {acic['exact']:.1f} s, against {acic['osqp']:.0f} s for OSQP" in PROSE
    assert f"takes {acic['nam']:.0f} s against DoubleML's {acic['doubleml']:.0f} s" in PROSE
    assert f"{million['seconds']:.0f} s and {million['gigabytes']:.1f} GB" in PROSE


def test_the_limits():
    assert f"Above {EXACT_ROWS:,} rows the weights are approximate" in PROSE
    assert (
        f"{inputs.MAX_ROWS / 1e6:.0f} million rows, {inputs.MAX_COLUMNS:,} encoded columns" in PROSE
    )
    assert (
        f"{inputs.MAX_LEVELS:,} levels in a category, and {inputs.MAX_FILE_BYTES / 1e9:.0f} GB"
        in PROSE
    )
    assert f"up to {inputs.MAX_ARMS} arms" in PROSE
