"""How a fit shares the machine, and what it shows while it runs."""

import io
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from cbate_nb import CBATE, DoseResponse, SurvivalEffect
from cbate_nb._base import machine
from cbate_nb.cli import main
from cbate_nb.outcome.descent import Optimiser, torch_threads


@pytest.fixture
def four_threads(monkeypatch):
    """A user with eight cores, who has allowed every library four of them."""
    monkeypatch.setattr(machine, "_cores", lambda: 8)
    usual = torch.get_num_threads()
    torch.set_num_threads(4)
    with threadpool_limits(4):
        yield
    torch.set_num_threads(usual)


def threads_in_training(monkeypatch, parts, **settings):
    seen = set()
    monkeypatch.setattr(Optimiser, "step", lambda *_: seen.add(torch.get_num_threads()))
    CBATE(steps=1, **settings).fit(*parts)
    return seen


@pytest.mark.parametrize(
    ("hidden", "cores", "expected"), [(None, 8, 1), ((800, 800), 8, 4), ((800, 800), 2, 2)]
)
def test_threads_follow_the_work_and_the_limits(
    four_threads, monkeypatch, parts, hidden, cores, expected
):
    monkeypatch.setattr(machine, "_cores", lambda: cores)
    before = threadpool_info()
    assert threads_in_training(monkeypatch, parts, model="mlp", hidden=hidden) == {expected}
    assert torch.get_num_threads() == 4 and threadpool_info() == before


def test_the_limit_on_cores_is_joblibs(monkeypatch):
    # joblib reads this variable in the same place as a container's quota.
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert machine._cores.__wrapped__() == 1


def test_overlapping_or_failing_work_restores_torchs_threads(four_threads):
    def fail():
        with torch_threads():
            raise ZeroDivisionError

    with torch_threads(), ThreadPoolExecutor(1) as pool:
        assert isinstance(pool.submit(fail).exception(), ZeroDivisionError)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(torch.get_num_threads).result() == torch.get_num_threads() == 4


def test_the_estimate_does_not_depend_on_the_threads(four_threads, parts):
    many = CBATE(steps=20).fit(*parts)
    with threadpool_limits(1):
        assert CBATE(steps=20).fit(*parts).conf_int() == many.conf_int()


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def shown(monkeypatch, stream, fit, *data):
    monkeypatch.setattr(machine, "_DELAY", 0)
    monkeypatch.setattr(sys, "stderr", stream)
    fit.fit(*data)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("stream", "wanted", "visible"),
    [(Notebook, True, True), (io.StringIO, True, False), (Terminal, False, False)],
)
def test_bars_appear_only_where_they_are_seen(monkeypatch, parts, stream, wanted, visible):
    assert bool(shown(monkeypatch, stream(), CBATE(steps=5, progress=wanted), *parts)) == visible


@pytest.mark.filterwarnings("ignore::cbate_nb.DataWarning")
@pytest.mark.parametrize("question", ["arms", "survival", "dose"])
def test_each_long_step_has_a_bar(monkeypatch, parts, question):
    X, treatment, outcome = parts
    times = outcome - outcome.min() + 0.1
    arguments = {
        "arms": (CBATE(steps=5), X, treatment, outcome),
        "survival": (SurvivalEffect(times.mean()), X, treatment, times, 1 + 0 * times),
        "dose": (DoseResponse(), X, times, outcome[::-1].copy().tolist()),
    }[question]
    text = shown(monkeypatch, Terminal(), *arguments)
    for step in ["Checking the data", "Balancing", "Training", "Predicting", "Refining"]:
        assert step in text


def test_the_installed_command_loses_neither_output_nor_status(parts, tmp_path):
    X, treatment, outcome = parts
    X.assign(given=treatment, result=outcome).to_csv(tmp_path / "study.csv", index=False)
    command = [Path(sys.executable).with_name("cbate"), "estimate", tmp_path / "study.csv"]
    command += ["--treatment", "given", "--json", "--outcome"]
    done = subprocess.run([*command, "result"], capture_output=True, check=True)
    assert json.loads(done.stdout)["estimate"] == pytest.approx(2, abs=0.4) and not done.stderr
    refused = subprocess.run([*command, "absent"], capture_output=True)
    assert refused.returncode == 2 and b"absent" in refused.stderr


def test_a_reader_that_leaves_early_is_no_error(monkeypatch, capsys):
    def write(_):
        raise BrokenPipeError

    with monkeypatch.context() as changes:
        changes.setattr(sys.stdout, "write", write)
        status = main(["demo"])
    assert status == 141 and not capsys.readouterr().err


def test_the_installed_command_is_silent_if_its_pipe_is_closed():
    reading, writing = os.pipe()
    os.close(reading)
    command = [Path(sys.executable).with_name("cbate"), "demo"]
    buffered = os.environ | {"PYTHONUNBUFFERED": ""}
    with open(writing, "wb") as closed:
        done = subprocess.run(command, stdout=closed, stderr=subprocess.PIPE, env=buffered)
    assert done.returncode == 0 and not done.stderr


def test_flags_take_joblibs_spelling_and_name_themselves(capsys):
    command = ["estimate", "absent.csv", "--treatment", "a", "--outcome", "y"]
    assert main([*command, "--jobs", "-1"]) == 2 and "absent.csv" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        main([*command, "--seed", "-1"])
    assert "--seed" in capsys.readouterr().err
