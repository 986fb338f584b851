"""One metric's scores beside a baseline's, and the comparison that the statistics are given of them."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pytest_potato_eval import stats
from pytest_potato_eval.datasets.selection import fold
from pytest_potato_eval.gate.pairing import (
    DUST,
    Baseline,
    Entry,
    Pair,
    line_up,
    mean_of,
    pairs_of,
    second_reading,
)
from pytest_potato_eval.gate.readings import SecondReading
from pytest_potato_eval.gate.scores import Row, stands_for_others
from pytest_potato_eval.gate.whole_run_metrics import (
    LABEL_STATISTICS,
    has_data,
    is_macro,
    labels_in,
    rounds_of,
    statistic_of,
)
from pytest_potato_eval.records import MEASURES, EvaluatorChange, Experiment, GatePolicy, MetricSpec
from pytest_potato_eval.stats.whole_run import AggregateError, PairedRounds, UsersFunction

REFERENCE_LABELS = "reference labels only"
"""The name of the row that gates a macro average without its stray labels."""


@dataclass(frozen=True)
class MetricScores:
    """One metric's scores, or those of one slice, lined up with one baseline's."""

    metric: MetricSpec
    policy: GatePolicy
    baseline: Baseline | None
    entries: Sequence[Entry]
    slice: str | None = None
    second: SecondReading | None = None
    in_rounds: bool = False
    """Whether the run has `repeats: auto`."""
    with_strays: bool = True
    """Whether a macro average counts each predicted label that is no example's reference as a class."""
    aggregate_errors: list[str] = dataclasses.field(default_factory=list)
    """What has gone wrong so far in the user's own aggregate. The second reading shares this list."""

    @property
    def is_subgroup(self) -> bool:
        """Whether it has only some of the run's examples."""
        return self.slice not in (None, REFERENCE_LABELS)

    @functools.cached_property
    def pairs(self) -> list[Pair]:
        pairs = pairs_of(self.entries)
        return pairs if self.is_mean else [pair for pair in pairs if has_data(self.metric, pair.entry)]

    @functools.cached_property
    def scores(self) -> list[float]:
        return [entry.after for entry in self.entries if entry.after is not None]

    @property
    def is_mean(self) -> bool:
        return self.metric.aggregate == "mean"

    @functools.cached_property
    def scored_entries(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.after is not None and has_data(self.metric, entry)]

    @functools.cached_property
    def mean(self) -> float | None:
        """The metric's figure over all the scored examples: their mean, or its whole-run statistic."""
        if self.is_mean:
            return mean_of(self.scores)
        if not self.scored_entries:
            return None
        rounds = rounds_of(self.metric, self.scored_entries, with_strays=self.with_strays)
        try:
            return statistic_of(self.metric, self.aggregate_errors).over(rounds)
        except AggregateError:
            return None

    @property
    def paired_means(self) -> tuple[float | None, float | None]:
        """The figure over the paired examples, in the baseline and now."""
        if self.series.whole_run:
            with contextlib.suppress(AggregateError):
                return self.series.whole_run.means
            return None, None
        return mean_of([pair.before for pair in self.pairs]), mean_of([pair.after for pair in self.pairs])

    @functools.cached_property
    def repeats(self) -> tuple[float, float]:
        """The average number of scores that a pair has in the baseline, and now."""
        before = sum(len(pair.entry.old_scores) for pair in self.pairs)
        return before / len(self.pairs), sum(len(pair.entry.new_scores) for pair in self.pairs) / len(
            self.pairs
        )

    @functools.cached_property
    def applicable(self) -> int:
        """The examples that have a score or should have one."""
        return sum(entry.after is not None or entry.errors > 0 for entry in self.entries)

    @property
    def comparable(self) -> bool:
        if self.aggregate_errors:
            return False
        return bool(self.pairs) and (self.is_subgroup or 2 * len(self.pairs) >= self.applicable)

    @property
    def obstacle(self) -> str:
        """Why the baseline has no scores for some examples, where it says why."""
        return next(
            (entry.old.skip_reason for entry in self.entries if entry.old and entry.old.skip_reason), ""
        )

    @property
    def at_floor(self) -> bool:
        """The baseline (or with none, this run) scored 0 throughout, and no score is below that."""
        if not self.is_mean:
            if self.pairs and any(e.before is not None and e.after is None for e in self.entries):
                return False  # The examples that were left out may hold all of the baseline's figure.
            return self.metric.higher_is_better and (self.paired_means[0] if self.pairs else self.mean) == 0
        scores = [pair.before for pair in self.pairs] or self.scores
        return self.metric.higher_is_better and set(scores) == {0} and min(self.scores) >= 0

    @functools.cached_property
    def varies(self) -> bool:
        """Whether some example's repeats disagree, in either run."""
        repeated = [e for e in self.entries if len(e.new_scores) > 1 or len(e.old_scores) > 1]
        return any(len(set(scores)) > 1 for e in repeated for scores in (e.new_scores, e.old_scores))

    @property
    def change(self) -> EvaluatorChange:
        return self.baseline.experiment.change_of(self.metric) if self.baseline else EvaluatorChange.NEW

    def read_the_second_way(self) -> MetricScores:
        """The same scores, beside those that the second reading gives the baseline."""
        others = self.second.scores if self.second else {}
        entries = [
            entry._replace(before=others[name], old_scores=[others[name]] * len(entry.old_scores))
            if (name := entry.row.id) in others
            else entry
            for entry in self.entries
        ]
        return dataclasses.replace(self, entries=entries)

    @functools.cached_property
    def series(self) -> stats.Series:
        pairs, whole_run = self.pairs, None
        draws: list[tuple[list[float], list[float]]] = [
            (p.entry.old_scores, p.entry.new_scores) for p in pairs
        ]
        differences = [pair.after - pair.before for pair in pairs]
        if not self.is_mean:
            entries = [pair.entry for pair in pairs]
            before = rounds_of(self.metric, entries, of_baseline=True, with_strays=self.with_strays)
            after = rounds_of(self.metric, entries, with_strays=self.with_strays)
            whole_run = PairedRounds(statistic_of(self.metric, self.aggregate_errors), before, after)
            influences = np.column_stack(whole_run.statistic.influences([*before, *after]))
            old, new = influences[:, : len(before)], influences[:, len(before) :]
            # An example with fewer results than there are rounds uses its own again, which is no new draw.
            draws = [
                (then[: len(entry.old_scores)], now[: len(entry.new_scores)])
                for entry, then, now in zip(entries, old.tolist(), new.tolist(), strict=True)
            ]
            differences = [sum(now) / len(now) - sum(then) / len(then) for then, now in draws]
        is_lopsided = self.repeats[0] != self.repeats[1]
        # Nothing says which way a user's function moves with a score.
        has_noise = (is_lopsided or self.in_rounds) and not (
            whole_run and isinstance(whole_run.statistic, UsersFunction)
        )
        return stats.Series(
            differences=differences,
            clusters=[pair.entry.row.cluster for pair in pairs] if self.policy.cluster_by else None,
            gated=self.metric.gate,
            subgroup=self.is_subgroup,
            span=self._span(),
            ids=[pair.entry.row.id for pair in pairs],
            noise=list(map(_noise, pairs, *zip(*draws, strict=True))) if has_noise else None,
            is_lopsided=is_lopsided,
            whole_run=whole_run,
        )

    def _span(self) -> float:
        """What an example can lose: 1 on the usual scale, else the range of the scores seen."""
        seen = [score for pair in self.pairs for score in (pair.before, pair.after)]
        low, high = min(seen), max(seen)
        if low >= 0 and high <= 1 and self.metric.evaluator not in MEASURES:
            return 1.0
        return high - low if high - low > DUST else abs(high) or 1.0


def line_up_all(
    experiment: Experiment, rows: Sequence[Row], baselines: Sequence[Baseline]
) -> Iterator[MetricScores]:
    """Each metric and each of its slices, against each baseline or against none."""
    against: Sequence[Baseline | None] = baselines or [None]
    for baseline in against:
        for metric in experiment.metrics:
            entries = line_up(rows, metric, experiment.policy, baseline)
            if not entries or stands_for_others(metric, experiment, rows):  # -k can deselect a metric.
                continue
            second = second_reading(entries, metric, baseline) if baseline else None
            whole = MetricScores(
                metric, experiment.policy, baseline, entries, None, second, experiment.max_repeats > 0
            )
            yield from _with_reference_labels(whole)
            for name, members in sorted(_slices(entries).items()):
                part = dataclasses.replace(whole, entries=members, slice=name, aggregate_errors=[])
                if not _is_one_label(metric, name, members):
                    yield from _with_reference_labels(part)
                elif _is_macro_recall(metric):
                    yield dataclasses.replace(part, with_strays=False)


def _with_reference_labels(scores: MetricScores) -> Iterator[MetricScores]:
    """The scores, and then their macro average without the stray labels, if there are any.

    Each stray is a class that scores 0, so a run that makes fewer of them can lose a real label and yet rise.
    """
    yield scores
    if is_macro(scores.metric) and scores.pairs and labels_in([pair.entry for pair in scores.pairs])[1]:
        name = f"{scores.slice}, {REFERENCE_LABELS}" if scores.slice else REFERENCE_LABELS
        yield dataclasses.replace(scores, slice=name, with_strays=False)


def omits_reference_slices(scores: MetricScores) -> bool:
    """Whether `slice_by` asks for a slice of each label, and this metric means nothing on such a slice."""
    metric = scores.metric
    if metric.aggregate not in LABEL_STATISTICS or _is_macro_recall(metric):
        return False
    return any(_is_one_label(metric, name, members) for name, members in _slices(scores.entries).items())


def _is_macro_recall(metric: MetricSpec) -> bool:
    return is_macro(metric) and metric.aggregate == "recall"


def _is_one_label(metric: MetricSpec, name: str, members: Sequence[Entry]) -> bool:
    """Whether a slice by the reference holds one label, and so none of that label's false positives."""
    if metric.aggregate not in LABEL_STATISTICS or not name.startswith(("reference=", "reference.")):
        return False
    return len({label.casefold() for label in labels_in(members)[0]}) <= 1


def _slices(entries: Sequence[Entry]) -> dict[str, list[Entry]]:
    """Each slice's entries. Values that differ only in letter case are one slice, named as most spell it."""
    members: dict[str, dict[str, Entry]] = defaultdict(dict)
    spellings: dict[str, Counter[str]] = defaultdict(Counter)
    for entry in entries:
        for name in entry.row.slices:
            key, _, value = name.partition("=")
            folded = f"{key}={fold(key, value)}"
            members[folded][entry.row.id] = entry
            spellings[folded][name] += 1
    return {spellings[name].most_common(1)[0][0]: list(found.values()) for name, found in members.items()}


def _noise(pair: Pair, before: Sequence[float], after: Sequence[float]) -> float:
    """The variance of an example's difference if all of its scores were draws from one unchanged app."""
    if pair.entry.shares_draws and len(before) == len(after):  # Only what the app changed could differ.
        return sum((new - old) ** 2 for old, new in zip(before, after, strict=True)) / len(after) ** 2
    scores = [*before, *after]
    mean = sum(scores) / len(scores)
    variance = sum((score - mean) ** 2 for score in scores) / (len(scores) - 1)
    return variance * (1 / len(before) + 1 / len(after))
