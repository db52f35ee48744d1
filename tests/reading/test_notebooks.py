"""Models without files, and what public stage files hold."""

import json
import pickle

import numpy as np
import pytest
from scipy.optimize import brentq
from writing import close, stage, write

import ddsl_xp as dx

CAKE = {
    "stages": {"home": stage("max_c(log(c) + beta*V[>])", "m = k")},
    "inter_connectors": {"a": "k"},
    "horizon": 3,
    "calibration": {"beta": np.float64(0.9)},
    "grids": {"a": np.linspace(0, 10, 50)},
}


def eaten(model):
    return dx.solve(model).policy("home", "c")(m=1.0)


def test_a_mapping_and_a_text_are_models_that_can_be_saved(tmp_path):
    text = json.dumps({**CAKE, "grids": {"a": {"min": 0, "max": 10, "n": 50}}}, indent=1)
    dx.solve(dx.load(CAKE)).save(tmp_path / "cake.ddsl")
    for model in (dx.load(CAKE), dx.loads(text), dx.load_solution(tmp_path / "cake.ddsl").model):
        close(eaten(model), 1 / 2.71)
    with pytest.raises(dx.ModelError, match="<text>:2: unknown key `horizn`"):
        dx.loads("name: x\nhorizn: 3")


def test_another_horizon_keeps_the_parameters_and_survives_saving(tmp_path):
    model = dx.load(CAKE).with_parameters(beta=0.5).with_horizon("infinite")
    close(eaten(pickle.loads(pickle.dumps(model))), 0.5, 1e-6)
    dx.solve(model.with_horizon(2)).save(tmp_path / "cake.ddsl")
    close(eaten(dx.load_solution(tmp_path / "cake.ddsl").model), 1 / 1.5)
    assert dx.load("retirement").with_horizon(4).settings["T"] == 4
    assert dx.load("buffer_stock").with_horizon(4).horizon == 4
    with pytest.raises(dx.ModelError, match="a whole number"):
        model.with_horizon(2.5)


def test_a_stage_gives_defaults_that_the_model_outranks():
    home = CAKE["stages"]["home"] | {"calibration": {"beta": 0.5}, "domain": {"m": [0, 9]}, "options": {}}
    close(eaten(dx.load(CAKE | {"stages": {"home": home}})), 1 / 2.71)
    close(eaten(dx.load(CAKE | {"stages": {"home": home}, "calibration": {}})), 1 / 1.75)


def test_a_text_setting_is_left_out_unless_it_is_read():
    assert dx.load(CAKE | {"settings": {"sizes": "100,200,400", "method": "fues"}}).settings == {}
    with pytest.raises(dx.ModelError, match="cannot read"):
        dx.load(CAKE | {"settings": {"sizes": "100,200,400"}, "horizon": "sizes"})


def test_domains_of_whole_numbers_and_arrays(tmp_path):
    home = stage(arrive="m = R*k + y*fees[n - 1]")
    home["symbols"]["parameters"] = {"beta": "@in (0, Inf)", "n": "@in Z++", "fees": "@in R+^n"}
    model = write(tmp_path, home, {"n": 2, "fees": [1, 2]})
    for change, cause in (({"n": 0}, "outside its domain"), ({"fees": [1, -1]}, "outside"), ({"n": 1}, "has shape")):
        with pytest.raises(dx.ModelError, match=cause):
            model.with_parameters(**change)


def test_an_unknown_name_in_a_declared_line_is_a_finding(tmp_path):
    (finding,) = dx.check(write(tmp_path, stage(declared={"InvEuler": "spent = 1/(beta*dV[>])"})))
    assert "InvEuler of stage `home` is not checked: unknown symbol `spent`" in str(finding)


def test_an_entry_that_nothing_uses_and_a_long_profile_are_warned_of(tmp_path):
    with pytest.warns(dx.ModelWarning, match="<text>:2: nothing uses `bta`; did you mean `beta`"):
        dx.loads("base: life_cycle\ncalibration: {bta: 0.9}")
    with pytest.warns(dx.ModelWarning, match="`pay` has 3 entries, but the 2 periods read only the first 2"):
        write(tmp_path, stage(arrive="m = R*k + y*pay[t]"), {"pay": [0, 1, 1]})


@pytest.mark.filterwarnings("error::ddsl_xp.errors.ModelWarning")
@pytest.mark.parametrize("name", dx.bundled_models())
def test_a_bundled_model_uses_all_that_it_gives(name):
    assert dx.load(name).name == name


@pytest.mark.parametrize(
    "parts",
    [
        dict(arrive="G = z\nm = R*k/G + y", expect="E_z(G^(1 - rho)*V)"),
        dict(
            arrive="G = z\nm = R*k/G + y",
            expect="E_z(V)",
            bellman="max_c(G^(1 - rho)*(c^(1 - rho)/(1 - rho) + beta*V[>]))",
        ),
        dict(
            arrive="m = k + y",
            move="G = z\na = R*(m - c)/G",
            bellman="max_c(c^(1 - rho)/(1 - rho) + beta*E_z(G^(1 - rho)*V[>]))",
        ),
    ],
    ids=["in the arrival's mover", "in the decision's", "after the decision"],
)
def test_a_local_definition_hides_a_parameter_in_the_movers(tmp_path, solve, parts):
    shocks, growth = {"z": ["@in {0.8, 1.3}", "@dist Discrete([0.8, 1.3], [0.5, 0.5])"]}, np.array([0.8, 1.3])
    home = stage(shocks=shocks, **parts)
    policy = solve(write(tmp_path, home, {"G": 1.0})).policy("home", "c")
    want = brentq(lambda c: c**-2 - 0.96 * 1.03 * np.mean((1.03 * (3 - c) + growth) ** -2), 0.1, 3)
    close(policy(m=3.0, **({"z": 1.3} if parts.get("expect") == "E_z(V)" else {})), want, 1e-4)
