"""A column has one type, whatever stored it."""

from datetime import date
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pyarrow import parquet
from rdata.conversion import convert_python_to_r_data
from rdata.unparser import unparse_file

from cbate_nb import CBATE, read_study
from cbate_nb.cli import main
from cbate_nb.study import features
from cbate_nb.study.sample import Sample

read = partial(read_study, treatment="t", outcome="y")
ROWS = 60
TABLE = pd.DataFrame({"t": np.arange(ROWS) % 2, "y": np.arange(ROWS) % 7 / 4})


def r_data(table, path, attributes):
    """Write `table` for R, giving its columns these `attributes`, which no library can write."""
    data = convert_python_to_r_data(table)
    for name, given_attributes in attributes.items():
        column = data.object.value[list(table).index(name)]
        for key, text in given_attributes.items():
            entry = convert_python_to_r_data(pd.Categorical(["a"])).object.attributes.value[1]
            entry.tag.value.value, entry.value[0].value[0].value = key.encode(), text.encode()
            entry.value = (entry.value[0], column.attributes or entry.value[1])
            column.attributes, column.info.attributes = entry, True
        column.info.object = "class" in given_attributes
    unparse_file(path, data)


def in_single_precision(table):
    return table.astype({"measure": "float32"})


def for_r(table, path):
    days = (table["day"] - pd.Timestamp("1970-01-01")).dt.days.astype(float)
    types = {"measure": float, "gene": "string[python]", "town": "string[python]"}
    r_data(in_single_precision(table).astype(types).assign(day=days), path, DATE)


def for_stata(table, path):
    typed = in_single_precision(table).astype({"visits": "Int16"})
    typed.fillna({"gene": "", "town": ""}).to_stata(
        path,
        write_index=False,
        version=118,
        convert_dates={"day": "td"},
        value_labels={"visits": {0: "None"}},
    )


def without_pandas_types(table, path):
    parquet.write_table(pa.table(table).replace_schema_metadata(None), path)


def for_arrow(table, path):
    decimals = [None if np.isnan(value) else Decimal(str(value)) for value in table["measure"]]
    typed = table.assign(measure=decimals, day=table["day"].dt.date).astype({"visits": "Int64"})
    without_pandas_types(typed, path)


def with_dates(write):
    def as_dates(table, path):
        days = [None if pd.isna(day) else day.date() for day in table["day"]]
        write(table.fillna({"gene": "", "town": ""}).assign(day=days), str(path))

    return as_dates


DATE = {"day": {"class": "Date"}}
WRITERS = {
    "plain.csv": lambda table, path: table.to_csv(path, index=False),
    "european.csv": lambda table, path: table.to_csv(
        path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y"
    ),
    "book.xlsx": lambda table, path: table.to_excel(path, index=False),
    "single.parquet": lambda table, path: in_single_precision(table).to_parquet(path),
    "arrow.parquet": for_arrow,
    "stata.dta": for_stata,
    "spss.sav": with_dates(pyreadstat.write_sav),
    "spss.por": with_dates(pyreadstat.write_por),
    "sas.xpt": with_dates(pyreadstat.write_xport),
    "r.rds": for_r,
}


@settings(max_examples=8, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32 - 1), decimals=st.integers(1, 3), missing=st.floats(0, 0.3))
def test_one_table_gives_one_sample_in_every_format(tmp_path_factory, seed, decimals, missing):
    rng = np.random.default_rng(seed)
    columns = {
        "measure": rng.normal(6, 2, ROWS).round(decimals),
        "visits": rng.integers(0, 40, ROWS).astype(float),
        "gene": rng.choice(["AA", "Aa", "aa"], ROWS).astype(object),
        "town": rng.choice(["01067", "04109", "80331"], ROWS).astype(object),
        "day": pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 300, ROWS), "D"),
    }
    table = TABLE.join(pd.DataFrame(columns).mask(rng.random((ROWS, 5)) < missing))
    low, day = table["measure"].dropna().sort_values().iloc[3], table["day"].max().date()
    kept = table[(table["measure"] >= low) & (table["day"] < str(day))]
    expected = Sample.read(kept.iloc[:, 2:-1], kept["t"], None, ["town"], 1)
    for name, write in WRITERS.items():
        write(table, path := tmp_path_factory.mktemp("formats") / name)
        study = read(path, exclude=["day"], where=f"measure >= {low} and day < {day}")
        found = Sample.read(study.X.rename(columns=str.lower), study.treatment, None, None, 1)
        assert found.encoder.features == expected.encoder.features, name
        np.testing.assert_array_equal(found.values, expected.values, name)
        assert study.outcome.tolist() == kept["y"].tolist(), name


LONG = [2**60 + row // 2 for row in range(ROWS)]


def long_in_r(table, path):
    bits = np.array(LONG).view(float)
    r_data(table.assign(id=bits), path, {"id": {"class": "integer64", "label": "Household"}})


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.rds"])
def test_long_identifiers_are_not_rounded(tmp_path, name):
    table = TABLE.assign(x=TABLE["y"] ** 2, id=pd.array([None, *LONG[1:]], "Int64"))
    writers = {"a.csv": WRITERS["plain.csv"], "a.rds": long_in_r}
    writers.get(name, without_pandas_types)(table, path := tmp_path / name)
    assert read(path, clusters="id", drop_missing=True).clusters.tolist()[-59:] == LONG[1:]
    assert len(read(path, where=f"id == {LONG[-1]}").X) == 2
    assert name != "a.rds" or read(path).titles == {"id": "Household"}


@pytest.mark.parametrize(
    "labels",
    [["1.1", "1.10"], ["7", "007"], ["a1", "A1"], ["1e3", "1000"], ["9" * 30, "9" * 29 + "8"]],
)
def test_cluster_labels_are_not_merged(tmp_path, labels):
    TABLE.assign(x=TABLE.index, id=labels * 30).to_csv(path := tmp_path / "a.csv", index=False)
    assert read(path, clusters="id").clusters.nunique() == 2


def test_genotypes_stay_apart_in_every_role_and_a_stray_spelling_is_joined(tmp_path):
    gene, sex = ["AA", "Aa", "aa"] * 20, ["male", *["Male"] * 29, *["Female"] * 30]
    TABLE.assign(gene=gene, sex=sex).to_csv(path := tmp_path / "a.csv", index=False)
    study = read(path)
    assert study.X["gene"].tolist() == gene and set(study.X["sex"]) == {"Male", "Female"}
    assert ["'sex'" in note for note in study.notes] == [True]
    assert set(read(path, where="gene == Aa").X["gene"]) == {"Aa"}
    assert read(path, missing=["gene=aa"]).X["gene"].isna().sum() == 20
    arms = Sample.read(TABLE, gene, None, None, 10, reference="aa")
    assert arms.treatment.labels[0] == "aa" and np.bincount(arms.treated).tolist() == [20] * 3


@pytest.fixture
def stages(tmp_path):
    """A factor of 0 to 4, stored as the codes 1 to 5, and a count with one missing value."""
    cigarettes = pd.array([None, 77, *range(ROWS - 2)], "Int16")
    TABLE.assign(stage=1 + TABLE.index % 5, cigarettes=cigarettes).to_stata(
        path := tmp_path / "a.dta",
        write_index=False,
        value_labels={"stage": {k + 1: str(k) for k in range(5)}, "cigarettes": {77: "Refused"}},
    )
    return path


def test_a_value_that_is_a_code_and_a_label_must_say_which(stages):
    for where in ["stage == 2", "stage in 2, 3", "stage >= 2"]:
        with pytest.raises(ValueError, match="cannot tell"):
            read(stages, where=where)
    for where, kept in {"== '2'": "2", "== 2.0": "1", "== 0": "0", "> '3'": "4"}.items():
        assert set(read(stages, where=f"stage {where}").X["stage"]) == {kept}
    blanked = read(stages, missing=["stage=2"])
    assert set(blanked.X["stage"].dropna()) == set("0134")
    assert any("both a code" in note and "write 2.0" in note for note in blanked.notes)


def test_a_labelled_integer_with_a_missing_value_is_a_number(stages):
    assert read(stages).X["cigarettes"].dropna().tolist() == list(range(ROWS - 2))
    assert len(read(stages, where="cigarettes >= 50").X) == 8


def test_a_filter_on_times_takes_a_date_as_the_whole_day(tmp_path):
    times = pd.date_range("2021-01-01", periods=ROWS, freq="6h", tz="Asia/Tokyo")
    TABLE.assign(x=TABLE.index, seen=times).to_parquet(path := tmp_path / "a.parquet")
    for where, rows in {"<= 2021-01-02": 8, "== 2021-01-02": 4, "< '2021-01-02 07:00'": 6}.items():
        assert len(read(path, where=f"seen {where}").X) == rows
    with pytest.raises(ValueError, match="year first"):
        read(path, where="seen > 01/02/2021")


def test_dates_in_text_are_matched_as_written_or_refused_if_unclear(tmp_path):
    days = {"clear": ["01/02/2021", "13/02/2021"] * 30, "unclear": "01/02/2021"}
    TABLE.assign(**days).to_csv(path := tmp_path / "a.csv", index=False)
    assert len(read(path, where="clear == 01/02/2021").X) == 30
    assert read(path).X["clear"].iloc[0].date() == date(2021, 2, 1)
    with pytest.raises(ValueError, match="clearly dates"):
        read(path, where="unclear > 2021-01-15")


@pytest.mark.parametrize("name", ["plain.csv", "european.csv", "book.xlsx", "single.parquet"])
def test_a_placeholder_date_can_be_made_missing(tmp_path, name):
    days = pd.to_datetime(["1900-01-01", "2021-05-21"] * 30)
    WRITERS[name](TABLE.assign(measure=0.5, day=days), path := tmp_path / name)
    assert read(path, missing=["day=1900-01-01"]).X["day"].isna().tolist() == [True, False] * 30


def test_times_in_text_keep_their_own_clock(tmp_path):
    times = ["2021-01-01 23:00:00-05:00", "2021-01-02T01:00:00Z"] * 30
    TABLE.assign(seen=times).to_csv(path := tmp_path / "a.csv", index=False)
    assert len(read(path, where="seen < 2021-01-02").X) == 30


def test_parquet_values_of_other_kinds_become_text(tmp_path):
    odd = {"code": [b"a", b"b"] * 30, "tags": [["x"], ["x", "y"], []] * 20}
    TABLE.assign(**odd).to_parquet(path := tmp_path / "a.parquet")
    assert read(path).X.nunique().tolist() == [2, 3] and read(path).X["code"].iloc[0] == "a"


@pytest.mark.parametrize("version", [5, 8])
def test_each_table_of_a_transport_file_is_read_alone(tmp_path, version):
    members = []
    for name, rows in {"WHOLE": ROWS, "PILOT": 25}.items():
        table, path = TABLE.assign(x=TABLE.index)[:rows], tmp_path / "a.xpt"
        pyreadstat.write_xport(table, str(path), file_format_version=version, table_name=name)
        members.append(path.read_bytes())
    path.write_bytes(members[0] + members[1][240:])  # The file's own header has 240 bytes.
    with pytest.raises(ValueError, match="'WHOLE', 'PILOT'.*--sheet"):
        read(path)
    assert [len(read(path, sheet=name).X) for name in ["WHOLE", "PILOT"]] == [ROWS, 25]


def test_an_r_workspace_with_other_objects(tmp_path):
    objects = {"numbers": np.arange(3.0), "study": TABLE.assign(x=TABLE.index)}
    rdata.write_rda(path := tmp_path / "a.RData", objects)
    assert len(read(path).X) == ROWS


def test_a_librarys_error_is_not_blamed_on_the_data(data, parts, tmp_path, monkeypatch, capsys):
    def broken(*_):
        raise ValueError("One of max or min must be given")

    monkeypatch.setattr(features, "winsorising_limits", broken)
    with pytest.raises(ValueError, match="One of max") as caught:
        CBATE().fit(*parts)
    assert caught.traceback[-1].name == "broken"
    data.to_csv(path := tmp_path / "a.csv", index=False)
    assert main(["estimate", str(path), "--treatment", "drug", "--outcome", "score"]) == 1
    assert "not in your data" in capsys.readouterr().err
