"""The README is written by hand, so its commands are run and its figures are recomputed here."""

import re
from pathlib import Path

import pandas as pd
import pytest

from cbate_nb.balance.blocks import EXACT_ROWS
from cbate_nb.cli import main
from cbate_nb.dose_response.weights import EXACT_DOSE_ROWS
from cbate_nb.experiments.runner import read_results
from cbate_nb.experiments.tables import LABELS, league_table, paired, tabulate, without_imitations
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
    exec(re.search(r"```python(.*?)```", README, re.S)[1], {})
    stated = re.search(r"```text(.*?)```", README, re.S)[1].split()
    printed = capsys.readouterr().out.split()
    assert stated[:-5] == printed[:-5]
    # Another processor may round the training differently, and so the last digit.
    assert list(map(float, stated[-5:])) == pytest.approx(list(map(float, printed[-5:])), abs=0.11)
    assert f"adds about {stated[-5]} kg" in PROSE


def test_the_links_lead_somewhere():
    assert all((ROOT / link).exists() for link in re.findall(r"\]\(([^)#]+)\)", README))


def test_the_competition_figures():
    entries = pd.read_csv(ROOT / "results" / "acic2016-competition-entries.csv")
    rows = results("acic2016-competition")
    league = league_table(rows, entries)
    ours, best = league.loc[LABELS["auto"]], league.loc[entries["method"].unique(), "error"].min()
    assert f"is {ours['error']:.4f} standard deviations, against {best:.4f}" in PROSE
    lead = paired(pd.concat([rows, entries]), "auto").nsmallest(1, "difference")
    assert f"only {lead.eval('difference / se').item():.1f} standard errors" in PROSE
    assert entries["method"].nunique() == 15 + 9
    assert "best of 24 methods" in PROSE
    assert f"covers in {ours['coverage']:.1%} of the {ours['sets']:.0f} data sets" in PROSE


def results(name):
    return read_results(ROOT / "results" / f"{name}.csv")


def test_the_table_of_errors():
    kang_schafer = results("kang-schafer")
    columns = [
        ("IHDP", results("ihdp-split"), "error", 3),
        ("IHDP's PEHE", results("ihdp-split"), "root_pehe", 2),
        ("ACIC 2018", results("acic2018"), "error", 2),
        ("ACIC 2019", without_imitations(results("acic2019")), "error", 3),
        ("Kang–Schafer", kang_schafer[kang_schafer["replication"].astype(int) <= 20], "error", 2),
    ]
    methods = ["auto", "paper-mlp", "bart", "bart-per-arm", "doubleml"]
    cells = {}
    for title, rows, measure, places in columns:
        table = tabulate(rows).reindex(methods)
        [sets] = table["fits"].dropna().unique()
        text = table[measure].map(f"{{:.{places}f}}".format).replace("nan", "–")
        text = text.mask(table[measure] == table[measure].min(), "**" + text + "**")
        cells[f"{title}, {sets:.0f} sets"] = text
    assert f"| | {' | '.join(cells)} |" in README
    for method, row in pd.DataFrame(cells).iterrows():
        assert f"| {LABELS[method]} | {' | '.join(row)} |" in README


def test_the_untouched_test():
    table = tabulate(without_imitations(results("acic2019")))
    words = (
        "only {auto:.0%} of the sets, against {bart:.0%} for BART and {doubleml:.0%} for DoubleML"
    )
    assert words.format(**table["population_coverage"]) in PROSE
    assert table["error"].idxmin() == "bart" and table["population_coverage"].max() < 0.92
    assert (table["fits"] == 120).all()


def test_the_timings():
    timings = pd.read_csv(ROOT / "results" / "performance.csv").set_index(["case", "contestant"])
    acic, million = timings.loc["acic2016", "seconds"], timings.loc["1000000x25", "auto"]
    assert f"take {acic['exact']:.1f} s, against {acic['osqp']:.0f} s for OSQP" in PROSE
    assert f"takes {acic['auto']:.0f} s against DoubleML's {acic['doubleml']:.0f} s" in PROSE
    assert f"{million['seconds']:.0f} s and {million['gigabytes']:.1f} GB" in PROSE


def test_the_limits():
    assert (
        f"Above {EXACT_ROWS:,} rows, or {EXACT_DOSE_ROWS:,} for a dose, the weights are approximate"
        in PROSE
    )
    assert (
        f"{inputs.MAX_ROWS / 1e6:.0f} million rows, {inputs.MAX_COLUMNS:,} encoded columns" in PROSE
    )
    assert (
        f"{inputs.MAX_LEVELS:,} levels in a category, and {inputs.MAX_FILE_BYTES / 1e9:.0f} GB"
        in PROSE
    )
    assert f"up to {inputs.MAX_ARMS} arms" in PROSE
