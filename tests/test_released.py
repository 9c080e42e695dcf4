"""What programs and pickles from earlier releases rely on.

released-api.json lists caec44f, and released-de5674b.json that release. released-3de6ff9.json has
only the names that de5674b lacks, or has with other arguments.
"""

import copy
import gzip
import inspect
import json
import pickle
import subprocess
import sys
from dataclasses import replace
from functools import reduce
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cbate_nb
from cbate_nb._moved import MOVED, RENAMED
from cbate_nb.balance import blocks
from cbate_nb.cli import main

SAVED = Path(__file__).parent / "saved"
KINDS = {"CBATE": "nam", "SurvivalEffect": "survival", "DoseResponse": "dose"}
RECORDS = {"Record": "CBATE", "SurvivalRecord": "SurvivalEffect", "DoseRecord": "DoseResponse"}

# These exist, but take other arguments.
OTHER_ARGUMENTS = {
    # Only the package builds them.
    "de5674b": {*RECORDS, "Intake", "Intake.of", "Learned", "Treatment"},
    # They take the arguments that de5674b gave them.
    "3de6ff9": {"Record", "refine", "gather_scores", "pool_arms", "complete"},
    "caec44f": set(),
}
GONE = {
    "de5674b": {"Intake.sample", "Intake.people"},
    # Experiments are labelled by their commit, and not by a digest of their code.
    "3de6ff9": {
        "code_digest",
        "digest_of",
        "Benchmark.functions",
        "Journal.describe",
        "Journal.relabel",
    },
    "caec44f": set(),
}


def read(name):
    return json.loads((SAVED / f"released-{name}.json").read_text(encoding="utf-8"))


def first_release():
    listed, modules = read("api"), {}
    for path, arguments in listed["names"].items():
        module, name = path.split(".", 1)
        modules.setdefault(module, {})[name] = None if arguments is None else " ".join(arguments)
    return {"flags": listed["flags"], "summaries": {"CBATE": listed["summary"]}, "modules": modules}


RELEASES = {"caec44f": first_release(), "3de6ff9": read("3de6ff9"), "de5674b": read("de5674b")}
each_release = pytest.mark.parametrize("release", RELEASES)


def earlier(module):
    return cbate_nb if module == "__init__" else import_module(f"cbate_nb.{module}")


@pytest.fixture(scope="module")
def fits():
    return {
        name: getattr(cbate_nb, name).load(SAVED / f"format-5-{kind}.cbate")
        for name, kind in KINDS.items()
    }


def binds(function, released):
    # A star marks a keyword-only argument, and an equals sign one with a default.
    positional = [name.rstrip("=") for name in released if not name.startswith("*")]
    keywords = [name.strip("*=") for name in released if not name.startswith("**")]
    required = [name.lstrip("*") for name in released if name[-1] != "=" and name[:2] != "**"]
    signature = inspect.signature(function)
    if any(each.kind is each.VAR_POSITIONAL for each in signature.parameters.values()):
        return True
    try:
        signature.bind(**dict.fromkeys(keywords))
        signature.bind(**dict.fromkeys(required))
        return list(signature.bind_partial(*positional).arguments) == positional
    except TypeError:
        return False


def look_up(module, name, fits):
    owner, _, member = name.partition(".")
    found = getattr(earlier(module), owner)
    if not member or hasattr(found, member):
        return reduce(getattr, name.split("."), earlier(module))
    if owner in RECORDS:
        value = getattr(fits[RECORDS[owner]].record_, member)
        return value.__func__ if inspect.ismethod(value) else value
    # A field without a default is only declared.
    return next(each for each in found.__mro__ if member in inspect.get_annotations(each))


@each_release
def test_every_name_and_argument_still_works(release, fits):
    gone, changed = set(), set()
    for module, names in RELEASES[release]["modules"].items():
        for name, arguments in names.items():
            try:
                found = look_up(module, name, fits)
            except (ImportError, AttributeError, StopIteration):
                gone.add(name)
                continue
            if arguments is not None and not binds(found, arguments.split()):
                changed.add(name)
    assert gone == GONE[release]
    assert changed == OTHER_ARGUMENTS[release]


def test_the_tables_hide_nothing_real():
    package = Path(cbate_nb.__file__).parent
    assert not [name for name in MOVED if (package / f"{name.replace('.', '/')}.py").exists()]
    for module, _, name in (path.rpartition(".") for path in RENAMED):
        getattr(earlier(module), name)
        if module not in MOVED:
            assert type(earlier(module)) is ModuleType and name not in vars(earlier(module))
            assert find_spec(f"cbate_nb.{module}").loader.get_source(f"cbate_nb.{module}")


def test_earlier_paths_load_no_more_than_is_asked_for():
    code = """
import sys
from cbate_nb import energy_weights, read_study
from cbate_nb.balance import overlap
from cbate_nb.weighting import Weighting
assert not hasattr(overlap, "no_such_name") and "torch" not in sys.modules
from cbate_nb import *
assert "cbate_nb._released" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("module", ["overlap", "balance.overlap"])
def test_star_imports_bring_earlier_names(module):
    exec(f"from cbate_nb.{module} import *", names := {})
    assert {"overlap_concerns", "size_concerns"} <= set(names)
    assert "fit_record" not in names


def test_a_moved_module_can_be_sent_to_a_worker():
    assert pickle.loads(pickle.dumps(earlier("weighting"))) is earlier("weighting")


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


@each_release
def test_every_flag_is_still_offered(release, capsys):
    for command, flags in RELEASES[release]["flags"].items():
        with pytest.raises(SystemExit):
            main([command, "--help"])
        offered = capsys.readouterr().out.replace(",", " ").split()
        assert set(flags) <= set(offered), command


@each_release
def test_the_summaries_keep_their_keys(release, fits):
    for name, keys in RELEASES[release]["summaries"].items():
        assert set(keys) <= set(fits[name].summary().to_dict()), name


def test_records_are_instances_of_their_earlier_classes(fits):
    from cbate_nb.effects.curves import SurvivalRecord
    from cbate_nb.effects.record import Record

    assert [isinstance(fit.record_, SurvivalRecord) for fit in fits.values()] == [0, 1, 0]
    in_time = fits["SurvivalEffect"].record_.of("restricted_mean")
    assert isinstance(in_time, Record) and not isinstance(in_time, SurvivalRecord)


def test_learned_attributes_can_be_assigned(fits):
    fit = copy.deepcopy(fits["CBATE"])
    fit.estimate_, fit.warnings_ = 1.5, ["A doubt."]
    fit.notes_.append("A note.")
    fit.warnings_.append("Another.")
    fit.settings_ = fit.settings_ | {"progress": False}
    fit.source_["file"] = "study.csv"
    summary = fit.summary()
    assert (summary.estimate, summary.warnings) == (1.5, ["A doubt.", "Another."])
    assert "A note." in summary.notes and fit.record_.source["file"] == "study.csv"


@pytest.mark.filterwarnings("ignore")
def test_fits_from_a_dictionary_match_the_estimators(parts):
    X, treated, outcome = parts
    fixed = earlier("effects.record").FIXED_SETTINGS

    fit = cbate_nb.CBATE(steps=20).fit(*parts)
    sample = fit.record_.sample
    record = earlier("steps").fit_record(fit.get_params(), sample, "score", fit.outcome_)
    assert record.estimate == pytest.approx(fit.estimate_)
    design = earlier("steps").design_weights(fit.settings_, sample)
    assert design.weights == pytest.approx(fit.design_weights_)
    errors = earlier("steps").standard_errors(record.scores, record.weighting)
    assert errors == pytest.approx((fit.stderr_, fit.sample_stderr_))

    fit = cbate_nb.SurvivalEffect(6).fit(X, treated, outcome, np.arange(len(X)) % 3 > 0)
    data = (fit.record_.sample, fit.record_.follow_up)
    record = earlier("survival_steps").fit_survival(fixed | fit.get_params(), *data)
    assert record.estimate == pytest.approx(fit.estimate_)

    fit = cbate_nb.DoseResponse().fit(X.drop(columns="age"), X["age"], outcome)
    data = (fit.record_.sample, X["age"].to_numpy(), "score", outcome.to_numpy())
    record = earlier("dose_steps").fit_doses(fixed | fit.get_params(), *data)
    assert record.estimate == pytest.approx(fit.record_.estimate)
    design = earlier("balance.dose_weights").balance_doses(*data[:2], solver="auto")
    assert design.weights == pytest.approx(fit.design_weights_)


def test_checks_return_sentences_without_the_encoders_own(parts):
    X, treated, outcome = parts
    X = X.assign(leak=outcome + X["age"] / 1000, survey_weight=X["age"] ** 2)
    sample = earlier("study.sample").Sample.read(X, treated, None, None, 5)
    assert sample.encoder.concerns
    sentences = earlier("study.sample").sample_concerns(sample, ("score", outcome.to_numpy()))
    assert any("'leak'" in sentence for sentence in sentences)
    assert not set(sentences) & set(sample.encoder.concerns)


def test_an_interval_table_gets_p_values_and_ratios():
    contrasts = earlier("effects.contrasts")
    table = contrasts.interval_table(np.ones(1), np.full(1, 0.5), 2, pd.Index(["a"]))
    ratios = contrasts.with_p_values(table, np.inf, logged=True)
    assert table.loc["a"].tolist() == [1, 0.5, 0, 2]
    expected = [np.e, np.e / 2, 1, np.e**2, 2 * stats.norm.sf(2)]
    assert ratios.loc["a"].tolist() == pytest.approx(expected)


def test_a_program_can_change_the_sections_of_a_report(fits):
    report, page, fit = earlier("present.report"), earlier("present.page"), fits["CBATE"]
    ax = page.canvas(2).subplots()
    columns = pd.MultiIndex.from_tuples([("before", "<arm>")])
    own = [
        page.paragraph("a < b"),
        page.picture(ax, "Empty."),
        page.grouped_table(pd.DataFrame([[1]], ["region: east"], columns), ["region"]),
    ]
    summary = replace(fit.summary(), warnings=["A doubt."])
    sections = report.usual_sections(fit.record_, summary, None)
    html = report.page_of(summary, {**sections, "Balance": list, "Mine": lambda: own})
    assert all(text in html for text in ["A doubt.", "E-value", "<h2>Mine</h2>", "a &lt; b"])
    assert "&lt;arm&gt;" in html and ">east<" in html
    assert "<h2>Balance</h2>" not in html and "<h2>Subgroups</h2>" not in html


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
        assert "estimate_" in dir(fit)


def test_everything_public_imports_from_the_package():
    assert all(inspect.getdoc(getattr(cbate_nb, name)) for name in cbate_nb.__all__)


def test_a_column_of_row_names_can_still_be_excluded(data, tmp_path):
    data.to_csv(path := tmp_path / "study.csv", index_label="rownames")
    study = cbate_nb.read_study(path, "drug", "score", exclude=["rownames"])
    assert list(study.X) == ["age", "dose", "region", "smoker"]
