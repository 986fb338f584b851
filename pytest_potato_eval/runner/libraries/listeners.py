"""What we do when a test calls one of the libraries' functions.

Each listener gets the try under way, the library's own function and its arguments. `LISTENERS` says where
each belongs. Some of those names are private, so `tests/frameworks` checks them against the real libraries.
"""

from __future__ import annotations

import contextlib
import copy
import inspect
import os
import sys
import threading
from collections.abc import AsyncIterator, Callable, Mapping
from pathlib import Path
from typing import Any

from pytest_potato_eval.runner.libraries.logged import Logged, LoggedScore

Original = Callable[..., Any]
_ADK_SCORE = "eval_cases_passed"
_NEAR, _FAR = 1e-6, 1e6
_deepeval_turn = threading.RLock()


def _feedback(logged: Logged, key: Any) -> LoggedScore:
    return logged.series.setdefault(str(key), LoggedScore("LangSmith"))


def _log_feedback(logged: Logged, original: Original, /, *args: Any, **kwargs: Any) -> None:
    original(*args, **kwargs)
    given = (args[0] if args else None) or kwargs
    for one in [given] if isinstance(given, Mapping) else given:
        value = one.get("value") if one.get("score") is None else one["score"]
        _feedback(logged, one.get("key") or kwargs.get("key")).add(value, one.get("comment"))


def _log_outputs(logged: Logged, original: Original, outputs: Any, /) -> None:
    original(outputs)
    earlier = logged.library_outputs if isinstance(logged.library_outputs, dict) else {}
    logged.log_outputs({**earlier, **outputs} if isinstance(outputs, dict) else outputs)


def _expect_score(logged: Logged, original: Original, /, *args: Any, **kwargs: Any) -> Any:
    matcher = original(*args, **kwargs)
    _feedback(logged, matcher.key).add(matcher.value, kwargs.get("comment"))
    return matcher


def _expect_distance(logged: Logged, original: Original, /, *args: Any, **kwargs: Any) -> Any:
    matcher = _expect_score(logged, original, *args, **kwargs)
    _feedback(logged, matcher.key).higher_is_better = False
    return matcher


def _expect_bound(higher_is_better: bool) -> Callable[..., None]:
    """The side on which a test bounds a score says which way is better."""

    def listener(logged: Logged, original: Original, matcher: Any, /, *args: Any, **kwargs: Any) -> None:
        if (series := logged.series.get(matcher.key)) and series.higher_is_better is None:
            series.higher_is_better = higher_is_better
        original(matcher, *args, **kwargs)

    return listener


def _run_tracked(
    logged: Logged,
    original: Original,
    test: Any,
    /,
    *args: Any,
    pytest_request: Any,
    langtest_extra: Mapping[str, Any],
    **kwargs: Any,
) -> Any:
    """Run a test that LangSmith tracks. With no account, it runs as if tracking were off."""
    # LangSmith's plugin wraps the test once more each time that its item is run, as for a repeat.
    while getattr(test, "__globals__", None) is original.__globals__:
        test = test.__wrapped__
    if langtest_extra.get("client") or _has_account():
        return original(test, *args, pytest_request=pytest_request, langtest_extra=langtest_extra, **kwargs)
    logged.is_offline = True
    return test(*args, **kwargs)


def _has_account() -> bool:
    """Whether LangSmith has a key, a server, a login or a client in any place where it looks for one."""
    names = ("API_KEY", "ENDPOINT", "RUNS_ENDPOINTS", "CONFIG_FILE")
    return bool(
        any(os.environ.get(f"{prefix}_{name}") for prefix in ("LANGSMITH", "LANGCHAIN") for name in names)
        or getattr(getattr(sys.modules.get("langsmith.run_trees"), "_CLIENT", None), "api_key", None)
        or Path("~/.langsmith/config.json").expanduser().exists()
    )


def _tracking_is_off(logged: Logged, original: Original, /) -> bool:
    return logged.is_offline or bool(original())


def _is_in_a_test(logged: Logged, original: Original, /) -> Any:
    """openevals logs its results as feedback only if LangSmith has a test case, which needs tracking."""
    return original() or sys.modules["langsmith.utils"].test_tracking_is_disabled()


def _metric_measured(logged: Logged, original: Original, /, metric: Any) -> Any:
    """Gate a DeepEval metric's score if it is certain which way is better, and otherwise its success."""
    data = original(metric)
    name = type(metric).__name__ if data.name.startswith("Base ") else data.name
    direction, why = _higher_is_better(metric), data.error or data.reason
    kind = LoggedScore("DeepEval", direction is not False, gate=direction is not None, is_asserted=True)
    logged.series.setdefault(name, kind).add(data.score, why)
    if direction is None:
        success = logged.series.setdefault(
            f"{name} succeeded", LoggedScore("DeepEval", True, is_asserted=True)
        )
        success.add(None if data.error else data.success, why)
    return data


def _higher_is_better(metric: Any) -> bool | None:
    """Ask a copy of the metric which scores would succeed. Its answer is the same for every case."""
    try:
        probe, succeeds = copy.copy(metric), []
        probe.threshold = 0.5 if metric.threshold is None else metric.threshold
        for offset in (-_FAR, -_NEAR, _NEAR, _FAR):
            probe.score, probe.success, probe.error = probe.threshold + offset, None, None
            succeeds.append(bool(probe.is_successful()))
    except Exception:
        return None
    return succeeds[-1] if succeeds in ([False, False, True, True], [True, True, False, False]) else None


def _case_measured(logged: Logged, original: Original, /, *args: Any, **kwargs: Any) -> Any:
    """Several test cases end in any order, so their answers are put in the order of their questions."""
    result = original(*args, **kwargs)
    if isinstance(result.actual_output, str):
        logged.answers.append((str(result.input), result.actual_output))
        answers = [answer for _, answer in sorted(set(logged.answers))]
        logged.log_outputs(answers if len(answers) > 1 else answers[0])
    return result


def _in_turn(logged: Logged, original: Original, /, *args: Any, **kwargs: Any) -> Any:
    """DeepEval's `evaluate` resets a global, and its sync path keeps scores on metrics that cases share."""
    with _deepeval_turn:
        return original(*args, **kwargs)


async def _eval_cases(logged: Logged, original: Original, /, *args: Any, **kwargs: Any) -> AsyncIterator[Any]:
    """ADK makes one assert of a whole file, which cannot get worse once one of its eval cases fails."""
    results = []
    async with contextlib.aclosing(original(*args, **kwargs)) as stream:
        async for result in stream:
            results.append(result)
            yield result
    if len({result.eval_id for result in results}) > 1:
        series = logged.series.setdefault(_ADK_SCORE, LoggedScore("ADK", True, is_asserted=True))
        for result in results:
            has_passed = result.final_eval_status.name == "PASSED"
            series.add(has_passed, None if has_passed else f"{result.eval_id} failed")


async def _eval_files(logged: Logged, original: Original, /, *args: Any, **kwargs: Any) -> Any:
    """In a folder ADK stops at the first file that fails, so the share would speak for cases never run."""
    try:
        return await original(*args, **kwargs)
    except AssertionError:
        given = inspect.signature(original).bind(*args, **kwargs).arguments
        if len(list(Path(given["eval_dataset_file_path_or_dir"]).rglob("*.test.json"))) > 1:
            logged.series.pop(_ADK_SCORE, None)
        raise


LISTENERS: dict[str, dict[str, Callable[..., Any]]] = {
    "langsmith.testing._internal": {
        "log_feedback": _log_feedback,
        "log_outputs": _log_outputs,
        "_run_test": _run_tracked,
        "_arun_test": _run_tracked,
    },
    "langsmith._expect": {
        "_Expect.score": _expect_score,
        "_Expect.edit_distance": _expect_distance,
        "_Expect.embedding_distance": _expect_distance,
        "_Matcher.to_be_greater_than": _expect_bound(True),
        "_Matcher.to_be_less_than": _expect_bound(False),
    },
    "langsmith.utils": {"test_tracking_is_disabled": _tracking_is_off},
    "openevals.utils": {"_TEST_CASE.get": _is_in_a_test},
    "deepeval.evaluate.evaluate": {"evaluate": _in_turn},
    "deepeval.evaluate.execute.e2e": {"execute_test_cases": _in_turn},
    "deepeval.evaluate.utils": {"create_metric_data": _metric_measured, "create_test_result": _case_measured},
    "google.adk.evaluation.local_eval_service": {"LocalEvalService.evaluate": _eval_cases},
    "google.adk.evaluation.agent_evaluator": {"AgentEvaluator.evaluate": _eval_files},
}
"""For each module, the functions that we listen to."""
