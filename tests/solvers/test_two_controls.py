"""Consumption with hours or a second good, against exhaustive comparison."""

import numpy as np
import pytest
from writing import close, stage, write

CASH = (0.05, 0.6, 4.0)
PAID = "a = m + 1.5*n - c"
PROBLEMS = {
    "hours declared first": ("-1/c - n^3/6", PAID, {"n": "[0, 1]", "c": "R+"}, lambda c, n: -1 / c - n**3 / 6),
    "only a power bounds hours": (
        "log(c) - (1 - n)^(-2)/2",
        PAID,
        {"c": "R+", "n": "R+"},
        lambda c, n: np.log(c) - (1 - n) ** -2 / 2,
    ),
    "greenwood-hercowitz-huffman": (
        "-1/(c - n^3)",
        PAID,
        {"c": "R+", "n": "[0, 1]"},
        lambda c, n: np.where(c > n**3, -1 / (c - n**3), -np.inf),
    ),
    "convex pay": ("log(c) - n^3", "a = m + 1.5*n^1.2 - c", {"c": "R+", "n": "[0, 1]"}, lambda c, n: np.log(c) - n**3),
    "pay too convex for EGM": (
        "log(c) - n^1.5",
        "a = m + 1.5*n^3 - c",
        {"c": "R+", "n": "[0, 1]"},
        lambda c, n: np.log(c) - n**1.5,
    ),
    "a fixed cost of working": (
        "-1/(c*(1.3 - n - 0.25*(n > 0)))",
        PAID,
        {"c": "R+", "n": "[0, 1]"},
        lambda c, n: -1 / (c * (1.3 - n - 0.25 * (n > 0))),
    ),
}
PAY_EXPONENTS = {"convex pay": 1.2, "pay too convex for EGM": 3}


@pytest.mark.parametrize("name", PROBLEMS)
def test_consumption_and_hours(tmp_path, solve, name):
    reward, move, controls, utility = PROBLEMS[name]
    home = stage(f"max_{{c, n}}({reward} + beta*V[>])", move=move, controls=controls)
    solution = solve(write(tmp_path, home, horizon=1, terminal="-1/(k + 1)"))
    a, n = np.linspace(0, 4, 1601)[:, None], np.linspace(0, 1 - 1e-9, 1001)
    for m in CASH:
        c = np.maximum(m + 1.5 * n ** PAY_EXPONENTS.get(name, 1) - a, 1e-12)
        with np.errstate(all="ignore"):
            worth = utility(c, n) - 0.96 / (a + 1)
        i, j = np.unravel_index(worth.argmax(), worth.shape)
        close(solution.value("home")(m=m), worth.max(), atol=1e-4)
        close(solution.policy("home", "n")(m=m), n[j], atol=3e-3)
        close(solution.policy("home", "c")(m=m), c[i, j], atol=6e-3)
    assert solution.methods["home"].startswith("EGM") == (
        name not in ("pay too convex for EGM", "a fixed cost of working")
    )


def test_hark_22_a_good_of_weight_zero_is_not_bought(tmp_path, solve):
    states = {"m": "R+", "z": "{0, 0.5}"}
    home = stage(
        "max_{c, x}(log(c) + z*log(x) + beta*V[>])",
        move="a = m - c - 1.5*x",
        expect="E_z(V)",
        states=states,
        controls={"c": "R+", "x": "R+"},
        shocks={"z": ["@in {0, 0.5}", "@dist Discrete([0, 0.5], [0.5, 0.5])"]},
    )
    solution, z = solve(write(tmp_path, home, horizon=1, terminal="log(k)")), np.array([0, 0.5])
    close(solution.policy("home", "c")(m=2.0, z=z), 2 / (1.96 + z), 1e-6)
    close(solution.policy("home", "x")(m=2.0, z=z), 2 * z / 1.5 / (1.96 + z), 1e-6)
