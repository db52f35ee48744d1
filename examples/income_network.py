"""Trains a small network, through the solver, to give the income profile behind a path of mean savings."""

import torch

import ddsl_xp as dx
from ddsl_xp.nn import ModelLayer

torch.manual_seed(0)
model = dx.load("life_cycle").with_parameters(working_years=6, retired_years=2, n=50, a_max=20, benefit=0.3)
layer, ages = ModelLayer(model), torch.linspace(-1, 1, 6, dtype=torch.float64)[:, None]
network = torch.nn.Sequential(
    torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1), torch.nn.Softplus()
).double()


def behaviour(profile):
    path = dx.push_forward(layer(profile=profile), {"k": 1.0})
    return torch.stack([each.mean("consumption", name) for each in path for name in ("a", "c")])


truth = 1.3 - 0.4 * ages[:, 0] ** 2
target, optimiser = (
    behaviour(truth),
    torch.optim.LBFGS(network.parameters(), max_iter=40, line_search_fn="strong_wolfe"),
)


def loss():
    optimiser.zero_grad()
    value = (behaviour(network(ages)[:, 0]) - target).square().sum()
    value.backward()
    return value


optimiser.step(loss)
learnt = network(ages)[:, 0].detach()
print("true:  ", truth.numpy().round(3), "\nlearnt:", learnt.numpy().round(3))
