"""Evaluators of JSON."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, NoReturn

from pytest_potato_eval.errors import UnscorableError
from pytest_potato_eval.evaluators.base import EvaluationResult
from pytest_potato_eval.evaluators.toolkit.answers import (
    ABSENT,
    ReadsBoth,
    ReadsOutput,
    difference,
    json_equal,
    listed,
    single,
    value_with,
)
from pytest_potato_eval.jsonvalues import to_json_value
from pytest_potato_eval.outputs.reading import ANSWER_KEYS, Reading, read_json
from pytest_potato_eval.outputs.transcripts import is_blocks
from pytest_potato_eval.text import plural

_FENCED = re.compile(r"```[\w-]*[ \t]*\r?\n(.*)```", re.DOTALL)


class _NotJSONError(ValueError):
    pass


def _parsed(text: Any, allow_fences: bool = False) -> Any:
    """The value that JSON text stands for. Any other value is taken as it is."""
    if type(text) is not str:
        return text
    if allow_fences and (fenced := _FENCED.fullmatch(text.strip())):
        text = fenced[1]
    try:
        return json.loads(text, parse_constant=_refuse_constant)
    except ValueError as error:
        raise _NotJSONError(f"not JSON: {error}") from None
    except RecursionError:
        raise UnscorableError("the JSON is nested too deep to read.") from None


def _json_with(reading: Reading, names: Collection[str], allow_fences: bool) -> Any:
    """The JSON value that a reference or a schema with these field names is about."""
    if reading.has_answer and reading.is_wrapped:
        with contextlib.suppress(_NotJSONError):
            reading = dataclasses.replace(reading, content=_parsed(reading.answer(), allow_fences))
            return value_with(reading, names)
    return _parsed(value_with(reading, names), allow_fences)


def _field_names(value: Any) -> list[str]:
    record = value[0] if isinstance(value, list) and value else value
    return list(record) if isinstance(record, dict) else []


def _schema_names(schema: Mapping[str, Any]) -> list[str]:
    """The fields that a schema requires or else describes, of an object or of an array's items."""
    if isinstance(schema.get("items"), dict):
        schema = schema["items"]
    return list(schema.get("required") or schema.get("properties") or ())


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not a JSON value")


@dataclass(eq=False)
class JSONValid(ReadsOutput):
    """The output is valid JSON.

    Args:
        allow_fences: Accept JSON inside a Markdown code fence.
        output_key: A dotted path to the part of the output to score.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "json_valid"
    allow_fences: bool = field(default=False, kw_only=True)

    def _score(self, outputs: Any, reference_outputs: Any) -> EvaluationResult:
        reading = self._output(outputs)
        output = reading.answer()
        if isinstance(output, dict) and not reading.is_wrapped and any(map(_is_reply, output.items())):
            output = single(reading, "output")
        try:
            _parsed(output, self.allow_fences)
        except _NotJSONError as error:
            return self._verdict(False, str(error))
        return self._verdict(True)


def _is_reply(item: tuple[str, Any]) -> bool:
    """Whether a field holds the model's reply. For {"answer": "text"}, it is the text that must be JSON."""
    name, value = item
    inner = read_json(value)
    return inner.is_wrapped or (name in ANSWER_KEYS and (isinstance(value, str) or not inner.has_answer))


@dataclass(eq=False)
class JSONSchemaMatch(ReadsOutput):
    """The output is JSON that is valid under `schema`.

    Args:
        schema: A JSON Schema. A `$ref` must point inside it, since nothing is fetched.
        allow_fences: Accept JSON inside a Markdown code fence.
        output_key: A dotted path to the part of the output to score.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "json_schema_match"
    schema: Mapping[str, Any]
    allow_fences: bool = field(default=False, kw_only=True)

    def _prepare(self) -> None:
        from pytest_potato_eval.evaluators.toolkit.schemas import make_validator

        self.schema = to_json_value(self.schema)
        self._validator = make_validator(self.schema)

    def check_untrusted(self) -> None:
        # jsonschema matches these patterns itself, where no timeout can be set.
        text = json.dumps(self.schema)
        if '"unevaluatedProperties"' in text and '"patternProperties"' in text:
            raise self._refuse("a request cannot use unevaluatedProperties together with patternProperties.")

    def _score(self, outputs: Any, reference_outputs: Any) -> EvaluationResult:
        from pytest_potato_eval.evaluators.toolkit.schemas import schema_problems

        try:
            output = _json_with(self._output(outputs), _schema_names(self.schema), self.allow_fences)
            problems = schema_problems(self._validator, output)
        except _NotJSONError as error:
            problems = [str(error)]
        return self._verdict(not problems, listed(problems))


def _expected_json(reference: Reading) -> Any:
    """A reference is data as it stands, unless it is JSON text or ends in a message that is."""
    data = reference.data
    if not reference.has_answer or len(reference.fields) > 1:
        return data
    try:
        return _parsed(reference.answer())
    except _NotJSONError as error:
        if reference.fields or (isinstance(data, list) and is_blocks(data)):
            return data
        raise UnscorableError(f"the reference is {error}") from None


@dataclass(eq=False)
class JSONMatch(ReadsBoth):
    """The share of the reference's fields that the output has right.

    Args:
        ignore: Dotted paths of the fields to leave out of the score.
        allow_extra: If false, a field that the reference lacks counts as wrong.
        allow_fences: Accept JSON inside a Markdown code fence.
        output_key: A dotted path to the part of the output to score.
        reference_key: A dotted path to the part of the reference to compare with.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "json_match"
    ignore: Sequence[str] = ()
    allow_extra: bool = True
    allow_fences: bool = field(default=False, kw_only=True)

    def _score(self, outputs: Any, reference_outputs: Any) -> EvaluationResult:
        reference = _expected_json(self._reference(reference_outputs))
        try:
            output = _json_with(self._output(outputs), _field_names(reference), self.allow_fences)
        except _NotJSONError as error:
            return EvaluationResult(self.key, 0.0, comment=str(error))
        leaves = list(self._leaves(output, reference, ""))
        if not leaves:
            raise UnscorableError("every field of the reference is ignored, so nothing is checked.")
        fields = {path: json_equal(got, expected) for path, got, expected in leaves}
        wrong = [difference(*leaf) for leaf in leaves if not json_equal(*leaf[1:])]
        right = len(leaves) - len(wrong)
        comment = f"{right} of {plural(len(leaves), 'field')} right: {listed(wrong)}" if wrong else ""
        return EvaluationResult(self.key, right / len(leaves), right, comment, {"fields": fields})

    def _leaves(self, got: Any, expected: Any, path: str) -> Iterator[tuple[str, Any, Any]]:
        """Each field to score, with both values. An extra item in a list is always a wrong field."""
        if path in self.ignore:
            return
        prefix = f"{path}." if path else ""
        if isinstance(expected, dict) and expected:
            given = got if isinstance(got, dict) else {}
            for key in expected if self.allow_extra else {**expected, **given}:
                yield from self._leaves(given.get(key, ABSENT), expected.get(key, ABSENT), prefix + key)
        elif isinstance(expected, list) and expected:
            items = zip_longest(got if isinstance(got, list) else [], expected, fillvalue=ABSENT)
            for index, (item, expected_item) in enumerate(items):
                yield from self._leaves(item, expected_item, f"{prefix}{index}")
        else:
            yield path or "the value", got, expected
