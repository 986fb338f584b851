"""Ingested traces. Deliveries may split a trace, come in any order and be repeated.

So every distinct record is kept, and a trace is put together afresh whenever it is read. The records are
spread over many collections, so that a delivery rewrites only a few; one small index lists the traces.
"""

from __future__ import annotations

import contextlib
import json
import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from pytest_potato_eval.curation.traces.assembly import assemble
from pytest_potato_eval.curation.traces.spans import TraceSpan, by_trace, place
from pytest_potato_eval.files.atomic import write_atomic
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.records import Example, now
from pytest_potato_eval.store import Store
from pytest_potato_eval.store.documents import report_as_damaged
from pytest_potato_eval.text import one_line

_INDEX = "traces"
_RECORDS = "trace-records-"
_STRAYS = "trace-strays"
_LISTED = ("source", "name", "started_at", "latency", "scores", "spans", "partial")


class Arrivals:
    """Local notes of when traces arrived. The rules have yet to see those in `pending`, and `changed` has
    each change.

    A delivery writes them before its traces, under the store's lock. So after a crash a note may name a trace
    that was never stored, but no stored trace lacks its note.
    """

    def __init__(self, store: Store, kind: Literal["pending", "changed"]) -> None:
        self._store = store
        self.path: Path = store.scratch("arrivals", create=False) / f"{kind}.json"

    def read(self) -> dict[str, float]:
        if not self.path.exists():
            return {}
        with report_as_damaged(str(self.path)):
            return dict(json.loads(self.path.read_bytes()))

    def note(self, ids: Iterable[str]) -> None:
        if new := dict.fromkeys(ids, time.time()):
            with self._store.lock():
                write_atomic(self.path, json.dumps(self.read() | new))

    def forget(self, notes: Mapping[str, float]) -> None:
        """Remove these notes, except where the trace has arrived again since they were read."""
        if notes:
            with self._store.lock():
                kept = {trace: at for trace, at in self.read().items() if notes.get(trace) != at}
                write_atomic(self.path, json.dumps(kept))


@dataclass
class Receipt:
    """The ids of the traces in a delivery, by what became of them."""

    added: list[str] = field(default_factory=list)
    updated: list[str] = field(default_factory=list)
    unchanged: list[str] = field(default_factory=list)
    waiting: list[str] = field(default_factory=list)
    """Stored, but not reviewable until a later delivery includes the trace's input."""


def listed_traces(store: Store) -> list[dict[str, Any]]:
    """Each trace's id, `received_at` and main facts, oldest first. `waiting` marks one with no task yet."""
    return store.collections.read(_INDEX)


def trace_examples(store: Store, ids: Sequence[str]) -> list[Example]:
    wanted = set(ids)
    rows = (row for bucket in sorted(set(map(_bucket, wanted))) for row in store.collections.read(bucket))
    traces = by_trace(_spans(store, (row for row in rows if row.get("trace") in wanted)))
    with report_as_damaged(f"The store {store.path}"):
        return [example for i in ids if i in traces and (example := assemble(i, traces[i]))]


def ingest(store: Store, spans: Sequence[TraceSpan]) -> Receipt:
    """Store a delivery. Every trace in it is put together before anything is written.

    Its traces are noted as pending, which is how the automation rules learn of them.
    """
    receipt = Receipt()
    # Edits are written in reverse, so the index never lists a trace whose records are not there.
    with store.lock(), contextlib.ExitStack() as edits:
        index = {row["id"]: row for row in listed_traces(store)}
        earlier = _spans(store, store.collections.read(_STRAYS))
        placed, strays = _placed(store, earlier, spans, index)
        if strays != earlier:
            edits.enter_context(store.collections.edit(_STRAYS))[:] = [span.to_json() for span in strays]
        listing = edits.enter_context(store.collections.edit(_INDEX))
        buckets: dict[str, list[dict[str, Any]]] = {}
        for trace, records in by_trace(placed).items():
            if (bucket := _bucket(trace)) not in buckets:
                buckets[bucket] = edits.enter_context(store.collections.edit(bucket))
            stored = _spans(store, (row for row in buckets[bucket] if row.get("trace") == trace))
            new = _distinct([*stored, *records])[len(stored) :]
            buckets[bucket].extend(span.to_json() for span in new)
            before = index.get(trace, {"waiting": True, "received_at": now()})
            index[trace] = {**_entry(trace, [*stored, *new]), "received_at": before["received_at"]}
            if index[trace].get("waiting"):
                receipt.waiting.append(trace)
            else:
                (
                    receipt.added if before.get("waiting") else receipt.updated if new else receipt.unchanged
                ).append(trace)
        listing[:] = index.values()
        Arrivals(store, "changed").note([*receipt.added, *receipt.updated, *receipt.waiting])
        Arrivals(store, "pending").note([*receipt.added, *receipt.updated, *receipt.unchanged])
    return receipt


def keep_only(store: Store, ids: Collection[str], strays_since: float) -> None:
    """Remove all other traces, and older spans of no trace. The index goes first, so a crash harms none."""
    with store.lock():
        with store.collections.edit(_INDEX) as rows:
            rows[:] = [row for row in rows if row["id"] in ids]
        for bucket in (f"{_RECORDS}{number:02x}" for number in range(256)):
            if any(row.get("trace") not in ids for row in store.collections.read(bucket)):
                with store.collections.edit(bucket) as rows:
                    rows[:] = [row for row in rows if row.get("trace") in ids]
        with store.collections.edit(_STRAYS) as rows:
            rows[:] = [row for row in rows if (row.get("end") or row.get("start") or 0) > strays_since]
        for notes in (Arrivals(store, "changed"), Arrivals(store, "pending")):
            notes.forget({trace: at for trace, at in notes.read().items() if trace not in ids})


def _placed(
    store: Store, earlier: list[TraceSpan], spans: Sequence[TraceSpan], traces: Iterable[str]
) -> tuple[list[TraceSpan], list[TraceSpan]]:
    """Assign spans to traces, searching the stored records only if a new span names no trace."""
    placed, strays = place([*earlier, *spans])
    if any(span not in earlier for span in strays):
        rows = (row for bucket in set(map(_bucket, traces)) for row in store.collections.read(bucket))
        found, strays = place(strays, {span.id: str(span.trace) for span in _spans(store, rows)})
        placed += found
    return placed, _distinct(strays)


def _entry(trace: str, spans: list[TraceSpan]) -> dict[str, Any]:
    if (example := assemble(trace, spans)) is None:
        return {"id": trace, "source": spans[0].source, "waiting": True}
    facts = example.metadata
    errors = [one_line(error) for error in facts["errors"][:3]]
    return {"id": trace, **{key: facts[key] for key in _LISTED if key in facts}, "errors": errors}


def _bucket(trace: str) -> str:
    """The name of the collection, one of 256, that holds this trace's records."""
    return f"{_RECORDS}{digest(trace)[:2]}"


def _spans(store: Store, rows: Iterable[dict[str, Any]]) -> list[TraceSpan]:
    with report_as_damaged(f"A collection of traces in {store.path}"):
        return [TraceSpan(**row) for row in rows]


def _distinct(spans: Iterable[TraceSpan]) -> list[TraceSpan]:
    return list({digest(span.to_json()): span for span in spans}.values())
