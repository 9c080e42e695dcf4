"""Strata, frequencies and clusters, and the checks that must respect them."""

import io
import json
import shutil
import subprocess
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from findings import findings
from scipy import stats
from scipy.special import expit

from cbate_nb import CBATE, DoseResponse, energy_weights, read_study, shape_bands
from cbate_nb.cli import main
from cbate_nb.effects.estimates import wald_test
from cbate_nb.effects.shapes import break_down
from cbate_nb.experiments.simulations import confounded
from cbate_nb.outcome.training import deal_folds
from cbate_nb.study.design import SamplingDesign

SAVED = Path(__file__).parent / "saved"
FROM_R = pd.read_csv(SAVED / "survey-reference.csv", index_col=0)
quick = partial(CBATE, steps=15)


def draw_survey():
    """Two units in each of 20 strata, which differ in who is treated and in the effect."""
    rng = np.random.default_rng(0)
    stratum, unit = np.repeat(np.arange(20), 60), np.tile(np.repeat([1, 2], 30), 20)
    treated = 1 * (rng.random(1200) < 0.5)
    response = rng.normal(size=20)[stratum] + rng.normal(size=40)[2 * stratum + unit - 1] / 2
    return pd.DataFrame(
        {
            "stratum": stratum,
            "unit": unit,
            "lonely": np.where((stratum == 0) & (unit == 1), 99, stratum),
            "weight": rng.uniform(1, 4, 1200).round(2),
            "people": rng.integers(1, 4, 1200),
            "half": rng.integers(0, 2, 1200),
            "x": rng.integers(0, 2, 1200),
            "a": treated,
            "y": (rng.normal(size=20)[stratum] + treated * (1 + response)).round(3)
            + rng.normal(size=1200).round(3),
        }
    )


SURVEY = draw_survey()
DESIGNS = {
    "nested": {"strata": "stratum", "clusters": "unit"},
    "strata": {"strata": "stratum"},
    "lonely": {"strata": "lonely", "clusters": "unit"},
    "counted": {"strata": "stratum", "clusters": "unit", "frequency": "people"},
}


def fit_survey(name):
    columns = {role: SURVEY[column] for role, column in DESIGNS[name].items()}
    parts = (SURVEY[["x"]], SURVEY["a"], SURVEY["y"])
    return quick().fit(*parts, sample_weight=SURVEY["weight"], **columns)


def test_the_reference_values_are_those_of_r(tmp_path):
    SURVEY.to_csv(tmp_path / "survey.csv", index=False)
    command = ["Rscript", SAVED / "survey-reference.R", tmp_path / "survey.csv"]
    ran = shutil.which("Rscript") and subprocess.run(command, capture_output=True, text=True)
    if not ran or "no package called" in ran.stderr:
        pytest.skip("R with its survey package is not installed")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(ran.stdout), index_col=0), FROM_R)


@pytest.mark.parametrize("name", DESIGNS)
def test_with_nothing_to_adjust_for_a_design_gives_what_r_gives(name):
    fit, theirs = fit_survey(name), FROM_R.loc[name]
    assert fit.estimate_ == pytest.approx(theirs["estimate"], abs=theirs["stderr"] / 5)
    assert fit.stderr_ == pytest.approx(theirs["stderr"], rel=0.06)
    assert fit.means()["stderr"].iloc[0] == pytest.approx(theirs["control_stderr"], rel=0.08)
    critical = (fit.conf_int()[1] - fit.estimate_) / fit.stderr_
    assert critical == pytest.approx(stats.t.ppf(0.975, theirs["freedom"]), rel=0.01)
    assert ("a single cluster" in " ".join(fit.notes_)) == (name == "lonely")
    assert fit.warnings_ == []


def test_a_subgroup_keeps_the_whole_design():
    ours, theirs = fit_survey("nested").subgroups(SURVEY["half"]).loc[1], FROM_R.loc["subgroup"]
    assert ours["estimate"] == pytest.approx(theirs["estimate"], abs=theirs["stderr"] / 5)
    assert ours["stderr"] == pytest.approx(theirs["stderr"], rel=0.06)


def test_a_joint_test_keeps_its_level_when_strata_differ_in_weight():
    strata, weights = np.repeat(np.arange(15), 2), np.repeat(np.linspace(1, 4, 15), 2)
    design = SamplingDesign.read(30, clusters=np.arange(30), sample_weight=weights, strata=strata)
    shares = np.tile(weights[:, None] / weights.sum(), 3)
    draws = np.random.default_rng(0).normal(size=(3000, 30, 3))
    found = [(shares[:, 0] @ values, design.covariance(values, shares)) for values in draws]

    def false_alarms(freedom):
        return np.mean([wald_test(*each, freedom) < 0.05 for each in found])

    assert false_alarms(design.joint_degrees_of_freedom(shares, 3)) == pytest.approx(
        0.045, abs=0.015
    )
    assert false_alarms(design.degrees_of_freedom(shares)) > 0.065


@pytest.mark.filterwarnings("ignore::cbate_nb.DataWarning")
def test_every_joint_test_allows_for_strata_that_differ_in_weight(monkeypatch):
    freedoms = []
    monkeypatch.setattr(stats.f, "sf", lambda _, rank, left: freedoms.append(left + rank - 1) or 1)
    weights = np.where(SURVEY["stratum"] < 10, 2, 1)
    design = {"strata": SURVEY["stratum"], "clusters": SURVEY["unit"], "sample_weight": weights}
    X, y, thirds = SURVEY[["x"]], SURVEY["y"], SURVEY["people"]
    quick().fit(X, SURVEY["a"], y, **design).subgroups(thirds)
    quick().fit(X, thirds, y, reference=1, **design).equality_test()
    DoseResponse().fit(X, SURVEY["weight"], y, **design)
    # Ten strata have a variance of 4 and ten of 1, with one degree of freedom each.
    assert freedoms == pytest.approx([50**2 / 170] * 3, rel=0.05)


def test_with_two_arms_the_test_agrees_with_the_interval():
    fit = fit_survey("nested")
    assert fit.equality_test() == pytest.approx(fit.contrasts()["p_value"].item())


def test_folds_keep_clusters_whole_and_spread_each_stratum():
    design = SamplingDesign.read(1200, clusters=SURVEY["unit"], strata=SURVEY["stratum"])
    folds = deal_folds(design.fold_strata(np.zeros(1200)), 5, seed=0)[design.units]
    assert (pd.Series(folds).groupby(SURVEY["stratum"]).nunique() == 2).all()


def test_the_design_reaches_the_command_line_and_the_saved_model(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    SURVEY.to_csv("survey.csv", index=False)
    command = "estimate survey.csv --treatment a --outcome y --covariates x --clusters unit"
    words = command.split()
    assert main(words) == 2 and "give --strata too" in capsys.readouterr().err
    design = "--strata stratum --weights weight --frequency people --by half"
    outputs = "--json --save fit --rows rows.csv --report page.html"
    assert main([*words, *design.split(), *outputs.split()]) == 0
    result, loaded = json.loads(capsys.readouterr().out), CBATE.load("fit")
    assert (result["n"], result["n_counted_rows"]) == (SURVEY["people"].sum(), 1200)
    assert (result["n_clusters"], result["n_strata"], result["degrees_of_freedom"]) == (40, 20, 20)
    assert loaded.conf_int() == (result["ci_low"], result["ci_high"])
    assert pd.read_csv("rows.csv")["y"].to_numpy() == pytest.approx(SURVEY["y"].to_numpy())
    assert "40 clusters within 20 strata" in Path("page.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def tabulated():
    rng = np.random.default_rng(0)
    people = pd.DataFrame(rng.integers(0, [4, 2, 3], (2000, 3)), columns=["a", "b", "c"])
    people["t"] = 1 * (rng.random(2000) < expit(0.4 * people["a"] - 0.6))
    people["y"] = 1 * (rng.random(2000) < 0.2 + 0.05 * people["a"] + 0.1 * people["t"])
    return people.value_counts().reset_index(name="size")


@pytest.mark.parametrize("trim", [False, True])
def test_frequencies_give_the_fit_of_the_expanded_rows(tabulated, trim):
    table = tabulated.assign(size=tabulated["size"].mask(tabulated.index == 5, 0))
    people, used = table.loc[table.index.repeat(table["size"])], table[table["size"] > 0]
    counted = quick(trim=trim).fit(table.iloc[:, :3], table.t, table.y, frequency=table["size"])
    expanded = quick(trim=trim).fit(people.iloc[:, :3], people.t, people.y)
    assert counted.conf_int() == expanded.conf_int() and counted.warnings_ == []
    pd.testing.assert_frame_equal(counted.subgroups(table["b"]), expanded.subgroups(people["b"]))
    assert counted.kept_.tolist() == (table["size"] > 0).tolist()
    assert counted.outcome_.tolist() == used["y"].tolist() and counted.summary().n_trimmed == 0
    assert counted.effect() == pytest.approx(counted.effect(used.iloc[:, :3]))
    assert len(break_down(counted)) == len(used)
    assert counted.weights_ == pytest.approx(
        pd.Series(expanded.weights_, people.index).groupby(level=0).sum().to_numpy()
    )


@pytest.mark.parametrize(
    ("counts", "message"), [(1.5, "whole number"), (-1, "negative"), (10**6, "limit"), (0, "zero")]
)
def test_bad_frequencies_are_named(tabulated, counts, message):
    parts = (tabulated.iloc[:, :3], tabulated["t"], tabulated["y"])
    with pytest.raises(ValueError, match=message):
        CBATE().fit(*parts, frequency=np.full(len(tabulated), counts))


def test_a_count_in_another_role_is_refused(tabulated):
    X, treated, outcome = tabulated.iloc[:, :3], tabulated["t"], tabulated["y"]
    with pytest.raises(ValueError, match="'size' counts the people.*frequency="):
        quick().fit(X.assign(size=tabulated["size"]), treated, outcome)
    with pytest.raises(ValueError, match="'sample_weight' counts the people.*frequency="):
        quick().fit(X, treated, outcome, sample_weight=tabulated["size"].to_numpy())


def doubts(X, treated, outcome, **design):
    """Every refusal and warning that does not need a trained model."""
    if found := findings(X, treated, outcome, **design):
        return found
    with warnings.catch_warnings(action="ignore"):
        return energy_weights(X, treated, **design).concerns


def school_trial(seed):
    rng = np.random.default_rng(seed)
    school = np.repeat(np.arange(24), 25)
    X = pd.DataFrame(np.c_[rng.normal(size=(24, 4))[school], rng.normal(size=(600, 2))])
    X["roll"], X["area"] = rng.integers(100, 900, 24)[school], rng.choice(list("abcd"), 24)[school]
    treated = (rng.permutation(24) % 2)[school]
    return X, treated, X[0] + rng.normal(size=24)[school] + rng.normal(size=600), school


def test_randomised_studies_seldom_get_a_warning():
    schools, small = [], []
    for seed in range(20):
        *parts, school = school_trial(seed)
        schools.append(doubts(*parts, clusters=school))
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(40, 6))
        small.append(doubts(X, rng.permutation(40) % 2, X[:, 0] + rng.uniform(-2, 2, 40)))
    assert sum(map(bool, schools)) <= 2, schools
    assert sum(map(bool, small)) <= 2, small


def test_a_trial_keeps_its_schools_but_a_real_lack_of_overlap_is_still_found():
    X, treated, outcome, school = school_trial(seed=1)
    assert quick(trim=True).fit(X, treated, outcome, clusters=school).kept_.all()
    X[0] += 6 * treated
    assert "no overlap" in " ".join(doubts(X, treated, outcome, clusters=school))


def test_overlap_is_judged_in_the_weighted_target():
    rng = np.random.default_rng(1)
    apart = rng.random(1500) < 0.03
    X = pd.DataFrame({"x": np.where(apart, rng.uniform(2.2, 3.2, 1500), rng.uniform(-2, 2, 1500))})
    treated, weights = (rng.random(1500) < 0.5) & ~apart, np.where(apart, 5.0, 1)
    outcome = rng.normal(size=1500)
    assert doubts(X, treated, outcome) == []
    share = np.average(apart, weights=weights)
    found = " ".join(doubts(X, treated, outcome, sample_weight=weights))
    assert "no treated rows with 'x above 2'" in found and f"{share:.0%} of the target" in found
    assert not quick(trim=True).fit(X, treated, outcome, sample_weight=weights).kept_[apart].any()


@pytest.fixture(scope="module")
def sites():
    """Thirty sites, which confound a treatment that does nothing."""
    rng = np.random.default_rng(0)
    site, level = rng.integers(0, 30, 900), rng.normal(size=30)
    treated = 1 * (rng.random(900) < expit(0.7 * level[site]))
    outcome = level[site] + rng.normal(size=900)
    columns = {"t": treated, "y": outcome, "x": rng.normal(size=900), "site": 100 + site}
    return pd.DataFrame(columns | {"region": site // 3, "ward": site % 3})


@pytest.mark.parametrize(
    ("design", "exclude"),
    [
        ({"clusters": "site"}, ["region", "ward"]),
        ({"strata": "site"}, ["region", "ward"]),
        ({"strata": "region", "clusters": "ward"}, ["site"]),
    ],
)
def test_sites_with_both_arms_are_still_adjusted_for(sites, tmp_path, design, exclude):
    sites.to_csv(path := tmp_path / "sites.csv", index=False)
    fit = read_study(path, "t", "y", exclude=exclude, **design).fit()
    within = sites[["t", "y"]] - sites.groupby("site")[["t", "y"]].transform("mean")
    fixed_effects = within["t"] @ within["y"] / (within["t"] @ within["t"])
    assert fit.estimate_ == pytest.approx(fixed_effects, abs=0.07) and fit.stderr_ < 0.12
    if "clusters" in design:
        label = design["clusters"]
        assert np.isnan(fit.heterogeneity().loc[label, "p_value"])
        assert set(shape_bands(fit)["feature"]) == {"x"}
    fit.report(tmp_path / "page.html")
    json.dumps(fit.summary().to_dict(), allow_nan=False)


@pytest.mark.parametrize("role", ["clusters", "strata"])
def test_confounding_sites_are_adjusted_for_as_if_they_were_a_covariate(sites, role):
    columns, design = (sites["t"], sites["y"]), {role: sites["site"]}
    fit = quick().fit(sites[["x"]], *columns, **design)
    by_hand = quick().fit(sites[["x", "site"]], *columns, categorical=["site"], **design)
    assert (fit.estimate_, fit.stderr_) == (by_hand.estimate_, by_hand.stderr_)
    assert fit.effect(sites[["x"]]).mean() == pytest.approx(fit.estimate_, abs=0.05)
    assert fit.n_features_in_ == 1 and not fit.warnings_
    left = quick().fit(sites[["x"]], *columns, confirm=["site"], **design)
    assert left.summary().covariates == ["x"] and left.estimate_ > fit.estimate_ + 0.3


def test_matched_pairs_are_taken_as_clusters_and_give_the_paired_error():
    rng, pair = np.random.default_rng(0), np.arange(200) // 2
    treated, X = np.arange(200) % 2, rng.normal(size=(200, 1))
    outcome = treated + 3 * rng.normal(size=100)[pair] + rng.normal(size=200)
    as_strata, as_clusters = (
        quick().fit(X, treated, outcome, **{role: pair}) for role in ("strata", "clusters")
    )
    assert as_strata.conf_int() == as_clusters.conf_int()
    paired = stats.sem(outcome[1::2] - outcome[::2])
    X = pd.DataFrame({"x": X[:, 0], "pair": pd.Categorical(pair)})
    assert quick().fit(X, treated, outcome, clusters=pair).stderr_ == pytest.approx(paired, rel=0.2)


def test_many_copies_of_finely_measured_rows_can_be_fitted():
    gaps = []
    for rng in map(np.random.default_rng, range(4)):
        X, treated, outcome = rng.normal(size=(160, 2)), np.arange(160) % 2, rng.normal(size=160)
        fit = CBATE(steps=10).fit(X, treated, outcome, frequency=np.full(160, 10))
        assert "no counterpart" not in " ".join(fit.warnings_)
        gaps.append(fit.estimate_ - outcome[1::2].mean() + outcome[::2].mean())
    assert np.abs(gaps).mean() < 0.15


@pytest.mark.parametrize("binary", [False, True])
def test_whole_years_of_age_are_no_count(binary):
    for rows in (40, 100, 400):
        rng = np.random.default_rng(rows)
        X = pd.DataFrame({"age": rng.integers(20, 80, rows), "sex": rng.integers(0, 2, rows)})
        outcome = rng.normal(size=rows)
        assert doubts(X, np.arange(rows) % 2, outcome > 0 if binary else outcome) == []


def test_treated_schools_are_not_adjusted_for(tmp_path):
    X, treated, outcome, school = school_trial(seed=0)
    X.assign(t=treated, y=outcome, school=school).to_csv(path := tmp_path / "a.csv", index=False)
    study = read_study(path, "t", "y", clusters="school")
    assert "school" not in study.X and study.notes == []


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("copies", [40, 300])
def test_copied_rows_are_named(binary, copies):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(300, 3))).assign(t=rng.integers(0, 2, 300))
    table["y"] = table[0] + rng.normal(size=300)
    table["y"] = table["y"] > 0 if binary else table["y"]
    person = np.append(np.arange(300), np.arange(copies))
    joined = table.iloc[person].reset_index(drop=True)
    parts = (joined[[0, 1, 2]], joined["t"], joined["y"])
    [found] = doubts(*parts)
    assert f"{copies} of {300 + copies} rows" in found
    # Only a refusal, which stays on the user's screen, may name a row.
    assert found.startswith("Warning") == (copies < 300)
    assert ("row 300 repeats row 0" in found) == (copies == 300)
    assert doubts(*parts, clusters=person) == []


def test_coarse_data_repeat_by_chance(tabulated):
    people = tabulated.loc[tabulated.index.repeat(tabulated["size"])]
    assert doubts(people.iloc[:, :3], people["t"], people["y"]) == []


def test_block_weights_run_under_the_multiprocessing_backend():
    X, treated = SURVEY[["weight", "x"]].set_axis(["u", "v"], axis=1), SURVEY["a"]
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        shared = energy_weights(X, treated, solver="blocks")
    assert shared.weights == pytest.approx(energy_weights(X, treated, solver="blocks").weights)


def test_copies_within_clusters_hold_no_more_and_no_less_information():
    ratios, rows = [], np.arange(600).repeat(3)
    for seed in range(3):
        study = confounded(600, seed=seed)
        # A constant effect leaves the whole standard error to the weights and the noise.
        study = replace(study, outcome=study.outcome - study.treated * (study.effects - 1))
        copies = study.take(rows)
        once = CBATE().fit(study.X, study.treated, study.outcome)
        thrice = CBATE().fit(copies.X, copies.treated, copies.outcome, clusters=rows)
        ratios.append(thrice.stderr_ / once.stderr_)
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)
