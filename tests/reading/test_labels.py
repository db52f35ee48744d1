"""Series, data frames and tables go by their labels."""

import pandas as pd
import pytest

import ddsl_xp as dx

SURVIVAL = pd.Series({"Well": 0.9, "sick": 0.6})
CHAIN = pd.DataFrame([[0.1, 0.9], [0.7, 0.3]], index=["well", "sick"], columns=["sick", "well"])
WITH_MATRIX = {"P": [[0.5, 0.5], [0.5, 0.5]], "recovery": "P[:, 1]"}


@pytest.fixture(scope="module")
def health():
    return dx.load({"base": "health", "calibration": WITH_MATRIX})


def test_a_series_goes_by_the_states_that_it_names(health):
    for given in (SURVIVAL, SURVIVAL[::-1], SURVIVAL.to_xarray()):
        assert health.with_parameters(survival=given).parameters["survival"].tolist() == [0.6, 0.9]
    model = dx.load({"base": "health", "calibration": {"risks": {"survival": SURVIVAL}}})
    assert model.parameters["survival"].tolist() == [0.6, 0.9]


def test_a_data_frame_goes_by_them_on_each_axis(health):
    changed = health.with_parameters(P=CHAIN).parameters
    assert changed["P"].tolist() == [[0.7, 0.3], [0.1, 0.9]] and changed["recovery"].tolist() == [0.3, 0.9]
    by_column = CHAIN.reset_index(drop=True)[["well", "sick"]]
    assert health.with_parameters(P=by_column).parameters["P"].tolist() == [[0.1, 0.9], [0.7, 0.3]]


def test_labels_that_miss_the_states_are_warned_of(health):
    with pytest.warns(
        dx.ModelWarning, match="labelled fit, ill, but the model's states are {sick, well}, so .* position"
    ):
        changed = health.with_parameters(survival=pd.Series({"fit": 0.9, "ill": 0.6}))
    assert changed.parameters["survival"].tolist() == [0.9, 0.6]


def test_numbers_as_labels(health):
    series = pd.Series({1: 0.9, 0: 0.6})
    assert health.with_parameters(survival=series.rename_axis("h")).parameters["survival"].tolist() == [0.6, 0.9]
    with pytest.warns(dx.ModelWarning, match="out of order, so it is sorted"):
        assert health.with_parameters(survival=series).parameters["survival"].tolist() == [0.6, 0.9]
    with pytest.warns(dx.ModelWarning, match="out of order, and it goes by position"):
        assert health.with_parameters(P=CHAIN.set_axis([7, 3])).parameters["P"].tolist() == CHAIN.to_numpy().tolist()


def test_a_profile_goes_by_its_ages():
    model = dx.load("life_cycle")
    profile = pd.Series(model.parameters["profile"]).rename(lambda t: t + 25).rename_axis("age")
    assert model.with_parameters(profile=profile[::-1]).parameters["profile"].tolist() == profile.tolist()


def test_probabilities_stay_beside_their_values():
    model = dx.loads("""
        base: health
        calibration: {kinds: [0, 1], shares: [0.5, 0.5]}
        population: {newborns: {k: 0, h_pre: {values: kinds, probs: shares}}}
    """)
    shares = pd.Series([1, 1, 1, 0], name="h").value_counts(normalize=True)
    with pytest.warns(dx.ModelWarning, match="goes by position"):
        changed = model.with_parameters(kinds=shares.index, shares=shares).parameters
    assert (changed["kinds"].tolist(), changed["shares"].tolist()) == ([1, 0], [0.75, 0.25])


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        ("", "h,p\nwell,0.9\nsick,0.6"),
        ("", "well,sick\n0.9,0.6"),
        ("", "well;0,9\nsick;0,6"),
        ("column: p", "n,h,p\n10,well,0.9\n20,sick,0.6"),
        ("index: h", "h,p\nwell,0.9\nsick,0.6"),
    ],
)
def test_an_included_table_goes_by_its_labels_too(tmp_path, keys, text):
    (tmp_path / "p.csv").write_text(text)
    (tmp_path / "model.yaml").write_text(f"base: health\ncalibration:\n  survival: !include {{file: p.csv, {keys}}}")
    assert dx.load(tmp_path).parameters["survival"].tolist() == [0.6, 0.9]


def test_an_index_of_names_must_name_the_states(tmp_path):
    (tmp_path / "p.csv").write_text("h,p\nwell,0.9\nill,0.6")
    (tmp_path / "model.yaml").write_text("base: health\ncalibration:\n  survival: !include {file: p.csv, index: h}")
    with pytest.raises(dx.ModelError, match="model.yaml:3: `survival` is labelled well, ill, but"):
        dx.load(tmp_path)
