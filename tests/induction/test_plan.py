"""The method that each form of problem gets, and the problems that are refused."""

import numpy as np
import pytest
from writing import CRRA, INCOME, stage, two_periods, unwarned, write

import ddsl_xp as dx

FORMS = {
    "stone-geary": ({"bellman": "max_c{log(c - 0.2) + beta*V[>]}"}, lambda m, c: np.log(c - 0.2) - 0.96 / (m - c + 1)),
    "cara": ({"bellman": "max_c{-exp(-c)/3 + beta*V[>]}"}, lambda m, c: -np.exp(-c) / 3 - 0.96 / (m - c + 1)),
    "quadratic": (
        {"bellman": "max_c{-(c - 4)^2/20 + beta*V[>]}"},
        lambda m, c: -((c - 4) ** 2) / 20 - 0.96 / (m - c + 1),
    ),
    "no inverse": ({"bellman": "max_c{log(c) - 1/c + beta*V[>]}"}, lambda m, c: np.log(c) - 1 / c - 0.96 / (m - c + 1)),
    "box-cox": (
        {"bellman": "max_c{(c^(2 - rho) - 1)/(2 - rho) + beta*V[>]}"},
        lambda m, c: np.log(c) - 0.96 / (m - c + 1),
    ),
    "priced": (
        {"move": "a = R*(m - 1.2*c)"},
        lambda m, c: np.where(m >= 1.2 * c, -1 / c - 0.96 / (1.03 * (m - 1.2 * c) + 1), -np.inf),
    ),
    "glow": (
        {"bellman": f"max_c{{{CRRA} + log(m - c + 1) + beta*V[>]}}"},
        lambda m, c: -1 / c + np.log(m - c + 1) - 0.96 / (m - c + 1),
    ),
    "capped": ({"controls": {"c": "[0, 2]"}}, lambda m, c: np.where(c <= 2, -1 / c - 0.96 / (m - c + 1), -np.inf)),
    "shock after": (
        {
            "bellman": f"max_c{{{CRRA} + beta*E_z(V[>])}}",
            "move": "a = z*(m - c) + z",
            "shocks": INCOME,
            "controls": {"c": "[0, m]"},
        },
        lambda m, c: -1 / c - 0.48 * sum(1 / (z * (m - c) + z + 1) for z in (0.5, 1.5)),
    ),
}

SEARCHED = {
    "linear": ({"bellman": "max_c{0.1*c + beta*V[>]}"}, lambda m, c: 0.1 * c - 0.96 / (m - c + 1)),
    "convex": ({"bellman": "max_c{c^rho/30 + beta*V[>]}"}, lambda m, c: c**2 / 30 - 0.96 / (m - c + 1)),
    "inseparable": ({"bellman": "max_c{V[>]/sqrt(c)}"}, lambda m, c: -1 / (m - c + 1) / np.sqrt(c)),
    "wealth in utility": (
        {"bellman": "max_c{-1/(c*(1 + m)) + beta*V[>]}"},
        lambda m, c: -1 / (c * (1 + m)) - 0.96 / (m - c + 1),
    ),
    "means test": (
        {"move": "a = m - c + 0.5*(m - c < 0.7)", "controls": {"c": "[0, m]"}},
        lambda m, c: -1 / c - 0.96 / (m - c + 0.5 * (m - c < 0.7) + 1),
    ),
}


@pytest.mark.parametrize("form", [*FORMS, *SEARCHED])
def test_forms_of_the_problem(tmp_path, solve, form):
    parts, objective = {**FORMS, **SEARCHED}[form]
    grids = {"a": {"min": 0, "max": 12, "n": 600, "power": 2}}
    with unwarned():
        solution = solve(write(tmp_path, stage(**parts), horizon=1, terminal="-1/(k + 1)", grids=grids))
    assert solution.methods["home"].startswith("EGM" if form in FORMS else "search")
    two_periods(solution, objective)


def test_a_solve_that_cannot_fit_is_refused(solve):
    with pytest.raises(dx.ModelError, match=r"GB.*`a_nxt`.*max_memory_gb"):
        solve(dx.load("housing_owner").with_settings(n=5_000_000))


def test_what_no_method_covers_is_refused(tmp_path, solve):
    controls = dict.fromkeys("cnxz", "[0, 1]")
    home = stage("max_{c, n, x, z}(-(c - n)^2 + beta*V[>])", move="a = m*c*n*x*z", controls=controls)
    with pytest.raises(dx.ModelError, match="no method covers more than 3"):
        solve(write(tmp_path, home))
