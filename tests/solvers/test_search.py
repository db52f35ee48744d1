"""The general search against closed forms and EGM."""

from writing import CASH, INCOME, close, stage, write

import ddsl_xp as dx
from ddsl_xp.backends import to_host


def test_hark_741_a_dominated_asset_gets_exactly_nothing(solve):
    model = dx.load("portfolio").with_settings(T=3, n=40)
    assert not to_host(solve(model.with_parameters(mu_psi=-0.02)).policy("invest", "share")(k=CASH)).any()
    assert to_host(solve(model).policy("invest", "share")(k=0.2)) == 1


def test_search_agrees_with_egm(tmp_path, solve):
    home = stage(arrive="m = R*k + z", expect="E_z(V)", shocks=INCOME)
    egm, searched = (solve(write(tmp_path, home, horizon=6, methods={"home": method})) for method in ("egm", "vfi"))
    close(searched.value("home")(m=CASH), egm.value("home")(m=CASH), 1e-5)
    close(searched.policy("home", "c")(m=CASH), egm.policy("home", "c")(m=CASH), 2e-3)


def test_epstein_zin_cake(tmp_path, solve):
    home = stage("max_c{((1 - beta)*c^0.5 + beta*V[>]^0.5)^2}", "m = z*k", expect="E_z(V^-1)^-1", shocks=INCOME)
    solution = solve(write(tmp_path, home, horizon=1, terminal="k", grids={"a": {"min": 0, "max": 20, "n": 100}}))
    close(solution.policy("home", "c")(m=CASH), CASH * 0.04**2 / (0.04**2 + 0.96**2), 1e-6)
    close(solution.value("home", "arrival")(k=CASH), 0.75 * CASH * (0.04**2 + 0.96**2), 1e-6)
