"""Rows without an outcome, and pooling over imputations."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import cbate_nb
from cbate_nb import CBATE, load_nhefs_follow_up, pool, read_study
from cbate_nb.cli import main
from cbate_nb.experiments.incomplete import simulate_dropout
from cbate_nb.imputations import PooledFit


def adjusting(**settings):
    return CBATE(missing_outcomes="adjust", **settings)


@pytest.fixture(scope="module")
def gappy(data):
    lost = np.random.default_rng(1).random(len(data)) < 0.15 + 0.2 * (data["age"] > 55)
    return data.assign(score=data["score"].mask(lost))


def columns(table):
    return table.drop(columns=["drug", "score"]), table["drug"], table["score"]


@pytest.mark.parametrize(("estimand", "solver"), [("ate", "exact"), ("att", "blocks")])
def test_adjusting_removes_the_bias_of_dropping(estimand, solver):
    X, treated, outcome = simulate_dropout(6000, 1)
    truth = 1 + 0.7 * X["x1"][treated | (estimand == "ate")].mean()
    fit = adjusting(estimand=estimand, solver=solver).fit(X, treated, outcome)
    seen = ~np.isnan(outcome)
    dropped = CBATE(estimand=estimand).fit(X[seen], treated[seen], outcome[seen])
    assert abs(fit.estimate_ - truth) < 0.08 < truth - dropped.estimate_
    assert not fit.warnings_ and not fit.weights_[~seen].any()


@pytest.mark.filterwarnings("ignore:Small effective")
@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
def test_each_arms_observed_rows_are_balanced_to_the_whole_target(estimand):
    X, treated, outcome = simulate_dropout(150, 2)
    fit = adjusting(estimand=estimand, steps=5).fit(X.iloc[:, :2], treated, outcome)
    points = fit.weighting_.sample.points
    target = points[{"ate": slice(None), "att": treated, "atc": ~treated}[estimand]]
    for arm in (treated, ~treated):
        rows = arm & ~np.isnan(outcome)
        within, across = cdist(points[rows], points[rows]), cdist(points[rows], target).mean(axis=1)

        def energy(masses, within=within, across=across):
            return 2 * masses @ across - masses @ within @ masses

        best = minimize(
            energy,
            np.full(rows.sum(), 1 / rows.sum()),
            bounds=[(0, 1)] * rows.sum(),
            constraints={"type": "eq", "fun": lambda masses: masses.sum() - 1},
            options={"ftol": 1e-12, "maxiter": 500},
        )
        assert energy(fit.design_weights_[rows] / rows.sum()) == pytest.approx(best.fun, abs=1e-5)


def test_the_setting_changes_nothing_on_complete_data(parts, fit):
    assert adjusting().fit(*parts).summary() == fit.summary()


def test_nhefs_agrees_with_hernan_and_robins():
    X, followed = load_nhefs_follow_up()
    fit = adjusting().fit(X, followed["quit_smoking"], followed["weight_gain_kg"])
    assert [fit.estimate_, *fit.conf_int()] == pytest.approx([3.5, 2.5, 4.5], abs=0.25)
    summary = fit.summary()
    assert (summary.n, summary.n_missing_outcomes, summary.warnings) == (1629, 63, [])
    arm = summary.missing_outcomes["yes"]
    seen = followed["weight_gain_kg"].notna() & (followed["quit_smoking"] == "yes")
    by_age = abs(X["age"][seen].mean() - X["age"].mean()) / X["age"].std()
    assert (arm["missing"], arm["rows"]) == (25, 428)
    assert arm["smd_before"] == pytest.approx(by_age) and arm["smd_after"] < 0.1
    assert "25 of 428" in str(summary) and "missing at random" in " ".join(summary.notes)


@pytest.mark.filterwarnings("ignore::cbate_nb.DataWarning")
@pytest.mark.parametrize("kind", ["number", "words", "survey", "counts"])
def test_every_result_is_finite_and_survives_saving(gappy, kind, tmp_path):
    X, drug, score = columns(gappy)
    rng = np.random.default_rng(0)
    design = {
        "survey": {"sample_weight": rng.uniform(0.5, 2, 240), "clusters": np.arange(240) // 4},
        "counts": {"frequency": rng.integers(0, 3, 240)},
    }.get(kind, {})
    if kind == "words":
        score = (score > 6).map({True: "yes", False: "no"}).mask(score.isna())
    fit = adjusting(trim=kind == "counts").fit(X, drug, score, **design)
    json.dumps(fit.summary(by="smoker").to_dict(), allow_nan=False)
    assert np.isfinite(cbate_nb.shape_bands(fit, ["age"])["ci_low"]).all()
    assert np.isfinite(fit.robustness().yardsticks).all().all()
    assert np.isfinite(fit.sensitivity().e_value)
    assert np.isnan(fit.outcome_).tolist() == score.isna()[fit.kept_].tolist()
    fit.report(tmp_path / "report.html")
    assert "Missing at random" in (tmp_path / "report.html").read_text(encoding="utf-8")
    fit.save(tmp_path / "fit", rows=True)
    assert CBATE.load(tmp_path / "fit").summary() == fit.summary()


def test_errors_name_the_remedy(gappy):
    X, drug, score = columns(gappy)
    with pytest.raises(ValueError, match='missing in .*remove them.*missing_outcomes="adjust"'):
        CBATE().fit(X, drug, score)
    with pytest.raises(ValueError, match="drug = 1 has an outcome in only 0"):
        adjusting().fit(X, drug, score.mask(drug == 1))
    with pytest.raises(ValueError, match="missing in every row"):
        adjusting().fit(X, drug, score * np.nan)
    with pytest.raises(ValueError, match="an outcome in every row"):
        adjusting(training="joint").fit(X, drug, score)


def test_a_group_that_is_never_observed_is_reported(gappy):
    X, drug, score = columns(gappy)
    with pytest.warns(cbate_nb.DataWarning) as raised:
        adjusting().fit(X, drug, score.mask((drug == 1) & (X["region"] == "north")))
    assert any(
        "no treated rows with an outcome and 'region = north'" in str(w.message) for w in raised
    )


def test_the_command_line_and_the_reader(gappy, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    gappy.assign(drug=gappy["drug"].mask(gappy.index == 0)).to_csv("study.csv", index=False)
    command = ["estimate", "study.csv", "--treatment", "drug", "--outcome", "score"]
    assert main(command) == 2
    assert "--missing-outcomes adjust" in capsys.readouterr().err
    assert (
        main(
            [
                *command,
                *["--missing-outcomes", "adjust", "--drop-missing", "--json", "--rows", "r.csv"],
            ]
        )
        == 0
    )
    result, rest = json.loads(capsys.readouterr().out), gappy[1:]
    assert (result["n_dropped"], result["n_missing_outcomes"]) == (1, rest["score"].isna().sum())
    assert pd.read_csv("r.csv")["score"].isna().tolist() == rest["score"].isna().tolist()
    study = read_study("study.csv", "drug", "score", missing_outcomes="adjust", drop_missing=True)
    assert result["estimate"] == study.fit().estimate_ == adjusting().fit(*columns(rest)).estimate_


@pytest.fixture(scope="module")
def imputed_fits(gappy):
    X, drug, score = columns(gappy)
    draws = np.random.default_rng(0).normal(size=(3, len(X))) + np.array(0.1 * X["age"] + 2 * drug)
    return [CBATE(steps=20).fit(X, drug, score.fillna(pd.Series(draw))) for draw in draws]


def test_pooling_follows_rubins_rules(imputed_fits):
    estimates = [fit.estimate_ for fit in imputed_fits]
    within = np.mean([fit.stderr_**2 for fit in imputed_fits])
    between = 4 / 3 * np.var(estimates, ddof=1)
    freedom = 2 * (1 + within / between) ** 2
    expected = stats.t(freedom, np.mean(estimates), np.sqrt(within + between))
    row = pool(imputed_fits, level=0.9).iloc[0]
    assert (row["ci_low"], row["ci_high"]) == pytest.approx(expected.interval(0.9))
    assert row["degrees_of_freedom"] == pytest.approx(freedom)
    ratios = [fit.contrasts("ratio")["estimate"].item() for fit in imputed_fits]
    assert pool(imputed_fits, "ratio")["estimate"].item() == pytest.approx(stats.gmean(ratios))


def test_pooling_copies_gives_the_fit_itself(fit):
    pd.testing.assert_frame_equal(pool(PooledFit([fit, fit], [])).iloc[:, :5], fit.contrasts())


def test_only_answers_to_one_question_are_pooled(parts, fit):
    with pytest.raises(ValueError, match="at least two"):
        pool(fit)
    with pytest.raises(ValueError, match="differ in their estimand"):
        pool([fit, CBATE(estimand="att", steps=5).fit(*parts)])
