"""Experiments and their comparisons, read once and kept, so that paging through them is quick."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

from pytest_potato_eval.errors import NotFoundError, PotatoEvalError
from pytest_potato_eval.gate import Baseline, Verdict, decide, ranking
from pytest_potato_eval.gate.scores import Row, to_row
from pytest_potato_eval.gate.side_by_side import SideBySide
from pytest_potato_eval.pipeline.baselines import find_experiment, stored_results, table_of
from pytest_potato_eval.records import BaselineRef, Experiment, MetricSpec
from pytest_potato_eval.runner.journal import Spool
from pytest_potato_eval.store.documents import gc_paused
from pytest_potato_eval.text import as_text
from pytest_potato_eval.viewer.state import viewer

MAX_COMPARED = 8
_SEARCHED_CHARS = 1_000
_RANKINGS_KEPT = 3

_Value = TypeVar("_Value")


class Results:
    """One experiment's results: scores in memory, and outputs, which may be huge, in a temporary file."""

    @gc_paused()
    def __init__(self, experiment: Experiment) -> None:
        self.rows: list[Row] = []
        self.positions: dict[str, int] = {}
        self.searchable: dict[str, str] = {}
        self.spool = Spool.of()
        weakref.finalize(self, self.spool.close)  # Not on eviction: a request may still be reading it.
        self.run = replace(stored_results(viewer().store, experiment), lookup=self.spool.get)
        for result in self.run.results():
            example = result.example
            self.positions[example.id] = len(self.rows)
            self.rows.append(to_row(result, experiment.policy))
            self.searchable[example.id] = (
                f"{example.id}\n{as_text(example.inputs)[:_SEARCHED_CHARS]}".casefold()
            )
            self.spool.add(result)


@dataclass(frozen=True)
class Judged:
    """A verdict and the results behind it. It holds them itself, so cache evictions cannot affect it."""

    verdict: Verdict
    baselines: Sequence[Baseline]
    results: Mapping[str, Results]
    """The run's and its baselines', by experiment id."""
    _rankings: dict[Hashable, list[ranking.Standing]] = field(default_factory=dict)

    @property
    def own(self) -> Results:
        return self.results[self.verdict.experiment.id]

    def standings(self, baseline: Baseline | None, by: Sequence[MetricSpec]) -> list[ranking.Standing]:
        key = (baseline and baseline.experiment.id, *by)
        if (found := self._rankings.get(key)) is None:
            if len(self._rankings) >= _RANKINGS_KEPT:
                self._rankings.clear()
            found = self._rankings[key] = ranking.rank(self.verdict, self.own.rows, baseline, by)
        return found


def results_of(experiment: Experiment) -> Results:
    return _cached(("results",), [experiment], lambda: Results(experiment))


def judge(experiment: Experiment, refs: Sequence[BaselineRef]) -> Judged:
    def build() -> Judged:
        store = viewer().store
        runs = [experiment, *(store.experiments.get(ref.experiment_id) for ref in refs)]
        results = {run.id: results_of(run) for run in runs}
        baselines = [_baseline(experiment, ref, results[ref.experiment_id]) for ref in refs]
        own = results[experiment.id]
        verdict = decide(own.run, baselines, own.rows)
        judged = Judged(verdict, baselines, results)
        # Compute the ranking for the first page now, so that it is cached with the verdict.
        judged.standings(next(iter(baselines), None), ranking.metrics_to_rank_by(verdict))
        return judged

    return _cached(("verdict", *refs), [experiment], build)


def judge_all(runs: Sequence[Experiment], *, with_table: bool) -> tuple[list[Judged], SideBySide | None]:
    """Compare each run with the first. It is all one cache entry, so its parts cannot evict each other."""

    def build() -> tuple[list[Judged], SideBySide | None]:
        judged = [judge_against(run, runs[0].id) for run in runs[1:]]
        return judged, table_of(runs, viewer().store) if with_table else None

    return _cached(("comparison", with_table), runs, build)


def table(runs: Sequence[Experiment], name: str) -> SideBySide:
    return _cached(("side by side", name), runs, lambda: table_of(runs, viewer().store, name))


def surviving_baselines(experiment: Experiment) -> list[BaselineRef]:
    """The baselines that the run was compared with, except any that have since been pruned."""
    found = []
    for ref in experiment.baselines:
        try:
            viewer().store.experiments.get(ref.experiment_id)
        except NotFoundError:
            continue
        found.append(ref)
    return found


def chosen_for_comparison(refs: Sequence[str]) -> list[Experiment]:
    """Resolve and check the experiments to compare. The first is the baseline."""
    if not 2 <= len(refs) <= MAX_COMPARED:
        raise PotatoEvalError(
            f"Choose from 2 to {MAX_COMPARED} experiments, not {len(refs)}. The first is the baseline."
        )
    store = viewer().store
    candidates = [find_experiment(store, ref) for ref in refs[1:]]
    chosen = [find_experiment(store, refs[0], candidates[0].suite), *candidates]
    if len({experiment.id for experiment in chosen}) < len(chosen):
        raise PotatoEvalError("The same experiment is named twice.")
    if shard := next((experiment for experiment in candidates if experiment.shard), None):
        raise PotatoEvalError(
            f"{shard.id} is a shard, which has no verdict. Use `potato-eval experiment merge`."
        )
    return chosen


def judge_against(candidate: Experiment, baseline_id: str) -> Judged:
    """Compare with one baseline, reusing the cached verdict of the run's own page if it is the same."""
    own = [ref for ref in candidate.baselines if ref.experiment_id == baseline_id]
    return judge(candidate, own or [BaselineRef(ref=baseline_id, experiment_id=baseline_id)])


def _baseline(candidate: Experiment, ref: BaselineRef, results: Results) -> Baseline:
    if candidate.splits or candidate.filters:  # Selection needs the full examples, not just rows.
        return Baseline.load(results.run, ref.ref, candidate)
    rows = {row.id: row for row in results.rows}
    return Baseline(results.run, ref.ref, rows, set(rows), candidate)


def _cached(key: tuple[Hashable, ...], runs: Sequence[Experiment], build: Callable[[], _Value]) -> _Value:
    """Cache by experiment id and creation time, because Potato's ids, such as exp-0001, can be reused."""
    identities = ((run.id, run.created_at) for run in runs)
    return viewer().cache.get((*key, *identities), sum(run.example_count for run in runs), build)
