"""A cell means what a person who reads the file would take it to mean."""

import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from cbate_nb.read.cells import FileOptions
from cbate_nb.read.cleaning import clean
from cbate_nb.read.files import read_cells
from cbate_nb.read.filters import passing_rows
from cbate_nb.read.formats import with_labels


def save(table, path):
    if path.suffix == ".xlsx":
        table.to_excel(path, index=False, engine="openpyxl")
    else:
        european = {"sep": ";", "decimal": ","} if path.suffix == ".txt" else {}
        table.to_csv(path, index=False, **european)
    return path


def cleaned(path, *names, **options):
    cells = read_cells(path, FileOptions(**options), expected=["drug", "score"])
    return clean(cells, names or None), cells.notes


def with_rows(table, *rows):
    return pd.concat([table.astype(object), pd.DataFrame(rows)], ignore_index=True)


@pytest.mark.parametrize("ending", ["csv", "txt", "xlsx"])
@pytest.mark.parametrize("column", ["region", "age"])
@pytest.mark.parametrize(
    "statistics", [{"Total": "sum"}, {"Mean": "mean", "SD": "std"}, {"Grand total:": "sum"}]
)
def test_summaries_under_the_data_are_left_out(data, tmp_path, ending, column, statistics):
    numbers = data.select_dtypes("number")
    rows = [{**numbers.agg(how).round(2), column: word} for word, how in statistics.items()]
    whole = with_rows(data, *rows, {"age": "Source: the clinic"})
    table, notes = cleaned(save(whole, tmp_path / f"a.{ending}"))
    pd.testing.assert_frame_equal(table.reset_index(drop=True), data, check_dtype=False)
    assert len(notes) == 1


@pytest.mark.parametrize("word", ["Total", "Average", "Sum"])
@pytest.mark.parametrize("rows", [1, 80])
def test_a_person_with_such_a_label_is_kept(data, tmp_path, word, rows):
    people = data.assign(region=data["region"].mask(data.index >= 240 - rows, word))
    people.loc[239, "age"] = round(people["age"][:-1].mean(), 1)
    table, notes = cleaned(save(people, tmp_path / "a.csv"))
    assert len(table) == 240 and not notes
    total = {**people.select_dtypes("number").sum(), "region": "Total"}
    assert len(cleaned(save(with_rows(people, total), tmp_path / "a.csv"))[0]) == 240


@pytest.mark.parametrize(
    ("cells", "missing"),
    [
        (["EU", "NA", "APAC", ""] * 10, [""]),
        (["mild", "-", "severe", "n/a"] * 10, ["n/a"]),
        (["+"] * 38 + ["-", "NA"], ["NA"]),
        (["EU", "APAC"] * 19 + ["NA", "-"], ["NA", "-"]),
        (["1.5", "-", "NA", "7"] * 10, ["-", "NA"]),
        (["1.5", "2", "-", "7", "unsure"] * 8, ["-"]),
        (["yes", "no", "-", "NA"] * 10, ["-", "NA"]),
        (["2021-03-04", "-"] * 20, ["-"]),
    ],
)
@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_a_dash_or_na_depends_on_its_company(data, tmp_path, cells, missing, ending):
    table, notes = cleaned(save(data[:40].assign(v=cells), tmp_path / f"a.{ending}"), "v")
    assert table["v"].isna().tolist() == [cell in missing for cell in cells] and not notes


def test_na_as_r_writes_it_is_a_category_until_it_is_made_missing(data, tmp_path):
    table = data.assign(region=data["region"].mask(data.index < 30))
    table.to_csv(path := tmp_path / "a.csv", index=False, na_rep="NA")
    assert (cleaned(path)[0]["region"] == "NA").sum() == 30
    assert cleaned(path, missing=["NA"])[0]["region"].isna().sum() == 30


def test_a_missing_code_goes_to_the_column_that_is_named_exactly(data, tmp_path):
    path = save(
        data[["drug", "score"]].assign(Rank=data["drug"], RANK=data["drug"]), tmp_path / "a.csv"
    )
    assert cleaned(path, missing=["Rank=1"])[0].isna().any().tolist() == [False, False, True, False]
    for name, cause in [("rank", "'Rank', 'RANK'"), ("scor", "'score'")]:
        with pytest.raises(ValueError, match=cause):
            cleaned(path, missing=[f"{name}=1"])


@pytest.mark.parametrize(("ending", "word"), [("dta", "refused"), ("parquet", "NA")])
def test_numbers_that_a_word_turned_into_text_are_numbers_again(data, tmp_path, ending, word):
    table, path = data[["drug", "score"]].assign(v=["1", "20", word] * 80), tmp_path / f"a.{ending}"
    table.to_stata(path) if ending == "dta" else table.to_parquet(path)
    found = cleaned(path, "v", missing=["refused"])[0]["v"]
    np.testing.assert_array_equal(found.to_numpy(), [1, 20, np.nan] * 80)


def labelled(data, path, labels):
    codes = np.resize(list(labels), len(data))
    pyreadstat.write_sav(data.assign(v=codes), str(path), variable_value_labels={"v": labels})
    table, notes = cleaned(path, "v")
    return codes, table["v"], notes


@pytest.mark.parametrize(
    ("code", "label", "is_missing"),
    [
        *[(9, label, True) for label in ["Refused", "DON’T KNOW", "Missing", "not asked", ".."]],
        *[(9, label, True) for label in ["Don't know/Not sure", "Prefer not to say", "No opinion"]],
        *[(-8, label, True) for label in ["inapplicable", "[-8] No answer", "Missing by design"]],
        *[(9, label, False) for label in ["Refused surgery", "Unknown primary tumour", "None"]],
        *[
            (2, label, False)
            for label in ["..", "-", "NA", "Not sure", "Declined", "Missing teeth"]
        ],
    ],
)
def test_a_code_is_missing_only_if_labelled_as_no_answer(data, tmp_path, code, label, is_missing):
    codes, found, notes = labelled(data, tmp_path / "a.sav", {1: "low", 3: "high", code: label})
    np.testing.assert_array_equal(found, np.where(is_missing & (codes == code), np.nan, codes))
    assert len(notes) == is_missing


def test_refusing_may_be_one_of_two_answers(data, tmp_path):
    codes, found, _ = labelled(
        data, tmp_path / "a.sav", {0: "Refused", 1: "Accepted", 9: "Missing"}
    )
    assert found.fillna(9).tolist() == codes.tolist() and found.isna().sum() == 80


@pytest.mark.parametrize("labels", [["Lake", "Lake", "Oak"], ["Lake", "lake", ""], [".."] * 3])
def test_codes_that_share_a_label_stay_apart(labels):
    codes = pd.Series([2.0, 0, 1, 2, np.nan])
    named = with_labels(codes, dict(enumerate(labels)))
    assert named.cat.codes.tolist() == [2, 0, 1, 2, -1]
    assert named.str.lower().nunique() == 3


@pytest.fixture
def edited(data, tmp_path):
    """Saves the data as a workbook, with merged cells or with formats for some cells."""

    def edit(table=data, merged=(), formats=()):
        book = openpyxl.load_workbook(path := save(table, tmp_path / "a.xlsx"))
        for block in merged:
            book.active.merge_cells(block)
        for block, layout in formats:
            for [cell] in book.active[block]:
                cell.number_format = layout
        book.save(path)
        return path

    return edit


def test_cells_merged_down_fill_their_rows_and_no_others(data, edited):
    region = data["region"].mask(data.index == 10)
    table, _ = cleaned(edited(data.assign(region=region), merged=["C2:C11"]))
    assert table["region"].fillna("").tolist() == [region[0]] * 10 + ["", *region[11:]]


def test_cells_merged_across_are_refused_unless_they_are_a_footnote(data, edited):
    with pytest.raises(ValueError, match="'smoker'.*merged"):
        cleaned(path := edited(merged=["C5:D5"]))
    assert cleaned(path, "region")[0]["region"].tolist() == data["region"].tolist()
    path = edited(with_rows(data, {"age": "A footnote"}), merged=["A242:F242"])
    assert cleaned(path, "score")[0]["score"].dropna().tolist() == data["score"].tolist()


def test_a_header_of_two_rows_is_read_from_its_lower_one(data, edited):
    table = pd.concat([pd.DataFrame([{"age": "years", "dose": "mg"}]), data])
    found, _ = cleaned(edited(table, merged=["A1:B1", "C1:C2", "D1:D2", "E1:E2", "F1:F2"]))
    assert list(found) == ["years", "mg", *list(data)[2:]] and len(found) == 240


def test_a_percentage_is_read_as_its_text_is(data, edited, tmp_path):
    shown = np.arange(240) / 4
    texts = save(data.assign(age=[f"{each}%" for each in shown]), tmp_path / "a.csv")
    path = edited(data.assign(age=shown / 100), formats=[("A2:A241", "0.00%")])
    pd.testing.assert_series_equal(cleaned(path)[0]["age"], cleaned(texts)[0]["age"])
    passing = passing_rows(read_cells(path), ["age > 10"])
    assert passing.tolist() == (shown > 10).tolist()
    literal = edited(data.assign(age=shown), formats=[("A2:A241", '0.00"%"')])
    assert cleaned(literal)[0]["age"].tolist() == shown.tolist()
    with pytest.raises(ValueError, match="'age'.*percentages"):
        cleaned(edited(data.assign(age=shown / 100), formats=[("A2:A99", "0%")]))


def test_the_old_format_is_read_as_it_is_shown():
    table, _ = cleaned(Path(__file__).parent / "files" / "shown.xls")
    assert table.to_dict("list") == {
        "drug": [True, False],
        "score": [12.5, 7],
        "site": ["North", "North"],
        "seen": list(pd.to_datetime(["2021-03-04", "2021-03-05"])),
    }


@pytest.mark.parametrize(
    ("stored", "expected"),
    [(b"><f>2+5</f><v>7</v>", 7), (b' t="str"><f>""</f><v></v>', np.nan)]
    + [(b"><f>2+5</f><v></v>", None), (b"><f>2+5</f><v>0</v>", None)],
)
def test_a_formula_is_its_result_or_is_refused(data, tmp_path, stored, expected):
    source = save(data.assign(age=["=2+5", *data["age"][1:]]), tmp_path / "source.xlsx")
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path := tmp_path / "a.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"><f>2\+5</f><v ?(/|></v)>", stored, old.read(name)))
    assert cleaned(path, "score")[0]["score"].tolist() == data["score"].tolist()
    if expected is None:
        with pytest.raises(ValueError, match="'age'.*formula"):
            cleaned(path)
    else:
        np.testing.assert_array_equal(cleaned(path)[0]["age"], [expected, *data["age"][1:]])
