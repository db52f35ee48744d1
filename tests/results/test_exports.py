"""Tables for Stata and LaTeX."""

import numpy as np
import pandas as pd
import pytest

import ddsl_xp as dx
from ddsl_xp.results.exports import write_table


def test_stata_gets_a_missing_value_for_infinity(tmp_path):
    frame = pd.DataFrame({"stage": ["home", "home"], "V": [-np.inf, -1.5], "a[>]": [0.0, 1.0]}, index=[0, 0])
    with pytest.warns(dx.ModelWarning, match="`V` is missing in the 1 of 2 rows where it is -inf"):
        write_table(frame, tmp_path / "x.dta")
    with pd.read_stata(tmp_path / "x.dta", iterator=True) as reader:
        assert reader.variable_labels() == {"stage": "stage", "V": "V (missing where -inf)", "a_next": "a[>]"}
        np.testing.assert_array_equal(reader.read()[["V", "a_next"]], [[np.nan, 0], [-1.5, 1]])
    assert frame.V.iloc[0] == -np.inf


def test_latex_prints_each_sign_as_itself(tmp_path):
    frame = pd.DataFrame({"0 < a_1 > β|λ": ["[5%] & c^2 ≤ Σ", "a--b\\"], "V": [-np.inf, 0.123456], "c": [np.nan, 1]})
    write_table(frame, tmp_path / "x.tex")
    lines = (tmp_path / "x.tex").read_text(encoding="ascii").splitlines()
    assert lines[2] == r"0 \textless{} a\_1 \textgreater{} $\beta$\textbar{}$\lambda$ & V & c \\"
    assert lines[4] == r"{[}5\%] \& c\textasciicircum{}2 $\leq$ $\Sigma$ & $-\infty$ &  \\"
    assert lines[5] == r"a-{}-b\textbackslash{} & 0.1235 & 1 \\"
