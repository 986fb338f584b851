"""Finding the trials of earlier runs that `--resume` and `--retry-errors` may use.

They may be used only if they ran the same code. git shows that for the files that it tracks, and a change
there is refused. For other files each run keeps hashes, and a change there means that everything runs.
"""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from pytest_potato_eval.errors import NotFoundError, PotatoEvalError
from pytest_potato_eval.pipeline.options import RunOptions
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.pipeline.subtest_cases import without_subtests
from pytest_potato_eval.records import LIVE, RESCORED, Experiment
from pytest_potato_eval.runner.journal import FORMAT, Journal, LeftRun, identity
from pytest_potato_eval.runner.provenance import changed_file
from pytest_potato_eval.runner.work import Trials
from pytest_potato_eval.text import plural


class Earlier(NamedTuple):
    """What a run takes from earlier ones.

    Attributes:
        trials: Where two are the same trial, the first counts.
        note: What the verdict says of them. `{count}` stands for the number of examples.
        finished: The experiment that a resumed suite had saved already, before another was interrupted.
    """

    trials: Iterable[Trials] = ()
    note: str = ""
    finished: Experiment | None = None


def journal_of(project: Project, experiment: Experiment) -> Journal:
    return Journal(project.store.scratch("journals", create=False), experiment)


def earlier_trials(project: Project, experiment: Experiment, options: RunOptions) -> Earlier:
    """What the run is asked to reuse. Raises if it may not."""
    retried = " Errors were tried again, and only the new results count." * options.retry_errors
    found = _to_resume(project, experiment, retried) if options.resume else Earlier()
    return _to_retry(project, experiment, retried) if options.retry_errors and not found.trials else found


def as_first_compared(project: Project, experiment: Experiment) -> Experiment:
    """A resumed suite that had finished may have taken its baseline's tag. It keeps that baseline."""
    now = {ref.experiment_id for ref in experiment.baselines}
    for left in journal_of(project, experiment).others():
        if left.header.get("run") in now and (run := _finished(project, left)):
            before = dataclasses.replace(experiment, baselines=run.baselines)
            is_asked_for = now <= {run.id, *(ref.experiment_id for ref in run.baselines)}
            if is_asked_for and not (_refusal(before, left.header) or _doubt(project, before, run.id)):
                return before
    return experiment


def _to_resume(project: Project, experiment: Experiment, retried: str) -> Earlier:
    others = journal_of(project, experiment).others()
    readable = [left for left in others if left.header.get("journal format") == FORMAT]
    same = [left for left in readable if not _refusal(experiment, left.header)]
    if not same and (unfinished := [left for left in readable if not _finished(project, left)]):
        raise PotatoEvalError(
            f"cannot resume {experiment.suite!r}: {_refusal(experiment, unfinished[0].header)}"
        )
    doubts = [_doubt(project, experiment, left.header["run"]) for left in same]
    if usable := [left for left, doubt in zip(same, doubts, strict=True) if not doubt]:
        return Earlier(
            itertools.chain.from_iterable(left.trials() for left in usable),
            f"Resumed: {{count}} had already run.{retried}",
            next(filter(None, (_finished(project, left) for left in usable)), None),
        )
    if doubts:
        return Earlier(note=f"Nothing was resumed, because {doubts[0]}.")
    why = ": an earlier release of the plugin left the unfinished run" * (others != readable)
    return Earlier(note=f"There was nothing to resume{why}.")


def _to_retry(project: Project, experiment: Experiment, retried: str) -> Earlier:
    experiments = project.store.experiments
    runs = (run for run in experiments.list(experiment.suite) if run.shard == experiment.shard)
    last = max((run for run in runs if not run.is_rescored), key=lambda run: run.created_at, default=None)
    if last is None:
        return Earlier(
            note="There was no earlier run whose errors could be tried again, so everything was called."
        )
    if why := _refusal(experiment, identity(last)):
        raise PotatoEvalError(f"cannot retry the errors of {last.id}: {why}")
    spoilt = "it failed outside its target and evaluators" * bool(last.complete and last.problems)
    if doubt := spoilt or _doubt(project, experiment, last.id):
        return Earlier(note=f"Everything was called, and nothing of {last.id} was reused, because {doubt}.")
    errors = max((found.errors for found in last.aggregates.values()), default=0)
    note = f"Reused the results of {{count}} from {last.id}, which had {plural(errors, 'error')}."
    note += retried if errors else " Those results say nothing of the model as it is now."
    return Earlier(map(Trials.of, without_subtests(experiments.results(last.id), last)), note)


def _finished(project: Project, left: LeftRun) -> Experiment | None:
    """The experiment that the journal's run saved, if it came to a verdict."""
    with contextlib.suppress(NotFoundError):
        run = project.store.experiments.get(left.header["run"])
        return run if (run.complete or run.stopped_early) and not run.problems else None
    return None


def _refusal(experiment: Experiment, earlier: Mapping[str, Any]) -> str:
    """Why the trials of a run of that identity may not be used in this one and what to do, or ""."""
    what = next((what for what, value in identity(experiment).items() if earlier.get(what) != value), "")
    if what == "uncommitted work":
        return f"the {what} has changed since that run. Undo the edit, or run afresh without that option."
    if what != LIVE:
        return what and f"the {what} has changed since that run. Run the suite afresh, without that option."
    if earlier.get(LIVE):
        return "that run was live, so the rest must be too. Add --potato-live (potato-eval run: --live)."
    return "that run was not live, so its replies may be replayed ones. Run live without that option."


def _doubt(project: Project, experiment: Experiment, earlier_id: str) -> str:
    """Why the files that git does not track may have changed since that run, or ""."""
    hashes = journal_of(project, experiment).hashes_of(earlier_id)
    if hashes is None:
        has_git = "git" in experiment.provenance.get(RESCORED, experiment.provenance)
        return "" if has_git else "without git, nothing shows that the code is as it was in that run"
    name = changed_file(project.config.root, project.store.path, hashes)
    return f"{name} has changed since that run" if name else ""
