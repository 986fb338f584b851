"""Combining several annotators' labels into one answer per item."""

from __future__ import annotations

import statistics
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pytest_potato_eval.curation.labels import Label, Scheme, Value, plain_number
from pytest_potato_eval.errors import PotatoEvalError, did_you_mean

METHODS = ("majority", "dawid_skene")
_DIGITS = 6


class AgreedLabel(NamedTuple):
    label: Value
    confidence: float
    """Under Dawid-Skene the label's probability; otherwise its share of the votes."""
    tie: bool
    """Another label is as well supported. `label` is then the first of them in the scheme's order."""
    votes: dict[Value, int]

    @property
    def agreement(self) -> float:
        return round(self.votes.get(self.label, 0) / sum(self.votes.values()), _DIGITS)


@dataclass(frozen=True, kw_only=True)
class Consensus:
    method: str
    answers: dict[str, AgreedLabel]
    counts: dict[str, int]
    """How many labels each annotator gave."""
    reliability: dict[str, float]
    """The share of each annotator's labels that are right, going by the consensus."""
    priors: dict[Value, float] | None = None
    converged: bool = True

    def to_json(self) -> dict[str, Any]:
        fit = {"priors": self.priors, "converged": self.converged} if self.priors else {}
        return {
            "method": self.method,
            **fit,
            "items": [{"item": item, **answer._asdict()} for item, answer in self.answers.items()],
            "annotators": [
                {"annotator": name, "labels": count, "reliability": self.reliability[name]}
                for name, count in self.counts.items()
            ],
        }


def check_method(method: Any) -> str:
    if method not in METHODS:
        raise PotatoEvalError(f"Unknown aggregation method {method!r}.{did_you_mean(str(method), METHODS)}")
    return str(method)


def find_consensus(labels: Sequence[Label], scheme: Scheme, method: str = "majority") -> Consensus:
    """Compute each item's label. `method` applies to choices; numbers use the median, text the majority."""
    check_method(method)
    votes: dict[str, dict[Value, int]] = {}
    for label in labels:
        tally = votes.setdefault(label.item, {})
        tally[label.value] = tally.get(label.value, 0) + 1
    # Break ties in a fixed order, so that shuffling a file's rows cannot change the result.
    given = {label.value for label in labels}
    order = [*(c for c in scheme.choices if c in given), *sorted(given - set(scheme.choices), key=str)]
    if labels and method == "dawid_skene" and scheme.type == "choice":
        return _by_dawid_skene(labels, votes, order)
    ranks = numbered(order)
    is_number = scheme.type == "number"
    answers = {item: _median(t) if is_number else _majority(t, ranks) for item, t in votes.items()}
    counts = Counter(label.annotator for label in labels)
    right = Counter(label.annotator for label in labels if label.value == answers[label.item].label)
    return Consensus(
        method="median" if is_number else "majority",
        answers=answers,
        counts=counts,
        reliability={name: round(right[name] / count, _DIGITS) for name, count in counts.items()},
    )


def numbered(values: Iterable[Hashable]) -> dict[Any, int]:
    """Each distinct value's number, from 0, in order of first appearance."""
    return {value: number for number, value in enumerate(dict.fromkeys(values))}


def _majority(tally: dict[Value, int], ranks: dict[Value, int]) -> AgreedLabel:
    most = max(tally.values())
    leaders = [value for value, count in tally.items() if count == most]
    share = round(most / sum(tally.values()), _DIGITS)
    return AgreedLabel(min(leaders, key=ranks.__getitem__), share, len(leaders) > 1, tally)


def _median(tally: dict[Value, int]) -> AgreedLabel:
    middle = plain_number(statistics.median(map(float, Counter(tally).elements())))
    return AgreedLabel(middle, round(tally.get(middle, 0) / sum(tally.values()), _DIGITS), False, tally)


def _by_dawid_skene(
    labels: Sequence[Label], votes: dict[str, dict[Value, int]], order: list[Value]
) -> Consensus:
    import numpy as np

    from pytest_potato_eval.stats.dawid_skene import dawid_skene

    items, names, classes = numbered(votes), numbered(label.annotator for label in labels), numbered(order)
    item = np.array([items[label.item] for label in labels])
    annotator = np.array([names[label.annotator] for label in labels])
    value = np.array([classes[label.value] for label in labels])
    fit = dawid_skene(item, annotator, value)
    chances = fit.posteriors.round(_DIGITS)
    best = chances.max(axis=1)
    ties = (chances == best[:, None]).sum(axis=1) > 1
    counts = np.bincount(annotator)
    reliability = np.bincount(annotator, weights=fit.posteriors[item, value]) / counts
    winners = (order[index] for index in chances.argmax(axis=1).tolist())
    return Consensus(
        method="dawid_skene",
        answers=dict(
            zip(votes, map(AgreedLabel, winners, best.tolist(), ties.tolist(), votes.values()), strict=True)
        ),
        counts=dict(zip(names, counts.tolist(), strict=True)),
        reliability=dict(zip(names, reliability.round(_DIGITS).tolist(), strict=True)),
        priors=dict(zip(order, fit.priors.round(_DIGITS).tolist(), strict=True)),
        converged=fit.converged,
    )
