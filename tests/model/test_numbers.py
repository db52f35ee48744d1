"""The calibration, and models derived with new values."""

import pickle

import pytest
from writing import close, write

import ddsl_xp as dx


def test_entries_wait_on_later_ones_to_any_depth(tmp_path):
    chain = {f"x{i}": f"x{i + 1} + 1" for i in range(500)}
    assert write(tmp_path, None, chain | {"x500": 0}).parameters["x0"] == 500


def test_an_entry_may_share_its_name_with_a_function_or_a_keyword(tmp_path):
    calibration = {"ar": "tauchen(3, 0, 1, width=2)", "values": "values(ar)", "width": "max(values)"}
    assert write(tmp_path, None, calibration).parameters["width"] == 2


def test_a_model_is_never_changed(tmp_path, backend):
    model = write(tmp_path, None, {"r": 0.03, "R": "1 + r"})
    changed = model.with_parameters(r=0.5)
    assert changed.structure is model.structure and changed.numbers(backend) is changed.numbers(backend)
    close(changed.numbers(backend).parameters["R"], 1.5)
    (tmp_path / "model.yaml").unlink()
    assert (model.parameters["R"], pickle.loads(pickle.dumps(changed)).parameters["R"]) == (1.03, 1.5)
    with pytest.raises(AttributeError, match="with_parameters"):
        model.name = "other"


def test_a_heading_in_the_settings_hides_nothing(tmp_path):
    model = write(tmp_path, settings={"solver": {"tol": 1e-4}, "ue_kwargs": {"m_bar": 1, "mode": "fast"}})
    assert model.settings == {"tol": 1e-4}
    with pytest.raises(dx.ModelError, match="whole number"):
        model.with_settings(max_iter=2.5)


@pytest.mark.parametrize(
    ("calibration", "cause"),
    [
        ({"x": "stationary(ones(1e6))"}, "square matrix"),
        ({"x": "stationary([[0.5, 0.4], [0, 1]])"}, "sum to 0.9"),
        ({"x": "rouwenhorst(3, 0.5)"}, "does not take 2 arguments"),
        ({"x": "y[>]"}, "perch tag"),
        ({"x": "max(ones(6e6), ones(6e6))"}, "at most 10,000,000"),
        ({"x": "ones(9e6)"} | {f"x{i}": "x" for i in range(5)}, "elements in all"),
    ],
)
def test_faults(tmp_path, calibration, cause):
    with pytest.raises(dx.ModelError, match=cause):
        write(tmp_path, None, calibration)


def test_hark_222_the_income_process_is_rebuilt():
    model = dx.load("incomplete_markets").with_parameters(persistence=0.5, n_e=3)
    close(model.parameters["Pi"][0], [0.75**2, 2 * 0.75 * 0.25, 0.25**2])
