"""The instances to review: added examples, and ingested traces whose input is known."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pytest_potato_eval.curation.labels import stored_labels
from pytest_potato_eval.curation.traces import inbox
from pytest_potato_eval.curation.traces.assembly import RULES, Harvest
from pytest_potato_eval.curation.traces.spans import TraceSpan, number
from pytest_potato_eval.datasets.changes import Changes, diff
from pytest_potato_eval.errors import ConflictError, NotFoundError, PotatoEvalError, did_you_mean
from pytest_potato_eval.files.tables import column_key
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.records import Example
from pytest_potato_eval.store import Store
from pytest_potato_eval.store.documents import report_as_damaged
from pytest_potato_eval.text import one_line

_COLLECTION = "review-instances"
_PRIORITY_COLUMNS = ("triagepriority", "priority")


@dataclass(frozen=True, kw_only=True)
class Instance:
    id: str
    source: str
    """`file`, `experiment`, or a trace's format."""
    is_trace: bool = False
    priority: float = 0
    reason: str | None = None
    """The triage rule that gave a trace its priority."""


def list_instances(project: Project) -> list[Instance]:
    """All instances in order of arrival, with added examples before traces."""
    triage = Harvest(errors=True, **project.config.section("review").get("triage", {}))
    with report_as_damaged(f"The review queue in {project.store.path}"):
        added = [
            Instance(id=row["example"]["id"], source=row["source"], priority=row["priority"])
            for row in project.store.collections.read(_COLLECTION)
        ]
        traces = [_trace(row, triage) for row in inbox.listed_traces(project.store) if not row.get("waiting")]
    return added + traces


def instance_examples(store: Store, ids: Sequence[str]) -> list[Example]:
    """The content of instances, in the order asked for."""
    added = _added(store)
    traces = {row["id"] for row in inbox.listed_traces(store) if not row.get("waiting")}
    if missing := [name for name in ids if name not in added and name not in traces]:
        more = f" Nor {len(missing) - 1:,} more of those given." if len(missing) > 1 else ""
        hint = did_you_mean(missing[0], [*added, *traces]) if len(added) + len(traces) < 10_000 else ""
        raise NotFoundError(f"The review queue has no instance {missing[0]!r}.{more}{hint}")
    found = {example.id: example for example in inbox.trace_examples(store, [i for i in ids if i in traces])}
    return [added.get(name) or found[name] for name in ids]


def add_examples(store: Store, examples: Sequence[Example], source: str) -> Changes:
    """Add or update instances by id. Changing the inputs or outputs of a labelled one is an error."""
    rows = {e.id: {"source": source, "priority": _priority(e), "example": e.to_json()} for e in examples}
    with store.lock():
        before = _added(store)
        _refuse_taken(rows, [row["id"] for row in inbox.listed_traces(store)], "an ingested trace")
        labelled = {label.item for label in stored_labels(store)}
        for example in examples:
            if example.id in labelled and _content_digest(before.get(example.id, example)) != _content_digest(
                example
            ):
                raise ConflictError(
                    f"The instance {example.id!r} has labels, and these inputs or outputs are not the ones "
                    "that were labelled. Give the new one another id. Nothing was added."
                )
        with store.collections.edit(_COLLECTION) as stored:
            stored[:] = ({row["example"]["id"]: row for row in stored} | rows).values()
    return diff([before[name] for name in rows if name in before], examples)


def add_traces(store: Store, spans: Sequence[TraceSpan]) -> inbox.Receipt:
    with store.lock():
        _refuse_taken((span.trace for span in spans), _added(store), "an instance that is not a trace")
        return inbox.ingest(store, spans)


def _added(store: Store) -> dict[str, Example]:
    with report_as_damaged(f"The review queue in {store.path}"):
        return {
            row["example"]["id"]: Example.from_json(row["example"])
            for row in store.collections.read(_COLLECTION)
        }


def _trace(row: Mapping[str, Any], triage: Harvest) -> Instance:
    rule = triage.rule(row)
    priority = len(RULES) - RULES.index(rule) if rule else 0
    return Instance(id=row["id"], source=row["source"], is_trace=True, priority=priority, reason=rule)


def _priority(example: Example) -> float:
    """From the column `triage_priority`, or from a column `priority` that holds numbers."""
    columns = {column_key(name): value for name, value in example.metadata.items()}
    own, general = map(columns.get, _PRIORITY_COLUMNS)
    if own is not None and number(own) is None:
        raise PotatoEvalError(
            f"Instance {example.id!r}: triage_priority must be a number, not {one_line(own, 60)!r}."
        )
    return number(general if own is None else own) or 0


def _content_digest(example: Example) -> str:
    return digest([example.inputs, example.metadata.get("outputs")])


def _refuse_taken(ids: Iterable[str | None], taken: Iterable[str], holder: str) -> None:
    if clashes := sorted(set(taken).intersection(ids)):
        raise ConflictError(f"The id {clashes[0]!r} already belongs to {holder}. Nothing was added.")
