"""Ids for rows that have none."""

from __future__ import annotations

import dataclasses
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence

from pytest_potato_eval.files.shape import free_id
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.records import Example

_MADE = re.compile(r"ex-[0-9a-f]{12}(-\d+)?")


def separate_twins(examples: list[Example], unnamed: Sequence[int], taken: Collection[str]) -> None:
    """Number the rows at `unnamed` that share a made id, by their content and not by their order."""
    ids = {examples[index].id for index in unnamed}
    if len(ids) == len(unnamed) and ids.isdisjoint(taken):
        return
    groups = defaultdict(list)
    for index in unnamed:
        groups[examples[index].id].append(index)
    for base, group in groups.items():
        if len(group) == 1 and base not in taken:
            continue
        group.sort(key=lambda index: (_description(examples[index]), examples[index].split))
        numbered = (f"{base}-{number}" for number in range(2, len(group) + len(taken) + 2))
        free = (name for names in ([base], numbered) for name in names if name not in taken)
        for index, name in zip(group, free, strict=False):
            examples[index] = dataclasses.replace(examples[index], id=name)


def keep_ids(
    examples: Sequence[Example], unnamed: Collection[int], stored: Sequence[Example]
) -> list[Example]:
    """Give each row at `unnamed` the made id of the stored example that it continues.

    So a corrected answer updates its example, where its own id would add a second beside the wrong one.
    """
    result = list(examples)
    if not unnamed or not stored:
        return result
    waiting = list(unnamed)
    taken = {example.id for example in examples} - {examples[index].id for index in waiting}
    candidates = [example for example in stored if _MADE.fullmatch(example.id)]
    for likeness in _LIKENESSES:
        if not waiting:
            break
        offers: dict[object, dict[str, None]] = defaultdict(dict)  # Ordered sets; the last is the oldest.
        for example in reversed(candidates):
            if example.id not in taken:
                offers[likeness(example)][example.id] = None
        unmatched = []
        for index in waiting:
            if ids := offers.get(likeness(examples[index])):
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


def _description(example: Example) -> str:
    """What tells twins apart, less what changes from run to run or is assigned later."""
    return digest({key: value for key, value in example.metadata.items() if key not in ("outputs", "split")})


# From the closest match to the loosest.
_LIKENESSES: tuple[Callable[[Example], object], ...] = (
    lambda e: digest([e.inputs, e.reference_outputs, {**e.metadata, "split": None}]),
    lambda e: (e.fingerprint(), _description(e)),
    Example.fingerprint,
    lambda e: (digest(e.inputs), _description(e)),
    lambda e: digest([e.inputs, e.metadata.get("context")]),  # "Summarise", of another document, is new.
)
