"""Gradients through each method, against central differences."""

import pytest
import torch
from writing import close, unwarned

import ddsl_xp as dx


def steady(stage, name):
    return lambda solution: dx.stationary(solution).mean(stage, name)


def cohort(start, stage, name):
    return lambda solution: dx.push_forward(solution, start)[-2].mean(stage, name)


CASES = [
    (
        "incomplete_markets",
        {"n_e": 3, "beta": 0.9, "limit": 0.1, "persistence": 0.7},
        "beta rho r persistence spread limit",
        steady("household", "a"),
    ),
    (
        "perpetual_youth",
        {"n_e": 3, "live": 0.9, "persistence": 0.7},
        "live",
        lambda s: dx.stationary(s).gini("household", "a"),
    ),
    ("buffer_stock", {"beta": 0.9}, "rho sigma_psi unemployment bins", lambda s: s.value("household")(m=2.0)),
    (
        "labour_supply",
        {"n_e": 2, "beta": 0.7},
        "frisch wage",
        lambda s: s.policy("household", "hours")(m=[0.0, 2.0], e=0).sum(),
    ),
    (
        "housing_renting",
        {"T": 3},
        "rho theta H_max phi z_vals",
        lambda s: s.value("owner_housing")(a_o=[0.1, 9.0], H_o=0.0, y_o=1).sum(),
    ),
    ("housing_renting", {"T": 3}, "rho gamma", lambda s: s.policy("owner_cons", "c")(w_oc=6.1, H_nxt=2.5, y_o=1)),
    ("retirement_logit", {"T": 4}, "beta delta scale", cohort({"a": 30.0}, None, "c")),
    ("portfolio", {"T": 3}, "rho mu_psi correlation", lambda s: s.policy("invest", "share")(k=30.0)),
    ("portfolio", {"T": 4}, "sigma_psi", cohort({"k": 30.0}, "consumption", "a")),
    ("life_cycle", {"working_years": 3, "retired_years": 2}, "glow profile", cohort({"k": 1.0}, "consumption", "a")),
    ("durables", {"T": 2, "n": 100}, "alpha tau", lambda s: s.value("tenure", "arrival")(a=[0.5, 4.0], h=1.0).sum()),
    ("job_search", {}, "benefit separation", lambda s: s.value("job_offer", "arrival")(searching=1)),
]


@pytest.mark.parametrize(("name", "changes", "parameters", "result"), CASES)
def test_gradients_agree_with_differences(name, changes, parameters, result):
    model = dx.load(name)
    model = (model.with_settings(n=40) if "n" in model.settings else model).with_parameters(tol=1e-11, **changes)
    leaves = {
        key: torch.tensor(model.parameters[key], dtype=torch.float64, requires_grad=True) for key in parameters.split()
    }
    with unwarned():
        gradients = torch.autograd.grad(
            result(dx.solve(model.with_parameters(**leaves), "torch")), list(leaves.values())
        )
        for key, gradient in zip(leaves, gradients, strict=True):
            up, down = (
                result(dx.solve(model.with_parameters(**{key: model.parameters[key] + h}))) for h in (1e-6, -1e-6)
            )
            assert abs(up - down) > 1e-11, key
            close(gradient.sum(), (up - down) / 2e-6, 2e-3, 1e-6, key)


def test_a_batch_has_gradients():
    model, betas = (
        dx.load("consumption_savings").with_settings(n=30),
        torch.tensor([0.8, 0.9], dtype=torch.float64, requires_grad=True),
    )
    (together,) = torch.autograd.grad(
        dx.solve(model, "torch", batch={"beta": betas}).policy("consumption", "c")(m=2.0).sum(), betas
    )
    (alone,) = torch.autograd.grad(
        dx.solve(model.with_parameters(beta=betas[1]), "torch").policy("consumption", "c")(m=2.0), betas
    )
    close(together[1], alone[1], 1e-5)
