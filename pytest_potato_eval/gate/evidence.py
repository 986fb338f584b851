"""Explaining a regression: which examples to show, and what those that fell have in common."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pytest_potato_eval.gate.hints import PairedExample, hints, tools_in
from pytest_potato_eval.gate.metric_scores import MetricScores
from pytest_potato_eval.gate.pairing import DUST, LOST_SCORE, Pair, gain
from pytest_potato_eval.gate.scores import ExperimentResults
from pytest_potato_eval.gate.shared_answers import cluster_hints
from pytest_potato_eval.gate.verdicts import TURN_SLICES, Fall, Hint, MetricVerdict
from pytest_potato_eval.masking import masked
from pytest_potato_eval.records import ExampleResult, MetricSpec, Score, Trial

FALLS_SHOWN = 5
_MOST_READ = 500  # Of each group of examples. A larger group is sampled evenly.


def with_evidence(
    metrics: Sequence[MetricVerdict], lined_up: Sequence[MetricScores], candidate: ExperimentResults
) -> tuple[MetricVerdict, ...]:
    """The verdicts, each drop that fails or is in doubt with its falls and hints. All share one reading."""
    groups = {
        index: _Groups.of(scores)
        for index, (metric, scores) in enumerate(zip(metrics, lined_up, strict=True))
        if scores.pairs
        and (metric.verdict == "regressed" or (metric.verdict == "inconclusive" and metric.worse))
    }
    wanted = {pair.entry.row.id for group in groups.values() for pair in group.everything}
    read = functools.cache(lambda run: run.results_for(wanted))
    inputs = functools.cache(lambda: {one.example.id: one.example.inputs for one in candidate.results()})
    explained = list(metrics)
    for index, group in groups.items():
        scores = lined_up[index]
        assert scores.baseline
        reader = _Reader(scores.metric, read(scores.baseline.run), read(candidate))
        has_traits = metrics[index].verdict == "regressed" and not scores.is_subgroup
        traits = _hints(group, reader, metrics[index].worse) if has_traits else ()
        if scores.slice in TURN_SLICES:  # The metric's own row may have said the same.
            traits = tuple(hint for hint in traits if not any(hint in said.hints for said in explained))
        explained[index] = dataclasses.replace(
            metrics[index],
            falls=tuple(map(reader.fall, _of_different_kinds(group.furthest, reader))),
            hints=(*traits, *cluster_hints(candidate.experiment, scores, inputs)),
        )
    return tuple(explained)


def stored_output(trial: Trial) -> Any:
    """A trial's output, in the form in which this release stores it."""
    if not trial.is_untyped:
        return trial.outputs
    from pytest_potato_eval.compat.outputs import upgraded

    return upgraded(trial.outputs)


@dataclasses.dataclass(frozen=True)
class _Groups:
    """The pairs whose results are needed."""

    furthest: list[Pair]
    fallen: list[Pair]
    steady: list[Pair]
    missed_before: list[Pair]

    @classmethod
    def of(cls, scores: MetricScores) -> _Groups:
        metric, pairs = scores.metric, scores.pairs
        fallen = [pair for pair in pairs if gain(metric, pair.after - pair.before) < -DUST]
        furthest = sorted(fallen, key=lambda pair: gain(metric, pair.after - pair.before))
        if scores.is_subgroup:
            return cls(furthest[: 4 * FALLS_SHOWN], [], [], [])
        floor = min(gain(metric, score) for pair in pairs for score in (pair.before, pair.after))
        held = (pair for pair in pairs if gain(metric, pair.after - pair.before) >= -DUST)
        steady = [pair for pair in held if gain(metric, pair.before) > floor]
        missed = [pair for pair in pairs if any(map(metric.misses, pair.entry.old_scores))]
        return cls(furthest[:_MOST_READ], *(g[:: len(g) // _MOST_READ + 1] for g in (fallen, steady, missed)))

    @property
    def everything(self) -> list[Pair]:
        return [*self.furthest, *self.fallen, *self.steady, *self.missed_before]


class _Reader:
    """Reads each example at its best repeat in the baseline and at its worst now."""

    def __init__(
        self, metric: MetricSpec, old: Mapping[str, ExampleResult], new: Mapping[str, ExampleResult]
    ) -> None:
        self._metric, self._old, self._new = metric, old, new

    def fall(self, pair: Pair) -> Fall:
        name = pair.entry.row.id
        (old, _), (new, comment) = self._ranked(self._old[name])[-1], self._ranked(self._new[name])[0]
        return Fall(
            example_id=name,
            before=pair.before,
            after=pair.after,
            inputs=masked(self._new[name].example.inputs),
            old_outputs=masked(stored_output(old)),
            new_outputs=new.outputs,
            comment=comment,
        )

    def case(self, pair: Pair) -> PairedExample:
        name = pair.entry.row.id
        before, (new, comment) = self._ranked(self._old[name]), self._ranked(self._new[name])[0]
        tools = tools_in(stored_output(before[-1][0])), tools_in(new.outputs)
        return PairedExample(self._new[name].example, *tools, before[0][1], comment)

    def _ranked(self, result: ExampleResult) -> list[tuple[Trial, str]]:
        """The repeats from worst to best, errors first, each with its comment."""
        scored: list[tuple[Trial, Score]] = [
            (trial, score)
            for trial in result.trials
            for score in trial.scores
            if score.key == self._metric.key and (score.error or score.score is not None)
        ]
        scored.sort(key=lambda item: (item[1].score is not None, gain(self._metric, item[1].score or 0)))
        comments = [(trial, score.error.message if score.error else score.comment) for trial, score in scored]
        return comments or [(result.trials[0], LOST_SCORE)]


def _hints(group: _Groups, reader: _Reader, worse: int) -> tuple[Hint, ...]:
    found = hints(
        *(
            [reader.case(pair) for pair in pairs]
            for pairs in (group.fallen, group.steady, group.missed_before)
        )
    )
    start = "" if len(group.fallen) == worse else "in a sample, "
    return tuple(Hint(start + hint, hint.comment) for hint in found)


def _of_different_kinds(furthest: Sequence[Pair], reader: _Reader) -> list[Pair]:
    """The furthest fall of each kind, then the second of each, and so on. The commonest kind comes first.

    Within a kind, falls whose comments differ take turns in the same way.
    """
    kinds: dict[Any, dict[str, list[Pair]]] = {}
    for pair in furthest:
        case = reader.case(pair)
        # What is quoted or counted belongs to the example, except for what the app answered.
        wording = re.sub(r"""(?<!got )"[^"]*"|'[^']*'|\([^)]*\)|\d+""", "", case.comment[:200])
        kind = kinds.setdefault((tuple(case.tool_changes), wording), {})
        kind.setdefault(re.sub(r"\d+", "", case.comment), []).append(pair)
    return _in_turns(_in_turns(kind.values()) for kind in kinds.values())[:FALLS_SHOWN]


def _in_turns(groups: Iterable[list[Pair]]) -> list[Pair]:
    turns = itertools.zip_longest(*sorted(groups, key=len, reverse=True))
    return [pair for turn in turns for pair in turn if pair]
