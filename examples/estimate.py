"""Recovers the discount factor and risk aversion from a simulated panel, by gradient descent, with standard errors."""

import torch

import ddsl_xp as dx
from ddsl_xp.nn import ModelLayer

TRUTH, START, AGENTS = {"beta": 0.95, "rho": 3.0}, {"k": 1.0}, 20_000
model = dx.load("life_cycle").with_parameters(working_years=8, retired_years=4, n=80, a_max=20, glow=0.01)

panel = dx.simulate(dx.solve(model.with_parameters(**TRUTH), "torch"), START, AGENTS, seed=0)
assets = panel["consumption", "a"][1:10:2]
assets = assets[:, assets.isfinite().all(dim=0)]
data, precision = assets.mean(dim=1), torch.linalg.inv(assets.cov() / assets.shape[1])


def moments(solution):
    return torch.stack([each.mean("consumption", "a") for each in dx.push_forward(solution, START)[1:10:2]])


layer = ModelLayer(model.with_parameters(beta=0.92, rho=2.0), learn=TRUTH)
optimiser = torch.optim.LBFGS(layer.parameters(), max_iter=30, line_search_fn="strong_wolfe")


def loss():
    optimiser.zero_grad()
    gap = moments(layer()) - data
    value = gap @ precision @ gap / AGENTS
    value.backward()
    return value


optimiser.step(loss)
estimate = torch.stack([layer.values()[name] for name in TRUTH]).detach()
slopes = torch.autograd.functional.jacobian(
    lambda x: moments(dx.solve(model.with_parameters(beta=x[0], rho=x[1]), "torch")), estimate
)
errors = torch.linalg.inv(slopes.T @ precision @ slopes).diag().sqrt()
for name, found, error in zip(TRUTH, estimate, errors, strict=True):
    print(f"{name}: {found:.4f} (standard error {error:.4f}); true value {TRUTH[name]}")
