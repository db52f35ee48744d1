"""Times ddsl-xp against other solvers, once both are seen to give the same answer: `python -m benchmarks.peers`.

Each time is the best of three warm runs. The housing row needs a script with `solve(Pi, z)`, given as an argument.
"""

import runpy
import subprocess
import sys
import time
import warnings

import numpy as np

import ddsl_xp as dx

from .reference import egm_points, retirement_value

HOUSEHOLD = dict(min_a=0, max_a=200, rho_e=0.975, sd_e=0.7, n_e=7, w=1.0, r=0.0025, beta=0.98, eis=1.0)


def timed(function):
    function()
    times = []
    for _ in range(3):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def row(work, peer, theirs, ours, gap, limit):
    if not gap <= limit:
        raise SystemExit(f"{work}: the answers differ by {gap:.1e}")
    print(f"| {work} | {peer} | {theirs:.3f} | {ours:.3f} | {theirs / ours:.2f}× | {gap:.0e} |", flush=True)


def relative(a, b):
    return float(np.max(np.abs(np.asarray(a) / np.asarray(b) - 1)))


def housing(script):
    model, hand_written = dx.load("housing_owner"), runpy.run_path(script)["solve"]
    theirs, (_, _, assets, value) = timed(lambda: hand_written(model.parameters["Pi"], model.parameters["z_vals"]))
    for name, options in (("", {}), (", portable", {"compiled": False})):
        ours, solution = timed(lambda options=options: dx.solve(model, **options))
        found = solution.value("housing_choice", "arrival")(b=assets[:500], H=0.0, y_pre=24)
        row(f"housing_owner{name}", "hand-written NumPy", theirs, ours, relative(found, value[0, 24, :500]), 1e-3)


def envelope():
    import numba
    from consav import upperenvelope

    x, savings, cash, value, consumption = egm_points(1000)
    houses = np.repeat((0.075 * np.linspace(0, 5, 7) + 0.01) ** -0.23, 49)
    theirs_row = upperenvelope.create(numba.njit(lambda c, scale: -scale * c**-0.77))
    future, out = value + houses[:, None] * consumption**-0.77, np.empty((2, *cash.shape))

    def consav():
        for i in range(len(cash)):
            theirs_row(savings, cash[i], consumption[i], future[i], x, out[0, i], out[1, i], houses[i])

    ours, (found, _) = timed(lambda: dx.upper_envelope(x, cash, value, consumption))
    theirs, inside = timed(consav)[0], x > cash[:, :1]
    row("envelope, 343 × 1,000", "ConSav", theirs, ours, relative(found[inside], out[1][inside]), 1e-3)

    from upper_envelope.numba import fues_numba

    worth = numba.njit(lambda c, scale, saved: saved - scale * c**-0.77)

    def fues():
        rows = [
            fues_numba(cash[i], consumption[i], value[i], future[i, 0], worth, (houses[i], future[i, 0]))
            for i in range(len(cash))
        ]
        kept = [(m[np.isfinite(m)], c[np.isfinite(m)], v[np.isfinite(m)]) for m, c, v in rows]
        return np.array([[np.interp(x, m, v), np.interp(x, m, c)] for m, c, v in kept])[:, 0]

    theirs, other = timed(fues)
    row("envelope, 343 × 1,000", "upper-envelope", theirs, ours, relative(found[inside], other[inside]), 1e-2)


def buffer_stock():
    from HARK.ConsumptionSaving.ConsIndShockModel import IndShockConsumerType

    agent, model = IndShockConsumerType(cycles=0, aXtraCount=500, aXtraMax=60, verbose=0), dx.load("buffer_stock")
    (theirs, _), (ours, solution), cash = timed(agent.solve), timed(lambda: dx.solve(model)), np.linspace(1, 15, 30)
    gap = relative(solution.policy("household", "c")(m=cash), agent.solution[0].cFunc(cash))
    row("buffer_stock", "HARK", theirs, ours, gap, 1e-3)


def portfolio():
    from HARK.ConsumptionSaving.ConsPortfolioModel import PortfolioConsumerType

    mean = np.exp(0.04 + 0.15**2 / 2)
    risks = dict(
        RiskyAvg=mean, RiskyStd=mean * np.sqrt(np.exp(0.15**2) - 1), RiskyCount=7, TranShkStd=[0.1], UnempPrb=0
    )
    certain = dict(PermShkStd=[0.0], PermShkCount=1, PermGroFac=[1.0], LivPrb=[1.0], Rfree=[1.02])
    agent = PortfolioConsumerType(cycles=29, CRRA=5.0, DiscFac=0.96, aXtraCount=200, aXtraMax=150, **risks, **certain)
    model, cash = dx.load("portfolio").with_parameters(n=200, mu_theta=-0.005), np.linspace(2, 30, 30)
    (theirs, _), (ours, solution) = timed(agent.solve), timed(lambda: dx.solve(model))
    gap = relative(solution.policy("consumption", "c")(m=cash), agent.solution[0].cFuncAdj(cash))
    row("portfolio, 30 periods, n = 200", "HARK", theirs, ours, gap, 2e-2)


def incomplete_markets():
    from sequence_jacobian.hetblocks.hh_sim import hh_extended

    for n in (1000, 10_000):
        model = dx.load("incomplete_markets").with_settings(n=n)
        theirs, steady = timed(lambda n=n: hh_extended.steady_state({**HOUSEHOLD, "n_a": n}))
        ours, population = timed(lambda model=model: dx.stationary(dx.solve(model)))
        gap = relative(population.mean("household", "a"), steady["A"])
        row(f"incomplete_markets, n = {n:,}", "sequence-jacobian", theirs, ours, gap, 1e-3)

    programs = (
        "from sequence_jacobian.hetblocks.hh_sim import hh_extended as h\n"
        f"print(h.steady_state({ {**HOUSEHOLD, 'n_a': 1000} })['A'])",
        "import ddsl_xp as dx; print(dx.stationary(dx.solve(dx.load('incomplete_markets'))).mean('household', 'a'))",
    )
    (theirs, a), (ours, b) = (
        timed(lambda x=x: float(subprocess.check_output([sys.executable, "-c", x]))) for x in programs
    )
    row("the same, n = 1,000, as a new process", "sequence-jacobian", theirs, ours, relative(a, b), 1e-3)

    steady, solution = hh_extended.steady_state({**HOUSEHOLD, "n_a": 500}), dx.solve(model.with_settings(n=500))
    population, outputs = dx.stationary(solution), [("household", "a"), ("household", "c")]
    theirs, a = timed(lambda: hh_extended.jacobian(steady, ["r", "w"], T=300)["A"]["r"])
    ours, b = timed(lambda: dx.jacobian(solution, ["r", "wage"], outputs, 300, steady=population)[outputs[0]]["r"])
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
    peer = dcegm.setup_model(
        model_config=config, model_specs=specs, **toy_models.load_example_model_functions("dcegm_paper")
    )
    compiled = peer.get_solve_func()

    def solve():
        solved = compiled(params)
        jax.block_until_ready(solved.value)
        return solved

    (theirs, solved), (ours, solution) = timed(solve), timed(lambda model=dx.load("retirement"): dx.solve(model))  # noqa: B008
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
    for script in sys.argv[1:]:
        housing(script)
    for comparison in (envelope, buffer_stock, portfolio, incomplete_markets, retirement):
        comparison()
