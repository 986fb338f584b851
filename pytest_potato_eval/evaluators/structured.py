"""Evaluators of JSON."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, NoReturn

from pytest_potato_eval.evaluators.base import EvaluationResult, UnscorableError
from pytest_potato_eval.evaluators.differences import difference, json_equal, listed
from pytest_potato_eval.evaluators.fields import (
    ABSENT,
    ANSWER_KEYS,
    ReadsBoth,
    ReadsOutput,
    reply_text,
    single,
)
from pytest_potato_eval.jsonvalues import to_json_value
from pytest_potato_eval.text import plural

_FENCED = re.compile(r"```[\w-]*[ \t]*\r?\n(.*)```", re.DOTALL)


class _NotJSONError(ValueError):
    pass


def _parsed(value: Any, allow_fences: bool = False) -> Any:
    """The value that JSON text, or a chat message's text, stands for. Any other value is taken as it is."""
    text = value if isinstance(value, str) else reply_text(value)
    if text is None:
        return value
    if allow_fences and (fenced := _FENCED.fullmatch(text.strip())):
        text = fenced[1]
    try:
        return json.loads(text, parse_constant=_refuse_constant)
    except ValueError as error:
        raise _NotJSONError(f"not JSON: {error}") from None
    except RecursionError:
        raise UnscorableError("the JSON is nested too deep to read.") from None


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not a JSON value")


@dataclass(eq=False)
class JSONValid(ReadsOutput):
    """The output is valid JSON."""

    name = "json_valid"
    allow_fences: bool = field(default=False, kw_only=True)

    def evaluate(
        self, *, outputs: Any, reference_outputs: Any = None, inputs: Any = None
    ) -> EvaluationResult:
        output = self._output(outputs)
        # {"answer": "text"} is JSON whatever the text is: it is the text that the user means to check.
        if isinstance(output, dict) and any(isinstance(output.get(key), str) for key in ANSWER_KEYS):
            output = single(output, "output")
        try:
            _parsed(output, self.allow_fences)
        except _NotJSONError as error:
            return self._verdict(False, str(error))
        return self._verdict(True)


@dataclass(eq=False)
class JSONSchemaMatch(ReadsOutput):
    """The output is JSON that is valid under `schema`."""

    name = "json_schema_match"
    schema: Mapping[str, Any]
    allow_fences: bool = field(default=False, kw_only=True)

    def _prepare(self) -> None:
        from pytest_potato_eval.evaluators.schemas import make_validator

        self.schema = to_json_value(self.schema)
        self._validator = make_validator(self.schema)

    def check_untrusted(self) -> None:
        # jsonschema matches these patterns itself, where no timeout can be set.
        text = json.dumps(self.schema)
        if '"unevaluatedProperties"' in text and '"patternProperties"' in text:
            raise self._refuse("a request cannot use unevaluatedProperties together with patternProperties.")

    def evaluate(
        self, *, outputs: Any, reference_outputs: Any = None, inputs: Any = None
    ) -> EvaluationResult:
        from pytest_potato_eval.evaluators.schemas import schema_problems

        try:
            problems = schema_problems(self._validator, _parsed(self._output(outputs), self.allow_fences))
        except _NotJSONError as error:
            problems = [str(error)]
        return self._verdict(not problems, listed(problems))


@dataclass(eq=False)
class JSONMatch(ReadsBoth):
    """The share of the reference's fields that the output has right."""

    name = "json_match"
    ignore: Sequence[str] = ()
    allow_extra: bool = True
    allow_fences: bool = field(default=False, kw_only=True)

    def evaluate(
        self, *, outputs: Any, reference_outputs: Any = None, inputs: Any = None
    ) -> EvaluationResult:
        try:
            reference = _parsed(self._reference(reference_outputs))
        except _NotJSONError as error:
            raise UnscorableError(f"the reference is {error}") from None
        try:
            output = _parsed(self._output(outputs), self.allow_fences)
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
