"""Declared lines against the Bellman line."""

import pytest
from writing import CASH, CRRA, close, stage, write

import ddsl_xp as dx

HOURS = {
    "bellman": f"max_{{c,n}}({CRRA} - n^2/2 + beta*V[>])",
    "move": "a = m + R*n - c",
    "controls": {"c": "R+", "n": "R+"},
}
HOUSE = {"bellman": "max_c{(c^0.77*y^0.23)^(1 - rho)/(1 - rho) + beta*V[>]}"}


def only_finding(folder, build, right, wrong):
    assert dx.check(write(folder, **build(right))) == []
    (finding,) = dx.check(write(folder, **build(wrong)))
    assert wrong in (folder / "model.yaml").read_text().splitlines()[finding.line - 1]
    return finding


@pytest.mark.parametrize(
    ("form", "label", "right", "wrong"),
    [
        (HOURS, "InvEuler", "n = R*beta*dV[>]", "n = beta*dV[>]"),
        (HOURS, "MarginalBellman", "dV = n/R", "dV = n"),
        (HOUSE, "InvEuler", "c = (beta*dV[>]/0.77)^(1/(0.77*(1 - rho) - 1))", "c = (beta*dV[>]/0.77)^(-1/0.23)"),
    ],
)
def test_decision_lines(tmp_path, form, label, right, wrong):
    finding = only_finding(tmp_path, lambda x: {"home": stage(**form, declared={label: x})}, right, wrong)
    assert (finding.stage, finding.label) == ("home", label)


def test_the_arrival_marginal_value_needs_the_return(tmp_path):
    def build(line):
        home = stage(arrive="m = R*k + e", expect="E_e(V)", shocks={"e": "@dist LogNormal(0, 0.1)"})
        home["equations"]["dcsn_to_arvl_mover"]["ShadowBellman"] = line
        return {"home": home}

    finding = only_finding(tmp_path, build, "dV[<] = R*E_e(dV)", "dV[<] = E_e(dV)")
    assert finding.derived == "d_{k}V[<] = E(R*d_{m}V)"


@pytest.mark.parametrize("rho", [1, 2])
@pytest.mark.parametrize("name", ["u_c", "d_{c}u"])
def test_a_written_derivative_is_checked_though_no_line_calls_it(tmp_path, name, rho):
    def build(body):
        return {"calibration": {"rho": rho}, "functions": {"u": f"c, h -> {CRRA} + log(h)", name: body}}

    finding = only_finding(tmp_path, build, "c -> c^-rho", "c -> c^(1 - rho)")
    assert finding.derived == f"{name} = c^(-rho)"


def test_a_line_with_no_value_at_these_parameters_is_passed_over(tmp_path):
    assert dx.check(write(tmp_path, stage(declared={"InvEuler": "c = (beta*dV[>])^(-1/rho)"}), {"rho": 0})) == []


def test_findings_follow_the_parameters(tmp_path):
    model = write(tmp_path, stage(declared={"MarginalBellman": "dV = c^-2"}))
    assert (dx.check(model), len(dx.check(model.with_parameters(rho=3)))) == ([], 1)


@pytest.mark.parametrize(
    ("label", "right", "wrong"),
    [
        ("InvEuler", "c = (beta*dV[>])^(-1/rho)", "c = (beta*dV[>])^(1/rho)"),
        ("InvEuler", "c[>] = u_c_inv(beta*dV[>])", "c[>] = u_c_inv(dV[>])"),
        ("InvEuler", "solve_{c}{u_c(c) - beta*d_{a}V[>] = 0}", "solve_{c}{u_c(c) - d_{a}V[>] = 0}"),
        ("MarginalBellman", "dV = c^-rho", "dV[>] = c^-rho"),
        ("cntn_to_dcsn_transition", "m[>] = a + c[>]", "m[>] = a - c[>]"),
    ],
)
def test_declared_lines_are_checked_and_not_used(tmp_path, solve, label, right, wrong):
    good, bad = (write(tmp_path, stage(declared={label: x}), functions={"u": f"c -> {CRRA}"}) for x in (right, wrong))
    assert dx.check(good) == []
    (finding,) = dx.check(bad)
    assert wrong in (tmp_path / "model.yaml").read_text().splitlines()[finding.line - 1]
    assert all(word in str(finding) for word in ("home", label, "model.yaml", "Derived: ", " = "))
    with pytest.warns(dx.ModelWarning, match=label):
        close(solve(bad).policy("home", "c")(m=CASH), solve(good).policy("home", "c")(m=CASH), 0)
