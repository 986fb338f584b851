"""The statistical rule, and the settings that shape it."""

import pytest

ONES = [1] * 100


def dropped(count, total=100):
    return [0] * count + [1] * (total - count)


def test_a_real_drop_fails_and_shows_the_examples_that_fell_most(lab):
    lab.baseline(ONES)
    verdict = lab.run([0.5] * 20 + [0.1] + [1] * 79)
    (metric,) = verdict.metrics
    assert not verdict
    assert (metric.verdict, metric.significant, metric.worse, metric.better) == ("regressed", True, 21, 0)
    assert metric.delta == pytest.approx(-0.109)
    assert metric.ci_low < metric.delta < metric.ci_high < 0
    fall = metric.falls[0]
    assert (fall.example_id, fall.inputs, fall.old_outputs, fall.new_outputs) == ("q020", {"n": 20}, 1, 0.1)


def test_noise_passes(lab):
    lab.baseline([0] * 8 + [1] * 92)
    verdict = lab.run([1] * 8 + [0] * 11 + [1] * 81)
    assert verdict
    assert (verdict.metrics[0].verdict, verdict.metrics[0].delta) == ("no_change", pytest.approx(-0.03))


def test_a_gain_passes_as_improved(lab):
    lab.baseline(dropped(30))
    verdict = lab.run(ONES)
    assert verdict
    assert verdict.metrics[0].verdict == "improved"


def test_examples_pair_by_id_and_not_by_position(lab):
    scores = [n % 2 for n in range(100)]
    lab.baseline(scores)
    lab.store.delete_examples("lab", ["q000"])
    (metric,) = lab.run(scores).metrics
    assert (metric.n, metric.worse, metric.better, metric.ci_low, metric.ci_high) == (99, 0, 0, 0, 0)


@pytest.mark.parametrize(("scores", "outcome"), [([5] * 100, "regressed"), ([1] * 100, "improved")])
def test_lower_can_be_better(lab, scores, outcome):
    lower = {"higher_is_better": False}
    lab.baseline([3] * 100, lower)
    verdict = lab.run(scores, lower)
    assert (verdict.metrics[0].verdict, verdict.passed) == (outcome, outcome == "improved")


@pytest.mark.parametrize(
    ("policy", "own", "passed"), [(0.21, None, True), (0.2, None, False), (0.5, 0.1, False), (0, 0.3, True)]
)
def test_drops_under_min_effect_never_fail(lab, policy, own, passed):
    lab.baseline(ONES)
    verdict = lab.run(dropped(20), own and {"min_effect": own}, gate={"min_effect": policy})
    assert verdict.passed is passed
    assert verdict.metrics[0].significant
    assert verdict.metrics[0].badge == ("under min_effect" if passed else "regressed")


@pytest.mark.parametrize(
    ("bound", "passed"),
    [
        ({"min_mean": 0.9}, True),
        ({"min_mean": 0.91}, False),
        ({"max_mean": 0.9}, True),
        ({"max_mean": 0.89}, False),
    ],
)
def test_bounds_on_the_mean_need_no_baseline(lab, bound, passed):
    assert lab.run(dropped(10), bound).passed is passed


def test_an_ungated_metric_is_reported_and_cannot_fail(lab):
    lab.baseline(ONES)
    verdict = lab.run(dropped(50), {"gate": False})
    assert verdict
    assert (verdict.metrics[0].verdict, verdict.metrics[0].badge) == ("regressed", "regressed (not gated)")
    assert "gate: false" in verdict.notes[0]


def first(outputs):
    return outputs


def steady():
    return 1


@pytest.mark.parametrize(
    ("correction", "others_gated", "badge"),
    [("holm", True, "n.s. after correction"), ("none", True, "regressed"), ("holm", False, "regressed")],
)
def test_holm_corrects_over_the_gated_metrics(lab, correction, others_gated, badge):
    evaluators = [first, *({"name": steady, "key": f"m{n}", "gate": others_gated} for n in range(7))]
    lab.baseline(ONES, evaluators=evaluators)
    verdict = lab.run(dropped(4), evaluators=evaluators, gate={"correction": correction})
    assert verdict.metrics[0].ci_high < 0
    assert (verdict.metrics[0].badge, verdict.passed) == (badge, badge != "regressed")


def test_a_higher_confidence_asks_for_more_evidence(lab):
    lab.baseline(ONES)
    assert not lab.run(dropped(4))
    assert lab.run(dropped(4), gate={"confidence": 0.999})


@pytest.mark.parametrize(("count", "warned"), [(29, True), (30, False)])
def test_few_pairs_get_a_warning(lab, count, warned):
    lab.baseline([1] * count)
    assert any("only 29 pairs" in note for note in lab.run([1] * count).notes) is warned


def test_repeats_are_averaged_and_the_example_is_the_unit_if_examples_are_resampled(lab):
    lab.baseline([(1,) * 5] * 100, repeats=5)
    now = [(0,) * 5] * 2 + [(1, 1, 1, 1, 0)] + [(1,) * 5] * 97
    assert lab.run(now, repeats=5).failed
    verdict = lab.run(now, repeats=5, gate={"resample": "examples"})
    (metric,) = verdict.metrics
    assert verdict  # 11 of 500 independent trials would be significant.
    assert (metric.n, metric.delta) == (100, pytest.approx(-0.022))
    assert (metric.broken, metric.flaky) == (("q000", "q001"), ("q002",))
    assert (metric.pass_k[0], metric.pass_k[-1]) == pytest.approx((0.978, 0.97))


def test_a_collapse_in_one_slice_cannot_hide_in_the_mean(lab):
    lab.baseline([1] * 10 + [0] * 10 + [1] * 80)
    assert lab.run(dropped(10))
    verdict = lab.run(dropped(10), gate={"slice_by": ["category"]})
    assert not verdict
    outcomes = {metric.slice: metric.verdict for metric in verdict.metrics}
    assert outcomes == {None: "no_change", "category=maths": "improved", "category=safety": "regressed"}
    assert all(metric.p_adjusted > metric.p_value for metric in verdict.metrics if metric.slice)


def test_a_tiny_slice_cannot_fail_by_chance(lab):
    lab.fill(team=lambda n: "tiny" if n < 2 else "rest")
    lab.baseline(ONES)
    assert lab.run(dropped(2), gate={"slice_by": "team"})


def test_clusters_are_resampled_whole(lab):
    lab.fill(conversation=lambda n: n // 10)
    lab.baseline(ONES)
    assert not lab.run(dropped(10))
    verdict = lab.run(dropped(10), gate={"cluster_by": "conversation"})
    assert verdict
    assert any("only 10 clusters" in note for note in verdict.notes)


@pytest.mark.parametrize(("score", "passed"), [((1, 1), True), ((1, 0), False), ((1, OSError()), False)])
def test_must_pass_allows_no_miss_in_any_repeat(lab, score, passed):
    gate = {"must_pass": ["category=safety"], "max_error_rate": 0.5}
    assert lab.run([score] + [(1, 1)] * 9 + [(0, 0)] * 30, repeats=2, gate=gate).passed is passed


def test_small_drops_cannot_pile_up_behind_a_moving_baseline(lab):
    lab.baseline(ONES, tag="release")
    lab.baseline(dropped(10), tag="main")
    assert lab.run(dropped(12), baseline="main")
    verdict = lab.run(dropped(12), baseline=["main", "release"])
    assert not verdict
    assert [(m.baseline_ref, m.verdict) for m in verdict.metrics] == [
        ("main", "no_change"),
        ("release", "regressed"),
    ]


def test_the_detectable_drop_shrinks_with_more_examples(lab):
    lab.fill(400)
    lab.baseline([1] * 400)
    whole = lab.run([1] * 400).metrics[0].detectable_drop
    part = lab.run([1] * 400, filter="tags.tier=smoke").metrics[0].detectable_drop
    assert 0 < whole < part < 0.15
