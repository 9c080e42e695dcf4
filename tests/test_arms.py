import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cbate_nb import (
    CBATE,
    DataWarning,
    balance_table,
    break_down,
    energy_weights,
    plot_distribution,
    plot_shapes,
    write_rows,
)
from cbate_nb.balance import blocks
from cbate_nb.cli import main
from cbate_nb.experiments.simulations import ARM_EFFECTS, several_arms
from cbate_nb.present.report import render

LABELS = np.array(["none", "low", "medium", "high"])


@pytest.fixture(scope="module")
def study():
    X, dose, outcome = several_arms(1200, seed=0)
    return X, pd.Series(pd.Categorical(LABELS[dose], LABELS), name="dose"), outcome


@pytest.fixture(scope="module")
def fitted(study):
    return CBATE().fit(*study, reference="none")


def within(table, truths, errors=3):
    return bool(((table["estimate"] - np.array(truths)).abs() < errors * table["stderr"]).all())


def test_each_arm_is_compared_with_the_reference(fitted):
    assert list(fitted.means().index) == list(LABELS)
    assert within(fitted.contrasts(), ARM_EFFECTS[1:]) and fitted.equality_test() < 1e-6
    pairs, together = (
        fitted.contrasts(pairs="all"),
        fitted.contrasts(pairs="all", simultaneous=True),
    )
    assert len(pairs) == 6 and (together["ci_high"] > pairs["ci_high"]).all()
    assert pairs.loc["high vs low", "estimate"] == pytest.approx(
        fitted.means()["estimate"] @ [0, -1, 0, 1]
    )
    assert fitted.summary().drivers[0] == "x3"
    assert fitted.heterogeneity()["p_adjusted"][["x1", "x2", "x4", "x6"]].min() > 0.05


def test_an_idle_covariate_is_named_no_more_often_than_chance_allows():
    fits = [CBATE(steps=40).fit(*several_arms(800, seed), reference=0) for seed in range(12)]
    named = pd.DataFrame([fit.heterogeneity()["p_adjusted"] < 0.05 for fit in fits])
    assert named.pop("x3").all()
    assert named.any(axis=1).sum() <= stats.binom.ppf(0.99, len(fits), 0.05)


def test_with_nothing_to_adjust_for_the_answer_is_the_analysis_of_variance():
    rng = np.random.default_rng(1)
    arm = np.arange(900) % 3
    outcome = 0.1 * arm + rng.normal(size=900)
    fit = CBATE().fit(np.arange(900) % 2, arm, outcome, reference=0)
    groups = [outcome[arm == each] for each in range(3)]
    assert fit.means()["estimate"].tolist() == pytest.approx(
        [group.mean() for group in groups], abs=0.01
    )
    assert fit.equality_test() == pytest.approx(stats.f_oneway(*groups).pvalue, rel=0.25)
    tukey = stats.tukey_hsd(*groups).confidence_interval()
    assert fit.contrasts(pairs="all", simultaneous=True).loc["2 vs 0", "ci_high"] == pytest.approx(
        tukey.high[2, 0], abs=0.015
    )


@pytest.mark.parametrize("name", ["estimate_", "stderr_", "estimates_"])
def test_what_needs_two_arms_says_where_to_look(fitted, name):
    with pytest.raises(AttributeError, match=r"contrasts\(\)"):
        getattr(fitted, name)
    with pytest.raises(ValueError, match=r"contrasts\(\)"):
        fitted.conf_int()
    with pytest.raises(ValueError, match="arm="):
        fitted.effect()


@pytest.mark.parametrize(
    ("settings", "levels", "message"),
    [
        ({}, {}, "4 levels.*reference="),
        ({}, {"reference": "nothing"}, "no level 'nothing'"),
        ({"training": "joint"}, {"reference": "none"}, "exactly two arms"),
        ({"three_way": True}, {"reference": "none"}, "exactly two arms"),
        ({"estimand": "att"}, {"reference": "none"}, "treated="),
    ],
)
def test_what_cannot_work_is_refused(study, settings, levels, message):
    with pytest.raises(ValueError, match=message):
        CBATE(**settings).fit(*study, **levels)


@pytest.mark.filterwarnings("ignore::cbate_nb.DataWarning")
def test_a_driver_is_found_among_many_arms(study):
    X, arm = study[0], np.arange(1200) % 20
    outcome = np.random.default_rng(0).normal(size=1200) + 5 * (arm % 2) * X["x2"]
    assert CBATE(steps=40).fit(X, arm, outcome, reference=0).summary().drivers == ["x2"]


def test_the_limit_on_arms(study):
    with pytest.raises(ValueError, match="limit is 20"):
        energy_weights(study[0], np.arange(1200) % 21, reference=0)


def test_two_arms_with_a_reference_are_the_usual_fit(parts, fit):
    assert CBATE().fit(*parts, reference=0).estimate_ == fit.estimate_


@pytest.mark.parametrize("solver", ["exact", "blocks"])
def test_weights_describe_one_named_arm(study, solver, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 200)
    monkeypatch.setattr(blocks, "LANDMARKS", 100)
    X, dose, _ = study
    result = energy_weights(X, dose, "att", reference="none", treated="medium", solver=solver)
    means = (X["x1"] * result.weights).groupby(dose, observed=True).mean()
    assert means.to_numpy() == pytest.approx(X["x1"][dose == "medium"].mean(), abs=0.12)
    assert (result.weights[dose == "medium"] == 1).all()


def test_an_overlap_warning_names_the_arm(study):
    X, dose, _ = study
    with pytest.warns(DataWarning) as caught:
        energy_weights(X, dose.mask((dose == "high") & (X["x4"] < 0.3), "none"), reference="none")
    assert any("no counterpart in the arm dose = high" in str(each.message) for each in caught)


@pytest.mark.filterwarnings("ignore:Subgroup")
def test_tables_plots_and_files(fitted, study, tmp_path):
    X = study[0]
    assert break_down(fitted, arm=("high", "low")).sum(axis=1).to_numpy() == pytest.approx(
        fitted.predict(X, "high") - fitted.predict(X, "low")
    )
    each = [balance_table(fitted, arm=label)["ks_after"] for label in LABELS[1:]]
    assert balance_table(fitted)["ks_after"].tolist() == pytest.approx(np.max(each, axis=0))
    assert len(plot_distribution(fitted, "x1").lines) == 4
    assert plot_shapes(fitted, arm="high").axes[0].get_xlabel() == "x3"
    assert len(fitted.subgroups("x3", bins=2)) == 6
    fitted.save(tmp_path / "fit", rows=True)
    assert render(CBATE.load(tmp_path / "fit"), "x3") == render(fitted, "x3")
    write_rows(fitted, tmp_path / "rows.csv")
    assert pd.read_csv(tmp_path / "rows.csv")["effect of high"].to_numpy() == pytest.approx(
        fitted.effect(arm="high")
    )


def test_the_command_line_with_clusters_weights_and_a_binary_outcome(study, tmp_path, capsys):
    X, dose, outcome = study
    data = X.assign(dose=dose, y=outcome > 1, town=X.index // 20, w=1 + X.index % 3)
    data.to_csv(path := tmp_path / "doses.csv", index=False)
    words = ["estimate", str(path), "--treatment", "dose", "--outcome", "y"]
    assert main(words) == 2
    assert "--reference" in capsys.readouterr().err
    assert (
        main(
            [
                *words,
                *[
                    "--reference",
                    "none",
                    "--clusters",
                    "town",
                    "--weights",
                    "w",
                    "--model",
                    "mlp",
                    "--json",
                ],
            ]
        )
        == 0
    )
    result = json.loads(capsys.readouterr().out)
    assert result["estimate"] is None and result["contrasts"]["odds_ratio"]["high"]["ci_low"] > 1
