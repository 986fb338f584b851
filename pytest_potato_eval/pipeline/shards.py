"""Joining the shards of a run into one experiment."""

from __future__ import annotations

import dataclasses
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from pytest_potato_eval.errors import NotFoundError, PotatoEvalError
from pytest_potato_eval.gate import ExperimentResults, Verdict, sharing_the_rate
from pytest_potato_eval.gate.scores import to_row
from pytest_potato_eval.pipeline.baselines import load_baselines, resolve_baselines, stored_results
from pytest_potato_eval.pipeline.options import RunOptions
from pytest_potato_eval.pipeline.plan import ASKED_BASELINES
from pytest_potato_eval.pipeline.recorder import conclude
from pytest_potato_eval.records import LIVE, BaselineRef, ExampleResult, Experiment, new_experiment_id, now
from pytest_potato_eval.store import Store

_MERGED_FROM = "shards"


def find_shards(store: Store, sources: Sequence[str]) -> list[ExperimentResults]:
    """The shards to merge. A source is a shard's id or a folder of stores; the default is `store`."""
    shards = [] if sources else list(_unmerged(store))
    for source in sources:
        if Path(source).is_dir():
            found = [shard for other in _stores_under(Path(source)) for shard in _unmerged(other)]
            if not found:
                raise NotFoundError(f"there is no unmerged shard in {source}.")
            shards += found
        else:
            shards.append(stored_results(store, store.experiments.get(source)))
    if not shards:
        raise NotFoundError(f"there is no unmerged shard in {store.path}.")
    return shards


def merge(store: Store, shards: Sequence[ExperimentResults], options: RunOptions) -> list[Verdict]:
    """Merge, judge and save each suite's shards. Nothing is saved if any suite's cannot be merged."""
    suites: dict[str, list[ExperimentResults]] = {}
    for shard in shards:
        suites.setdefault(shard.experiment.suite, []).append(shard)
    joined = [_join(store, parts, options) for parts in suites.values()]
    runs = [
        (
            run.experiment,
            [to_row(result, run.experiment.policy) for result in run.results()],
            load_baselines(store, run.experiment, run.experiment.baselines),
        )
        for run in joined
    ]
    return [
        conclude(store, dataclasses.replace(run, experiment=experiment), rows, baselines, options.tag)
        for run, experiment, (_, rows, baselines) in zip(joined, sharing_the_rate(runs), runs, strict=True)
    ]


def _join(store: Store, shards: Sequence[ExperimentResults], options: RunOptions) -> ExperimentResults:
    _check([shard.experiment for shard in shards])
    shards = sorted(shards, key=lambda shard: shard.experiment.shard or ())
    parts = [shard.experiment for shard in shards]
    metadata = dict(parts[0].metadata)
    del metadata[ASKED_BASELINES]
    experiment = dataclasses.replace(
        parts[0],
        id=new_experiment_id(),
        created_at=now(),
        shard=None,
        share=1.0,
        baselines=_baselines(store, parts, options),
        planned_count=sum(part.planned_count for part in parts),
        problems=tuple(problem for part in parts for problem in part.problems),
        duration=max(part.duration for part in parts),
        metadata={**metadata, _MERGED_FROM: [part.id for part in parts]},
    )

    def results() -> Iterable[ExampleResult]:
        return itertools.chain.from_iterable(shard.results() for shard in shards)

    return ExperimentResults(experiment, results)


def _baselines(store: Store, parts: Sequence[Experiment], options: RunOptions) -> tuple[BaselineRef, ...]:
    """The baselines of the merged experiment.

    Any that a shard found is required here too. Otherwise a merge job that lacks it would compare nothing and
    pass.
    """
    found = [baseline.ref for part in parts for baseline in part.baselines]
    asked = [ref for part in parts for ref in part.metadata[ASKED_BASELINES]]
    new_tag = None if options.tag in found else options.tag
    return resolve_baselines(store, parts[0].suite, options.baselines or [*asked, *found], new_tag)


def _check(parts: Sequence[Experiment]) -> None:
    """Raise unless these are all the shards of one run, each complete and present once."""

    def refuse(reason: str) -> PotatoEvalError:
        return PotatoEvalError(f"cannot merge {parts[0].suite!r}: {reason}.")

    positions = []
    for part in parts:
        if part.shard is None:
            raise refuse(f"{part.id} is not a shard")
        if not part.complete:
            raise refuse(f"shard {part.shard[0]}/{part.shard[1]} ({part.id}) is incomplete")
        positions.append(part.shard)
    for what, values in (
        ("number of shards", {count for _, count in positions}),
        ("commit", {part.provenance.get("git", {}).get("commit") for part in parts}),
        ("uncommitted work", {part.provenance.get("git", {}).get("changes") for part in parts}),
        ("use of --live", {part.provenance.get(LIVE) for part in parts}),
        ("suite's settings or dataset version", {part.suite_digest for part in parts}),
    ):
        if len(values) > 1:
            raise refuse(f"the {what} differs between {', '.join(part.id for part in parts)}")
    total, seen = positions[0][1], Counter(index for index, _ in positions)
    if doubled := [f"{index}/{total}" for index, count in sorted(seen.items()) if count > 1]:
        raise refuse(f"shard {', '.join(doubled)} is there twice; name the ids to merge")
    if missing := [f"{index}/{total}" for index in range(1, total + 1) if index not in seen]:
        raise refuse(f"shard {', '.join(missing)} is missing")


def _unmerged(store: Store) -> Iterator[ExperimentResults]:
    experiments = store.experiments.list()
    merged = {part for experiment in experiments for part in experiment.metadata.get(_MERGED_FROM, ())}
    whole = {(r.suite, r.shard, r.suite_digest): r.created_at for r in reversed(experiments) if r.complete}
    for run in experiments:
        was_finished_later = whole.get((run.suite, run.shard, run.suite_digest), "") > run.created_at
        if run.shard and run.id not in merged and (run.complete or not was_finished_later):
            yield stored_results(store, run)


def _stores_under(folder: Path) -> Iterator[Store]:
    """CI unpacks each job's artifact in a folder of its own, at a depth that depends on the recipe."""
    for database in sorted(folder.rglob("datasets.sqlite")):
        yield Store(database.parent, storage="sqlite")
    for experiments in sorted(folder.rglob("experiments")):
        if experiments.is_dir():
            yield Store(experiments.parent)
