"""Each class of column is read as its own program would read it, or is warned of."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from cbate_nb import DataWarning, read_study
from cbate_nb._base import machine
from cbate_nb.balance.solver import _memory_limits

FILES = Path(__file__).parent / "files"
WRITERS = {"dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport, "sav": pyreadstat.write_sav}


def test_dates_and_factors_are_what_r_prints():
    study, theirs = read_study(FILES / "classes.rds", "t", "y"), pd.read_csv(FILES / "classes.csv")
    for name in ["day", "stamp", "parts"]:
        assert study.X[name].tolist() == pd.to_datetime(theirs[name]).tolist()
    assert study.X["series"].tolist() == theirs["series"].tolist()
    assert study.X["high"].isna().tolist() == theirs["high"].isna().tolist()
    assert list(study.X["grade"].cat.categories) == ["low", "high"]
    assert (
        "Column 'wait' is a duration, and was read in weeks." in study.notes and not study.concerns
    )


def test_a_workspace_opens_and_odd_columns_are_named_only_if_used():
    concerns = read_study(FILES / "workspace.RData", "t", "y").concerns
    assert [text.split("'")[1] for text in concerns] == ["ended", "visits", "odd"]
    assert not read_study(FILES / "workspace.RData", "t", "y", covariates=["x"]).concerns


def test_nothing_is_lost_in_silence():
    with pytest.raises(ValueError, match="More than one column is called 'x'"):
        read_study(FILES / "repeated.rds", "t", "y")
    [concern] = read_study(FILES / "design.rds", "t", "y").concerns
    assert "survey design" in concern


def written(data, path, values, layout):
    table = data[["drug", "score"]].assign(v=values + np.arange(len(data), dtype=float))
    WRITERS[path.suffix[1:]](table, str(path), variable_format={"v": layout})
    return read_study(path, "drug", "score")


@pytest.mark.parametrize(
    ("ending", "layout", "number"),
    [
        ("dta", "%td", 22270),
        ("dta", "%-tdMon_DD,_CCYY", 22270),
        ("dta", "%tcDDmonCCYY_HH:MM", 22270 * 86_400_000),
        ("xpt", "WORDDATE18.", 22270),
        ("xpt", "DTDATE9.", 22270 * 86_400),
        ("sav", "MOYR8", 160_045 * 86_400),
    ],
)
def test_every_format_of_a_date_is_a_date(data, tmp_path, ending, layout, number):
    study = written(data, tmp_path / f"a.{ending}", number, layout)
    assert study.X["v"].iloc[0] == pd.Timestamp("2020-12-21")


def test_a_date_that_was_once_read_as_a_number_is_still_fitted(data, tmp_path):
    with pytest.warns(DataWarning, match="'v' holds dates, and was used as a number of days"):
        fit = written(data, tmp_path / "a.dta", 22270, "%tdnn/dd/CCYY").fit(steps=5)
    assert fit.weighting_.sample.values[0].tolist() == [22270]


@pytest.mark.parametrize(("ending", "layout"), [("sav", "TIME8"), ("xpt", "TIME8.")])
def test_a_duration_may_pass_a_day(data, tmp_path, ending, layout):
    assert written(data, tmp_path / f"a.{ending}", 90_000, layout).X["v"].iloc[0] == 90_000


def test_an_encoding_has_pythons_names_and_a_path_may_start_at_home(data, tmp_path, monkeypatch):
    table = data[["drug", "score"]].assign(city=np.resize(["Bern", "Zxrich"], len(data)))
    pyreadstat.write_xport(table, str(path := tmp_path / "a.xpt"))
    path.write_bytes(path.read_bytes().replace(b"Zxrich", b"Z\xfcrich"))
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    assert "Zürich" in set(read_study("~/a.xpt", "drug", "score", encoding="latin_1").X["city"])
    with pytest.raises(ValueError, match="--encoding"):
        read_study(path, "drug", "score")


@pytest.mark.parametrize(
    ("line", "limit"),
    [("0::/jobs/7", "jobs/memory.max"), ("4:memory:/jobs/7", "memory/jobs/memory.limit_in_bytes")],
)
def test_a_containers_memory_limit_is_found(tmp_path, line, limit):
    for name, text in {"proc/self/cgroup": line, f"sys/fs/cgroup/{limit}": "1000\n"}.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    assert list(_memory_limits(tmp_path)) == [1000]


def test_the_limit_on_threads_holds_when_no_blas_is_found(monkeypatch):
    context = machine._OneBlasThread()
    context.libraries = context.libraries.select(user_api="none")
    monkeypatch.setattr(machine, "_cores", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    with context as threads:
        assert threads == 3
