"""A vendor-neutral span record, and merging several records of the same span."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.jsonvalues import digest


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
