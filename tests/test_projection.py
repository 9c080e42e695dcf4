"""Slopes against statsmodels, and against the truth where a slope rests on few rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from cbate_nb import CBATE, DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::cbate_nb.DataWarning")
SEEDS = range(4)


def assert_honest(tables):
    """Every true slope is zero, so few may be significant, and the errors must match the noise."""
    slopes = pd.concat(tables).drop("(intercept)").dropna()
    assert len(slopes) >= 40
    assert (slopes["p_value"] < 0.05).mean() <= 0.08
    assert 0.1 < np.mean(slopes["estimate"] ** 2) / np.mean(slopes["stderr"] ** 2) < 1.3


@pytest.mark.parametrize("seed", SEEDS)
def test_slopes_are_those_of_a_weighted_regression_with_clusters(seed):
    rng = np.random.default_rng(seed)
    clusters, arm = np.arange(1800) // 6, rng.integers(3, size=1800)
    X = pd.DataFrame({"own": rng.normal(size=1800), "shared": rng.normal(size=300)[clusters]})
    noise = rng.normal(size=(300, 3))[clusters, arm] + rng.normal(size=1800)
    outcome, weights = X["own"] + arm * (1 + X["shared"] / 2) + noise, rng.uniform(1, 4, 1800)
    fit = CBATE(steps=60).fit(
        X, arm, outcome, reference=0, clusters=clusters, sample_weight=weights
    )
    terms = sm.add_constant(X - np.average(X, axis=0, weights=weights)).to_numpy()
    both = np.hstack([terms, *(terms * (arm == each)[:, None] for each in (1, 2))])
    theirs = sm.WLS(outcome.to_numpy(), both, fit.weights_).fit(
        cov_type="cluster", cov_kwds={"groups": clusters}
    )
    table = fit.linear_projection()
    assert np.abs((table["estimate"] - theirs.params[3:]) / theirs.bse[3:]).max() < 0.5
    assert table["stderr"].to_numpy() == pytest.approx(theirs.bse[3:], rel=0.12)


def wide(seed, columns):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(200, columns))).add_prefix("x")
    treated = rng.logistic(size=200) < X["x0"] / 2
    return CBATE(steps=40).fit(X, treated, X["x0"] + treated + rng.normal(size=200))


def test_slopes_are_honest_with_nearly_as_many_covariates_as_an_arm_has_rows():
    assert_honest([wide(seed, 75).linear_projection() for seed in range(8)])


def test_slopes_are_withheld_with_more_covariates_than_an_arm_has_rows():
    fit = wide(0, 120)
    with pytest.warns(DataWarning, match="too few rows"):
        table = fit.linear_projection()
    assert table.iloc[1:].isna().all(axis=None)
    assert table["ci_low"].iloc[0] < 1 < table["ci_high"].iloc[0]
    assert fit.linear_projection(["x0", "x1"]).notna().all(axis=None)


def rare_levels(seed, kind):
    """Twenty levels have one unit in each arm, or for rare events a few rows."""
    rng = np.random.default_rng(seed)
    arms, size = 2 + (kind == "arms"), {"clusters": 4, "events": 8}.get(kind, 1)
    unit = np.arange(600) // size
    arm, level = unit % arms, unit // arms
    job = np.where(level < 20, [f"rare {each}" for each in level], rng.choice(["a", "b"], 600))
    X = pd.DataFrame({"z": rng.normal(size=600), "job": job})
    outcome = X["z"] + arm + rng.normal(size=600)[unit] + rng.normal(size=600) / 2
    if kind == "events":
        outcome = rng.random(600) < 0.03 + 0.12 * arm
    options = {
        "arms": {"reference": 0},
        "clusters": {"clusters": unit},
        "weights": {"sample_weight": rng.lognormal(0, 0.5, 600)},
    }
    return CBATE(steps=40).fit(X, arm, outcome, **options.get(kind, {}))


@pytest.mark.parametrize("kind", ["rows", "arms", "clusters", "weights", "events"])
def test_slopes_are_honest_for_rare_levels(kind):
    fits = [rare_levels(seed, kind) for seed in SEEDS]
    assert_honest([fit.linear_projection("job", arm=1) for fit in fits])


def test_only_the_level_that_an_arm_lacks_is_withheld():
    rng = np.random.default_rng(0)
    treated, site = rng.random(400) < 0.5, rng.choice(["a", "b", "c"], 400)
    site[np.flatnonzero(treated)[:6]] = "d"
    X = pd.DataFrame({"site": site, "z": rng.normal(size=400)})
    fit = CBATE(steps=40).fit(X, treated, treated + rng.normal(size=400))
    with pytest.warns(DataWarning, match="no slope for 'site: d'"):
        table = fit.linear_projection()
    assert list(table.index[table["estimate"].isna()]) == ["site: d"]
