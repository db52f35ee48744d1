"""Expectations over shocks."""

import numpy as np
from writing import CASH, close, stage, write

from ddsl_xp.backends import to_host


def test_hark_12_an_impossible_state_has_no_effect(tmp_path, solve):
    home = stage(
        arrive="m = R*k + pay[e]",
        expect="E_{e|e_pre}(V)",
        prestate={"k": "R+", "e_pre": "{0, 1}"},
        states={"m": "R", "e": "{0, 1}"},
        poststates={"a": "R+", "e": "{0, 1}"},
        shocks={"e": ["@in {0, 1}", "@dist DiscreteMarkov(Pi)"]},
    )
    numbers = {"pay": [1, -1000], "Pi": [[1, 0], [0.5, 0.5]]}
    solution = solve(write(tmp_path, home, numbers, inter_connectors={"a": "k", "e": "e_pre"}, horizon=4))
    close(solution.value("home")(m=CASH, e=0), solve(write(tmp_path, horizon=4)).value("home")(m=CASH), 1e-12)
    assert (to_host(solution.value("home")(m=CASH, e=1)) == -np.inf).all()
