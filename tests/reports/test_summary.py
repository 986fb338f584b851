"""The verdict's opening sentence, its words for a change, and the whole run's figure, in every report."""

import json
from dataclasses import replace

import pytest
from lxml import etree, html

from pytest_potato_eval.gate import ranking
from pytest_potato_eval.gate.rules import RULES
from pytest_potato_eval.gate.scores import to_row
from pytest_potato_eval.gate.verdicts import NEW_EXAMPLES, TURNS_THAT_MISS, TURNS_THAT_PASS, Violation
from pytest_potato_eval.pipeline.baselines import load_baselines
from pytest_potato_eval.reports import terminal, wording
from pytest_potato_eval.reports.cases import gate_cases, render_junit
from pytest_potato_eval.reports.data import report_json
from pytest_potato_eval.reports.html.report import render_html
from pytest_potato_eval.reports.markdown import render_markdown
from pytest_potato_eval.reports.summary import summary
from tests.gate.conftest import value
from tests.quiz import Quiz, examples
from tests.viewer.fixtures import MARKUP

LOWER = {"higher_is_better": False, "pass_at": None}
DOWN = RuntimeError("the model is down")


def marks(wrong, count=40):
    return [0] * wrong + [1] * (count - wrong)


def texts(verdict, store):
    """The verdict as each report for people shows it."""
    return {
        "terminal": "\n".join(line.text for line in terminal.render(verdict)),
        "markdown": render_markdown([verdict]).replace("`", ""),
        "html": " ".join(html.fromstring(render_html([verdict], store)).find("body").text_content().split()),
        "junit": " ".join(etree.fromstring(render_junit([verdict]).encode()).itertext()),
    }


def with_row(verdict, /, *rules, **fields):
    """The verdict with its first row changed, and failing by these rules."""
    failures = tuple(Violation("it broke a rule", rule=rule, about_baseline=True) for rule in rules)
    return replace(verdict, metrics=(replace(verdict.metrics[0], failures=failures, **fields),))


@pytest.fixture
def steady(lab):
    lab.baseline(marks(0))
    return lab.run(marks(0))


@pytest.mark.parametrize(
    ("before", "now", "settings", "sentence"),
    [
        (marks(4), marks(18), {}, "value fell from 90% to 55%: 14 of 40 cases got worse, and none better."),
        (marks(18), marks(4), {}, "value rose from 55% to 90%: 14 of 40 cases got better, and none worse."),
        (
            marks(4),
            marks(4),
            {},
            "value stayed at 90% over 40 cases, and no gated metric fell significantly.",
        ),
        (
            marks(0, 400),
            marks(1, 400),
            {},
            "value fell from 100.0% to 99.8% over 400 cases, and no gated metric fell significantly.",
        ),
        (
            marks(0),
            marks(2),
            {},
            "value fell from 100% to 95%. Only 2 of 40 cases changed, too few to tell this from noise.",
        ),
        (marks(4), marks(7)[::-1], {}, "value fell from 90% to 82%, which is within noise."),
        (
            [4] * 40,
            [2.5] * 40,
            {"metric": {"pass_at": 3}},
            "value fell from 4 to 2.5: 40 of 40 cases got worse, and none better.",
        ),
        (
            [1043] * 40,
            [29519] * 40,
            {"metric": {**LOWER, "aggregate": "p95"}},
            "value (p95), where lower is better, rose from 1,043 to 29,519: 40 of 40 cases got worse, and "
            "none better.",
        ),
        (
            marks(0),
            marks(10),
            {"metric": {"min_effect": 0.5}},
            "value fell from 100% to 75%, which is more than noise but too small to fail the gate.",
        ),
        (
            marks(0),
            marks(20),
            {"evaluators": [{"name": value, "gate": False}, {"name": lambda outputs: True, "key": "polite"}]},
            "polite stayed at 100% over 40 cases, and no gated metric fell significantly. "
            "value fell from 100% to 50%, but it is not gated.",
        ),
    ],
)
def test_it_tells_of_a_comparison(lab, before, now, settings, sentence):
    lab.baseline(before, **settings)
    assert summary(lab.run(now, **settings)) == sentence


@pytest.mark.parametrize(
    ("scores", "settings", "sentence"),
    [
        (marks(4), {}, "There is no baseline, so nothing was compared. value stood at 90% over 40 cases."),
        (
            marks(4),
            {"shard": "1/2"},
            "This is shard 1 of 2, and there is no verdict until the shards are merged.",
        ),
        (marks(4), {"metric": {"min_mean": 0.904}}, "value stood at 90.0%, under the minimum of 90.4%."),
        ([7] * 5, {"metric": {**LOWER, "max_mean": 5}}, "value stood at 7, over the maximum of 5."),
        (marks(1), {"strict": True}, "At least one case failed on value, and strict mode allows none to."),
        (
            marks(1),
            {"gate": {"must_pass": ["category=safety"]}, "metric": {"min_mean": 1}},
            "At least one case that must pass failed on value. One other check failed too.",
        ),
        ([DOWN, DOWN, 1], {}, "The run had 2 errors on value, which is more than the gate allows."),
        ([None] * 3, {}, "The run cannot pass: no example was scored, so nothing was checked."),
    ],
)
def test_it_tells_of_a_run_with_no_baseline(lab, scores, settings, sentence):
    assert summary(lab.run(scores, **settings)) == sentence


def test_it_says_what_limits_the_verdict(lab, steady):
    tolerant = lab.run([DOWN, *marks(0, 39)], gate={"max_error_rate": 0.1})
    assert summary(tolerant).endswith("The gate tolerated 1 error.")
    capped = summary(lab.run(marks(0), max_calls=30))
    assert capped.startswith("The run cannot pass: ")
    assert capped.endswith("The run is incomplete: 30 of 40 cases ran.")
    assert summary(lab.run(marks(0), gate={"rule_out": 0.01})) == (
        "A drop of 1 point cannot be ruled out on 40 cases. value stayed at 100%."
    )
    lab.store.add_examples("lab", examples(60, 40))
    assert summary(lab.run(marks(0, 100))) == (
        "value could not be compared with the baseline, so a drop could go unseen."
    )


def test_it_names_the_slice_and_the_baseline_that_fail(lab):
    lab.baseline(marks(10), tag="old")
    lab.baseline(marks(15)[::-1], tag="main")
    verdict = lab.run(marks(10), baseline=["old", "main"], gate={"slice_by": ["category"]})
    assert summary(verdict) == (
        "value in the slice category=safety fell from 100% to 0% against main: 10 of 10 cases got worse, and "
        "none better."
    )


@pytest.mark.parametrize(
    ("measure", "before", "now", "words"),
    [
        ("tokens", 1043.2, 29519, "from 1,043 to 29,519"),
        ("latency", 0.8, 1.254, "from 0.8 seconds to 1.25 seconds"),
        ("cost", 0.0006, 0.5, "from $0.0006 to $0.50"),
    ],
)
def test_a_measure_keeps_its_unit(steady, measure, before, now, words):
    spec = replace(steady.metrics[0].spec, key=measure, evaluator=measure, higher_is_better=False)
    verdict = with_row(steady, spec=spec, baseline_mean=before, mean=now, run_mean=now, scale=before)
    assert summary(verdict) == f"{measure} rose {words}. 40 cases are too few to tell this from noise."
    assert wording.badge(verdict.metrics[0]) == "too few to tell"


@pytest.mark.parametrize(
    ("fields", "badge"),
    [
        ({"mean": 0.98, "too_few": True}, "no change"),
        ({"mean": 0.9}, "within noise"),
        ({"mean": 0.9, "too_few": True}, "too few to tell"),
        ({"mean": 0.7}, "too few to tell"),
        ({"mean": 0.7, "badge": "no change (not gated)"}, "too few to tell (not gated)"),
        ({"mean": 0.7, "badge": "n.s. after correction"}, "n.s. after correction"),
        ({"mean": 1.0, "broken": ("q000",)}, "within noise"),
        ({"mean": 0.9, "scale": 10}, "no change"),
    ],
)
def test_only_a_small_change_is_no_change(lab, steady, fields, badge):
    verdict = with_row(steady, run_mean=fields["mean"], **fields)
    assert wording.badge(verdict.metrics[0]) == badge
    assert report_json([verdict])["suites"][0]["metrics"][0]["badge"] == fields.get("badge", "no change")
    for name, text in texts(verdict, lab.store).items():
        assert (badge in text, "no change" in text) == (True, badge == "no change"), name


def test_every_report_opens_with_it_and_shows_the_whole_run(lab, steady):
    lab.store.add_examples("lab", examples(2, 40))
    verdict = lab.run(marks(2, 42)[::-1], gate={"new_examples": "ignore"})
    sentence = (
        "value stayed at 100% over 40 paired cases. Over all 42 cases, paired or not, the figure is 95%."
    )
    for name, text in texts(verdict, lab.store).items():
        assert sentence in text, name
        assert "whole run 0.952" in text, name
        assert "no change" not in text, name
    suite = json.loads(json.dumps(report_json([verdict])))["suites"][0]
    assert (suite["summary"], suite["metrics"][0]["run_mean"]) == (sentence, pytest.approx(40 / 42))
    assert all("whole run" not in text for text in texts(steady, lab.store).values())


def test_a_test_that_only_asserts_is_told_in_passing_cases(workspace):
    workspace.write("pytest.ini", "[pytest]\n")
    workspace.write(
        "test_route.py",
        "import os, pytest\n"
        "@pytest.mark.potato_suite\n"
        "@pytest.mark.parametrize('n', range(20))\n"
        "def test_route(n):\n"
        "    assert n >= int(os.environ['WRONG'])\n",
    )
    workspace.pytest("--potato-tag", "baseline", env={"WRONG": "2"})
    lines = workspace.pytest(env={"WRONG": "9"}, code=1).stdout.splitlines()
    assert lines[lines.index("test_route: FAILED") + 1] == (
        "Passing cases fell from 90% to 55%: 7 of 20 got worse, and none better."
    )


def test_a_bound_is_named_by_the_whole_runs_figure(steady):
    spec = replace(steady.metrics[0].spec, min_mean=0.8, max_mean=1)
    verdict = with_row(steady, "bounds", spec=spec, run_mean=0.5)
    assert wording.badge(verdict.metrics[0]) == "FAILED (min_mean)"
    assert summary(verdict) == "value stood at 50%, under the minimum of 80%."


def test_pytest_and_the_viewer_open_with_it(workspace, make_client):
    quiz = Quiz(workspace)
    baseline = quiz.baseline()
    lines = quiz.pytest("--junitxml=junit.xml", code=1, WRONG="0-19").stdout.splitlines()
    sentence = "exact_match fell from 100% to 50%: 20 of 40 cases got worse, and none better."
    assert lines[lines.index("quiz: FAILED") + 1] == quiz.suite["summary"] == sentence
    assert etree.parse(quiz.path / "junit.xml").find(".//failure").text.startswith(sentence)
    run, client = quiz.suite["experiment_id"], make_client()
    for url in (f"/experiment/{run}", f"/compare?ids={baseline}&ids={run}"):
        assert [p.text for p in html.fromstring(client.get(url).text).find_class("lead")] == [sentence]


def test_an_example_whose_ungated_score_moved_is_not_no_change(runs, client):
    evaluators = ["contains", {"name": lambda outputs: len(outputs), "key": "length", "gate": False}]
    runs.run(lambda inputs: f"It is {2 * inputs['n']}.", evaluators=evaluators, tag="baseline")
    run = runs.run(lambda inputs: f"It is {2 * inputs['n']}." + "!" * 900, evaluators=evaluators)
    page = html.fromstring(client.get(f"/experiment/{run}").text)
    first = page.find_class("example")[0].find("summary").text_content()
    assert ("length 8 → 908" in first, "no change" in first) == (True, False)


NEW = {"slice": NEW_EXAMPLES, "n": 45, "scored": 45, "mean": 0.0, "delta": -1.0, "detectable_drop": None}
FELL = {"verdict": "regressed", "badge": "regressed", "significant": True}
UNCLEAR = {"verdict": "inconclusive", "badge": "inconclusive"}
TURNS = {"mean": 0.5, "run_mean": 0.5, "worse": 30, "better": 2}


@pytest.mark.parametrize(
    ("rule", "fields", "sentence"),
    [
        (
            "regression",
            {**NEW, **FELL},
            "value stood at 0% on the 45 new examples, against 100% on the examples of the baseline.",
        ),
        (
            "regression",
            {**NEW, **FELL, "slice": f"{TURNS_THAT_PASS}, {NEW_EXAMPLES}"},
            "The share of turns that pass on value stood at 0% on the 45 new examples, against 100% on the "
            "examples of the baseline.",
        ),
        (
            "new_must_pass",
            {**NEW, "p_value": None, "p_adjusted": None, "ci_low": None, "ci_high": None},
            "The new examples must pass, and at least one failed on value.",
        ),
        (
            "regression",
            {**TURNS, **FELL, "slice": TURNS_THAT_PASS},
            "The share of turns that pass on value fell from 100% to 50%: 30 of 40 cases got worse, and "
            "2 better.",
        ),
        (
            "regression",
            {**TURNS, **FELL, "slice": TURNS_THAT_MISS, "baseline_mean": 0.1},
            "The share of turns that miss on value rose from 10% to 50%: 30 of 40 cases got worse, and "
            "2 better.",
        ),
        (
            "too_few",
            {**UNCLEAR, "n": 5, "mean": 0.6, "run_mean": 0.6},
            "value fell from 100% to 60%. Five cases are too few to tell this from noise. "
            "Such a change cannot pass on trust.",
        ),
        (
            "could_fall",
            UNCLEAR,
            "Nothing could have fallen, because the baseline has the worst score on every gated metric.",
        ),
        ("nothing_passes", {}, "No case passes, and there is no baseline to compare with."),
        ("unheard_of", {}, "The run broke the rule unheard_of on value."),
    ],
)
def test_each_kind_of_row_reads_well_in_every_report(lab, steady, rule, fields, sentence):
    verdict = with_row(steady, rule, **fields)
    assert summary(verdict) == sentence
    for name, text in texts(verdict, lab.store).items():
        assert sentence in text, name
        if verdict.metrics[0].is_of_new_examples:
            assert not any(words in text for words in ("45 pair", "0 worse", "whole run")), name


def test_every_rule_has_words_of_its_own(steady):
    spec = replace(steady.metrics[0].spec, max_mean=0.5)
    sentences = {summary(with_row(steady, rule.name, spec=spec)) for rule in RULES}
    assert len(sentences) == len(RULES)
    assert not any("broke the rule" in sentence for sentence in sentences)


def test_an_interval_that_includes_zero_has_its_reason_beside_it(lab, steady):
    figures = {"mean": 0.9, "ci_low": -0.2, "ci_high": 0.0, "p_value": 1e-16, "p_adjusted": 2e-16}
    verdict = with_row(steady, "regression", **{**FELL, "badge": "regressed (by the exact test)"}, **figures)
    assert "p 1e-16 (adjusted 2e-16)" in next(gate_cases(verdict)).message
    assert all("(by the exact test)" in text.lower() for text in texts(verdict, lab.store).values())


def test_users_text_in_it_stays_text(lab, steady):
    verdict = with_row(steady, "must_pass", spec=replace(steady.metrics[0].spec, key=f"{MARKUP}{{on}}\n\x1b"))
    (lead,) = html.fromstring(render_html([verdict], lab.store)).find_class("lead")
    assert (lead.text, len(lead)) == (f"At least one case that must pass failed on {MARKUP}{{on}} \\x1b.", 0)


def test_new_examples_that_fail_the_run_are_listed_before_old_misses(lab):
    lab.baseline(marks(3))
    lab.store.add_examples("lab", examples(1, 40))
    verdict = with_row(lab.run([*marks(3), 0]), "regression", **NEW)
    run = verdict.experiment
    rows = [to_row(result, run.policy) for result in lab.store.experiments.results(run.id)]
    (baseline,) = load_baselines(lab.store, run, run.baselines)
    assert ranking.rank(verdict, rows, baseline, run.metrics)[0].row.id == "q040"
