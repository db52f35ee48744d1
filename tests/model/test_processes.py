"""Markov chains and quadrature rules, against closed forms and SciPy."""

import numpy as np
import pytest
import torch
from scipy import stats
from writing import close

import ddsl_xp as dx
from ddsl_xp.backends import get_backend, to_host
from ddsl_xp.model import processes


def test_quantecon_484_an_intercept_enters_each_conditional_mean(backend):
    chain = processes.rouwenhorst(backend, 7, 0.9, 0.1, 1.0)
    values, matrix = to_host(chain.values), to_host(chain.matrix)
    close(matrix @ values, 1 + 0.9 * values, 1e-12)
    close(matrix @ values**2 - (matrix @ values) ** 2, 0.01, 1e-9)


@pytest.mark.parametrize(("n", "rho"), [(7, 0.9), (4, -0.5), (3, 0.98), (3, 0.985), (5, 0.995)])
def test_tauchen_is_accurate_in_both_tails(backend, n, rho):
    chain = processes.tauchen(backend, n, rho, 0.1)
    values, matrix = to_host(chain.values), to_host(chain.matrix)
    close(values, np.linspace(-3, 3, n) * 0.1 / np.sqrt(1 - rho**2), atol=1e-15)
    edges = np.r_[-np.inf, (values[1:] + values[:-1]) / 2, np.inf]
    close(np.cumsum(matrix, axis=1), stats.norm.cdf(edges[1:], rho * values[:, None], 0.1), 1e-10, 1e-300)
    close(matrix, matrix[::-1, ::-1], 1e-10, 1e-300)
    masses = to_host(processes.stationary(backend, chain.matrix))
    close(masses, masses[::-1], 1e-10)


@pytest.mark.parametrize("method", [processes.rouwenhorst, processes.tauchen])
def test_one_state_stands_at_the_mean(backend, method):
    chain = method(backend, 1, 0.5, 0.1, 1.0)
    close(chain.values, [2.0])
    close(chain.matrix, [[1.0]])


@pytest.mark.parametrize("method", [processes.rouwenhorst, processes.tauchen])
@pytest.mark.parametrize(("rho", "sigma"), [(1.0, 0.1), (0.5, -0.1), ([0.5, 0.6], 0.1)])
def test_a_chain_refuses_bad_arguments(backend, method, rho, sigma):
    with pytest.raises(dx.ModelError, match="one persistence inside"):
        method(backend, 3, rho, sigma)


def test_the_first_chain_of_a_product_changes_slowest(backend):
    a, b = processes.rouwenhorst(backend, 2, 0.9, 0.1), processes.tauchen(backend, 3, 0.2, 0.3)
    both = processes.product(backend, a, b)
    close(both.values, np.add.outer(to_host(a.values), to_host(b.values)).ravel())
    close(both.matrix, np.kron(to_host(a.matrix), to_host(b.matrix)))


@pytest.mark.parametrize(("leave", "back"), [(1e-14, 3e-14), (1e-14, 0.95), (1.0, 1.0), (0.5, 0.0)])
def test_quantecon_18_stationary_masses_keep_their_digits(backend, leave, back):
    masses = processes.stationary(backend, backend.asarray([[1 - leave, leave], [back, 1 - back]]))
    close(masses, np.array([back, leave]) / (leave + back), 1e-12, 1e-30)
    assert to_host(masses).min() >= 0


def test_two_closed_classes_have_no_unique_distribution(backend):
    with pytest.raises(dx.ModelError, match="no unique"):
        processes.stationary(backend, backend.asarray([[1, 0, 0], [0.3, 0.4, 0.3], [0, 0, 1]]))


@pytest.mark.parametrize("method", [processes.rouwenhorst, processes.tauchen])
@pytest.mark.parametrize("rho", [0.0, 0.9])
def test_chains_are_differentiable(method, rho):
    backend = get_backend("torch")

    def parts(*arguments):
        chain = method(backend, 4, *arguments)
        return chain.values, chain.matrix, processes.stationary(backend, chain.matrix)

    leaves = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (rho, 0.2, 0.5)]
    assert torch.autograd.gradcheck(parts, leaves)
