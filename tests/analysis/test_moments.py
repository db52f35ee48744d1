"""Tables of moments are read as they are meant."""

import pandas as pd
import pytest

import ddsl_xp as dx
from ddsl_xp.analysis.moments import read_moments

MEAN, GINI = "mean(home, a)", "gini(home, a)"


@pytest.fixture(params=["frame", "file"])
def read(request, tmp_path):
    def moments(columns, covariance=None):
        frame = pd.DataFrame(columns)
        frame.to_csv(tmp_path / "moments.csv")
        return read_moments(frame if request.param == "frame" else tmp_path / "moments.csv", covariance)

    return moments


@pytest.mark.parametrize(
    "name", ["Standard error", "SE", "s.e.", "Std. Err.", "stderr", "std_error", "STANDARD_ERROR", "sem", "(s.e.)"]
)
def test_standard_errors_by_any_spelling(read, name):
    found = read({"Moment": [MEAN, GINI], "VALUE": [1.125, 0.5], name: [0.5, 0.25]})
    assert (found.texts, found.values.tolist()) == ([MEAN, GINI], [1.125, 0.5])
    assert found.covariance.tolist() == [[0.25, 0], [0, 0.0625]]


@pytest.mark.parametrize("name", ["t", "age", "Age", "Period"])
def test_periods_by_any_spelling(read, name):
    assert read({"moment": MEAN, name: [3, "4-6", None], "value": [1, 2, 3]}).texts == [
        f"{MEAN}@3",
        f"{MEAN}@4..6",
        MEAN,
    ]
    found = read({name: [3, 4], MEAN: [1, 2], "SE": [0.5, 2]})
    assert found.texts == [f"{MEAN}@3", f"{MEAN}@4"] and found.covariance.tolist() == [[0.25, 0], [0, 4]]


def test_each_statistic_has_its_own_column_of_errors(read):
    found = read({"t": [0, 1], MEAN: [1, 2], f"se({MEAN})": [1, 2], GINI: [None, 0.5], f"{GINI} s.e.": [None, 3]})
    assert found.values.tolist() == [1, 2, 0.5] and found.covariance.diagonal().tolist() == [1, 4, 9]


def test_ages_in_years(read):
    with pytest.warns(dx.ModelWarning, match="`age` is read as the period, counted from 0, and starts at 25"):
        assert read({"age": [25], MEAN: [1]}).texts == [f"{MEAN}@25"]
    assert read({"age": [25], "t": [0], MEAN: [1]}).texts == [f"{MEAN}@0"]
    assert read({"age": [25], "moment": "mean(home, a, t=0)", "value": [1]}).texts == ["mean(home, a, t=0)"]


@pytest.mark.parametrize(("name", "hint"), [("weight", "those that are read"), ("sd", "not of households")])
def test_any_other_column_is_named(read, name, hint):
    with pytest.warns(dx.ModelWarning, match=f"nothing reads the column `{name}` of the moments; .*{hint}"):
        assert read({"moment": [MEAN], "value": [1], name: [2]}).covariance is None


def test_a_missing_standard_error_matters_only_if_it_is_used(read):
    columns = {"moment": [MEAN, GINI], "value": [1, 0.5], "SE": [0.1, None]}
    with pytest.raises(dx.ModelError, match=r":3: the moment `gini\(home, a\)` needs a standard error"):
        read(columns)
    assert read(columns, [1, 2]).covariance.tolist() == [[1, 0], [0, 2]]


def test_the_index_of_a_data_frame_is_read_as_columns():
    frame = pd.DataFrame({"moment": [MEAN, GINI], "period": [1, 2], "value": [1, 0.5]})
    for given in (frame.set_index(["moment", "period"]), frame.set_index("moment").rename_axis(None)):
        assert read_moments(given, None).texts == [f"{MEAN}@1", f"{GINI}@2"]
