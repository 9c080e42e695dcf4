"""Ordinary studies unlike the benchmarks, each checked against its truth or a textbook method."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from cbate_nb import CBATE, break_down, write_rows
from cbate_nb.experiments.simulations import interaction, product_design, weak_confounders
from cbate_nb.present.report import render

pytestmark = pytest.mark.filterwarnings("ignore::cbate_nb.DataWarning")


def contrast(fit):
    control, treated = fit.weighting_.masses
    return treated - control


def noise_of(study):
    return study.outcome - np.where(study.treated, study.mu1, study.mu0)


@pytest.fixture(scope="module", params=[weak_confounders, lambda seed: product_design(500, seed)])
def mirrored(request):
    """Studies, each fitted to its own outcomes, and again with the sign of its noise reversed."""
    studies = [request.param(seed=seed) for seed in range(4)]
    return [
        (
            study,
            *(
                CBATE().fit(study.X, study.treated, study.outcome - reversal * noise_of(study))
                for reversal in (0, 2)
            ),
        )
        for study in studies
    ]


def test_weights_do_not_follow_their_own_noise(mirrored):
    # For weights that ignore the noise, the two fits' weighted noise cancels exactly.
    biases = [
        (contrast(fit) - contrast(mirror)) @ noise_of(study) / 2 / fit.sample_stderr_
        for study, fit, mirror in mirrored
    ]
    assert abs(np.mean(biases)) < 0.2


def test_confounding_that_the_network_misses_is_removed(mirrored):
    biases = [
        ((fit.estimate_ + mirror.estimate_) / 2 - 1) / fit.sample_stderr_
        for _, fit, mirror in mirrored
    ]
    assert abs(np.mean(biases)) < 0.5


def test_one_more_row_hardly_moves_the_estimate():
    study = interaction(5001, seed=6)
    fits = [CBATE().fit(study.X[:n], study.treated[:n], study.outcome[:n]) for n in (5000, 5001)]
    assert fits[0].estimate_ == pytest.approx(fits[1].estimate_, abs=fits[0].stderr_)
    for fit, n in zip(fits, (5000, 5001), strict=True):
        bias = fit.estimate_ - 1 - contrast(fit) @ noise_of(study)[:n]
        assert abs(bias) < fit.stderr_ / 2


@pytest.mark.parametrize("costs", [False, True])
@pytest.mark.parametrize("treated_events", [0, 1])
def test_a_chance_lack_of_events_is_not_an_effect(treated_events, costs):
    rng = np.random.default_rng(treated_events)
    events = np.concatenate([np.arange(60) < treated_events, rng.permutation(800) < 20])
    outcome = events * rng.lognormal(8, 1, 860) if costs else events
    fit = CBATE().fit(rng.normal(size=(860, 3)), np.arange(860) < 60, outcome)
    fisher = stats.fisher_exact([[treated_events, 60 - treated_events], [20, 780]]).pvalue
    assert min(fisher, fit.contrasts()["p_value"].item()) > 0.2
    # The upper end must allow for about as many events as the exact Poisson limit does.
    limit = stats.gamma.ppf(0.95, treated_events + 1) / 60 * outcome[events].mean()
    assert fit.means()["ci_high"].iloc[1] > 0.8 * limit
    assert fit.sensitivity().limit_e_value == 1
    assert "includes zero" in render(fit)


def test_the_e_value_agrees_with_the_reported_interval():
    rng = np.random.default_rng(0)
    events = np.concatenate([np.arange(60) < 5, rng.permutation(800) < 16])
    fit = CBATE().fit(rng.normal(size=(860, 3)), np.arange(860) < 60, events)
    assert fit.conf_int()[0] < 0 and fit.contrasts("ratio")["ci_low"].item() > 1
    assert fit.sensitivity().limit_e_value == 1


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    "settings",
    [{}, {"model": "mlp", "estimand": "att"}, {"training": "joint", "steps": 20}],
    ids=str,
)
def test_the_rows_average_to_the_estimate(settings, binary, tmp_path):
    study = product_design(400, seed=1, binary=binary)
    fit = CBATE(**settings).fit(study.X, study.treated, study.outcome)
    target = fit.weighting_.target
    assert abs(fit.estimates_["plug_in"] - fit.estimate_) > 1e-3
    write_rows(fit, tmp_path / "rows.csv")
    for effects in (fit.effect(), pd.read_csv(tmp_path / "rows.csv")["effect"]):
        assert target @ effects == pytest.approx(fit.estimate_)
    predicted = [target @ fit.predict(study.X, arm) for arm in (False, True)]
    assert predicted == pytest.approx(fit.means()["estimate"].to_numpy())
    whole = fit.subgroups(np.arange(400) % 2)["estimate"].mean()
    assert whole == pytest.approx(fit.estimate_, abs=fit.stderr_ / 2)
    if fit.model == "nam":
        assert break_down(fit).sum(axis=1).to_numpy() == pytest.approx(fit.effect(scale="link"))


def test_a_case_control_sample_describes_its_population():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40_000, 3))
    treated = rng.random(len(X)) < expit(0.7 * X[:, 0])
    risks = expit(-4.2 + 0.7 * X[:, :1] + [0, 0.7])
    events = rng.random(len(X)) < np.where(treated, risks[:, 1], risks[:, 0])
    chance = np.where(events, 0.3, 0.015)
    kept = rng.random(len(X)) < chance
    X, treated, events, weights = X[kept], treated[kept], events[kept], 1 / chance[kept]
    fit = CBATE().fit(X, treated, events, sample_weight=weights)
    for predictions in (fit.predict(X, treated), fit.held_out_):
        assert weights @ predictions == pytest.approx(weights @ events, rel=0.1)
    assert fit.estimate_ == pytest.approx(np.diff(risks).mean(), abs=2 * fit.stderr_)

    # The reference is the linearised error of the weighted difference in risks.
    masses = fit.weighting_.masses
    textbook = np.linalg.norm(masses * (events - (masses @ events)[:, None]))
    assert fit.stderr_ == pytest.approx(textbook, rel=0.25)


@pytest.mark.parametrize("outliers", [4, 5])
def test_a_few_real_outliers_in_one_arm_are_adjusted_for(outliers):
    errors = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X, treated, noise = rng.normal(size=(500, 3)), rng.random(500) < 0.5, rng.normal(size=500)
        X[:outliers, 0], treated[:outliers] = rng.uniform(25, 35, outliers), True
        fit = CBATE().fit(X, treated, X[:, 0] + treated + noise)
        errors.append(fit.estimate_ - 1 - contrast(fit) @ noise)
    # Winsorising alone would leave about 0.25. No control has such values, so some bias remains.
    assert abs(np.mean(errors)) < 0.15
