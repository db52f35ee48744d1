"""What the pictures show."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from writing import close, stage, write

import ddsl_xp as dx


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


@pytest.fixture(scope="module")
def health(solve):
    return solve(dx.load("health").with_settings(n=60, n_bill=30, T=8), verify=False)


@pytest.fixture(scope="module")
def sovereign(solve):
    return solve(dx.load("sovereign_default").with_settings(n=41, n_y=7), verify=False)


def on_screen(line):
    line.figure.canvas.draw()
    points = line.get_transform().transform(line.get_xydata())
    return points[np.isfinite(points).all(axis=1)]


def test_a_choice_is_drawn_as_far_as_it_switches(solve):
    solution = solve(dx.load("retirement_logit").with_settings(n=100), verify=False)
    subject = (solution, "labour_mkt_decision", "d")
    assert all(np.ptp(line.get_ydata()) > 0.95 for line in dx.plot.probabilities(*subject).lines)
    close(np.nanmax(dx.plot.policy(*subject).lines[0].get_ydata()), 1)
    assert set(dx.plot.choices(*subject).collections[0].get_array()[0]) == {0, 1}
    close(dx.plot.probabilities(*subject, xlim=(0, 50)).lines[0].get_xdata()[-1], 50)


def test_probabilities_are_held_where_they_change_unless_a_state_is_given(health):
    ax = dx.plot.probabilities(health, "care", "visit")
    x, y = ax.lines[1].get_data()
    assert ax.get_title().endswith("h_pre = sick") and np.ptp(y) > 0.9
    close(y, health.probabilities("care", "visit")(k=x, h_pre="sick")[:, 1])
    assert dx.plot.probabilities(health, "care", "visit", h_pre="well").get_title().endswith("h_pre = well")


def test_overlaid_probabilities_share_their_slice(health):
    ax = dx.plot.probabilities(health, "care", "visit", h_pre="well")
    dx.plot.probabilities(health, "care", "visit", 1, ax=ax)
    assert ax.get_title() == "care, h_pre = well"


def test_a_certain_choice_switches_in_one_step(solve):
    solution = solve(dx.load("retirement").with_settings(n=100, T=4))
    for line in dx.plot.probabilities(solution, "labour_mkt_decision", "d").lines:
        assert np.abs(np.diff(line.get_ydata())).sum() == 1


def test_many_options_are_rows_of_shades(sovereign):
    ax = dx.plot.probabilities(sovereign, "bond_issue", "b_next", y=6)
    shades = ax.collections[0].get_array()
    assert ax.get_legend() is None and ax.get_ylabel() == "b_next" and shades.shape == (41, 41)
    close(shades.sum(axis=0).data, np.ones(41))


def test_discrete_policies_do_not_hide_one_another(health, sovereign):
    sick, well = dx.plot.policy(health, "care", "visit").lines
    assert sick.get_ydata()[-1] == well.get_ydata()[-1] == 1
    assert 4 < on_screen(well)[-1, 1] - on_screen(sick)[-1, 1] < 10
    # With many options there is no room beside each, so the markers are nested.
    lines = dx.plot.policy(sovereign, "bond_issue", "b_next").lines
    assert (np.diff([line.get_markersize() for line in lines]) < -1).all()
    close(on_screen(lines[0]), lines[0].axes.transData.transform(lines[0].get_xydata()))


def test_equal_curves_do_not_hide_one_another(solve, tmp_path):
    two = {"e": "{0, 1}"}
    home = stage(prestate={"k": "R+", **two}, states={"m": "R+", **two}, poststates={"a": "R+", **two})
    first, second = dx.plot.policy(solve(write(tmp_path, home)), "home", "c").lines
    assert first.get_linewidth() > second.get_linewidth() + 1


@pytest.mark.parametrize("layout", ["constrained", None])
def test_a_legend_covers_no_curve_and_stays_in_the_figure(solve, sovereign, layout):
    solution = solve(dx.load("incomplete_markets").with_settings(n=100))
    for ax in (
        dx.plot.policy(solution, "household", "c", ax=plt.subplots(layout=layout)[1]),
        dx.plot.value(sovereign, "repayment", ax=plt.subplots(layout=layout)[1]),
        dx.plot.envelope(solution, "household", ax=plt.subplots(layout=layout)[1]),
    ):
        points = np.concatenate([on_screen(line) for line in ax.lines])
        box = ax.get_legend().get_window_extent()
        assert box.count_contains(points) == 0 and box.x1 <= ax.figure.bbox.x1


def test_an_overlaid_value_is_within_the_picture(solve, tmp_path):
    ax = dx.plot.value(solve(write(tmp_path)), "home")
    dx.plot.value(solve(write(tmp_path, stage("max_{c}(1000 + log(c) + beta*V[>])"))), "home", ax=ax)
    assert ax.get_ylim()[1] > np.nanmax(ax.lines[1].get_ydata())


def test_a_jump_at_the_start_is_not_joined(solve):
    solution = solve(dx.load("portfolio").with_settings(n=40, T=3), verify=False)
    assert np.nanmax(np.abs(np.diff(dx.plot.policy(solution, "invest", "share").lines[0].get_ydata()))) < 0.05


def test_an_envelope_takes_and_shows_labels(health):
    assert dx.plot.envelope(health, "patient", h="sick").get_title() == "patient, t = 0, h = sick"
    with pytest.raises(TypeError, match="`health` is not among"):
        dx.plot.envelope(health, "patient", health=0)


def test_a_profile_is_never_blank(solve):
    path = dx.push_forward(solve(dx.load("retirement").with_settings(n=100, T=4)), {"a": 100.0})
    assert dx.plot.profile(path[:1], None, "c").lines[0].get_marker() == "o"
    with pytest.raises(ValueError, match="nobody counts"):
        dx.plot.profile(path, None, "c", where="c < 0")


def test_an_arrow_passes_no_other_stage():
    ax = dx.plot.stages(dx.load("job_search"))
    box = next(text for text in ax.texts if text.get_text() == "employment").get_position()
    arrows = [(text.xyann, text.xy) for text in ax.texts if hasattr(text, "xy")]
    assert len(arrows) == 4 and all(stop[0] - start[0] == 1 for start, stop in arrows)
    assert sum(box in arrow for arrow in arrows) == 2
