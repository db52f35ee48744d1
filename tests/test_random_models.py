"""A quick sample of the random models, each in two forms, against closed forms and brute force."""

import pytest
import yaml
from random_models.documents import as_yaml
from random_models.trial import Outcome, draw, forms, trial

SEEDS = {
    "households and firms": [*range(3), *range(4, 11), *range(12, 26)],
    "two states": [100_006, 100_026, 100_031, 100_041, 103_466],
    "one age": [100_007, 100_012, 100_027, 100_052, 101_397],
    "drifting": [100_008, 100_033, 100_053, 100_063, 101_438],
    "peaks": [100_009, 100_029, 100_059, 101_069, 101_119, 101_364, 102_079],
}


@pytest.mark.parametrize("seed", [seed for family in SEEDS.values() for seed in family])
def test_the_answer_is_right_without_a_warning(solve, seed):
    _, outcomes = trial(seed, solve)
    assert [each.verdict for each in outcomes] == ["right", "right"], outcomes


@pytest.mark.parametrize("seed", [family[1] for family in SEEDS.values()])
def test_the_printed_model_is_the_one_that_is_tried(seed):
    for _, document in forms(draw(seed), seed):
        assert yaml.safe_load(as_yaml(document)) == document


def test_a_false_alarm_is_a_refusal_or_a_warning_about_a_clearly_right_answer():
    alarms = [Outcome(error, "a complaint", "").is_false_alarm for error in (0.003, 0.004, 0.02, float("nan"))]
    assert alarms == [True, False, False, True]
    assert not Outcome(0.003, "", "").is_false_alarm
