"""The nodes of continuous shocks, against exact moments and probabilities."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose as close
from scipy import stats

import ddsl_xp as dx
from ddsl_xp.backends import get_backend, to_host

MIXTURE = "[0.1, -0.5], [0.1, 0.4], [0.9, 0.1]"
PARTS = [(0.9, stats.norm(0.1, 0.1)), (0.1, stats.norm(-0.5, 0.4))]
LAWS = {
    "Normal(1, 2": [(1, stats.norm(1, 2))],
    "LogNormal(0.1, 0.3": [(1, stats.lognorm(0.3, scale=np.exp(0.1)))],
    "Uniform(-1, 3": [(1, stats.uniform(-1, 4))],
    "Beta(2, 5": [(1, stats.beta(2, 5))],
    "Beta(0.5, 0.5": [(1, stats.beta(0.5, 0.5))],
    "Beta(3000, 1000": [(1, stats.beta(3000, 1000))],
    f"NormalMixture({MIXTURE}": PARTS,
    f"LogNormalMixture({MIXTURE}": [(p, stats.lognorm(x.std(), scale=np.exp(x.mean()))) for p, x in PARTS],
}


def model_of(distribution, names="x", reward="x", **calibration):
    symbols = {"prestate": {"k": "@in R+"}, "exogenous": {names: f"@dist {distribution}"}, "states": {"k": "@in R+"}}
    stage = {"symbols": {**symbols, "poststates": {"k": "@in R+"}}}
    stage["equations"] = {"cntn_to_dcsn_mover": f"V = E_{{{names}}}({reward}) + V[>]"}
    return dx.load({"stages": {"s": stage}, "horizon": 2, "calibration": calibration, "grids": {"k": [0, 1, 2]}})


def drawn(backend, distribution, names="x", finer=False):
    model = model_of(distribution, names)
    numbers, (shock,) = model.numbers(backend), model.structure.stages["s"].decision_shocks
    assert numbers.is_quadrature(shock) and (numbers.can_refine(shock, 0) or not finer)
    values, weights, _ = numbers.draws(shock, 0, finer)
    return np.squeeze([to_host(x) for x in values.values()]), to_host(weights)


@pytest.mark.parametrize("law", [law for law in LAWS if "Log" not in law])
def test_a_gauss_rule_matches_the_moments(backend, law):
    nodes, weights = drawn(backend, f"{law}, n=4)")
    assert nodes.size == 4 and (np.diff(nodes) > 0).all()
    close([weights @ nodes**k for k in range(8)], [sum(p * x.moment(k) for p, x in LAWS[law]) for k in range(8)], 1e-7)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("options", ["", ", n=150", ", rule=equiprobable", ", n=1, rule=equiprobable"])
def test_every_rule_keeps_the_mean(backend, law, options):
    nodes, weights = drawn(backend, f"{law}{options})")
    close([weights.sum(), np.sum(weights * nodes)], [1, sum(p * x.mean() for p, x in LAWS[law])], 1e-9)


@pytest.mark.parametrize("law", [law for law in LAWS if len(LAWS[law]) == 1])
def test_equiprobable_nodes_are_the_means_of_their_bins(backend, law):
    (nodes, weights), exact = drawn(backend, f"{law}, n=5, rule=equiprobable)"), LAWS[law][0][1]
    cuts = exact.ppf(np.linspace(0, 1, 6))
    close(nodes, [5 * exact.expect(lb=cuts[i], ub=cuts[i + 1]) for i in range(5)], atol=1e-7)
    close(weights, 0.2)


@pytest.mark.parametrize("law", LAWS)
def test_a_finer_rule_suits_thresholds_and_keeps_the_variance(backend, law):
    nodes, weights = drawn(backend, f"{law})", finer=True)
    assert (np.diff(nodes) > 0).all()
    close(np.cumsum(weights) - weights / 2, sum(p * x.cdf(nodes) for p, x in LAWS[law]), atol=2e-3)
    close(weights @ nodes**2, sum(p * x.moment(2) for p, x in LAWS[law]), 3e-3)


def test_a_mixture_may_have_mass_points(backend):
    nodes, _ = drawn(backend, "NormalMixture([0, 1], [0, 0], [0.3, 0.7], n=4, rule=equiprobable)")
    close(nodes, [0, 0.8, 1, 1], atol=1e-15)
    nodes, weights = drawn(backend, "NormalMixture([0, 1], [0, 0], [0.3, 0.7])")
    close(weights @ np.exp(nodes), 0.3 + 0.7 * np.e)


@pytest.mark.parametrize("rule", ["n=3", "rule=sobol", "rule=sobol, n=100"])
@pytest.mark.parametrize("covariance", [[[4, -1], [-1, 1]], [[4, 2], [2, 1]], [[0, 0], [0, 1]]])
def test_joint_nodes_match_the_mean_and_covariance(backend, covariance, rule):
    nodes, weights = drawn(backend, f"Normal([1, -2], {covariance}, {rule})", "x, y")
    close(nodes @ weights, [1, -2])
    close(np.cov(nodes, aweights=weights, ddof=0), covariance, atol=1e-12)


@pytest.mark.parametrize("size", [2, 3, 5])
def test_a_finer_joint_rule_gives_the_probability_of_a_threshold(backend, size):
    covariance = (np.eye(size) + 1) / 2
    nodes, weights = drawn(backend, f"Normal({[0] * size}, {covariance.tolist()})", ", ".join("xyzvw"[:size]), True)
    close(weights @ (nodes.sum(axis=0) > 1), stats.norm.sf(1 / covariance.sum() ** 0.5), atol=5e-3)


def test_sobol_points_do_not_depend_on_the_order_of_declaration(backend):
    first = drawn(backend, "Normal([1, 2], [[4, 1], [1, 1]], rule=sobol)", "x, y")[0]
    close(drawn(backend, "Normal([2, 1], [[1, 1], [1, 4]], rule=sobol)", "y, x")[0][::-1], first)


@pytest.mark.parametrize("rule", ["gauss", "sobol"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_hark_1507_each_variable_keeps_its_variance_in_any_units(rule, dtype):
    sds = np.array([6e6, 0.16, 1e-7])
    covariance = np.outer(sds, sds) * (np.eye(3) + 1) / 2
    text = f"Normal([0, 0, 0], {covariance.tolist()}, rule={rule})"
    nodes, weights = drawn(get_backend("numpy", None, dtype), text, "x, y, z")
    close(np.cov(nodes, aweights=weights, ddof=0), covariance, 1e-5)


@pytest.mark.parametrize("rule", ["gauss", "equiprobable"])
@pytest.mark.parametrize("law", ["LogNormal(0, {}", "LogNormalMixture([0, 1], [{}, 1], [0.5, 0.5]"])
def test_hark_108_a_wide_lognormal_has_positive_nodes_or_is_refused(backend, law, rule):
    for n in (7, 150):
        nodes, _ = drawn(backend, f"{law.format(8)}, n={n}, rule={rule})")
        assert (nodes > 0).all() and (np.diff(nodes) > 0).all()
    with pytest.raises(dx.ModelError, match="too large or too small"):
        model_of(f"{law.format(800)}, rule={rule})")


@pytest.mark.parametrize(
    ("distribution", "names", "cause"),
    [
        *(
            (f"Normal([0, 0], {matrix})", "x, y", "symmetric and positive semidefinite")
            for matrix in ("[[1, 2], [2, 1]]", "[[1, 0.5], [0, 1]]", "[[1e16, 0], [0, -1]]", "[[1e16, 2e8], [2e8, 1]]")
        ),
        ("Normal([0, 0], [[1, 0], [0, 1]], rule=sobol, n=1e6)", "x, y", "65,536"),
        ("Normal([0, 0], [[1, 0], [0, 1]], rule=sobol, n=2)", "x, y", "at least 4"),
        ("Normal(0, 1, rule=sobol)", "x", "for a joint shock"),
        ("Uniform(1, 0)", "x", "upper end"),
        ("Beta(0, 1)", "x", "positive"),
        ("Beta(k, 1)", "x", "no variable"),
        ("NormalMixture([0, 1], [1], [0.5, 0.5])", "x", "one length"),
        ("NormalMixture([0, 1], [1, 1], [0.5, 0.6])", "x", "sum to 1.1"),
        ("NormalMixture([0, k], [1, 1], [0.5, 0.5])", "x", "Categorical"),
    ],
)
def test_a_faulty_distribution_is_refused(distribution, names, cause):
    with pytest.raises(dx.ModelError, match=cause):
        model_of(distribution, names)


def test_arguments_may_use_the_period_and_a_state(solve):
    close(to_host(solve(model_of("Beta(1 + t, 2)")).value("s")(k=1.0)), 1 / 3 + 1 / 2)
    close(to_host(solve(model_of("Uniform(t, 2 + k)", reward="x^2")).value("s", t=1)(k=1.0)), 13 / 3)


@pytest.mark.parametrize("rule", ["gauss", "equiprobable"])
@pytest.mark.parametrize(
    "law", ["Uniform(p, 2", "Beta(p, 2 - p", "NormalMixture([p, 0], [1, p], [p, 1 - p]", "LogNormal(p, p"]
)
def test_gradients_in_the_arguments_match_differences(law, rule):
    model = model_of(f"{law}, rule={rule})", reward="sin(x)", p=0.3)

    def value(p):
        return dx.solve(model.with_parameters(p=p), backend="torch", verify=False).value("s")(k=1.0)

    p = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    close(torch.autograd.grad(value(p), p)[0], (value(0.3001) - value(0.2999)) / 2e-4, 1e-5)
