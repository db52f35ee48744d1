"""Where branches lead, and which grid a variable takes."""

import json

import pytest
from writing import stage, write

import ddsl_xp as dx


def idle(before, after):
    own = {before: "R+"}
    return stage("V[>]", "", f"{after} = {before}", prestate=own, states=own, controls={}, poststates={after: "R+"})


def fork(left, right):
    return stage(
        "V[>][left]/2 + V[>][right]/2",
        "m = k",
        {"left": f"{left} = m", "right": f"{right} = m"},
        controls={},
        poststates={"left": {left: "R+"}, "right": {right: "R+"}},
        branch_control="nature",
    )


def links(folder, stages, **keys):
    (phase,) = write(folder, stages=stages, **keys).structure.phases
    return {".".join(filter(None, exit)): link.stage for exit, link in phase.links.items()}


def test_branches_merge_at_the_first_stage_that_fits(tmp_path):
    stages = {"fork": fork("x", "z"), "one": idle("x", "m"), "two": idle("z", "m"), "tax": idle("m", "m")}
    found = links(tmp_path, stages | {"consumption": ""})
    assert (found["one"], found["two"], found["tax"]) == ("tax", "tax", "consumption")


def test_alike_branches_are_told_apart_by_name_or_connector(tmp_path):
    found = links(tmp_path, {"fork": fork("x", "x"), "right": idle("x", "a"), "left": idle("x", "a")})
    assert (found["fork.left"], found["fork.right"]) == ("left", "right")
    stages = {"fork": fork("x", "x"), "one": idle("x", "a"), "two": idle("x", "a")}
    found = links(tmp_path, stages, connectors=[{"from": "fork.left", "to": "two"}])
    assert (found["fork.left"], found["fork.right"]) == ("two", "one")
    with pytest.raises(dx.ModelError, match="`two` is unconnected.*stage.branch"):
        links(tmp_path, stages)


def test_a_stage_that_could_lead_to_its_sibling_or_onward_is_refused(tmp_path):
    with pytest.raises(dx.ModelError, match="`left` could lead to `right` or to the next period"):
        links(tmp_path, {"fork": fork("a", "a"), "left": idle("a", "a"), "right": idle("a", "a")})


def test_connectors_put_stages_in_order(tmp_path):
    stages = {"second": idle("z", "a"), "first": idle("k", "x")}
    model = write(tmp_path, stages=stages, connectors=[{"from": "first", "to": "second", "rename": {"x": "z"}}])
    assert model.structure.phases[0].stages == ("first", "second")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"inter_connectors": {"a": "kk"}}, "`kk` is not a prestate; did you mean `k`"),
        ({"connectors": [{"from": "home", "to": "home", "rename": {"aa": "k"}}]}, "`aa` is not a poststate"),
        (
            {"home": stage(move="a = m - c\nb = c", poststates={"a": "R+", "b": "R+"})}
            | {"inter_connectors": {"a": "k", "b": "k"}},
            "both connected to `k`",
        ),
        ({"periods": [{"stages": ["home"], "horizon": 5}]}, "its own `horizon`"),
        ({"stages": ["consumtion"]}, "did you mean `consumption`"),
        ({"base": "retirment"}, "did you mean `retirement`"),
        ({"format": 2, "novelty": 1}, "upgrade"),
    ],
)
def test_faults(tmp_path, keys, cause):
    with pytest.raises(dx.ModelError, match=cause):
        write(tmp_path, **keys)


def test_a_public_folder_never_borrows_a_bundled_stage(tmp_path):
    (tmp_path / "period.yaml").write_text("stages: [income, consumption]")
    (tmp_path / "settings.yaml").write_text("T: 2")
    with pytest.raises(dx.ModelError, match="period.yaml:1: the stage `income` is not a file"):
        dx.load(tmp_path)


def test_a_nest_of_several_kinds_of_period_is_not_flattened(tmp_path):
    (tmp_path / "nest.yaml").write_text("periods:\n- work: !period\n- retired: !period")
    with pytest.raises(dx.ModelError, match="nest.yaml:1: .*several kinds of period"):
        write(tmp_path)


def test_undefined_grid_settings_matter_only_without_a_grid_in_the_model(tmp_path):
    (tmp_path / "home.yaml").write_text(json.dumps(stage()))
    scheme = "{scheme: grid, settings: {orders: [n_m], bounds: [[0, 9]]}}"
    (tmp_path / "home_methods.yml").write_text(f"methods: [{{on: cntn_to_dcsn_mover, schemes: [{scheme}]}}]")
    with pytest.warns(dx.ModelWarning, match="n_m not defined"):
        assert write(tmp_path, stages=["home"]).structure.stages["home"].states["m"].grid == "a"
    assert write(tmp_path, stages=["home"], grids={"m": [0, 1]}).structure.stages["home"].states["m"].grid == "m"
