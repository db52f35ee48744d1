"""A histogram keeps mass points and gaps, and shows no trace of the grid."""

import numpy as np
import pytest
from writing import close, stage, write

import ddsl_xp as dx
from ddsl_xp.backends import to_host


def density(ax):
    return ax.patches[0].get_data()[:2]


def drawn(ax, low, high):
    """The share in the bins that lie between two values."""
    heights, edges = density(ax)
    return (heights * np.diff(edges))[(edges[:-1] >= low) & (edges[1:] <= high)].sum()


def mass_points(ax):
    return ax.get_legend().get_texts()[0].get_text().splitlines() if ax.get_legend() else []


def turns(heights):
    """How often the bars change between rising and falling, by more than a hundredth of the highest."""
    steps = np.diff(heights)
    return np.count_nonzero(np.diff(np.sign(steps[np.abs(steps) > heights.max() / 100])))


@pytest.fixture(scope="module")
def steady(solve):
    return dx.stationary(solve(dx.load("buffer_stock").with_settings(n=100)))


def earners(solve, folder, pay, odds):
    home = stage(arrive="m = k + z", expect="E_{z}(V)", shocks={"z": "@dist Discrete(pay, odds)"})
    return dx.push_forward(solve(write(folder, home, {"pay": pay, "odds": odds}, horizon=1)), {"k": 0.0})[0]


def test_a_mass_point_is_not_spread_over_the_gap_beside_it(solve, tmp_path):
    population = earners(solve, tmp_path, "concat(1, linspace(5, 8, 60))", "concat(0.4, 0.01*ones(60))")
    ax = dx.plot.distribution(population, "home", "c")
    close([drawn(ax, 0, 1.2), drawn(ax, 1.1, 5), drawn(ax, 4.8, 9)], [0.4, 0, 0.6], 0, 1e-9)
    heights, edges = density(ax)
    close(heights[edges[:-1] > 5.1][:-1], 0.01 * 59 / 3)
    assert mass_points(ax) == ["40.0% at 1"]


def test_several_mass_points_inside_and_at_the_top(solve, tmp_path):
    population = earners(
        solve, tmp_path, "concat(linspace(1, 3, 50), 2.01, 6, 9)", "concat(0.01*ones(50), 0.25, 0.15, 0.1)"
    )
    ax = dx.plot.distribution(population, "home", "c")
    assert mass_points(ax) == ["25.0% at 2.01", "15.0% at 6", "10.0% at 9"]
    close([drawn(ax, 3.1, 5.9), drawn(ax, 6.1, 8.9), drawn(ax, 0, 10)], [0, 0, 1], 0, 1e-9)
    close(drawn(dx.plot.distribution(population, "home", "c", xlim=(4, 8)), 4, 8), 0.15)


def test_a_light_mass_point_beside_a_heavy_one(solve, tmp_path):
    population = earners(solve, tmp_path, [1, 1.1, 1.15, 9], [0.5, 0.04, 0.005, 0.455])
    assert mass_points(dx.plot.distribution(population, "home", "c"))[2] == "4.0% at 1.1"


def test_a_sample_of_starting_points_is_not_taken_for_a_grid(solve, tmp_path):
    population = dx.push_forward(solve(write(tmp_path)), {"k": [0.0, 4.0, 8.0, 12.0, 16.0]})[0]
    ax = dx.plot.distribution(population, "home", "k")
    assert np.count_nonzero(density(ax)[0]) == 5 and mass_points(ax)[-1] == "40.0% at 2 other points"


def test_a_coarse_grid_leaves_no_ripples(solve, steady):
    ax = dx.plot.distribution(steady, "household", "m", xlim=(0.5, 2.5))
    fine = dx.stationary(solve(dx.load("buffer_stock").with_settings(n=2000)))
    (values,), masses = fine.mixture.sample("household", ["m"], None, None)
    heights, edges = density(ax)
    counted = np.histogram(to_host(values), edges, weights=to_host(masses))[0] / np.diff(edges)
    assert turns(heights) == 1
    close(heights, counted, 0, 0.05 * counted.max())


def test_two_coarse_grids_leave_no_ripples(solve):
    population = dx.stationary(solve(dx.load("two_assets").with_settings(n=20), verify=False))
    assert turns(density(dx.plot.distribution(population, "household", "c", xlim=(2, 5)))[0]) == 0


@pytest.mark.parametrize(("name", "at"), [("a", 0), ("max(m, 1.3)", 1.3), ("min(m, 1.5) + max(m - 1.8, 0)", 1.5)])
def test_those_at_a_limit_a_floor_or_a_kink_are_counted(steady, name, at):
    share = float(steady.mass("household", where=f"abs({name} - {at}) < 1e-9"))
    assert mass_points(dx.plot.distribution(steady, "household", name)) == [f"{share:.1%} at {at}"]


def test_nobody_is_drawn_within_a_jump_or_outside_a_condition(steady):
    assert drawn(dx.plot.distribution(steady, "household", "m + 2*(m > 1.5)"), 1.6, 3.4) == 0
    ax = dx.plot.distribution(steady, "household", "m", where="abs(m - 1.5) > 0.3", weight="c")
    assert drawn(ax, 1.2, 1.8) == 0
    close(drawn(ax, 0, 9), 1, 2e-3)


def test_a_value_that_is_not_finite_is_named(steady):
    share = float(steady.share_constrained())
    ax = dx.plot.distribution(steady, "household", "log(a)")
    assert mass_points(ax)[0] == f"{share:.1%} at -inf"
    close(drawn(ax, -99, 99), 1 - share, 2e-3)


def test_one_value_for_all(steady):
    ax = dx.plot.distribution(steady, "household", "(c + a)/m")
    assert mass_points(ax) == ["100.0% at 1"]
    close(drawn(ax, 0.98, 1.02), 1)


def test_pooled_ages_and_types_keep_their_mass_point_and_their_mean(solve):
    model = dx.load("life_cycle").with_settings(working_years=6, retired_years=3, n=100)
    ages = dx.push_forward(solve(model, batch={"beta": [0.7, 0.98]}), {"k": 0.0}).pooled()
    everyone = ages.pooled([0.3, 0.7])
    ax = dx.plot.distribution(everyone, "consumption", "a")
    assert mass_points(ax)[0] == f"{float(everyone.mass('consumption', where='a == 0')):.1%} at 0"
    heights, edges = density(ax)
    middles, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    close(heights @ middles * width, everyone.mean("consumption", "a"), 0, width / 2)
