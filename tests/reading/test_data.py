"""Data files as spreadsheets, pandas, Stata and MATLAB write them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from writing import close

import ddsl_xp as dx

AGES = pd.DataFrame({"age": [27, 25, 26, 28], "income": [1.3, 1.0, 1.15, 1.4], "survival": [0.995, 0.998, 0.997, 0.9]})
CHAIN = pd.DataFrame([[0.5, 0.5], [0.95, 0.05]], index=["idle", "busy"], columns=["busy", "idle"])


def included(folder, what, text=None):
    if text is not None:
        (folder / "x.csv").write_text(text, encoding="utf-8")
    (folder / "model.yaml").write_text(f"base: buffer_stock\ncalibration:\n  x: !include {what}\n  R: 1 + 0*sum(x)")
    return dx.load(folder).parameters["x"].tolist()


WRITERS = {
    "x.csv": lambda path: AGES.to_csv(path),
    "y.csv": lambda path: AGES.to_csv(path, sep=";", decimal=",", index=False, encoding="utf-16"),
    "x.txt": lambda path: path.write_text("A life table, 2019\n\n" + AGES.to_string(index=False).replace("28", "28+")),
    "x.xlsx": lambda path: AGES.to_excel(path, startrow=2, startcol=1),
    "x.dta": lambda path: AGES.astype("float32").to_stata(path),
    "x.npz": lambda path: np.savez(path, **AGES),
    "x.mat": lambda path: savemat(path, {name: AGES[name].to_numpy() for name in AGES}),
    **{f"{form}.json": lambda path: AGES.to_json(path, orient=path.stem) for form in ("columns", "records", "split")},
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_column_by_name_and_its_rows_by_key(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert included(tmp_path, f"{{file: {name}, column: income, index: age, from: 26, to: 28}}") == [1.15, 1.3, 1.4]
    assert included(tmp_path, f"{{file: {name}, column: income}}") == [1.3, 1.0, 1.15, 1.4]
    with pytest.raises(dx.ModelError, match="model.yaml:3: .* did you mean `income`"):
        included(tmp_path, f"{{file: {name}, column: incom}}")


@pytest.mark.parametrize(
    ("keys", "text", "cause"),
    [
        ("index: age, from: 20", "age,y\n25,1\n26,2", "`from` is 20, but `age` runs from 25 to 26"),
        ("index: age", "age,y\n25,1\n25,2", "x.csv:3: `age` is 25 in two rows"),
        ("column: y", "age,y\n25,\n26,2", "x.csv:2: an empty cell"),
        ("column: y", "y,y\n1,2", "two columns are called `y`"),
        ("column: y, from: 1", "y\n1", "name that too"),
        ("index: age", "age,y,z\n25,1,2", "say which `column`"),
    ],
)
def test_a_selection_that_could_shift_or_mislead_is_refused(tmp_path, keys, text, cause):
    with pytest.raises(dx.ModelError, match=cause):
        included(tmp_path, f"{{file: x.csv, {keys}}}", text)


def test_only_the_rows_taken_must_be_whole_and_a_missing_age_is_warned_of(tmp_path):
    with pytest.warns(dx.ModelWarning, match="no row where `age` is 27"):
        assert included(tmp_path, "{file: x.csv, index: age, from: 25}", "age,y\n24,NA\n25,1\n26,2\n28,3") == [1, 2, 3]


@pytest.mark.parametrize(
    "text",
    [
        CHAIN.to_csv(),
        "from,Busy,Idle\nidle,.5,.5\nbusy,.95,.05",
        '"busy" "idle"\n"idle" .5 .5\n"busy" .95 .05',
        ",2,1\n1,.5,.5\n2,.95,.05",
    ],
)
def test_a_matrix_is_aligned_by_its_labels(tmp_path, text):
    assert included(tmp_path, "x.csv", text) == [[0.5, 0.5], [0.05, 0.95]]


def test_a_data_frame_is_aligned_too():
    model = dx.load("incomplete_markets").with_parameters(n_e=2)
    close(model.with_parameters(Pi=CHAIN).parameters["Pi"], [[0.5, 0.5], [0.05, 0.95]])


def test_the_heading_that_pandas_gives_a_series(tmp_path):
    with pytest.warns(dx.ModelWarning, match="x.csv:1: `0` is taken for pandas' heading"):
        assert included(tmp_path, "x.csv", pd.Series([1.0, 1.5]).to_csv(index=False)) == [1, 1.5]
    with pytest.warns(dx.ModelWarning, match="x.csv:1: `0` is taken for data"):
        assert included(tmp_path, "x.csv", "0\n1.2\n1.5") == [0, 1.2, 1.5]


@pytest.mark.parametrize("text", ['y\n""\n1.2\n1.3', "y\n..\n1.2\n1.3", "y\n1.1.1\n1.2\n1.3", "age,y\n25,\n26,"])
def test_a_first_value_or_a_column_is_never_dropped(tmp_path, text):
    with pytest.raises(dx.ModelError, match="x.csv:2: "):
        included(tmp_path, "x.csv", text)


def test_a_blank_first_value_fractions_and_dollars(tmp_path):
    with pytest.warns(dx.ModelWarning, match="x.csv:2: this row is skipped"):
        included(tmp_path, "x.csv", "y\n\n1.2\n1.3")
    assert included(tmp_path, "x.csv", "1/2,1/2\n0.05,0.95") == [[0.5, 0.5], [0.05, 0.95]]
    assert included(tmp_path, "x.csv", 'y\n"$31,200"\n"$33,100.50"') == [31200, 33100.5]


def test_a_workbook_with_several_sheets_needs_one_named(tmp_path):
    with pd.ExcelWriter(tmp_path / "x.xlsx") as book:
        AGES.to_excel(book, sheet_name="ages")
        CHAIN.to_excel(book, sheet_name="chain")
    assert included(tmp_path, "{file: x.xlsx, sheet: chain}") == [[0.5, 0.5], [0.05, 0.95]]
    with pytest.raises(dx.ModelError, match="say which `sheet`.* ages, chain"):
        included(tmp_path, "x.xlsx")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("x.pkl", "a pickle"),
        ("x.xls", "a spreadsheet other than"),
        ("x.bin", "a binary file"),
        *((f"x.{suffix}", "cannot be read as") for suffix in ("xlsx", "dta", "npz", "mat", "npy")),
    ],
)
def test_what_is_not_read_is_refused_for_what_it_is(tmp_path, name, cause):
    (tmp_path / name).write_bytes(pickle.dumps([1.0, 2.0]))
    with pytest.raises(dx.ModelError, match=f"model.yaml:3: .*{cause}"):
        included(tmp_path, name)


def test_an_array_of_objects_is_never_unpickled(tmp_path):
    np.savez(tmp_path / "x.npz", x=np.array([{}], object))
    with pytest.raises(dx.ModelError, match="other than real numbers"):
        included(tmp_path, "x.npz")
