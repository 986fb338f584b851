"""Finding the value to compare in an output and in a reference, and saying how two values differ."""

from __future__ import annotations

import abc
import dataclasses
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from pytest_potato_eval.errors import UnscorableError, did_you_mean
from pytest_potato_eval.evaluators.base import EvaluationResult
from pytest_potato_eval.evaluators.toolkit.builtin import Builtin
from pytest_potato_eval.jsonvalues import to_json_value
from pytest_potato_eval.outputs.objects import KIND, snapshot
from pytest_potato_eval.outputs.reading import NoAnswerError, Reading, read, read_json
from pytest_potato_eval.outputs.thinking import has_thinking_mark
from pytest_potato_eval.records import TURNS
from pytest_potato_eval.text import as_text, shown

ABSENT: Any = object()


def lookup(value: Any, path: str) -> Any:
    """The value at a dotted path such as `items.0.id`, or ABSENT. A key that holds dots is found too."""
    if isinstance(value, Mapping) and path in value:
        return value[path]
    head, dot, rest = path.partition(".")
    if isinstance(value, Mapping):
        found = value.get(head, ABSENT)
    elif isinstance(value, list) and re.fullmatch(r"-?\d{1,9}", head):
        found = value[int(head)] if -len(value) <= int(head) < len(value) else ABSENT
    else:
        return ABSENT
    return lookup(found, rest) if dot else found


def field_of(value: Any, path: str | None, side: str) -> Any:
    """The output or the reference, or its field at `path`. It is an error if that is missing."""
    if value is None and side == "output":
        raise UnscorableError("the output is None.")
    if value is None:
        raise UnscorableError("the example has no reference.", lacks_reference=True)
    if path is None:
        return value
    found = lookup(value, path)
    if found is ABSENT:
        found = _inside(value, path, side)
    if found is None:
        raise UnscorableError(f"the {side}'s field {path!r} is null.")
    return found


def _inside(value: Any, path: str, side: str) -> Any:
    """Look up `path` in an object's JSON form, then in its structured answer, then in all of its fields."""
    reading = read(value)
    for place in (reading.data, reading.content):
        if (found := lookup(place, path)) is not ABSENT:
            return found
    if (found := lookup(to_json_value(value), path)) is not ABSENT:
        return found
    if isinstance(reading.data, dict) and KIND in reading.data and reading.doubt:
        raise UnscorableError(reading.doubt)
    records = [place for place in (reading.data, reading.content) if isinstance(place, dict)]
    names = [name for record in records for name in record if name != KIND]
    advice = did_you_mean(path, names) if records else f" It is a {type(reading.data).__name__}."
    raise UnscorableError(f"the {side} has no field {path!r}.{advice}")


def value_with(reading: Reading, names: Collection[str]) -> Any:
    """The part of an output that a reference or a schema with these field names is about.

    That is the answer, unless only the record around it has the fields, as with a state's `route`.
    """

    def has_names(value: Any) -> bool:
        records = value if isinstance(value, list) and value else [value]
        return bool(names) and all(isinstance(r, Mapping) and r.keys() >= set(names) for r in records)

    if not (reading.has_answer and has_names(reading.content)):
        if has_names(reading.fields):
            return reading.fields
        if isinstance(reading.data, list) and has_names(reading.data):
            return reading.data
    return reading.answer()


def single(reading: Reading, side: str, *, with_thinking: bool = False) -> Any:
    """The answer as one value, unwrapping records that have a single field. `side` is named in errors."""
    try:
        while isinstance(value := reading.answer(with_thinking=with_thinking), dict):
            if side == "reference" and list(value) == ["any_of"]:
                break
            if len(value) != 1:
                raise UnscorableError(
                    f"the {side} has the fields {', '.join(value) or '(none)'}: choose one with {side}_key."
                )
            reading = read_json(*value.values())
    except NoAnswerError:
        if side == "output":
            raise
        raise UnscorableError(f"the reference holds no answer: {reading.absence}.") from None
    if value is None:
        raise UnscorableError(f"the {side}'s only field is null.")
    return value


def _mentions_thinking(wanted: Any) -> bool:
    """Whether a substring or a pattern is about the thinking itself, which must then be left in."""
    return has_thinking_mark(as_text(wanted).replace("\\", ""))


@dataclass(eq=False, kw_only=True)
class ReadsOutput(Builtin):
    """An evaluator of an app's output. `output_key` is a dotted path to the part of it to score."""

    output_key: str | None = None

    def evaluate(
        self, *, outputs: Any, reference_outputs: Any = None, inputs: Any = None
    ) -> EvaluationResult:
        """Score one output. An output with no answer scores 0.

        Args:
            outputs: What the target returned.
            reference_outputs: The example's expected answer, if it has one.
            inputs: What the target was called with.
        """
        try:
            return self._score(outputs, reference_outputs)
        except NoAnswerError as absence:
            return self._verdict(False, str(absence))

    def _score(self, outputs: Any, reference_outputs: Any) -> EvaluationResult:
        raise NotImplementedError

    def _output(self, outputs: Any) -> Reading:
        return read(field_of(outputs, self.output_key, "output"))

    def _to_search(self, outputs: Any, wanted: str) -> Any:
        """The answer in which to look for a substring or a pattern."""
        if type(outputs) is str and not (self.output_key or has_thinking_mark(outputs)):
            return outputs
        return single(self._output(outputs), "output", with_thinking=_mentions_thinking(wanted))


@dataclass(eq=False, kw_only=True)
class ReadsBoth(ReadsOutput):
    """An evaluator with a reference. `reference_key` is a dotted path to the part of it to compare with."""

    reference_key: str | None = None

    def _reference(self, reference_outputs: Any) -> Reading:
        return read_json(snapshot(field_of(reference_outputs, self.reference_key, "reference")))


@dataclass(eq=False)
class ComparesAnswers(ReadsBoth):
    """An evaluator of one answer. With `any_of`, a reference that is a list holds acceptable answers."""

    any_of: bool = field(default=False, kw_only=True)
    searches: ClassVar[bool] = False
    """Whether the reference is something to look for, and not a model answer."""

    @abc.abstractmethod
    def _compare(self, answer: Any, references: list[Any]) -> EvaluationResult:
        """Score an answer against the references, of which it should match one."""

    def _score(self, outputs: Any, reference_outputs: Any) -> EvaluationResult:
        if not (self.output_key or self.reference_key):  # The usual case, quickly.
            text, wanted = _plain_text(outputs), _plain_text(reference_outputs)
            if text is not None and wanted is not None:
                return self._compare(text, [wanted])
        return self._score_readings(self._output(outputs), self._reference(reference_outputs))

    def _score_readings(self, output: Reading, reference: Reading) -> EvaluationResult:
        # A field that is named on one side is the one meant on the other, if it has several.
        name = self.output_key or self.reference_key or _only_key(reference.data)
        if name and not self.output_key:
            output = _narrowed(output, name, "output")
        if name and not self.reference_key:
            reference = _narrowed(reference, name, "reference")
        wanted = single(reference, "reference", with_thinking=self.searches)
        answer = single(output, "output", with_thinking=self.searches and _mentions_thinking(wanted))
        result = self._compare(answer, self._alternatives(wanted, answer))
        if len(output.messages) > 1 and (turns := reference.turns()):
            return self._by_turn(output.turns(), turns, result)
        return result

    def _by_turn(self, said: list[str], wanted: list[str], last: EvaluationResult) -> EvaluationResult:
        """Score each turn and return the worst. `said` and `wanted` are the turns before the last."""
        if len(said) != len(wanted):
            return self._verdict(False, f"expected {len(wanted) + 1} assistant turns, got {len(said) + 1}")
        results = {}
        for number, (text, expected) in enumerate(zip(said, wanted, strict=True), 1):
            if self._is_reference(expected):
                results[number] = self._compare(text, [expected])
        results[len(wanted) + 1] = last
        number, worst = min(results.items(), key=lambda item: item[1].score or 0)
        metadata = {**worst.metadata, TURNS: {str(turn): one.score for turn, one in results.items()}}
        comment = worst.comment and f"turn {number}: {worst.comment}"
        return dataclasses.replace(worst, comment=comment, metadata=metadata)

    def _is_reference(self, turn: str) -> bool:
        """Whether an earlier turn of the reference gives this evaluator something to check."""
        return bool(turn.strip())

    def _alternatives(self, reference: Any, answer: Any) -> list[Any]:
        if isinstance(reference, dict):
            options = reference["any_of"]
        elif isinstance(reference, list) and self.any_of:
            options = reference
        elif isinstance(reference, list) and not isinstance(answer, list):
            raise UnscorableError(
                "the reference is a list. If each item is an acceptable answer, set any_of: true."
            )
        else:
            return [reference]
        if not isinstance(options, list) or not options:
            raise UnscorableError("the reference's any_of must be a list of one or more answers.")
        return [single(read_json(option), "reference", with_thinking=self.searches) for option in options]


def _only_key(value: Any) -> str | None:
    is_lone = isinstance(value, dict) and len(value) == 1 and "any_of" not in value
    return next(iter(value)) if is_lone else None


def _plain_text(value: Any) -> str | None:
    if type(value) is not str and (key := _only_key(value)):
        value = value[key]
    return value if type(value) is str and not has_thinking_mark(value) else None


def _narrowed(reading: Reading, name: str, side: str) -> Reading:
    """The reading of the field of this name, if the answer or the record around it has one."""
    for record in (reading.content, reading.fields):
        if isinstance(record, dict) and lookup(record, name) is not ABSENT:
            return read_json(field_of(record, name, side))
    return reading


def json_equal(left: Any, right: Any) -> bool:
    """Compare as JSON does: true is not 1, and 1 is 1.0."""
    if left != right:
        return False
    if isinstance(left, dict):
        return all(json_equal(item, right[key]) for key, item in left.items())
    if isinstance(left, list):
        return all(map(json_equal, left, right))
    return isinstance(left, bool) == isinstance(right, bool)


def differences(got: Any, expected: Any, path: str = "") -> Iterator[str]:
    """A phrase for each place where two values differ."""
    prefix = f"{path}." if path else ""
    if isinstance(got, dict) and isinstance(expected, dict):
        for key in {**expected, **got}:
            yield from differences(got.get(key, ABSENT), expected.get(key, ABSENT), prefix + key)
    elif isinstance(got, list) and isinstance(expected, list) and len(got) == len(expected):
        for index, (item, expected_item) in enumerate(zip(got, expected, strict=True)):
            yield from differences(item, expected_item, f"{prefix}{index}")
    elif not json_equal(got, expected):
        yield difference(path or "the value", got, expected)


def difference(name: str, got: Any, expected: Any) -> str:
    if got is ABSENT:
        return f"{name} is missing (expected {shown(expected)})"
    if expected is ABSENT:
        return f"{name} is extra ({shown(got)})"
    return f"{name} is {shown(got)}, expected {shown(expected)}"


def listed(phrases: list[str], limit: int = 5) -> str:
    more = f"; and {len(phrases) - limit} more" if len(phrases) > limit else ""
    return "; ".join(phrases[:limit]) + more
