"""Choosing old experiments to remove."""

from __future__ import annotations

from collections import Counter
from datetime import datetime, timedelta, timezone

from pytest_potato_eval.records import Experiment
from pytest_potato_eval.store import Store


def prunable(
    store: Store, *, keep: int, older_than_days: float | None, suite: str | None
) -> list[Experiment]:
    """Untagged runs beyond each suite's newest `keep`, less the baselines of those newest."""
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
