"""Each input is read rightly or refused, by every estimator, and clean data pass in silence."""

import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.api as sm
from findings import findings

from cbate_nb import (
    CBATE,
    DoseResponse,
    InputError,
    SurvivalEffect,
    balance_table,
    energy_weights,
    independence_weights,
    pool,
    read_study,
)
from cbate_nb._base.messages import Review
from cbate_nb.cli import main
from cbate_nb.dose_response.doses import read_dose_study
from cbate_nb.study.codes import missing_codes
from cbate_nb.study.intake import read_arms
from cbate_nb.survival.intake import read_follow_up

ROWS = 400


def people(seed=0, rows=ROWS):
    """A cohort with a treatment, a dose, a score and a time. The treatment adds 1 to the score."""
    rng = np.random.default_rng(seed)
    age, bmi = rng.normal([[50], [27]], [[10], [4]], (2, rows)).round(1)
    drug = 1 * (rng.logistic(size=rows) < (age - 50) / 15)
    died, lost = rng.exponential(5, rows), rng.uniform(1, 9, rows)
    columns = {"age": age, "bmi": bmi, "drug": drug, "mg": (age / 10 + rng.normal(size=rows))}
    columns["score"] = age / 10 + drug + rng.normal(size=rows)
    return pd.DataFrame(columns | {"years": np.minimum(died, lost), "died": 1 * (died < lost)})


ROLES = ["drug", "mg", "score", "years", "died"]
QUESTIONS = {
    "arms": ({}, ["drug", "score"]),
    "survival": ({"read": read_follow_up}, ["drug", "years", "died"]),
    "dose": ({"read": read_dose_study}, ["mg", "score"]),
}


def found_in(table, question="arms", **options):
    reader, names = QUESTIONS[question]
    return findings(table.drop(columns=ROLES), *map(table.get, names), **reader, **options)


def stacked(table, name, change):
    parts = [change(table, number).assign(**{name: number}) for number in (1, 2, 3)]
    return pd.concat(parts, ignore_index=True)


def imputed(table, number):
    return table.assign(bmi=table["bmi"].mask(table.index % 3 == 0, people(number)["bmi"]))


def revisited(table, number):
    return table.assign(**people(number)[["score", "years", "died"]])


FAULTS = {
    "999 in 'age'": lambda t: t.assign(age=t["age"].mask(t.index % 20 == 0, 999)),
    "-9 in 'bmi'": lambda t: t.assign(bmi=t["bmi"].mask(t.index % 20 == 0, -9)),
    "survey weight": lambda t: t.assign(WTINT2YR=1000 + t.index % 7),
    "exact copies": lambda t: pd.concat([t, t[::2]], ignore_index=True),
    "'.imp' numbers stacked": lambda t: stacked(t, ".imp", imputed),
    "'set' numbers stacked": lambda t: stacked(t, "set", imputed),
    "'wave == 1'": lambda t: stacked(t, "wave", revisited),
    "values of 'id'": lambda t: stacked(t.assign(id=t.index), "wave", revisited)[:-150],
    "determined by": lambda t: t.assign(stay=np.exp(t["years"] / 9), high=t["score"] > 5),
}


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_is_refused_and_its_word_confirms_it(cause, question):
    table = FAULTS[cause](people())
    [message] = found_in(table, question)
    assert re.search(cause, message) and not message.startswith("Warning")
    words = re.findall(r"'([^']+)'", message.rpartition("confirm=")[2])
    assert words and not any(
        re.search(cause, each) for each in found_in(table, question, confirm=words)
    )


def test_every_fault_is_named_at_once_before_any_training(monkeypatch):
    monkeypatch.setattr("cbate_nb.pipeline.fit_record", lambda _: pytest.fail("It trained."))
    table = FAULTS["999 in 'age'"](people()).assign(pweight=lambda t: 1 + t.index % 3, note=np.inf)
    outcome = (1 + (table["score"] > 5.5)).rename("ill").mask(table.index == 0)
    with pytest.raises(InputError) as error:
        CBATE().fit(table.drop(columns=ROLES).assign(score=table["score"]), table["drug"], outcome)
    causes = [
        "is missing in 1",
        "'note' is infinite",
        "999",
        "survey weight",
        "'score'",
        "coded 1 and 2",
    ]
    lines = str(error.value).splitlines()
    assert [cause in line for cause, line in zip(causes, lines, strict=True)] == [True] * 6


def test_the_weights_alone_refuse_and_confirm_too():
    table = FAULTS["999 in 'age'"](people())
    for solve, role in [(energy_weights, "drug"), (independence_weights, "mg")]:
        with pytest.raises(InputError, match="999"):
            solve(table[["age", "bmi"]], table[role])
        solved = solve(table[["age", "bmi"]], table[role], confirm="age")
        assert solved.sample.values[0, 0] == 999


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize("seed", range(5))
def test_clean_studies_with_awkward_names_pass_in_silence(seed, question):
    rng, hospital = np.random.default_rng(seed), np.arange(ROWS) // 10
    awkward = {
        "price": rng.choice([19, 29, 49, 99], ROWS),
        "fee": rng.choice([199, 299, 499, 999], ROWS),
        "percentile": rng.integers(1, 100, ROWS),
        "change": rng.integers(-9, 10, ROWS),
        "anxiety_state": rng.integers(20, 80, ROWS),
        "imputation": np.arange(ROWS) % 2,
        "count": 1 + rng.poisson(2, ROWS),
        "final_weight": rng.normal(70, 9, ROWS),
        "death": rng.integers(2, size=ROWS),
        "entry": rng.uniform(0, 3, ROWS),
        "hospital_id": pd.Categorical(hospital),
        "beds": rng.integers(50, 500, ROWS)[hospital],
    }
    assert found_in(people(seed).assign(**awkward), question) == []


def test_a_replicated_experiment_is_not_a_stack_of_people():
    rng = np.random.default_rng(0)
    X = pd.MultiIndex.from_product(map(range, [3, 4, 5, 2, 2])).to_frame(index=False)
    assert findings(X.drop(columns=4), X[4], X[0] + X[4] + rng.normal(size=len(X))) == []


def test_a_sorted_table_with_two_equal_groups_is_not_a_stack_of_imputations():
    table = people().sort_values(["died", "drug"]).assign(sex=np.arange(ROWS) % 2)
    assert findings(table[["sex"]], table["drug"], table["died"]) == []


@pytest.mark.parametrize("seed", range(5))
def test_very_good_predictors_are_no_sure_leak(seed):
    rng, table = np.random.default_rng(seed), people(seed)
    sex = rng.integers(2, size=ROWS)
    assert (
        findings(table[["age"]].assign(sex=sex), table["drug"], 6 * sex + rng.normal(size=ROWS))
        == []
    )
    before = rng.poisson(8, ROWS)
    unchanged = before + (rng.random(ROWS) < 0.1) * rng.integers(1, 4, ROWS)
    found = findings(table[["age"]].assign(before=before), table["drug"], unchanged)
    assert all(each.startswith("Warning") for each in found)


@pytest.mark.parametrize(
    ("ordinary", "code", "verdict"),
    [
        (range(18, 91), 999, True),
        (range(1, 11), 99, True),
        (range(1, 11), 77, True),
        (range(2), 9, True),
        (range(0, 90_000, 500), -8, True),
        (range(18, 66), 99, False),
        (range(18, 96), 99, None),
        (range(8), 9, None),
        (range(1, 6), 8, True),
        (range(1, 3), -1, True),
        (range(15, 30), 6666, True),
        (range(95, 99), 99, None),
        ([25, 30, 35], 99, None),
        (range(-20, 21, 2), -9, None),
    ],
)
def test_a_code_is_sure_possible_or_no_code(ordinary, code, verdict):
    values = np.append(np.resize(list(ordinary), 500), [code] * 20).astype(float)
    assert missing_codes(values).get(code) is verdict


def test_the_command_line_quotes_its_own_remedies(tmp_path, capsys):
    table = FAULTS["999 in 'age'"](people()).rename(columns={"age": "my age"})
    table.drop(columns=["mg", "years", "died"]).to_csv(path := tmp_path / "a.csv", index=False)
    words = ["estimate", str(path), "--treatment", "drug", "--outcome", "score"]
    assert main(words) == 2
    advice = capsys.readouterr().err
    assert "--missing 'my age=999'" in advice and "--confirm 'my age'" in advice
    assert main([*words, "--confirm", "MY AGE"]) == 0
    assert "Confirmed by the analyst" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["X", "rownames", "patientID"])
def test_row_numbers_change_nothing(name):
    table = people().sort_values("score", ignore_index=True)
    X, drug = table[["age", "bmi"]], table["drug"]
    numbered = X.assign(**{name: 1001 + 2 * X.index})
    assert np.array_equal(energy_weights(numbered, drug).weights, energy_weights(X, drug).weights)
    assert name in energy_weights(numbered, drug, confirm=[name]).sample.names


def test_a_label_for_clusters_that_hold_one_arm_is_left_out():
    X, school = people()[["age"]], np.arange(ROWS) // 10
    labelled = energy_weights(X.assign(school=pd.Categorical(school)), school % 2, clusters=school)
    assert np.array_equal(labelled.weights, energy_weights(X, school % 2, clusters=school).weights)


@pytest.mark.parametrize("question", QUESTIONS)
def test_confounding_groups_are_found_for_every_question(question):
    rng, table, site = np.random.default_rng(0), people(rows=900), np.arange(900) % 30
    quality = rng.normal(size=30)[site]
    table = table.assign(drug=rng.logistic(size=900) < quality, mg=table["mg"] + quality)
    reader, names = QUESTIONS[question]
    for effect, covariates in [(0, ["age"]), (quality, ["age", "clusters"])]:
        seen = table.assign(score=table["score"] + effect, years=table["years"] * np.exp(effect))
        read = reader.get("read", read_arms)
        sample, *_ = read(Review(), seen[["age"]], *map(seen.get, names), min_arm=10, clusters=site)
        assert sample.names == covariates


@pytest.fixture(scope="module")
def spenders():
    """A trial whose effect is a hundredth of the spend, which lies far out for a few."""
    rng = np.random.default_rng(0)
    spend = np.where(rng.random(800) < 0.04, rng.uniform(600, 1000, 800), rng.uniform(0, 100, 800))
    treated = rng.integers(2, size=800)
    outcome = treated * spend / 100 + rng.normal(size=800)
    return CBATE().fit(pd.DataFrame({"spend": spend}), treated, outcome), spend, treated, outcome


@pytest.mark.filterwarnings("ignore:Subgroup")
def test_slopes_cuts_rules_and_balance_use_the_values_as_given(spenders):
    fit, spend, treated, outcome = spenders
    terms = np.column_stack([np.ones(800), spend])
    line = sm.OLS(outcome, np.hstack([terms, terms * treated[:, None]])).fit()
    slope = fit.linear_projection(["spend"]).loc["spend", "estimate"]
    assert slope == pytest.approx(line.params[3], abs=line.bse[3])
    rows = fit.subgroups("spend", bins=[50, 800])["rows"]
    assert rows.tolist() == np.bincount(np.digitize(spend, [50, 800])).tolist()
    arms = [spend[treated == arm] for arm in (0, 1)]
    smd = (arms[1].mean() - arms[0].mean()) / np.sqrt(np.mean([a.var(ddof=1) for a in arms]))
    assert balance_table(fit).loc["spend", "smd_before"] == pytest.approx(smd)
    rule = fit.rule(cost=3)
    assert rule.assign(pd.DataFrame({"spend": [90, 800]})).tolist() == [0, 1]


def test_groups_cut_from_an_outcome_are_refused(spenders):
    fit, _, _, outcome = spenders
    for labels in (outcome, outcome > 1, pd.qcut(outcome, 3)):
        with pytest.raises(InputError, match="cut from the outcome"):
            fit.subgroups(labels)
    table = people()
    fit = SurvivalEffect(3).fit(table[["age"]], table["drug"], table["years"], table["died"])
    for labels in (table["died"], table["years"] > 2):
        with pytest.raises(InputError, match="cut from the outcome"):
            fit.subgroups(labels)
    with pytest.raises(InputError, match="duration"):
        fit.curves(times=[pd.Timedelta(days=1)])


def test_new_rows_pass_through_the_types_of_the_fitted_ones():
    table = people()
    days = pd.to_timedelta(np.random.default_rng(0).integers(2000, size=ROWS), "D")
    X = table[["age"]].assign(enrolled=pd.Timestamp("2015-01-01") + days)
    fit = CBATE(steps=20).fit(X, table["drug"], table["score"] + table["drug"] * days.days / 500)
    for form in (
        X["enrolled"].astype("datetime64[s]"),
        X["enrolled"].dt.date,
        X["enrolled"].astype(str),
    ):
        assert fit.effect(X.assign(enrolled=form)) == pytest.approx(fit.effect())
    slope = fit.linear_projection(["enrolled"]).loc["enrolled"]
    assert slope["ci_low"] < 365.25 / 500 < slope["ci_high"]
    for change, cause in [
        ({"enrolled": days.days}, "fitted as dates"),
        ({"age": X["enrolled"]}, "holds dates"),
        ({"age": days}, "holds durations"),
        ({"age": 999}, "999"),
    ]:
        with pytest.raises(InputError, match=cause):
            fit.effect(X.assign(**change))
    assert np.isfinite(fit.effect(X.assign(age=99))).all()


def test_new_rows_may_hold_a_files_codes_or_its_labels(tmp_path):
    table = people()[["age", "drug", "score"]].assign(children=1 + np.arange(ROWS) % 3)
    table["score"] += table["drug"] * table["children"]
    labels = {"children": {1: "0", 2: "1", 3: "2 or more"}}
    pyreadstat.write_sav(table, str(path := tmp_path / "a.sav"), variable_value_labels=labels)
    study = read_study(path, "drug", "score")
    fit = study.fit(steps=20)
    assert fit.effect(table) == pytest.approx(fit.effect())
    assert fit.effect(study.X) == pytest.approx(fit.effect())


def test_dates_in_a_survival_study_must_be_known_to_come_first():
    table = people()
    began = pd.Timestamp("2010-01-01") + pd.to_timedelta(table.index, "D")
    span = pd.to_timedelta(365 * table["years"], "D")
    born = began - pd.to_timedelta(365 * table["age"], "D")
    X = pd.DataFrame({"born": born, "visit": began + span * (0.5 + table["bmi"] / 100)})
    columns = (table["drug"], began + span, table["died"])
    assert findings(X[["born"]], *columns, read=read_follow_up, origin=began) == []
    [message] = findings(X, *columns, read=read_follow_up, origin=began)
    assert re.match("(?!Warning).*'visit'.*follow the origin", message)
    [message] = findings(X[["born"]], table["drug"], span, table["died"], read=read_follow_up)
    assert message.startswith("Warning") and "'born'" in message


@pytest.mark.parametrize("role", ["frequency", "sample_weight"])
def test_rows_that_stand_for_nobody_give_no_variation(role):
    table, empty = people(), np.arange(ROWS) < 10
    for dose, outcome, cause in [
        (np.where(empty, 2, table["drug"]), table["score"], "only 2 value"),
        (table["mg"], 1 * empty, "0 in every row"),
    ]:
        with pytest.raises(InputError, match=cause):
            DoseResponse().fit(table[["bmi"]], dose, outcome, **{role: 1 * ~empty})


def test_an_arm_needs_enough_rows_that_count():
    table = people()
    counts = (table["drug"] == 0) | (table["drug"].cumsum() <= 3)
    for found, cause in [
        (found_in(table[counts]), "only 3 row"),
        (found_in(table, sample_weight=1 * counts), "survey weight in only 3 row"),
        (
            found_in(table.assign(score=table["score"].where(counts)), missing_outcomes="adjust"),
            "outcome in only 3 row",
        ),
    ]:
        assert ["drug = 1" in each and cause in each for each in found] == [True]


def test_one_estimator_refitted_in_a_loop_is_not_pooled():
    tables, model = [imputed(people(), number) for number in (1, 2)], CBATE(steps=5, device=None)
    refitted = [model.fit(each[["age", "bmi"]], each["drug"], each["score"]) for each in tables]
    last = tables[-1]
    reseeded = CBATE(steps=5, random_state=1).fit(last[["age", "bmi"]], last["drug"], last["score"])
    for fits in (refitted, [model, reseeded]):
        with pytest.raises(InputError, match="identical"):
            pool(fits)


def test_imputed_tables_that_lack_the_complete_rows_lose_nobody(tmp_path):
    original = people()[["age", "bmi", "drug", "score"]].assign(_mi_id=np.arange(ROWS))
    gap = original.index % 3 == 0
    parts = [imputed(original, number)[gap].assign(_mi_m=number) for number in (1, 2)]
    stack = pd.concat([original.assign(bmi=original["bmi"].mask(gap), _mi_m=0), *parts])
    stack.to_csv(path := tmp_path / "a.csv", index=False)
    assert (
        list(map(len, read_study(path, "drug", "score", imputations="_mi_m").tables)) == [ROWS] * 2
    )
    stack.drop(columns="_mi_id").to_csv(path, index=False)
    with pytest.raises(InputError, match="_mi_id"):
        read_study(path, "drug", "score", imputations="_mi_m")


def test_an_excluded_identifier_still_shows_that_people_repeat(tmp_path):
    visits = FAULTS["values of 'id'"](people())
    visits.to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match="values of 'id'"):
        read_study(path, "drug", "score", covariates=["age", "bmi"])
    assert len(read_study(path, "drug", "score", covariates=["age"], clusters="id").X) == len(
        visits
    )


def test_trimming_says_when_it_removes_the_rows_with_a_missing_value():
    rng = np.random.default_rng(0)
    gone = rng.random(1000) < 0.15
    X = pd.DataFrame({"po2": np.where(gone, np.nan, rng.normal(200, 50, 1000))})
    treated = rng.random(1000) < np.where(gone, 0.02, 0.6)
    fit = CBATE(trim=True, steps=5).fit(X, treated, rng.normal(size=1000))
    assert f"missing in {gone[fit.kept_].mean():.0%} of them" in fit.notes_[-1]
    assert fit.kept_.tolist() == (~gone).tolist()


def test_every_fault_of_a_surveys_outcome_is_named_whatever_the_treatments_coding():
    table = people()
    answers = pd.Series(np.resize([1, 2] * 20 + [7, 9, 9], ROWS), name="ill")
    found = " ".join(findings(table[["age"]], table["drug"] + 1, answers))
    assert "treated=" in found and "coded 1 and 2" in found and "7 and 9 in 'ill'" in found


@pytest.mark.parametrize("level", [999, "NA"])
def test_a_missing_value_is_no_arm_and_no_cause(level):
    table, gaps = people(), np.arange(ROWS) % 10 == 0
    drug, died = (table[name].astype(type(level)).mask(gaps, level) for name in ("drug", "died"))
    for found in (
        found_in(table.assign(drug=drug), reference=0),
        found_in(table.assign(died=died), "survival", event=1),
    ):
        assert [bool(re.search(f"'{level}'.*missing value", each)) for each in found] == [True]


@pytest.mark.parametrize("layout", ["sites", "a changing covariate", "an origin"])
def test_start_stop_rows_are_refused_in_any_layout(layout):
    table = people().assign(id=np.arange(ROWS))
    rows = table.loc[table.index.repeat(np.ceil(table["years"] / 2))].reset_index(drop=True)
    start = 2.0 * rows.groupby("id").cumcount()
    stop = np.minimum(start + 2, rows["years"])
    person = rows.pop("id")
    rows = rows.assign(years=stop, died=rows["died"] * (stop == rows["years"]))
    rows, options = {
        "sites": (rows, {"clusters": person % 20}),
        "a changing covariate": (rows.assign(pulse=np.resize([60, 70, 80], len(rows))), {}),
        "an origin": (rows, {"clusters": person, "origin": start}),
    }[layout]
    assert "start-stop" in " ".join(found_in(rows, "survival", **options))


def test_times_that_are_no_lengths_are_refused():
    table = people()
    days = np.ceil(365 * table["years"])
    ends = pd.Timestamp("2010-01-01") + pd.to_timedelta(days, "D")
    packed = ends.dt.strftime("%Y%m%d").astype(int)
    for times, options, cause in [
        (40_000 + days, {}, "calendar dates"),
        (packed, {}, "calendar dates"),
        (packed, {"origin": np.full(ROWS, 2010_01_01)}, "written as numbers"),
        (days * table["died"], {}, "time of 0"),
    ]:
        assert cause in " ".join(found_in(table.assign(years=times), "survival", **options))


def test_what_the_data_cannot_tell_gets_a_warning():
    table, rng = people(), np.random.default_rng(1)
    cause = np.where(
        (table["died"] == 1) & (rng.random(ROWS) < 0.8), rng.choice(["a", "b"], ROWS), None
    )
    for name, column in {
        "cause": cause,
        "distance": 1 + table.index,
        "bmi_after": people(2)["bmi"],
    }.items():
        X = table[["age", "bmi"]].assign(**{name: column})
        [found] = findings(X, table["drug"], table["died"])
        assert found.startswith("Warning") and repr(name) in found
        assert findings(X, table["drug"], table["died"], confirm=[name]) == []


def test_a_factorial_experiment_is_no_table_of_counts():
    rng = np.random.default_rng(0)
    X = pd.MultiIndex.from_product(map(range, [4, 4, 3, 2, 2])).to_frame(index=False)
    treated, X["age"] = X.pop(4), rng.integers(20, 70, len(X))
    assert findings(X, treated, rng.integers(2, size=len(X))) == []


def test_fits_to_different_studies_are_not_pooled():
    studies = [people(seed) for seed in (0, 1)]
    with pytest.raises(InputError, match="not imputations of one study"):
        pool([CBATE(steps=5).fit(each[["age"]], each["drug"], each["score"]) for each in studies])


def test_a_saved_model_matches_its_clusters_without_listing_them(tmp_path):
    table = people().assign(doctor=[f"Dr Smith {row % 20}" for row in range(ROWS)])
    X = table[["age", "doctor"]]
    fit = CBATE(steps=20).fit(X, table["drug"], table["score"], clusters=table["doctor"])
    fit.save(path := tmp_path / "model")
    CBATE.load(path).save(path)
    assert b"Smith" not in np.load(path)["header"].tobytes()
    assert np.array_equal(CBATE.load(path).effect(X), fit.effect(X))


def test_percentages_beside_fractions_are_not_read_as_one_unit(tmp_path):
    table = people().assign(
        share=[f"{row % 40}%" if row % 3 else f"0.{row}1" for row in range(ROWS)]
    )
    table.to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match="'share'"):
        read_study(path, "drug", "score", covariates=["age", "share"]).fit()
