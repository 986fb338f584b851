"""Conversations, scripted and simulated."""

import json
import shutil
import sys
import time
from pathlib import Path

import pytest

from pytest_potato_eval import Store, TargetResult, run_suite
from tests.llm.server import ModelServer, Status


@pytest.fixture
def run(workspace):
    """Runs a suite of conversations, and returns each example's trial."""

    def run(target, rows, evaluators, config=None, **settings):
        workspace.write("potato.yaml", json.dumps(config or {}))
        workspace.write_jsonl("d.jsonl", rows)
        settings.update(dataset="d.jsonl", target=target, evaluators=evaluators, conversation=True)
        run_suite("s", root=workspace.path, baseline="none", **settings)
        return trials(workspace)

    return run


def trials(workspace):
    experiments = Store(workspace.path / "eval_store").experiments
    (experiment,) = experiments.list()
    return [result.trials[0] for result in experiments.results(experiment.id)]


def say(text, **more):
    return {"role": "assistant", "content": text, **more}


def count(messages):
    return str(len(messages))


async def streamed(messages):
    yield count(messages)


async def awaited(messages):
    return TargetResult({"messages": [*messages, say(count(messages))]})


def appending(messages):
    messages.append(say(count(messages)))
    return messages


COMMAND = {"command": [sys.executable, "-c", "print(f'\"{len(eval(input()))}\"')"], "body": "{{messages}}"}


def test_the_example_project_fails_a_call_in_the_wrong_turn(workspace):
    shutil.copytree(Path(__file__).parents[2] / "examples/conversation", workspace.path, dirs_exist_ok=True)
    workspace.cli("run", "chats.yaml", env={"HASTY": "1"}, code=1)
    assert trials(workspace)[0].scores[1].comment == 'turn 1: extra call 1, cancel_order(id="7")'
    workspace.cli("run", "chats.yaml")


@pytest.mark.parametrize("target", [count, streamed, awaited, appending, COMMAND])
def test_each_turn_is_scored(run, target):
    def same_length(outputs, reference_outputs, inputs):
        return len(inputs) == int(reference_outputs) if isinstance(reference_outputs, str) else None

    asked = {"role": "user", "content": "a"}
    rows = [
        {"inputs": ["a", "a", "a"], "reference_outputs": ["1", None, "5"]},
        {"inputs": {"turns": ["a", "b", "c"]}, "reference_outputs": ["1", "0", "0"]},
        {"inputs": {"messages": [asked, say("0"), asked]}, "reference_outputs": "3"},
        {"inputs": ["a", "b"], "reference_outputs": ["1"]},
        {"inputs": [{"user": "a", "refrence": "0"}]},
    ]
    right, late, early, short, misspelt = run(target, rows, ["exact_match", same_length])
    assert [message["content"] for message in right.outputs] == ["a", "1", "a", "3", "a", "5"]
    assert [score.score for score in right.scores] == [1, 1]
    assert [(score.score, score.comment[:7]) for score in late.scores] == [(0, "turn 2:")] * 2
    assert early.scores[0].comment.startswith("turn 1:")
    assert "references for 1" in short.scores[0].error.message
    assert "unknown key" in misspelt.error.message


def graded(outputs, reference_outputs):
    return outputs == reference_outputs if outputs.isdigit() else None


def named(outputs, reference_outputs):
    scores = {"right": outputs == reference_outputs} if outputs.isdigit() else {}
    return None if outputs == "hello" else {**scores, "short": len(outputs) < 3}


@pytest.mark.parametrize(("evaluator", "means"), [(graded, {"graded": 0}), (named, {"right": 0, "short": 1})])
def test_a_turn_that_loses_its_score_is_an_error(workspace, evaluator, means):
    workspace.write("potato.yaml", "{}")
    workspace.write_jsonl("d.jsonl", [{"inputs": ["a", "b", "c"], "reference_outputs": ["hi", "1", "2"]}])

    def run(*replies, **options):
        options.update(dataset="d.jsonl", evaluators=[evaluator], conversation=True, root=workspace.path)
        return run_suite("s", target=lambda messages: replies[len(messages) // 2], **options)

    assert {metric.key: metric.mean for metric in run("hello", "0", "2", tag="baseline").metrics} == means
    assert run("hello", "1", "2").passed, "The first turn never had a score."
    lost = run("hello", "?", "2")
    assert (lost.passed, [m.errors for m in lost.metrics if not m.slice]) == (False, [1, 0][: len(means)])
    assert "turn 2 has no score, where the baseline had one" in str(lost.metrics[0].failures)


def test_a_marked_test(workspace, workers):
    workspace.write_jsonl("d.jsonl", [{"inputs": ["a", "b"], "reference_outputs": ["1", "3"]}])
    workspace.write(
        "test_chat.py",
        """
        import pytest

        @pytest.mark.potato_suite(dataset="d.jsonl", conversation=True, evaluators=["exact_match"])
        async def test_chat(example):
            return str(len(example.inputs))
        """,
    )
    workspace.pytest(*workers)
    assert trials(workspace)[0].scores[0].score == 1


def test_usage_adds_up_only_if_every_turn_has_it(run):
    def target(messages):
        if messages[-1]["content"] == "own":
            return TargetResult("ok", tokens=4, cost=0.25)
        return say("ok", usage={"input_tokens": 2, "output_tokens": 1})

    rows = [{"inputs": turns} for turns in (["own", "own"], ["a", "b"], ["a", "own"])]
    assert [(t.tokens, t.cost) for t in run(target, rows, ["tokens"])] == [(8, 0.5), (6, None), (None, None)]


def simulate(run, user, goals=("Get help.",), **settings):
    with ModelServer(user) as server:
        prices = {"judge-1": {"input": 1e4, "output": 0}}
        config = {"ai_support": server.ai_support(max_retries=0), "prices": prices}
        return run(count, [{"inputs": {"goal": goal}} for goal in goals], ["json_valid"], config, **settings)


def test_a_simulated_user_is_bounded_and_is_paid_for_apart_from_the_target(run, workspace):
    (trial,) = simulate(run, {"message": "More.", "done": False}, ("a", "b"), max_turns=2, max_cost=1.5)
    assert [message["content"] for message in trial.outputs] == ["More.", "1", "More.", "3"]
    assert (trial.tokens, trial.calls) == (None, ())
    (spent,) = Store(workspace.path / "eval_store").experiments.list()[0].spending
    assert (spent.by_evaluators, spent.calls, spent.cost >= 1.5) == (True, 2, True)


@pytest.mark.parametrize("settings", [{}, {"repeats": 2}, {"retries": 1}])
def test_max_calls_starts_only_the_conversations_that_it_can_finish(run, settings):
    calls = []

    def target(messages):
        calls.append(messages)
        return str(1 / (len(calls) != 3 or "retries" not in settings))

    rows = [{"inputs": [name, "b", "c"]} for name in "xyz"]
    finished = run(target, rows, ["json_valid"], max_calls=8, **settings)
    assert (len(calls), len(finished)) == (6, 1 if settings else 2)


def test_an_estimate_counts_turns(workspace):
    workspace.write_jsonl("d.jsonl", [{"inputs": ["a", "b", "c"]}, {"inputs": {"goal": "Get help."}}])
    suite = {"dataset": "d.jsonl", "target": "json:dumps", "evaluators": ["json_valid"], "conversation": True}
    workspace.write("potato.yaml", json.dumps({"suites": {"s": {**suite, "max_turns": 5, "max_calls": 6}}}))
    (found,) = workspace.cli("estimate", "--json").json()["suites"]
    assert (found["calls"], found["stops"]) == ({"low": 4, "high": 8}, {"max_calls": "maybe"})


def test_a_simulated_users_outage_is_not_the_apps(run):
    assert simulate(run, Status(503))[0].error.says_nothing_of_quality


def test_a_simulated_users_time_is_not_latency(run):
    def user(request):
        time.sleep(0.2)
        return {"message": "Hello.", "done": "Hello." in request.user}

    (trial,) = simulate(run, user)
    assert len(trial.outputs) == 2
    assert trial.latency < 0.2


def test_mt_bench(run, public_data):
    lines = (public_data / "datasets/mt_bench/question.jsonl").read_text().splitlines()
    rows = [
        {"inputs": q["turns"], "reference": q["reference"]}
        for q in map(json.loads, lines)
        if "reference" in q
    ]
    answers = {(r["inputs"][0], n): text for r in rows for n, text in enumerate(r["reference"])}
    found = run(lambda messages: answers[messages[0]["content"], len(messages) // 2], rows, ["exact_match"])
    assert [trial.scores[0].score for trial in found] == [1] * len(rows)


@pytest.mark.parametrize(("order", "score"), [((0, 1, 2, 3), 1), ((0, 2, 1, 3), 0)])
def test_adk(run, public_data, order, score):
    (case,) = json.loads((public_data / "datasets/adk/order_query.test.json").read_text())["eval_cases"]

    def agent(messages):
        turn = case["conversation"][order[sum(message["role"] == "user" for message in messages) - 1]]
        calls = [{"function_call": call} for call in turn["intermediate_data"]["tool_uses"]]
        return [*messages, {"role": "model", "parts": calls}, turn["final_response"]]

    (trial,) = run(agent, [{"inputs": case["conversation"]}], ["exact_match", "trajectory_match"])
    assert [(s.score, s.comment[:7]) for s in trial.scores] == [(score, "" if score else "turn 2:")] * 2
