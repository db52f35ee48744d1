"""Parameters found from targets."""

import pytest
from writing import close

import ddsl_xp as dx


def test_calibration_recovers_two_parameters(on_backend, markets):
    truth = dx.stationary(dx.solve(markets.with_parameters(beta=0.9, wage=1.2)))
    targets = {
        name: lambda population, _, name=name: population.mean("household", name) - float(truth.mean("household", name))
        for name in "ac"
    }
    found = dx.calibrate(markets, {"beta": (0.85, 0.95), "wage": (0.8, 1.5)}, targets, **on_backend)
    close(list(found.parameters.values()), [0.9, 1.2], 1e-5)
    with pytest.raises(dx.ConvergenceError, match="does not change sign"):
        dx.calibrate(markets, {"beta": (0.8, 0.82)}, {"a": targets["a"]}, **on_backend)
