import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbate_nb import CBATE, DoseResponse, SurvivalEffect, storage
from cbate_nb.present.report import render

SAVED = Path(__file__).parent / "saved"


@settings(max_examples=8)
@given(
    model=st.sampled_from(["nam", "mlp"]),
    training=st.sampled_from(["staged", "joint"]),
    estimand=st.sampled_from(["ate", "att"]),
    binary=st.booleans(),
    name=st.sampled_from(["$array", 'é\n"', "0"]),
)
@pytest.mark.filterwarnings("ignore::cbate_nb.DataWarning")
def test_round_trip(parts, tmp_path_factory, model, training, estimand, binary, name):
    X, treatment, outcome = parts
    X = X.assign(**{name: 1})
    fit = CBATE(model, estimand, training=training, hidden=(4,), steps=np.int64(5))
    fit.fit(X, treatment, outcome > 6 if binary else outcome)
    fit.save(path := tmp_path_factory.mktemp("saved") / "model")
    loaded = CBATE.load(path)
    assert vars(loaded).keys() == vars(fit).keys()
    assert (loaded.get_params(), loaded.summary()) == (fit.get_params(), fit.summary())
    assert np.array_equal(loaded.predict(X, treatment), fit.predict(X, treatment))


def test_a_loaded_fit_draws_the_same_figures(fit, tmp_path):
    fit.save(tmp_path / "model")
    assert render(CBATE.load(tmp_path / "model")) == render(fit)


@pytest.mark.parametrize("version", range(1, storage.FORMAT_VERSION + 1))
@pytest.mark.parametrize("model", ["nam", "mlp"])
def test_every_released_format_still_opens(version, model):
    fit = CBATE.load(SAVED / f"format-{version}-{model}.cbate")
    expected = json.loads((SAVED / f"format-{version}.json").read_text(encoding="utf-8"))
    assert fit.conf_int() == pytest.approx(expected[model]["interval"])
    assert fit.effect(pd.DataFrame(expected["rows"])) == pytest.approx(expected[model]["effects"])
    assert fit.summary().n == 240
    if version > 1:
        assert fit.means().to_numpy() == pytest.approx(np.array(expected[model]["means"]))


@pytest.mark.filterwarnings("ignore:Subgroup")
@pytest.mark.parametrize("version", range(2, storage.FORMAT_VERSION + 1))
def test_a_saved_survey_with_three_arms_gives_the_numbers_that_it_gave(version):
    fit = CBATE.load(SAVED / f"format-{version}-design.cbate")
    expected = json.loads((SAVED / f"format-{version}-design.json").read_text(encoding="utf-8"))
    found = fit.summary(by="visits").to_dict() | {"e_value": fit.sensitivity(arm=1).e_value}
    ours, theirs = (pd.json_normalize(each).iloc[0] for each in (found, expected))
    assert ours[theirs.index].tolist() == pytest.approx(theirs.tolist())


@pytest.mark.parametrize(
    ("name", "estimator"),
    [("survival", SurvivalEffect), ("missing", CBATE), ("dose", DoseResponse)],
)
def test_newer_kinds_of_fit_give_the_numbers_that_they_gave(name, estimator):
    found = estimator.load(SAVED / f"format-4-{name}.cbate").summary().to_dict()
    expected = json.loads((SAVED / f"format-4-{name}.json").read_text(encoding="utf-8"))
    ours, theirs = (pd.json_normalize(each).iloc[0] for each in (found, expected))
    assert ours[theirs.index].tolist() == pytest.approx(theirs.tolist())


def test_damage_is_reported(fit, tmp_path):
    fit.save(path := tmp_path / "model")
    whole, middle = path.read_bytes(), path.stat().st_size // 2
    for damaged in [
        b"",
        b"text",
        whole[:middle],
        whole[:middle] + bytes(300) + whole[middle + 300 :],
    ]:
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            CBATE.load(path)


def test_a_newer_format_asks_for_an_upgrade(fit, tmp_path, monkeypatch):
    with monkeypatch.context() as future:
        future.setattr(storage, "FORMAT_VERSION", 99)
        fit.save(tmp_path / "model")
    with pytest.raises(ValueError, match="newer version.*Upgrade"):
        CBATE.load(tmp_path / "model")


def test_a_failed_save_keeps_the_old_file(fit, tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError("No space left on device")

    (path := tmp_path / "model").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]
