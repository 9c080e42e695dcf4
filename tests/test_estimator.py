import pickle
import random
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from threadpoolctl import threadpool_info

from cbate_nb import CBATE, energy_weights
from cbate_nb._base.messages import DataWarning
from cbate_nb.balance.solver import target_rows
from cbate_nb.experiments.simulations import confounded
from cbate_nb.outcome import training

quick = partial(CBATE, steps=15)


def test_recovers_the_effect_without_warnings(fit):
    assert fit.estimate_ == pytest.approx(2, abs=3 * fit.stderr_)
    assert fit.stderr_ < 0.12 and fit.warnings_ == []
    assert "dose (" in str(fit.summary())


@pytest.mark.parametrize("estimand", ["att", "atc"])
def test_estimand_picks_its_own_rows(estimand):
    study = confounded(1200, confounding=1.2, seed=1)
    fit = CBATE(estimand=estimand).fit(study.X, study.treated, study.outcome)
    target = target_rows(study.treated, estimand)
    assert (fit.weights_[target] == 1).all()
    assert fit.estimate_ == pytest.approx(study.effects[target].mean(), abs=0.2)
    assert fit.estimate_ == pytest.approx(fit.effect(study.X[target]).mean())


@pytest.mark.parametrize("model", ["nam", "mlp"])
def test_units_change_the_answer_only_by_those_units(parts, model):
    X, treatment, outcome = parts
    first = quick(model).fit(X, treatment, outcome)
    rescaled = X.assign(age=X["age"] * 365.25 + 1e4, dose=X["dose"] / 1e6)
    second = quick(model).fit(rescaled, treatment, 1e-5 * outcome + 3)
    assert 1e5 * np.array(second.conf_int()) == pytest.approx(first.conf_int(), rel=1e-8)
    assert 1e5 * second.effect(rescaled) == pytest.approx(first.effect(X), rel=1e-8)


def test_seeds_decide_the_result_and_global_state_is_untouched(parts):
    def state():
        pools = [pool["num_threads"] for pool in threadpool_info()]
        generators = (random.getstate(), np.random.get_state(), torch.get_rng_state().tolist())  # noqa: NPY002
        return pickle.dumps((generators, torch.get_num_threads(), pools))

    first = quick(random_state=1).fit(*parts)
    before = state()
    assert clone(first).fit(*parts).estimate_ == first.estimate_
    unseeded = quick(random_state=None).fit(*parts)
    assert state() == before
    assert (
        quick(random_state=unseeded.seed_).fit(*parts).estimate_
        == unseeded.estimate_
        != first.estimate_
    )


@pytest.mark.parametrize(
    ("settings", "blind"),
    [({"metric": "standard"}, True), ({}, False), ({"training": "joint"}, False)],
)
def test_which_weights_see_the_outcome(parts, settings, blind):
    X, treatment, outcome = parts
    first, second = (
        quick(**settings, hidden=[8]).fit(X, treatment, y) for y in (outcome, outcome**3)
    )
    assert np.array_equal(first.design_weights_, energy_weights(X, treatment).weights)
    assert np.array_equal(first.weights_, second.weights_) == blind
    assert np.bincount(treatment, first.weights_) == pytest.approx(np.bincount(treatment))
    assert first.weights_.min() >= 0 and first.epsilon_ != 0


def test_the_formula_follows_the_configuration(parts):
    paper = quick("mlp", training="joint").fit(*parts)
    share = parts[1].mean()
    assert paper.estimate_ == pytest.approx(
        paper.estimates_["plug_in"] + paper.epsilon_ * (1 / share + 1 / (1 - share))
    )
    assert [layer.shape[1] for layer in paper.ensemble_.network.layers.weights][:-1] == [100] * 3
    plain = quick(beta=0).fit(*parts)
    assert plain.epsilon_ == 0 and plain.estimate_ == pytest.approx(plain.effect().mean())
    assert quick(beta=0, weighted_loss=True).fit(*parts).estimate_ != plain.estimate_


@pytest.mark.parametrize("model", ["nam", "mlp"])
def test_binary_outcomes_stay_probabilities(parts, model):
    X, treatment, outcome = parts
    fit = quick(model).fit(X, treatment, np.where(outcome > outcome.median(), "Yes", "no"))
    risks = fit.predict(X.assign(age=X["age"] * 3), treatment)
    assert risks.min() >= 0 and risks.max() <= 1 and 0.4 < fit.estimate_ < 0.9
    assert fit.summary().scale == "risk difference"


@pytest.mark.parametrize("columns", [["region", "smoker"], ["age"]])
@pytest.mark.parametrize("model", ["nam", "mlp"])
def test_one_kind_of_covariate_is_enough(parts, columns, model):
    X, treatment, outcome = parts
    assert quick(model).fit(X[columns], treatment, outcome).estimate_ == pytest.approx(2, abs=0.7)


def test_column_types_and_treatment_codings_agree(parts):
    X, treatment, outcome = parts
    expected = quick().fit(*parts).estimate_
    typed = X.astype(
        {"dose": "Float64", "region": pd.CategoricalDtype(["east", "north", "Zürich"])}
    ).assign(smoker=(X["smoker"] == "yes").astype("boolean"), constant=1, empty=None)
    assert quick().fit(typed, treatment == 1, outcome.astype("Float64")).estimate_ == expected
    assert (
        quick()
        .fit(X.to_numpy(), treatment.map({0: "No", 1: " YES"}).tolist(), outcome.to_frame())
        .estimate_
        == expected
    )
    coded = X.assign(region=X["region"].map({"east": 1, "north": 2, "Zürich": 3}))
    named = quick().fit(
        coded,
        treatment.map({0: "placebo", 1: "drug"}),
        outcome,
        treated="drug",
        categorical=["region"],
    )
    assert named.estimate_ == expected
    assert named.predict(coded, "drug") - named.predict(coded, "placebo") == pytest.approx(
        named.effect(coded)
    )


MISTAKES = {
    "3 levels": lambda X, a, y: (X, a.mask(a.index == 0, 2), y),
    "arm is empty": lambda X, a, y: (X, 0 * a, y),
    "only 3 row": lambda X, a, y: (X, a.index < 3, y),
    "treatment is missing in 1": lambda X, a, y: (X, a.mask(a.index == 0), y),
    "outcome is missing in 1": lambda X, a, y: (X, a, y.mask(a.index == 0)),
    "outcome is infinite": lambda X, a, y: (X, a, y.mask(a.index == 0, np.inf)),
    "'age' is infinite": lambda X, a, y: (X.assign(age=X["age"].mask(a.index == 0, -np.inf)), a, y),
    "has 239 rows": lambda X, a, y: (X, a, y[1:]),
    "indexes of the covariates and the outcome": lambda X, a, y: (X, a, y.sort_values()),
    "indexes of the treatment and the outcome": lambda X, a, y: (X.to_numpy(), a, y.sort_values()),
    "treatment is determined by.*'arm'": lambda X, a, y: (
        X.assign(arm=a.map({0: "b", 1: "a"})),
        a,
        y,
    ),
    "outcome is determined by.*'pounds'": lambda X, a, y: (
        X.assign(pounds=2.2 * y),
        a,
        y,
    ),
    "copy of the treatment": lambda X, a, y: (X, a, 3 * a),
    "treated=": lambda X, a, y: (X, a + 1, y),
    "in every row": lambda X, a, y: (X, a, 0 * y),
    "holds times": lambda X, a, y: (X.assign(day=pd.to_timedelta(X["age"], "D")), a, y),
    "'visit' holds dates": lambda X, a, y: (
        X.assign(visit=["3 Mar 2021", "04/05/2021"] * 120),
        a,
        y,
    ),
    "text in 1 row.*'refused'": lambda X, a, y: (X.assign(age=["refused", *X["age"][1:]]), a, y),
    "numbers written as text": lambda X, a, y: (
        X.assign(age=X["age"].map("{} years".format)),
        a,
        y,
    ),
    "More than one covariate": lambda X, a, y: (X[["age", "age"]], a, y),
    "No covariate varies": lambda X, a, y: (np.ones((240, 2)), a, y),
    "limits are": lambda X, a, y: (np.ones((240, 10_001), dtype=bool), a, y),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_in_the_data_are_named(parts, message):
    with pytest.raises(ValueError, match=message), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        quick().fit(*MISTAKES[message](*parts))


@pytest.mark.parametrize(
    "setting",
    [
        {"model": "tree"},
        {"estimand": "all"},
        {"beta": -1},
        {"metric": "best"},
        {"members": 1},
        {"hidden": 8},
        {"ridge": np.nan},
        {"device": "cuda:99"},
    ],
    ids=str,
)
def test_bad_settings_are_named(parts, setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        quick(**setting).fit(*parts)


def test_training_runs_on_the_chosen_device(parts, monkeypatch):
    moves = []
    monkeypatch.setattr(training.Trainable, "to", lambda self, device: moves.append(device) or self)
    quick(device="cpu:0").fit(*parts)
    assert moves == ["cpu:0"]


DOUBTS = {
    "extrapolation": lambda X, a, y: (X, X["age"] + 6 * np.sin(a.index) > 50, y),
    "Small effective sample size": lambda X, a, y: (X, a.index < 15, y),
    "Few events": lambda X, a, y: (X, a, a.index < 6),
}


@pytest.mark.parametrize("message", DOUBTS)
def test_doubts_are_raised_and_kept_in_the_summary(parts, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        fit = quick().fit(*DOUBTS[message](*parts))
    assert any(message in str(warning.message) for warning in caught)
    assert message in " ".join(str(fit.summary()).split())


def test_new_rows_are_checked(fit, parts):
    X = parts[0]
    assert fit.effect(X.iloc[:1, ::-1].assign(extra=1)) == pytest.approx(fit.effect(X)[:1])
    with pytest.raises(ValueError, match="lack the covariate 'age'"):
        fit.effect(X.drop(columns="age"))
    with pytest.raises(ValueError, match="never saw: 'west'"):
        fit.effect(X.assign(region="west"))
    with pytest.raises(ValueError, match="no level 'maybe'"):
        fit.predict(X, "maybe")
    with pytest.warns(DataWarning, match="had none in the fit"):
        assert np.isfinite(fit.effect(X.assign(age=np.nan))).all()


def test_intervals(fit):
    low, high = fit.conf_int(0.9)
    assert (high - low) / 2 == pytest.approx(1.644854 * fit.stderr_)
    assert np.diff(fit.conf_int(target="sample")) <= np.diff(fit.conf_int())
    with pytest.raises(ValueError, match="use 0.95"):
        fit.conf_int(95)
    with pytest.raises(NotFittedError):
        CBATE().conf_int()


def test_only_new_rows_far_outside_the_fit_are_called_extrapolated(fit, parts, recwarn):
    X = parts[0]
    fit.effect(X.assign(age=X["age"] + 5))
    assert not recwarn.list
    with pytest.warns(UserWarning, match="'age'.*extrapolated"):
        fit.effect(X.assign(age=12 * X["age"] + 0.5))
