"""Permanent types in calibration, estimation, transitions and Jacobians."""

import numpy as np
import pytest
from writing import close, stage, write

import ddsl_xp as dx

BETAS, SHARES = [0.93, 0.96], np.array([0.25, 0.75])


@pytest.fixture
def saver(tmp_path):
    return write(tmp_path, stage("max_{c}(log(c) + beta*V[>])", "m = R*k"), {"R": 1.0})


def test_a_distribution_of_beta_is_estimated(saver, on_backend):
    saved = np.array([0.6, 0.9]) / [1.6, 1.9]
    moments = {"mean(home, a, t=0)": SHARES @ saved, "std(home, a, t=0)": np.ptp(saved) * SHARES.prod() ** 0.5}
    types = {"batch": lambda x: {"beta": [x["beta"] - x["gap"], x["beta"]]}, "shares": SHARES, "initial": {"k": 1.0}}
    for method in (dx.estimate, dx.calibrate):
        found = method(saver, {"beta": (0.7, 0.99), "gap": (0.05, 0.4)}, moments, **types, **on_backend)
        close(list(found.parameters.values()), [0.9, 0.3], 1e-4)
        close(found.population[0].mean("home", "a"), SHARES @ saved, 1e-5)


def test_the_shares_of_types_are_calibrated(saver):
    types = {"batch": {"beta": [0.5, 1.0]}, "initial": {"k": 1.0}}
    shares = lambda x: [x["impatient"], 1 - x["impatient"]]  # noqa: E731
    found = dx.calibrate(saver, {"impatient": (0.1, 0.9)}, {"mean(home, a, t=0)": 0.45}, shares=shares, **types)
    close(found.parameters["impatient"], 0.3, 1e-4)
    table = dx.sweep(saver, {"R": [1.0, 1.2]}, {"a": "mean(home, a, t=0)"}, shares=[3, 7], **types)
    close(table["a"].to_numpy(), [0.45, 0.54], 1e-6)
    with pytest.raises(ValueError, match="`beta` is sought, but `batch` sets it"):
        dx.calibrate(saver, {"beta": (0.1, 0.9)}, {"mean(home, a, t=0)": 0.45}, **types)


def test_a_function_still_gets_the_members_apart(saver):
    targets = {"gap": lambda path, _: path[0].pooled([1, 0]).mean("home", "a") - 0.4}
    found = dx.calibrate(saver, {"R": (0.9, 1.3)}, targets, initial={"k": 1.0}, batch={"beta": [0.5, 1.0]})
    close(found.parameters["R"], 1.2, 1e-5)


def test_sequence_jacobian_10_starting_guesses_where_a_range_is_due(saver):
    for guess in (1.1, [1.1], (1.2, 1.1)):
        with pytest.raises(ValueError, match="needs a finite range"):
            dx.calibrate(saver, {"R": guess}, {"mean(home, a, t=0)": 0.5}, initial={"k": 1.0})
    with pytest.raises(dx.ConvergenceError, match="does not change sign"):
        dx.calibrate(saver, {"R": (1.2, 1.21)}, {"mean(home, a, t=0)": 0.5}, initial={"k": 1.0})


@pytest.mark.parametrize("horizon", ["infinite", 3])
def test_transitions_and_jacobians_of_types_are_the_sums_of_each_types_own(markets, solve, horizon):
    model, output = markets.with_horizon(horizon), "total(household, a)"
    types, singles = solve(model, batch={"beta": BETAS}), [solve(model.with_parameters(beta=x)) for x in BETAS]

    def steady(solution, **keys):
        if horizon == "infinite":
            return dx.stationary(solution, **keys)
        return dx.push_forward(solution, {"k": [1.0, 3.0], "e_pre": 1}, **keys).pooled()

    def wealth(solution, paths, **keys):
        return dx.transition(solution, paths, initial=steady(solution, **keys), periods=4).to_pandas(output)[output]

    each = [wealth(x, {"r": [0.02, 0.01], "wage": [wage, 1]}) for x, wage in zip(singles, [1.0, 1.2], strict=True)]
    found = wealth(types, {"r": [0.02, 0.01], "wage": [[1.0, 1.2], [1, 1]]}, shares=SHARES)
    close(found.to_numpy(), SHARES @ np.array(each), 1e-6)
    each = [dx.jacobian(x, ["r"], output, 4, steady=steady(x))[output]["r"] for x in singles]
    found = dx.jacobian(types, ["r"], output, 4, steady=steady(types, shares=SHARES))[output]["r"]
    close(found, SHARES[0] * each[0] + SHARES[1] * each[1], 1e-4, 1e-7)


def test_one_consumption_equivalent_for_all_types(saver, solve):
    base, reform = (solve(x, batch={"beta": [0.5, 0.9]}) for x in (saver, saver.with_parameters(R=1.1)))
    wanted = 1.1 ** (SHARES @ [2.0, 2.8] / (SHARES @ [1.5, 1.9])) - 1
    close(dx.consumption_equivalent(base, reform, {"k": 1.0}, shares=SHARES), wanted, 1e-4)
    close(dx.consumption_equivalent(base, reform, dx.push_forward(base, {"k": 1.0}, shares=SHARES)[0]), wanted, 1e-4)
