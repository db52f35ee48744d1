"""Solutions against closed forms and brute force."""

import numpy as np
import pytest
from writing import CRRA, best_of, close, stage, unwarned, write

import ddsl_xp as dx
from ddsl_xp.backends import to_host

CASH = np.array([0.3, 0.9, 1.5, 3.0, 8.0])
INCOME = {"z": "@dist Discrete([0.5, 1.5], [0.5, 0.5])"}


def two_periods(solution, objective, low=0.0, high=lambda m: m, cash=CASH, rtol=2e-3, name="c", **states):
    """Holds the first period's value and policy against brute force over `objective(m, control)`."""
    values, choices = np.array([best_of(lambda c, m=m: objective(m, c), low, high(m)) for m in cash]).T
    close(solution.value("home")(m=cash, **states), values, rtol / 10, 1e-5)
    close(solution.policy("home", name)(m=cash, **states), choices, rtol, 1e-4)


@pytest.mark.parametrize("rho", [0.5, 1.0, 2.0, 8.0])
def test_cake_eating_and_hark_1092_log_utility(tmp_path, solve, rho):
    solution = solve(write(tmp_path, calibration={"rho": rho, "y": 0}, horizon=10))
    growth = (0.96 * 1.03) ** (1 / rho)
    first = CASH / np.sum((growth / 1.03) ** np.arange(10))
    plan = first[:, None] * growth ** np.arange(10)
    close(solution.policy("home", "c")(m=CASH), first, 1e-10)
    close(
        solution.value("home")(m=CASH),
        (np.log(plan) if rho == 1 else plan ** (1 - rho) / (1 - rho)) @ 0.96 ** np.arange(10),
        2e-5,
    )


def test_hark_30_the_constrained_region_is_exact(tmp_path, solve):
    solution = solve(write(tmp_path))
    close(solution.value("home")(m=0.1), -10 - 0.96, 1e-14)
    assert to_host(solution.policy("home", "c")(m=0.1)) == 0.1
    assert to_host(solution.policy("home", "a")(m=0.1)) == 0
    close(solution.value("home", "continuation")(a=1.0), -1 / 2.03, 1e-12)


def test_hark_155_no_policy_below_the_lowest_feasible_cash(tmp_path, solve):
    solution = solve(write(tmp_path))
    assert np.isnan(to_host(solution.policy("home", "c")(m=[-0.5, np.nan]))).all()
    assert to_host(solution.value("home")(m=-0.5)) == -np.inf


def test_hark_9_extrapolation_is_linear_and_warned_of(tmp_path, solve):
    solution = solve(write(tmp_path))
    with pytest.warns(dx.ModelWarning, match="extrapolation above the grid of `a`"):
        close(solution.policy("home", "c")(m=1000.0), (1030 + 1) / (1.03 + (0.96 * 1.03) ** 0.5), 1e-9)


def test_hark_1273_negative_consumption_is_infeasible(tmp_path, solve):
    home = stage("max_{d}((m - d)^(1 - rho)/(1 - rho) + 0.1*d + beta*V[>])", move="a = 0", controls={"d": "{0, 2}"})
    solution = solve(write(tmp_path, home, horizon=1))
    assert to_host(solution.policy("home", "d")(m=[1.9, 10.0])).tolist() == [0, 2]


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


def test_hark_100_worthless_savings_make_points_coincide(tmp_path, solve):
    solution = solve(write(tmp_path, stage(arrive="m = max(R*k, 2)")))
    two_periods(solution, lambda m, c: -1 / c - 0.96 / np.maximum(1.03 * (m - c), 2))


def test_hark_1837_the_tolerance_bounds_the_distance(solve):
    model = dx.load("buffer_stock").with_parameters(beta=0.998, R=1.01, G=1.0025, live=0.995).with_settings(n=60)
    rough, fine = (solve(model.with_settings(tol=tol)) for tol in (1e-4, 1e-10))
    assert rough.convergence.converged and rough.convergence.iterations < fine.convergence.iterations
    close(rough.policy("household", "c")(m=[1, 10, 50]), fine.policy("household", "c")(m=[1, 10, 50]), 1e-4)
    close(rough.value("household")(m=[1, 10, 50]), fine.value("household")(m=[1, 10, 50]), 2e-4)


def test_hark_222_the_income_process_is_rebuilt():
    model = dx.load("incomplete_markets").with_parameters(persistence=0.5, n_e=3)
    close(model.parameters["Pi"][0], [0.75**2, 2 * 0.75 * 0.25, 0.25**2])


def test_hark_741_a_dominated_asset_gets_exactly_nothing(solve):
    model = dx.load("portfolio").with_settings(T=3, n=40)
    assert not to_host(solve(model.with_parameters(mu_psi=-0.02)).policy("invest", "share")(k=CASH)).any()
    assert to_host(solve(model).policy("invest", "share")(k=0.2)) == 1


def test_pylcm_412_float32_never_overflows_in_silence(tmp_path, solve):
    model = write(tmp_path, calibration={"rho": 20, "y": 0.01}, horizon=5)
    with pytest.raises(dx.ModelError, match="float32"):
        solve(model, dtype="float32")
    model = model.with_parameters(rho=2)
    single = to_host(solve(model, dtype="float32").policy("home", "c")(m=CASH))
    assert single.dtype == np.float32
    close(single, solve(model).policy("home", "c")(m=CASH), 1e-5)


def test_the_infinite_cake(tmp_path, solve):
    solution = solve(write(tmp_path, calibration={"y": 0}, horizon="infinite"))
    rate = 1 - (0.96 / 1.03) ** 0.5
    close(solution.policy("home", "c", t=99)(m=CASH), rate * CASH, 1e-7)
    close(solution.value("home")(m=CASH), -1 / (rate**2 * CASH), 1e-5)
    assert solution.euler_errors()["home"].max < 1e-7


@pytest.mark.parametrize("changes", [{"beta": 1.02, "max_iter": 400}, {"max_iter": 5}])
def test_no_convergence_is_an_error(tmp_path, solve, changes):
    with pytest.raises(dx.ConvergenceError, match="infinite horizon"):
        solve(write(tmp_path, horizon="infinite").with_parameters(**changes))


@pytest.mark.parametrize("space", ["[-0.4, inf)", "[-5, inf)", "[0, 1]"])
def test_limits_come_from_the_space(tmp_path, solve, space):
    home = stage(prestate={"k": "R"}, states={"m": "R"}, poststates={"a": space})
    low, high = (float(x) for x in space.strip("[])").split(","))
    model = write(
        tmp_path, home, horizon=1, terminal="-1/(R*k + y)", grids={"a": {"min": low, "max": 20, "n": 800, "power": 2}}
    )

    def worth(m, c):
        return np.where((m - c <= high) & (1.03 * (m - c) + 1 > 0), -1 / c - 0.96 / (1.03 * (m - c) + 1), -np.inf)

    two_periods(solve(model), worth, high=lambda m: m - low)


def test_the_natural_limit_is_found(tmp_path, solve):
    home = stage(prestate={"k": "R"}, states={"m": "R"}, poststates={"a": "[-60, inf)"})
    grids = {"a": {"min": -60, "max": 20, "n": 200}}
    solution = solve(write(tmp_path, home, horizon="infinite", terminal="-1/(k + 20)", grids=grids))
    cash = np.array([-25.0, 0.0, 10.0])
    close(solution.policy("home", "c")(m=cash), (1 - (0.96 / 1.03) ** 0.5) * (cash + 1 / 0.03), 1e-5)


FORMS = {
    "stone-geary": ({"bellman": "max_c{log(c - 0.2) + beta*V[>]}"}, lambda m, c: np.log(c - 0.2) - 0.96 / (m - c + 1)),
    "cara": ({"bellman": "max_c{-exp(-c)/3 + beta*V[>]}"}, lambda m, c: -np.exp(-c) / 3 - 0.96 / (m - c + 1)),
    "quadratic": (
        {"bellman": "max_c{-(c - 4)^2/20 + beta*V[>]}"},
        lambda m, c: -((c - 4) ** 2) / 20 - 0.96 / (m - c + 1),
    ),
    "no inverse": ({"bellman": "max_c{log(c) - 1/c + beta*V[>]}"}, lambda m, c: np.log(c) - 1 / c - 0.96 / (m - c + 1)),
    "box-cox": (
        {"bellman": "max_c{(c^(2 - rho) - 1)/(2 - rho) + beta*V[>]}"},
        lambda m, c: np.log(c) - 0.96 / (m - c + 1),
    ),
    "priced": (
        {"move": "a = R*(m - 1.2*c)"},
        lambda m, c: np.where(m >= 1.2 * c, -1 / c - 0.96 / (1.03 * (m - 1.2 * c) + 1), -np.inf),
    ),
    "glow": (
        {"bellman": f"max_c{{{CRRA} + log(m - c + 1) + beta*V[>]}}"},
        lambda m, c: -1 / c + np.log(m - c + 1) - 0.96 / (m - c + 1),
    ),
    "capped": ({"controls": {"c": "[0, 2]"}}, lambda m, c: np.where(c <= 2, -1 / c - 0.96 / (m - c + 1), -np.inf)),
    "shock after": (
        {
            "bellman": f"max_c{{{CRRA} + beta*E_z(V[>])}}",
            "move": "a = z*(m - c) + z",
            "shocks": INCOME,
            "controls": {"c": "[0, m]"},
        },
        lambda m, c: -1 / c - 0.48 * sum(1 / (z * (m - c) + z + 1) for z in (0.5, 1.5)),
    ),
}
SEARCHED = {
    "linear": ({"bellman": "max_c{0.1*c + beta*V[>]}"}, lambda m, c: 0.1 * c - 0.96 / (m - c + 1)),
    "convex": ({"bellman": "max_c{c^rho/30 + beta*V[>]}"}, lambda m, c: c**2 / 30 - 0.96 / (m - c + 1)),
    "inseparable": ({"bellman": "max_c{V[>]/sqrt(c)}"}, lambda m, c: -1 / (m - c + 1) / np.sqrt(c)),
    "wealth in utility": (
        {"bellman": "max_c{-1/(c*(1 + m)) + beta*V[>]}"},
        lambda m, c: -1 / (c * (1 + m)) - 0.96 / (m - c + 1),
    ),
    "means test": (
        {"move": "a = m - c + 0.5*(m - c < 0.7)", "controls": {"c": "[0, m]"}},
        lambda m, c: -1 / c - 0.96 / (m - c + 0.5 * (m - c < 0.7) + 1),
    ),
}


@pytest.mark.parametrize("form", [*FORMS, *SEARCHED])
def test_forms_of_the_problem(tmp_path, solve, form):
    parts, objective = {**FORMS, **SEARCHED}[form]
    grids = {"a": {"min": 0, "max": 12, "n": 600, "power": 2}}
    with unwarned():
        solution = solve(write(tmp_path, stage(**parts), horizon=1, terminal="-1/(k + 1)", grids=grids))
    assert solution.methods["home"].startswith("EGM" if form in FORMS else "search")
    two_periods(solution, objective)


def test_the_control_may_be_the_savings(tmp_path, solve):
    home = stage("max_s{log(m^0.3 - s) + beta*V[>]}", "m = k", "a = s", controls={"s": "R+"})
    solution = solve(write(tmp_path, home, horizon="infinite", grids={"a": {"min": 0, "max": 1, "n": 400, "power": 3}}))
    assert solution.methods["home"].startswith("EGM")
    close(solution.policy("home", "s")(m=CASH), 0.3 * 0.96 * CASH**0.3, 1e-5)


def test_a_kinked_rate_holds_savers_at_zero(tmp_path, solve):
    home = stage(prestate={"k": "R"}, states={"m": "R"}, poststates={"a": "[-0.5, inf)"})
    terminal, grids = "-1/(k*(1 + 0.5*(k < 0)) + 1)", {"a": {"min": -0.5, "max": 12, "n": 500}}
    solution = solve(write(tmp_path, home, horizon=1, terminal=terminal, grids=grids))
    two_periods(solution, lambda m, c: -1 / c - 0.96 / ((m - c) * (1 + 0.5 * (m < c)) + 1), high=lambda m: m + 0.5)
    close(solution.policy("home", "a")(m=0.95), 0, atol=1e-7)


def test_search_agrees_with_egm(tmp_path, solve):
    home = stage(arrive="m = R*k + z", expect="E_z(V)", shocks=INCOME)
    egm, searched = (solve(write(tmp_path, home, horizon=6, methods={"home": method})) for method in ("egm", "vfi"))
    close(searched.value("home")(m=CASH), egm.value("home")(m=CASH), 1e-5)
    close(searched.policy("home", "c")(m=CASH), egm.policy("home", "c")(m=CASH), 2e-3)


def test_epstein_zin_cake(tmp_path, solve):
    home = stage("max_c{((1 - beta)*c^0.5 + beta*V[>]^0.5)^2}", "m = z*k", expect="E_z(V^-1)^-1", shocks=INCOME)
    solution = solve(write(tmp_path, home, horizon=1, terminal="k", grids={"a": {"min": 0, "max": 20, "n": 100}}))
    close(solution.policy("home", "c")(m=CASH), CASH * 0.04**2 / (0.04**2 + 0.96**2), 1e-6)
    close(solution.value("home", "arrival")(k=CASH), 0.75 * CASH * (0.04**2 + 0.96**2), 1e-6)


@pytest.mark.parametrize("reward", ["-1/c - 2*n^2", "-1/(c^0.6*(1 - n)^0.4)"])
def test_consumption_and_hours(tmp_path, solve, reward):
    home = stage(f"max_{{c, n}}({reward} + beta*V[>])", move="a = m + 1.5*n - c", controls={"c": "R+", "n": "[0, 1]"})
    solution = solve(write(tmp_path, home, horizon=1, terminal="-1/(k + 1)"))
    a, n = np.linspace(0, 5, 2001)[:, None], np.linspace(0, 0.999, 1000)
    for m in (0.0, 0.4, 6.0):
        c = np.maximum(m + 1.5 * n - a, 1e-12)
        worth = (-1 / c - 2 * n**2 if "2*n" in reward else -1 / (c**0.6 * (1 - n) ** 0.4)) - 0.96 / (a + 1)
        i, j = np.unravel_index(worth.argmax(), worth.shape)
        close(solution.value("home")(m=m), worth.max(), 1e-5)
        close(solution.policy("home", "n")(m=m), n[j], atol=2e-3)
        close(solution.policy("home", "c")(m=m), c[i, j], atol=4e-3)


@pytest.mark.parametrize("scale", [0, 0.2])
def test_a_discrete_and_a_continuous_control_together(tmp_path, solve, scale):
    home = stage("max_{c, d}(-1/c - 0.3*d + beta*V[>])", move="a = m + d - c", controls={"c": "R+", "d": "{0, 1}"})
    solution = solve(write(tmp_path, home, horizon=1, terminal="-1/(k + 1)", taste_shocks={"home": scale}))
    each = np.array(
        [[best_of(lambda c, x=m + d: -1 / c - 0.96 / (x - c + 1), 0, m + d)[0] - 0.3 * d for d in (0, 1)] for m in CASH]
    )
    value = scale * np.log(np.exp(each / scale).sum(axis=1)) if scale else each.max(axis=1)
    close(solution.value("home")(m=CASH), value, 1e-5)
    close(solution.policy("home", "d")(m=CASH), each.argmax(axis=1))
    probabilities = np.exp((each - value[:, None]) / scale) if scale else each == value[:, None]
    close(solution.probabilities("home", "d")(m=CASH), probabilities * 1.0, atol=1e-5)


def test_a_collateral_limit_with_two_continuous_states(tmp_path, solve):
    home = stage(
        "max_{c, g}(-1/c - 0.3/g + beta*V[>])",
        move="a = m - c - g\nh = g",
        prestate={"k": "R", "h": "R+"},
        controls={"c": "R+", "g": "R+"},
        poststates={"a": "[-0.5*h, inf)", "h": "R+"},
    )
    grids = {
        "a": {"min": -2, "max": 8, "n": 400},
        "h": {"min": 0.02, "max": 4, "n": 150, "power": 2},
        "m": {"min": 0, "max": 6, "n": 61},
    }
    solution = solve(write(tmp_path, home, horizon=1, terminal="-1/(k + 0.8*h + 2)", grids=grids))
    above, g = np.linspace(0, 3, 1501)[:, None], np.linspace(0.01, 4, 2000)
    for m in (1.0, 5.0):
        worth = -1 / np.maximum(m - above - 0.5 * g, 1e-12) - 0.3 / g - 0.96 / (above + 0.3 * g + 2)
        close(solution.value("home")(m=m), worth.max(), 1e-4)
        close(solution.policy("home", "g")(m=m), g[worth.max(axis=0).argmax()], 1e-2)


def test_retirement_against_every_plan(solve):
    from benchmarks.reference import retirement_value

    assets = np.linspace(1, 300, 200)
    solution = solve(dx.load("retirement").with_settings(T=8, n=800))
    close(solution.value("labour_mkt_decision", "arrival")(a=assets), retirement_value(assets, 8), 1e-6)


def test_job_search_against_value_iteration(solve):
    wages, working, searching = np.linspace(10, 60, 51), np.zeros(51), 0.0
    for _ in range(800):
        working = wages + 0.95 * (0.95 * working + 0.05 * searching)
        searching = np.maximum(working, 25 + 0.95 * searching).mean()
    close(solve(dx.load("job_search")).value("employment")(job=np.arange(51)), working, 1e-7)


def test_phases_mortality_and_bequests_against_one_stage(tmp_path, solve):
    model = dx.load("life_cycle").with_settings(working_years=4, retired_years=3, n=200).with_parameters(sigma=0)
    bequest = "8*(a + 1)^(1 - rho)/(1 - rho)"
    home = stage(f"max_c{{{CRRA} + beta*(s[t]*V[>] + (1 - s[t])*{bequest})}}", "m = R*k + pay[t]")
    numbers = {
        "beta": 0.97,
        "rho": 3,
        "s": model.parameters["survival"].tolist(),
        "pay": [*model.parameters["profile"][:4], 0.9, 0.9, 0.9],
    }
    plain = write(tmp_path, home, numbers, horizon=7, grids={"a": {"min": 0, "max": 60, "n": 200, "power": 2}})
    for t in (0, 3, 4, 6):
        close(solve(model).value("consumption", t=t)(m=CASH), solve(plain).value("home", t=t)(m=CASH), 1e-9)


@pytest.mark.parametrize("name", ["housing_renting", "portfolio", "durables", "labour_supply", "life_cycle"])
def test_each_member_of_a_batch_equals_its_own_solve(solve, name):
    from ddsl_xp.analysis.doctor import small

    model, betas = small(name).with_settings(n=25, tol=1e-9), [0.85, 0.9]
    model = model.with_settings(working_years=3, retired_years=2) if name == "life_cycle" else model
    key = model.stages[0]
    state = {n: 1.0 if v.grid else 0 for n, v in model.structure.stages[key].prestates.items()}

    def results(solution):
        control = "consumption" if "consumption" in model.stages else None
        return to_host(
            [solution.value(key, "arrival")(**state), dx.push_forward(solution, state, periods=3)[2].mean(control, "c")]
        )

    with unwarned():
        together = results(solve(model, batch={"beta": betas}))
        close(together.T, [results(solve(model.with_parameters(beta=beta))) for beta in betas], 1e-6)


def test_a_batch_may_move_the_limit_and_the_chain(solve):
    model, batch = (
        dx.load("incomplete_markets").with_settings(n=50, n_e=3, beta=0.9),
        {"limit": [0.0, 0.3], "persistence": [0.9, 0.7]},
    )
    each = [model.with_parameters(limit=b, persistence=p) for b, p in zip(*batch.values(), strict=True)]
    close(
        dx.stationary(solve(model, batch=batch)).mean("household", "a"),
        [dx.stationary(solve(x)).mean("household", "a") for x in each],
        1e-5,
    )


def test_only_some_periods_are_kept(solve):
    model = dx.load("retirement").with_settings(T=5, n=100)
    some = solve(model, keep=[1])
    close(some.policy("work_cons", "c", t=1)(w=50.0), solve(model).policy("work_cons", "c", t=1)(w=50.0), 0)
    with pytest.raises(IndexError, match="not kept"):
        some.policy("work_cons", "c", t=3)


def test_a_nan_names_the_stage_the_period_and_a_state(tmp_path, solve):
    with pytest.raises(dx.ModelError, match=r"`home` gives NaN in period 2 at .*(k|m) = "):
        solve(write(tmp_path, stage(arrive="m = R*k + sqrt(k - 3)"), horizon=3))


def test_a_solve_that_cannot_fit_is_refused(solve):
    with pytest.raises(dx.ModelError, match=r"GB.*`a_nxt`.*max_memory_gb"):
        solve(dx.load("housing_owner").with_settings(n=5_000_000))


def test_what_no_method_covers_is_refused(tmp_path, solve):
    home = stage("max_{c, n}(-(c - n)^2 + beta*V[>])", move="a = m*c^2*n^2", controls={"c": "[0, 1]", "n": "[0, 1]"})
    with pytest.raises(dx.ModelError, match="no method covers"):
        solve(write(tmp_path, home))


@pytest.mark.parametrize(
    ("label", "right", "wrong"),
    [
        ("InvEuler", "c = (beta*dV[>])^(-1/rho)", "c = (beta*dV[>])^(1/rho)"),
        ("InvEuler", "c[>] = u_c_inv(beta*dV[>])", "c[>] = u_c_inv(dV[>])"),
        ("InvEuler", "solve_{c}{u_c(c) - beta*d_{a}V[>] = 0}", "solve_{c}{u_c(c) - d_{a}V[>] = 0}"),
        ("MarginalBellman", "dV = c^-rho", "dV[>] = c^-rho"),
        ("cntn_to_dcsn_transition", "m[>] = a + c[>]", "m[>] = a - c[>]"),
    ],
)
def test_declared_lines_are_checked_and_not_used(tmp_path, solve, label, right, wrong):
    good, bad = (write(tmp_path, stage(declared={label: x}), functions={"u": f"c -> {CRRA}"}) for x in (right, wrong))
    assert dx.check(good) == []
    (finding,) = dx.check(bad)
    assert wrong in (tmp_path / "model.yaml").read_text().splitlines()[finding.line - 1]
    assert all(word in str(finding) for word in ("home", label, "model.yaml", "Derived: ", " = "))
    with pytest.warns(dx.ModelWarning, match=label):
        close(solve(bad).policy("home", "c")(m=CASH), solve(good).policy("home", "c")(m=CASH), 0)


def test_engine_replacement_against_value_iteration(tmp_path, solve):
    miles, ages = {"z": "@dist Discrete([0, 1], [0.4, 0.6])"}, "{0, ..., 19}"
    groups = {"prestate": {"k": ages}, "states": {"k": ages}, "controls": {"new": "{0, 1}"}, "poststates": {"a": ages}}
    home = stage(
        "max_new{-3*new - 0.1*k*(1 - new) + beta*E_z(V[>])}", "", "a = min((1 - new)*k + z, 19)", shocks=miles, **groups
    )
    solution = solve(write(tmp_path, home, horizon="infinite", grids={}, taste_shocks={"home": 1}))
    k, value = np.arange(20), np.zeros(20)
    for _ in range(800):
        onward = 0.96 * (0.4 * value + 0.6 * value[np.minimum(k + 1, 19)])
        value = np.logaddexp(onward - 0.1 * k, onward[0] - 3)
    close(solution.value("home")(k=k), value, 1e-7)
