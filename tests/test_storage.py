import io
import json
import os
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import CLASSES, SAVED, answers_of

from cbate_nb import CBATE, DoseResponse, SurvivalEffect
from cbate_nb.cli import main
from cbate_nb.present.report import render
from cbate_nb.storage import schema


@settings(max_examples=8)
@given(
    model=st.sampled_from(["nam", "auto", "mlp"]),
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


@pytest.mark.parametrize("version", range(1, 6))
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
@pytest.mark.parametrize("version", range(2, 6))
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


def assert_same(found, expected, place):
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_same(found[key], value, f"{place}.{key}")
    elif isinstance(expected, list):
        for number, pair in enumerate(zip(found, expected, strict=True)):
            assert_same(*pair, f"{place}[{number}]")
    elif isinstance(expected, float):
        # Other machines round differently, and some sums are in single precision.
        assert found == pytest.approx(expected, rel=1e-5, abs=1e-7, nan_ok=True), place
    elif place.endswith(".text"):  # The title's wording is no part of the result.
        assert found.partition("\n")[2] == expected.partition("\n")[2], place
    else:
        assert found == expected, place


SAMPLES = [
    (version, kind)
    for version in range(5, schema.FORMAT_VERSION + 1)
    for kind in CLASSES
    if version >= {"paper": 6, "remainder": 6, "jumps": 8}.get(kind, 5)
]


@pytest.mark.parametrize(("version", "kind"), SAMPLES)
def test_a_saved_fit_gives_every_answer_that_it_gave(version, kind, tmp_path):
    stem = f"format-{version}-{kind}"
    expected = json.loads((SAVED / f"{stem}.json").read_text(encoding="utf-8"))
    fit = CLASSES[kind].load(SAVED / f"{stem}.cbate")
    fit.save(tmp_path / "again")
    assert_same(answers_of(CLASSES[kind].load(tmp_path / "again")), expected, "file")


def altered(entries):
    content = io.BytesIO()
    np.savez(content, **entries)
    return content.getvalue()


def keys_in(tree, above=()):
    for key, value in tree.items():
        if key not in ("$array", "facts", "versions", "estimates"):  # Their keys are data.
            yield *above, key
            if isinstance(value, dict):
                yield from keys_in(value, (*above, key))


@pytest.mark.parametrize("version", [5, schema.FORMAT_VERSION])
@pytest.mark.parametrize("kind", ["arms", "survival", "dose"])
def test_a_file_that_lacks_an_array_is_refused(version, kind, tmp_path):
    entries = dict(np.load(SAVED / f"format-{version}-{kind}.cbate"))
    for lost in entries:
        (tmp_path / "model").write_bytes(altered({k: v for k, v in entries.items() if k != lost}))
        with pytest.raises(ValueError, match="damaged"):
            CLASSES[kind].load(tmp_path / "model")


@pytest.mark.parametrize("kind", ["arms", "survival", "dose"])
def test_a_file_that_lacks_a_key_is_refused(kind, tmp_path):
    entries = dict(np.load(SAVED / f"format-{schema.FORMAT_VERSION}-{kind}.cbate"))
    text = entries["header"].tobytes()
    for *above, lost in keys_in(json.loads(text)):
        header = json.loads(text)
        del reduce(dict.get, above, header)[lost]
        entries["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        (tmp_path / "model").write_bytes(altered(entries))
        with pytest.raises(ValueError, match="damaged"):
            CLASSES[kind].load(tmp_path / "model")


def test_a_saved_warning_gives_the_advice_that_its_reader_can_use(data, tmp_path, capsys):
    coded = data.assign(age=data["age"].mask(data.index < 4, 999))
    coded.to_csv(tmp_path / "study.csv", index=False)
    columns = ["--treatment", "drug", "--outcome", "score"]
    main(["estimate", str(tmp_path / "study.csv"), *columns, "--save", str(tmp_path / "model")])
    assert "add --missing age=999" in capsys.readouterr().err
    [warning] = CBATE.load(tmp_path / "model").warnings_
    assert "replace it with NaN" in warning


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
        future.setattr(schema, "FORMAT_VERSION", 99)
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
