"""What programs and pickles from the first release rely on. The lists come from caec44f."""

import gzip
import inspect
import json
import pickle
from functools import reduce
from importlib import import_module
from pathlib import Path
from unittest import mock

import pytest

import cbate_nb
from cbate_nb.balance import blocks
from cbate_nb.cli import main

SAVED = Path(__file__).parent / "saved"
RELEASED = json.loads((SAVED / "released-api.json").read_text(encoding="utf-8"))


def test_every_name_and_argument_still_works():
    for path, released in RELEASED["names"].items():
        module, *names = path.split(".")
        found = reduce(getattr, names, import_module(f"cbate_nb.{module}"))
        if released is None:
            continue
        # A star marks a keyword-only argument, and an equals sign one with a default.
        positional = [name.rstrip("=") for name in released if not name.startswith("*")]
        keywords = [name.strip("*=") for name in released if not name.startswith("**")]
        required = [name.lstrip("*") for name in released if name[-1] != "=" and name[:2] != "**"]
        signature = inspect.signature(found)
        if any(each.kind is each.VAR_POSITIONAL for each in signature.parameters.values()):
            continue
        bound = signature.bind_partial(*positional).arguments
        assert list(bound) == positional, path
        signature.bind(**dict.fromkeys(keywords))
        signature.bind(**dict.fromkeys(required))


def test_star_imports_and_attributes_reach_moved_modules():
    exec("from cbate_nb.networks import *", names := {})
    assert {"Additive", "Layers", "Design"} <= set(names)
    assert cbate_nb.shapes.shape_table is cbate_nb.shape_table
    with pytest.raises(ImportError):
        from cbate_nb.shapes import no_such_name  # noqa: F401


def test_setting_a_limit_on_a_moved_module_reaches_its_home():
    usual = blocks.BLOCK_ROWS
    with mock.patch("cbate_nb.blocks.BLOCK_ROWS", 7):
        assert blocks.BLOCK_ROWS == 7
    assert blocks.BLOCK_ROWS == cbate_nb.blocks.BLOCK_ROWS == usual


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_every_flag_is_still_offered(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    offered = capsys.readouterr().out.replace(",", " ").split()
    assert set(RELEASED["flags"][command]) <= set(offered)


def test_the_summary_keeps_its_keys(fit):
    assert set(RELEASED["summary"]) <= set(fit.summary().to_dict())


@pytest.mark.parametrize("model", ["nam", "mlp"])
def test_a_released_pickle_gives_the_numbers_that_it_gave(model, parts, tmp_path):
    expected = json.loads((SAVED / "format-1-pickles.json").read_text(encoding="utf-8"))[model]
    unpickled = pickle.loads(gzip.decompress((SAVED / f"format-1-{model}.pickle.gz").read_bytes()))
    unpickled.save(tmp_path / "again")
    for fit in [
        unpickled,
        pickle.loads(pickle.dumps(unpickled)),
        cbate_nb.CBATE.load(tmp_path / "again"),
    ]:
        summary = fit.summary().to_dict()
        for key, value in expected["summary"].items():
            if key == "balance":
                assert summary[key]["after"] == pytest.approx(value["after"])
            else:
                assert summary[key] == pytest.approx(value), key
        assert fit.effect(parts[0][:3]) == pytest.approx(expected["effects"])
        assert fit.sensitivity().e_value == pytest.approx(expected["e_value"])
        assert fit.sensitivity().limit_e_value == pytest.approx(expected["limit_e_value"])
        assert "E-value" in cbate_nb.report.render(fit)


def test_everything_public_imports_from_the_package():
    assert all(inspect.getdoc(getattr(cbate_nb, name)) for name in cbate_nb.__all__)
