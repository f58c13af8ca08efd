from collections import Counter

import pytest

from tests.concave import verdict


def test_random_concave_problems_get_no_false_status():
    verdicts = {seed: verdict(seed) for seed in range(150)}
    counts = Counter(verdicts.values())
    assert [seed for seed, found in verdicts.items() if found == "false"] == []
    assert counts["no answer"] <= 2
    assert counts["agrees"] >= 135


@pytest.mark.parametrize(("family", "count"), [("function", 24), ("integer", 12)])
def test_functions_of_utilities_and_integers_get_no_false_status(family, count):
    verdicts = [verdict(seed, family) for seed in range(count)]
    assert "false" not in verdicts
    assert verdicts.count("no answer") <= 2
    assert verdicts.count("agrees") >= count / 2


def test_a_baseline_far_out_on_a_slack_bound_does_not_loosen_the_tolerances():
    assert verdict(12397) == "agrees"
