"""Logistic curves and their relatives, far out where their exponentials overflow."""

import numpy as np
import pytest
import sympy as sp
import torch
from scipy.special import expit
from writing import close, stage, two_periods, write

from ddsl_xp.backends import get_backend
from ddsl_xp.calculus.algebra import derivative, hoist
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.model.numbers import Numbers, Recipe
from ddsl_xp.model.symbols import IsPositive

X, Y = sp.symbols("x y", real=True)
POINTS = [-2000.0, -100.0, -3.0, 0.0, 0.5, 3.0, 100.0, 2000.0]
CURVES = [
    0.2 / (1 + sp.exp(10 * (X - 3))),
    1 / (1 + sp.exp(-1000 * (X - 1.0005))),
    sp.exp(X) / (1 + sp.exp(X)),
    (X + sp.exp(X)) / (2 + 3 * sp.exp(X)),
    sp.log(1 + sp.exp(X)),
    sp.log(sp.exp(X) / (1 + sp.exp(X))),
    sp.log(sp.exp(X) + sp.exp(2 * X - 1) + sp.exp(-X)),
    sp.exp(X) / (sp.exp(X) + sp.exp(2 * X)) ** sp.Rational(1, 2),
    (sp.exp(X) - sp.exp(-X)) / (sp.exp(X) + sp.exp(-X)),
    (sp.exp(2 * X) - 1) / (sp.exp(2 * X) + 1),
    X / (1 + 2 ** (-X)),
]


def evaluated(backend, expressions, **points):
    with backend.quiet():
        return Formula(expressions, {})(Scope(backend, [Numbers(Recipe(), {}, backend)]), points)


@pytest.mark.parametrize("curve", CURVES, ids=str)
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 1e-3)])
def test_a_curve_and_its_derivatives_stay_finite(on_backend, curve, dtype, tolerance):
    orders = [curve, derivative(curve, X), derivative(derivative(curve, X), X)]
    exact = np.array([[float(each.evalf(30, subs={X: x}, maxn=50)) for x in POINTS] for each in orders])
    backend = get_backend(on_backend["backend"], on_backend["device"], dtype)
    for got, want in zip(evaluated(backend, orders, x=backend.asarray(POINTS)), exact, strict=True):
        close(got, want, tolerance, tolerance)
    x = torch.tensor(POINTS, dtype=getattr(torch, dtype), requires_grad=True)
    (found,) = evaluated(get_backend("torch", None, dtype), [curve], x=x)
    for want in exact[1:]:
        (found,) = torch.autograd.grad(found.sum(), x, create_graph=True)
        close(found, want, tolerance, tolerance)


def test_infinite_exponents_keep_their_limits(backend):
    x, y = backend.asarray([-np.inf, -np.inf, np.inf]), backend.asarray([-np.inf, 2.0, 0.0])
    total, share = evaluated(backend, [sp.log(sp.exp(X) + sp.exp(Y)), 1 / (1 + sp.exp(X))], x=x, y=y)
    close(total, [-np.inf, 2, np.inf])
    close(share, [1, 1, 0])


def test_a_term_that_is_switched_off_plays_no_part(backend):
    on = IsPositive(Y)
    sums = [1 + on * sp.exp(X), 1 + sp.exp(on * X - (1 - on) * sp.oo)]
    for found in evaluated(backend, map(sp.log, sums), x=backend.asarray(2000.0), y=backend.asarray([-1.0, 1.0])):
        close(found, [0, 2000])


def test_an_exponential_is_not_hoisted_out_of_its_sum(backend):
    late, parts = hoist([sp.log(sp.exp(X) + sp.exp(Y))], [X])
    rows = evaluated(backend, parts.values(), y=backend.asarray(1000.0))
    known = {symbol.name: row for symbol, row in zip(parts, rows, strict=True)}
    close(evaluated(backend, late, x=backend.asarray(1000.0), **known)[0], 1000 + np.log(2))


@pytest.mark.parametrize("benefit", ["1/(1 + exp(50*(k - 3)))", "1 - 1/(1 + exp(-50*(k - 15.01) - 600.5))"])
def test_a_benefit_is_phased_out_along_a_logistic_curve(tmp_path, solve, benefit):
    model = write(tmp_path, stage(arrive=f"m = R*k + y + 0.02*({benefit})"))

    def worth(m, c):
        return -1 / c - 0.96 / (1.03 * (m - c) + 1 + 0.02 * expit(-50 * (m - c - 3)))

    two_periods(solve(model), worth)
