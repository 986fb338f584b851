import asyncio
import json
import queue
import threading

import httpx
import openai
import pytest

from pytest_potato_eval import TargetResult, run_suite
from pytest_potato_eval.modelcalls.protocols import read_reply
from pytest_potato_eval.outputs.usage import Usage, usage_in
from pytest_potato_eval.reports import wording

OWN = {"house-model": {"input": 2, "output": 10}}


def remarks(verdict):
    return "".join(remark.text for remark in wording.remarks(verdict))


def error_of(trial, key):
    return next(score.error.message for score in trial.scores if score.key == key)


def test_tokens_and_cost_need_no_wrapper_and_belong_to_their_example(run, ask):
    verdict = run(lambda inputs: ask(inputs["n"]), "tokens", "cost", concurrency=5)
    assert [trial.tokens for (trial,) in run.trials] == [110 + n for n in range(10)]
    # OpenAI lists gpt-4o-mini at $0.15 and $0.60 for a million tokens.
    expected = [((100 + n) * 0.15 + 10 * 0.6) / 1e6 for n in range(10)]
    assert [trial.cost for (trial,) in run.trials] == pytest.approx(expected)
    assert "10 model calls, 1,145 tokens, $0.00022 by the target" in remarks(verdict)


def test_promptfoos_cost_assertion_sees_the_calls(ask, workspace):
    limits = "".join(f"{n},cost({limit})\n" for n, limit in enumerate(["0.001", "0.001", "0.001", "0.00001"]))
    workspace.write("a.csv", f"n,__expected\n{limits}")
    settings = {"dataset": "a.csv", "evaluators": ["example_checks"]}
    verdict = run_suite("s", root=workspace.path, target=lambda inputs: ask(int(inputs["n"])), **settings)
    assert verdict.metrics[0].mean == 0.75


def test_a_page_shows_an_examples_calls(run, ask, provider, workspace):
    provider.version, report = "<b>house", workspace.path / "report.html"
    run(lambda inputs: ask(1), size=2, replay=True, report=str(report))
    assert "Model calls of q000" in report.read_text()
    assert "<b>house" not in report.read_text()


def test_async_calls_belong_to_their_example(run, provider, ask):
    client = openai.AsyncOpenAI(base_url=provider.url, api_key="key")

    async def target(inputs):
        messages = [{"role": "user", "content": f"Twice {inputs['n']}"}]
        await asyncio.gather(
            *(client.chat.completions.create(model="m", messages=messages) for _ in range(2))
        )
        return "done"

    run(target, "tokens", concurrency=5)
    assert [trial.tokens for (trial,) in run.trials] == [2 * (110 + n) for n in range(10)]


def test_an_unknown_price_is_an_error_until_it_is_given(run, ask, provider):
    provider.version = "house-model-2026-01-02"
    verdict = run(lambda inputs: ask(inputs["n"]), "cost", size=2)
    assert not verdict
    assert "price of house-model-2026-01-02 is unknown" in error_of(run.trials[0][0], "cost")
    assert "$0" not in remarks(verdict)
    assert run(lambda inputs: ask(inputs["n"]), "cost", size=2, prices=OWN)
    assert run.trials[0][0].cost == pytest.approx(300e-6)


def test_a_returned_object_gives_the_usage_where_no_call_was_seen(run, ask):
    reply = ask(5, whole=True)
    run(lambda inputs: reply, "tokens", "cost", size=1)
    assert (run.trials[0][0].tokens, run.trials[0][0].cost) == (115, pytest.approx(21.75e-6))


def test_a_returned_object_is_priced_in_a_suite_that_does_not_watch(run, ask, monkeypatch):
    reply = ask(5, whole=True)
    assert "$0.000022 by the target" in remarks(run(lambda inputs: reply, size=1))
    monkeypatch.setattr("genai_prices.calc_price", lambda *args, **kwargs: 1 / 0)
    assert "is not known" in remarks(run(lambda inputs: reply, size=1))
    assert run.trials[0][0].error is None


def test_what_the_target_reports_comes_first(run, ask):
    verdict = run(lambda inputs: TargetResult(ask(1), tokens=3, cost=0.5), "tokens", "cost", size=1)
    assert [metric.mean for metric in verdict.metrics] == [3, 0.5]
    assert [spent.cost for spent in verdict.experiment.spending] == [0.5]


def test_a_judges_calls_are_spent_but_are_not_the_targets(run, ask):
    verdict = run(lambda inputs: ask(0), "tokens", lambda outputs: ask(7) == "14", size=2)
    assert verdict.metrics[0].mean == 110
    assert [(s.by_evaluators, s.tokens) for s in verdict.experiment.spending] == [(False, 220), (True, 234)]


@pytest.mark.parametrize("concurrency", [1, 2])
def test_a_call_that_cannot_be_attributed_is_never_left_out_silently(run, ask, concurrency):
    jobs, together = queue.Queue(), threading.Barrier(concurrency, timeout=60)

    def serve():
        while (job := jobs.get()) is not None:
            job.put(ask(1))

    def target(inputs):
        together.wait()
        jobs.put(replies := queue.Queue())
        answer = replies.get(timeout=60) + ask(2)
        together.wait()
        return answer

    threading.Thread(target=serve, daemon=True).start()
    run(target, "tokens", size=2, concurrency=concurrency)
    jobs.put(None)
    assert [trial.tokens for (trial,) in run.trials] == ([223] * 2 if concurrency == 1 else [None] * 2)


def test_a_suite_that_needs_no_calls_leaves_httpx_alone(quiz):
    quiz.workspace.write("app.py", "import sys\ndef answer(inputs): return str('httpx' in sys.modules)")
    quiz.configure(evaluators=[{"name": "contains", "params": {"substring": "False"}}])
    quiz.workspace.run("potato-eval", "run", "quiz", "--report", "report.json")
    assert quiz.metric("contains")["mean"] == 1


def post(url):
    body = {"model": "m", "messages": [{"content": "Twice 1"}]}
    return httpx.post(f"{url}/chat/completions", json=body, trust_env=False).text


def test_beside_respx(run, provider):
    import respx

    with respx.mock:
        route = respx.post(f"{provider.url}/chat/completions").respond(json={"usage": {"prompt_tokens": 7}})
        assert run(lambda inputs: post(provider.url), "tokens", size=2).metrics[0].mean == 7
        assert route.call_count == 2
    assert run(lambda inputs: post(provider.url), "tokens", size=1).metrics[0].mean == 111


def test_beside_vcrpy(run, provider, tmp_path):
    import vcr

    for _ in range(2):
        with vcr.use_cassette(tmp_path / "cassette.yaml"):
            assert run(lambda inputs: post(provider.url), "tokens", size=2).metrics[0].mean == 111
    assert provider.taken() == 2


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        (
            {"prompt_tokens": 9, "completion_tokens": 5, "prompt_tokens_details": {"cached_tokens": 4}},
            (9, 5, 4, 0),
        ),
        ({"prompt_tokens": 9, "completion_tokens": 5, "total_tokens": 20}, (9, 11, 0, 0)),
        (
            {
                "input_tokens": 2,
                "output_tokens": 5,
                "cache_read_input_tokens": 4,
                "cache_creation_input_tokens": 3,
            },
            (9, 5, 4, 3),
        ),
        ({"promptTokenCount": 9, "candidatesTokenCount": 2, "thoughtsTokenCount": 3}, (9, 5, 0, 0)),
        ({"total_tokens": 14}, (14, None, 0, 0)),
    ],
)
def test_each_providers_counts(counts, expected):
    assert usage_in({"model": "m", "usage": counts}) == Usage("m", *expected)


@pytest.mark.parametrize(
    ("events", "is_whole"),
    [
        ([{"choices": [{"finish_reason": "stop"}]}], True),
        ([{"choices": [{"delta": {"content": "Half"}}]}], False),
        ([{"choices": [{"finish_reason": "error"}]}], False),
        ([{"type": "message_start"}, {"type": "error"}, {"type": "message_stop"}], False),
        ([{"type": "response.created"}, {"type": "response.failed"}], False),
    ],
)
def test_only_a_stream_that_ended_well_is_whole(events, is_whole):
    assert read_reply("".join(f"data: {json.dumps(event)}\n\n" for event in events)).is_whole == is_whole
