"""Long runs of stages, which are cut by tables, and jobs that cannot fit."""

import math

import numpy as np
import pytest
from writing import close, stage, write

import ddsl_xp as dx


def chain(folder, count, link, **keys):
    """Stages that lead from `x0` to `k`, before a household."""
    names = [*(f"x{i}" for i in range(count)), "k"]
    stages = {f"s{i}": link(*names[i : i + 2]) for i in range(count)}
    grids = {"a": {"min": 0, "max": 20, "n": 80, "power": 2}}
    return write(folder, stages={**stages, "home": stage()}, inter_connectors={"a": "x0"}, grids=grids, **keys)


def moving(old, new, bellman, step, **parts):
    variables = dict(prestate={old: "R+"}, states={old: "R+"}, controls={}, poststates={new: "R+"})
    return stage(bellman, "", f"{new} = {old} + {step}", **{**variables, **parts})


COINS = np.array([math.comb(24, k) for k in range(25)]) / 2**24
LAST = -1 / (1.03 * (1 + 0.1 * np.arange(25)) + 1) @ COINS


def test_many_shocks_in_a_row(tmp_path, solve):
    coin = {"z": "@dist Bernoulli(0.5)"}
    solution = solve(chain(tmp_path, 24, lambda old, new: moving(old, new, "E_z(V[>])", "z/10", shocks=coin)))
    assert any("tabulated on arrival" in method for method in solution.methods.values())
    close(solution.value("s0", "arrival", t=1)(x0=1.0), LAST, 1e-7)
    first = dx.push_forward(solution, {"x0": 1.0})[0]
    close([first.mean("home", "k"), first.variance("home", "k")], [2.2, 0.06], 1e-2)
    solution.save(tmp_path / "saved")
    close(dx.load_solution(tmp_path / "saved").value("s0", "arrival", t=1)(x0=1.0), LAST, 1e-7)


def test_many_branches_that_meet_again(tmp_path, solve):
    def toss(old, new):
        sides = {"heads": {new: "R+"}, "tails": {new: "R+"}}
        each = moving(old, new, "(V[>][heads] + V[>][tails])/2", "", poststates=sides, branch_control="nature")
        each["equations"]["dcsn_to_cntn_transition"] = {"heads": f"{new} = {old} + 0.1", "tails": f"{new} = {old}"}
        return each

    solution = solve(chain(tmp_path, 24, toss))
    close(solution.value("s0", "arrival", t=1)(x0=1.0), LAST, 1e-7)
    first = dx.push_forward(solution, {"x0": 1.0}, start=1)[0]
    close([first.mass("home"), first.mean("home", "k")], [1, 2.2])
    close(dx.simulate(solution, {"x0": 1.0}, 2000, start=1).mean("home", "k"), [2.2], 1e-2)


def test_many_choices_in_a_row(tmp_path, solve):
    def choice(old, new):
        return moving(old, new, "max_d(-0.004*d^2 + V[>])", "d/10", controls={"d": "{0, 1, 2}"})

    solution, total = solve(chain(tmp_path, 14, choice)), np.arange(29)
    cost = 0.004 * np.where(total <= 14, total, 14 + 3 * (total - 14))
    close(solution.value("s0", "arrival", t=1)(x0=1.0), (-1 / (1.03 * (1 + total / 10) + 1) - cost).max(), 1e-4)


def test_more_stages_than_the_stack_holds(tmp_path, solve):
    solution = solve(chain(tmp_path, 260, lambda old, new: moving(old, new, "V[>]", "0.01"), horizon=1))
    close(solution.value("s0", "arrival")(x0=1.0), -1 / (1.03 * 3.6 + 1), 1e-7)
    close(dx.push_forward(solution, {"x0": 1.0})[0].mean("home", "k"), 3.6)


def test_a_job_that_cannot_fit_is_refused_with_its_size(solve):
    solution = solve(dx.load("incomplete_markets").with_settings(n=50, max_memory_gb=4))
    with pytest.raises(dx.ModelError, match="horizon 100,000 would need about [0-9.]+ GB, above the limit of 4 GB"):
        dx.jacobian(solution, ["wage"], [("household", "a")], horizon=100_000)
    with pytest.raises(dx.ModelError, match="10,000,000 households for 100 periods would need about"):
        dx.simulate(solution, {"k": 0.0, "e_pre": 0}, 10**7)
