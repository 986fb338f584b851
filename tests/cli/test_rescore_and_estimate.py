import dataclasses

import pytest

from pytest_potato_eval.records.results import ModelCall
from tests.quiz import examples

MARKED = """
import pytest, app

@pytest.mark.parametrize("model", ["a", "b"])
@pytest.mark.potato_suite(name="marked", dataset="quiz", evaluators={})
def test_it(example, model):
    return app.answer(example.inputs)
"""


def priced_baseline(quiz, cost):
    """A baseline in which each call of the target took 2 seconds and made one model call."""
    old, runs = quiz.baseline(), quiz.store.experiments
    used = {"latency": 2.0, "calls": (ModelCall(model="m", cost=cost),)}
    results = [
        dataclasses.replace(result, trials=tuple(dataclasses.replace(t, **used) for t in result.trials))
        for result in runs.results(old)
    ]
    runs.save(dataclasses.replace(runs.get(old), id="priced"), results)
    runs.tag("priced", "baseline")
    quiz.calls()


def rescore(quiz, *args, **options):
    quiz.calls()
    ran = quiz.workspace.cli("experiment", "rescore", *args, "--report", "report.json", **options)
    assert not quiz.calls()
    return ran


def test_a_rescored_baseline_keeps_its_measures_and_is_not_paid_again(quiz):
    priced_baseline(quiz, 0.01)
    quiz.configure(evaluators=["contains", "latency"])
    assert "these very outputs" in rescore(quiz, "baseline", "--tag", "baseline").text
    new = quiz.store.experiments.get(quiz.tagged())
    assert {key: a.mean for key, a in new.aggregates.items()} == {"contains": 1, "latency": 2}
    assert new.provenance["rescored"]["outputs_of"] == "priced"
    assert [(spent.cost, spent.replayed) for spent in new.spending] == [(0, 40)]
    quiz.run(code=1, WRONG="0-19")


def test_rescoring_keeps_repeats_drops_and_errors(quiz):
    quiz.baseline()
    quiz.run("--repeats", "2", code=1, WRONG="0-19", RAISE="39")
    quiz.configure(evaluators=["contains"])
    rescore(quiz, "latest", "--tag", "baseline", code=1)
    metric = quiz.metric("contains")
    assert (metric["verdict"], metric["baseline_mean"], metric["errors"]) == ("regressed", 1, 2)
    assert (quiz.suite["rounds"], quiz.suite["tagged"]) == (2, None)


def test_what_cannot_be_scored_again_is_refused(quiz):
    quiz.workspace.write(
        "other.py",
        """
        import os, types
        def boxed(inputs): return types.SimpleNamespace(answer="2")
        def leaky(inputs): return os.environ["MY_TOKEN"]
        def old(outputs): return True
        def new(outputs): return outputs == "hunter2hunter2"
        """,
    )
    quiz.configure(target="other:boxed", evaluators=["other:old"])
    quiz.run()
    rescore(quiz, "latest")
    quiz.configure(evaluators=["other:new"])
    assert "SimpleNamespace" in rescore(quiz, "latest", code=4).stderr
    quiz.configure(target="other:leaky", evaluators=["other:old"])
    quiz.run(MY_TOKEN="hunter2hunter2")
    quiz.configure(evaluators=["other:new"])
    assert "MY_TOKEN" in rescore(quiz, "latest", code=4).stderr
    rescore(quiz, "latest", env={"MY_TOKEN": "hunter2hunter2"})
    assert quiz.metric("new")["mean"] == 1


def test_marked_suites_are_rescored_and_estimated(quiz):
    only_ours = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_PLUGINS": "pytest_potato_eval.plugin"}
    quiz.workspace.write("test_it.py", MARKED.format(["exact_match"]))
    quiz.plain_pytest(WRONG="0-9")
    quiz.workspace.write("test_it.py", MARKED.format(["contains"]))
    rescore(quiz, "marked[b]@latest", env=only_ours)
    assert (quiz.suite["name"], quiz.metric("contains")["mean"]) == ("marked[b]", 0.75)
    found = quiz.workspace.cli("estimate", "marked", "--repeats", "2", "--json", env=only_ours).json()
    assert [suite["calls"]["high"] for suite in found["suites"]] == [80, 80]
    assert not quiz.calls()


def test_an_estimate_scales_the_baseline(quiz):
    priced_baseline(quiz, 0.01)
    quiz.store.add_examples("quiz", examples(10, start=40))
    settings = {"evaluators": ["exact_match"], "repeats": "auto", "concurrency": 4}
    quiz.configure(**settings, max_calls=49, max_cost=1)
    (found,) = quiz.workspace.cli("estimate", "--json").json()["suites"]
    assert (found["calls"], found["unmeasured"]) == ({"low": 50, "high": 300}, 10)
    assert found["cost"] == pytest.approx({"low": 0.5, "high": 3})
    assert found["seconds"] == {"low": 25, "high": 150}
    assert found["stops"] == {"max_calls": "yes", "max_cost": "maybe"}
    quiz.configure(**settings, rate_limit=60)
    text = quiz.workspace.cli("estimate", "quiz@prod", "--repeats", "1", "--replay").stdout
    assert all(part in text for part in ("$0.40", "39 s", "upper bounds"))
    assert not quiz.calls()


def test_an_unknown_cost_is_never_zero(quiz):
    assert "no baseline" in quiz.workspace.cli("estimate").stdout
    priced_baseline(quiz, None)
    (found,) = quiz.workspace.cli("estimate", "--max-cost", "1", "--json").json()["suites"]
    assert (found["cost"], found["known_cost"], found["stops"]) == (None, None, {"max_cost": "unknown"})
    assert "The price of m is unknown." in found["notes"]


def test_run_with_no_name_runs_the_suites_that_estimate_lists(quiz):
    suite = "{dataset: quiz, target: 'app:answer', evaluators: [exact_match]}"
    quiz.workspace.write("potato.yaml", f"suites:\n  one: {suite}\n  two: {suite}\n")
    assert [one["name"] for one in quiz.workspace.cli("run", "--json").json()["suites"]] == ["one", "two"]
    assert [one["suite"] for one in quiz.workspace.cli("estimate", "--json").json()["suites"]] == [
        "one",
        "two",
    ]


@pytest.mark.parametrize("names", [(), ("marked",), ("quiz@prod",)])
def test_run_gives_the_pytest_command_for_a_marked_test(quiz, names):
    quiz.workspace.env.update(PYTEST_DISABLE_PLUGIN_AUTOLOAD="1", PYTEST_PLUGINS="pytest_potato_eval.plugin")
    quiz.workspace.write("pytest.ini", "[pytest]\nfilterwarnings = error\n")
    quiz.workspace.write("potato.yaml", "")
    assert "no suite" in quiz.workspace.cli("run", *names, code=4).stderr
    quiz.workspace.write("test_it.py", MARKED.format(["exact_match"]))
    quiz.workspace.write("test_other.py", "def test_other(): assert False")
    flags = ("--tag", "mine", "--strict", "--report", "report.json")
    refusal = quiz.workspace.cli("run", *names, *flags, code=4).stderr
    assert "no suite uses" not in refusal
    assert not quiz.calls()
    quiz.workspace.shell(refusal.splitlines()[-1])
    assert [suite["tagged"] for suite in quiz.report["suites"]] == ["mine", "mine"]
