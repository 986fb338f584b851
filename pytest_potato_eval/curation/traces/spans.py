"""A vendor-neutral span record: reading its fields from an export, and merging the records of one span."""

from __future__ import annotations

import ast
import contextlib
import dataclasses
import math
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime, timezone
from typing import Any

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.files import shape
from pytest_potato_eval.files.jsonrows import parse_json
from pytest_potato_eval.jsonvalues import digest, to_json_value
from pytest_potato_eval.text import as_text, one_line

Record = Mapping[str, Any]

_MAX_REPR_CHARS = 1 << 20  # Python's parser needs some hundred times the text's size in memory.
_YEAR_5000 = 1e11
_ISO = re.compile(
    r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(\.\d+)? ?(?:Z|UTC|([+-]\d\d):?(\d\d)?)?", re.IGNORECASE
)


class TraceError(PotatoEvalError):
    """What is wrong with one record or trace. The caller adds where it came from."""


@dataclass(frozen=True, kw_only=True)
class TraceSpan:
    """One record of a span. A field is None if this record omits it; another record may supply it."""

    source: str
    trace: str | None = None
    id: str
    parent: str | None = None
    kind: str | None = None
    """One of llm, tool and step, or for a record about a whole trace, summary, score or log."""
    name: str | None = None
    start: float | None = None
    end: float | None = None
    order: str | None = None
    """Sorts as the spans ran, where the vendor gives such a key."""
    written: float | None = None
    """When the record was written. If two records of a span disagree, the later one wins."""
    inputs: Any = None
    outputs: Any = None
    call_id: str | None = None
    error: str | None = None
    scores: dict[str, float] | None = None
    agent_version: str | None = None
    links: list[str] | None = None
    """The fields in which the record has only a link to its content, such as `inputs_s3_urls`."""

    def to_json(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if value is not None}


def join(records: Iterable[TraceSpan]) -> TraceSpan:
    """One span from its records. The result is the same in any order, and with any of them repeated."""
    first, *later = records
    if not later:
        return first
    fields: dict[str, Any] = {}
    for record in sorted([first, *later], key=_recency):
        said = record.to_json()
        if "scores" in said:
            said["scores"] = {**fields.get("scores", {}), **said["scores"]}
        fields |= {key: value for key, value in said.items() if value not in ({}, "") or key not in fields}
    return TraceSpan(**fields)


def _recency(record: TraceSpan) -> tuple[bool, float, str]:
    return record.end is not None, record.written or record.end or 0, digest(record.to_json())


def place(
    spans: Iterable[TraceSpan], known: Mapping[str, str] | None = None
) -> tuple[list[TraceSpan], list[TraceSpan]]:
    """The spans whose trace is known, and the strays. An update may name only its span, or its parent.

    `known` gives the traces of spans that were seen earlier, by span id.
    """
    placed: list[TraceSpan] = []
    strays: list[TraceSpan] = []
    for span in spans:
        (placed if span.trace else strays).append(span)
    traces = {**(known or {}), **{span.id: span.trace for span in placed}} if strays else {}
    while found := [span for span in strays if span.id in traces or span.parent in traces]:
        strays = [span for span in strays if not (span.id in traces or span.parent in traces)]
        for span in found:
            trace = traces.setdefault(span.id, traces.get(span.parent or ""))
            placed.append(dataclasses.replace(span, trace=trace))
    return placed, strays


def by_trace(spans: Iterable[TraceSpan]) -> dict[str, list[TraceSpan]]:
    traces: dict[str, list[TraceSpan]] = {}
    for span in spans:
        traces.setdefault(str(span.trace), []).append(span)
    return traces


def first(record: Record, *keys: str) -> Any:
    """The value of the first key that has one."""
    return next((record[key] for key in keys if record.get(key) not in (None, "")), None)


def text(record: Record, *keys: str) -> str | None:
    value = first(record, *keys)
    return None if value is None else as_text(value)


def identifier(record: Record, *keys: str) -> str | None:
    value = first(record, *keys)
    try:
        return None if value is None else shape.checked_id(value)
    except shape.ShapeError as error:
        raise TraceError(f"{keys[0]}: {error}") from None


def mapping(value: Any, what: str) -> Record:
    """An object, which may be absent or be JSON text."""
    value = decoded(value)
    if value is not None and not isinstance(value, dict):
        raise TraceError(f"{what} must be an object, not {one_line(value, 60)}")
    return value or {}


def objects(value: Any, what: str) -> list[Record]:
    """A list of objects, which may be absent."""
    if value is not None and not (isinstance(value, list) and all(isinstance(v, dict) for v in value)):
        raise TraceError(f"{what} must be a list of objects, not {one_line(value, 60)}")
    return value or []


def number(value: Any) -> float | None:
    """A finite number, even one written as text. None for anything else."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if math.isfinite(found := float(value)):
            return found
    return None


def moment(record: Record, *keys: str) -> float | None:
    """Seconds since 1970, from ISO 8601 (UTC if it has no zone) or a count of s, ms, µs or ns."""
    value = first(record, *keys)
    if value is None:
        return None
    if isinstance(value, list) and [type(part) for part in value] == [int, int]:  # JavaScript's [s, ns]
        value = value[0] * 10**9 + value[1]
    if (count := number(value)) is not None and count >= 0:
        while count > _YEAR_5000:
            count /= 1000
        return count or None  # Protocol buffers write 0 for "not set".
    # Python 3.10's fromisoformat reads neither Z nor nanoseconds.
    if match := _ISO.fullmatch(str(value).strip()):
        day, time, fraction, hours, minutes = match.groups()
        with contextlib.suppress(ValueError):
            whole = datetime.fromisoformat(f"{day}T{time}{hours or '+00'}:{minutes or '00'}")
            if 0 <= whole.timestamp() <= _YEAR_5000:
                return whole.timestamp() + float(fraction or 0)
    raise TraceError(f"{next(key for key in keys if record.get(key) == value)} is not a time: {value!r:.60}")


def iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, timezone.utc).isoformat(timespec="milliseconds")


def decoded(value: Any) -> Any:
    """The value in text that is JSON, JSON twice over, or a Python literal. Nothing is ever evaluated."""
    for _ in range(3):
        if not isinstance(value, str) or not value.lstrip().startswith(("{", "[", '"')):
            break
        try:
            value = parse_json(value, "")
        except PotatoEvalError:
            return _literal(value)
    return value


def _literal(source: str) -> Any:
    if len(source) > _MAX_REPR_CHARS or source.lstrip().startswith('"'):
        return source
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Such as an invalid escape, which is not the user's concern.
            return to_json_value(ast.literal_eval(source.strip()))
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError, OverflowError):
        return source
