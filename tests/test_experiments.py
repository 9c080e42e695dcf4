import json
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pandas as pd
import pytest

from cbate_nb import CBATE
from cbate_nb.cli import main
from cbate_nb.datasets import read_acic2018, read_ihdp
from cbate_nb.experiments.benchmarks import load_benchmark, read_acic2019, score
from cbate_nb.experiments.methods import METHODS, Method, Result, known_methods
from cbate_nb.experiments.runner import SUITES, read_checks, read_results, run
from cbate_nb.experiments.simulations import confounded
from cbate_nb.experiments.tables import tabulate

SAVED = Path(__file__).parent / "saved"
RESULTS = Path(__file__).parent.parent / "results"
TASKS = []


def spy(task, shift=0):
    TASKS.append(task)
    if task.seed == 2:
        raise RuntimeError("went\nwrong")
    return Result(shift)


def test_failures_are_counted_and_settings_never_mix(tmp_path):
    def fits(shift):
        TASKS.clear()
        methods = {"spy": Method("Spy", f"{__name__}:spy", {"shift": shift})}
        benchmark = load_benchmark("ihdp")
        with pytest.warns(UserWarning, match="1 of 3 fits of spy failed.*RuntimeError: went wrong"):
            rows = run(benchmark, methods, tmp_path, replications=3, jobs=1, progress=False)
        return rows, len(TASKS)

    first, calls = fits(1)
    assert calls == 3 and tabulate(first).loc["spy", ["fits", "failed"]].tolist() == [3, 1]
    assert first["failure"].dropna().tolist() == ["RuntimeError: went wrong"]
    second, calls = fits(2)
    assert calls == 3 and set(second["estimate"].dropna()) == {2}
    assert set(read_results(tmp_path / "ihdp-simulated.csv")["estimate"].dropna()) == {2}
    assert fits(1)[1] == 0
    assert len(json.loads((tmp_path / "ihdp-simulated.json").read_text())) == 2


def test_the_test_third_is_never_seen():
    study = confounded(300)
    score(Method("Spy", f"{__name__}:spy"), study, 1, "split")
    seen, query = set(TASKS[-1].X["x1"]), set(TASKS[-1].X_query["x1"])
    assert (len(seen), len(query), seen & query) == (200, 100, set())


def test_a_killed_run_resumes_with_nothing_lost_or_repeated(tmp_path):
    arguments = [
        "reproduce",
        "ihdp",
        "--methods",
        "least-squares",
        "--replications",
        "40",
        "--jobs",
        "1",
        "--output",
        str(tmp_path),
    ]
    path = tmp_path / "ihdp-simulated.csv"
    process = subprocess.Popen(
        [sys.executable, "-c", f"from cbate_nb.cli import main; main({arguments})"]
    )
    while process.poll() is None and not (path.exists() and path.read_text().count("\n") > 4):
        time.sleep(0.01)
    process.kill()
    process.wait()
    before = path.read_text()
    assert 4 < before.count("\n") < 41
    assert main(arguments) == 0
    assert path.read_text().startswith(before[: before.rfind("\n")])
    assert pd.read_csv(path)["replication"].tolist() == list(range(1, 41))


@pytest.fixture
def acic2018(tmp_path):
    """The published layout, with every file in a different row order."""
    ids = np.arange(100, 160)
    pd.DataFrame({"sample_id": ids, "age": 2 * ids}).sample(frac=1, random_state=0).to_csv(
        tmp_path / "x.csv", index=False
    )
    (folder := tmp_path / "scaling").mkdir()
    table = pd.DataFrame(
        {
            "ufid": [f"u{k}" for k in range(8)],
            "dgp": [1] * 5 + [2] * 3,
            "size": [5000] * 5 + [10_000, 1000, 50_000],
        }
    )
    table.to_csv(tmp_path / "scaling_params.csv", index=False)
    for ufid in table["ufid"]:
        rows = pd.DataFrame(
            {"sample_id": ids[:40], "z": ids[:40] % 2, "y0": ids[:40], "y1": ids[:40] + 3}
        )
        rows.assign(y=rows["y0"] + 3 * rows["z"])[["sample_id", "z", "y"]].to_csv(
            folder / f"{ufid}.csv", index=False
        )
        rows[["sample_id", "y0", "y1"]][::-1].to_csv(folder / f"{ufid}_cf.csv", index=False)
    return tmp_path


def test_acic2018_is_joined_by_id_and_selected_as_in_the_paper(acic2018):
    studies = read_acic2018(acic2018)
    assert len(studies) == 4 and list(studies)[-1] == "u5"
    for study in studies.values():
        assert (study.X["age"] == 2 * study.mu0).all()
        assert (study.outcome == np.where(study.treated, study.mu1, study.mu0)).all()
    methods = {"least-squares": METHODS["least-squares"]}
    rows = run(
        load_benchmark("acic2018", acic2018), methods, acic2018 / "out", jobs=1, progress=False
    )
    assert rows["estimate"].tolist() == pytest.approx([3] * 4, abs=1e-3)


@pytest.mark.filterwarnings("error")
def test_published_numbers_are_read_to_their_last_digit(acic2018):
    outcome = np.random.default_rng(0).normal(size=40)
    table = pd.DataFrame({"sample_id": range(100, 140), "z": np.arange(40) % 2, "y": outcome})
    table.to_csv(acic2018 / "scaling" / "u5.csv", index=False)
    assert (read_acic2018(acic2018)["u5"].outcome == outcome).all()

    pd.DataFrame({"Y": outcome, "A": table["z"], "V1": outcome}).to_csv(acic2018 / "low1.csv")
    (acic2018 / "lowDim_trueATE.csv").write_text("filename,DGPid,trueATE\nlow1,17,1\n")
    assert (read_acic2019(acic2018)["17-low1"].X["V1"] == outcome).all()


def test_incomplete_data_are_refused(acic2018):
    pd.read_csv(acic2018 / "x.csv").query("sample_id != 105").to_csv(
        acic2018 / "x.csv", index=False
    )
    with pytest.raises(ValueError, match="lacks 1 sample ids, such as 105"):
        read_acic2018(acic2018)
    with pytest.raises(ValueError, match="not in a published IHDP layout"):
        read_ihdp(acic2018 / "x.csv")


@pytest.mark.baselines
@pytest.mark.parametrize("name", [name for name, method in METHODS.items() if method.package])
def test_library_baselines_remove_confounding(name):
    study = confounded(1500, seed=0)
    naive, adjusted = (score(METHODS[method], study, 1) for method in ["difference", name])
    assert abs(adjusted["estimate"] - adjusted["truth"]) < (naive["estimate"] - naive["truth"]) / 4
    assert adjusted["population_low"] < adjusted["estimate"] < adjusted["population_high"]
    if name.startswith("bart"):
        assert adjusted["low"] < adjusted["estimate"] < adjusted["high"]


@pytest.mark.baselines
@pytest.mark.parametrize("name", ["bart", "doubleml"])
def test_library_baselines_give_a_population_interval_for_an_outcome_with_two_values(name):
    study = confounded(1500, seed=0, binary=True)
    row = score(METHODS[name], replace(study, outcome=2 + 10 * study.outcome), 1)
    assert row["population_low"] < 10 * row["truth"] < row["population_high"]
    assert row["population_low"] > 0


def test_a_benchmark_that_knows_only_the_population_scores_nothing_else(tmp_path):
    study = confounded(200, seed=0)
    table = study.X.assign(Y=study.outcome, A=1 * study.treated)
    table.to_csv(tmp_path / "low1.csv", index=False)
    (tmp_path / "lowDim_trueATE.csv").write_text("filename,DGPid,trueATE\nlow1,17,1\n")
    benchmark = load_benchmark("acic2019", tmp_path)
    rows = run(benchmark, {"nam": METHODS["nam"]}, tmp_path, jobs=1, progress=False)
    assert rows["population_truth"].item() == pytest.approx(1 / table["Y"].std(), rel=1e-4)
    assert rows[["low", "high", "root_pehe"]].isna().all(axis=None)
    assert rows[["population_low", "population_high"]].notna().all(axis=None)


def drifting(task):
    return Result(task.seed + DRIFT[0])


DRIFT = [0]


@pytest.fixture
def fits_at(tmp_path, monkeypatch):
    """Runs a method whose estimates are off by `drift`, as if from the given commit."""

    def fits(commit, drift, replications=4, **options):
        monkeypatch.setattr("cbate_nb.experiments.journal.current_commit", lambda: commit)
        monkeypatch.setattr(f"{__name__}.DRIFT", [drift])
        methods = {"mine": Method("Mine", f"{__name__}:drifting")}
        options |= {"replications": replications, "jobs": 1, "progress": False}
        return run(load_benchmark("ihdp"), methods, tmp_path, **options)

    return fits


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("drift", [0, 0.01])
def test_a_recheck_compares_and_writes_nothing(tmp_path, fits_at, drift):
    with pytest.raises(ValueError, match="no rows of mine"):
        fits_at("first", 0, recheck=2)
    assert not contents(tmp_path)
    fits_at("first", 0)
    before = contents(tmp_path)
    compared = fits_at("second", drift, recheck=2)
    assert compared["matches"].tolist() == [drift == 0] * 2
    assert (compared["estimate"] - compared["saved_estimate"]).tolist() == pytest.approx(
        [drift] * 2
    )
    assert contents(tmp_path) == before


def test_rows_keep_the_commit_that_computed_them(tmp_path, fits_at):
    fits_at("first", 0, replications=2)
    rows = fits_at("second", 0.5, command="again")
    assert rows["estimate"].tolist() == [1, 2, 3.5, 4.5]
    runs = json.loads((tmp_path / "ihdp-simulated.json").read_text())
    assert [runs[name]["commit"] for name in rows["run"]] == ["first"] * 2 + ["second"] * 2
    assert runs[rows["run"].iloc[-1]]["commands"] == ["again"]
    assert runs[rows["run"].iloc[-1]]["versions"]["numpy"] == np.__version__


def test_recomputing_resumes_and_replaces(tmp_path, fits_at):
    fits_at("first", 0)
    fits_at("second", 0.5, replications=2, recompute=True)
    assert read_results(tmp_path / "ihdp-simulated.csv")["estimate"].tolist() == [3, 4, 1.5, 2.5]
    assert fits_at("second", 0.25, recompute=True)["estimate"].tolist() == [1.5, 2.5, 3.25, 4.25]
    assert len(pd.read_csv(tmp_path / "ihdp-simulated.csv")) == 4
    assert "first" not in (tmp_path / "ihdp-simulated.json").read_text()
    with pytest.raises(ValueError, match="uncommitted changes"):
        fits_at("second+edited", 0, recompute=True)


def test_recomputing_drops_the_rows_of_renamed_settings(tmp_path, fits_at):
    fits_at("first", 0)
    notes = tmp_path / "ihdp-simulated.json"
    runs = json.loads(notes.read_text())
    notes.write_text(
        json.dumps({name: each | {"settings": {"old": 1}} for name, each in runs.items()})
    )
    fits_at("second", 0.5, replications=2, recompute=True)
    assert pd.read_csv(tmp_path / "ihdp-simulated.csv")["estimate"].tolist() == [1.5, 2.5]


def test_a_competition_is_scored_beside_its_entries(tmp_path, capsys):
    study = confounded(100)
    study.X.to_csv(tmp_path / "x.csv", index=False)
    drawn = pd.DataFrame({"z": 1 * study.treated, "y": study.outcome, "effect": study.effects})
    names = [
        f"{replication}-{setting:02d}" for replication in (1, 2, 3) for setting in range(1, 78)
    ]
    for name in names:
        drawn.to_csv(tmp_path / f"{name}.csv", index=False)
    estimate = study.effects[study.treated].mean() + 0.25 * drawn["y"].std()
    entries = pd.DataFrame(
        {"entry": "theirs", "replication": names, "estimate": estimate, "low": 0, "high": 9}
    )
    entries.to_csv(tmp_path / "entries.csv", index=False)
    words = [
        "reproduce",
        "acic2016-competition",
        "--data",
        str(tmp_path),
        "--output",
        str(tmp_path / "out"),
    ]
    assert main([*words, "--methods", "difference", "--replications", "2", "--jobs", "1"]) == 0
    line = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("theirs"))
    assert [float(word) for word in line.split()[1:5]] == pytest.approx(
        [0.25, 0.25, 0.25, 1], abs=1e-3
    )
    assert main([*words, "--methods", "tarnet"]) == 2
    assert "ATE only" in capsys.readouterr().err


def test_no_two_variants_are_the_same_estimator():
    variants = []
    for name, method in known_methods().items():
        if method.function == METHODS["auto"].function:
            settings = dict(method.settings)
            variant = (settings.pop("intervals", True), CBATE(**settings).get_params())
            assert variant not in variants, name
            variants.append(variant)


def test_a_population_interval_is_marked_against_the_sample_only_if_nothing_else_is_known(tmp_path):
    options = {"replications": 2, "jobs": 1, "progress": False}
    for name, marked in [("kang-schafer", "coverage"), ("product", "population_coverage")]:
        rows = run(load_benchmark(name), {"difference": METHODS["difference"]}, tmp_path, **options)
        assert list(tabulate(rows).filter(regex="coverage|width")) == [marked, "population_width"]


@pytest.fixture
def reproduce(tmp_path, capsys):
    """Runs `cbate reproduce`, and gives its exit status and both of its streams."""

    def command(*words):
        status = main(["reproduce", *words, "--jobs", "1", "--output", str(tmp_path)])
        return status, *capsys.readouterr()

    return command


BROKEN_SEEDS = set()


def fragile_check(seed):
    if seed in BROKEN_SEEDS:
        raise RuntimeError("went\nwrong")
    return {"difference": {"estimate": seed + DRIFT[0], "truth": 1.0}}


def fragile_method(task):
    return Result(fragile_check(task.seed)["difference"]["estimate"])


@pytest.fixture(params=["kang-schafer", "doses"])
def fragile(request, monkeypatch):
    """The words that run a method on a benchmark, or a check in a suite, three times."""
    monkeypatch.setitem(METHODS, "fragile", Method("Fragile", f"{__name__}:fragile_method"))
    monkeypatch.setitem(resolve_name(SUITES["doses"]), "fragile", (fragile_check, 3, None))
    return [request.param, "--methods", "fragile", "--replications", "3"]


def test_a_recheck_exits_with_an_error_if_a_row_differs(reproduce, fragile, tmp_path, monkeypatch):
    assert reproduce(*fragile)[0] == 0
    before = contents(tmp_path)
    status, printed, _ = reproduce(*fragile, "--recheck", "2")
    assert status == 0 and "Every row matches" in printed
    monkeypatch.setattr(f"{__name__}.DRIFT", [0.01])
    status, printed, errors = reproduce(*fragile, "--recheck", "2")
    assert status == 1 and "cbate: error: 2 of 2 rows differ" in errors
    assert "fragile" in printed and "Every row matches" not in printed
    assert contents(tmp_path) == before


@pytest.mark.parametrize("broken", [{2}, {1, 2, 3}])
def test_failed_fits_exit_with_an_error_after_the_rest_are_saved(
    reproduce, fragile, tmp_path, monkeypatch, broken
):
    monkeypatch.setattr(f"{__name__}.BROKEN_SEEDS", broken)
    for _ in range(2):  # Resuming must not forget the failures.
        status, _, errors = reproduce(*fragile)
        assert status == 1 and "RuntimeError: went wrong" in errors and "Traceback" not in errors
        assert f"cbate: error: {len(broken)} of 3 fits failed" in errors
        saved = pd.read_csv(tmp_path / f"{fragile[0]}.csv")["estimate"].dropna()
        assert saved.tolist() == sorted({1, 2, 3} - broken)


@pytest.mark.parametrize("broken", [{2}, {1, 2}])
def test_a_fit_that_fails_in_a_recheck_does_not_match(reproduce, fragile, monkeypatch, broken):
    reproduce(*fragile)
    monkeypatch.setattr(f"{__name__}.BROKEN_SEEDS", broken)
    status, _, errors = reproduce(*fragile, "--recheck", "2")
    assert status == 1 and "went wrong" in errors
    assert f"{len(broken)} of 2 rows differ" in errors
    assert f"{len(broken)} of 2 fits failed" in errors


@pytest.mark.parametrize("fragile", ["doses"], indirect=True)
def test_a_failed_check_is_retried(reproduce, fragile, tmp_path, monkeypatch):
    with monkeypatch.context() as broken:
        broken.setattr(f"{__name__}.BROKEN_SEEDS", {2})
        assert reproduce(*fragile)[0] == 1
    assert reproduce(*fragile)[0] == 0
    assert read_checks(tmp_path / "doses.csv")["replication"].tolist() == [1, 3, 2]


@pytest.mark.parametrize("suite", SUITES)
def test_every_suite_is_offered_and_has_its_saved_rows(reproduce, suite):
    status, _, errors = reproduce(suite, "--methods", "no-such-check")
    assert status == 2 and next(iter(resolve_name(SUITES[suite]))) in errors
    assert set(read_checks(RESULTS / f"{suite}.csv")["method"]) == set(resolve_name(SUITES[suite]))


def test_the_saved_results_name_code_that_exists():
    runs = [run for path in RESULTS.glob("*.json") for run in json.loads(path.read_text()).values()]
    functions = {run["function"] for run in runs if "function" in run}
    assert functions
    assert all(callable(resolve_name(name)) for name in functions)


def test_the_saved_results_are_those_of_the_known_methods():
    runs = [run for path in RESULTS.glob("*.json") for run in json.loads(path.read_text()).values()]
    assert {run["method"] for run in runs if "function" in run} == set(known_methods())
