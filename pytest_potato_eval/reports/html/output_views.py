"""Outputs as table rows: either one output, or an old and a new one with their steps aligned."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from rapidfuzz.distance import Indel

from pytest_potato_eval.datasets.changes import FieldChange
from pytest_potato_eval.errors import UnscorableError
from pytest_potato_eval.gate.evidence import stored_output
from pytest_potato_eval.outputs.calls import ToolCall
from pytest_potato_eval.outputs.objects import KIND
from pytest_potato_eval.outputs.reading import Reading, read_json
from pytest_potato_eval.outputs.steps import Said, Step
from pytest_potato_eval.outputs.trajectories import read_steps
from pytest_potato_eval.records import Trial
from pytest_potato_eval.reports.html import textdiff
from pytest_potato_eval.reports.html.environment import pretty
from pytest_potato_eval.reports.html.textdiff import Piece

_MAX_FIELDS = 12  # An object with more reads better as one JSON text.
_MAX_ALIGNED_PARTS = 2_000
_MIN_CHARS_PER_ROW = 800
SHOWN_TO_A_JUDGE = 1_000_000
"""In characters. An annotator or a voter must be able to read all that they judge."""


class OutputPart(NamedTuple):
    """A field or a step of an output. Only parts with the same `key` are shown side by side."""

    key: tuple[str, str]
    label: str
    text: str
    is_code: bool


class Side(NamedTuple):
    part: OutputPart
    pieces: list[Piece]


class ViewRow(NamedTuple):
    """One row. A side is None if that output has no counterpart to the other side's part."""

    old: Side | None
    new: Side | None

    @property
    def label(self) -> str:
        return next(side.part.label for side in self if side)

    @property
    def differs(self) -> bool:
        return not (self.old and self.new and self.old.part == self.new.part)


class ViewRows(NamedTuple):
    shown: list[ViewRow]
    left_out: int
    differ_unseen: bool = False
    """True if the outputs differ only in details that are not shown, such as a tool call's id."""


def of_value(value: Any, limit: int) -> ViewRows:
    """The rows for a single value, cut to about `limit` characters."""
    return _fit([(None, part) for part in _parts(value)], limit, marked=False)


def of_sections(values: Mapping[str, Any]) -> dict[str, ViewRows]:
    """The rows of each value that a person is to judge, by its title. One that is None is left out."""
    return {title: of_value(value, SHOWN_TO_A_JUDGE) for title, value in values.items() if value is not None}


def of_trials(old: Trial | None, new: Trial, limit: int) -> ViewRows:
    if old is None:
        return _fit([(None, part) for part in _trial_parts(new)], limit, marked=False)
    pairs = list(_align(_trial_parts(old), _trial_parts(new)))
    unseen = old.outputs != new.outputs and all(before == after for before, after in pairs)
    return _fit(pairs, limit, marked=True)._replace(differ_unseen=unseen)


def of_fields(changes: Sequence[FieldChange], limit: int) -> ViewRows:
    """An edited example's fields, before and after."""
    return _fit(
        [(_value_part(c.field, c.before), _value_part(c.field, c.after)) for c in changes], limit, marked=True
    )


def _trial_parts(trial: Trial) -> list[OutputPart]:
    if error := trial.error:
        return [OutputPart(("error", ""), "error", error.traceback or error.message, is_code=True)]
    return _parts(stored_output(trial))


def _parts(value: Any) -> list[OutputPart]:
    if isinstance(value, dict | list) and (parts := _wrapper_parts(read_json(value))):
        return parts
    if isinstance(value, dict) and 0 < len(value) <= _MAX_FIELDS:
        if not value.keys().isdisjoint(("role", "choices", "candidates")) and (steps := _steps(value)):
            return steps
        return [part for name, item in value.items() for part in _field(name, item)]
    return (_steps(value) if isinstance(value, list | dict) else []) or [_value_part("", value)]


def _wrapper_parts(reading: Reading) -> list[OutputPart]:
    """Split a framework's run or response object into steps, answer and context. Otherwise return []."""
    is_object = isinstance(reading.data, dict) and (KIND in reading.data or reading.context is not None)
    if not is_object:
        return []
    steps = (
        _steps(reading.trajectory, known_trajectory=True)
        if isinstance(reading.trajectory, list) and reading.trajectory is not reading.content
        else []
    )
    if not reading.has_answer:
        return [*steps, _value_part("no answer", reading.doubt or reading.absence)]
    answer = _value_part("answer", reading.answer())
    if steps and steps[-1].text == answer.text:
        steps.pop()
    return [*steps, answer, *([_value_part("context", reading.context)] if reading.context else [])]


def _field(name: str, value: Any) -> list[OutputPart]:
    steps = _steps(value, known_trajectory="tool" in name) if isinstance(value, list) else []
    if name == "turns" and isinstance(value, list) and value and not steps:
        return [part for number, turn in enumerate(value, 1) for part in _turn(f"turn {number}", turn)]
    return steps or [_value_part(name, value)]


def _turn(label: str, turn: Any) -> list[OutputPart]:
    """One turn of a conversation's script: what the user says, and what is expected."""
    if not (isinstance(turn, dict) and turn):
        return [_value_part(label, turn)]
    return [_value_part(f"{label}, {name}", item) for name, item in turn.items()]


def _value_part(name: str, value: Any) -> OutputPart:
    return OutputPart(("field", name), name, pretty(value), not isinstance(value, str))


def _steps(value: Any, *, known_trajectory: bool = False) -> list[OutputPart]:
    """The steps of a trajectory, or [] if the value is not one.

    A plain list of names also parses as tool calls, so unless `known_trajectory` is set, the value must
    contain a message or a call with arguments.
    """
    try:
        steps = read_steps(value)
    except UnscorableError:
        return []
    if refusal := _refusal(value):
        steps = [*steps, Said("assistant", refusal)]
    if not known_trajectory and not any(
        isinstance(step, Said) or step.args or step.unparsed for step in steps
    ):
        return []
    return list(map(_step, steps))


def _refusal(value: Any) -> str:
    """What OpenAI's last message says in its `refusal` field, where it has no content."""
    if isinstance(value, list):
        return _refusal(value[-1]) if value else ""
    if not isinstance(value, dict) or value.get("content"):
        return ""
    if isinstance(value.get("choices"), list):
        return _refusal(value["choices"][:1])
    refusal = value.get("refusal") if value.get("role") == "assistant" else None
    return refusal if isinstance(refusal, str) else _refusal(value.get("message"))


def _step(step: Step) -> OutputPart:
    if isinstance(step, ToolCall):
        given = (f"{name}={json.dumps(step.args[name], ensure_ascii=False)}" for name in sorted(step.args))
        return OutputPart(
            ("call", step.name), "tool call", f"{step.name}({step.unparsed or ', '.join(given)})", True
        )
    is_result = step.role == "tool"
    is_code = is_result or not isinstance(step.content, str)
    return OutputPart(
        ("said", step.role), "tool result" if is_result else step.role, pretty(step.content), is_code
    )


def _align(
    old: Sequence[OutputPart], new: Sequence[OutputPart]
) -> Iterator[tuple[OutputPart | None, OutputPart | None]]:
    """Pair up the parts: identical ones first, then, in the gaps, those with the same tool or role."""
    if len(old) == len(new) == 1:
        yield old[0], new[0]
        return
    if all(part.key[0] == "field" for part in (*old, *new)):  # The order of an object's keys means nothing.
        places = {part.key: place for place, part in enumerate(new)}
        old = sorted(old, key=lambda part: places.get(part.key, len(places)))
    for olds, news, same in _split_by_equality(old, new, old, new):
        inner = [(olds, news, same)] if same else _split_by_equality(olds, news, _keys(olds), _keys(news))
        for before, after, alike in inner:
            if alike:
                yield from zip(before, after, strict=True)
            else:
                yield from itertools.chain(((p, None) for p in before), ((None, p) for p in after))


def _keys(parts: Sequence[OutputPart]) -> list[tuple[str, str]]:
    return [part.key for part in parts]


def _split_by_equality(
    old: Sequence[OutputPart], new: Sequence[OutputPart], old_marks: Sequence[Any], new_marks: Sequence[Any]
) -> list[tuple[Sequence[OutputPart], Sequence[OutputPart], bool]]:
    """Split both sequences into (old parts, new parts, are equal) runs, comparing the given marks."""
    found, at_old, at_new = [], 0, 0
    for block in Indel.opcodes(old_marks[:_MAX_ALIGNED_PARTS], new_marks[:_MAX_ALIGNED_PARTS]):
        if block.tag == "equal":
            found.append((old[at_old : block.src_start], new[at_new : block.dest_start], False))
            found.append((old[block.src_start : block.src_end], new[block.dest_start : block.dest_end], True))
            at_old, at_new = block.src_end, block.dest_end
    return [*found, (old[at_old:], new[at_new:], False)]


def _fit(
    pairs: Sequence[tuple[OutputPart | None, OutputPart | None]], limit: int, *, marked: bool
) -> ViewRows:
    """Build rows of about `limit` characters in total. If some must be dropped, equal rows go first."""
    most = max(limit // 100, 1)
    kept = sorted(sorted(range(len(pairs)), key=lambda index: pairs[index][0] == pairs[index][1])[:most])
    each = max(limit // max(len(kept), 1), _MIN_CHARS_PER_ROW)
    return ViewRows([_line(*pairs[index], each, marked) for index in kept], len(pairs) - len(kept))


def _line(old: OutputPart | None, new: OutputPart | None, limit: int, marked: bool) -> ViewRow:
    if old and new:
        before, after = textdiff.mark(old.text, new.text, limit)
        return ViewRow(Side(old, before), Side(new, after))

    def alone(part: OutputPart | None) -> Side | None:
        if part is None:
            return None
        pieces = textdiff.mark("", part.text, limit)[1] if marked else textdiff.plain(part.text, limit)
        return Side(part, pieces)

    return ViewRow(alone(old), alone(new))
