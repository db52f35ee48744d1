"""Bellman lines with `min`, against closed forms and against the same model as a maximum."""

import numpy as np
import pytest
from writing import CASH, INCOME, close, stage, write

import ddsl_xp as dx
from ddsl_xp.backends import to_host

COST = "min_{c}(1/c + beta*V[>])"


def pair(folder, horizon=3):
    """A model of costs, and its twin of rewards."""
    parts = {"arrive": "m = R*k + z", "shocks": INCOME, "expect": "E_{z}(V)"}
    return [
        write(folder, stage(line, **parts), terminal=end, horizon=horizon)
        for line, end in ((COST, "1/(1 + k)"), ("max_{c}(-1/c + beta*V[>])", "-1/(1 + k)"))
    ]


def test_a_regulator_has_its_riccati_cost(tmp_path, solve):
    line, real = "min_u{x^2 + u^2 + beta*E_{e}(V[>])}", {"x": "R"}
    plant = stage(line, "", "a = x + u + e", "V", real, real, {"u": "[-5, 5]"}, {"a": "R"})
    plant["symbols"]["exogenous"] = {"e": "@dist Uniform(-0.3, 0.3)"}
    grids = {"x": {"min": -3, "max": 3, "n": 61}}
    solution = solve(write(tmp_path, plant, inter_connectors={"a": "x"}, grids=grids, terminal="2*x^2"))
    weight, constant = 2.0, 0.0
    for _ in range(2):
        weight, constant = 1 + 0.96 * weight / (1 + 0.96 * weight), 0.96 * (constant + weight * 0.03)
    close(solution.value("home")(x=2.0), 4 * weight + constant, 1e-4)
    close(solution.policy("home", "u")(x=2.0), -2 * (weight - 1), 1e-3)
    assert ">2*x^2<" in solution.model._repr_html_()


@pytest.mark.parametrize("horizon", [3, "infinite"])
def test_every_result_is_in_the_sign_of_the_cost(tmp_path, solve, on_backend, horizon):
    costs, rewards = map(solve, pair(tmp_path, horizon=horizon))
    assert costs.methods == rewards.methods
    costs.save(tmp_path / "saved.ddsl")
    for solution in (costs, dx.load_solution(tmp_path / "saved.ddsl", **on_backend)):
        for perch, name in (("arrival", "k"), ("decision", "m"), ("continuation", "a")):
            close(solution.value("home", perch, 2)(**{name: CASH}), -rewards.value("home", perch, 2)(**{name: CASH}))
    assert to_host(costs.value("home")(m=0.0)) == np.inf
    close(costs.to_xarray("home", m=CASH)["V"].values, -rewards.value("home")(m=CASH))
    paying, earning = (dx.push_forward(each, {"k": 1.0}, periods=2)[1] for each in (costs, rewards))
    for value in ("V", "V[<]", "V[>]"):
        close(paying.mean("home", f"c + {value}"), earning.mean("home", f"c - {value}"))
    close(paying.mean("home", "V > 0"), 1)
    drawn = dx.plot.value(costs, "home", m=CASH)
    close(drawn.lines[0].get_ydata(), costs.value("home")(m=CASH))
    assert 0 < drawn.get_ylim()[1] > drawn.get_ylim()[0]


def test_a_reform_that_lowers_the_cost_is_a_gain(tmp_path, solve):
    gains = [
        dx.consumption_equivalent(solve(model), solve(model.with_parameters(R=1.1)), {"k": 1.0})
        for model in pair(tmp_path)
    ]
    assert to_host(gains[0]) > 0
    close(*gains)


def test_argmin_chooses_and_a_local_definition_reads_the_cost(tmp_path, solve):
    models = []
    for line in (
        "c = argmin_{c}(1/c + 0.7*later)\nV = 1/c + later",
        "c = argmax_{c}(-1/c + 0.7*later)\nV = later - 1/c",
    ):
        home = stage()
        home["equations"]["cntn_to_dcsn_mover"] = f"later = beta*V[>]\n{line}"
        models.append(write(tmp_path, home))
    costs, rewards = map(solve, models)
    close(costs.policy("home", "c")(m=CASH), rewards.policy("home", "c")(m=CASH))
    close(costs.value("home")(m=CASH), -rewards.value("home")(m=CASH))
    close(costs.policy("home", "later")(m=CASH), -rewards.policy("home", "later")(m=CASH))


@pytest.mark.parametrize("scale", [0, 0.5])
def test_branches_take_the_soft_minimum_and_a_stage_with_no_choice_follows(solve, scale):
    model = dx.loads(f"""
        stages:
          garage:
            symbols:
              prestate: {{x: "@in {{0, 1, 2}}"}}
              controls: {{d: "@in {{keep, scrap}}"}}
              poststates: {{keep: {{w: "@in {{0, 1, 2}}"}}, scrap: {{}}}}
            equations:
              dcsn_to_cntn_transition: {{keep: w = x}}
              cntn_to_dcsn_mover: |
                V = min_{{d}}(where(x == 2, inf, V[>][keep]), 2)
                Q = (d == keep)*(V[>][keep] + Q[>][keep])
          road:
            symbols: {{prestate: {{w: "@in {{0, 1, 2}}"}}, poststates: {{x: "@in {{0, 1, 2}}"}}}}
            equations: {{dcsn_to_cntn_transition: x = w, cntn_to_dcsn_mover: "V = 1 + 2*w + V[>]"}}
        horizon: 1
        terminal: 0.5
        taste_shocks: {{garage: {scale}}}
    """)
    solution, keep = solve(model), np.array([1.5, 3.5, np.inf])
    best = -scale * np.logaddexp(-keep / scale, -2 / scale) if scale else np.minimum(keep, 2)
    kept = np.exp((best - keep) / scale) if scale else keep < 2
    close(solution.value("garage")(x=[0, 1, 2]), best)
    close(solution.value("road")(w=[0, 1]), keep[:2])
    close(solution.probabilities("garage", "d")(x=[0, 1, 2])[:, 0], kept)
    close(solution.value("garage", quantity="Q")(x=[0, 1]), kept[:2] * keep[:2])


def test_declared_lines_are_in_the_sign_of_the_cost(tmp_path):
    right = {"InvEuler": "c = (-beta*dV[>])^(-1/2)", "MarginalBellman": "dV = -1/c^2"}
    assert dx.check(write(tmp_path, stage(COST, declared=right))) == []
    (finding,) = dx.check(write(tmp_path, stage(COST, declared={"MarginalBellman": "dV = 1/c^2"})))
    assert finding.derived == "d_{m}V = beta*d_{a}V[>]"


def test_a_minimum_beside_a_maximum_is_refused(tmp_path):
    other = stage(prestate={"a": "R+"}, arrive="m = a", move="b = m - c", poststates={"b": "R+"})
    with pytest.raises(dx.ModelError, match=r"takes a `min`, but .*model.yaml:\d+ takes a `max`"):
        write(tmp_path, stages={"home": stage(COST), "other": other}, inter_connectors={"b": "k"})


def test_an_array_may_still_be_named_as_a_minimum(tmp_path):
    assert (
        not write(tmp_path, stage(arrive="m = k + min_wage(t)"), {"min_wage": [1, 2]})
        .structure.stages["home"]
        .minimises
    )
