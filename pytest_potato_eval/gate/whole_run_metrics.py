"""Metrics whose figure is not a mean: from a metric's settings and scores to what `stats.whole_run` takes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from pytest_potato_eval.config.callables import load_aggregate
from pytest_potato_eval.gate.pairing import Entry
from pytest_potato_eval.gate.verdicts import Confusion
from pytest_potato_eval.records import MetricSpec
from pytest_potato_eval.stats import whole_run
from pytest_potato_eval.stats.draws import Floats

LABEL_STATISTICS = ("f1", "precision", "recall")
ERROR_LABEL = "(error)"
_TEXT_STATISTICS = {"bleu": whole_run.bleu, "chrf": whole_run.chrf}
_OTHER_LABEL = "(other)"
_MOST_STRAY_LABELS = 20
_MOST_LABELS_SHOWN = 20
_MOST_STRAYS_SHOWN = 3


def statistic_of(metric: MetricSpec, errors: list[str]) -> whole_run.Statistic:
    """The metric's statistic. If it is a user's function, what goes wrong in it is added to `errors`."""
    name = metric.aggregate
    if name in LABEL_STATISTICS:
        return whole_run.OfLabels.named(name)
    if name in _TEXT_STATISTICS:
        return whole_run.OfSums(_TEXT_STATISTICS[name])
    if ":" in name:
        return whole_run.UsersFunction(load_aggregate(name), name, errors)
    return whole_run.Percentile(0.5 if name == "median" else float(name[1:]) / 100)


def has_data(metric: MetricSpec, entry: Entry) -> bool:
    """An example whose every call failed has a worst score, but nothing says what its reference was."""
    return not _is_tallied(metric) or bool(entry.new.tallies or (entry.old and entry.old.tallies))


def is_macro(metric: MetricSpec) -> bool:
    return metric.aggregate in LABEL_STATISTICS and metric.label is None


def labels_in(entries: Sequence[Entry]) -> tuple[set[str], Counter[str]]:
    """The references, and how often either run predicted each stray label, which is no one's reference."""
    tallies = [tally for e in entries for cell in (e.new, e.old) if cell for tally in cell.tallies]
    references = {expected for expected, _ in tallies}
    return references, Counter(predicted for _, predicted in tallies if predicted not in references)


def rounds_of(
    metric: MetricSpec, entries: Sequence[Entry], *, of_baseline: bool = False, with_strays: bool = True
) -> list[Floats]:
    """One run's data, round by round. An example with fewer results than rounds uses its own again."""
    draws = [_draws(metric, entry, of_baseline) for entry in entries]
    rounds = [[own[number % len(own)] for own in draws] for number in range(max(map(len, draws)))]
    if metric.aggregate in LABEL_STATISTICS:
        labels = _labels(entries, with_strays) if metric.label is None else [metric.label]
        counts = [_label_counts(pairs, labels, with_strays and is_macro(metric)) for pairs in rounds]
        if metric.aggregate == "recall" or (metric.aggregate == "f1" and is_macro(metric)):
            return counts  # Every error is a miss of its own label, which these figures count.
        return list(map(_with_errors_as_false_positives, counts, rounds))
    return [np.array(data, dtype=np.float64) for data in rounds]


def confusion_of(metric: MetricSpec, entries: Sequence[Entry], *, with_baseline: bool) -> Confusion:
    """How often each reference got each prediction. Rare labels share one row and one column."""
    sides = [False, True] if with_baseline else [False]
    counts = [Counter(tuple(pair) for e in entries for pair in _draws(metric, e, side)) for side in sides]
    both = sum(counts, Counter())
    references: Counter[str] = Counter()
    for (expected, _), count in both.items():
        references[expected] += count
    # Each example counts once, so that repeats do not make its own wording look common.
    predicted = ({pair[1] for side in sides for pair in _draws(metric, e, side)} for e in entries)
    strays = Counter(label for own in predicted for label in sorted(own) if label not in references)
    is_crowded = len(strays) > _MOST_STRAYS_SHOWN
    common = [label for label, count in strays.most_common(_MOST_STRAYS_SHOWN) if count > 1 or not is_crowded]
    kept = [*(label for label, _ in references.most_common()), *common][:_MOST_LABELS_SHOWN]
    labels = sorted(kept, key=lambda label: (label not in references, label))
    labels += [_OTHER_LABEL] * (len(references) + len(strays) > len(kept))

    def matrix(found: Counter[Any]) -> tuple[tuple[int, ...], ...]:
        cells = np.zeros((len(labels), len(labels)), dtype=int)
        for pair, count in found.items():
            cells[tuple(labels.index(label) if label in kept else -1 for label in pair)] += count
        return tuple(map(tuple, cells.tolist()))

    return Confusion(
        labels=tuple(labels), now=matrix(counts[0]), before=matrix(counts[1]) if with_baseline else None
    )


def _is_tallied(metric: MetricSpec) -> bool:
    return metric.aggregate in (*LABEL_STATISTICS, *_TEXT_STATISTICS)


def _draws(metric: MetricSpec, entry: Entry, of_baseline: bool) -> list[Any]:
    scores, cell = (entry.old_scores, entry.old) if of_baseline else (entry.new_scores, entry.new)
    if not _is_tallied(metric):
        return scores
    tallies = list(cell.tallies if cell else ())
    known = [*entry.new.tallies, *(entry.old.tallies if entry.old else ())][0]
    return tallies + [_empty_answer(metric, known)] * (len(scores) - len(tallies))


def _empty_answer(metric: MetricSpec, tally: Sequence[Any]) -> list[Any]:
    """The tally of an error that scores as the worst value, from any other tally of the same example."""
    if metric.aggregate in LABEL_STATISTICS:
        return [tally[0], ERROR_LABEL]
    of_reference = (1,) if metric.aggregate == "bleu" else range(1, len(tally), 3)
    return [count if place in of_reference else 0 for place, count in enumerate(tally)]


def _labels(entries: Sequence[Entry], with_strays: bool) -> list[str]:
    """The labels that get columns of their own: every reference, and the commonest other predictions."""
    references, strays = labels_in(entries)
    common = strays.most_common(_MOST_STRAY_LABELS) if with_strays else []
    return [*sorted(references), *(label for label, _ in common)]


def _label_counts(pairs: Sequence[Sequence[str]], labels: Sequence[str], with_strays: bool) -> Floats:
    """The columns that `whole_run.classification` describes, for each pair of a reference and a
    prediction.
    """
    places, width = {label: place for place, label in enumerate(labels)}, len(labels)
    strays = Counter(p for _, p in pairs if with_strays and p not in places and p != ERROR_LABEL)
    counts = np.zeros((len(pairs), 3 * width + 1))
    for row, (expected, predicted) in enumerate(pairs):
        if predicted in places:
            counts[row, width + places[predicted]] = 1
            counts[row, places[predicted]] = expected == predicted
        elif predicted in strays:
            counts[row, -1] = 1 / strays[predicted]
        if expected in places:
            counts[row, 2 * width + places[expected]] = 1
    return counts


def _with_errors_as_false_positives(counts: Floats, pairs: Sequence[Sequence[str]]) -> Floats:
    """At worst, an error predicted a wrong label.

    As no prediction at all, it would leave precision as it was.
    """
    _, predictions, references = np.split(counts[:, :-1], 3, axis=1)
    for row, (_, predicted) in enumerate(pairs):
        if predicted == ERROR_LABEL and (wrong := references.any(axis=0) - references[row]).any():
            predictions[row] = wrong / wrong.sum()
    return counts
