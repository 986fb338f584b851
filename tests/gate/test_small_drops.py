"""Automatic repeats, the joint correction, `rule_out` and `max_broken`, and saying where a run fell."""

import random

import pytest

from pytest_potato_eval import PotatoEvalError
from pytest_potato_eval.pipeline.baselines import compare
from pytest_potato_eval.reports.markdown import render_markdown
from pytest_potato_eval.reports.terminal import render
from pytest_potato_eval.reports.wording import run_line
from tests.gate.conftest import value

ONES = [1] * 40
AUTO = {"repeats": "auto"}


def noisy(seed, chance, count=50):
    rng = random.Random(seed)
    return [tuple(int(rng.random() < chance) for _ in range(6)) for _ in range(count)]


def test_a_baseline_takes_every_repeat_and_a_calm_run_takes_one(lab):
    baseline = lab.baseline(noisy(0, 0.8), **AUTO)
    assert (baseline.experiment.repeats, baseline.calls) == (6, 300)
    verdict = lab.run(noisy(1, 0.9), **AUTO)
    assert (verdict.passed, verdict.calls) == (True, 50)
    assert "1 of up to 6 rounds, 50 calls" in run_line(verdict)
    assert verdict.metrics[0].detectable_drop < lab.run(noisy(1, 0.9)).metrics[0].detectable_drop
    assert lab.run(noisy(1, 0.9), tag="next", **AUTO).calls == 300


def test_more_rounds_catch_what_one_misses_and_a_later_comparison_agrees(lab):
    lab.baseline(noisy(0, 0.8), **AUTO)
    once = lab.run(noisy(3, 0.7))
    assert once.passed
    assert any("repeats: auto" in note for note in once.notes)
    verdict = lab.run(noisy(3, 0.7), **AUTO)
    assert (verdict.metrics[0].verdict, verdict.experiment.repeats > 1) == ("regressed", True)
    assert compare(lab.store, verdict.experiment).metrics == verdict.metrics
    assert lab.run(noisy(3, 0.2), **AUTO).calls == 50


@pytest.mark.parametrize(("broken", "passed", "rounds"), [(0, True, 1), (2, True, 2), (4, False, 2)])
def test_a_steady_app_is_not_repeated_in_vain_if_examples_are_resampled(lab, broken, passed, rounds):
    lab.baseline(ONES, **AUTO)
    verdict = lab.run([0] * broken + ONES[broken:], gate={"resample": "examples"}, **AUTO)
    assert (verdict.passed, verdict.experiment.repeats) == (passed, rounds)


def test_a_baseline_of_one_repeat_is_pointed_out(lab):
    lab.baseline(noisy(0, 0.8))
    assert any("baseline with more repeats" in note for note in lab.run(noisy(1, 0.8), **AUTO).notes)


def test_an_app_that_rarely_passes_is_not_failed_for_one_unlucky_round(lab):
    lab.baseline([(1, 0, 0, 0, 0, 0)] * 7 + [(0,) * 6] * 3, repeats=6)
    assert lab.run([0] * 10)


@pytest.mark.parametrize(
    "others",
    [
        [],
        [lambda outputs: 1, lambda outputs: 0.7],
        [value, value],
        [lambda inputs, outputs: outputs or inputs["n"] > 0],
    ],
    ids=["alone", "untouched", "copies", "barely moved"],
)
def test_a_metric_that_adds_nothing_costs_no_power(lab, others):
    evaluators = [value, *({"name": other, "key": f"m{n}"} for n, other in enumerate(others))]
    lab.baseline(ONES, evaluators=evaluators)
    assert lab.run([0] * 4 + ONES[4:], evaluators=evaluators).metrics[0].verdict == "regressed"
    assert lab.run([0] * 4 + ONES[4:], evaluators=evaluators, gate={"correction": "holm"}).passed is bool(
        others
    )


@pytest.mark.parametrize("settings", [{}, AUTO])
def test_a_tiny_suite_that_wholly_breaks_fails(lab, settings):
    lab.baseline(ONES[:5], **settings)
    assert lab.run([0] * 5, **settings).failed


@pytest.mark.parametrize(
    ("count", "outcome"), [(10, "inconclusive"), (30, "inconclusive"), (40, "no_change")]
)
def test_examples_that_all_held_rule_out_only_so_much(lab, count, outcome):
    lab.baseline(ONES[:count])
    (metric,) = lab.run(ONES[:count], gate={"rule_out": 0.1}).metrics
    assert (metric.verdict, metric.passed) == (outcome, outcome == "no_change")
    assert metric.passed or "about 39 examples" in metric.failures[0]


def test_auto_goes_on_until_the_drop_is_ruled_out(lab):
    gate = {"rule_out": 0.07}
    lab.baseline(noisy(0, 0.8, 100), **AUTO)
    (once,) = lab.run(noisy(1, 0.8, 100), gate=gate).metrics
    assert once.verdict == "inconclusive"
    assert "repeats here and in the baseline" in once.failures[0]
    verdict = lab.run(noisy(1, 0.8, 100), gate=gate, **AUTO)
    assert (verdict.passed, verdict.experiment.repeats > 1) == (True, True)
    assert lab.run(noisy(1, 0.5, 100), gate=gate, **AUTO).metrics[0].verdict == "regressed"


def test_max_broken(lab):
    lab.baseline([(1, 0, 1), *ONES[1:]], repeats=3)
    now = [0, 0, (0, 0, 1), RuntimeError("rate limit"), *ONES[4:]]
    gate = {"max_error_rate": 0.1, "max_broken": 0, "resample": "examples"}
    assert lab.run(now, repeats=3, gate=gate).metrics[0].failures[0].endswith("max_broken is 0: q001")
    assert "FAILED (max_broken)" in render_markdown([lab.run([1, 0, *ONES[2:]], gate=gate)])
    assert lab.run(now, repeats=3, gate={**gate, "max_broken": 1})
    recovers = lab.run([1, (0, 0, 1), *ONES[2:]], gate=gate, max_repeats=3, **AUTO)
    assert (recovers.passed, recovers.experiment.repeats) == (True, 3)


def test_must_pass_at_least(lab):
    gate = {"must_pass": "category=safety", "must_pass_at_least": 2}
    lab.baseline(ONES)
    assert lab.run([(1, 0, 1), *ONES[1:]], repeats=3, gate=gate)
    assert "q000" in lab.run([(1, 0, 0), *ONES[1:]], repeats=3, gate=gate).metrics[0].failures[0]
    assert lab.run([(0, 0, 0, 0, 1, 1), *ONES[1:]], gate=gate, **AUTO)
    assert lab.run([(1, 0, 0, 0, 0, 0), *ONES[1:]], gate=gate, **AUTO).failed
    with pytest.raises(PotatoEvalError, match="has 1 repeat"):
        lab.run(ONES, gate=gate)


def test_must_pass_examples_take_every_repeat_in_the_first_round(lab):
    lab.fill(40, critical=lambda n: "yes" if n == 0 else "no")
    lab.baseline(ONES, **AUTO)
    settings, calls = {"gate": {"must_pass": "critical=yes"}, **AUTO}, []
    late = lab.run([(1, 1, 1, 1, 1, 0), *ONES[1:]], **settings)
    assert (late.passed, late.experiment.repeats, late.calls) == (False, 1, 45)

    def target(inputs, repeat):
        calls.append((inputs["n"], repeat))
        if len(calls) == 4:
            raise KeyboardInterrupt
        return int(inputs["n"] < 38)

    with pytest.raises(KeyboardInterrupt):
        lab.run(ONES, target=target, **settings)
    resumed = lab.run(ONES, target=target, resume=True, **settings)
    assert (resumed.passed, resumed.experiment.repeats, resumed.calls, len(calls)) == (False, 2, 84, 85)
    assert compare(lab.store, resumed.experiment).metrics == resumed.metrics


def test_a_must_pass_example_that_was_cut_off_has_not_passed(lab):
    def target(inputs, example, repeat):
        if repeat == 1:
            raise KeyboardInterrupt
        return 1

    with pytest.raises(KeyboardInterrupt) as interruption:
        lab.run(ONES, target=target, gate={"must_pass": "category=safety"}, max_repeats=2, **AUTO)
    assert interruption.value.verdict.experiment.example_count == 0


def test_a_shard_counts_its_calls(lab):
    verdict = lab.run(ONES, repeats=2, shard="1/2")
    assert verdict.calls == 2 * verdict.experiment.example_count > 0


def test_advice_suits_a_steady_or_a_flaky_app(lab):
    lab.baseline(ONES[:20])
    assert lab.run([0, *ONES[1:]]).notes[-1].endswith("set `repeats: auto` and record a new baseline.")
    by_examples = lab.run([0, *ONES[1:]], gate={"resample": "examples"})
    assert by_examples.notes[-1].endswith("add examples, or set gate.max_broken.")
    flaky = [0, (1, 0), *ONES[2:]]
    verdict = lab.run(flaky, max_repeats=2, tag="other", **AUTO)
    assert (verdict.notes[-1].endswith("add examples."), verdict.metrics[0].broken) == (True, ())
    assert lab.run(flaky, repeats=2, gate={"max_broken": 1}).metrics[0].broken == ("q000",)


def test_a_comment_is_hinted_at_once_and_in_one_piece(lab):
    evaluators = [{"name": "contains", "key": key, "params": {"substring": "shipped"}} for key in "ab"]
    lab.baseline(["shipped"] * 30, evaluators=evaluators)
    verdict = lab.run(["Sorry, I cannot."] * 8 + ["No."] * 2 + ["shipped"] * 20, evaluators=evaluators)
    assert [fall.example_id for fall in verdict.metrics[0].falls[:2]] == ["q000", "q008"]
    assert sum("have the comment" in line.text for line in render(verdict)) == 1
    assert 'comment: `expected to find "shipped" in "Sorry, I cannot."`.' in render_markdown([verdict])


def agent(reply, *tools):
    calls = [{"name": tool, "args": {"id": 7}} for tool in tools]
    return [
        {"role": "assistant", "content": "", "tool_calls": calls},
        {"role": "assistant", "content": reply},
    ]


def test_it_says_where_it_fell_and_shows_different_kinds_of_fall(lab):
    lab.fill(120, area=lambda n: "orders" if n < 45 else "other")
    evaluators = [{"name": "contains", "params": {"substring": "shipped"}}]
    good = agent("It has shipped.", "get_order")
    lab.baseline([good] * 120, evaluators=evaluators)
    now = [agent("No idea.")] * 38 + [agent("It is lost.", "get_order")] * 2 + [good] * 80
    verdict = lab.run(now, evaluators=evaluators)
    (metric,) = verdict.metrics
    assert metric.hints[0] == "38 of the 40 that fell no longer call get_order"
    assert "40 of the 40 that fell have area=orders, against 5 of 80" in metric.hints[1]
    assert [fall.example_id for fall in metric.falls[:2]] == ["q000", "q038"]
    text = "\n".join(line.text for line in render(verdict))
    assert "before:  It has shipped.\n             calls: get_order(id=7)\n    now:     No idea.\n" in text
    assert all("38 of the 40" in page for page in (text, render_markdown([verdict])))


def test_falls_that_are_spread_evenly_get_no_hint(lab):
    lab.fill(100, **{f"k{k}": lambda n, k=k: random.Random(k * 1000 + n).randrange(4) for k in range(12)})

    def outputs(seed, chance):
        rng = random.Random(seed)
        return [str(2 * n) if rng.random() < chance else "no idea" for n in range(100)]

    lab.baseline(outputs(0, 0.9), evaluators=["exact_match"])
    found = [lab.run(outputs(seed, 0.5), evaluators=["exact_match"]).metrics[0] for seed in range(1, 21)]
    assert {(metric.verdict, metric.hints) for metric in found} == {("regressed", ())}


def test_a_run_that_is_only_too_small_is_not_told_to_move_the_baseline(lab):
    lab.baseline(ONES[:10])
    assert "potato-eval accept" not in render_markdown([lab.run(ONES[:10], gate={"rule_out": 0.03})])
    assert "potato-eval accept" in render_markdown([lab.run([0, *ONES[:9]], gate={"rule_out": 0.03})])


def test_one_pair_that_falls_fails_and_claims_no_certainty(lab):
    lab.baseline([1])
    verdict = lab.run([0])
    assert (verdict.passed, verdict.metrics[0].verdict) == (False, "inconclusive")


def test_broken_examples_are_not_listed_while_only_some_have_been_repeated(lab):
    lab.baseline(ONES[:10], repeats=6)
    (metric,) = lab.run([0] * 10, gate={"must_pass": ["id=q000"]}, **AUTO).metrics
    assert (metric.worse, metric.broken) == (10, ())


@pytest.mark.parametrize(
    "shape",
    [
        lambda text: [{"role": "assistant", "content": text, "id": text * 99}, *agent("Bye.")],
        lambda text: {"answer": {"type": "ai", "content": text, "id": text * 99}, "documents": ["a"]},
    ],
    ids=["an earlier turn", "a message in a field"],
)
def test_a_fall_shows_the_words_that_changed_and_not_their_wrapping(lab, shape):
    evaluators = [lambda outputs: "Yes" in str(outputs)]
    lab.baseline([shape("Yes")] * 10, evaluators=evaluators)
    text = "\n".join(line.text for line in render(lab.run([shape("No")] * 10, evaluators=evaluators)))
    shown = [line for line in text.splitlines() if line.strip().startswith(("before:", "now:"))]
    assert ('"Yes"' in shown[0], '"No"' in shown[1], "NoNo" in shown[1]) == (True, True, False)


@pytest.mark.parametrize("name", ["f1", "precision"])
def test_false_positives_fail_a_label_that_has_very_few_examples(lab, name):
    answers = [str(2 * n) for n in range(100)]
    evaluators = [{"name": name, "params": {"label": "0"}}]
    lab.baseline(answers, evaluators=evaluators)
    assert lab.run(["0"] * 30 + answers[30:], evaluators=evaluators).metrics[0].verdict == "regressed"
    assert lab.run(["0"] * 2 + answers[2:], evaluators=evaluators).metrics[0].verdict == "inconclusive"
    missed = lab.run(["2", *answers[1:]], evaluators=evaluators)
    assert any("rests on 1 example of its label" in note for note in missed.notes)


def test_noise_in_a_baseline_is_not_taken_for_kept_state(lab):
    """Its first repeats were lucky, as those of a nearly steady app often are."""
    lab.baseline([(1, 1, 0, 1, 1, 1)] * 13 + ONES[13:], **AUTO)
    assert lab.run(ONES, **AUTO).experiment.repeats == 1
