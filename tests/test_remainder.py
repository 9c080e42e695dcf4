"""The model with shapes and a remainder, and tests that rest on the overlap."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from cbate_nb import (
    CBATE,
    DoseResponse,
    SurvivalEffect,
    break_down,
    plot_breakdown,
    plot_shape,
    rank_features,
    shape_bands,
    shape_table,
)
from cbate_nb.cli import main
from cbate_nb.experiments.simulations import confounded, poor_overlap, untreated_debtors
from cbate_nb.present.report import render

pytestmark = pytest.mark.filterwarnings("ignore::cbate_nb.DataWarning")


@pytest.fixture(scope="module")
def crossed():
    """A trial whose effect is `1 + a + a * b`, so that each part has half of its variance."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(2000, 3)), columns=list("abc"))
    treated, effects = rng.random(2000) < 0.5, (1 + X["a"] + X["a"] * X["b"]).to_numpy()
    outcome = X["c"] + treated * effects + rng.normal(size=2000)
    return X, effects, CBATE("auto").fit(X, treated, outcome)


def test_the_shapes_hold_the_additive_part_and_the_remainder_the_rest(crossed):
    X, effects, fit = crossed
    parts = break_down(fit, X)
    assert np.sqrt(np.mean((fit.effect() - effects) ** 2)) < 0.35
    assert np.std(parts["a"] - X["a"]) < 0.2 and parts["b"].std() < 0.2
    assert np.std(parts["(remainder)"] - X["a"] * X["b"]) < 0.35
    assert fit.summary().shape_share == pytest.approx(0.5, abs=0.1)
    line = shape_table(fit, "a").query("abs(value) < 2")
    assert np.polyfit(line["value"], line["effect"], 1)[0] == pytest.approx(1, abs=0.15)


def test_the_remainder_reaches_every_output(crossed, tmp_path):
    X, _, fit = crossed
    assert break_down(fit).sum(axis=1).to_numpy() == pytest.approx(fit.effect())
    assert fit.predict(X, True) - fit.predict(X, False) == pytest.approx(fit.effect(X))
    assert fit.effect().mean() == pytest.approx(fit.estimate_)
    ax = plot_breakdown(fit, pd.DataFrame({"a": [1.0], "b": [2.0], "c": [0.0]}), top=1)
    assert "remainder" in ax.get_yticklabels()[1].get_text()
    assert "Carried by the shapes" in str(fit.summary()) and "interactions" in render(fit)
    fit.save(tmp_path / "model")
    pd.testing.assert_frame_equal(break_down(CBATE.load(tmp_path / "model"), X), break_down(fit, X))


@pytest.mark.parametrize("seed", range(2))
def test_an_interaction_draws_no_shapes_for_irrelevant_covariates(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(600, 6)), columns=list("abcdef"))
    treated = rng.logistic(size=600) < X["a"]
    outcome = X["a"] + treated * (1 + 2 * X["a"] * X["b"]) + rng.normal(size=600)
    fit = CBATE("auto").fit(X, treated, outcome)
    assert rank_features(fit).loc[list("cdef"), "effect"].max() < 0.08
    assert "no evidence that it does" not in str(fit.summary())


def test_an_additive_effect_gets_no_remainder():
    study = confounded(1000, seed=0)
    fit = CBATE("auto").fit(study.X, study.treated, study.outcome)
    assert break_down(fit)["(remainder)"].abs().max() < 1e-9
    assert fit.summary().shape_share == 1 and "Carried by" not in str(fit.summary())


def test_several_arms_a_binary_outcome_and_a_design_add_up():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=900), "kind": rng.choice(list("pqr"), 900)})
    arm = rng.integers(3, size=900)
    risk = expit(3 * (arm == 2) * X["x"] * np.where(X["kind"] == "p", 1, -1))
    outcome = pd.Series(1.0 * (rng.random(900) < risk)).mask(rng.random(900) < 0.1)
    design = {"clusters": np.arange(900) // 3, "sample_weight": rng.uniform(0.5, 2, 900)}
    fit = CBATE("auto", missing_outcomes="adjust").fit(X, arm, outcome, reference=0, **design)
    parts = break_down(fit, arm=2)
    assert parts.sum(axis=1).to_numpy() == pytest.approx(fit.effect(scale="link", arm=2))
    assert parts["(remainder)"].std() > 2 * break_down(fit, arm=1)["(remainder)"].std()


def test_a_table_of_categories_alone_can_have_a_remainder():
    rng = np.random.default_rng(0)
    first, second, treated = rng.random((3, 1000)) < 0.5
    effects = 2.0 * (first ^ second)
    X = pd.DataFrame({"first": first, "second": second})
    fit = CBATE("auto").fit(X, treated, treated * effects + rng.normal(size=1000))
    assert np.abs(fit.effect() - effects).max() < 0.4


@pytest.fixture(scope="module", params=["auto", "nam"])
def debtors(request):
    study = untreated_debtors()
    return CBATE(request.param).fit(study.X, study.treated, study.outcome)


def test_the_interval_reaches_an_effect_that_only_the_unseen_have(debtors):
    assert untreated_debtors(relief=0.5).effects.mean() < debtors.conf_int()[1]


def test_what_only_one_arm_shows_is_no_effect_and_is_warned_of(debtors):
    fit = debtors
    assert fit.estimate_ == pytest.approx(1, abs=0.3) and fit.effect().std() < 0.3
    low, high = fit.conf_int()
    assert low < 1 < high and "extrapolat" in " ".join(fit.warnings_)

    assert shape_bands(fit, "x5")["value"].tolist() in ([], [0])
    assert plot_shape(fit, "x5").get_legend().get_texts()[0].get_text() == "no treated rows"
    assert plot_shape(fit, "x1").get_legend() is None


@pytest.fixture(scope="module")
def surviving_debtors():
    found = []
    for seed in range(3):
        study, rng = untreated_debtors(1500, seed), np.random.default_rng(seed + 1)
        rates = 0.1 * np.exp(0.7 * study.X["x5"])
        times = rng.exponential(1 / rates)
        fit = SurvivalEffect(2).fit(study.X, study.treated, times, np.ones(1500))
        # If treatment undid half of what a debt does to the risk.
        relieved = -np.mean(np.exp(-0.2) - np.exp(-2 * rates)) / 2
        found.append((fit, relieved))
    return found


def test_survival_allows_for_what_only_one_arm_shows(surviving_debtors):
    for fit, relieved in surviving_debtors:
        low, high = fit.conf_int()
        assert low < relieved < 0 < high


@pytest.mark.xfail(reason="An arm whose own rows all share one risk says little about its slope.")
def test_survival_takes_what_only_one_arm_shows_for_no_effect(surviving_debtors):
    assert max(abs(fit.estimate_) for fit, _ in surviving_debtors) < 0.04


@pytest.fixture(scope="module")
def dosed_debtors():
    study, rng = untreated_debtors(), np.random.default_rng(1)
    dose = rng.uniform(0, np.where(study.X["x5"] > 0, 1, 3))
    fit = DoseResponse().fit(study.X, dose, study.mu0 + dose + rng.normal(size=1000))
    return fit.contrast(2.5, 0.5).iloc[0]


def test_a_dose_takes_what_only_low_doses_show_for_no_effect(dosed_debtors):
    assert dosed_debtors["estimate"] == pytest.approx(2, abs=0.6)
    assert dosed_debtors["ci_low"] < 2 < dosed_debtors["ci_high"]


def test_a_dose_band_reaches_an_effect_that_only_the_unseen_have(dosed_debtors):
    assert 2 + 3 * untreated_debtors().X["x5"].mean() < dosed_debtors["ci_high"]


@pytest.mark.parametrize("dosed", [False, True])
def test_an_effect_that_scales_the_outcome_is_covered_beyond_the_overlap(dosed):
    for seed in range(3):
        study, rng = untreated_debtors(2000, seed), np.random.default_rng(seed + 10)
        dose = rng.uniform(0, np.where(study.X["x5"] > 0, 0.4, 1)) if dosed else study.treated
        # The full dose halves what the covariates do, as the rows without debts show.
        outcome = (1 - dose / 2) * study.mu0 + rng.normal(size=2000) / 2
        if dosed:
            row, share = DoseResponse().fit(study.X, dose, outcome).contrast(0.9, 0.1).iloc[0], 0.8
        else:
            row, share = CBATE().fit(study.X, dose, outcome).contrasts().iloc[0], 1
        truth = -share * study.mu0.mean() / 2
        assert row["ci_low"] < truth < row["ci_high"] and row["stderr"] < 1.5 * truth


def test_skewed_costs_hardly_move_a_trials_means():
    plans, moves = [0, 25, 50, 95], {"arms": [], "dose": []}
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X, plan = rng.normal(size=(1000, 5)), rng.choice(plans, 1000, p=[0.4, 0.2, 0.1, 0.3])
        cost = (rng.random(1000) < 0.8) * rng.lognormal(4 + 0.3 * X[:, 0], 1.6)
        raw = pd.Series(cost).groupby(plan)
        found = {
            "arms": CBATE().fit(X, plan, cost, reference=0).means(),
            "dose": DoseResponse().fit(X, plan, cost).curve(plans),
        }
        for name, means in found.items():
            moves[name] += list((means["estimate"].to_numpy() - raw.mean()) / raw.sem())
    assert max(np.sqrt(np.mean(np.square(each))) for each in moves.values()) < 0.35


def test_joint_training_stays_the_papers(parts):
    first, second = (
        CBATE(model, training="joint", hidden=(4,), steps=5).fit(*parts)
        for model in ["auto", "nam"]
    )
    assert first.summary() == second.summary()


def test_the_command_line_offers_it(data, tmp_path, capsys):
    data.to_csv(path := tmp_path / "study.csv", index=False)
    columns = ["--treatment", "drug", "--outcome", "score"]
    assert main(["estimate", str(path), *columns, "--model", "auto"]) == 0
    assert "with a remainder" in capsys.readouterr().out


@pytest.mark.parametrize("slope", [0, 1])
def test_under_poor_overlap_the_test_finds_a_modifier_only_if_there_is_one(slope):
    found = []
    for seed in range(4):
        study = poor_overlap(seed=seed)
        outcome = study.outcome + slope * study.treated * study.X["x3"]
        tests = CBATE().fit(study.X, study.treated, outcome).heterogeneity()
        found.append(list(tests.index[tests["p_adjusted"] < 0.01]))
    assert found == [["x3"] * slope] * 4


def test_holm_counts_only_the_covariates_that_were_tested():
    study = confounded(400, covariates=2)
    X = study.X.assign(**{f"rare{k}": np.arange(400) // 4 == k for k in range(8)})
    tests = CBATE().fit(X, study.treated, study.outcome).heterogeneity().dropna()
    assert tests["p_adjusted"].min() / tests["p_value"].min() == pytest.approx(2)


def test_a_mean_cost_has_no_negative_limit():
    rng = np.random.default_rng(0)
    X, treated = rng.normal(size=(600, 3)), np.arange(600) < 120
    costs = np.append(40_000, rng.lognormal(4, 1, 599))
    assert CBATE().fit(X, treated, costs).means()["ci_low"].min() == 0
    assert CBATE().fit(X, treated, costs - 50).means()["ci_low"].min() < -50
