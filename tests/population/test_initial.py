"""A population that starts another call keeps its age and its types, and must have the solution's states."""

import numpy as np
import pytest
from writing import close, stage, write

import ddsl_xp as dx


def saver(folder, **keys):
    return write(folder, stage("max_{c}(log(c) + beta*V[>])", "m = R*k"), {"beta": 0.9, "R": 1.0}, **keys)


def test_a_population_goes_on_from_its_own_age(tmp_path, solve):
    model = saver(tmp_path, horizon=6)
    base, reform = solve(model), solve(model.with_parameters(R=1.1))
    path = dx.push_forward(base, {"k": 5.0})
    rest = dx.push_forward(base, path[4])
    assert [each.t for each in rest] == [4, 5] == dx.simulate(base, path[4], 10).periods
    close(rest[1].mean("home", "c"), path[5].mean("home", "c"))
    # In the two periods that are left, c is 1.1 and 1.21 times as high.
    close(dx.consumption_equivalent(base, reform, path[4]), 1.1 ** (2.8 / 1.9) - 1, 1e-4)
    assert len(dx.push_forward(base, path[4], start=0)) == 6
    found = dx.calibrate(
        model, {"R": (0.9, 1.3)}, {"mean(home, c, t=4)": 1.1 * path[4].mean("home", "c")}, initial=path[4]
    )
    close(found.parameters["R"], 1.1, 1e-5)


def test_all_ages_are_valued_each_over_the_rest_of_its_life(tmp_path, solve):
    model = saver(tmp_path, horizon=3)
    base, reform = solve(model), solve(model.with_parameters(R=1.1))
    gains, lives = np.array([1 + 1.8 + 2.43, 1 + 1.8, 1]), np.array([2.71, 1.9, 1])
    sizes = np.array([3.0, 2.0, 1.0])
    everyone = dx.push_forward(base, {"k": 5.0}).pooled(sizes)
    close(dx.consumption_equivalent(base, reform, everyone), 1.1 ** (sizes @ gains / (sizes @ lives)) - 1, 1e-4)


def test_a_population_on_other_states_is_refused(markets, solve):
    few, finer = dx.stationary(markets), solve(markets.model.with_parameters(n_e=5))
    calls = (
        lambda: dx.transition(finer, {"r": [0.0025]}, initial=few),
        lambda: dx.push_forward(finer, few),
        lambda: dx.simulate(finer, few),
        lambda: dx.consumption_equivalent(markets, finer, few),
        lambda: dx.jacobian(finer, ["r"], [("household", "a")], 3, steady=few),
    )
    for call in calls:
        with pytest.raises(ValueError, match="has 3 values of `e_pre`, and this solution has 5"):
            call()
    with pytest.raises(ValueError, match="another model"):
        dx.push_forward(solve(dx.load("buffer_stock").with_settings(n=30)), few)


def test_amounts_in_a_longer_set_go_by_their_values(tmp_path, solve):
    kept = {"prestate": {"k": "R+", "H": "sizes"}, "states": {"m": "R+", "H": "sizes"}}
    home = stage(arrive="m = R*k + H", poststates={"a": "R+", "H": "sizes"}, **kept)
    model = write(tmp_path, home, {"sizes": [2, 3]})
    old = dx.push_forward(solve(model), {"k": 1.0, "H": [2, 3]})[1]
    close(dx.push_forward(solve(model.with_parameters(sizes=[1, 2, 3])), old)[0].mean("home", "H"), 2.5)
    with pytest.raises(ValueError, match="without some that households hold"):
        dx.push_forward(solve(model.with_parameters(sizes=[1, 2, 4])), old)
    with pytest.warns(dx.ModelWarning, match="had other values"):
        dx.push_forward(solve(model.with_parameters(sizes=[2, 4])), old)


def test_only_a_solutions_own_steady_state_gives_a_jacobian(tmp_path, markets, solve):
    other = dx.stationary(solve(markets.model.with_parameters(beta=0.94)))
    for steady in (other, dx.push_forward(markets, {"k": 0.0, "e_pre": 1}, periods=3)[2]):
        with pytest.raises(ValueError, match="not a steady state of this solution"):
            dx.jacobian(markets, ["r"], [("household", "a")], 3, steady=steady)
    again = dx.stationary(solve(dx.load("incomplete_markets").with_parameters(**markets.model.overrides)))
    found, wanted = (dx.jacobian(markets, ["r"], "total(household, a)", 3, steady=x) for x in (again, None))
    close(found["total(household, a)"]["r"], wanted["total(household, a)"]["r"], 1e-6)
    model = saver(tmp_path, horizon=3)
    ages = dx.push_forward(solve(model.with_parameters(beta=0.8)), {"k": 1.0})
    with pytest.raises(ValueError, match="not a steady state of this solution"):
        dx.jacobian(solve(model), ["R"], [("home", "a")], 3, steady=ages)


def test_vfi_toolkit_642_starting_weights_by_type(tmp_path, solve):
    solution, weights = solve(saver(tmp_path), batch={"beta": [0.5, 0.9]}), [[3, 1], [0, 2]]
    wanted = np.array([1.25 * 0.5 / 1.5, 2 * 0.9 / 1.9])
    close(dx.push_forward(solution, {"k": [1.0, 2.0]}, weights=weights)[0].mean("home", "a"), wanted, 1e-6)
    merged = dx.push_forward(solution, {"k": [1.0, 2.0]}, weights=weights, shares=[1, 3])
    close(merged[0].mean("home", "a"), wanted @ [0.25, 0.75], 1e-6)
    close(dx.push_forward(solution, merged[1])[0].mean("home", "c"), wanted @ [0.25, 0.75], 1e-6)
    close(dx.simulate(solution, {"k": [1.0, 2.0]}, 20_000, weights=weights).mean("home", "a")[:, 0], wanted, 0.01)
    for states, slip in (({"k": 1.0}, [1, 3]), ({"k": [1.0, 2.0]}, [1, 2, 3])):
        with pytest.raises(ValueError, match="`weights` has shape .* go in `shares`"):
            dx.push_forward(solution, states, weights=slip)


def test_a_cohort_keeps_its_own_copy_of_the_initial_states(tmp_path, solve):
    states = np.array([1.0, 2.0])
    first = dx.push_forward(solve(saver(tmp_path)), {"k": states})[0]
    states *= 10
    close(first.mean("home", "k*c/c"), 1.5)
