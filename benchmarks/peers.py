"""Times ddsl-xp against other solvers, once both are seen to give the same answer: `python -m benchmarks.peers`.

Each time is the best of five warm runs. Arguments name the comparisons to make; the default is all.
"""

import subprocess
import sys
import time
import warnings
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np

import ddsl_xp as dx

from .reference import egm_points, retirement_value

HOUSEHOLD = dict(min_a=0, max_a=200, rho_e=0.975, sd_e=0.7, n_e=7, w=1.0, r=0.0025, beta=0.98, eis=1.0)


def timed(*functions):
    """Each function's best time and its result. They run in turn, so that a slow spell of the machine hits them all."""
    results, best = [function() for function in functions], [np.inf] * len(functions)
    for _ in range(5):
        for i, function in enumerate(functions):
            start = time.perf_counter()
            function()
            best[i] = min(best[i], time.perf_counter() - start)
    return list(zip(best, results, strict=True))


def row(work, peer, theirs, ours, gap, limit):
    if not gap <= limit:
        raise SystemExit(f"{work}: the answers differ by {gap:.1e}")
    print(f"| {work} | {peer} | {theirs:.3f} | {ours:.3f} | {theirs / ours:.2f}× | {gap:.0e} |", flush=True)


def relative(a, b):
    return float(np.max(np.abs(np.asarray(a) / np.asarray(b) - 1)))


def housing():
    from .by_hand import housing_numba, housing_numpy

    savings = (80 * np.linspace(0, 1, 1000) ** 2)[:600]
    races = [
        ("housing_owner", "", "Numba", {}),
        ("housing_renting_49", "", "Numba", {}),
        ("housing_owner", ", without Numba", "NumPy", {"compiled": False}),
        ("housing_owner", ", on torch", "NumPy", {"backend": "torch"}),
    ]
    for name, how, peer, options in races:
        model, renting = dx.load(name), "renting" in name
        inputs = model.parameters["Pi"], model.parameters["z_vals"]
        stage, state = ("tenure_choice", "a") if renting else ("housing_choice", "b")
        by_hand = partial(housing_numba.solve, renting=renting) if peer == "Numba" else housing_numpy.solve
        (theirs, solved), (ours, solution) = timed(partial(by_hand, *inputs), partial(dx.solve, model, **options))
        found = solution.value(stage, "arrival")(**{state: savings}, H=0.0, y_pre=24)
        row(name + how, f"hand-written {peer}", theirs, ours, relative(found, solved[-1][0, 24, :600]), 3e-4)


def firm():
    from .by_hand import firm_numpy

    model, capital = dx.load(Path(firm_numpy.__file__).with_name("firm.yaml")), [10, 35, 80]
    (theirs, (grid, value)), (ours, found) = timed(
        lambda: firm_numpy.solve(model.parameters["Pi"], model.parameters["A"]),
        lambda: dx.solve(model).value("firm")(k=capital, z=2),
    )
    gap = relative(found, np.interp(capital, grid, value[2]))
    row("irreversible investment, 5 × 200", "hand-written NumPy", theirs, ours, gap, 1e-3)


def envelope():
    import numba
    from consav import upperenvelope
    from upper_envelope.numba import fues_numba

    x, savings, cash, value, consumption = egm_points(1000)
    houses = np.repeat((0.075 * np.linspace(0, 5, 7) + 0.01) ** -0.23, 49)
    theirs_row = upperenvelope.create(numba.njit(lambda c, scale: -scale * c**-0.77))
    future, out = value + houses[:, None] * consumption**-0.77, np.empty((2, *cash.shape))

    def consav():
        for i in range(len(cash)):
            theirs_row(savings, cash[i], consumption[i], future[i], x, out[0, i], out[1, i], houses[i])

    worth = numba.njit(lambda c, scale, saved: saved - scale * c**-0.77)

    def fues():
        rows = [
            fues_numba(cash[i], consumption[i], value[i], future[i, 0], worth, (houses[i], future[i, 0]))
            for i in range(len(cash))
        ]
        kept = [(m[np.isfinite(m)], c[np.isfinite(m)], v[np.isfinite(m)]) for m, c, v in rows]
        return np.array([[np.interp(x, m, v), np.interp(x, m, c)] for m, c, v in kept])[:, 0]

    (by_consav, _), (by_fues, other), (ours, (found, _)) = timed(
        consav, fues, lambda: dx.upper_envelope(x, cash, value, consumption)
    )
    inside = x > cash[:, :1]
    row("envelope, 343 × 1,000", "ConSav", by_consav, ours, relative(found[inside], out[1][inside]), 1e-3)
    row("envelope, 343 × 1,000", "upper-envelope", by_fues, ours, relative(found[inside], other[inside]), 1e-2)


def buffer_stock():
    from HARK.ConsumptionSaving.ConsIndShockModel import IndShockConsumerType

    agent, model = IndShockConsumerType(cycles=0, aXtraCount=500, aXtraMax=60, verbose=0), dx.load("buffer_stock")
    (theirs, _), (ours, solution), cash = *timed(agent.solve, lambda: dx.solve(model)), np.linspace(1, 15, 30)
    gap = relative(solution.policy("household", "c")(m=cash), agent.solution[0].cFunc(cash))
    row("buffer_stock", "HARK", theirs, ours, gap, 1e-3)


def portfolio():
    from HARK.ConsumptionSaving.ConsPortfolioModel import PortfolioConsumerType

    mean = np.exp(0.04 + 0.15**2 / 2)
    risks = dict(
        RiskyAvg=mean, RiskyStd=mean * np.sqrt(np.exp(0.15**2) - 1), RiskyCount=7, TranShkStd=[0.1], UnempPrb=0
    )
    certain = dict(PermShkStd=[0.0], PermShkCount=1, PermGroFac=[1.0], LivPrb=[1.0], Rfree=[1.02])
    agent = PortfolioConsumerType(cycles=29, CRRA=5.0, DiscFac=0.96, aXtraCount=400, aXtraMax=150, **risks, **certain)
    model, cash = dx.load("portfolio").with_parameters(n=400, mu_theta=-0.005), np.linspace(2, 30, 30)
    (theirs, _), (ours, solution) = timed(agent.solve, lambda: dx.solve(model))
    gap = relative(solution.policy("consumption", "c")(m=cash), agent.solution[0].cFuncAdj(cash))
    row("portfolio, 30 periods, 400 points", "HARK", theirs, ours, gap, 2e-2)


def spaced(top, n, power):
    return top * np.linspace(0, 1, n) ** power


def steady_states(work, block, inputs, model, assets, limit=1e-3):
    (theirs, steady), (ours, found) = timed(
        lambda: block.steady_state(inputs), lambda: dx.stationary(dx.solve(model)).mean("household", assets)
    )
    row(work, "sequence-jacobian", theirs, ours, relative(found, steady["A"]), limit)


def hours():
    from sequence_jacobian.hetblocks.hh_labor import hh

    model = dx.load("labour_supply").with_parameters(n=1000, n_e=7, chi=4.0, beta=0.97)
    inputs = dict(Pi=model.parameters["Pi"], we=model.parameters["e_vals"], T=np.zeros(7), a_grid=spaced(60, 1000, 2))
    inputs |= dict(r=0.02, beta=0.97, eis=0.5, frisch=0.5, vphi=4.0)
    steady_states("labour_supply, 7 × 1,000", hh, inputs, model, "a")


def two_assets():
    from sequence_jacobian.hetblocks.hh_twoasset import hh

    model = dx.load("two_assets")
    income, tops = model.parameters["e_vals"], (model.settings["b_max"], model.settings["a_max"])
    inputs = dict(Pi=model.parameters["Pi"], z_grid=income, e_grid=income, k_grid=spaced(1, 50, 2)[::-1].copy())
    inputs |= dict(b_grid=spaced(tops[0], 50, 2), a_grid=spaced(tops[1], 70, 2))
    inputs |= dict(beta=0.94, eis=0.5, rb=0.02, ra=0.05, chi0=0.25, chi1=1.0, chi2=2)
    steady_states("two_assets, 3 × 50 × 70", hh, inputs, model, "a_next", 2e-2)


def incomplete_markets():
    from sequence_jacobian.hetblocks.hh_sim import hh, hh_extended

    model = dx.load("incomplete_markets")
    for label, n, beta, top in (("", 1000, 0.98, 200), ("", 10_000, 0.98, 200), (", β = 0.995", 1000, 0.995, 2000)):
        ours = model.with_parameters(n=n, beta=beta, a_max=top)
        inputs = dict(Pi=ours.parameters["Pi"], y=ours.parameters["e_vals"], r=0.0025, beta=beta, eis=1.0)
        steady_states(f"incomplete_markets, 7 × {n:,}{label}", hh, inputs | dict(a_grid=spaced(top, n, 3)), ours, "a")

    programs = (
        "from sequence_jacobian.hetblocks.hh_sim import hh_extended as h\n"
        f"print(h.steady_state({ {**HOUSEHOLD, 'n_a': 1000} })['A'])",
        "import ddsl_xp as dx; print(dx.stationary(dx.solve(dx.load('incomplete_markets'))).mean('household', 'a'))",
    )
    (theirs, a), (ours, b) = timed(
        *(lambda x=x: float(subprocess.check_output([sys.executable, "-c", x])) for x in programs)
    )
    row("incomplete_markets, as a new process", "sequence-jacobian", theirs, ours, relative(a, b), 1e-3)

    steady, solution = hh_extended.steady_state({**HOUSEHOLD, "n_a": 500}), dx.solve(model.with_settings(n=500))
    population, outputs = dx.stationary(solution), [("household", "a"), ("household", "c")]
    (theirs, a), (ours, b) = timed(
        lambda: hh_extended.jacobian(steady, ["r", "w"], T=300)["A"]["r"],
        lambda: dx.jacobian(solution, ["r", "wage"], outputs, 300, steady=population)[outputs[0]]["r"],
    )
    row(
        "Jacobians, 7 × 500, horizon 300",
        "sequence-jacobian",
        theirs,
        ours,
        np.abs(a - b).max() / np.abs(a).max(),
        1e-2,
    )


def retirement():
    import dcegm
    import jax
    from dcegm import toy_models

    jax.config.update("jax_enable_x64", True)
    params, specs, config = toy_models.load_example_params_model_specs_and_config("dcegm_paper_retirement_no_shocks")
    params |= dict(
        discount_factor=0.96, interest_rate=0.02, delta=1.0, rho=1.0, constant=np.log(20), exp=0.0, exp_squared=0.0
    )
    config |= dict(
        n_periods=20, n_quad_points=1, continuous_states={"assets_end_of_period": 500 * np.linspace(0, 1, 3000) ** 1.5}
    )
    functions = toy_models.load_example_model_functions("dcegm_paper")
    with redirect_stdout(sys.stderr):  # Its progress would break the table.
        peer = dcegm.setup_model(model_config=config, model_specs=specs, **functions)
    compiled = peer.get_solve_func()

    def solve():
        solved = compiled(params)
        jax.block_until_ready(solved.value)
        return solved

    (theirs, solved), (ours, solution) = timed(solve, partial(dx.solve, dx.load("retirement")))
    # That package pays a wage one period late and so ends differently; the two are the same problem for a retiree.
    assets = np.linspace(5, 400, 100)
    retired = np.flatnonzero((np.asarray(peer.model_structure["state_choice_space"]) == [0, 1, 0, 1]).all(axis=1))[0]
    cash, value = (np.asarray(x[retired]) for x in (solved.endog_grid, solved.value))
    found = solution.value("retire_cons")(w_ret=assets)
    gap = (
        np.abs(found - np.interp(assets, cash[np.isfinite(value)], value[np.isfinite(value)])).max()
        / np.abs(found).max()
    )
    row("retirement, n = 3,000", "dcegm", theirs, ours, gap, 1e-3)
    error = relative(solution.value("labour_mkt_decision", "arrival")(a=assets), retirement_value(assets, 20))
    print(f"\nretirement: our greatest relative error in value against the exact answer is {error:.0e}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Work | Peer | Peer, s | ddsl-xp, s | Ratio | Gap |\n|---|---|---|---|---|---|")
    comparisons = incomplete_markets, hours, two_assets, buffer_stock, firm, housing, portfolio, envelope, retirement
    for comparison in comparisons:
        if comparison.__name__ in sys.argv[1:] or not sys.argv[1:]:
            comparison()
