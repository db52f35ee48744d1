"""What the names and declarations of a stage mean."""

import json

import pytest
from writing import close, stage, write

import ddsl_xp as dx
from ddsl_xp.model.cases import Cases
from ddsl_xp.model.symbols import DECISION_VALUE, parameter, variable

NORMAL = {"e": "@dist Normal(1, 0.1)"}


def read(folder, *arguments, **keys):
    return write(folder, *arguments, **keys).structure.stages["home"]


def declaring(home, parameters):
    return home | {"symbols": home["symbols"] | {"parameters": parameters}}


def nature(bellman):
    both = {"live": {"a": "R+"}, "die": {"a": "R+"}}
    return stage(bellman, move=dict.fromkeys(both, "a = m"), controls={}, poststates=both, branch_control="nature")


@pytest.mark.parametrize("name", ["a", "a[>]", "a_cntn"])
def test_a_poststate_shadows_the_prestate_of_its_name(tmp_path, name):
    home = stage(f"max_c{{log(c) + log(1 + {name}) + V[>]}}", "m = R*a", prestate={"a": "R+"})
    home = read(tmp_path, home, inter_connectors={})
    assert list(home.states) == ["m"] and home.objectives[0].has(variable("a", ">"))


def test_a_prestate_passes_through_without_being_listed_as_a_state(tmp_path):
    home = read(tmp_path, stage(prestate={"k": "R+", "h": "{0, 1}"}, poststates={"a": "R+", "h": "{0, 1}"}))
    assert (home.arrival["h"], home.branches[""].transition["h"]) == (variable("h", "<"), variable("h"))


def test_a_bare_name_is_the_state_once_it_is_set(tmp_path):
    home = read(tmp_path, stage(arrive="k = R*k\nm = k + y", expect="V + k - k[<]", states={"k": "R+", "m": "R+"}))
    before = variable("k", "<")
    assert home.arrival["m"] == parameter("R") * before + parameter("y")
    assert home.arrival_value == DECISION_VALUE + parameter("R") * before - before


def test_labels_stand_for_their_positions(tmp_path):
    controls = {"c": "R+", "d": "{rest, work}"}
    named, numbered = (
        read(tmp_path, stage("max_{c,d}(log(c) + V[>])", move=f"a = m - c + (d == {x})", controls=controls))
        for x in ("work", "1")
    )
    assert named.branches[""].transition == numbered.branches[""].transition


def test_a_branch_knows_the_value_of_its_control(tmp_path):
    both = {"stay": {"a": "R+"}, "go": {"a": "R+"}}
    home = stage(
        "max_{d}(V[>][stay], V[>][go])",
        move=dict.fromkeys(both, "a = m - (d == go)"),
        controls={"d": "{go, stay}"},
        poststates=both,
    )
    costs = [variable("m") - x.transition["a"] for x in read(tmp_path, home).branches.values()]
    close(Cases({}, {}).of(*costs), [[0], [1]])


def test_a_guarded_index_may_leave_its_array(tmp_path, solve):
    guarded, padded = (
        solve(write(tmp_path, stage(arrive=f"m = R*k + {pay}"), {"pay": profile})).value("home", "arrival")(k=1.0)
        for pay, profile in (("where(t < 1, pay[t], y)", [2]), ("pay[t]", [2, 1]))
    )
    close(guarded, padded)


def test_the_arguments_of_a_mapping_go_by_name(tmp_path):
    home = stage(arrive="m = k + e", expect="E_e(V)", shocks={"e": {"@dist": "Normal", "σ": 0.1, "μ": 2}})
    model = write(tmp_path, home)
    draws = model.host.draws(model.structure.stages["home"].arrival_shocks[0], 0)
    close(draws.values["e"] @ draws.probabilities, 2)


@pytest.mark.parametrize(
    ("options", "target", "nodes", "sizes", "even"),
    [
        ("", "E_e_f", 9, [3, 3], False),
        ("", "E_{e}", 9, [9, 7], False),
        ("", "dcsn_to_arvl_mover", 9, [9, 9], False),
        (", rule=equiprobable", "E_e", 4, [4, 7], True),
        (", n=5", "E_e", 4, [5, 7], False),
    ],
)
def test_quadrature_from_a_methods_file(tmp_path, options, target, nodes, sizes, even):
    shocks = {"e": f"@dist Normal(1, 0.1{options})", "f": "@dist LogNormal(0, 0.1)"}
    (tmp_path / "home.yaml").write_text(json.dumps(stage(arrive="m = k*f + e", expect="E_{e,f}(V)", shocks=shocks)))
    scheme = f"{{scheme: expectation, method: !gauss-hermite , settings: {{n_nodes: {nodes}}}}}"
    (tmp_path / "home_methods.yml").write_text(f"methods:\n- on: {target}\n  schemes: [{scheme}]")
    model = write(tmp_path, stages=["home"])
    probabilities = [model.host.draws(x, 0).probabilities for x in model.structure.stages["home"].arrival_shocks]
    assert ([len(x) for x in probabilities], len(set(probabilities[0])) == 1) == (sizes, even)
    (tmp_path / "home_methods.yml").write_text(f"methods:\n- on: E_ee\n  schemes: [{scheme}]")
    with pytest.raises(dx.ModelError, match="home_methods.yml:2.*did you mean `E_e`"):
        write(tmp_path, stages=["home"])


FAULTS = {
    "a declared pi is not the constant": (declaring(stage(arrive="m = k/(1 + pi)"), ["pi"]), "unknown symbol `pi`"),
    "a finite domain": (declaring(stage(), {"rho": "@in {1, 3}"}), "`rho` is outside its domain, {1,3}"),
    "an unknown domain": (declaring(stage(), {"rho": "@in Reals"}), "unknown space `Reals`"),
    "a misspelt member is no label": (stage(controls={"c": "{y, rhoo}"}), "did you mean `rho`"),
    "a reversed space": (stage(poststates={"a": "[rho, y]"}), "`a` is empty: it runs from 2 to 1"),
    "a computed index": (stage(arrive="m = k + p[2*t]"), "2 entries.*read at 2"),
    "an index that is not whole": (stage(arrive="m = k + p[t/2]"), "read at 0.5"),
    "one shock averaged twice": (stage(arrive="m = k + e", expect="E_e(E_e(e)*V)", shocks=NORMAL), "averaged twice"),
    "a maximum in an expectation": (stage("E_e(max_c{log(c) + V[>]})", shocks=NORMAL), "maximise|dcsn_to_arvl"),
    "a distribution in a state": (
        stage(arrive="m = k + e", expect="E_e(V)", shocks={"e": "@dist Normal(m, 1)"}),
        "`m` is not known yet when `e` is drawn",
    ),
    "a covariance for one variable": (stage(shocks={"e": {"@dist": "Normal", "μ": 0, "Σ": 4}}), "standard deviation"),
    "a shock that is a control": (stage(shocks={"c": "@dist Normal(0, 1)"}), "both a control and"),
    "a transition to nowhere": (stage("log(m)", controls={}, poststates={}), "no `poststates`"),
    "nature with no branches": (stage(branch_control="nature"), "no branches"),
    "probabilities at one age": (nature("beta*(p[t]*V[>][live] + 0.5*V[>][die])"), "sum to 0.9, not 1"),
    "a negative probability": (nature("R*V[>][live] + (1 - R)*V[>][die]"), "negative: -0.03"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults(tmp_path, fault):
    home, cause = FAULTS[fault]
    with pytest.raises(dx.ModelError, match=rf"model.yaml:\d+: .*({cause})"):
        write(tmp_path, home, {"p": [0.5, 0.4]})


def test_a_bound_may_use_a_prestate_that_is_not_listed_as_a_state(tmp_path):
    model = write(
        tmp_path, stage(controls={"c": "[0, 0.4 + k/10]"}), horizon=1, grids={"a": {"min": 0, "max": 4, "n": 60}}
    )
    close(dx.solve(model).policy("home", "c")(m=3.0, k=1.0), 0.5)
