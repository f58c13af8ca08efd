from collections import Counter

from tests.concave import verdict


def test_random_concave_problems_get_no_false_status():
    verdicts = {seed: verdict(seed) for seed in range(150)}
    counts = Counter(verdicts.values())
    assert [seed for seed, found in verdicts.items() if found == "false"] == []
    assert counts["no answer"] <= 2
    assert counts["agrees"] >= 135


def test_a_baseline_far_out_on_a_slack_bound_does_not_loosen_the_tolerances():
    assert verdict(12397) == "agrees"
