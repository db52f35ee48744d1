"""Small models whose exact answers are known, on grids or nodes that spoil them."""

import numpy as np
import pytest
from writing import stage, write


@pytest.fixture
def drifting(tmp_path):
    """A firm that earns exp(2z), with z drifting out of its grid. It gives the model, and the exact value by z."""

    def make(drift=-0.1, space="R", grid=None, **keys):
        firm = stage(
            "exp(2*z) + beta*E_{e}(V[>])",
            "z = z0",
            "z2 = z + drift + e",
            prestate={"z0": space},
            states={"z": space},
            controls={},
            poststates={"z2": space},
            shocks={"e": "@dist Normal(0, 0.1)"},
        )
        keys = {"inter_connectors": {"z2": "z0"}, "horizon": 12, **keys}
        model = write(tmp_path, firm, {"drift": drift}, grids={"z": grid or {"min": -1, "max": 1, "n": 30}}, **keys)
        growth = 0.96 * np.exp(2 * drift + 2 * 0.1**2)
        return model, lambda z: np.exp(2 * z) * (1 - growth ** (model.horizon or np.inf)) / (1 - growth)

    return make


@pytest.fixture
def threshold(tmp_path):
    """The chance that x and some shocks add up to more than 0."""

    def make(names="e", distribution="Normal(0, 1)", terms="e"):
        home = stage(
            f"1 + E_{{{names}}}(x + {terms} > 0) + 0*V[>]",
            "x = x0",
            "x2 = x",
            prestate={"x0": "[-1, 1]"},
            states={"x": "[-1, 1]"},
            controls={},
            poststates={"x2": "[-1, 1]"},
            shocks={names: f"@dist {distribution}"},
        )
        return write(tmp_path, home, inter_connectors={"x2": "x0"}, horizon=1, grids={})

    return make
