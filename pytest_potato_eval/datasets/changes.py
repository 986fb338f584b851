"""Changes to a dataset's examples: finding them, and making them from an imported file or from flags."""

from __future__ import annotations

import copy
import dataclasses
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pytest_potato_eval.datasets.example_files import Imported, metadata_digest
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.files.jsonrows import parse_json
from pytest_potato_eval.files.shape import free_id, inherited_split
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.records import Example

_GENERATED_ID = re.compile(r"ex-[0-9a-f]{12}(-\d+)?")


class FieldChange(NamedTuple):
    field: str
    """A dotted path, such as `metadata.tags.tier`."""
    before: Any
    after: Any


class Changed(NamedTuple):
    id: str
    fields: list[FieldChange]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Changes:
    added: list[Example]
    removed: list[Example]
    changed: list[Changed]
    unchanged: int

    def summary(self) -> str:
        return (
            f"{len(self.added):,} added, {len(self.changed):,} changed, "
            f"{len(self.removed):,} removed, {self.unchanged:,} unchanged"
        )

    def to_json(self) -> dict[str, Any]:
        return {
            "added": [example.to_json() for example in self.added],
            "removed": [example.to_json() for example in self.removed],
            "changed": [{"id": c.id, "fields": [f._asdict() for f in c.fields]} for c in self.changed],
            "unchanged": self.unchanged,
        }


def diff(before: Iterable[Example], after: Iterable[Example]) -> Changes:
    """Examples are matched by id. Their order, and the order of their keys, is no change."""
    old = {example.id: example for example in before}
    added, changed, unchanged = [], [], 0
    for example in after:
        if (previous := old.pop(example.id, None)) is None:
            added.append(example)
        elif fields := list(_differences(previous.to_json(), example.to_json(), "")):
            changed.append(Changed(example.id, fields))
        else:
            unchanged += 1
    return Changes(added=added, removed=list(old.values()), changed=changed, unchanged=unchanged)


def _differences(before: Any, after: Any, path: str) -> Iterator[FieldChange]:
    # == treats 1 and true as equal. repr tells them apart quickly, and digest also ignores key order.
    if before == after and (repr(before) == repr(after) or digest(before) == digest(after)):
        return
    if not (isinstance(before, dict) and isinstance(after, dict)):
        yield FieldChange(path, before, after)
        return
    for key in before | after:
        inner = f"{path}.{key}" if path else key
        if key in before and key in after:
            yield from _differences(before[key], after[key], inner)
        else:
            yield FieldChange(inner, before.get(key), after.get(key))


def merge(imported: Imported, stored: Sequence[Example], *, replace: bool) -> tuple[list[Example], Changes]:
    """The file's examples with their stored ids and splits, and how they differ from the stored ones."""
    if not stored:
        return imported.examples, Changes(added=imported.examples, removed=[], changed=[], unchanged=0)
    by_id = {example.id: example for example in stored}
    examples = _reuse_stored_ids(imported.examples, imported.unnamed, stored)
    for index, example in enumerate(examples):
        if (old := by_id.get(example.id)) and (kept := inherited_split(old.to_json(), example.to_json())):
            examples[index] = dataclasses.replace(example, **kept)
    changes = diff(stored, examples)
    if not replace:
        changes = dataclasses.replace(changes, removed=[], unchanged=changes.unchanged + len(changes.removed))
    return examples, changes


def _reuse_stored_ids(
    examples: Sequence[Example], unnamed: Collection[int], stored: Sequence[Example]
) -> list[Example]:
    """Give each row without an id the generated id of the stored example that it most resembles.

    A generated id is a hash of the content. Without this step, correcting a reference would add a second
    example and leave the wrong one in place. `unnamed` holds the indexes of the rows without ids.
    """
    result = list(examples)
    if not unnamed:
        return result
    waiting = list(unnamed)
    taken = {example.id for example in examples} - {examples[index].id for index in waiting}
    candidates = [example for example in stored if _GENERATED_ID.fullmatch(example.id)]
    for match_key in _MATCH_KEYS:
        if not waiting:
            break
        stored_ids: dict[object, dict[str, None]] = defaultdict(dict)  # Ordered sets; the last is the oldest.
        for example in reversed(candidates):
            if example.id not in taken:
                stored_ids[match_key(example)][example.id] = None
        unmatched = []
        for index in waiting:
            if ids := stored_ids.get(match_key(examples[index])):
                name = examples[index].id if examples[index].id in ids else ids.popitem()[0]
                ids.pop(name, None)
                _rename(result, index, name, taken)
            else:
                unmatched.append(index)
        waiting = unmatched
    taken.update(example.id for example in stored)
    for index in waiting:
        _rename(result, index, free_id(examples[index].id, taken), taken)
    return result


def _rename(examples: list[Example], index: int, name: str, taken: set[str]) -> None:
    taken.add(name)
    if examples[index].id != name:
        examples[index] = dataclasses.replace(examples[index], id=name)


# Ways to match a row with a stored example, tried in order from the strictest to the loosest.
_MATCH_KEYS: tuple[Callable[[Example], object], ...] = (
    lambda e: digest([e.inputs, e.reference_outputs, {**e.metadata, "split": None}]),
    lambda e: (e.fingerprint(), metadata_digest(e)),
    Example.fingerprint,
    lambda e: (digest(e.inputs), metadata_digest(e)),
    lambda e: digest([e.inputs, e.metadata.get("context")]),  # Another context is another example.
)


def given_fields(example: str | None, flags: Mapping[str, str | None]) -> dict[str, Any]:
    """Parse the JSON of `--example`, then override its fields with the flags that were given."""
    fields = {} if example is None else parse_json(example, "--example")
    if not isinstance(fields, dict):
        raise PotatoEvalError('--example takes a JSON object, such as {"inputs": {"city": "Lima"}}.')
    return fields | {field: value for field, value in flags.items() if value is not None}


def with_metadata(fields: dict[str, Any], pairs: Sequence[str], current: Mapping[str, Any]) -> dict[str, Any]:
    """The fields with each dotted KEY=VALUE set in their metadata, or else in the `current` metadata."""
    if not pairs:
        return fields
    # The store restores the old split's marker unless a new split is given.
    metadata = copy.deepcopy(fields.get("metadata") or {k: v for k, v in current.items() if k != "split"})
    for pair in pairs:
        key, equals, value = pair.partition("=")
        *parents, last = parts = key.strip().split(".")
        if not equals or not all(parts):
            raise PotatoEvalError(f"{pair!r} is not KEY=VALUE, as in tags.tier=smoke.")
        holder = metadata
        for parent in parents:
            holder = holder.setdefault(parent, {}) if isinstance(holder, dict) else None
        if not isinstance(holder, dict):
            raise PotatoEvalError(
                f"{key} cannot be set: {'.'.join(['metadata', *parents])} is not an object."
            )
        holder[last] = value
    return {**fields, "metadata": metadata}
