"""Statistics of expressions, pooled populations and permanent-income weights."""

import numpy as np
import pytest
import torch
from writing import close, stage, write

import ddsl_xp as dx
from ddsl_xp.backends import to_host

K, SHARES = np.array([1.0, 2.0, 4.0]), np.array([0.5, 0.3, 0.2])
EARLY, LATE, ODDS = np.array([0.5, 1.5]), np.array([0.0, 0.3]), np.array([0.25, 0.75])


def shocked(folder):
    """A shock before the choice, one after it, and one that only scales the value."""
    shocks = {
        "z": "@dist Discrete([0.5, 1.5], [0.25, 0.75])",
        "gift": "@dist Discrete([0, 0.3], [0.25, 0.75])",
        "mood": "@dist Discrete([1, 2], [0.5, 0.5])",
    }
    home = stage(
        "max_{c}(log(c) + beta*E_gift(V[>]))",
        "tax = tau*z\nm = R*k + z - tax",
        "a = m - c + gift",
        "E_{z, mood}(mood*V)",
        controls={"c": "[0, m]"},
        shocks=shocks,
    )
    return write(folder, home, {"tau": 0.2}, horizon=3, functions={"half": "x -> x/2"})


def test_expressions_across_perches_against_the_joint_distribution(tmp_path, solve):
    solution = solve(shocked(tmp_path))
    k, z, gift, mood = np.meshgrid(K, EARLY, LATE, [1, 2], indexing="ij")
    mass = np.einsum("i,j,k,l->ijkl", SHARES, ODDS, ODDS, [0.5, 0.5])
    m = 1.03 * k + 0.8 * z
    c, value = to_host(solution.policy("home", "c")(m=m)), to_host(solution.value("home")(m=m))
    mpc, a = to_host(solution.policy("home", "c").derivative("m")(m=m)), m - c + gift
    later = to_host(solution.value("home", "continuation")(a=a))
    first = dx.push_forward(solution, {"k": K}, weights=SHARES)[0]
    wanted = {
        "c/m": c / m,
        "tax": 0.2 * z,
        "half(a)*k*z": a * k * z / 2,
        "gift*c*mood^2": gift * c * mood**2,
        "V*k": value * k,
        "V[<]": to_host(solution.value("home", "arrival")(k=k)),
        "V[>]*z": later * z,
        "d_{m}c*z": mpc * z,
        "t + beta": 0.96 + 0 * k,
    }
    panel = dx.simulate(solution, {"k": np.repeat(K, [15_000, 9_000, 6_000])}, 30_000, periods=1)
    for text, x in wanted.items():
        close(first.mean("home", text), (mass * x).sum(), 1e-9, label=text)
        close(panel.mean("home", text), [(mass * x).sum()], 0.03, label=text)
    weights = mass * k * (a > 1.5)
    close(first.mean("home", "z", where="a > 1.5", weight="k"), (weights * z).sum() / weights.sum())
    close(panel.mean("home", "z", where="a > 1.5", weight="k"), [(weights * z).sum() / weights.sum()], 0.02)
    close(first.mass("home", where="z > 1 and k < 3"), 0.75 * 0.8)
    close(first.covariance("home", "a", "z"), np.cov(a.ravel(), z.ravel(), aweights=mass.ravel(), ddof=0)[0, 1])
    close(first.quantile("home", "k", 0.5, weight="k"), 2.0)
    assert {"home.z", "home.gift", "home.mood", "home.tax"} <= set(panel.to_pandas())


def test_a_markov_shock_after_the_choice_keeps_its_last_state(tmp_path, solve):
    home = stage(
        "max_{c}(log(c) + beta*E_{e_next|e}(V[>]))",
        "m = R*k + 1 + e",
        "a = m - c\ne = e_next",
        prestate={"k": "R+", "e": "{0, 1}"},
        states={"m": "R+", "e": "{0, 1}"},
        poststates={"a": "R+", "e": "{0, 1}"},
        shocks={"e_next": ["@in {0, 1}", "@dist DiscreteMarkov([[0.7, 0.3], [0.1, 0.9]])"]},
    )
    steady = dx.stationary(solve(write(tmp_path, home, {"beta": 0.9}, horizon="infinite")))
    close(steady.mean("home", "e[>]", where="e == 0"), 0.3)
    close(steady.mean("home", "c*e_next"), steady.mean("home", "c*(0.3 + 0.6*e)"))
    close(steady.share_constrained(where="k == 0 and e == 0"), 1.0)


def test_a_local_definition_as_a_policy(tmp_path, solve):
    home = stage("max_{a}(log(c) + beta*V[>])", move="c = m - a", controls={"a": "R+"})
    consume = solve(write(tmp_path, home, {"y": 0.0})).policy("home", "c")
    close(consume(m=K), K / 1.96, 1e-6)
    close(consume.derivative("m")(m=K), 1 / 1.96, 1e-4)


def test_branches_by_name(solve):
    solution = solve(dx.load("retirement_logit").with_settings(n=100, T=4))
    path = dx.push_forward(solution, {"a": np.linspace(0, 60, 7)})
    working = path[1].choice_shares("labour_mkt_decision", "d")["work"]
    close(path[1].mean("labour_mkt_decision", "d == work"), working)
    both = [path[1].total(key, "c^2") for key in ("work_cons", "retire_cons")]
    close(path[1].mean(None, "c^2"), sum(both))
    close(path.to_pandas({"x": "mean([work_cons, retire_cons], c^2)"}).x[1], sum(both))
    frame = dx.simulate(solution, {"a": 30.0}, 50).to_pandas(labels=True)
    assert set(frame["labour_mkt_decision.d"].dropna()) == {"work", "retire"}


def test_all_ages_are_pooled_by_those_who_are_alive(solve):
    model = dx.load("life_cycle").with_settings(working_years=3, retired_years=2, n=60)
    path = dx.push_forward(solve(model, batch={"beta": [0.9, 0.99]}), {"k": 1.0})
    table = path.to_pandas({"alive": "mass()", "c": "mean(consumption, c)", "pay": "mean(earnings, m)"})
    assert table.pay.isna().tolist() == [False, False, False, True, True] * 2
    weights = 0.9 ** np.arange(5) * table.alive.unstack().to_numpy()
    means = (weights * table.c.unstack().to_numpy()).sum(axis=1) / weights.sum(axis=1)
    everyone = path.pooled(0.9 ** np.arange(5))
    close(everyone.mean("consumption", "c"), means)
    close(everyone.pooled([1, 3]).mean("consumption", "c"), means @ [0.25, 0.75])
    close(everyone.pooled().mass(), 1.0)
    close(float(everyone.pooled().to_xarray("pension").sum()), everyone.pooled().mass("pension"))
    assert "consumption.c" in everyone.summary() and "median" in everyone._repr_html_()


def test_harmenbergs_measure_equals_weights_by_permanent_income(solve):
    model = dx.load("buffer_stock").with_settings(n=300).with_parameters(sigma_psi=0.2)
    solution = solve(model.with_horizon(20))
    frame = dx.simulate(solution, {"k": 2.0}, 200_000, periods=4).to_pandas()
    level = frame["household.psi"].groupby("agent").cumprod()[3]
    found = dx.push_forward(solution, {"k": 2.0}, permanent="G*psi")[3].mean("household", "a")
    close(found, np.average(frame["household.a"][3], weights=level), 3e-3)
    assert abs(float(found) / frame["household.a"][3].mean() - 1) > 0.03
    close(dx.simulate(solution, {"k": 2.0}, 50_000, periods=4, permanent="psi").mean("household", "a")[3], found, 1e-2)
    # With those weights, the resources of all households add up as those of one do.
    steady = dx.stationary(solve(model.with_parameters(beta=0.9)), permanent="psi")
    close(steady.mean("household", "m"), 1.03 / 1.01 * steady.mean("household", "a") + 1)
    with pytest.raises(dx.ModelError, match="same mean"):
        dx.push_forward(solution, {"k": K}, permanent="psi*k")


def test_gradients_of_outcomes(tmp_path):
    model = shocked(tmp_path)

    def found(tau, backend="numpy"):
        solution = dx.solve(model.with_parameters(tau=tau), backend)
        pooled = dx.push_forward(solution, {"k": K}).pooled()
        return pooled.covariance("home", "a*z", "V", weight="k") + pooled.total("home", "tax")

    tau = torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
    found(tau, "torch").backward()
    close(tau.grad, (found(0.2001) - found(0.1999)) / 2e-4, 2e-3)


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda s, p: p.mean("home", "cc/m"), KeyError, "unknown symbol `cc`"),
        (lambda s, p: p.mean("home", "c", where=True), TypeError, "text of an expression"),
        (lambda s, p: p.mean("home", "c", weight="-m"), ValueError, "not negative"),
        (lambda s, p: p.pooled(), ValueError, "members of a batch"),
        (lambda s, p: s.policy("home", "c")(2.0), TypeError, r"by name, as in \(m=...\)"),
        (lambda s, p: s.value("home", "arrival")(2.0), TypeError, r"\(k=...\)"),
        (lambda s, p: dx.stationary(s.model), TypeError, "takes a solution, not a model"),
        (lambda s, p: dx.push_forward(s, 1.0), TypeError, "states by name"),
        (
            lambda s, p: dx.calibrate(s.model, {"beta": 0.9}, {"mean(home, c)": 1}, initial={"k": 1}),
            ValueError,
            "range",
        ),
    ],
)
def test_slips(tmp_path, call, error, cause):
    solution = dx.solve(write(tmp_path))
    with pytest.raises(error, match=cause):
        call(solution, dx.push_forward(solution, {"k": 1.0})[0])


def test_starting_in_the_middle_of_a_period_warns():
    solution = dx.solve(dx.load("life_cycle").with_settings(working_years=2, retired_years=1, n=30))
    with pytest.warns(dx.ModelWarning, match="start at `mortality`, in the middle of period 0"):
        dx.push_forward(solution, {"a": 1.0})
