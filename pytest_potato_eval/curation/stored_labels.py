"""The stored labels."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pytest_potato_eval.curation.schemes import LabelError, Scheme, Value, configured_schemes, find_scheme
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.store import Store

_COLLECTION = "review-labels"


class Label(NamedTuple):
    item: str
    """The id of an instance in the review queue, or of an example."""
    annotator: str
    scheme: str
    value: Value
    at: str | None = None
    seconds: float | None = None
    """The time spent on the instance as a whole. An imported label has neither this nor `at`."""


def stored_labels(store: Store) -> list[Label]:
    return store.collections.records(_COLLECTION, lambda row: Label(**row))


def put_labels(store: Store, labels: Sequence[Label]) -> int:
    """Store labels, replacing earlier ones with the same item, annotator and scheme. Return how many.

    Importing a file twice therefore changes nothing, while repeated labels within one file are all kept.
    """
    given = {label[:3] for label in labels}
    with store.collections.edit(_COLLECTION) as rows:
        with store.collections.checking(_COLLECTION):
            kept = [row for row in rows if (row["item"], row["annotator"], row["scheme"]) not in given]
        replaced = len(rows) - len(kept)
        rows[:] = kept
        rows.extend({k: v for k, v in label._asdict().items() if v is not None} for label in labels)
    return replaced


def labels_by_scheme(project: Project) -> dict[Scheme, list[Label]]:
    """Every scheme that potato.yaml or a stored label names, with its labels as the scheme now reads them."""
    schemes = configured_schemes(project.config)
    groups = group_by_scheme(stored_labels(project.store))
    found = {
        scheme: [_reread(label, scheme) for label in groups.pop(name, [])] for name, scheme in schemes.items()
    }
    return found | {Scheme(name=name, required=False): labels for name, labels in groups.items()}


def comments(project: Project, scheme: str) -> list[Label]:
    """What annotators wrote under one free-text scheme, oldest first. Each `value` is text."""
    groups = labels_by_scheme(project)
    found = find_scheme({known.name: known for known in groups}, scheme)
    if found.type == "number" or found.choices:
        raise PotatoEvalError(f"The scheme {scheme!r} is a {found.type}, not free text.")
    return [label._replace(value=str(label.value)) for label in groups[found]]


def group_by_scheme(labels: Iterable[Label]) -> dict[str, list[Label]]:
    groups: dict[str, list[Label]] = {}
    for label in labels:
        groups.setdefault(label.scheme, []).append(label)
    return groups


def _reread(label: Label, scheme: Scheme) -> Label:
    """Parse a stored label under the scheme's current definition. A choice since removed still counts."""
    unbounded = Scheme(name=scheme.name, type=scheme.type)
    for reader in (scheme, unbounded):
        try:
            value = reader.parse(label.value)
        except LabelError:
            continue
        return label if value == label.value else label._replace(value=value)
    raise PotatoEvalError(
        f"potato.yaml makes {scheme.name!r} a number, but {label.annotator} labelled {label.item} "
        f"{label.value!r:.60}. Give the new scheme another name."
    )
