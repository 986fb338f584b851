"""Scoring a conversation turn by turn, with any evaluator. It needs only the stored transcript."""

from __future__ import annotations

import copy
import dataclasses
from typing import Any

from pytest_potato_eval.errors import UnscorableError
from pytest_potato_eval.evaluators.base import EvaluationResult
from pytest_potato_eval.evaluators.functions import to_result, to_results, wait_for
from pytest_potato_eval.outputs.objects import snapshot
from pytest_potato_eval.outputs.reading import extract_tool_calls, read_json
from pytest_potato_eval.outputs.transcripts import as_transcript
from pytest_potato_eval.records import TALLY, TURNS
from pytest_potato_eval.runner.conversation.scripts import (
    CALL_KEYS,
    OUTPUT,
    REPLY_KEYS,
    one_of,
    references_by_turn,
    split,
)
from pytest_potato_eval.runner.suite_metrics import Metric

_NEEDED = ("outputs", "reference_outputs", "inputs")

_Results = EvaluationResult | dict[str, EvaluationResult]


def by_turn(metric: Metric) -> Metric:
    """The metric of a conversation. An evaluator that takes no reference just gets the transcript."""
    if metric.function is None or "reference_outputs" not in metric.arguments:
        return metric
    arguments = tuple(dict.fromkeys((*metric.arguments, *_NEEDED)))
    return dataclasses.replace(metric, function=_ByTurn(metric), arguments=arguments)


class _ByTurn:
    def __init__(self, metric: Metric) -> None:
        self._metric = metric
        self._evaluator = getattr(metric.function, "__self__", None) if metric.is_ours else None

    def __call__(self, **given: Any) -> Any:
        transcript: Any = snapshot(given["outputs"])
        transcript = transcript.get("messages", []) if isinstance(transcript, dict) else transcript
        history, turns = split(transcript) if as_transcript(transcript) else ([], [])
        if not turns:
            raise UnscorableError("the output of a conversation must be its messages, with the user's.")
        replies = [_reply(turn) for turn in turns]
        references = references_by_turn(given["inputs"], given["reference_outputs"], len(turns))
        expected = [self._part(reference) for reference in references or ()]
        if self._metric.reads_calls:
            if all(one is None for one in expected) or getattr(self._evaluator, "expected_tool", None):
                whole = {**given, "reference_outputs": None} if references else given
                return self._checked(self._all_calls(whole, replies), replies)
            expected = [[] if one is None else one for one in expected]
        elif references is None:
            is_of_text = self._metric.is_ours and not self._metric.asks_a_model
            return self._call({**given, "outputs": replies[-1]} if is_of_text else given)
        results = {}
        for number, (turn, reply, reference) in enumerate(zip(turns, replies, expected, strict=True), 1):
            output = turn if self._metric.reads_calls and isinstance(reply, str) else reply
            own = {"outputs": output, "reference_outputs": reference, "inputs": [*history, turn[0]]}
            if result := self._score_turn(number, {**given, **copy.deepcopy(own)}):
                results[number] = result
            history += [{k: v for k, v in one.items() if k != OUTPUT} for one in turn if type(one) is dict]
        if not results:
            raise UnscorableError(f"no turn has a reference for {self._metric.spec.key}.")
        if any(isinstance(result, dict) for result in results.values()):
            return {name: self._worst(own) for name, own in self._by_name(results).items()}
        return self._checked(self._worst(self._by_name(results)[self._metric.spec.evaluator]), replies)

    def _call(self, given: dict[str, Any]) -> Any:
        assert self._metric.function
        return self._metric.function(**{name: given[name] for name in self._metric.arguments})

    def _score_turn(self, number: int, given: dict[str, Any]) -> _Results | None:
        """None if the evaluator needs a reference and the turn has none."""
        has_none = given["reference_outputs"] is None
        if has_none and not self._metric.is_ours:
            return None
        try:
            return to_results(wait_for(self._call(given)), self._metric.spec.key)
        except UnscorableError as error:
            if has_none and error.lacks_reference:
                return None
            raise UnscorableError(f"turn {number}: {error}") from error

    def _all_calls(self, given: dict[str, Any], replies: list[Any]) -> EvaluationResult:
        for reply in replies:
            if not isinstance(reply, str):
                extract_tool_calls(reply)  # It raises if the transcript may lack some of this turn's calls.
        return to_result(self._call(given), self._metric.spec.key)

    def _checked(self, result: EvaluationResult, replies: list[Any]) -> EvaluationResult:
        """An app that only ever returns text may be calling tools unseen, so it cannot pass for that."""
        compares_calls = self._metric.reads_calls and not self._metric.asks_a_model
        if compares_calls and result.score and all(isinstance(reply, str) for reply in replies):
            raise UnscorableError("every reply is text, which says nothing of tool calls. Return messages.")
        return result

    def _part(self, reference: Any) -> Any:
        """The part of a turn's reference that this evaluator is about, or None."""
        if isinstance(reference, str) and not reference.strip():
            return None
        if not self._metric.is_ours or getattr(self._evaluator, "reference_key", None):
            return reference
        text, calls = reference, reference if isinstance(reference, list | dict) else None
        if isinstance(reference, dict) and reference.keys() <= {*REPLY_KEYS, *CALL_KEYS, "any_of"}:
            text = reference if "any_of" in reference else one_of(reference, REPLY_KEYS)
            calls = one_of(reference, CALL_KEYS)
        elif _is_only_calls(reference):
            text = None
        return calls if self._metric.reads_calls else None if text == "" else text

    def _by_name(self, results: dict[int, _Results]) -> dict[str, dict[int, EvaluationResult]]:
        """Each name's result in every turn. A result that has no name goes by the evaluator's."""
        own = self._metric.spec.evaluator
        named = {number: one if isinstance(one, dict) else {own: one} for number, one in results.items()}
        # Beside named scores, a turn's None says only that none of them applies.
        given = [named[n] for n, one in results.items() if isinstance(one, dict) or one.score is not None]
        return {
            name: {number: turn.get(name, EvaluationResult(name, None)) for number, turn in named.items()}
            for name in dict.fromkeys(name for turn in given for name in turn) or [own]
        }

    def _worst(self, results: dict[int, EvaluationResult]) -> EvaluationResult:
        """The worst turn's score, with the comment of the first turn that went wrong."""
        spec, last = self._metric.spec, results[max(results)]
        sign = 1 if spec.higher_is_better else -1
        scores = {number: sign * one.score for number, one in results.items() if one.score is not None}
        if not scores or TALLY in last.metadata:  # A whole-run metric takes one tally from each example.
            return last
        worst = min(scores, key=scores.__getitem__)
        missed = [
            n for n, score in scores.items() if spec.pass_at is not None and score < sign * spec.pass_at
        ]
        named = min(missed, default=worst)
        comment = results[named].comment or (f"it scored {results[named].score:g}" if missed else "")
        metadata = {**results[worst].metadata, TURNS: {str(n): one.score for n, one in results.items()}}
        return dataclasses.replace(
            results[worst], comment=comment and f"turn {named}: {comment}", metadata=metadata
        )


def _reply(turn: list[Any]) -> Any:
    """What the target returned in a turn. A transcript that was recorded elsewhere has only its messages."""
    last = turn[-1] if isinstance(turn[-1], dict) else {}
    if OUTPUT in last and last.get("role") == "assistant":
        return last[OUTPUT]
    is_text = len(turn) == 2 and last.keys() == {"role", "content"} and isinstance(last["content"], str)
    return last["content"] if is_text else turn


def _is_only_calls(reference: Any) -> bool:
    if not isinstance(reference, list):
        return False
    are_calls = all(
        isinstance(one, dict) and one.keys() & {"args", "arguments", "function"} for one in reference
    )
    return are_calls or bool(read_json(reference).absence)
