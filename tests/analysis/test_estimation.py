"""Estimation by moments, and the likelihood of discrete choices."""

import numpy as np
import pandas
import pytest
from scipy import optimize, special
from writing import close, stage, write

import ddsl_xp as dx
from ddsl_xp.backends import to_host

RANGES, TEXTS = {"beta": (0.5, 0.99), "R": (0.9, 1.4)}, [f"mean(home, c, t={t})" for t in range(4)]


def consumption(beta, R):
    """From k = 2, with log utility and no income."""
    return 2 * R / sum(beta ** np.arange(4)) * (beta * R) ** np.arange(4)


@pytest.fixture
def cake(tmp_path):
    return write(tmp_path, calibration={"y": 0.0, "rho": 1.0}, horizon=4, grids={"a": {"min": 0, "max": 5, "n": 30}})


@pytest.mark.parametrize("backend", ["numpy", "torch"])
@pytest.mark.parametrize("weighting", [None, "identity"])
def test_estimates_and_standard_errors_against_a_closed_form(tmp_path, backend, weighting):
    model = write(tmp_path, calibration={"y": 0.0, "rho": 1.0}, horizon=4, grids={"a": {"min": 0, "max": 5, "n": 1500}})
    data, covariance = consumption(0.8, 1.1) + [0.01, -0.01, 0.005, 0], 1e-4 * (np.diag([1, 2, 3, 4]) + 0.3)
    W = np.linalg.inv(covariance) if weighting is None else np.eye(4)
    best = optimize.least_squares(
        lambda x: np.linalg.cholesky(W).T @ (consumption(*x) - data), [0.8, 1.1], xtol=1e-14, gtol=1e-14
    )
    G = optimize.approx_fprime(best.x, lambda x: consumption(*x), 1e-7)
    bread = np.linalg.solve(G.T @ W @ G, G.T @ W)
    moments = dict(zip(TEXTS, data, strict=True))
    fit = dx.estimate(
        model, RANGES, moments, initial={"k": 2.0}, covariance=covariance, weighting=weighting, backend=backend
    )
    close(list(fit.parameters.values()), best.x, 1e-5)
    close(fit.covariance, bread @ covariance @ bread.T, 1e-3)
    close(fit.to_pandas().model.to_numpy(), consumption(*best.x), 1e-5)
    assert (weighting is None) == (0 < fit.p_value < 1) and "standard_error" in repr(fit)


@pytest.mark.parametrize("form", ["long", "wide", "series"])
def test_moments_from_tables(tmp_path, cake, form):
    data = consumption(0.8, 1.1)
    long = pandas.DataFrame({"moment": TEXTS, "value": data, "standard_error": 0.01})
    wide = pandas.DataFrame({"t": range(4), "mean(home, c)": [*data[:3], np.nan]})
    (long if form == "long" else wide).to_csv(tmp_path / "moments.csv", index=False)
    given = {"long": [long, tmp_path / "moments.csv"], "wide": [wide.set_index("t"), tmp_path / "moments.csv"]}
    for moments in given.get(form, [long.set_index("moment").value]):
        fit = dx.estimate(cake, RANGES, moments, initial={"k": 2.0})
        close(list(fit.parameters.values()), [0.8, 1.1], 1e-5)
        assert np.isnan(fit.standard_errors["R"]) == (form != "long")


def test_what_cannot_be_estimated_is_said(cake):
    moments, start = dict(zip(TEXTS, consumption(0.8, 1.1), strict=True)), {"initial": {"k": 2.0}}
    with pytest.warns(dx.ModelWarning, match="`beta` stopped at an end"):
        dx.estimate(cake, {"beta": (0.9, 0.99)}, moments, **start)
    with pytest.warns(dx.ModelWarning, match="do not identify `y`"):
        dx.estimate(
            dx.load({"base": cake.origin.path, "stages": {"home": stage(arrive="m = R*k + 0*y")}}),
            {"beta": (0.5, 0.99), "y": (-1, 1)},
            moments,
            **start,
        )
    with pytest.raises(ValueError, match="1 moments cannot identify 2"):
        dx.estimate(cake, RANGES, {TEXTS[0]: 1.0}, **start)
    with pytest.raises(ValueError, match="positive definite"):
        dx.estimate(cake, RANGES, moments, covariance=np.ones((4, 4)), **start)


def test_patience_and_risk_aversion_from_medians_of_age_groups():
    model = dx.load("life_cycle").with_settings(working_years=9, retired_years=3, n=100, a_max=20)
    texts = [f"quantile(consumption, a, 0.5, t={t}..{t + 2})" for t in (0, 3, 6, 9)]
    truth = dx.sweep(model, [{"beta": 0.93, "rho": 4.0}], texts, initial={"k": 1.0}).loc[0, texts]
    fit = dx.estimate(model, {"beta": (0.8, 0.99), "rho": (1.5, 8)}, truth, initial={"k": 1.0})
    close(list(fit.parameters.values()), [0.93, 4.0], 1e-2)


def test_calibration_and_jacobians_take_the_same_text(markets):
    text = "mean(household, c/m, where=e > 0)"
    found = dx.calibrate(markets, {"beta": (0.8, 0.95)}, {text: 0.8})
    close(found.population.mean("household", "c/m", where="e > 0"), 0.8, 1e-5)
    outputs = [text, "covariance(household, c, k)", "variance(household, log(c), weight=m)", "mean(household, V)"]
    up, down = (
        dx.transition(found.solution, {"wage": 1 + x * (np.arange(5) == 3)}).to_pandas(outputs) for x in (1e-5, -1e-5)
    )
    for some in (outputs[:3], outputs[3:]):
        jacobians = dx.jacobian(found.solution, ["wage"], some, 5)
        for output in some:
            close(jacobians[output]["wage"][:, 3], (up - down)[output].to_numpy() / 2e-5, 5e-3, 2e-5, output)


BUSES = """
    stages:
      bus:
        symbols:
          prestate: {x: "@in {0, ..., 29}"}
          exogenous: {wear: "@dist Categorical([0.35, 0.6, 0.05])"}
          controls: {d: "@in {keep, replace}"}
          poststates: {x: "@in {0, ..., 29}"}
        equations:
          dcsn_to_cntn_transition: x = min((d == keep)*x + wear, 29)
          cntn_to_dcsn_mover: V = max_{d}(-where(d == replace, price, cost*x) + beta*E_wear(V[>]))
    horizon: infinite
    taste_shocks: {bus: 1}
    calibration: {beta: 0.99, price: 5, cost: 0.05}
"""


def test_rusts_engine_replacement_is_recovered(solve):
    model = dx.loads(BUSES)
    solution, x, later = solve(model), np.arange(30), np.zeros(30)
    for _ in range(3000):
        options = np.array([-0.05 * x + 0.99 * later, np.full(30, -5 + 0.99 * later[0])])
        later = special.logsumexp(options, axis=0)[np.minimum(x[:, None] + np.arange(3), 29)] @ [0.35, 0.6, 0.05]
    frame = dx.simulate(solution, dx.stationary(solution), 500, periods=60).to_pandas(labels=True)
    seen = special.log_softmax(options, axis=0)[frame["bus.d"].cat.codes, frame["bus.x"].astype(int)]
    close(dx.log_likelihood(solution, "bus", "d", frame), seen, 1e-6)

    def loss(x):
        return -to_host(
            dx.log_likelihood(solve(model.with_parameters(price=x[0], cost=x[1] / 100)), "bus", "d", frame)
        ).mean()

    close(optimize.minimize(loss, [3.0, 2.0], method="L-BFGS-B", options={"eps": 1e-5}).x, [5, 5], 0.1)


def test_the_likelihood_of_branches_in_a_batch_and_far_in_a_tail(solve):
    model, key = dx.load("retirement_logit").with_settings(n=100, T=4), "labour_mkt_decision"
    solution = solve(model, batch={"beta": [0.9, 0.96]})
    rows = {"t": [2, 0, 2], "a": [5.0, 30.0, 40.0], "d": ["work", "retire", "retire"]}
    wanted = [
        solution.probabilities(key, "d", t)(a=a)[:, int(d == "retire")] for t, a, d in zip(*rows.values(), strict=True)
    ]
    close(dx.log_likelihood(solution, key, "d", rows), np.log(to_host(wanted)).T, 1e-7, 1e-12)
    with pytest.raises(KeyError, match="need a column `t`"):
        dx.log_likelihood(solution, key, "d", {"a": [1.0], "d": [0]})
    dear = solve(dx.loads(BUSES).with_parameters(price=2000))
    close(dx.log_likelihood(dear, "bus", "d", {"x": [0], "d": ["replace"]}), [-2000])


def test_a_shock_that_is_not_observed_is_averaged_over(solve):
    model = dx.loads("""
        stages:
          worker:
            symbols:
              prestate: {skill: "@in {1, 2}"}
              exogenous: {offer: "@dist Discrete([-1, 2], [0.25, 0.75])"}
              controls: {d: "@in {home, work}"}
            equations:
              cntn_to_dcsn_mover: V = max_{d}((d == work)*skill*offer)
              dcsn_to_arvl_mover: V[<] = E_offer(V)
        horizon: 1
        taste_shocks: {worker: taste}
        calibration: {taste: 1}
    """)
    works = [special.expit(np.outer([1, 2], [-1, 2]) / taste) @ [0.25, 0.75] for taste in (1, 2)]
    seen = {"skill": [1, 2], "d": ["work", "home"]}
    found = dx.log_likelihood(solve(model, batch={"taste": [1, 2]}), "worker", "d", seen)
    close(found, np.log([[x[0], 1 - x[1]] for x in works]))
    close(solve(model).to_xarray("worker").offer.values, [-1, 2])
