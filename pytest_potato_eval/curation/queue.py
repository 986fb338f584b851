"""Assigning instances to annotators. Changes hold the store's lock, so annotators can work at once."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any, NamedTuple

from pytest_potato_eval.curation.instances import Instance, list_instances
from pytest_potato_eval.curation.labels import (
    Label,
    LabelError,
    Scheme,
    Value,
    configured_schemes,
    put_labels,
    stored_labels,
)
from pytest_potato_eval.curation.trace_rules import queued
from pytest_potato_eval.errors import ConflictError, PotatoEvalError
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.records import now
from pytest_potato_eval.store import Store

_ASSIGNMENTS = "review-assignments"
_PAUSE = "review-pause"
_MAX_NAME_CHARS = 100
# After this long an instance is offered to others too. Whoever holds it may still save.
_HOLD_SECONDS = 3600


class Assignment(NamedTuple):
    annotator: str
    item: str
    at: str
    skipped: bool = False

    @property
    def age(self) -> float:
        return max(0, (datetime.fromisoformat(now()) - datetime.fromisoformat(self.at)).total_seconds())


class Queue:
    """A snapshot of the review queue."""

    def __init__(self, project: Project) -> None:
        self.schemes = configured_schemes(project.config)
        self.wanted: int = project.config.section("review").get("labels_per_instance", 1)
        self.paused = bool(project.store.collections.read(_PAUSE))
        # Assignments are read first: a save in between then shows as a label, and never as neither.
        assignments = project.store.collections.records(_ASSIGNMENTS, lambda row: Assignment(**row))
        self.labels = stored_labels(project.store)
        self.instances = sorted(_instances(project), key=lambda instance: -instance.priority)
        self._required = [name for name, scheme in self.schemes.items() if scheme.required]
        self._given: dict[str, dict[str, set[str]]] = {}
        for label in self.labels:
            self._given.setdefault(label.item, {}).setdefault(label.scheme, set()).add(label.annotator)
        self.skips = [one for one in assignments if one.skipped]
        self.assignments = [
            one for one in assignments if not (one.skipped or self.has_done(one.annotator, one.item))
        ]

    def annotators(self, item: str) -> set[str]:
        return set().union(*self._given.get(item, {}).values())

    def missing(self, item: str) -> int:
        """How many more annotators the instance needs, under the required scheme that has fewest."""
        return max(0, self.wanted - min(map(len, self._groups(item))))

    def has_done(self, annotator: str, item: str) -> bool:
        return all(annotator in group for group in self._groups(item))

    def held_by(self, annotator: str) -> Assignment | None:
        return next((one for one in self.assignments if one.annotator == annotator), None)

    def open_to(self, annotator: str) -> list[Instance]:
        """What the annotator could be given, highest priority first."""
        others = [one for one in self.assignments if one.annotator != annotator]
        held = Counter(one.item for one in others if one.age < _HOLD_SECONDS)
        skipped = {one.item for one in self.skips if one.annotator == annotator}
        return [
            instance
            for instance in self.instances
            if self.missing(instance.id) > held[instance.id]
            and instance.id not in skipped
            and not self.has_done(annotator, instance.id)
        ]

    def _groups(self, item: str) -> list[set[str]]:
        given = self._given.get(item, {})
        return [given.get(name, set()) for name in self._required] or [self.annotators(item)]


def annotator_name(given: str) -> str:
    name = " ".join(unicodedata.normalize("NFC", given).split())
    if not 0 < len(name) <= _MAX_NAME_CHARS or not name.isprintable():
        raise PotatoEvalError(f"An annotator needs a name of 1 to {_MAX_NAME_CHARS} printable characters.")
    return name


def assign(project: Project, annotator: str) -> str | None:
    """Return the annotator's current instance id, or assign a new one. None if nothing is available."""
    with project.store.lock():
        queue = Queue(project)
        if not queue.schemes:
            raise PotatoEvalError("There is nothing to ask yet. Set review.schemes in potato.yaml.")
        held = queue.held_by(annotator)
        if held and held.age < _HOLD_SECONDS:
            return held.item
        if not held and (queue.paused or not queue.open_to(annotator)):
            return None
        item = held.item if held else queue.open_to(annotator)[0].id  # After a break, the clock starts again.
        _replace(project.store, annotator, Assignment(annotator, item, now()))
    return item


def save(project: Project, annotator: str, item: str, answers: Mapping[str, Any]) -> None:
    """Store an annotator's answers, by scheme, for the instance that they hold."""
    with project.store.lock():
        queue = Queue(project)
        values = _checked(queue.schemes, answers)
        held = queue.held_by(annotator)
        if held is None or held.item != item:
            stored = {one.scheme: one.value for one in queue.labels if one[:2] == (item, annotator)}
            if values.items() <= stored.items():
                return  # The same form, sent twice.
            raise ConflictError(
                f"The instance {item!r} is not assigned to {annotator}, so nothing was saved."
            )
        at, seconds = now(), round(held.age, 1)
        put_labels(project.store, [Label(item, annotator, *answer, at, seconds) for answer in values.items()])
        _replace(project.store, annotator, None)


def skip(project: Project, annotator: str, item: str) -> None:
    """Hand an instance back. It is offered to others, and never again to this annotator."""
    with project.store.lock():
        if (held := Queue(project).held_by(annotator)) and held.item == item:
            _replace(project.store, annotator, held._replace(skipped=True))


def set_paused(store: Store, paused: bool) -> None:
    with store.collections.edit(_PAUSE) as rows:
        rows[:] = (rows or [{"paused_at": now()}]) if paused else []


def _checked(schemes: Mapping[str, Scheme], answers: Mapping[str, Any]) -> dict[str, Value]:
    values = {}
    for name, scheme in schemes.items():
        if str(answer := answers.get(name, "")).strip():
            values[name] = scheme.parse(answer)
        elif scheme.required:
            raise LabelError(f"{name} needs an answer")
    if not values:
        raise LabelError("at least one question needs an answer")
    return values


def _instances(project: Project) -> list[Instance]:
    """All instances. One that an automation rule has queued takes that rule's priority and reason."""
    rows = queued(project.store)
    return [
        replace(one, priority=row["priority"], reason=row["detail"]) if (row := rows.get(one.id)) else one
        for one in list_instances(project)
    ]


def _replace(store: Store, annotator: str, assignment: Assignment | None) -> None:
    """Replace the annotator's current assignment, of which there is at most one. Skips are kept."""
    with store.collections.edit(_ASSIGNMENTS) as rows:
        rows[:] = [row for row in rows if row["skipped"] or row["annotator"] != annotator]
        rows.extend([assignment._asdict()] if assignment else [])
