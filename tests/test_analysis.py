"""Equilibria, transitions, Jacobians and sweeps."""

import json
import os

import numpy as np
import pytest
from writing import close, stage, write

import ddsl_xp as dx
from ddsl_xp.backends import to_host

ASSETS = ("household", "a")


@pytest.fixture(scope="module")
def markets():
    return dx.load("incomplete_markets").with_parameters(n=60, n_e=3, beta=0.93, persistence=0.8, a_max=40, limit=0.1)


def assert_jacobian_is_the_slope_of_transitions(solution, name, output):
    found, level = to_host(dx.jacobian(solution, [name], [output], 12)[output][name]), solution.model.parameters[name]
    steady = dx.stationary(solution)
    for s in (0, 1, 7):
        paths = [
            dx.transition(solution, {name: level + h * (np.arange(12) == s)}, initial=steady) for h in (1e-5, -1e-5)
        ]
        up, down = (to_host([each.total(*output) for each in path]) for path in paths)
        close(found[:, s], (up - down) / 2e-5, atol=1e-3 * np.abs(found).max())


@pytest.mark.parametrize("name", ["r", "beta", "persistence", "limit"])
def test_jacobians_agree_with_transitions(solve, markets, name):
    # A transition moves the population's grid with the limit, and a Jacobian does not; a fine grid closes that gap.
    model = markets.with_settings(n=4000) if name == "limit" else markets
    assert_jacobian_is_the_slope_of_transitions(solve(model), name, ASSETS)


def test_jacobians_with_a_taste_shock_choice_and_death(tmp_path, solve):
    home = stage(
        "max_{c, d}(log(c) - 0.8*d + beta*V[>])",
        "m = R*k + z",
        "a = m + y*d - c",
        "E_z(V)",
        controls={"c": "R+", "d": "{0, 1}"},
        shocks={"z": "@dist Discrete([0.2, 0.8], [0.5, 0.5])"},
    )
    keys = {
        "taste_shocks": {"home": 0.4},
        "population": {"survival": 0.95, "newborns": {"k": 0}},
        "horizon": "infinite",
    }
    model = write(tmp_path, home, {"beta": 0.9}, grids={"a": {"min": 0, "max": 20, "n": 60, "power": 2}}, **keys)
    assert_jacobian_is_the_slope_of_transitions(solve(model), "y", ("home", "d"))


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


def test_a_sweep_records_failures_and_resumes(tmp_path, markets):
    grid, out, seen = {"beta": [0.8, 1.5, 0.85, 0.9]}, tmp_path / "results.jsonl", []

    def assets(population, parameters):
        seen.append(parameters["beta"])
        if seen == [0.8, 0.85]:
            raise KeyboardInterrupt
        return population.mean(*ASSETS)

    with pytest.raises(KeyboardInterrupt):
        dx.sweep(markets, grid, {"own": assets, "named": "mean(household, a)"}, out=out)
    out.write_text(out.read_text() + '{"index": 2, "stat')
    frame = dx.sweep(markets, grid, {"own": assets, "named": "mean(household, a)"}, out=out)
    assert seen == [0.8, 0.85, 0.85, 0.9]
    assert "outside its domain" in frame.error[1] and frame.own.count() == 3
    close(frame.named[3], dx.stationary(dx.solve(markets.with_parameters(beta=0.9))).mean(*ASSETS), 1e-6)
    with pytest.raises(dx.ModelError, match="this sweep"):
        dx.sweep(markets, {"beta": [0.7]}, ["mean(household, a)"], out=out)


def test_a_cluster_loses_and_doubles_nothing_when_a_worker_dies(tmp_path, markets):
    from distributed import LocalCluster

    grid, out, marker = {"beta": np.linspace(0.8, 0.9, 8)}, tmp_path / "results.jsonl", tmp_path / "died"

    def assets(population, parameters):
        if parameters["beta"] > 0.85 and not marker.exists():
            marker.touch()
            os._exit(1)
        return population.mean("household", "a")

    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        frame = dx.sweep(markets, grid, {"a": assets}, out=out, client=cluster.scheduler_address, chunk=2)
    assert marker.exists()
    assert sorted(json.loads(line)["index"] for line in out.read_text().splitlines()[1:]) == list(range(8))
    close(frame.a.to_numpy(), dx.sweep(markets, grid, {"a": "mean(household, a)"}).a.to_numpy(), 1e-5)
