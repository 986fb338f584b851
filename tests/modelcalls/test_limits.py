import email.utils
import itertools
import json
import time
import urllib.request

import pytest

from pytest_potato_eval.evaluators import LLMJudge
from pytest_potato_eval.runner.limits import retry_after
from tests.llm.server import ModelServer, Status

DOORS = [("run",), ("pytest",), ("pytest", "-n2")]


def through(door, quiz, *args, **options):
    if door[0] == "run":
        return quiz.run(*args, **options)
    return quiz.pytest(*door[1:], *(arg.replace("--", "--potato-") for arg in args), **options)


@pytest.mark.parametrize("client", ["openai", "urllib"])
def test_retry_after_is_honoured_by_every_thread(run, ask, provider, client):
    def by_urllib(n):
        body = json.dumps({"messages": [{"content": f"Twice {n}"}]}).encode()
        with urllib.request.urlopen(f"{provider.url}/chat/completions", body) as reply:
            return json.load(reply)

    provider.allowance, call = (15, 1.5), ask if client == "openai" else by_urllib
    verdict = run(lambda inputs: call(inputs["n"]), size=40, concurrency=8, retries=3)
    assert (verdict.metrics[0].errors, verdict.metrics[0].mean) == (0, 1)


@pytest.mark.parametrize(("headers", "retries"), [({}, 1), ({"Retry-After": "0.01"}, 2)])
def test_without_a_true_retry_after_the_run_backs_off(run, ask, provider, headers, retries):
    provider.allowance, provider.retry_after = (4, 1.5), lambda seconds: headers
    assert run(lambda inputs: ask(inputs["n"]), size=8, concurrency=4, retries=retries).metrics[0].errors == 0


@pytest.mark.parametrize("settings", [{"retries": 2}, {}])
def test_waiting_is_not_latency(run, ask, provider, settings):
    """Without our retries, it is the SDK that waits and tries again."""
    provider.allowance = (1, 3)
    started = time.perf_counter()
    verdict = run(
        lambda inputs: ask(inputs["n"], max_retries=0 if settings else 2), "latency", size=2, **settings
    )
    assert verdict
    assert provider.refusals
    assert 2 * verdict.metrics[0].mean <= time.perf_counter() - started - 2


def test_a_quota_that_is_used_up_is_not_waited_for(run, ask, provider):
    provider.allowance = (1, 86400)
    assert run(lambda inputs: ask(inputs["n"]), size=3, retries=1).metrics[0].errors == 2


def test_retry_after_may_be_a_date():
    in_a_day = email.utils.formatdate(time.time() + 86400, usegmt=True)
    assert retry_after({"Retry-After": in_a_day}) == pytest.approx(86400, rel=0.01)
    assert retry_after({"retry-after": "3", "retry-after-ms": "2500"}) == 2.5
    assert [retry_after({"Retry-After": text}) for text in ("soon", "-1", "nan", "")] == [None] * 4


def test_rate_limit_spaces_the_calls_of_all_threads(run):
    started, times = time.monotonic(), []
    run(lambda inputs: times.append(time.monotonic()) or "a", size=8, concurrency=8, rate_limit=1200)
    assert all(at - started >= 0.05 * index for index, at in enumerate(sorted(times)))


@pytest.mark.parametrize("door", DOORS)
def test_max_calls_stops_a_run_that_can_be_resumed(quiz, door):
    quiz.configure(concurrency=4, repeats=2)
    ran = through(door, quiz, "--max-calls", "31", "--tag", "baseline", code=1)
    first = quiz.calls()
    assert (first.total(), quiz.suite["complete"], quiz.tagged()) == (30, False, None)
    assert "max_calls, which is 31" in ran.stdout
    through(door, quiz, "--max-calls", "50", "--resume", "--tag", "baseline")
    assert first + quiz.calls() == dict.fromkeys(range(40), 2)
    assert quiz.tagged()


@pytest.mark.parametrize("door", DOORS[:2])
def test_max_calls_stops_automatic_repeats_with_no_pass(quiz, door):
    quiz.configure(repeats="auto", max_calls=50)
    quiz.run("--tag", "baseline", "--max-calls", "240")
    through(door, quiz, code=1, WRONG="1")
    assert (quiz.calls().total(), quiz.suite["complete"]) == (50, False)


def test_retries_count_as_calls(run):
    calls = itertools.count(1)
    assert not run(lambda inputs: next(calls) / 0, retries=2, max_calls=4)
    assert next(calls) == 5


def test_max_cost_counts_targets_and_judges_but_not_replayed_calls(run, ask, provider):
    settings = {"prices": {"gpt-4o-mini": {"input": 0, "output": 1e5}}, "replay": True}  # $1 a call.
    verdict = run(lambda inputs: ask(inputs["n"]), lambda outputs: bool(ask(0)), max_cost=5, **settings)
    assert (verdict.passed, provider.taken()) == (False, 6)
    assert any("max_cost" in problem for problem in verdict.problems)
    assert run(lambda inputs: ask(inputs["n"]), max_cost=7.5, **settings)


def test_max_cost_stops_at_an_unknown_price(run, ask, provider):
    provider.version = "house-model"
    verdict = run(lambda inputs: ask(inputs["n"]), max_cost=5)
    assert provider.taken() == 1
    assert any("price of house-model is unknown" in problem for problem in verdict.problems)


@pytest.mark.parametrize("door", DOORS)
def test_retry_errors_calls_only_what_errored(quiz, door):
    quiz.baseline()
    through(door, quiz, code=1, RAISE="3,4", WRONG="9")
    ran = through(door, quiz, "--retry-errors")
    assert quiz.calls() == {3: 1, 4: 1}
    assert (quiz.metric()["worse"], quiz.suite["complete"]) == (1, True)
    assert "which had 2 errors" in ran.stdout
    quiz.configure(repeats=2)
    assert "has changed" in through(door, quiz, "--retry-errors", code=4).text


def test_retry_errors_keeps_good_repeats_and_does_not_call_the_target_for_a_judge(run):
    calls, is_down = [], [True]

    def target(inputs, repeat):
        calls.append((inputs["n"], repeat))
        return 1 / (not (is_down[0] and calls[-1] == (1, 1)))

    with ModelServer(Status(503, "down")) as judge:
        evaluator = LLMJudge("It is right.", config=judge.ai_support(max_retries=0))
        assert not run(target, evaluator, size=3, repeats=2)
        is_down[0], judge.default = False, {"reasoning": "", "pass": True}
        assert run(target, evaluator, size=3, repeats=2, retry_errors=True)
    assert calls[6:] == [(1, 1)]


JUDGE = """
import os, time
from openai import OpenAI

client = OpenAI(base_url=os.environ["MODEL_URL"], max_retries=0)

def agrees(outputs, inputs):
    with open("times.log", "a") as log:
        log.write(f"{time.monotonic()}\\n")
    messages = [{"role": "user", "content": f"Twice {inputs['n']}"}]
    reply = client.chat.completions.create(model="gpt-4o-mini", messages=messages)
    return reply.choices[0].message.content == outputs
"""


def judged_anew(paid, provider, **settings):
    """A stored run, and a suite that has since gained a judge which costs $1 a call."""
    paid.run()
    provider.taken()
    paid.workspace.write("judge.py", JUDGE)
    paid.configure(evaluators=["judge:agrees"], **settings)
    with (paid.path / "potato.yaml").open("a") as config:
        config.write("prices: {gpt-4o-mini: {input: 0, output: 100000}}")
    rescore = ("experiment", "rescore", paid.suite["experiment_id"], "--report=report.json")
    return lambda *args, code=0: paid.workspace.cli(*rescore, *args, code=code)


@pytest.mark.parametrize("cap", ["max_cost", "max_calls"])
def test_a_rescore_stops_at_a_cap_and_can_be_resumed(paid, provider, cap):
    rescore = judged_anew(paid, provider, **{cap: 3})
    assert f"it reached {cap}" in rescore("--tag=new", code=1).stdout
    assert (provider.taken(), paid.suite["complete"], paid.tagged("new")) == (3, False, None)
    rescore("--resume", "--tag=new", f"--{cap.replace('_', '-')}=37")
    assert (provider.taken(), paid.metric("agrees")["mean"], paid.suite["tagged"]) == (37, 1, "new")


def test_a_rescore_keeps_to_the_rate_limit(paid, provider):
    judged_anew(paid, provider, rate_limit=600, concurrency=8)("--max-calls=8", code=1)
    times = sorted(map(float, (paid.path / "times.log").read_text().split()))
    assert times[-1] - times[0] > 0.5
