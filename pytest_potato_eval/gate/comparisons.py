"""The comparisons that a verdict is made of: each metric, its new examples, its turns and its slices."""

from __future__ import annotations

import dataclasses
import functools
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from pytest_potato_eval import stats
from pytest_potato_eval.datasets.selection import fold
from pytest_potato_eval.gate.metric_scores import REFERENCE_LABELS, MetricScores
from pytest_potato_eval.gate.pairing import (
    DUST,
    Baseline,
    Entry,
    gain,
    like_for_like,
    line_up,
    mean_of,
    pairs_of,
    second_reading,
)
from pytest_potato_eval.gate.scores import Cell, Row, stands_for_others, with_copies
from pytest_potato_eval.gate.verdicts import (
    MEAN_OF_TURNS,
    NEW_EXAMPLES,
    TURNS_THAT_MISS,
    TURNS_THAT_PASS,
)
from pytest_potato_eval.gate.whole_run_metrics import (
    LABEL_STATISTICS,
    is_macro,
    labels_in,
)
from pytest_potato_eval.records import MEASURES, Experiment, MetricSpec


@dataclass(frozen=True)
class NewExamples(MetricScores):
    """The examples that have no score in the baseline to pair with. They are set against all that have."""

    others: Sequence[tuple[Row, list[float]]] = ()
    """The baseline's examples, with its scores."""
    has_them_all: bool = True
    """False for a metric of one label, which leaves out the examples that cannot move it."""
    whole_drop: float = 0.0
    """By how much the run's figure, with these examples, is worse than the baseline's."""

    @functools.cached_property
    def _old_means(self) -> list[float]:
        return [statistics.fmean(scores) for _, scores in self.others]

    @property
    def comparable(self) -> bool:
        return True

    @property
    def paired_means(self) -> tuple[float | None, float | None]:
        return mean_of(self._old_means), self.mean

    def read_the_second_way(self) -> MetricScores:
        again = self.second.scores if self.second else {}
        others = [
            (
                row,
                [score + again[row.id] - statistics.fmean(own) for score in own] if row.id in again else own,
            )
            for row, own in self.others
        ]
        return dataclasses.replace(self, others=others)

    @functools.cached_property
    def series(self) -> stats.Series:
        """One unit, in which each example or cluster is a draw. Both runs count with as many repeats."""
        old, new = self.others, [(entry.row, entry.new_scores) for entry in self.entries]
        repeats = min(statistics.median_low(len(scores) for _, scores in side) for side in (old, new))

        def means(side: Sequence[tuple[Row, list[float]]]) -> list[float]:
            clusters = defaultdict(list)
            for row, scores in side:
                clusters[row.cluster if self.policy.cluster_by else row.id].append(
                    statistics.fmean(scores[:repeats])
                )
            return list(map(statistics.fmean, clusters.values()))

        unit, before = stats.Unit(means(old), means(new), len(new)), self.paired_means[0] or 0.0
        return stats.Series(
            differences=[score - before for score in self.scores],
            gated=self.metric.gate,
            subgroup=True,
            span=self.scale,
            ids=[entry.row.id for entry in self.entries],
            repeats=(len(unit.before), len(unit.after)),
            draws=[unit],
        )


def line_up_all(
    experiment: Experiment, rows: Sequence[Row], baselines: Sequence[Baseline]
) -> Iterator[MetricScores]:
    """Each metric and each of its slices, against each baseline or against none."""
    against: Sequence[Baseline | None] = baselines or [None]
    rows, policy = with_copies(rows), experiment.policy
    for baseline in against:
        for metric in experiment.metrics:
            entries = uncut = line_up(rows, metric, policy, baseline)
            if not entries or stands_for_others(metric, experiment, rows):  # -k can deselect a metric.
                continue
            whole = MetricScores(metric, policy, baseline, entries, in_rounds=experiment.max_repeats > 0)
            if baseline:
                former = _former(experiment, uncut, metric, baseline)
                entries = like_for_like(uncut, metric, baseline)
                second = second_reading(entries, metric, baseline)
                whole = dataclasses.replace(
                    whole,
                    entries=entries,
                    second=second,
                    former=former,
                    uncut=None if entries is uncut else uncut,
                )
            yield from _with_reference_labels(whole)
            yield from _new_examples(whole)
            if baseline and baseline.method.gates_turns and (turns := _of_turns(whole)):
                yield from (turns, *_new_examples(turns))
            for name, members in sorted(_slices(entries).items()):
                part = dataclasses.replace(whole, entries=members, slice=name, aggregate_errors=[])
                if not _is_one_label(metric, name, members):
                    yield from _with_reference_labels(part)
                elif _is_macro_recall(metric):
                    yield dataclasses.replace(part, with_strays=False)


def is_at_its_worst(experiment: Experiment, rows: Sequence[Row]) -> bool:
    """Whether nothing could fall from this run, were it a baseline."""
    lined_up = line_up_all(experiment, rows, [])
    gated = [s for s in lined_up if s.metric.gate and not s.slice and s.metric.evaluator not in MEASURES]
    return any(scores.scores for scores in gated) and all(s.at_floor for s in gated if s.scores)


def _former(
    experiment: Experiment, entries: Sequence[Entry], metric: MetricSpec, baseline: Baseline
) -> list[Entry]:
    """The examples that were replaced may have been the ones that passed, so they count too.

    A partial run cannot tell a removed example from one that it left out. A changed evaluator scores only
    the paired examples again, so the others' stored scores are moved by as much as those were.
    """
    new = {entry.row.id for entry in entries if not baseline.row_for(entry.row)}
    if not new:
        return []
    is_whole = len(entries) >= experiment.planned_count
    gone = baseline.chosen - {entry.row.id for entry in entries} if is_whole else set()
    stored = line_up([row for _, row in sorted(baseline.rows.items())], metric, experiment.policy, None)
    former = [entry for entry in stored if entry.row.id in new or entry.row.id in gone]
    if baseline.experiment.change_of(metric).keeps_stored_scores:
        return former
    again = {pair.entry.row.id: pair.before for pair in pairs_of(entries)}
    shifts = [again[e.row.id] - e.after for e in stored if e.row.id in again and e.after is not None]
    shift = mean_of(shifts)
    return [] if shift is None else [e._replace(new_scores=[s + shift for s in e.new_scores]) for e in former]


def _new_examples(scores: MetricScores) -> Iterator[NewExamples]:
    """A longer question takes more tokens, which is no fault, so measures are left out.

    A whole-run metric goes by the own score of each example that can move it.
    """
    metric, baseline = scores.metric, scores.baseline
    if not baseline or baseline.method.new_examples == "ignore" or metric.evaluator in MEASURES:
        return
    entries = [
        e for e in scores.entries if e.before is None and e.after is not None and _moves(metric, e.new)
    ]
    others = [
        (pair.entry.row, pair.entry.old_scores) for pair in scores.pairs if _moves(metric, pair.entry.old)
    ]
    others += ((e.row, e.new_scores) for e in scores.former if e.new_scores and _moves(metric, e.new))
    if not (entries and others and scores.pairs):
        return
    before = statistics.fmean(statistics.fmean(own) for _, own in others)
    drop, is_higher_better = gain(metric, before - statistics.fmean(scores.scores)), metric.higher_is_better
    if not scores.is_mean:
        (then, now), whole = scores.paired_means, scores.mean
        drop = 0.0 if then is None or whole is None else gain(metric, then - whole)
        if ":" in metric.aggregate and now is not None and whole is not None and abs(whole - now) > DUST:
            # Only its effect on the figure shows which way a user's function counts a score.
            paired = statistics.fmean(pair.after for pair in scores.pairs)
            is_higher = statistics.fmean(entry.after or 0 for entry in entries) > paired
            is_higher_better = is_higher == (gain(metric, whole - now) > 0)
    yield NewExamples(
        dataclasses.replace(metric, aggregate="mean", label=None, higher_is_better=is_higher_better),
        scores.policy,
        baseline,
        entries,
        f"{scores.slice}, {NEW_EXAMPLES}" if scores.slice else NEW_EXAMPLES,
        second=scores.second,
        others=others,
        whole_drop=drop,
        has_them_all=metric.label is None,
    )


def _moves(metric: MetricSpec, cell: Cell | None) -> bool:
    """One label's recall rests on its references, its precision on its predictions, and its F1 on both."""
    if metric.label is None or not (cell and cell.tallies):
        return True
    places = {"recall": (0,), "precision": (1,)}.get(metric.aggregate, (0, 1))
    return any(tally[place] == metric.label for tally in cell.tallies for place in places)


def _of_turns(scores: MetricScores) -> MetricScores | None:
    """A conversation scores as its worst turn, which hides what the others did. This has them all."""
    metric = scores.metric
    cells = [cell for entry in scores.entries for cell in (entry.new, entry.old) if cell and cell.turns]
    if not (scores.comparable and any(len(turns) > 1 for cell in cells for turns in cell.turns)):
        return None
    seen = [score for cell in cells for turns in cell.turns for score in turns.values() if score is not None]
    has_passes = metric.pass_at is not None and not (
        metric.pass_at_is_default and not 0 <= min(seen) <= max(seen) <= 1
    )

    def figure(turns: Iterable[float | None]) -> float:
        own = [score for score in turns if score is not None]
        return statistics.fmean(
            [metric.misses(s) != metric.higher_is_better for s in own] if has_passes else own
        )

    def figures(cell: Cell | None, own: list[float]) -> list[float]:
        """An error, which has the worst score, stands for all of its turns."""
        turns = cell.turns if cell and len(cell.turns) == len(cell.values) else ()
        return [figure(one.values()) for one in turns] + [figure([score]) for score in own[len(turns) :]]

    def by_turn(entry: Entry) -> Entry:
        old, new = figures(entry.old, entry.old_scores), figures(entry.new, entry.new_scores)
        return entry._replace(before=mean_of(old), after=mean_of(new), old_scores=old, new_scores=new)

    entries, former = (list(map(by_turn, own)) for own in (scores.entries, scores.former))
    name = (
        MEAN_OF_TURNS if not has_passes else TURNS_THAT_PASS if metric.higher_is_better else TURNS_THAT_MISS
    )
    mean = dataclasses.replace(metric, aggregate="mean")
    return MetricScores(
        mean, scores.policy, scores.baseline, entries, name, former=former, in_rounds=scores.in_rounds
    )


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
