"""Saying what the examples that fell have in common. A hint never changes a verdict."""

from __future__ import annotations

import contextlib
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pytest_potato_eval.datasets.selection import fold
from pytest_potato_eval.errors import UnscorableError
from pytest_potato_eval.gate.verdicts import Hint
from pytest_potato_eval.outputs.calls import ToolCall
from pytest_potato_eval.outputs.reading import read_json
from pytest_potato_eval.records import Example
from pytest_potato_eval.text import as_text, one_line, shown

_LEVEL = 0.002  # The chance that noise alone gives any hint of one kind.
_LEAST_COUNT, _LEAST_SHARE = 4, 0.3
_MOST_HINTS = 4
_DEEPEST_KEY = 2
_TURN = re.compile(r"turn \d+")


@dataclass(frozen=True)
class PairedExample:
    """One paired example. The tools are None where the output is no trajectory."""

    example: Example
    old_tools: frozenset[str] | None
    new_tools: frozenset[str] | None
    old_comment: str
    comment: str

    @property
    def tool_changes(self) -> list[str]:
        if self.old_tools is None or self.new_tools is None:
            return []
        lost, gained = self.old_tools - self.new_tools, self.new_tools - self.old_tools
        return [*(f"no longer call {t}" for t in sorted(lost)), *(f"now call {t}" for t in sorted(gained))]


def tools_in(outputs: Any) -> frozenset[str] | None:
    if isinstance(outputs, dict | list):
        with contextlib.suppress(UnscorableError):
            return frozenset(step.name for step in read_json(outputs).steps() if isinstance(step, ToolCall))
    return None


def hints(
    fallen: Sequence[PairedExample], steady: Sequence[PairedExample], missed_before: Sequence[PairedExample]
) -> tuple[Hint, ...]:
    """Each trait that is far more common among the fallen examples than chance allows.

    `steady` are the examples that could have fallen and did not. Every miss has a comment, so comments are
    set against those of `missed_before`, the examples that the baseline missed.
    """
    lengths = sorted(len(as_text(case.example.inputs)) for case in (*fallen, *steady))

    references = [case.example.reference_outputs for case in (*fallen, *steady, *missed_before)]
    is_shared = all(reference == references[0] for reference in references)
    shared = "".join(
        f"{as_text(one)} {shown(one)}" for one in references[:1] if is_shared and one is not None
    )

    def of_example(case: PairedExample) -> set[str]:
        return {*_metadata(case.example.metadata), *_length(len(as_text(case.example.inputs)), lengths)}

    found = [
        *_concentrated([set(c.tool_changes) for c in fallen], [set(c.tool_changes) for c in steady]),
        *_concentrated(list(map(of_example, fallen)), list(map(of_example, steady)), with_others=True),
        *_concentrated(
            [_phrases(c.comment, shared) for c in fallen],
            [_phrases(c.old_comment, shared) for c in missed_before],
            quoted=True,
        ),
    ]
    return tuple(found[:_MOST_HINTS])


def _concentrated(
    fallen: Sequence[set[str]], others: Sequence[set[str]], *, with_others: bool = False, quoted: bool = False
) -> Iterator[Hint]:
    """The two strongest traits. A `quoted` comment that most of the fallen share needs no others to beat."""
    among_fallen = Counter(trait for traits in fallen for trait in traits)
    among_others = Counter(trait for traits in others for trait in traits)
    tested = sum(count >= _LEAST_COUNT for count in (among_fallen + among_others).values())
    found = []
    for trait, count in among_fallen.items():
        if count >= max(_LEAST_COUNT, _LEAST_SHARE * len(fallen)):
            chance = _fisher(count, len(fallen), among_others[trait], len(others))
            stands_alone = not with_others and not among_others[trait] and 2 * count > len(fallen)
            if chance * tested <= _LEVEL or (stands_alone and (quoted or not others)):
                found.append((chance, -count, -len(trait), trait))
    named: list[set[int]] = []
    for *_, trait in sorted(found):
        holders = {index for index, traits in enumerate(fallen) if trait in traits}
        if len(named) < 2 and (holders not in named or not (with_others or quoted)):
            named.append(holders)
            rest = (
                f", against {among_others[trait]:,} of {len(others):,} that did not fall"
                if with_others
                else ""
            )
            who = f"{len(holders):,} of the {len(fallen):,} that fell"
            yield Hint(f"{who} have the comment: {trait}", trait) if quoted else Hint(f"{who} {trait}{rest}")


def _fisher(count: int, size: int, other_count: int, other_size: int) -> float:
    """The one-sided p-value of Fisher's exact test that the first group has the trait more often."""
    total = count + other_count
    ways = sum(
        math.comb(size, k) * math.comb(other_size, total - k) for k in range(count, min(size, total) + 1)
    )
    return ways / math.comb(size + other_size, total)


def _metadata(metadata: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for name, value in metadata.items():
        key = f"{prefix}{name}"
        if isinstance(value, Mapping) and key.count(".") < _DEEPEST_KEY:
            yield from _metadata(value, f"{key}.")
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, str | int) and len(text := as_text(item)) <= 80:
                yield f"have {one_line(key, 60)}={one_line(fold(key, text))}"


def _length(length: int, lengths: Sequence[int]) -> Iterator[str]:
    """A length counts only where it sets inputs well apart, and not by a digit or two."""
    for share in (0.25, 0.5, 0.75):
        bound = lengths[int(share * (len(lengths) - 1))]
        if lengths[-1] >= 1.5 * lengths[0] and bound < lengths[-1]:
            yield f"have an input of {'over' if length > bound else 'at most'} {bound:,} characters"


def _phrases(comment: str, shared_reference: str) -> set[str]:
    """The parts of an evaluator's comment that other comments may repeat word for word."""
    comment = re.sub(r"(?<=extra call )\d+, |\b(?<!extra )call \d+, ", "", comment)
    parts = [part.strip(" .") for part in re.split(r"; |: |, (?=got )|\. ", comment)]
    parts += re.findall(r"\b(?:extra|missing) call [^\s(]+", comment)  # Arguments differ between examples.
    turn = next(filter(_TURN.fullmatch, parts), "")
    telling = [
        one_line(part, 100)
        for part in parts
        if len(part) > 3 and not _TURN.fullmatch(part) and not _only_quotes(part, shared_reference)
    ]
    # A conversation's turn is no cause, so it is named only together with one.
    return {f"{where}{part}" for part in telling for where in ("", turn and f"{turn}: ")}


def _only_quotes(part: str, reference: str) -> bool:
    """Whether a part of a comment says nothing but what the reference is."""
    pieces = re.sub(r"^expected (to find )?", "", part).split("...")
    return bool(reference) and all(piece.strip(' "') in reference for piece in pieces)
