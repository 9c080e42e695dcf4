"""Each class of column is read as its own program would read it, or is refused by name."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from cbate_nb import read_study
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
    assert ["'wait'" in note and "weeks" in note for note in study.notes] == [True]


@pytest.mark.parametrize("name", ["workspace.RData", "glm.RData"])
def test_a_workspace_opens_and_odd_columns_are_refused_only_if_used(name):
    with pytest.raises(ValueError) as caught:
        read_study(FILES / name, "t", "y")
    named = [line.split("'")[1] for line in str(caught.value).splitlines()]
    assert named == ["ended", "visits", "odd"]
    study = read_study(FILES / name, "t", "y", covariates=["x"])
    assert study.X["x"].tolist() == [row * 5 % 13 for row in range(1, 25)]


@pytest.mark.parametrize(
    ("name", "message"),
    [("repeated.rds", "called 'x'"), ("design.rds", r"weights\(x"), ("mids.rds", r"complete\(x")],
)
def test_nothing_is_lost_in_silence(name, message):
    with pytest.raises(ValueError, match=message):
        read_study(FILES / name, "t", "y")


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="the local zone cannot be set")
def test_old_times_with_no_zone_are_local_without_the_systems_clock(monkeypatch):
    monkeypatch.setenv("TZ", "Europe/Berlin")
    monkeypatch.setattr(time, "localtime", None)  # On Windows it refuses times before 1970.
    found = read_study(FILES / "zoneless.rds", "t", "y").X["born"]
    days = pd.to_timedelta([1000 * (row * 5 % 13) for row in range(1, 25)], "D")
    expected = (pd.Timestamp("1950-01-15 12:00", tz="UTC") + days).tz_convert("Europe/Berlin")
    assert found.tolist() == expected.tz_localize(None).tolist()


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


def test_an_impossible_date_is_refused_by_name(data, tmp_path):
    with pytest.raises(ValueError, match="'v'.*impossible"):
        written(data, tmp_path / "a.dta", 22270 * 86_400, "%td")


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
