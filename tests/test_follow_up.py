"""Follow-up as people code it, and estimates that stop where the follow-up does."""

import json

import numpy as np
import pandas as pd
import pytest
from findings import findings
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

from cbate_nb import DataWarning, SurvivalEffect, read_study, write_rows
from cbate_nb._base.messages import Review
from cbate_nb.cli import main
from cbate_nb.survival.follow_up import FollowUp
from cbate_nb.survival.intake import read_follow_up

quietly = pytest.mark.filterwarnings("ignore::cbate_nb.DataWarning")


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    drug = rng.integers(2, size=800)
    died, lost = np.ceil(rng.exponential([900 + 700 * drug, np.full(800, 2500)]))
    columns = {"x": rng.normal(size=800), "drug": drug, "days": np.minimum(died, lost)}
    return pd.DataFrame(columns | {"died": 1 * (died <= lost)})


@pytest.fixture(scope="module")
def in_days(trial):
    return SurvivalEffect(1460).fit(trial[["x"]], trial["drug"], trial["days"], trial["died"])


def doubts(*columns, **options):
    return " ".join(findings(*columns, read=read_follow_up, **options))


def test_risks_at_chosen_times_are_those_of_kaplan_and_meier(trial, in_days):
    table = in_days.curves(times=[30, 365, pd.Timedelta(days=1095), 1460])
    for arm, own in trial.groupby("drug"):
        theirs, ours = SurvfuncRight(own["days"], own["died"]), table.loc[str(arm)]
        places = np.searchsorted(theirs.surv_times, ours.index, side="right") - 1
        assert ours["estimate"].to_numpy() == pytest.approx(1 - theirs.surv_prob[places], abs=0.008)
        assert ours["stderr"].to_numpy()[1:] == pytest.approx(
            theirs.surv_prob_se[places][1:], rel=0.08
        )
    summary = in_days.summary(times=[365, 1460])
    assert summary.risk_differences["1: 1460"]["estimate"] == pytest.approx(in_days.estimate_)
    assert summary.title.endswith("on died within 1,460 days") and not in_days.warnings_
    with pytest.raises(ValueError, match="from 0 to the horizon"):
        in_days.curves(times=2000)


def test_durations_and_dates_give_the_fit_in_days(trial, in_days, tmp_path, capsys):
    spans = pd.to_timedelta(trial["days"], "D")
    fit = SurvivalEffect(pd.Timedelta(days=1460)).fit(
        trial[["x"]], trial["drug"], spans, trial["died"]
    )
    assert fit.estimate_ == in_days.estimate_

    entered = pd.Timestamp("2010-01-01") + pd.to_timedelta(trial.index, "D")
    last = entered + spans
    register = trial[["x", "drug"]].assign(
        entered=entered, last=last, death=last.where(trial["died"] == 1)
    )
    register.to_csv(path := tmp_path / "register.csv", index=False)
    command = ["estimate", str(path), "--treatment", "drug", "--outcome", "death"]
    for more in ([], ["--time", "last", "--horizon", "1460"]):
        assert main(command + more) == 2
        advice = capsys.readouterr().err
        assert "--origin" in advice and "--drop-missing" not in advice
    assert (
        main([*command, "--time", "last", "--origin", "entered", "--times", "365,1460", "--json"])
        == 0
    )
    found = json.loads(capsys.readouterr().out)
    assert found["estimate"] == in_days.estimate_ and len(found["risks"]) == 4


@pytest.mark.parametrize(
    ("name", "levels", "causes", "refusals"),
    [
        ("died", [0, 1], [0, 1], 0),
        ("CNSR", [0, 1, 2], [1, 0, 0], 0),
        ("is_censored", ["no", "yes"], [1, 0], 0),
        ("discharged_alive", [0, 1], [0, 1], 0),
        ("cens", [0, 1], [0, 1], 1),
        ("alive_at_5y", [0, 1], [0, 1], 1),
        ("status", ["Censored: lost", "Censored: end", "Dead"], [0, 0, 1], 0),
        ("status", ["Lost to follow-up", "Withdrew", "Alive", "Graft lost"], [0, 0, 0, 1], 0),
        ("status", ["censored", "dropout"], [0, 1], 0),
    ],
)
def test_the_reading_of_a_status_is_stated_or_refused(name, levels, causes, refusals):
    review, status = Review(), pd.Series(levels, name=name)
    read = FollowUp.read(review, np.ones(len(levels)), status, len(levels))
    assert read.causes.tolist() == causes and len(review.messages) == refusals
    assert f"{read.event!r} was read as the event" in review.notes[0]


@pytest.mark.parametrize(
    ("labels", "censored"),
    [
        ({0: "Disease-free", 1: "Alive with relapse"}, ["Disease-free"]),
        ({0: "Dead", 1: "Alive"}, ["Alive"]),
        ({0: "No event", 1: "Dead", 2: "Lost to follow-up"}, ["Lost to follow-up", "No event"]),
        ({1: "Alive, relapse-free", 2: "Dead", 3: "Censored"}, ["Alive, relapse-free", "Censored"]),
    ],
)
def test_a_files_labels_say_who_was_censored(trial, tmp_path, labels, censored):
    table = trial.assign(died=np.resize(list(labels), len(trial)))
    table.to_stata(path := tmp_path / "a.dta", value_labels={"died": labels}, write_index=False)
    assert read_study(path, "drug", "died", time="days")._arguments()["censored"] == censored


def test_late_entry_and_split_rows_are_recognised(trial, tmp_path):
    X, drug, days, died = trial[["x"]], trial["drug"], trial["days"], trial["died"]
    assert doubts(X.assign(age=50 + 10 * X["x"]), drug, days, died) == ""
    entered = days * np.random.default_rng(1).random(800)
    assert "late entry" in doubts(X.assign(joined=entered), drug, days, died)
    split = pd.concat([trial[days > 365].assign(days=365, died=0), trial]).reset_index()
    for design in ({}, {"clusters": split["index"]}):
        parts = (split[["x"]], split["drug"], split["days"], split["died"])
        assert "start-stop" in doubts(*parts, **design)
    trial.assign(_t0=entered).to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.raises(ValueError, match="'_t0' never exceeds"):
        read_study(path, "drug", "died", time="days", covariates=["x"])


@quietly
def test_events_at_the_horizon_count_whatever_their_rounding(trial, tmp_path):
    tenths = np.ceil(trial["days"] / 365).clip(lower=3) * 0.1  # The first is 0.30000000000000004.
    expected = (trial["died"] * (tenths < 0.35)).groupby(trial["drug"]).mean().to_numpy()
    for times in (tenths, tenths.astype("float32")):
        fit = SurvivalEffect(0.3).fit(
            trial[["x"]], trial["drug"], times.rename("event"), trial["died"]
        )
        assert fit.means()["estimate"].to_numpy() == pytest.approx(expected, abs=0.01)
    json.dumps(fit.summary().to_dict(), allow_nan=False)
    write_rows(fit, tmp_path / "rows.csv")
    assert pd.read_csv(tmp_path / "rows.csv")["event (data)"].to_numpy() == pytest.approx(tenths)


@quietly
def test_there_is_no_answer_beyond_a_groups_follow_up():
    rng = np.random.default_rng(2)
    is_late, drug = rng.random((2, 2000)) < [[0.3], [0.5]]
    untreated = rng.exponential(15, 2000)
    treated = np.where(is_late | (untreated < 2), untreated, 5 * untreated)
    death, end = np.where(drug, treated, untreated), np.where(is_late, rng.uniform(1, 2, 2000), 12)
    X = pd.DataFrame({"x": rng.normal(size=2000), "era": np.where(is_late, "late", "early")})
    fit = SurvivalEffect(10).fit(X, drug, np.minimum(death, end), death <= end)

    low, high = fit.conf_int()
    assert low < np.mean(treated <= 10) - np.mean(untreated <= 10) < high
    assert fit.summary().extrapolated_share == pytest.approx(is_late.mean(), abs=0.01)
    assert "era = late" in fit.warnings_[0] and "extrapolated" in fit.summary().title
    for measure in ("risk", "restricted_mean"):
        with pytest.warns(DataWarning, match="'late' is beyond the data"):
            table = fit.subgroups("era", measure=measure)
        assert table["estimate"].isna().tolist() == [False, True]
    assert fit.subgroups("era").loc["early", "stderr"] < fit.stderr_


@quietly
def test_an_arm_without_events_still_gets_a_report(trial, tmp_path):
    died = trial["died"] * (1 - trial["drug"])
    fit = SurvivalEffect(365).fit(trial[["x"]], trial["drug"], trial["days"], died)
    fit.report(tmp_path / "report.html")
    assert fit.sensitivity().e_value > 10 and "within 365 days" in fit.methods()


def test_start_stop_rows_are_recognised_though_some_people_look_alike(trial):
    people = trial.assign(x=trial["x"].round(3))
    assert people.duplicated(["x", "drug"]).any()
    pieces = people[people["days"] > 200].assign(days=200, died=0)
    split = pd.concat([people, pieces], ignore_index=True)
    for table in (people, split):
        found = doubts(table[["x"]], table["drug"], table["days"], table["died"])
        assert ("start-stop" in found) == (table is split)


def test_an_age_at_entry_is_no_late_entry(trial):
    X = pd.DataFrame({"age_at_entry": np.linspace(30, 91, 800)})
    assert not doubts(X, trial["drug"], trial["days"].clip(lower=90), trial["died"])


def test_a_placeholder_date_of_death_is_questioned(trial):
    start = pd.Series(pd.Timestamp("2010-01-01"), trial.index)
    last = start + pd.to_timedelta(trial["days"], "D")
    blank = last.where(trial["died"] == 1)
    for died, refusals in [(blank, 0), (blank.fillna(pd.Timestamp("2099-12-31")), 1)]:
        FollowUp.read(review := Review(), last, died, 800, origin=start)
        assert ["2099-12-31" in message for message in review.messages] == [True] * refusals


def test_zero_as_a_competing_cause_is_questioned():
    read = FollowUp.read(
        review := Review(), np.arange(1.0, 31), np.arange(30) % 3, 30, event=1, censored=2
    )
    assert "'0', which would compete" in review.messages[0] and read.competing == ["0"]
    assert review.notes[0].endswith("Competing causes: '0'.")


def test_a_file_may_mark_its_competing_cause_in_a_column(trial, tmp_path):
    relapse = trial["died"] * (trial.index % 2)
    table = trial.assign(relapse=relapse, days=pd.to_timedelta(trial["days"], "D"))
    table.to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.raises(ValueError, match="'died' marks deaths"):
        read_study(path, "drug", "relapse", time="days").fit(horizon=1460)
    fit = read_study(path, "drug", "relapse", time="days", competing="died").fit(horizon=1460)
    for arm, own in trial.assign(cause=2 * trial["died"] - relapse).groupby("drug"):
        theirs = CumIncidenceRight(own["days"], own["cause"])
        expected = theirs.cinc[0][np.searchsorted(theirs.times, 1460, side="right") - 1]
        assert fit.means()["estimate"].iloc[arm] == pytest.approx(expected, abs=0.01)
