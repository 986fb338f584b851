"""Finding the runs that are combinations of one suite, and setting them side by side."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import datetime

from pytest_potato_eval.config.loading import base_name
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.gate import Verdict
from pytest_potato_eval.gate.side_by_side import SideBySide, side_by_side
from pytest_potato_eval.pipeline.baselines import stored_results
from pytest_potato_eval.records import Experiment
from pytest_potato_eval.store import Store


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
