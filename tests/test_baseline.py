"""What a journal asks for: the baseline table, and a file's own words."""

from base64 import b64decode
from re import findall

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from statsmodels.stats.weightstats import DescrStatsW

from cbate_nb import (
    CBATE,
    DataWarning,
    balance_table,
    baseline_table,
    energy_weights,
    plot_distribution,
    plot_love,
    plot_shape,
    read_study,
)
from cbate_nb.present.report import render


@pytest.mark.parametrize("surveyed", [False, True])
def test_the_baseline_table_agrees_with_statsmodels(parts, surveyed):
    X, treatment, _ = parts
    X = X.assign(age=X["age"].mask(X.index == 0, 4000))  # An outlier is shown as it was recorded.
    survey = np.linspace(1, 3, 240) if surveyed else np.ones(240)
    result = energy_weights(X, treatment, sample_weight=survey if surveyed else None)
    table = baseline_table(result, formatted=False)
    for stage, weights in {"before weighting": survey, "after weighting": result.weights}.items():
        for arm in (0, 1):
            own = table[stage][str(arm)]
            for name in ["age", "dose"]:
                rows = (treatment == arm) & X[name].notna()
                theirs = DescrStatsW(X[name][rows], weights[rows])
                assert own.loc[(name, ""), "mean"] == pytest.approx(theirs.mean)
                assert own.loc[(name, ""), "sd"] == pytest.approx(theirs.std, rel=0.015)
            share = np.average(X["region"] == "east", weights=weights * (treatment == arm))
            assert own.loc[("region", "east"), "percent"] == pytest.approx(100 * share)
            assert own.loc["region", "count"].sum() == pytest.approx(sum(treatment == arm))
    smd = table.loc[("region", "east"), (slice(None), "", "smd")].to_numpy()
    assert smd == pytest.approx(balance_table(result).loc["region: east"].to_numpy()[:2])


def test_the_baseline_table_is_ready_to_print(fit, parts):
    X, treatment, _ = parts
    cells, ages = baseline_table(fit)["before weighting", "1"], X["age"][treatment == 1]
    printed = [f"{ages.mean():.{digits}f} ({ages.std():.{digits}f})" for digits in (1, 2)]
    assert cells["age, mean (SD)"] in printed
    missing = X["dose"][treatment == 1].isna()
    assert cells["dose: (missing)"] == f"{missing.sum()} ({missing.mean():.1%})"
    assert cells["n"] == str(treatment.sum()) and cells["age, mean (SD)"] in render(fit)


@pytest.mark.filterwarnings("ignore::cbate_nb.DataWarning")
def test_a_covariate_that_one_of_several_arms_never_has(parts):
    arm = np.arange(240) % 3
    X = parts[0].assign(dose=parts[0]["dose"].mask(arm == 2))
    table = baseline_table(energy_weights(X, arm, reference=0))
    assert table.loc["dose, mean (SD)", ("after weighting", "2")] == "none observed"
    assert "nan" not in table.to_string()


def test_a_small_set_of_codes_shows_its_imbalance_level_by_level():
    rng = np.random.default_rng(0)
    treated = rng.random(1000) < 0.4
    shares = np.where(treated[:, None], [0.3, 0.1, 0.2, 0.1, 0.3], [0.1, 0.3, 0.2, 0.3, 0.1])
    codes = 1 + (rng.random((1000, 1)) > shares.cumsum(axis=1)).sum(axis=1)
    table = balance_table(energy_weights(pd.DataFrame({"group": codes}), treated))
    assert abs(table.loc["group", "smd_before"]) < 0.15
    assert (
        table.loc["group: 1", "smd_before"] > 0.4 > 0.05 > abs(table.loc["group: 1", "smd_after"])
    )


def test_a_covariate_with_many_levels_takes_one_row_of_the_love_plot(parts):
    X, treatment, _ = parts
    result = energy_weights(X.assign(ward=(X.index % 12).astype(str) + "a"), treatment)
    ax = plot_love(result)
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert [name for name in names if "ward" in name] == ["ward (worst level)"]
    worst = balance_table(result).filter(like="ward", axis=0)["smd_before"].abs().max()
    assert ax.lines[0].get_xdata()[names.index("ward (worst level)")] == pytest.approx(worst)


def test_a_files_own_words_reach_the_report_the_plots_and_the_saved_model(data, tmp_path):
    table = data[["age", "drug", "score"]].assign(visits=data.index % 4)
    titles = {"age": "Age <in> years", "drug": "Treatment arm", "score": "Final score"}
    labels = {"drug": {0: "placebo", 1: "active"}, "visits": {0: "Never"}}
    path = tmp_path / "study.sav"
    pyreadstat.write_sav(table, str(path), column_labels=titles, variable_value_labels=labels)
    read_study(path, "drug", "score").fit(steps=15).save(tmp_path / "fit", rows=True)
    fit = CBATE.load(tmp_path / "fit")
    page = render(fit, by="visits")
    assert "Treatment arm active instead of placebo" in page
    assert "the average of Final score" in page
    assert "Age &lt;in&gt; years, mean (SD)" in page and ">Never</th>" in page
    love_plot = b64decode(findall('base64,([^"]+)', page)[1]).decode()
    assert "Age &lt;in&gt; years" in love_plot and "visits: Never" in love_plot
    assert plot_shape(fit, "age").get_xlabel() == titles["age"]
    assert plot_distribution(fit, "age").get_xlabel() == titles["age"]
    assert fit.summary().to_dict()["treatment"] == "drug"


def test_one_interval_and_one_estimate_are_shown(fit):
    summary = fit.summary()
    numbers = render(fit).split("<h2>Baseline")[0]
    for shown in [str(summary), summary._repr_html_(), numbers]:
        assert "this sample" not in shown and "plug-in" not in shown
    assert {"95% interval, this sample", "By formula"} <= set(summary.facts())


def test_each_kind_of_number_is_printed_as_a_journal_would():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"cost": rng.lognormal(size=401), "visits": rng.poisson(2, 401)})
    X["ticked"], arm = np.where(rng.random(401) < 0.3, 1, np.nan), np.resize(["SMD", "other"], 401)
    table = baseline_table(energy_weights(X, arm, treated="SMD"))["before weighting", "SMD (arm)"]
    lines = ["cost, median (quartiles)", "visits, mean (SD)", "ticked: 1", "ticked: (missing)"]
    assert list(table.index[2:]) == lines
    low, median, high = X["cost"][arm == "SMD"].quantile([0.25, 0.5, 0.75])
    assert table[lines[0]] == f"{median:.3g} ({low:.3g} to {high:.3g})"


def test_the_table_has_dropouts_and_no_rows_of_zero_weight(parts):
    X, treatment, outcome = parts
    inside, measured = X.index >= 40, outcome.mask(X.index % 5 == 0)
    fit = CBATE(missing_outcomes="adjust", steps=5).fit(
        X, treatment, measured, sample_weight=1 * inside
    )
    counted = treatment[inside] == 1
    sizes = baseline_table(fit).loc["n", (slice(None), "1")].tolist()
    assert sizes == [str(counted.sum()), str(measured[inside][counted].count())]
    before = baseline_table(fit, formatted=False).loc[
        ("age", ""), ("before weighting", "1", "mean")
    ]
    assert before == pytest.approx(X["age"][inside][counted].mean())


@pytest.mark.filterwarnings("ignore::cbate_nb.DataWarning")
@pytest.mark.parametrize(
    ("settings", "said", "unsaid"),
    [
        ({}, ["remainder", "refined", "cross-fitting", "ATE", "missing-indicator"], ["trimmed"]),
        (
            {"model": "nam", "metric": "standard"},
            ["did not use the outcomes"],
            ["remainder", "refined"],
        ),
        (
            {"training": "joint", "hidden": (4,)},
            ["jointly", "regulariser's"],
            ["cross-fitting", "refined"],
        ),
        ({"beta": 0, "estimand": "att"}, ["g-computation", "among the arm 1"], ["augmented"]),
    ],
)
def test_the_methods_paragraph_is_true_of_the_fit(parts, settings, said, unsaid):
    paragraph = CBATE(steps=5, **settings).fit(*parts).methods()
    assert [words for words in said + unsaid if words in paragraph] == said


def test_there_is_one_warning_for_each_kind_and_the_gravest_comes_first():
    rng = np.random.default_rng(0)
    X = (
        pd.DataFrame(rng.choice([*range(0, 70, 2), 99], (600, 8)))
        .add_prefix("q")
        .assign(age=rng.normal(size=600))
    )
    treated = (X["age"] > 0) & (rng.random(600) < 0.7)
    with pytest.warns(DataWarning) as raised:
        fit = CBATE(steps=5).fit(X, treated, rng.normal(size=600))
    assert [str(each.message) for each in raised] == fit.warnings_
    assert {each.filename for each in raised} == {__file__}
    overlap, codes, *_ = fit.warnings_
    assert overlap.startswith("Poor overlap") and all(f"q{j}" in codes for j in range(8))
    assert len(fit.warnings_) <= 3 and "rests on extrapolation" in render(fit).split('"warning"')[0]


def test_far_values_and_dates_are_shown_as_they_were_given(parts):
    X, treatment, _ = parts
    rng = np.random.default_rng(0)
    crp = np.where(X.index < 10, rng.normal(300, 5, 240), rng.normal(10, 2, 240)).round(1)
    joined = pd.Timestamp("2015-01-01") + pd.to_timedelta(rng.integers(1500, size=240), "D")
    result = energy_weights(X.assign(crp=crp, joined=joined), treatment)
    cells = baseline_table(result)["before weighting", "0"]
    median = float(cells["crp, median (quartiles)"].split()[0])
    assert median == pytest.approx(np.median(crp[treatment == 0]), abs=0.11)
    assert 2015 < float(cells["joined, mean (SD)"].split()[0]) < 2020
    places, shares = plot_distribution(result, "crp").lines[0].get_data()
    assert (places[-1], shares[-1]) == pytest.approx((crp.max(), 1))
