"""Saved experiments: finding them, comparing them, setting them side by side, and choosing which to prune."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta, timezone

from pytest_potato_eval.config.loading import base_name
from pytest_potato_eval.errors import NotFoundError, PotatoEvalError, did_you_mean
from pytest_potato_eval.gate import Baseline, ExperimentResults, Verdict, decide
from pytest_potato_eval.gate.side_by_side import SideBySide, side_by_side
from pytest_potato_eval.records import BaselineRef, Experiment
from pytest_potato_eval.store import Store
from pytest_potato_eval.store.documents import gc_paused

DEFAULT_TAG = "baseline"
NO_BASELINE = "none"
ONE_OFF_PREFIX = "viewer:"
"""It starts the suite of a run that the viewer starts, which therefore never uses or moves CI's baselines."""


def resolve_baselines(
    store: Store, suite: str, refs: Sequence[str], new_tag: str | None
) -> tuple[BaselineRef, ...]:
    """Find the experiments that `refs` (tags or ids) name for this suite.

    With no refs, the default tag is used if it exists. A ref that is not found is an error, unless it is
    `new_tag`, which this run is about to create.
    """
    if NO_BASELINE in refs:
        if len(set(refs)) > 1:
            raise PotatoEvalError(
                f"the baseline {NO_BASELINE!r} means no comparison, so it must stand alone."
            )
        return ()
    found: dict[str, BaselineRef] = {}
    for ref in refs or [DEFAULT_TAG]:
        if experiment := _tagged_or_id(store, suite, ref):
            found.setdefault(experiment.id, BaselineRef(ref=ref, experiment_id=experiment.id))
        elif refs and ref != new_tag:
            raise NotFoundError(
                f"suite {suite!r} has no baseline {ref!r} in {store.path}."
                f"{did_you_mean(ref, suite_tags(store).get(suite, ()))}\n"
                f"To record it, run the suite with --potato-tag {ref} (potato-eval run: --tag {ref})."
            )
    return tuple(found.values())


def suite_tags(store: Store) -> dict[str, list[str]]:
    """The tags of each suite that has any."""
    tags: dict[str, list[str]] = {}
    for experiment_id, names in store.experiments.tags().items():
        tags.setdefault(store.experiments.get(experiment_id).suite, []).extend(names)
    return tags


def latest_run(store: Store, suite: str | None) -> Experiment | None:
    """The newest experiment. A rescore's outputs may be old, so it counts only where there is no other."""
    return min(store.experiments.list(suite), key=lambda run: run.is_rescored, default=None)


def find_experiment(store: Store, ref: str, suite: str | None = None) -> Experiment:
    """Find an experiment by id, [SUITE@]TAG or [SUITE@]latest. `suite` is the default for SUITE."""
    if "@" in ref:
        suite, _, ref = ref.rpartition("@")
    if ref == "latest":
        if experiment := latest_run(store, suite):
            return experiment
        raise NotFoundError(f"there is no experiment{f' of {suite!r}' if suite else ''} in {store.path}.")
    tags = suite_tags(store)
    owners = [name for name, names in tags.items() if ref in names and suite in (None, name)]
    if len(owners) > 1:
        raise PotatoEvalError(f"several suites have the tag {ref!r}. Say which, as in {owners[0]}@{ref}.")
    if experiment := _tagged_or_id(store, owners[0] if owners else None, ref):
        return experiment
    hint = did_you_mean(ref, (tag for name, names in tags.items() if suite in (None, name) for tag in names))
    raise NotFoundError(f"no experiment has the id or tag {ref!r}.{hint}")


def stored_results(store: Store, experiment: Experiment) -> ExperimentResults:
    """The experiment, with a way to read its results from the store."""
    return ExperimentResults(experiment, functools.partial(store.experiments.results, experiment.id))


@gc_paused()
def load_baselines(store: Store, candidate: Experiment, refs: Iterable[BaselineRef]) -> list[Baseline]:
    """Load the scores of the baselines in `refs`, ready to be compared with `candidate`."""
    return [
        Baseline.load(stored_results(store, store.experiments.get(ref.experiment_id)), ref.ref, candidate)
        for ref in refs
    ]


def compare(store: Store, candidate: Experiment, refs: Iterable[BaselineRef] | None = None) -> Verdict:
    """Judge a stored experiment again: against these baselines, or those that it ran against."""
    baselines = load_baselines(store, candidate, candidate.baselines if refs is None else refs)
    return decide(stored_results(store, candidate), baselines)


def _tagged_or_id(store: Store, suite: str | None, ref: str) -> Experiment | None:
    if suite is not None and (experiment := store.experiments.tagged(suite, ref)):
        return experiment
    try:
        return store.experiments.get(ref)
    except NotFoundError:
        return None


def prunable(
    store: Store, *, keep: int, older_than_days: float | None, suite: str | None
) -> list[Experiment]:
    """The untagged experiments that may be deleted.

    Each suite's newest `keep` stay, as do those newer than `older_than_days` and those of suites other than
    `suite`, where these are given. So do the baselines of the untagged experiments that stay.
    """
    tagged = store.experiments.tags()
    cutoff = datetime.now(timezone.utc) - timedelta(days=older_than_days or 0)
    seen: Counter[str] = Counter()
    old: list[Experiment] = []
    needed: set[str] = set()
    for experiment in store.experiments.list():
        if experiment.id in tagged:
            continue
        seen[experiment.suite] += 1
        is_old = (
            older_than_days is None or datetime.fromisoformat(experiment.created_at).astimezone() < cutoff
        )
        if suite in (None, experiment.suite) and seen[experiment.suite] > keep and is_old:
            old.append(experiment)
        else:
            needed.update(baseline.experiment_id for baseline in experiment.baselines)
    return [experiment for experiment in old if experiment.id not in needed]


def tables_for(verdicts: Iterable[Verdict], store: Store) -> list[SideBySide]:
    """One table for each suite of which several combinations ran. Shards get theirs when they are merged."""
    groups: dict[str, list[Experiment]] = {}
    for run in (verdict.experiment for verdict in verdicts):
        if (base := base_name(run.suite)) and not run.shard:
            groups.setdefault(base, []).append(run)
    return [table_of(runs, store, base) for base, runs in groups.items() if len(runs) > 1]


def table_of(runs: Sequence[Experiment], store: Store, name: str = "") -> SideBySide:
    """The runs side by side. Trouble becomes a note, because the table must not change the exit code."""
    try:
        return side_by_side(name, [stored_results(store, run) for run in runs])
    except (PotatoEvalError, OSError) as error:
        return SideBySide(name, 0, runs[0].policy.confidence, notes=[f"The table could not be made: {error}"])


def nearest_combinations(experiment: Experiment, store: Store) -> list[Experiment]:
    """This run, and for each other combination of its suite the run that started nearest to it in time."""
    if (base := base_name(experiment.suite)) is None or experiment.shard:
        return []

    def started(run: Experiment) -> float:
        return datetime.fromisoformat(run.created_at).timestamp()

    others = [run for run in store.experiments.list() if base_name(run.suite) == base and not run.shard]
    nearest = {experiment.suite: experiment}
    for run in sorted(others, key=lambda run: abs(started(run) - started(experiment))):
        nearest.setdefault(run.suite, run)
    return sorted(nearest.values(), key=lambda run: run.suite)
