"""Metrics drawn from what annotators wrote, a person's decisions on them, and the rubric that results.

The model says which aspects of quality the comments mention, and groups those into themes. It only selects
and names: this module verifies its quotes and does the counting.
"""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pytest_potato_eval.curation.labels import Label, comments, labels_by_scheme
from pytest_potato_eval.errors import ConflictError, NotFoundError, PotatoEvalError, did_you_mean
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.llm.client import ModelClient
from pytest_potato_eval.llm.prompts import object_schema
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.records import now
from pytest_potato_eval.store import Store
from pytest_potato_eval.store.collections import TypedCollection
from pytest_potato_eval.store.documents import one_of, typed
from pytest_potato_eval.text import one_line, plural, printable

PENDING, CONFIRMED, DISCARDED = STATUSES = ("pending", "confirmed", "discarded")

COMMENTS_PER_CALL = 20
_COMMENT_CHARS = 2_000

_EXTRACT = """You read comments that annotators wrote about the outputs of an AI system.

List each aspect of quality that a comment praises or faults. A comment may have several, or none.
For each, give the comment's number, the words of that comment that show it, copied exactly, and the \
aspect: two to five plain words that would suit other outputs too, such as "cites its sources"."""

_GROUP = """You turn aspects of quality, drawn from annotators' comments on an AI system, into metrics.

Put the aspects that express one concern in one metric, and each aspect in at most one metric. For each \
metric, give the numbers of its aspects, a short name, and a definition: one sentence that is true of a \
good output, and that a judge can check from the task and the output alone."""

_WORDS = {"type": "string", "pattern": r"\S"}
_NUMBER = {"type": "integer"}
_ASPECT = object_schema({"comment": _NUMBER, "quote": {"type": "string"}, "aspect": _WORDS})
_METRIC = object_schema(
    {"aspects": {"type": "array", "items": _NUMBER}, "name": _WORDS, "definition": _WORDS}
)
_LOOKALIKES = str.maketrans("‘’“”–—", "''\"\"--")

MAX_COMMENTS = 500
MIN_COMMENTS = 2
_QUOTES = 5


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


def _renew(store: Store, scheme: str, fresh: Sequence[Candidate]) -> None:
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


class Mention(NamedTuple):
    comment: int
    """An index of the comments."""
    aspect: str
    quote: str


class Theme(NamedTuple):
    name: str
    definition: str
    mentions: list[Mention]


def _extract(client: ModelClient, comments: Sequence[str]) -> tuple[list[Mention], int]:
    """Return the mentions whose quotes are really in their comments, and the number that were not."""
    mentions, dropped = [], 0
    schema = object_schema({"aspects": {"type": "array", "items": _ASPECT}})
    for start in range(0, len(comments), COMMENTS_PER_CALL):
        batch = dict(enumerate(comments[start : start + COMMENTS_PER_CALL], 1))
        shown = [{"number": number, "text": text[:_COMMENT_CHARS]} for number, text in batch.items()]
        for given in client.ask_json(_EXTRACT, {"comments": shown}, schema).value["aspects"]:
            if quote := find_quote(given["quote"], batch.get(given["comment"], "")):
                aspect = one_line(given["aspect"], 100).casefold()
                mentions.append(Mention(start + int(given["comment"]) - 1, aspect, quote))
            else:
                dropped += 1
    return mentions, dropped


def _group(client: ModelClient, mentions: Sequence[Mention]) -> list[Theme]:
    """Group mentions into themes. Each mention is in at most one theme, and theme names are unique."""
    by_aspect: dict[str, list[Mention]] = {}
    for mention in mentions:
        by_aspect.setdefault(mention.aspect, []).append(mention)
    if not (unclaimed := dict(enumerate(by_aspect.values(), 1))):
        return []
    shown = [
        {"number": number, "aspect": own[0].aspect, "times": len(own), "quote": one_line(own[0].quote, 120)}
        for number, own in unclaimed.items()
    ]
    schema = object_schema({"metrics": {"type": "array", "items": _METRIC}})
    themes: dict[str, Theme] = {}
    for given in client.ask_json(_GROUP, {"aspects": shown}, schema).value["metrics"]:
        name = one_line(given["name"], 80)
        theme = themes.setdefault(name.casefold(), Theme(name, one_line(given["definition"], 2_000), []))
        theme.mentions.extend(mention for number in given["aspects"] for mention in unclaimed.pop(number, ()))
    return [theme for theme in themes.values() if theme.mentions]


def find_quote(quote: str, comment: str) -> str | None:
    """The comment's own text for the quote. Case, spacing and the style of quotation marks may differ."""
    words = quote.translate(_LOOKALIKES).strip().strip('"').rstrip(".…").split()
    if not any(character.isalnum() for word in words for character in word):
        return None
    # "helpful" is not a quote from "unhelpful". That holds only in scripts that are written with spaces.
    letter = r"[0-9A-Za-z\u00c0-\u052f]"
    whole = rf"(?<!{letter}(?={letter}))"
    pattern = whole + r"\s+".join(map(re.escape, words)) + whole
    found = re.search(pattern, comment.translate(_LOOKALIKES), re.IGNORECASE)
    return comment[found.start() : found.end()] if found else None


@dataclass(frozen=True, kw_only=True)
class Induction:
    scheme: str
    read: int
    """How many comments the model was given."""
    candidates: list[Candidate]
    """All that the scheme now has, with those that were decided earlier."""
    warnings: list[str]

    def to_json(self) -> dict[str, Any]:
        metrics = [candidate.to_json() for candidate in self.candidates]
        return {"schema": self.scheme, "comments": self.read, "metrics": metrics, "warnings": self.warnings}


def comment_counts(project: Project) -> dict[str, int]:
    """The number of comments under each free-text scheme in potato.yaml."""
    return {
        scheme.name: len(own) for scheme, own in labels_by_scheme(project).items() if scheme.type == "text"
    }


def induce(project: Project, scheme: str) -> Induction:
    """Induce and store candidate metrics. Nothing is stored unless every model call succeeds."""
    try:
        client = ModelClient.connect(project.models)
    except PotatoEvalError as error:
        raise PotatoEvalError(f"Metrics cannot be induced: {error}") from None
    written = [label for label in comments(project, scheme) if str(label.value).strip()]
    if len(written) < MIN_COMMENTS:
        raise PotatoEvalError(
            f"The scheme {scheme!r} has {plural(len(written), 'comment')}, and nothing can recur in that. "
            "Write some on the review page, or run `potato-eval labels import`."
        )
    read = written[-MAX_COMMENTS:]
    mentions, dropped = _extract(client, [str(label.value) for label in read])
    if dropped and not mentions:
        raise PotatoEvalError("None of the model's quotes is in the comments, so nothing was stored.")
    found = [_candidate(scheme, theme, read) for theme in _group(client, mentions)]
    recurring = [candidate for candidate in found if candidate.count >= MIN_COMMENTS]
    _renew(project.store, scheme, recurring)
    left_out = (
        (len(written) - len(read), "comment", f"only the newest {MAX_COMMENTS} are read"),
        (dropped, "aspect", "the quote is not in the comment"),
        (len(found) - len(recurring), "metric", "only one comment raises it"),
    )
    return Induction(
        scheme=scheme,
        read=len(read),
        candidates=list_candidates(project.store, scheme),
        warnings=[f"Left out {plural(count, noun)}: {why}." for count, noun, why in left_out if count],
    )


def _candidate(scheme: str, theme: Theme, read: Sequence[Label]) -> Candidate:
    quoted = {mention.comment: mention.quote for mention in sorted(theme.mentions)}
    distinct: dict[str, Quote] = {}
    for index, text in quoted.items():
        distinct.setdefault(
            text.casefold(), Quote(text=text, item=read[index].item, annotator=read[index].annotator)
        )
    return Candidate(
        id=digest([scheme, theme.name, theme.definition])[:8],
        scheme=scheme,
        name=theme.name,
        definition=theme.definition,
        count=len(quoted),
        quotes=tuple(distinct.values())[:_QUOTES],
    )
