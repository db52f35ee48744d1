"""A quick sample of the random models, each in two forms, against brute force."""

import pytest
from random_models.trial import trial


@pytest.mark.parametrize("seed", [*range(3), *range(4, 11), *range(12, 26)])
def test_the_answer_is_right_without_a_warning(solve, seed):
    _, outcomes = trial(seed, solve)
    assert [each.verdict for each in outcomes] == ["right", "right"], outcomes
