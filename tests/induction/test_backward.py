"""Backward induction over a finite horizon, and the faults that stop it."""

import numpy as np
import pytest
from writing import CASH, CRRA, close, stage, write

import ddsl_xp as dx
from ddsl_xp.backends import to_host


def test_pylcm_412_float32_never_overflows_in_silence(tmp_path, solve):
    model = write(tmp_path, calibration={"rho": 20, "y": 0.01}, horizon=5)
    with pytest.raises(dx.ModelError, match="float32"):
        solve(model, dtype="float32")
    model = model.with_parameters(rho=2)
    single = to_host(solve(model, dtype="float32").policy("home", "c")(m=CASH))
    assert single.dtype == np.float32
    close(single, solve(model).policy("home", "c")(m=CASH), 1e-5)


def test_phases_mortality_and_bequests_against_one_stage(tmp_path, solve):
    model = dx.load("life_cycle").with_settings(working_years=4, retired_years=3, n=200).with_parameters(sigma=0)
    bequest = "8*(a + 1)^(1 - rho)/(1 - rho)"
    home = stage(f"max_c{{{CRRA} + beta*(s[t]*V[>] + (1 - s[t])*{bequest})}}", "m = R*k + pay[t]")
    numbers = {
        "beta": 0.97,
        "rho": 3,
        "s": model.parameters["survival"].tolist(),
        "pay": [*model.parameters["profile"][:4], 0.9, 0.9, 0.9],
    }
    plain = write(tmp_path, home, numbers, horizon=7, grids={"a": {"min": 0, "max": 60, "n": 200, "power": 2}})
    for t in (0, 3, 4, 6):
        close(solve(model).value("consumption", t=t)(m=CASH), solve(plain).value("home", t=t)(m=CASH), 1e-9)


def test_only_some_periods_are_kept(solve):
    model = dx.load("retirement").with_settings(T=5, n=100)
    some = solve(model, keep=[1])
    close(some.policy("work_cons", "c", t=1)(w=50.0), solve(model).policy("work_cons", "c", t=1)(w=50.0), 0)
    with pytest.raises(IndexError, match="not kept"):
        some.policy("work_cons", "c", t=3)


def test_a_nan_names_the_stage_the_period_and_a_state(tmp_path, solve):
    with pytest.raises(dx.ModelError, match=r"`home` gives NaN in period 2 at .*(k|m) = "):
        solve(write(tmp_path, stage(arrive="m = R*k + sqrt(k - 3)"), horizon=3))
