"""Candidate metrics, a person's decisions on them, and the rubric that the confirmed ones make."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pytest_potato_eval.errors import ConflictError, NotFoundError, PotatoEvalError, did_you_mean
from pytest_potato_eval.records import now
from pytest_potato_eval.store import Store
from pytest_potato_eval.store.collections import TypedCollection
from pytest_potato_eval.store.documents import one_of, typed
from pytest_potato_eval.text import printable

PENDING, CONFIRMED, DISCARDED = STATUSES = ("pending", "confirmed", "discarded")


@dataclass(frozen=True, kw_only=True)
class Quote:
    text: str
    item: str
    annotator: str


@dataclass(frozen=True, kw_only=True)
class Candidate:
    id: str
    """A hash of the wording, so that a decision applies only to the text that the person saw."""
    scheme: str
    name: str
    definition: str
    count: int
    """How many comments raise it."""
    quotes: tuple[Quote, ...]
    status: str = PENDING
    decided_at: str = ""

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)


def _load(row: dict[str, Any]) -> Candidate:
    candidate = Candidate(**{**row, "quotes": tuple(Quote(**quote) for quote in row["quotes"])})
    for text in (candidate.id, candidate.scheme, candidate.name, candidate.definition):
        typed(text, str)
    typed(candidate.count, int)
    one_of(candidate.status, STATUSES)
    return candidate


_CANDIDATES = TypedCollection("induced-metrics", _load, Candidate.to_json)


def list_candidates(store: Store, scheme: str | None = None) -> list[Candidate]:
    """By scheme, and the most often raised first."""
    found = [
        candidate for candidate in _CANDIDATES.read(store.collections) if scheme in (None, candidate.scheme)
    ]
    return sorted(found, key=lambda candidate: (candidate.scheme, -candidate.count, candidate.name))


def renew(store: Store, scheme: str, fresh: Sequence[Candidate]) -> None:
    """Replace the scheme's pending candidates. Decided ones only get new counts and quotes."""
    unseen = {candidate.name.casefold(): candidate for candidate in fresh}
    with _CANDIDATES.edit(store.collections) as stored:
        stored[:] = [old for old in stored if old.scheme != scheme or old.status != PENDING]
        for index, old in enumerate(stored):
            if old.scheme == scheme and (new := unseen.pop(old.name.casefold(), None)):
                stored[index] = dataclasses.replace(old, count=new.count, quotes=new.quotes)
        stored.extend(unseen.values())


def decide(store: Store, refs: Sequence[str], status: str, definition: str | None = None) -> list[Candidate]:
    """Confirm or discard candidates, each by id or name. `definition` rewords a single one."""
    changes: dict[str, Any] = {"status": status, "decided_at": now()}
    if definition is not None:
        if len(refs) != 1 or not definition.strip():
            raise PotatoEvalError("A new definition must have some words, and be for one metric.")
        changes["definition"] = " ".join(definition.split())
    with _CANDIDATES.edit(store.collections) as stored:
        places = dict.fromkeys(_index_of(stored, ref) for ref in refs)
        for place in places:
            stored[place] = dataclasses.replace(stored[place], **changes)
    return [stored[place] for place in places]


def rubric(candidates: Sequence[Candidate]) -> str:
    """Entries for a suite's `evaluators`, one a scheme, in YAML. Empty where nothing is confirmed."""
    import yaml

    requirements: dict[str, list[str]] = {}
    # Not by count: an order that moved with new comments would be a change in the judge's settings.
    for candidate in sorted(candidates, key=lambda candidate: (candidate.scheme, candidate.name)):
        if candidate.status == CONFIRMED:
            key = re.sub(r"\W+", "_", f"{candidate.scheme} rubric").lstrip("_")
            requirements.setdefault(key, []).append(printable(f"{candidate.name}: {candidate.definition}"))
    entries = [
        {"name": "agent_as_judge", "key": key, "params": {"requirements": texts}}
        for key, texts in requirements.items()
    ]
    return yaml.safe_dump(entries, allow_unicode=True, sort_keys=False, width=10_000) if entries else ""


def _index_of(stored: Sequence[Candidate], ref: str) -> int:
    places = [index for index, one in enumerate(stored) if ref.casefold() in (one.id, one.name.casefold())]
    if not places:
        known = [text for one in stored for text in (one.id, one.name)]
        raise NotFoundError(f"There is no candidate metric {ref!r}.{did_you_mean(ref, known)}")
    if len(places) > 1:
        ids = ", ".join(stored[place].id for place in places)
        raise ConflictError(f"Several schemes have a metric called {ref!r}. Give its id: {ids}.")
    return places[0]
