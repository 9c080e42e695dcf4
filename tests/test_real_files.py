"""Ordinary features of a real study's file that could give a confident, wrong answer."""

import bz2
import gzip
import json
import lzma
import re
import zipfile
from functools import partial
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import rdata
from findings import findings, taken_in

from cbate_nb import CBATE, DataWarning, energy_weights, load_nhefs, read_study, simulate_ihdp
from cbate_nb.cli import main
from cbate_nb.experiments.simulations import confounded, kang_schafer
from cbate_nb.present.report import render
from cbate_nb.read import cells

read = partial(read_study, treatment="drug", outcome="score")
quick = partial(CBATE, steps=15)


def doubts(X, treatment, outcome):
    return " ".join(findings(X, treatment, outcome))


@pytest.fixture(params=["dta", "sav"])
def labelled(request, data, tmp_path):
    rows = np.arange(240)
    table = (
        data[["age", "drug"]]
        .round()
        .assign(
            visits=rows % 4,
            died=rows % 3 // 2,
            answer=1 + rows % 2,
            grade=np.take([1, 2, 3, 9], rows // 3 % 4),
        )
    )
    labels = {
        "age": {60: "60 or so"},
        "drug": {0: "placebo", 1: "active"},
        "visits": {0: "None"},
        "died": {0: "Alive", 1: "Dead"},
        "answer": {1: "Yes", 2: "No"},
        "grade": {1: "low", 2: "medium", 3: "high", 9: "Refused"},
    }
    path = tmp_path / f"study.{request.param}"
    getattr(pyreadstat, f"write_{request.param}")(
        table.astype(int), str(path), variable_value_labels=labels
    )
    return table, partial(read_study, path, "drug", covariates=["age", "grade"])


def test_labels_only_name_their_codes(labelled):
    table, read = labelled
    study = read("visits")
    assert study.outcome.tolist() == table["visits"].tolist()
    assert study.X["age"].tolist() == table["age"].tolist()
    assert list(study.X["grade"].cat.categories) == ["low", "medium", "high"]
    assert study.X["grade"].isna().sum() == 60
    for missing in (["grade=9"], ["refused"], {"grade": "Refused"}):
        blanked = read("visits", missing=missing)
        assert blanked.X["grade"].isna().sum() == 60 and "'grade' (60 rows)" in blanked.notes[0]


def test_levels_are_named_by_code_or_label(labelled):
    table, read = labelled
    deaths = read("died")
    assert "(active against placebo) on Dead (died)" in deaths.fit(steps=15).summary().title
    flipped = deaths.fit(0, event="alive", steps=15)
    assert "(placebo against active) on Alive (died)" in flipped.summary().title
    assert flipped.outcome_.tolist() == (1 - table["died"]).tolist()
    for treated, event in [(0, "alive"), ("Placebo", "0")]:
        sample, outcome = taken_in(**deaths._arguments(treated=treated, event=event))
        assert (sample.treatment.labels, outcome.event) == (["active", "placebo"], "Alive")
        assert outcome.values.tolist() == (1 - table["died"]).tolist()
    _, answers = taken_in(**read("answer")._arguments())
    assert answers.values.tolist() == (2 - table["answer"]).tolist()


def test_a_sas_catalog_labels_the_codes(data, tmp_path, monkeypatch):
    pyreadstat.write_xport(data, str(path := tmp_path / "study.xpt"))
    (catalog := tmp_path / "formats.sas7bcat").write_bytes(b"not a catalog")
    with pytest.raises(ValueError, match="cannot be read"):
        read(path, catalog=catalog)
    # No library writes catalogs, so the reader's answers are supplied here.
    table, about = pyreadstat.read_xport(str(path))
    about.variable_to_label = {"drug": "ARM8."}
    monkeypatch.setattr(pyreadstat, "read_xport", lambda *_, **__: (table, about))
    labels = SimpleNamespace(value_labels={"ARM": {0.0: "placebo", 1.0: "active"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, labels))
    assert (read(path, catalog=catalog).treatment == "active").tolist() == (
        data["drug"] == 1
    ).tolist()


def test_parquet_gives_the_sample_that_pandas_would(data, tmp_path):
    typed = data.assign(
        region=pd.Categorical(data["region"], ["north", "Zürich", "east"]),
        ward=pd.Categorical(data.index % 3 * 10),
        postcode=[f"{row % 12:05d}" for row in data.index],
        medicine=np.take(["None", "NA", "aspirin"], data.index % 3),
    )
    typed.to_parquet(path := tmp_path / "study.parquet")
    direct = pd.read_parquet(path)
    ours, outcome = taken_in(**read(path)._arguments())
    theirs, expected = taken_in(
        direct.drop(columns=["drug", "score"]), direct["drug"], direct["score"]
    )
    levels = {feature.name: feature.levels for feature in ours.encoder.features}
    assert np.array_equal(ours.points, theirs.points) and np.array_equal(
        ours.treated, theirs.treated
    )
    assert np.array_equal(outcome.values, expected.values)
    assert levels["region"] == ["north", "Zürich", "east"] and len(levels["postcode"]) == 12


def zipped(content, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("inner/study.csv", content)


PACKERS = {
    "study.csv.gz": lambda content, path: path.write_bytes(gzip.compress(content)),
    "study.csv.bz2": lambda content, path: path.write_bytes(bz2.compress(content)),
    "study.csv.xz": lambda content, path: path.write_bytes(lzma.compress(content)),
    "study.zip": zipped,
}


@pytest.mark.parametrize("name", PACKERS)
def test_compressed_files_are_read_within_the_limit(data, tmp_path, name, monkeypatch):
    content = data.to_csv(index=False).encode()
    PACKERS[name](content, path := tmp_path / name)
    assert read(path).outcome.tolist() == data["score"].tolist()
    monkeypatch.setattr(cells, "MAX_FILE_BYTES", len(content) - 1)
    assert path.stat().st_size < cells.MAX_FILE_BYTES
    with pytest.raises(ValueError, match="limit"):
        read(path)


@pytest.mark.parametrize("name", ["study.rds", "study.RData", "study.por"])
def test_r_and_portable_spss_files(data, tmp_path, name):
    table = data[["age", "drug", "score"]].assign(
        size=pd.Categorical.from_codes(data.index % 2, ["small", "large"])
    )
    path = tmp_path / name
    if name.endswith("rds"):
        rdata.write_rds(path, table)
    elif name.endswith("RData"):
        rdata.write_rda(path, {"other": table[["age"]], "study": table})
    else:
        pyreadstat.write_por(table.drop(columns="size"), str(path))
    study = read(path)
    assert study.outcome.to_numpy(float) == pytest.approx(data["score"].to_numpy())
    assert name.endswith("por") or list(study.X["size"].cat.categories) == ["small", "large"]


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table])
def test_polars_and_arrow_keep_names_and_types(parts, convert):
    X, treatment, outcome = parts
    X = X.assign(region=X["region"].astype("category"))
    roles = convert(pd.DataFrame({"drug": treatment, "score": outcome}))
    fit = quick().fit(convert(X), roles["drug"], roles["score"])
    assert fit.estimate_ == pytest.approx(quick().fit(X, treatment, outcome).estimate_)
    assert fit.effect(convert(X.iloc[:, ::-1])).tolist() == fit.effect(X).tolist()


def test_the_event_is_named_and_can_be_chosen(parts):
    X, treatment, outcome = parts
    high = outcome > outcome.median()
    words = high.map({True: "cured", False: "ill"})
    for given, event in [(high, None), (2 - high, 1), (words, "cured")]:
        _, read = taken_in(X, treatment, given, event=event)
        assert read.values.tolist() == high.tolist()
    for given, event, message in [
        (2 - high, None, "coded 1 and 2.*event="),
        (words, None, "'cured'.*event="),
        (outcome, 1, "event=.*two levels"),
    ]:
        with pytest.raises(ValueError, match=message):
            taken_in(X, treatment, given, event=event)
    reversed_fit = quick().fit(X, treatment, 2 - high, event=2)
    assert reversed_fit.estimate_ < 0
    expected = quick().fit(X, treatment, high).estimate_
    assert quick().fit(X, treatment, 2 - high, event=1).estimate_ == expected
    assert "lower the risk of the event coded 2 in score" in render(reversed_fit)


STUDY = confounded(800, seed=0)
NOISE = np.random.default_rng(5).normal(size=800)
SITE = np.arange(800) % 40
COLUMNS = {
    "^The outcome is determined by.*'extra'": [
        STUDY.outcome > 2,
        np.round(2.2 * STUDY.outcome + 30, 1),
        np.exp(STUDY.outcome),
        np.digitize(STUDY.outcome, [-1, 0, 2]),
        np.where(STUDY.outcome < 0, np.nan, NOISE),
        STUDY.outcome + STUDY.X["x4"],
        np.where(SITE < 10, np.nan, STUDY.outcome + STUDY.X["x4"]),
        pd.qcut(STUDY.outcome, 12).astype(str),
    ],
    "^Warning: The outcome is all but.*'extra'": [np.round(STUDY.outcome + 8 * STUDY.X["x4"])],
    "^The treatment is determined by.*'extra'": [
        STUDY.treated * (1 + SITE % 3),
        np.where(STUDY.treated, NOISE, np.nan),
        STUDY.treated * 20 + NOISE,
    ],
    "^(?!Warning).* -?9+ in 'extra'": [
        np.where(SITE == 0, code, 50 + 5 * NOISE) for code in (999, 9999, -9, -99)
    ]
    + [np.where(SITE == 0, -9, NOISE)],
    "^$": [
        STUDY.outcome + NOISE / 10,
        np.exp(2 * NOISE),
        SITE,
        np.minimum(60 + 2 * SITE, 99),
        np.round(5 * NOISE),
    ],
}


@pytest.mark.parametrize(
    ("message", "column"), [(text, each) for text, all in COLUMNS.items() for each in all]
)
def test_columns_that_are_not_what_they_seem(message, column):
    assert re.search(message, doubts(STUDY.X.assign(extra=column), STUDY.treated, STUDY.outcome))


def test_a_binary_outcome_cut_from_a_covariate_or_a_sum_is_a_leak():
    assert "'x2'" in doubts(STUDY.X, STUDY.treated, STUDY.X["x2"] < 0.5)
    assert "'x2', 'x3', 'x4'" in doubts(
        STUDY.X, STUDY.treated, STUDY.X[["x2", "x3", "x4"]].sum(axis=1) < 0
    )


def test_other_ways_for_an_outcome_to_go_wrong():
    before = 80 + 12 * NOISE
    X = STUDY.X.assign(before=before, after=before + 3 * STUDY.outcome)
    for outcome in [STUDY.outcome > 1, 300 * STUDY.outcome / before]:
        assert "'before', 'after'" in doubts(X, STUDY.treated, outcome)
    assert "'low'" in doubts(
        STUDY.X.assign(low=STUDY.outcome < -1), STUDY.treated, np.round(3 * STUDY.outcome)
    )
    outliers = doubts(STUDY.X, STUDY.treated, np.append(STUDY.outcome[1:], 54321))
    assert "outliers in 1 row" in outliers and "54321" not in outliers


def test_labels_that_mean_no_answer(data, tmp_path):
    codes = np.take([1, 2, 1, 2, 1, 8, 2, 9], data.index % 8)
    labels = {"score": {1: "Yes", 2: "No", 8: "Don't know", 9: "Missing"}}
    pyreadstat.write_dta(
        data[["age", "drug"]].assign(score=codes),
        str(path := tmp_path / "study.dta"),
        variable_value_labels=labels,
    )
    study = read(path, drop_missing=True)
    assert study.dropped == 60
    assert taken_in(**study._arguments())[1].values.tolist() == (codes[codes < 3] == 1).tolist()


def test_untidy_text_in_parquet_is_still_cleaned(data, tmp_path):
    ages = data["age"].astype(str).str.replace(".", ",").mask(data.index == 0, "NA")
    data.assign(age=ages).to_parquet(path := tmp_path / "study.parquet")
    assert read(path).X["age"].tolist()[1:] == data["age"].tolist()[1:]


def test_numbered_sites_and_survey_weights_are_refused():
    outcome = STUDY.outcome + 1.5 * NOISE[SITE]
    treated = STUDY.X["x5"] + NOISE[SITE] > 0
    X = STUDY.X.drop(columns="x5")
    assert "`categorical=`" in doubts(X.assign(place=101 + SITE), treated, outcome)
    assert "`categorical=`" in doubts(X.assign(SiteID=SITE), STUDY.treated, outcome)
    assert doubts(STUDY.X.assign(SiteID=SITE), STUDY.treated, STUDY.outcome) == ""
    assert doubts(STUDY.X.assign(days_in_hospital=SITE), STUDY.treated, STUDY.outcome) == ""
    assert "`sample_weight=`" in doubts(
        STUDY.X.assign(pweight=np.exp(NOISE)), STUDY.treated, STUDY.outcome
    )


def test_clean_studies_raise_no_doubts():
    studies = [*(simulate_ihdp(seed) for seed in range(15)), kang_schafer()]
    for parts in [
        load_nhefs(),
        load_nhefs("died_by_1992"),
        *((each.X, each.treated, each.outcome) for each in studies),
    ]:
        assert doubts(*parts) == ""


@pytest.mark.parametrize("model", ["nam", "mlp"])
def test_one_outlier_hardly_matters(model):
    X = 50 + 10 * STUDY.X
    clean = CBATE(model).fit(X, STUDY.treated, STUDY.outcome)
    X.loc[3, "x1"] = 9_876_543_210
    mistyped = CBATE(model).fit(X, STUDY.treated, STUDY.outcome)
    assert mistyped.estimate_ == pytest.approx(clean.estimate_, abs=clean.stderr_ / 2)
    assert mistyped.stderr_ == pytest.approx(clean.stderr_, rel=0.1)
    assert "winsorised" in mistyped.notes_[0] and "x1 (1)" in mistyped.notes_[0]


def test_a_category_that_an_arm_lacks_is_named_and_trimmed():
    lacking = STUDY.treated & (SITE < 4)
    X = STUDY.X.assign(ward=np.where(lacking, "c", np.take(["a", "b"], SITE % 2)))
    with pytest.warns(DataWarning, match="no control rows with 'ward = c'.*trim=True"):
        energy_weights(X, STUDY.treated)
    assert energy_weights(X, STUDY.treated, "atc").concerns == []
    fit = CBATE(trim=True).fit(X, STUDY.treated, STUDY.outcome + 8 * lacking)
    assert not fit.kept_[lacking].any() and fit.warnings_ == []
    assert fit.summary().n_trimmed == 800 - len(fit.weights_) and "'ward'" in fit.notes_[0]
    assert fit.estimate_ == pytest.approx(
        STUDY.effects[fit.kept_].mean(), abs=3 * fit.sample_stderr_
    )


def test_trimming_removes_the_overlap_warning():
    study = confounded(1500, confounding=3, seed=0)
    with pytest.warns(DataWarning, match="no counterpart"):
        energy_weights(study.X, study.treated)
    fit = quick(trim=True).fit(study.X, study.treated, study.outcome)
    assert fit.warnings_ == [] and study.X["x1"][fit.kept_].abs().max() < 2


def test_like_means_with_unlike_distributions_are_named():
    X = STUDY.X.assign(x1=np.where(STUDY.treated, np.sign(NOISE) * (1 + np.abs(NOISE)), NOISE))
    with pytest.warns(DataWarning) as caught:
        energy_weights(X, STUDY.treated)
    assert any("different distributions of 'x1'" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("where", "query"),
    [
        ("age >= 50 AND age < 90", "age >= 50"),
        ("Region in east, 'north' and dose<3", "region != 'Zürich' and dose < 3"),
        ("smoker == YES or age < 45", "smoker == 'yes' or age < 45"),
        (["dose != 1", "region not in (east)"], "dose != 1 and dose == dose and region != 'east'"),
    ],
)
def test_a_filter_keeps_and_counts_rows(data, tmp_path, where, query):
    data.to_csv(path := tmp_path / "study.csv", index=False)
    study, expected = read(path, where=where), data.query(query)
    assert study.outcome.tolist() == expected["score"].tolist()
    assert study.filtered == 240 - len(expected) and "describes only" in study.notes[0]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("region == eest", "Did you mean 'east'"),
        ("region > 3", "needs numbers"),
        ("age > 500", "No row"),
        ("age.max()", "cannot read"),
        ("age > age.mean()", "needs numbers"),
    ],
)
def test_a_bad_filter_is_explained(data, tmp_path, where, message):
    data.to_csv(path := tmp_path / "study.csv", index=False)
    with pytest.raises(ValueError, match=message):
        read(path, where=where)


def test_all_problems_come_together_and_one_corrected_command_runs(data, tmp_path, capsys):
    data.assign(
        drug=data["drug"].map({0: "old", 1: "new"}),
        score=(data["score"] > 6).map({True: "cured", False: "ill"}).mask(data.index == 3),
        visit="03/04/2021",
        age=["refused", *data["age"][1:]],
    ).to_csv(path := tmp_path / "study.csv", index=False)
    words = ["estimate", str(path), "--treatment", "drug", "--outcome", "score"]
    assert main(words) == 2
    errors = capsys.readouterr().err
    assert set(re.findall(r"--[a-z-]+", errors)) >= {
        "--treated",
        "--event",
        "--drop-missing",
        "--exclude",
        "--missing",
    }
    assert "=`" not in errors
    cures = "--treated new --event cured --drop-missing --exclude visit --missing age=refused"
    assert main([*words, *cures.split(), "--where", "age < 70", "--trim", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["n"] + result["n_dropped"] + result["n_filtered"] + result["n_trimmed"] == 240


def test_what_a_library_prints_stays_out_of_the_json(data, tmp_path, capsys, monkeypatch):
    data.to_excel(path := tmp_path / "study.xlsx", index=False)
    load, calls = openpyxl.load_workbook, []

    def noisy(*arguments, **options):
        calls.append(print("noise"))
        return load(*arguments, **options)

    monkeypatch.setattr(openpyxl, "load_workbook", noisy)
    assert main(["estimate", str(path), "--treatment", "drug", "--outcome", "score", "--json"]) == 0
    assert calls and json.loads(capsys.readouterr().out)["n"] == 240


def acutely_ill(seed, rows=1400):
    """3% have a huge, real value of a confounder. The true effect is 1."""
    rng = np.random.default_rng(seed)
    acute = rng.random(rows) < 0.03
    crp = np.where(acute, rng.uniform(50, 300, rows), rng.normal(5, 1.5, rows))
    treated = rng.random(rows) < np.where(acute, np.where(crp > 175, 0.85, 0.15), 0.5)
    X = pd.DataFrame({"crp": crp, "age": rng.normal(50, 10, rows)})
    return X, treated, crp / 5 + treated + rng.normal(size=rows)


@pytest.mark.parametrize("sign", [1, -1])
def test_outliers_that_are_real_are_still_adjusted_for(sign, tmp_path):
    X, treated, outcome = acutely_ill(seed=0)
    X["crp"] *= sign
    fit = CBATE().fit(X, treated, outcome)
    assert fit.estimate_ == pytest.approx(1, abs=0.15) and fit.stderr_ < 0.08
    assert not fit.warnings_ and "crp (far values)" in fit.notes_[1]

    patients = pd.DataFrame({"crp": [sign * 100, sign * 200], "age": 50})
    assert np.diff(fit.predict(patients, False)) == pytest.approx(20, rel=0.1)
    fit.save(tmp_path / "fit", rows=True)
    loaded = CBATE.load(tmp_path / "fit")
    assert list(loaded.feature_names_in_) == ["crp", "age"]
    assert (loaded.effect(X.to_numpy()) == fit.effect()).all()
    loaded.report(tmp_path / "report.html", by="crp (far values)")


def test_a_typo_does_not_hide_the_outliers_that_are_real():
    X, treated, _ = acutely_ill(seed=0)
    X.loc[0, "crp"] = 1e9
    far = energy_weights(X, treated).sample.values[:, -1]
    assert far.max() < 300 and np.corrcoef(far[1:], X["crp"][1:])[0, 1] > 0.99


def test_a_setting_given_to_the_reader_is_sent_to_fit():
    with pytest.raises(TypeError, match=r"'estimand'.*\.fit\("):
        read_study("study.csv", "drug", "score", estimand="att")


def test_outliers_in_one_arm_are_named_and_trimmed():
    X, treated, outcome = acutely_ill(seed=0)
    acute = X["crp"].to_numpy() > 40
    outcome += acute & ~treated
    treated |= acute
    with pytest.warns(DataWarning, match="no control rows with 'crp far above the rest'"):
        CBATE().fit(X, treated, outcome)
    trimmed = CBATE(trim=True).fit(X, treated, outcome)
    assert not trimmed.kept_[acute].any() and "most in 'crp'," in trimmed.notes_[-1]
    assert trimmed.estimate_ == pytest.approx(1, abs=0.15) and not trimmed.warnings_


@pytest.mark.filterwarnings("ignore:Subgroup")
def test_a_code_beside_real_outliers_is_no_leak():
    X, treated, outcome = acutely_ill(seed=0)
    X.loc[:39, "crp"] = 9999
    [refusal] = doubts(X, treated, outcome).splitlines()
    assert "9999 in 'crp'" in refusal
    fit = CBATE().fit(X, treated, outcome, confirm=["crp"])
    assert not fit.warnings_
    rows = fit.subgroups("crp (far values)")["rows"]
    assert rows.to_dict() == {"ordinary": 1360, "far above": 40}


@pytest.mark.filterwarnings("ignore:Subgroup")
@pytest.mark.parametrize("side", [1, -1])
def test_many_outliers_that_lie_close_together_are_adjusted_for(side):
    rng = np.random.default_rng(0)
    acute = np.arange(2000) < 90
    X = pd.DataFrame({"crp": side * (rng.uniform(size=2000) + 60 * acute)})
    treated = rng.uniform(size=2000) < np.where(acute, 0.85, 0.3)
    outcome = treated + 10 * acute + rng.normal(size=2000) / 2
    fit = CBATE().fit(X, treated, outcome)
    assert sorted(fit.subgroups("crp (far values)")["rows"]) == [90, 1910]
    assert fit.estimate_ == pytest.approx(1, abs=0.08)


def test_new_rows_are_held_within_the_outliers_that_were_fitted():
    X, treated, outcome = acutely_ill(seed=0)
    fit = CBATE(steps=20).fit(X, treated, outcome)
    at_edge, beyond = fit.predict(pd.DataFrame({"crp": [X["crp"].max(), 1e6], "age": 50}), True)
    assert beyond == pytest.approx(at_edge)


@pytest.mark.parametrize("role", ["treatment", "outcome"])
def test_outliers_that_give_a_column_away_are_a_leak(role):
    rare = np.arange(len(STUDY.X)) < 0.04 * len(STUDY.X)
    X = STUDY.X.assign(x5=STUDY.X["x5"].mask(rare, 950 + NOISE))
    columns = {"treatment": STUDY.treated, "outcome": STUDY.outcome, role: rare}
    assert re.search(f"The {role} is determined by.*'x5'", doubts(X, **columns))
    if role == "treatment":
        with pytest.warns(DataWarning):
            fit = CBATE(steps=10).fit(X, **columns, confirm=["x5"])
        assert "no treated rows with 'ordinary x5'" in " ".join(fit.warnings_)
