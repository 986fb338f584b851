"""Tolerated errors neither hide a drop nor invent one, and checks of single examples know their scale."""

import httpx
import openai
import pytest

from pytest_potato_eval.evaluators import LLMJudge
from pytest_potato_eval.reports.wording import comparison_line
from tests.llm.server import Drop, ModelServer, Status

ONES = [1] * 40
TOLERANT = {"max_error_rate": 0.5}


def test_outputs_of_none_are_a_drop(lab):
    answers = [str(2 * n) for n in range(200)]
    lab.baseline(answers, evaluators=["exact_match"])
    verdict = lab.run([None] * 20 + answers[20:], evaluators=["exact_match"], gate={"max_error_rate": 0.1})
    (metric,) = verdict.metrics
    assert (metric.verdict, metric.mean, metric.n) == ("regressed", 0.9, 200)
    assert any("scored as the worst value" in note for note in verdict.notes)


@pytest.mark.parametrize("output", ["oops", "429", "Rate limit exceeded", None], ids=repr)
def test_an_error_or_a_lost_score_that_the_output_caused_is_a_drop(lab, output):
    def parses(outputs):
        return None if outputs is None else {"1": 1}[outputs] and int(outputs)

    lab.baseline(["1"] * 40, evaluators=[parses])
    (metric,) = lab.run([output] * 8 + ["1"] * 32, evaluators=[parses], gate=TOLERANT).metrics
    assert (metric.verdict, metric.mean) == ("regressed", 0.8)


def test_an_error_is_worse_than_a_baseline_that_had_the_best_grade_throughout(lab):
    severity = {"higher_is_better": False}
    lab.baseline(ONES, severity)
    assert lab.run([KeyError()] * 12 + ONES[12:], severity, gate=TOLERANT).metrics[0].verdict == "regressed"


@pytest.mark.parametrize(
    ("name", "params", "figure"),
    [("precision", {"label": "0"}, 1 / 13), ("f1", {"label": "0"}, 2 / 14), ("precision", {}, None)],
)
def test_an_error_counts_as_a_wrong_prediction(lab, name, params, figure):
    answers, evaluators = [str(2 * n) for n in range(40)], [{"name": name, "params": params}]
    lab.baseline(answers, evaluators=evaluators)
    (metric,) = lab.run(answers[:28] + [KeyError()] * 12, evaluators=evaluators, gate=TOLERANT).metrics
    assert metric.mean == pytest.approx(figure or 28 / 40 / (1 + 12 / 39))


def response(status):
    return httpx.Response(status, text="no", request=httpx.Request("POST", "http://127.0.0.1/ask"))


def from_the_sdk():
    with ModelServer(Status(429)) as server, pytest.raises(openai.RateLimitError) as caught:
        openai.OpenAI(base_url=f"{server.url}/v1", api_key="k", max_retries=0).chat.completions.create(
            model="m", messages=[]
        )
    return caught.value


def wrapped():
    error = LookupError("the agent failed")
    error.__cause__ = from_the_sdk()
    return error


@pytest.mark.parametrize(
    "make",
    [
        from_the_sdk,
        wrapped,
        lambda: response(429),
        lambda: RuntimeError("Error code: 429"),
        lambda: Exception("Too Many Requests"),
        lambda: RuntimeError("You've hit the rate limit, so we can't answer"),
        lambda: RuntimeError("model 'gpt-4o' hit a rate limit"),
        lambda: RuntimeError("call failed: {'error': {'message': 'Rate limit reached', 'code': 429}}"),
        lambda: Exception("Client error '429 Too Many Requests' for url 'http://127.0.0.1/ask'"),
    ],
)
def test_a_rate_limit_on_either_side_is_left_out(lab, make):
    limited = [make()] * 15 + ONES[15:]
    lab.baseline(ONES)
    verdict = lab.run(limited, gate=TOLERANT)
    assert (verdict.passed, verdict.metrics[0].mean, verdict.metrics[0].errors) == (True, 1, 15)
    assert "25 paired, 15 left out" in comparison_line(verdict.comparisons[0])
    assert any("15 results met a rate limit" in note for note in verdict.notes)
    assert "max_error_rate" in lab.run(limited, gate={"max_error_rate": 0.3}).metrics[0].failures[0]

    lab.baseline(limited, gate=TOLERANT)
    assert lab.run([*ONES[:28], *[0] * 12], gate=TOLERANT).metrics[0].verdict == "regressed"


@pytest.mark.parametrize(
    "bad",
    [response(500), KeyError(429), ConnectionError(), RuntimeError("not JSON: 'Your plan has a rate limit'")],
    ids=repr,
)
def test_other_errors_of_the_target_are_the_apps(lab, bad):
    lab.baseline(ONES)
    assert lab.run([bad] * 15 + ONES[15:], gate=TOLERANT).metrics[0].verdict == "regressed"


@pytest.mark.parametrize(
    ("failure", "outcome"),
    [(Status(503), "no_change"), (Drop(), "no_change"), (Status(400, "too long"), "regressed")],
)
@pytest.mark.parametrize("is_built_in", [True, False])
def test_a_judge_that_is_down_is_left_out(lab, failure, outcome, is_built_in):
    verdict = {"reasoning": "fine", "pass": True}
    with ModelServer(lambda request: failure if "late" in request.user else verdict) as server:
        client = openai.OpenAI(base_url=f"{server.url}/v1", api_key="k", max_retries=0)

        def asks(outputs):
            return bool(
                client.chat.completions.create(model="m", messages=[{"role": "user", "content": outputs}])
            )

        judge = LLMJudge("Good?", config=server.ai_support(max_retries=0)) if is_built_in else asks
        lab.baseline(["early"] * 20, evaluators=[judge])
        (metric,) = lab.run(["late"] * 8 + ["early"] * 12, evaluators=[judge], gate=TOLERANT).metrics
    assert (metric.verdict, metric.errors) == (outcome, 8)


FIVES = [5] * 40


@pytest.mark.parametrize("settings", [{"gate": {"must_pass": ["category=safety"]}}, {"strict": True}])
@pytest.mark.parametrize("now", [[1, *FIVES[1:]], ONES], ids=["one fell", "all fell"])
def test_checks_of_single_examples_ask_for_a_pass_at_on_another_scale(lab, settings, now):
    assert any("no pass_at" in note for note in lab.baseline(FIVES).notes)
    assert "Set pass_at" in lab.run(now, **settings).metrics[0].failures[-1]
    assert "q000" in lab.run(now, {"pass_at": 4}, **settings).metrics[0].failures[-1]
    assert lab.run(FIVES, {"pass_at": 4}, **settings)
    assert lab.run(FIVES, {"pass_at": 0.5}, **settings)


def test_metadata_values_match_whatever_their_case_and_ids_do_not(lab):
    lab.fill(40, kind=lambda n: ["Safety", " SAFETY ", "safety", "safety"][n] if n < 4 else "other")
    verdict = lab.run([0, *ONES[1:]], gate={"must_pass": ["kind=safety"], "slice_by": ["kind"]})
    assert "q000" in verdict.metrics[0].failures[0]
    assert {metric.slice: metric.n for metric in verdict.metrics[1:]} == {"kind=other": 36, "kind=safety": 4}
    assert sum("' SAFETY ', 'Safety'" in note for note in verdict.notes) == 2
    assert lab.run(ONES, filter="kind=SAFETY").metrics[0].n == 4
    with pytest.raises(Exception, match="no example matches"):
        lab.run(ONES, filter="id=Q000")
