"""The loops that merge, look up and rank splines, against their portable forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from writing import close

from ddsl_xp.backends import Backend, Curves, Rivals, Segments, Spline, programs, to_host
from ddsl_xp.backends.programs import Function, Program, RowProgram, Step
from ddsl_xp.kernels.envelope import envelope_of

PORTABLE, ROWS, WIDTH = Backend("portable", np, "cpu", np.float64), 3, 120
ROOT = Function(3, (Step(programs.POWER, (0, 1), 3), Step(programs.MULTIPLY, (3, 2), 4)))
WEIGHTS = np.array([1.0, 1.3, 0.8])


def folded_spline(backend, seed, compiled=True):
    """Concave runs, each of which begins to the left of where the one before ended. The first segment is a root."""
    rng, real = np.random.default_rng(seed), backend.asarray
    steps = rng.uniform(0.02, 0.2, (ROWS, WIDTH)) * np.where(rng.random((ROWS, WIDTH)) < 0.03, -6, 1)
    steps[:, :2], steps[:, -1] = [0, 3], 30
    knots, run = np.maximum(np.cumsum(steps, axis=1), 0), np.cumsum(steps < 0, axis=1)
    scale = WEIGHTS[:, None] * (1 + 0.02 * run)
    values = scale * np.sqrt(knots) - np.cumsum((steps < 0) * 0.02 * WEIGHTS[:, None] * np.sqrt(knots + 0.3), axis=1)
    slopes = scale / (2 * np.sqrt(np.maximum(knots, 1e-2)))
    places = np.where(np.arange(WIDTH) == 0, np.arange(ROWS)[:, None], -1).ravel()
    inputs = real(np.column_stack([0 * WEIGHTS, 0 * WEIGHTS + 0.5, WEIGHTS]))
    program = RowProgram(ROOT, 0, backend.indices(programs.as_code(ROOT, 0)), inputs) if compiled else None

    def root(row, gap):
        return backend.gather(real(WEIGHTS), row) * backend.xp.sqrt(gap)

    curves = Curves(backend.indices(places), real(np.zeros(ROWS)), real(np.ones(ROWS)), root, program)
    ordinates = np.maximum(knots - 3, 0) / 2
    columns = (real(x.ravel()) for x in (knots, values, slopes, ordinates))
    segments = Segments(WIDTH, *columns, real(np.zeros(ROWS)), curves)
    envelope = envelope_of(backend, segments)
    return Spline(segments, envelope.starts, envelope.segments, real(np.zeros(ROWS)))


@pytest.mark.parametrize("compiled", [True, False])
@given(seed=st.integers(0, 10**6))
def test_look_ups_on_the_envelope(backend, seed, compiled):
    x = np.random.default_rng(seed).uniform(-1, 14, (ROWS, 300))

    def results(each):
        spline, row = folded_spline(each, seed, compiled), each.indices(np.arange(ROWS)[:, None])
        value, place = each.spline_value_and_place(spline, row, each.asarray(x))
        others = each.spline_value(spline, row, each.asarray(x)), *each.spline_place(spline, row, each.asarray(x))
        return value, *place, *others, *each.spline_value_and_gap(spline, row, each.asarray(x))

    with np.errstate(all="ignore"):
        for got, want in zip(results(backend), results(PORTABLE), strict=True):
            close(to_host(got) * 1.0, want * 1.0, 1e-11, 1e-12)


@pytest.mark.parametrize("with_record", [True, False])
@given(seed=st.integers(0, 10**6))
def test_the_best_of_several_look_ups(backend, seed, with_record):
    rng, shape = np.random.default_rng(seed), (5, 4)
    ranges = (-2, 2), (8, 12), (-0.5, 0.3), (0.7, 1.5), (0, 0.2), (0.9, 1.1), (0, 1)
    row, columns = rng.integers(0, ROWS, shape), [rng.uniform(*ends, shape) for ends in ranges]
    share = np.sort(rng.random((2, 200)), axis=1)
    record = rng.uniform(0.9, 1.3, (4, 1)) * np.sqrt(10 * share[[0, 1, 1, 0]]) if with_record else None

    def results(each):
        rivals = Rivals(each.indices(row), *map(each.asarray, columns), each.indices([0, 1, 1, 0]))
        bar = None if record is None else each.asarray(record)
        return [to_host(x) for x in each.best_on_spline(folded_spline(each, seed), rivals, each.asarray(share), bar)]

    with np.errstate(all="ignore"):
        got, want = results(backend), results(PORTABLE)
    close(got[0], want[0], 1e-11, 1e-12)
    np.testing.assert_array_equal(got[1], want[1])
    for own, expected in zip(got[2:], want[2:], strict=True):
        close(own[want[1] >= 0], expected[want[1] >= 0], 1e-11, 1e-12)


ARGUMENTS = {programs.IF_ZERO: 3, **dict.fromkeys([*range(programs.LOG), programs.LARGER], 2)}
ARGUMENTS |= {programs.WEIGHTED: 2, programs.CANCELS: 2}


@pytest.mark.parametrize("operation", range(programs.CANCELS + 1))
def test_each_operation_of_a_program(backend, operation):
    """Alone, and as the function of a curved segment where a loop can interpret it."""
    levels = [0.0, 1e-17, 0.5, 2.0, -1.0, np.inf]
    a, b, c = (x.ravel() for x in np.meshgrid(levels[:4], levels, [3.0]))
    steps = Step(operation, (0, 1, 2)[: ARGUMENTS.get(operation, 1)], 3), Step(programs.ADD, (3, 2), 4)
    with np.errstate(all="ignore"):
        (want,) = PORTABLE.run(Program(steps, [4], 5), [a, b, c, None, None])
        (got,) = backend.run(Program(steps, [4], 5), [*map(backend.asarray, (a, b, c)), None, None])
        np.testing.assert_allclose(to_host(got), want, 1e-14)
        if backend.has_loops and (code := programs.as_code(Function(3, steps), 0)):
            program = RowProgram(Function(3, steps), 0, np.array(code), np.column_stack([a, b, c]))
            zeros, knots = np.zeros(a.size), np.tile([0.0, 9.0], a.size)
            curves = Curves(np.repeat(np.arange(a.size), 2), zeros, zeros + 1, None, program)
            segments = Segments(2, knots, 0 * knots, 0 * knots, 0 * knots, zeros, curves)
            spline = Spline(segments, envelope_of(backend, segments).starts, None, zeros)
            np.testing.assert_allclose(backend.spline_value(spline, np.arange(a.size), a), want, 1e-14)
