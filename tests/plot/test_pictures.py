"""What the pictures show."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from writing import close

import ddsl_xp as dx


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_choice_over_one_state_fills_its_picture(solve):
    solution = solve(dx.load("job_search"))
    ax = dx.plot.choices(solution, "job_offer", "d")
    assert legend(ax) == ["accept", "wait"] and "t =" not in ax.get_title() and np.diff(ax.get_ylim()) > 0
    close(ax.collections[0].get_array().ravel().data, solution.policy("job_offer", "d")(offer=np.arange(51)))
    assert [x.get_text() for x in dx.plot.policy(solution, "job_offer", "d").get_yticklabels()] == ["accept", "wait"]


def test_overlays_get_a_legend_of_what_differs(solve):
    solution = solve(dx.load("retirement_logit").with_settings(n=100, T=4))
    ax = dx.plot.policy(solution, "retire_cons", "c", 0, xlim=(1, 9))
    dx.plot.policy(solution, "retire_cons", "c", 2, xlim=(1, 9), ax=ax)
    assert (ax.get_title(), legend(ax), ax.get_xlim()) == ("retire_cons", ["t = 0", "t = 2"], (1, 9))
    ax = dx.plot.probabilities(solution, "labour_mkt_decision", "d", label="base")
    assert legend(ax) == ["base, work", "base, retire"]
    close(np.nanmax(ax.lines[0].get_ydata()), 1.0, 1e-3)


def test_a_profile_says_whom_it_covers(solve):
    path = dx.push_forward(solve(dx.load("retirement").with_settings(n=100, T=4)), {"a": 100.0})
    ax = dx.plot.profile(path, None, "c", first_age=60)
    assert ax.get_title().startswith("work_cons and retire_cons, mean") and (ax.get_xticks() % 1 == 0).all()
    close(ax.lines[0].get_xydata(), [[60 + x.t, float(x.mean(None, "c"))] for x in path])


def test_a_lorenz_curve_and_a_density(solve):
    steady = dx.stationary(solve(dx.load("buffer_stock").with_settings(n=100)))
    x, y = dx.plot.lorenz(steady, "household", "a").lines[0].get_data()
    close(1 - np.interp(0.9, x, y), steady.top_share("household", "a", 0.1), 1e-6)
    heights, edges, _ = dx.plot.distribution(steady, "household", "c/m").patches[0].get_data()
    close(heights @ np.diff(edges), 1.0, 2e-3)
