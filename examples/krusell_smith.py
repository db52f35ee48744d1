"""An Aiyagari equilibrium, and its response to productivity in sequence-jacobian with this library's household."""

import numpy as np
import sequence_jacobian as sj

import ddsl_xp as dx

ALPHA, DELTA, HORIZON = 0.36, 0.08, 200
household = dx.load("incomplete_markets").with_parameters(beta=0.96, persistence=0.9, spread=0.5, n=400)


def capital(r):
    """What firms rent at this interest rate, with productivity set so that the wage is 1."""
    return ALPHA / (1 - ALPHA) / (r + DELTA)


economy = dx.calibrate(
    household,
    {"r": (0.0, 0.038)},
    {"capital market": lambda population, p: population.mean("household", "a") - capital(p["r"])},
)
r = economy.parameters["r"]
print(f"interest rate {r:.5f}, capital {capital(r):.4f}")


@sj.simple
def firm(K, Z):
    r = ALPHA * Z * K(-1) ** (ALPHA - 1) - DELTA
    wage = (1 - ALPHA) * Z * K(-1) ** ALPHA
    return r, wage


@sj.simple
def market(A, K):
    excess = A - K
    return excess


Z = capital(r) ** -ALPHA / (1 - ALPHA)
steady = sj.SteadyStateDict({"K": capital(r), "A": capital(r), "Z": Z, "r": r, "wage": 1.0, "excess": 0.0})
jacobians = dx.jacobian(economy.solution, ["r", "wage"], [("household", "a")], HORIZON, steady=economy.population)
blocks = sj.create_model([firm, jacobians.to_sequence_jacobian(), market])
shock = 0.01 * Z * 0.8 ** np.arange(HORIZON)
response = blocks.solve_impulse_linear(steady, ["K"], ["excess"], {"Z": shock})
print("capital after a 1% rise in productivity, % above steady state:", (100 * response["K"][:8] / capital(r)).round(3))
