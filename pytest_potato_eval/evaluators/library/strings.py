"""Evaluators of text."""

from __future__ import annotations

import functools
import json
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pytest_potato_eval.errors import UnscorableError
from pytest_potato_eval.evaluators.base import EvaluationResult
from pytest_potato_eval.evaluators.toolkit.answers import (
    ComparesAnswers,
    differences,
    json_equal,
    listed,
    value_with,
)
from pytest_potato_eval.evaluators.toolkit.patterns import compile_pattern, search
from pytest_potato_eval.outputs.reading import ANSWER_KEYS, Reading
from pytest_potato_eval.outputs.spellings import Spelled
from pytest_potato_eval.text import as_text, shown

_WRAPPERS = {*ANSWER_KEYS, "any_of", "expected", "expected_output", "ground_truth", "ideal", "reference"}
# A bool or a number as JSON spells it, so not "007", and short of the length that `int` refuses.
_SCALAR = re.compile(r"true|false|-?(0|[1-9][0-9]{0,400})(\.[0-9]+)?(e[-+]?[0-9]+)?")
_FIRST = operator.itemgetter(0)


@functools.cache
def _levenshtein() -> Callable[[str, str], int]:
    from rapidfuzz.distance import Levenshtein

    return Levenshtein.distance


def _one_of(references: list[Any]) -> str:
    return shown(references[0]) if len(references) == 1 else f"one of {shown(references)}"


@dataclass(eq=False)
class ExactMatch(ComparesAnswers):
    """The output equals the reference.

    Args:
        case_sensitive: If false, ignore letter case.
        strip: Ignore whitespace at the start and the end.
        any_of: Treat a reference that is a list as several acceptable answers.
        output_key: A dotted path to the part of the output to score.
        reference_key: A dotted path to the part of the reference to compare with.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "exact_match"
    case_sensitive: bool = True
    strip: bool = True

    def _score_readings(self, output: Reading, reference: Reading) -> EvaluationResult:
        got, wanted = _as_records(output, reference)
        if not (reference.absence or _are_records(got, wanted)):
            return super()._score_readings(output, reference)
        problems = list(differences(self._plain(got), self._plain(wanted)))
        return self._verdict(not problems, listed(problems))

    def _compare(self, answer: Any, references: list[Any]) -> EvaluationResult:
        for reference in references:
            if self._equal(answer, reference):
                return self._verdict(True)
        return self._verdict(False, f"expected {_one_of(references)}, got {shown(answer)}")

    def _equal(self, answer: Any, reference: Any) -> bool:
        if type(answer) is str and type(reference) is str:
            return bool(self._plain(answer) == self._plain(reference))
        if isinstance(answer, Spelled) and answer == self._plain(reference):
            return True
        if isinstance(answer, bool | int | float) and isinstance(reference, str):
            # A table's cells are text. If "TRUE" never equalled True, a baseline of 0 would pass every run.
            cell = self._plain(reference).lower()
            if _SCALAR.fullmatch(cell):
                return json_equal(answer, json.loads(cell))
        if isinstance(answer, str) or isinstance(reference, str):  # The text "4" equals the number 4.
            answer, reference = as_text(answer), as_text(reference)
        return json_equal(self._plain(answer), self._plain(reference))

    def _plain(self, value: Any) -> Any:
        if type(value) is str:
            text = value.strip() if self.strip else value
            return text if self.case_sensitive else text.casefold()
        if isinstance(value, dict):
            return {key: self._plain(item) for key, item in value.items()}
        return [self._plain(item) for item in value] if isinstance(value, list) else value


def _as_records(output: Reading, reference: Reading) -> tuple[Any, Any]:
    """The two values to compare whole, should they turn out to be records."""
    if reference.absence:  # Such as a message that only calls a tool.
        return output.data, reference.data
    if reference.doubt or output.fields.keys() == reference.fields.keys() > {"messages"}:
        return output.fields, reference.fields
    wanted = reference.content
    return value_with(output, wanted.keys()) if isinstance(wanted, dict) else None, wanted


def _are_records(output: Any, reference: Any) -> bool:
    """Whether two values are data to compare whole, and not wrappers around an answer."""
    if not (isinstance(output, dict) and isinstance(reference, dict)):
        return False
    if len(output) != 1 or len(reference) != 1:
        return output.keys() == reference.keys()
    if output.keys() == reference.keys():
        return _are_records(*output.values(), *reference.values())
    return _WRAPPERS.isdisjoint([*output, *reference])  # {"refund": 5} is not {"charge": 5}.


@dataclass(eq=False)
class Contains(ComparesAnswers):
    """The output contains `substring`, or else the reference.

    Args:
        substring: The text to look for. By default, the example's reference.
        case_sensitive: If false, ignore letter case.
        any_of: Treat a reference that is a list as several acceptable answers.
        output_key: A dotted path to the part of the output to score.
        reference_key: A dotted path to the part of the reference to compare with.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "contains"
    searches = True
    substring: str | None = None
    case_sensitive: bool = True

    def _prepare(self) -> None:
        if self.substring == "":
            raise self._refuse("substring is empty, so every output would pass.")

    def _score(self, outputs: Any, reference_outputs: Any) -> EvaluationResult:
        if self.substring is None:
            return super()._score(outputs, reference_outputs)
        return self._compare(self._to_search(outputs, self.substring), [self.substring])

    def _compare(self, answer: Any, references: list[Any]) -> EvaluationResult:
        text, wanted = as_text(answer), list(map(as_text, references))
        if self.substring is None and not all(part.strip() for part in wanted):
            raise UnscorableError("the reference is blank, so every output would pass.")
        if not self.case_sensitive:
            text, wanted = text.casefold(), [part.casefold() for part in wanted]
        if any(map(text.__contains__, wanted)):
            return self._verdict(True)
        return self._verdict(False, f"expected to find {_one_of(references)} in {shown(answer)}")


@dataclass(eq=False)
class RegexMatch(ComparesAnswers):
    """The output matches `pattern`, or else the reference read as a pattern.

    Args:
        pattern: The regular expression. By default, the example's reference.
        case_sensitive: If false, ignore letter case.
        full_match: Require the whole output to match, and not just a part of it.
        any_of: Treat a reference that is a list as several acceptable answers.
        output_key: A dotted path to the part of the output to score.
        reference_key: A dotted path to the part of the reference to compare with.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "regex_match"
    searches = True
    pattern: str | None = None
    case_sensitive: bool = True
    full_match: bool = False

    def _prepare(self) -> None:
        if self.pattern == "":
            raise self._refuse("pattern is empty, so every output would pass.")
        if self.pattern is not None:
            compile_pattern(self.pattern, not self.case_sensitive)

    def _score(self, outputs: Any, reference_outputs: Any) -> EvaluationResult:
        if self.pattern is None:
            return super()._score(outputs, reference_outputs)
        return self._compare(self._to_search(outputs, self.pattern), [self.pattern])

    def _compare(self, answer: Any, references: list[Any]) -> EvaluationResult:
        if "" in references:
            raise UnscorableError("the reference is empty, so every output would pass.")
        for pattern in map(as_text, references):
            if search(pattern, as_text(answer), ignore_case=not self.case_sensitive, whole=self.full_match):
                return self._verdict(True)
        return self._verdict(False, f"expected a match for {_one_of(references)} in {shown(answer)}")


@dataclass(eq=False)
class EditDistance(ComparesAnswers):
    """Similarity to the reference: 1 - Levenshtein distance / the longer length.

    Args:
        case_sensitive: If false, ignore letter case.
        any_of: Treat a reference that is a list as several acceptable answers.
        output_key: A dotted path to the part of the output to score.
        reference_key: A dotted path to the part of the reference to compare with.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "edit_distance"
    case_sensitive: bool = True

    def _compare(self, answer: Any, references: list[Any]) -> EvaluationResult:
        fold = str if self.case_sensitive else str.casefold
        text = fold(as_text(answer))
        scored = []
        for reference in references:
            wanted = fold(as_text(reference))
            distance = _levenshtein()(text, wanted)
            scored.append((1 - distance / max(len(text), len(wanted), 1), distance, reference))
        score, distance, nearest = max(scored, key=_FIRST)
        comment = f"distance {distance} from {shown(nearest)}" if distance else ""
        return EvaluationResult(self.key, score, distance, comment)
