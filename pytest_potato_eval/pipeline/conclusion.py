"""The end of every run and merge: judge, save, tag."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from pytest_potato_eval.files.bulk import gc_paused
from pytest_potato_eval.gate import Baseline, Run, Verdict, aggregates, decide
from pytest_potato_eval.gate.notes import narrowing
from pytest_potato_eval.gate.scores import Row
from pytest_potato_eval.store import Store


@gc_paused()
def conclude(
    store: Store, run: Run, rows: Sequence[Row], baselines: Sequence[Baseline], tag: str | None
) -> Verdict:
    verdict = decide(run, baselines, rows)
    experiment = dataclasses.replace(
        run.experiment,
        example_count=len(rows),
        aggregates=aggregates(run.experiment, rows),
        passed=verdict.passed,
    )
    store.experiments.save(experiment, run.results())
    verdict = dataclasses.replace(verdict, experiment=experiment)
    if tag is None:
        return verdict
    if experiment.shard:
        reason = f"a shard is never tagged; give the merge --tag {tag}"
    elif not experiment.complete:
        reason = "the run is incomplete"
    elif verdict.failed:
        reason = "the gate failed"
    else:
        store.experiments.tag(experiment.id, tag)
        warnings = [
            f"Warning: {tag} now has only {narrowing(experiment, old.experiment) or 'some of its examples'}, "
            "so no drop on its other examples will show."
            for old in baselines
            if old.ref == tag and len(old.chosen) < len(old.rows)
        ]
        return dataclasses.replace(verdict, tagged=tag, notes=(*verdict.notes, *warnings))
    return dataclasses.replace(verdict, notes=(*verdict.notes, f"Not tagged {tag!r}: {reason}."))
