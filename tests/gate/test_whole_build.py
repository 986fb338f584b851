"""Small suites, growing suites and many suites, each gated by a real pytest run."""

import dataclasses
import json

import pytest

from pytest_potato_eval import Store
from pytest_potato_eval.pipeline.baselines import compare
from pytest_potato_eval.records import WRITTEN_BY

CASES = """
import os

import pytest


def named(variable):
    spans = [part.partition("-") for part in os.environ.get(variable, "").split(",") if part]
    return {n for low, _, high in spans for n in range(int(low), int(high or low) + 1)}


@pytest.mark.potato_suite(SETTINGS)
@pytest.mark.parametrize("n", range(int(os.environ["COUNT"])))
def test_case(n):
    assert n not in named("WRONG")
"""
TAG = ("--potato-baseline", "none", "--potato-tag", "baseline")


class Cases:
    """One ordinary marked test, whose cases fail where the variable WRONG names them."""

    def __init__(self, workspace):
        self.workspace = workspace
        workspace.write("pytest.ini", "[pytest]\n")

    def baseline(self, count, wrong="", source=CASES, **settings):
        self.count = count
        self.workspace.write("test_it.py", source.replace("SETTINGS", f"**{settings!r}"))
        return self.run(wrong, *TAG)

    def run(self, wrong="", *args, code=0, count=None, **env):
        env.update(WRONG=wrong, COUNT=str(count or self.count))
        return self.workspace.pytest("--potato-report=report.json", *args, code=code, env=env).text

    @property
    def suites(self):
        return json.loads((self.workspace.path / "report.json").read_text())["suites"]

    def metric(self, slice=None):
        return next(metric for metric in self.suites[0]["metrics"] if metric["slice"] == slice)

    def make_the_baselines_old(self):
        """The releases before 0.2.0 did not record their version."""
        experiments = Store(self.workspace.path / "eval_store").experiments
        for run in experiments.list():
            old = dataclasses.replace(run, id=f"{run.id}0", provenance={**run.provenance, WRITTEN_BY: None})
            experiments.save(old, list(experiments.results(run.id)))
            experiments.tag(old.id, "baseline")


@pytest.fixture
def cases(workspace):
    return Cases(workspace)


@pytest.mark.parametrize(
    ("count", "before", "now", "rounds"),
    [(6, "", "0-2", 1), (20, "", "0-2", 1), (50, "48-49", "0-7", 1), (50, "", "7", 3)],
    ids=["3 of 6", "3 of 20", "8 of 50 break and 2 mend", "1 of 50"],
)
def test_cases_that_break_in_a_steady_app_are_red(cases, count, before, now, rounds):
    cases.baseline(count, before, repeats="auto")
    cases.run(before)
    assert cases.suites[0]["rounds"] == 1
    text = cases.run(now, code=1)
    metric = cases.metric()
    assert (metric["verdict"], cases.suites[0]["rounds"]) == ("regressed", rounds)
    assert metric["ci_low"] < metric["delta"] < metric["ci_high"] < 0
    assert "no change" not in text


def test_resampling_examples_asks_whether_the_drop_would_hold_on_others(cases):
    cases.baseline(20, repeats="auto", gate={"resample": "examples"})
    assert "no change" not in cases.run("0-2")
    cases.run("0-3", code=1)


def test_half_of_six_documents_break_with_two_repeats(cases):
    source = CASES.replace("def test_case(n):", '@pytest.mark.parametrize("q", "abcd")\ndef test_case(n, q):')
    cases.baseline(6, source=source, repeats=2, gate={"cluster_by": "n"})
    cases.run("0-2", code=1)
    assert cases.metric()["verdict"] == "regressed"
    cases.run("0")  # Four cases, but one document.


def test_four_of_forty_are_red_in_one_round_and_three_are_not(cases):
    cases.baseline(40)
    cases.run("0-3", code=1)
    assert "too few to tell" in cases.run("0-2")


SCORED = """
import os

import pytest

from pytest_potato_eval import TargetResult

COUNT = int(os.environ["COUNT"])
ROWS = [{"id": f"q{n}", "inputs": n, "reference_outputs": "ab"[n % 2]} for n in range(COUNT)]


def closeness(outputs, inputs, reference_outputs):
    return (0.9 if outputs == reference_outputs else 0.6) + inputs / 1000


@pytest.mark.potato_suite(dataset=ROWS, SETTINGS)
def test_case(example):
    is_wrong = str(example.inputs) in os.environ["WRONG"].split(",")
    tokens = (1000 + example.inputs) * float(os.environ.get("GROWTH", 1))
    answer = "ab"[(example.inputs + is_wrong) % 2]
    return TargetResult(answer, tokens=tokens + is_wrong * int(os.environ.get("RUNAWAY", 500)))
"""


@pytest.mark.parametrize(
    "evaluator",
    [
        "test_it:closeness",
        "tokens",
        "f1",
        {"name": "tokens", "aggregate": "p95"},
        {"name": "test_it:closeness", "aggregate": "numpy:min"},
    ],
    ids=str,
)
def test_repeats_measure_the_noise_of_any_kind_of_metric(cases, evaluator):
    cases.baseline(20, source=SCORED, repeats="auto", evaluators=[evaluator])
    cases.run()
    text = cases.run("3,8", code=1)
    metric = cases.metric()
    assert metric["verdict"] == "regressed"
    assert (metric["ci_low"] <= 0 <= metric["ci_high"]) == ("includes 0. The exact test decides" in text)


@pytest.mark.parametrize("settings", [{}, {"repeats": "auto"}, {"gate": {"resample": "examples"}}], ids=str)
def test_a_runaway_does_not_rescue_a_run(cases, settings):
    cases.baseline(50, source=SCORED, evaluators=["tokens"], **settings)
    cases.run(GROWTH="1.6", code=1)
    cases.run("7", GROWTH="1.6", RUNAWAY="60000", code=1)


def test_a_large_change_in_a_percentile_is_not_called_no_change(cases):
    cases.baseline(50, source=SCORED, evaluators=[{"name": "tokens", "aggregate": "p95"}])
    text = cases.run("1,2,3", RUNAWAY="50000")
    assert ("too few to tell" in text, "no change" in text) == (True, False)
    assert (cases.metric()["verdict"], cases.metric()["badge"]) == ("no_change", "no change")


MANY = """
import os

import pytest


def wrong(suite):
    return os.environ.get(f"WRONG_{suite}", os.environ["WRONG"]).split(",")
""" + "".join(
    f"""

@pytest.mark.potato_suite(SETTINGS)
@pytest.mark.parametrize("n", range(int(os.environ["COUNT"])))
def test_{suite}(n):
    assert str(n) not in wrong({suite!r})
"""
    for suite in "ABC"
)


@pytest.mark.parametrize("workers", [(), ("-n2",)], ids=["plain", "-n2"])
def test_the_suites_of_a_command_share_one_rate(cases, workers):
    def run(code, **wrong):
        cases.run("18,19", *workers, code=code, **{f"WRONG_{suite}": ids for suite, ids in wrong.items()})
        return [(suite["passed"], round(suite["share"], 2)) for suite in cases.suites]

    cases.baseline(20, "18,19", source=MANY)
    four, noise = "0,1,2,3,18,19", "5,6"
    assert run(1, A=four) == [(False, 1), (True, 1), (True, 1)]  # Those that did not move cost nothing.
    assert run(1, A=four, B=four, C=four) == [(False, 1)] * 3  # Nor do those that fell too.
    assert run(0, A=four, B=noise, C=noise) == [(True, 0.33)] * 3
    assert any("share one false-alarm rate" in note for note in cases.suites[0]["notes"])

    store = Store(cases.workspace.path / "eval_store")
    assert compare(store, store.experiments.get(cases.suites[0]["experiment_id"])).passed


@pytest.mark.parametrize("door", ["run", "merge"])
def test_the_command_and_a_merge_share_the_rate_too(quiz, door):
    suites = {
        name: {"dataset": "quiz", "target": f"{name}:answer", "evaluators": ["exact_match"]}
        for name in ("app", "noisy")
    }
    quiz.workspace.write("noisy.py", (quiz.path / "app.py").read_text().replace("WRONG", "NOISE"))
    quiz.workspace.write("potato.yaml", json.dumps({"suites": suites}))
    quiz.run("--tag", "baseline", NOISE="0-1")
    for noise, code, share in (("0-1", 1, 1), ("2-3", 0, 0.5)):
        if door == "run":
            quiz.run(WRONG="0-3", NOISE=noise, code=code)
        else:
            for shard in ("1/2", "2/2"):
                quiz.run("--shard", shard, WRONG="0-3", NOISE=noise)
            quiz.workspace.cli("experiment", "merge", "--report", "report.json", code=code)
        assert [suite["share"] for suite in quiz.report["suites"]] == [share] * 2


@pytest.mark.parametrize("settings", [{}, {"repeats": "auto"}], ids=str)
@pytest.mark.parametrize("added", [45, 12])
def test_added_cases_that_fail_are_red(cases, settings, added):
    cases.baseline(50, "0-1", **settings)
    cases.run("0-1", count=50 + added)
    text = cases.run(f"0-1,50-{49 + added}", count=50 + added, code=1)
    new = cases.metric("new examples")
    assert (new["verdict"], new["n"], new["mean"], new["baseline_mean"]) == ("regressed", added, 0, 0.96)
    assert cases.metric()["run_mean"] == pytest.approx(48 / (50 + added))
    assert f"{added} new examples scored worse" in text
    assert f"whole run {48 / (50 + added):.3f}" in text
    assert "potato-eval accept test_case" in text
    cases.workspace.cli("accept")
    cases.run(f"0-1,50-{49 + added}", count=50 + added)


def test_cases_that_the_baseline_skipped_are_judged_as_new(cases):
    source = CASES.replace(
        "    assert n", '    if n in named("SKIP"):\n        pytest.skip("no key")\n    assert n'
    )
    cases.baseline(40, source=source)
    cases.run(SKIP="24-39", code=1)
    assert "it skipped 16 examples" in cases.workspace.cli("accept", code=4).stderr
    cases.run("", *TAG, SKIP="24-39")
    cases.run()
    cases.run("24-39", code=1)
    assert cases.metric("new examples")["n"] == 16


def test_a_gain_is_offered_as_the_baseline_and_then_cannot_be_lost(cases):
    cases.baseline(20, "0-1", repeats="auto")
    assert "To keep this gain, so that losing it fails the gate: potato-eval accept" in cases.run()
    (line,) = [one for one in cases.workspace.cli("accept").stdout.splitlines() if "full baseline" in one]
    cases.workspace.env.update(COUNT="20")
    cases.workspace.shell(line.partition(": ")[2])
    cases.run("0-1", code=1)


def test_accepting_says_what_the_baseline_loses(cases):
    cases.baseline(40)
    cases.run("0-14", count=30, code=1)
    said = cases.workspace.cli("accept").stdout
    for words in ("passed: 1 -> 0.5", "It failed against the baseline that it replaces", "10 examples left"):
        assert words in said


def test_repeats_that_may_only_read_a_fixture_again_get_a_warning(cases):
    source = CASES.replace(
        'def test_case(n):\n    assert n not in named("WRONG")',
        "def test_case(n, answers):\n    assert answers[n]",
    )
    source += '\n@pytest.fixture(scope="module")\ndef answers():\n'
    source += '    return [n not in named("WRONG") for n in range(50)]\n'
    advice = "If the fixture answers holds the app's answers"
    assert advice in cases.baseline(50, source=source, repeats="auto")
    assert advice in cases.run("0-1", code=1)
    assert advice not in cases.baseline(50, source=source)
    assert "To catch less, set `repeats: auto`" not in cases.run("0-1")


def test_a_model_that_is_swapped_for_one_that_fails_everything_is_red(cases):
    source = CASES.replace(
        "def test_case(n):",
        '@pytest.mark.parametrize("model", ["a", os.environ.get("MODEL", "b")])\n'
        'def test_case(n, model):\n    assert model != "c"',
    )
    cases.baseline(20, "0", source=source)
    cases.run("0", MODEL="d")
    cases.run("0", MODEL="c", code=1)
    assert cases.metric("new examples")["verdict"] == "regressed"


@pytest.mark.parametrize(
    ("setting", "one", "many"), [("compare", 0, 1), ("must_pass", 1, 1), ("ignore", 0, 0)]
)
def test_what_is_asked_of_new_examples_is_a_setting(cases, setting, one, many):
    cases.baseline(20, "0-3", gate={"new_examples": setting})
    cases.run("0-3", count=30)
    cases.run("0-3,25", count=30, code=one)
    cases.run("0-3,20-29", count=30, code=many)


def test_new_examples_are_set_against_the_ones_that_they_replaced_too(cases):
    source = CASES.replace(
        'def test_case(n):\n    assert n not in named("WRONG")',
        '@pytest.mark.parametrize("model", ["a", os.environ.get("MODEL", "b")])\n'
        'def test_case(n, model):\n    assert n < {"a": 10, "b": 25, "c": 8, "d": 24}[model]',
    )
    cases.baseline(25, source=source, repeats="auto")
    cases.run(MODEL="d")
    cases.run(MODEL="c", code=1)
    assert (cases.metric("new examples")["baseline_mean"], cases.metric()["baseline_mean"]) == (0.7, 0.4)


def test_new_examples_that_sink_the_whole_run_do_not_pass_for_being_one_cluster(cases):
    source = CASES.replace(
        '"n", range(int(os.environ["COUNT"]))',
        '"doc, n", [(min(n // 5, 10), n) for n in range(int(os.environ["COUNT"]))]',
    )
    cases.baseline(50, source=source.replace("(n):", "(doc, n):"), gate={"cluster_by": "doc"})
    assert "45 new examples in 1 cluster" in cases.run("50-94", count=95, code=1)
    assert cases.metric("new examples")["verdict"] == "inconclusive"


@pytest.mark.parametrize(("count", "also_wrong"), [(50, ""), (42, ",41")])
def test_new_examples_cost_the_paired_ones_nothing(cases, count, also_wrong):
    cases.baseline(40, "30-39")
    cases.run(f"0-3,30-39{also_wrong}", count=count, code=1)
    assert cases.metric()["verdict"] == "regressed"


def test_a_runaway_does_not_make_a_drop_look_small(lab):
    metric = {"higher_is_better": False, "pass_at": 5}
    lab.baseline([2] * 5, metric)
    for worst in (10, 100, 1e6):
        assert lab.run([worst, 10, 2, 2, 2], metric).metrics[0].verdict == "inconclusive"


@pytest.mark.parametrize(
    ("now", "outcome"),
    [
        ({"GROWTH": "1.2"}, "inconclusive"),
        ({"GROWTH": "1.2", "RUNAWAY": "60000", "wrong": "1"}, "inconclusive"),
        ({"RUNAWAY": "60000", "wrong": "1"}, "no_change"),
    ],
)
def test_where_every_one_of_too_few_examples_fell_a_measure_does_not_pass(cases, now, outcome):
    cases.baseline(3, source=SCORED, evaluators=["tokens"])
    cases.run(**now, code=int(outcome == "inconclusive"))
    assert cases.metric()["verdict"] == outcome


def test_an_even_drop_in_too_few_clusters_does_not_pass(lab):
    lab.fill(150, doc=lambda n: n % 3)
    lab.baseline([1] * 150)
    (metric,) = lab.run([0] * 30 + [1] * 120, gate={"cluster_by": "doc"}).metrics
    assert (metric.delta, metric.verdict) == (pytest.approx(-0.2), "inconclusive")


@pytest.mark.parametrize(
    ("score", "metric", "is_worst"),
    [
        (1, {"pass_at": 3}, True),
        (1, {"higher_is_better": False, "pass_at": 0.5}, True),
        (1, {"higher_is_better": False, "pass_at": 5}, False),
        (0, {"higher_is_better": False}, False),
    ],
)
def test_the_worst_score_depends_on_the_scale(lab, score, metric, is_worst):
    notes = lab.baseline([score] * 10, metric).notes
    assert any("will be inconclusive" in note for note in notes) == is_worst
    assert lab.run([score] * 10, metric).failed == is_worst


def test_a_steady_app_is_told_that_one_broken_example_would_show(cases):
    cases.baseline(40, repeats="auto")
    cases.run()
    assert cases.metric()["detectable_drop"] == pytest.approx(1 / 40)


CHAT = """
import os
import random


def reply(messages):
    asked = messages[-1]["content"]
    if asked.partition("-")[0] in os.environ.get("WRONG", "").split(","):
        return "no" if len(messages) < 4 + 2 * int(asked[0]) else "yes"
    return "yes" if random.Random(asked).random() < float(os.environ["RIGHT"]) else "no"
"""


def test_the_share_of_turns_that_pass_is_gated(workspace):
    turns = [[{"user": f"{n}-{turn}", "reference": "yes"} for turn in range(8)] for n in range(40)]
    workspace.write_jsonl(
        "chats.jsonl", [{"id": f"c{n}", "inputs": {"turns": one}} for n, one in enumerate(turns)]
    )
    workspace.write("app.py", CHAT)
    suite = {
        "dataset": "chats.jsonl",
        "target": "app:reply",
        "conversation": True,
        "evaluators": ["exact_match"],
    }
    workspace.write("potato.yaml", json.dumps({"suites": {"chat": suite}}))

    def run(right, *args, code=0, **env):
        workspace.pytest(
            "potato.yaml", "--potato-report=r.json", *args, env={"RIGHT": right, **env}, code=code
        )
        return json.loads((workspace.path / "r.json").read_text())["suites"][0]["metrics"]

    run("1", *TAG)
    run("1", WRONG="0,1,2,3", code=1)  # The second row must not hide four broken conversations.
    run("0.6", *TAG)
    run("0.6")
    worst, share = run("0", code=1)
    assert (worst["baseline_mean"] < 0.1, worst["verdict"]) == (True, "no_change")
    assert (share["slice"], share["mean"], share["verdict"]) == ("turns that pass", 0, "regressed")
    assert share["baseline_mean"] == pytest.approx(0.6, abs=0.06)


def test_a_large_drop_that_five_cases_cannot_confirm_is_inconclusive(cases):
    cases.baseline(5)
    text = cases.run("0-1", code=1)
    assert cases.metric()["verdict"] == "inconclusive"
    assert "Passing cases fell from 100% to 60%. Five cases are too few to tell this from noise." in text
    assert "Set `repeats: auto` and record a new baseline" in text
    cases.run("0")
    cases.baseline(5, gate={"min_effect": 0.5})
    cases.run("0-1")


def test_a_baseline_from_which_nothing_can_fall_is_inconclusive(quiz):
    quiz.configure(evaluators=["exact_match", "latency"])
    assert "will be inconclusive" in quiz.pytest(*TAG, WRONG="0-39").text
    for wrong in ("0-39", "0-37"):
        quiz.pytest(WRONG=wrong, code=1)
        assert quiz.metric()["verdict"] == "inconclusive"
    quiz.configure(evaluators=["exact_match"])
    quiz.pytest(WRONG="0-19")  # The change that mends it is not held up.
    quiz.pytest("-k", "q001", WRONG="0-39")
    quiz.configure()
    quiz.pytest(WRONG="0-39")  # The other metric could have fallen.


def test_graded_scores_under_the_default_pass_at_do_not_count_as_nothing_passing(cases):
    source = SCORED.replace("0.9 if", "0.4 if")
    cases.baseline(5, source=source, evaluators=["test_it:closeness"])
    assert cases.metric()["mean"] < 0.5


def test_with_no_baseline_a_marked_test_in_which_nothing_passes_fails(cases):
    cases.workspace.write("test_it.py", CASES.replace("SETTINGS", ""))
    assert "No case passes" in cases.run("0-4", count=5, code=1)
    cases.run("0-3", count=5)
    assert "will be inconclusive" in cases.run("0-4", *TAG, count=5, code=1)
    cases.run("0-3", "--potato-tag", "baseline", count=5, code=1)
    assert (cases.metric()["verdict"], cases.suites[0]["tagged"]) == ("inconclusive", "baseline")
    cases.run("0-3", count=5)


@pytest.mark.parametrize(
    ("count", "before", "now", "settings", "finding"),
    [
        (20, 20, "0-2", {"repeats": "auto"}, "regressed by 0.15"),
        (30, 20, "20-29", {}, "10 new examples scored worse"),
        (5, 5, "0-1", {}, "cannot tell from noise"),
    ],
    ids=["repeats", "new examples", "too few"],
)
def test_against_an_older_baseline_a_new_finding_only_warns(cases, count, before, now, settings, finding):
    cases.baseline(before, **settings)
    cases.make_the_baselines_old()
    assert "would fail" not in cases.run(count=count)
    cases.run(now, count=count)
    (warning,) = [note for note in cases.suites[0]["notes"] if "would fail" in note]
    assert finding in warning
    assert "Record the baseline again" in warning


def test_an_explicit_setting_holds_against_an_older_baseline(cases):
    cases.baseline(20, repeats="auto", gate={"resample": "repeats", "new_examples": "compare"})
    cases.make_the_baselines_old()
    cases.run("0-2", code=1)
    cases.run("20-29", count=30, code=1)


def test_suites_with_older_baselines_each_keep_the_whole_rate(cases):
    cases.baseline(20, "18,19", source=MANY)
    cases.make_the_baselines_old()
    cases.run("5,6", WRONG_A="0,1,2,3,18,19", code=1)
    assert [suite["passed"] for suite in cases.suites] == [False, True, True]


GROWING = """
import os
import pytest

ADDED = int(os.environ["COUNT"]) - 50
ROWS = [{{"id": f"q{{n}}", "inputs": n, "reference_outputs": {reference}}} for n in range(50 + ADDED)]


def given(outputs):
    return outputs


def allowed(outputs):
    with open("test_it.py"):
        return outputs == "a"


@pytest.mark.potato_suite(dataset=ROWS, **{{"evaluators": [{evaluator}], **dict(SETTINGS)}})
def test_case(example):
    n = example.inputs
    return {answer}
"""
MUST = {"gate": {"new_examples": "must_pass"}}


def growing(evaluator, answer, reference="'a'"):
    return GROWING.format(evaluator=evaluator, answer=answer, reference=reference)


@pytest.mark.parametrize(
    ("source", "says"),
    [
        (growing("given", "1 if n < 50 else None"), "2 must_pass examples got no score"),
        (growing("given", "{'old': 1} if n < 50 else {'new': 0}"), "2 new examples did not pass"),
    ],
    ids=["no score", "a check of their own"],
)
def test_new_examples_that_must_pass_cannot_slip_by(cases, source, says):
    cases.baseline(50, source=source, **MUST)
    assert says in cases.run(count=52, code=1)


def test_new_examples_that_must_pass_need_to_know_what_passes(cases):
    cases.workspace.write("test_it.py", growing("given", "1 + n % 5").replace("SETTINGS", f"**{MUST}"))
    assert "new_examples: must_pass cannot tell a miss" in cases.run(count=50, code=1)
    cases.workspace.write("scores.csv", "example,toxic\na,1\nb,0\n")
    options = [
        "--suite",
        "t",
        "--score",
        "toxic",
        "--lower-is-better",
        "toxic",
        "--new-examples",
        "must_pass",
    ]
    assert (
        "needs a gated metric"
        in cases.workspace.cli("experiment", "import", "scores.csv", *options, code=4).text
    )


def test_one_labels_recall_goes_by_that_labels_new_examples(cases):
    recall, reference = "{'name': 'recall', 'params': {'label': 'a'}}", "'a' if n < 5 or n >= 85 else 'b'"
    cases.baseline(50, source=growing(recall, "'a' if n < 10 else 'b' if n < 50 else 'c'", reference))
    cases.run(count=85)
    cases.run(count=90, code=1)


def test_a_labels_recall_is_checked_when_all_its_examples_are_replaced(cases):
    metrics = (
        "{'name': 'recall', 'params': {'label': 'a'}}, {'name': 'contains', 'params': {'substring': 'b'}}"
    )
    source = growing(metrics, "'a' if n < 10 and 'EDIT' not in os.environ else 'b'", "'a' if n < 10 else 'b'")
    cases.baseline(50, source=source.replace('f"q{n}"', "f\"q{n}{n < 10 and os.environ.get('EDIT')}\""))
    cases.run(EDIT="1", code=1)
    assert cases.metric("new examples")["verdict"] == "regressed"


@pytest.mark.parametrize(("answer", "code"), [("n >= 15 and n < 50", 1), ("n >= 15", 0)])
def test_new_examples_count_the_way_that_a_users_aggregate_does(cases, answer, code):
    cases.workspace.write("rates.py", "def errors(scores):\n    return 1 - sum(scores) / len(scores)")
    metric = "{'name': given, 'aggregate': 'rates:errors', 'higher_is_better': False}"
    cases.baseline(50, source=growing(metric, answer))
    cases.run(count=80, code=code)


def test_new_examples_are_set_against_both_readings_of_the_baseline(cases):
    cases.baseline(50, source=growing("allowed", "['a', 'A' if n < 50 else 'b'][n % 2]"))
    file = cases.workspace.path / "test_it.py"
    file.write_text(file.read_text().replace('outputs == "a"', 'outputs.lower() == "a"'))
    assert "leaves the result unclear" in cases.run(count=80, code=1)


def test_replaced_examples_still_count_after_an_evaluator_changes(cases):
    metric = "{'name': 'exact_match', 'params': {'case_sensitive': 'EDIT' in os.environ}}"
    cases.baseline(
        50,
        source=growing(metric, "'a' if n < 25 else 'b'", "'c' if n < 22 and 'EDIT' in os.environ else 'a'"),
    )
    cases.run(EDIT="1", code=1)


def test_repeats_show_a_rise_in_the_percentile_of_a_tiny_suite(cases):
    tokens = "1000 * (1 + n) * float(os.environ.get('X', 1)) + __import__('random').random()"
    answer = f"__import__('pytest_potato_eval').TargetResult('a', tokens={tokens})"
    cases.baseline(3, source=growing("{'name': 'tokens', 'aggregate': 'p95'}", answer), repeats="auto")
    cases.run(X="1.8", code=1)
