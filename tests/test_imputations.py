"""Stacked imputations are recognised, and every table is pooled by Rubin's rules."""

import json

import numpy as np
import pandas as pd
import pytest

from cbate_nb import CBATE, DoseResponse, SurvivalEffect, pool, read_study
from cbate_nb.cli import main
from cbate_nb.imputations import PooledFit

pytestmark = pytest.mark.filterwarnings("ignore::cbate_nb.DataWarning")
ROWS = 300


@pytest.fixture(scope="module")
def tables():
    """The original data, and then three imputations of its ages."""
    rng = np.random.default_rng(0)
    age, drug = rng.normal(size=ROWS), rng.integers(2, size=ROWS)
    score = age + drug + rng.normal(size=ROWS)
    people = pd.DataFrame({"drug": drug, "score": score, "z": rng.normal(size=ROWS)})
    gaps = rng.random(ROWS) < 0.3
    fills = [np.nan, *rng.normal(size=(3, ROWS))]
    return [people.assign(age=np.where(gaps, fill, age)).round(4) for fill in fills]


@pytest.fixture(scope="module")
def fits(tables):
    return [CBATE().fit(each[["z", "age"]], each["drug"], each["score"]) for each in tables[1:]]


def stacked(tables, number, person=None):
    stack = pd.concat(tables, keys=range(len(tables)), names=[number, person])
    return stack.reset_index().drop(columns="level_1", errors="ignore")


def assert_pooled(table, each):
    estimates, errors = (np.array([own[name] for own in each]) for name in ("estimate", "stderr"))
    variance = np.mean(errors**2, axis=0) + (1 + 1 / len(each)) * estimates.var(axis=0, ddof=1)
    assert table["estimate"].to_numpy() == pytest.approx(estimates.mean(axis=0))
    assert table["stderr"].to_numpy() == pytest.approx(np.sqrt(variance))


def test_pooled_subgroups_do_not_depend_on_the_order_of_the_fits(fits):
    pd.testing.assert_frame_equal(pool(fits, by="age"), pool(fits[::-1], by="age"), rtol=1e-9)


@pytest.mark.parametrize(
    ("number", "person"),
    [(".imp", ".id"), ("_mi_m", "_mi_id"), ("Imputation_", None), ("_Imputation_", None)],
)
def test_each_programs_layout_is_recognised_and_split(tables, tmp_path, number, person):
    stacked(tables, number, person).to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.raises(ValueError, match=f"imputations='{number}'"):
        read_study(path, "drug", "score", covariates=["z", "age"])
    study = read_study(path, "drug", "score", imputations=number)
    for rows, table in zip(study.tables, tables[1:], strict=True):
        assert study.X.loc[rows].to_numpy() == pytest.approx(table[["z", "age"]].to_numpy())


def test_statas_short_layout_is_completed(tables, tmp_path):
    stack = stacked(tables, "_mi_m", "_mi_id")
    lacked = tables[0]["age"].isna()[stack["_mi_id"]].to_numpy()
    stack[(stack["_mi_m"] == 0) | lacked].to_stata(path := tmp_path / "a.dta", write_index=False)
    study = read_study(path, "drug", "score", imputations="_mi_m")
    for rows, table in zip(study.tables, tables[1:], strict=True):
        assert np.sort(study.X.loc[rows, "age"]) == pytest.approx(np.sort(table["age"]))


def test_a_number_with_any_name_is_recognised(tables):
    stack = stacked(tables[1:], "set")
    with pytest.raises(ValueError, match="'set' numbers stacked imputations"):
        CBATE().fit(stack[["set", "z", "age"]], stack["drug"], stack["score"])


def test_the_command_line_pools_as_python_does(tables, fits, tmp_path, capsys):
    stacked(tables, ".imp", ".id").to_csv(path := tmp_path / "a.csv", index=False)
    command = [
        "estimate",
        str(path),
        "--treatment",
        "drug",
        "--outcome",
        "score",
        "--imputations",
        ".imp",
    ]
    assert main([*command, "--json", "--by", "age", "--report", str(tmp_path / "a.html")]) == 0
    found = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert_pooled(pd.DataFrame([found]), [fit.contrasts() for fit in fits])
    assert (found["n"], found["imputations"], len(found["subgroups"])) == (ROWS, 3, 4)
    assert found.keys() >= fits[0].summary().to_dict().keys()
    assert "each of 3 imputed tables" in (tmp_path / "a.html").read_text()
    assert main([*command, "--save", str(tmp_path / "model")]) == 2


def test_means_and_subgroups_are_pooled(tables, fits):
    assert_pooled(pool(fits, table="means"), [fit.means() for fit in fits])
    cut = pd.concat(tables[1:])["age"].quantile(0.5, "lower")
    assert_pooled(pool(fits, by="age", bins=2), [fit.subgroups("age", bins=[cut]) for fit in fits])


def test_a_group_that_one_table_lacks_has_no_estimate_and_leaves_the_others_alone(tables):
    first = np.resize(["east", "north", "west"], ROWS)
    sites = [first, np.where(first == "east", "west", first)]
    fits = [
        CBATE(steps=5).fit(each[["age"]].assign(site=site), each["drug"], each["score"])
        for each, site in zip(tables[1:3], sites, strict=True)
    ]
    table, both = pool(fits, by="site"), ["north", "west"]
    assert table.loc["east"].drop(["rows", "p_difference"]).isna().all()
    assert_pooled(table.loc[both], [fit.subgroups("site").loc[both] for fit in fits])


def test_a_pooled_summary_has_the_pooled_curves(tables, tmp_path):
    X = [each[["age"]] for each in tables[1:3]]
    drug, dose, score = (tables[1][name] for name in ("drug", "z", "score"))
    doses = PooledFit([DoseResponse().fit(each, dose, score) for each in X], [])
    assert_pooled(pd.DataFrame(doses.summary().curve), [fit.curve() for fit in doses])
    times = PooledFit(
        [SurvivalEffect(2).fit(each, drug, np.exp(score), dose < 1) for each in X], []
    )
    gaps = [pd.DataFrame(fit.summary(times=[1, 2]).risk_differences).T for fit in [times, *times]]
    assert_pooled(gaps[0].astype(float), gaps[1:])
    for pooled in (doses, times):
        pooled.report(tmp_path / "a.html")
        assert "The pooled curve" in (tmp_path / "a.html").read_text()


def test_curves_and_doses_are_pooled(tables):
    X = [each[["age"]] for each in tables[1:3]]
    drug, dose, score = (tables[1][name] for name in ("drug", "z", "score"))
    doses = [DoseResponse().fit(each, dose, score) for each in X]
    assert_pooled(pool(doses, at=(1, 0)), [fit.contrast(1, 0) for fit in doses])
    assert_pooled(pool(doses, table="curves"), [fit.curve() for fit in doses])
    times = [SurvivalEffect(2).fit(each, drug, np.exp(score), dose < 1) for each in X]
    assert_pooled(
        pool(times, table="curves", at=[1, 2]), [fit.curves(times=[1, 2]) for fit in times]
    )


def test_fits_of_different_designs_are_refused(tables, fits):
    table = tables[1]
    clustered = CBATE(steps=5).fit(
        table[["z", "age"]], table["drug"], table["score"], clusters=table.index // 5
    )
    with pytest.raises(ValueError, match="differ in their design.*clusters"):
        pool([fits[0], clustered])


def test_the_rows_left_out_are_counted_once_and_not_for_each_table(tables, tmp_path):
    stacked(tables, ".imp", ".id").to_csv(path := tmp_path / "a.csv", index=False)
    study = read_study(path, "drug", "score", imputations=".imp", where="z > -1")
    assert f"Another {(tables[0]['z'] <= -1).sum()} rows" in study.fit().methods()
    with pytest.raises(ValueError, match="only columns that were not imputed"):
        read_study(path, "drug", "score", imputations=".imp", where="age > 0").fit()
