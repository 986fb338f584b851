"""Finding the value to compare in an output and in a reference."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pytest_potato_eval.errors import did_you_mean
from pytest_potato_eval.evaluators.base import UnscorableError
from pytest_potato_eval.evaluators.builtin import Builtin
from pytest_potato_eval.jsonvalues import to_json_value

ABSENT: Any = object()
# The usual names of a field that holds the answer.
ANSWER_KEYS = ("answer", "output", "response", "result", "text", "content")


def lookup(value: Any, path: str) -> Any:
    """The value at a dotted path such as `items.0.id`, or ABSENT. A key that holds dots is found too."""
    if isinstance(value, Mapping) and path in value:
        return value[path]
    head, dot, rest = path.partition(".")
    if isinstance(value, Mapping):
        found = value.get(head, ABSENT)
    elif (
        isinstance(value, list) and re.fullmatch(r"-?\d{1,9}", head) and -len(value) <= int(head) < len(value)
    ):
        found = value[int(head)]
    else:
        return ABSENT
    return lookup(found, rest) if dot else found


def select(value: Any, path: str | None, side: str) -> Any:
    """`field_of`, in JSON types."""
    return to_json_value(field_of(value, path, side))


def field_of(value: Any, path: str | None, side: str) -> Any:
    """The output or the reference, or its field at `path`. It is an error if that is missing."""
    if value is None:
        raise UnscorableError("the output is None." if side == "output" else "the example has no reference.")
    if path is None:
        return value
    if lookup(value, path) is ABSENT:  # It may be inside an object.
        value = to_json_value(value)
    found = lookup(value, path)
    if found is ABSENT:
        advice = did_you_mean(path, value) if isinstance(value, dict) else f" It is a {type(value).__name__}."
        raise UnscorableError(f"the {side} has no field {path!r}.{advice}")
    if found is None:
        raise UnscorableError(f"the {side}'s field {path!r} is null.")
    return found


def single(value: Any, side: str) -> Any:
    """The one value inside: a lone field's, or the text of the chat message that ends a conversation."""
    while (text := reply_text(value)) is None and isinstance(value, dict):
        if side == "reference" and list(value) == ["any_of"]:
            break
        if len(value) != 1:
            raise UnscorableError(
                f"the {side} has the fields {', '.join(value) or '(none)'}: choose one with {side}_key."
            )
        (value,) = value.values()
    if value is None:
        raise UnscorableError(f"the {side}'s only field is null.")
    return value if text is None else text


def reply_text(value: Any) -> str | None:
    """The text of an assistant's chat message, or of the one that ends a list. None for any other value."""
    if isinstance(value, list) and value:
        value = value[-1]
    if not isinstance(value, dict) or "content" not in value:
        return None
    is_reply = value.get("role") == "assistant" or value.get("type") == "ai"
    return _content_text(value["content"]) if is_reply else None


def _content_text(content: Any) -> str:
    """The text of a chat message's content, which is text or a list of blocks."""
    if isinstance(content, list):
        return "".join(_content_text(block) for block in content)
    if isinstance(content, dict):
        return _content_text(content.get("text"))
    return "" if content is None else str(content)


@dataclass(eq=False, kw_only=True)
class ReadsOutput(Builtin):
    """An evaluator that can be pointed at one field of the output."""

    output_key: str | None = None

    def _output(self, outputs: Any) -> Any:
        return select(outputs, self.output_key, "output")


@dataclass(eq=False, kw_only=True)
class ReadsBoth(ReadsOutput):
    """An evaluator that can be pointed at one field of the reference too."""

    reference_key: str | None = None

    def _reference(self, reference_outputs: Any) -> Any:
        return select(reference_outputs, self.reference_key, "reference")


@dataclass(eq=False)
class ComparesAnswers(ReadsBoth):
    """An evaluator of one answer against a reference that may offer several acceptable ones."""

    any_of: bool = field(default=False, kw_only=True)

    def _answers(self, outputs: Any, reference_outputs: Any) -> tuple[Any, list[Any]]:
        """The answer, and the references of which it should match one."""
        if not (self.output_key or self.reference_key):  # The usual case, quickly.
            text, wanted = _lone_text(outputs), _lone_text(reference_outputs)
            if text is not None and wanted is not None:
                return text, [wanted]
        output, reference = self._output(outputs), self._reference(reference_outputs)
        # A field that is named on one side is the one meant on the other, if it has several.
        name = self.output_key or self.reference_key or _only_key(reference)
        if name and not self.output_key and _offers(output, name):
            output = select(output, name, "output")
        if name and not self.reference_key and _offers(reference, name):
            reference = select(reference, name, "reference")
        answer = single(output, "output")
        return answer, self._alternatives(single(reference, "reference"), answer)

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
        return [single(option, "reference") for option in options]


def _only_key(value: Any) -> str | None:
    is_lone = isinstance(value, dict) and len(value) == 1 and "any_of" not in value
    return next(iter(value)) if is_lone else None


def _lone_text(value: Any) -> str | None:
    if key := _only_key(value):
        value = value[key]
    return value if type(value) is str else None


def _offers(value: Any, name: str) -> bool:
    return isinstance(value, dict) and lookup(value, name) is not ABSENT
