"""No row of a table is lost or misread, and an `!include` picks rows by their values and dates."""

import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import ddsl_xp as dx


@pytest.fixture
def include(tmp_path):
    def read(keys="", text=None, file="x.csv"):
        if text is not None:
            (tmp_path / file).write_text(text, encoding="utf-8")
        entry = f"x: !include {{file: {file}, {keys}}}"
        (tmp_path / "model.yaml").write_text(f"base: buffer_stock\ncalibration:\n  {entry}\n  R: 1 + 0*sum(x)")
        return dx.load(tmp_path).parameters["x"].tolist()

    return read


MISSING = [
    "n.a.",
    "N. A.",
    "k.A.",
    "n/d",
    "<NA>",
    "(NA)",
    "(D)",
    "missing",
    "not available",
    ".a",
    "#NV",
    "#¡VALOR!",
    "*",
]


@pytest.mark.parametrize("word", MISSING)
@pytest.mark.parametrize(
    ("text", "line"), [("y\n{}\n1.2\n1.3", 2), ("{}\n1.2\n1.3", 1), ("age,y\nyoung,{}\nold,2.5\nolder,3", 2)]
)
def test_a_missing_first_value_is_no_heading(include, word, text, line):
    with pytest.raises(dx.ModelError, match=f"x.csv:{line}: .* fill in the missing value"):
        include(text=text.format(word))


@pytest.mark.parametrize(
    "text", ["y\nausente\n1.5\n2.5", "y\nausente\n1,5\n2,5", "age,y\nyoung,xx\nold,1.5\nolder,2.5"]
)
def test_any_other_word_under_a_heading_is_warned_of(include, text):
    with pytest.warns(dx.ModelWarning, match="x.csv:2: .* is taken for a second heading"):
        assert include(text=text) == [1.5, 2.5]
    with pytest.raises(dx.ModelError, match="x.csv:2: '.*' is not a number"):
        include("column: y", text)


def test_titles_and_labels_are_not_missing_values(include):
    assert include(text="Pay\n\ny\n1,5\n2,5") == [1.5, 2.5]
    assert include(text="Missing persons\nstatus,y\nknown,1\nunknown,2\nnone,3") == [1, 2, 3]
    with pytest.raises(dx.ModelError, match="x.csv:2: 'n.a.'"):
        include(text="y,z\nn.a.,1\nn.a.,2")


@pytest.mark.parametrize(
    ("text", "line"),
    [("y\n1\n\n2\n3", 3), ("y\n\n1\n2\n3", 2), ("y,z\n1,4\n,\n2,5\n3,6", 3), ("y,z\n,\n1,4\n2,5\n3,6", 2)],
)
def test_an_empty_row_under_a_named_column(include, text, line):
    with pytest.warns(dx.ModelWarning, match=f"x.csv:{line}: this row is skipped"):
        assert include("column: y", text) == [1, 2, 3]


def test_rows_that_shift_nothing_are_skipped_in_silence(include):
    assert include("column: y", "y\n\n1\n\n2\n\n") == [1, 2]
    assert include("column: y", "y\n-----\n1\n# revised\n2") == [1, 2]
    assert include("index: age", "age,y\n25,1\n\n26,2\n27,3") == [1, 2, 3]


@pytest.mark.parametrize(
    ("rows", "values", "doubt"),
    [
        ("31.200;0,998\n32.950;0,997", [31200, 32950], "read as 31200"),
        ("31.200;0,998\n950;0,997", [31200, 950], "read as 31200"),
        ("31.200;1\n32.950;2", [31.2, 32.95], "read as 31.2;"),
        ("1.025;0,998\n1,03;0,997", [1.025, 1.03], "read as 1.025"),
        ("31.200;1\n1.032.950;2", [31200, 1032950], None),
        ("31.200;1\n32.950,5;2", [31200, 32950.5], None),
        ("31,200;1\n32,950.5;2", [31200, 32950.5], None),
        ("31 200;1\n32'950;2", [31200, 32950], None),
        ("1.025;0,998\n1.5;0,997", [1.025, 1.5], None),
        ("1.025;0.998\n1.031;0.997", [1.025, 1.031], None),
        ("1,025;0,998\n1,031;0,997", [1.025, 1.031], None),
    ],
)
@pytest.mark.parametrize("keys", ["", "column: y"])
def test_a_mark_of_thousands_or_of_decimals(include, recwarn, keys, rows, values, doubt):
    found = include(keys, f"y;z\n{rows}")
    assert (found if keys else [row[0] for row in found]) == values
    messages = [str(each.message) for each in recwarn if each.category is dx.ModelWarning]
    assert [doubt in x and "x.csv:2" in x for x in messages] == [True] * bool(doubt)


def workbook(path, rows, *edits):
    """With the edits to its XML that other programs would have made."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    for old, new in edits:
        assert any(re.search(old, xml) for xml in members.values())
        members = {name: re.sub(old, new, xml) for name, xml in members.items()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, xml in members.items():
            archive.writestr(name, xml)


NO_RESULT = r"<v ?/>|<v></v>"


@pytest.mark.parametrize("edits", [[], [(NO_RESULT, "<v>0</v>")]])
@pytest.mark.parametrize("keys", ["", "column: y"])
@pytest.mark.parametrize(("column", "line"), [([1, "=A2*2", "=A3*2"], 3), (["=A3/2", 2, 4], 2)])
def test_a_formula_without_its_result_is_refused(tmp_path, include, edits, keys, column, line):
    workbook(tmp_path / "x.xlsx", [["y"], *zip(column)], *edits)
    with pytest.raises(dx.ModelError, match=f"x.xlsx:{line}: the formula `=A.*` has no stored result"):
        include(keys, file="x.xlsx")


def test_formulas_that_have_results_or_are_not_taken(tmp_path, include):
    workbook(tmp_path / "x.xlsx", [["y"], [1], ["=A2*2"]], (NO_RESULT, "<v>2</v>"))
    assert include(file="x.xlsx") == [1, 2]
    workbook(tmp_path / "x.xlsx", [["y"], [1], ["=A2-1"]], (NO_RESULT, "<v>0</v>"), (' fullCalcOnLoad="1"', ""))
    assert include(file="x.xlsx") == [1, 0]
    workbook(tmp_path / "x.xlsx", [["y"], [1], [2], ['=""']], ('r="A4"', 'r="A4" t="str"'))
    assert include(file="x.xlsx") == [1, 2]
    workbook(tmp_path / "x.xlsx", [["y", "z", "note"], [1.125, "=A2", "0,5"], [2.125, "=A3", "0,7"]])
    assert include("column: y", file="x.xlsx") == [1.125, 2.125]


@pytest.mark.parametrize("stated", ["A1", "A1:B2", "A1:A4", "A1:XFD1048576"])
def test_the_size_that_a_workbook_states_is_not_believed(tmp_path, include, stated):
    workbook(tmp_path / "x.xlsx", [["y", "z"], [1, 2], [3, 4], [5, 6]], ('ref="A1:B4"', f'ref="{stated}"'))
    assert include(file="x.xlsx") == [[1, 2], [3, 4], [5, 6]]


LIVES = pd.DataFrame(
    [
        (year, sex, age, year - 2019 + age / 10 + (sex == "M") / 100)
        for year in (2019, 2020)
        for sex in "FM"
        for age in (2, 0, 1)
    ],
    columns=["Year", "sex", "x", "q"],
).round(2)
WRITERS = {
    "x.csv": lambda path: path.write_text("Period life tables, by year\n,,,o\n" + LIVES.to_csv(index=False)),
    "x.xlsx": lambda path: LIVES.to_excel(path),
    "x.dta": lambda path: LIVES.to_stata(path),
    "x.json": lambda path: LIVES.to_json(path, orient="records"),
    "x.npz": lambda path: np.savez(path, **{name: LIVES[name].tolist() for name in LIVES}),
}


@pytest.mark.parametrize("file", WRITERS)
def test_rows_by_their_values(tmp_path, include, file):
    WRITERS[file](tmp_path / file)
    assert include("column: q, index: x, from: 1, where: {Year: 2020, sex: M}", file=file) == [1.11, 1.21]
    assert include("column: q, where: {x: [0, 1], sex: f}", file=file) == [0, 0.1, 1, 1.1]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("index: x", "x.csv:6: `x` is 0 in two rows; .* `where"),
        ("where: {Year: 2021}", "has `Year` equal to 2021; it runs from 2019 to 2020"),
        ("where: {Year: [2020, 2021]}", "equal to 2021"),
        ("where: {sex: W}", "equal to W; known: F, M"),
        ("where: {Yaer: 2020}", "did you mean `Year`"),
        ("where: Year == 2020", "as in `where: {Year: 2020}`"),
        ("where: {Year: }", "give `Year` a value"),
    ],
)
def test_a_filter_that_finds_nothing_is_refused(include, keys, cause):
    with pytest.raises(dx.ModelError, match=cause):
        include(f"column: q, {keys}", LIVES.to_csv(index=False))


def test_a_row_that_lacks_its_group_is_warned_of(include):
    with pytest.warns(dx.ModelWarning, match="x.csv:3: this row has no `Year`"):
        assert include("where: {Year: 2020}", "Year,y\n2020,1\n,2\n2021,3") == [1]


QUARTERS = pd.DataFrame({"date": pd.date_range("2019-01-01", periods=12, freq="QS"), "y": np.arange(12.0)})[::-1]


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%Y/%m/%d", "%Y-%m-%d 00:00:00", "%d.%m.%Y", "%Y-%m", "%YM%m", "%b %Y", "%d%b%Y", "%YQ%q", "Q%q %Y"],
)
def test_rows_by_date(include, form):
    text = QUARTERS.assign(date=QUARTERS.date.dt.to_period("Q").dt.asfreq("D", "start").dt.strftime(form)).to_csv()
    assert include("column: y, index: date", text) == list(range(12))
    for ends in ("from: 2020, to: 2020", "from: 2020-01-01, to: 2020-12-31", "from: 2020Q1, to: 2020-10"):
        assert include(f"column: y, index: date, {ends}") == [4, 5, 6, 7]
    assert include("column: y, index: date, where: {date: 2021}") == [8, 9, 10, 11]


@pytest.mark.parametrize("file", ["x.xlsx", "x.dta"])
def test_dates_that_are_stored_as_dates(tmp_path, include, file):
    (QUARTERS.to_excel if file == "x.xlsx" else QUARTERS.to_stata)(tmp_path / file)
    assert include("column: y, index: date, from: 2021-04-01, to: 2021", file=file) == [9, 10, 11]


def test_a_column_shows_whether_its_days_come_first(include):
    assert include("index: d, from: 2020-02", "d,y\n2/29/2020,2\n1/31/2020,1\n3/31/2020,3") == [2, 3]
    assert include("index: d, from: 2020-02", "d,y\n29/2/2020,2\n31/1/2020,1\n31/3/2020,3") == [2, 3]
    assert include("index: d, to: 2020", "d,y\n7/1/2020,1\n10/1/2020,2\n1/1/2021,3") == [1, 2]
    with pytest.raises(dx.ModelError, match="7/1/2020 in .* may have its day or its month first"):
        include("index: d, from: 2020-10")


@pytest.mark.parametrize(
    ("keys", "last", "cause"),
    [
        ("from: 2019", "2020-03-01", "`from` is 2019, but `d` runs from 2020-01-01 to 2020-03-01"),
        ("to: 2020-04", "2020-03-01", "`to` is 2020-04, but"),
        ("from: 01/02/2020", "2020-03-01", "may have its day or its month first"),
        ("from: 25", "2020-03-01", "25 is no date"),
        ("", "2020-02-30", "x.csv:4: '2020-02-30' is not a date"),
        ("", "2020-02-01", "x.csv:4: `d` is 2020-02-01 in two rows"),
    ],
)
def test_dates_that_could_mislead_are_refused(include, keys, last, cause):
    with pytest.raises(dx.ModelError, match=cause):
        include(f"index: d, {keys}", f"d,y\n2020-01-01,1\n2020-02-01,2\n{last},3")


def test_a_missing_date_is_warned_of_and_a_weekend_is_not(include):
    with pytest.warns(dx.ModelWarning, match="no row where `d` is 2020-07"):
        assert include("index: d", "d,y\n2020Q1,1\n2020Q2,2\n2020Q4,4") == [1, 2, 4]
    assert include("index: d", "d,y\n2020-01-02,1\n2020-01-03,2\n2020-01-06,3") == [1, 2, 3]
