import numpy as np
import pytest
from scipy import stats

from cbate_nb import CBATE, balance_table
from cbate_nb.balance import blocks, regression
from cbate_nb.experiments.simulations import (
    confounded,
    kang_schafer,
    product_design,
    sharp_edges,
    varying_effect,
)
from cbate_nb.present.report import render


def imbalance(study, weights):
    treated = study.treated
    return np.average(study.mu0, weights=weights * treated) - np.average(
        study.mu0, weights=weights * ~treated
    )


@pytest.mark.parametrize(
    "settings",
    [{}, {"estimand": "att"}, {"estimand": "atc"}, {"three_way": True}, {"solver": "blocks"}],
    ids=str,
)
def test_confounding_through_a_product_is_removed_and_named(settings, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 300)
    monkeypatch.setattr(blocks, "LANDMARKS", 200)
    study = product_design(seed=3)
    fit = CBATE("nam", **settings).fit(study.X, study.treated, study.outcome)
    assert abs(imbalance(study, fit.weights_)) < imbalance(study, fit.design_weights_) / 2
    assert fit.estimate_ == pytest.approx(1, abs=2.5 * fit.sample_stderr_)
    assert fit.sample_stderr_ < 0.11 and fit.warnings_ == []
    assert sorted(fit.summary().missed) == ["x1", "x2"]
    assert "only part of the story" in render(fit)


def test_a_model_that_is_right_is_not_said_to_have_missed_anything():
    study = confounded(1500, seed=2)
    fit = CBATE().fit(study.X, study.treated, study.outcome)
    assert fit.summary().missed == [] and fit.summary().notes == []
    assert balance_table(fit)["smd_after"].abs().max() < 0.1


@pytest.mark.parametrize("model", ["auto", "nam", "mlp"])
def test_a_constant_added_to_one_arm_changes_almost_nothing(model):
    changes = []
    for seed in range(1, 5):
        study = confounded(600, confounding=1.5, seed=seed)
        plain, shifted = (
            CBATE(model).fit(study.X, study.treated, study.outcome + shift * study.treated)
            for shift in (0, 50)
        )
        moves = [shifted.estimate_ - 50 - plain.estimate_, shifted.stderr_ - plain.stderr_]
        changes.append(np.divide(moves, plain.stderr_))
    # The shift changes single-precision rounding, which training magnifies in either direction.
    assert (np.abs(changes) < [0.15, 0.03]).all()
    assert (np.abs(np.mean(changes, axis=0)) < [0.05, 0.01]).all()


@pytest.mark.parametrize(
    "settings",
    [
        {"formula": "plug_in"},
        {"formula": "weights_only"},
        {"metric": "standard"},
        {"training": "joint", "members": 3, "steps": 200},
    ],
    ids=str,
)
def test_other_estimates_get_intervals_that_allow_for_their_bias(settings):
    excesses = []
    for seed in range(1, 4):
        study = kang_schafer(1000, seed=seed)
        fit = CBATE(**settings).fit(study.X, study.treated, study.outcome)
        low, high = fit.conf_int(target="sample")
        assert low < 0 < high
        excesses.append(fit.sample_stderr_ - 1.25 * abs(fit.estimate_))
    # The true effect is zero, so the estimate is its own error. A needlessly wide interval fails.
    assert np.mean(excesses) < 1


def test_the_literal_estimate_moves_part_of_the_way(fit):
    found = fit.estimates_
    share = (found["literal"] - found["plug_in"]) / (found["regularised"] - found["plug_in"])
    assert 0 < share <= 1


def test_weights_that_did_not_converge_are_reported(parts, monkeypatch):
    monkeypatch.setattr(regression, "_MOST_STEPS", 1)
    with pytest.warns(UserWarning, match="refined weights did not converge"):
        assert CBATE(steps=15).fit(*parts).warnings_


def test_joint_training_refuses_the_learned_metric(parts):
    with pytest.raises(ValueError, match='training="staged"'):
        CBATE(training="joint", metric="learned").fit(*parts)


@pytest.mark.filterwarnings("ignore::cbate_nb.DataWarning")
@pytest.mark.parametrize(
    "case", ["no noise", "constant in one arm", "tiny", "no events in one arm"]
)
def test_awkward_outcomes_give_sensible_answers(case):
    study = confounded(24 if case == "tiny" else 300, confounding=0, seed=1)
    outcome = {
        "no noise": study.X["x1"] + study.treated,
        "constant in one arm": study.outcome * study.treated,
        "tiny": study.outcome,
        "no events in one arm": (study.outcome > 1) & study.treated,
    }[case]
    fit = CBATE().fit(study.X, study.treated, outcome)
    # The arms are randomised, so the plain difference in means and its error are the reference.
    treated, control = (np.asarray(outcome, float)[arm] for arm in (study.treated, ~study.treated))
    plain_error = np.hypot(stats.sem(treated), stats.sem(control))
    assert fit.estimate_ == pytest.approx(treated.mean() - control.mean(), abs=2 * plain_error)
    assert 0 < fit.stderr_ < 1.5 * plain_error
    assert "nan" not in str(fit.summary()).split() and "E-value" in render(fit)


def test_a_large_sample_leaves_less_bias_than_its_noise():
    study = product_design(8000, seed=0)
    fit = CBATE("nam").fit(study.X, study.treated, study.outcome)
    assert abs(imbalance(study, fit.weights_)) < fit.sample_stderr_ / 3


@pytest.mark.filterwarnings("ignore::cbate_nb.DataWarning")
def test_the_summary_does_not_credit_the_weights_where_arms_do_not_overlap():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 3))
    treated = rng.logistic(size=1000) < 12 * X[:, 0]
    fit = CBATE("nam", steps=60).fit(X, treated, 2 * X[:, 1] * X[:, 2] + rng.normal(size=1000))
    assert "at most in part" in fit.summary().notes[-1]


def test_a_product_that_only_the_treatment_reveals_is_balanced():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 8))
    product = X[:, 0] * X[:, 1]
    treated = rng.logistic(size=1000) < product
    weights = CBATE(steps=30).fit(X, treated, rng.normal(size=1000)).weights_
    before, after = (
        np.diff(np.bincount(treated, each * product) / np.bincount(treated)).item()
        for each in (1, weights)
    )
    assert abs(after) < before / 3


@pytest.mark.xfail(reason="The smoothed weights leave about half a standard error of bias.")
def test_a_confounder_that_bends_is_balanced_though_the_residuals_hardly_show_it():
    biases = []
    for seed in range(3):
        study = varying_effect("A", seed=seed)
        fit = CBATE().fit(study.X, study.treated, study.outcome)
        noise = study.outcome - np.where(study.treated, study.mu1, study.mu0)
        error = fit.estimate_ - study.effects.mean()
        biases.append((error - np.diff(fit.weighting_.masses @ noise).item()) / fit.stderr_)
    assert abs(np.mean(biases)) < 0.4


def test_sharp_edges_in_a_large_sample_leave_less_bias_than_the_interval_allows():
    biases = []
    for seed in range(2):
        study = sharp_edges(40_000, seed)
        fit = CBATE().fit(study.X, study.treated, study.outcome)
        noise = study.outcome - study.mu0 - study.treated
        bias = fit.estimate_ - 1 - np.diff(fit.weighting_.masses @ noise).item()
        biases.append(bias / fit.stderr_)
        assert fit.stderr_ < 2.5 * 2 / np.sqrt(40_000)  # A trial's would be 2 over the root of n.
    assert abs(np.mean(biases)) < 0.8


@pytest.mark.parametrize("covariates", [1, 3])
def test_a_trial_loses_no_precision_to_rough_weights(covariates):
    rng = np.random.default_rng(0)
    X, treated = rng.normal(size=(1000, covariates)), rng.random(1000) < 0.5
    fit = CBATE().fit(X, treated, rng.normal(size=1000))
    assert np.var(fit.weights_) < 0.03 < np.var(fit.design_weights_)
