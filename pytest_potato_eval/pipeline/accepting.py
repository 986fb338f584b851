"""Making runs baselines on purpose: choosing them, checking them, and saying what is left to do.

The command and the viewer both call `accept`. A verdict asks `refusal` before it offers the command.
"""

from __future__ import annotations

import contextlib
import os
import shlex
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta, timezone
from typing import NamedTuple

from pytest_potato_eval.config.loading import base_name
from pytest_potato_eval.errors import (
    ConflictError,
    DamagedStoreError,
    NotFoundError,
    PotatoEvalError,
    did_you_mean,
)
from pytest_potato_eval.gate import ExperimentResults, Verdict, decide
from pytest_potato_eval.gate.comparisons import is_at_its_worst, line_up_all
from pytest_potato_eval.gate.metric_scores import MetricScores
from pytest_potato_eval.gate.rules import ErrorRate
from pytest_potato_eval.gate.scores import Row, to_row
from pytest_potato_eval.pipeline.baselines import DEFAULT_TAG, ONE_OFF_PREFIX, load_baselines, stored_results
from pytest_potato_eval.pipeline.project import Project, is_file, suites_named
from pytest_potato_eval.records import DEFINED_AT, INLINE, BaselineRef, Experiment
from pytest_potato_eval.records.experiments import COMMAND, OWN_SETTINGS
from pytest_potato_eval.store import Store, check_tag
from pytest_potato_eval.store.git import Git, stage_baseline
from pytest_potato_eval.store.names import is_tag
from pytest_potato_eval.text import id_part, one_line, plural, some, warning

_MOVING_TAGS = (DEFAULT_TAG, "main", "master")
_STALE_AFTER = timedelta(days=1)


def last_runs(project: Project, names: Sequence[str]) -> tuple[list[Experiment], list[str]]:
    """The runs that these suites' names or runs' ids stand for, and warnings about that choice.

    With no names, they are the runs of the last command.
    """
    runs = project.store.experiments.list()
    by_id, last = {run.id: run for run in runs}, {run.suite: run for run in reversed(runs)}
    newest_first = [run for run in runs if last[run.suite] is run]
    chosen: dict[str, Experiment] = {}
    notes: list[str] = []
    for name in names or [""]:
        if name in by_id and name not in last:
            found = [by_id[name]]
        else:
            found, left_out = _last_runs_of(project, name if names else None, newest_first)
            if left_out:
                notes.append(warning(f"these did not run with the rest, and are left out: {some(left_out)}."))
            if rescore := next((run for run in found if run.is_rescored), None):
                raise PotatoEvalError(
                    f"the last run of {rescore.suite!r} is a rescore, which says nothing of today's app. "
                    f"To accept it all the same, name it by its id: {rescore.id}"
                )
        for run in found:
            if (other := chosen.setdefault(run.suite, run)) is not run:
                raise PotatoEvalError(f"{other.id} and {run.id} are both runs of {run.suite!r}. Name one.")
    head = Git(project.config.root).ask("rev-parse", "HEAD")
    for run in chosen.values():
        if head and (commit := run.provenance.get("git", {}).get("commit", head)) != head:
            when = f"{run.suite} ran on {run.created_at[:10]} at commit {commit[:7]}, and HEAD is {head[:7]}."
            age = datetime.now(timezone.utc) - datetime.fromisoformat(run.created_at).astimezone()
            if not names and age > _STALE_AFTER:
                raise PotatoEvalError(f"{when} Run it again, or name the suite to accept that run.")
            notes.append(warning(when))
    return sorted(chosen.values(), key=lambda run: run.suite), notes


def _last_runs_of(
    project: Project, name: str | None, last: Sequence[Experiment]
) -> tuple[list[Experiment], list[str]]:
    """Of each suite's `last` run, those that the name stands for, and the combinations that are left out."""
    if name is None:
        runs = [run for run in last if not run.suite.startswith(ONE_OFF_PREFIX)]
        if not runs:
            raise NotFoundError(f"there is no run to accept in {project.store.path}. Run a suite first.")
        return _with_the_newest(runs), []
    if suites := suites_named(project, name):
        found = [run for run in last if run.suite in suites]
        if not found:
            raise NotFoundError(f"the suite {name!r} has no run in {project.store.path}. Run it first.")
    elif runs := [run for run in last if name in (run.suite, base_name(run.suite))]:
        # Only its last command shows which combinations a marked test still has.
        found, suites = _with_the_newest(runs), [run.suite for run in runs]
    else:
        known = [*(run.suite for run in last), *project.config.section("suites")]
        hint = did_you_mean(name, [*known, *filter(None, map(base_name, known))])
        raise NotFoundError(f"no suite called {name!r} has a run in {project.store.path}.{hint}")
    return found, sorted(set(suites) - {run.suite for run in found})


def _with_the_newest(runs: Sequence[Experiment]) -> list[Experiment]:
    """The first run, and the others that its command made. An import and an old run name no command."""
    command = None if runs[0].is_rescored else runs[0].provenance.get(COMMAND)
    return [runs[0], *(run for run in runs[1:] if command and run.provenance.get(COMMAND) == command)]


def usual_tag(run: Experiment) -> str:
    """The tag that moves unless another is asked for. The suite's own settings come before options."""
    ids = {ref.experiment_id for ref in run.baselines}
    own = [ref for ref in _own(run).baselines if is_tag(ref) and ref not in ids]
    compared = [ref.ref.rpartition("@")[2] for ref in run.baselines if ref.ref not in ids]
    return min(own or compared, key=lambda tag: tag not in _MOVING_TAGS, default=DEFAULT_TAG)


def refusal(verdict: Verdict, tag: str, old: Experiment | None) -> str:
    """Why the verdict's run may not take this tag from `old`, and what to do. It is "" if it may."""
    run = verdict.experiment
    if run.shard:
        return "it is one shard of a run. Join the shards with `potato-eval experiment merge` first."
    if run.stopped_early:
        return "it stopped early. Run the suite to its end."
    if not run.complete:
        return "it is incomplete, because only some tests were selected or it was cut short. Run all of it."
    if errors := errors_of(verdict):
        return errors
    narrowed, than = _narrowing(run, old) if old else "", f"the run that has the tag {tag!r}"
    if not narrowed and tag in (_own(run).baselines or [DEFAULT_TAG]):
        narrowed, than = _narrowing(run, _own(run)), "the suite"
    return narrowed and (
        f"it ran only {narrowed}, which leaves out examples of {than}. Run all of them, or give it another "
        f"tag. To narrow the baseline on purpose: potato-eval experiment tag {run.id} {tag}"
    )


def errors_of(verdict: Verdict) -> str:
    """What went wrong in the run itself, beyond the errors that its suite tolerates, or ""."""
    run = verdict.experiment
    if run.problems:
        return f"it did not end cleanly: {one_line(run.problems[0], 300)}."
    for metric in verdict.metrics:
        # A score that only the baseline has counts as an error too, but a new baseline ends that.
        has_errors = metric.key in run.aggregates and run.aggregates[metric.key].errors
        for failure in metric.failures:
            if has_errors and failure.rule == ErrorRate.name:
                return (
                    f"{metric.key} has {one_line(failure, 400)}. Mend that, or call only what failed with "
                    "--potato-retry-errors."
                )
    return "" if any(found.n for found in run.aggregates.values()) else "no example was scored."


def accept(project: Project, runs: Sequence[Experiment], tag: str | None = None) -> list[str]:
    """Tag each run and stage that in git. Returns lines for the user. If one is refused, nothing changes."""
    store = project.store
    if tag is not None:
        check_tag(tag)
    moves = [(run, tag or usual_tag(run)) for run in runs]
    refused: dict[str, str] = {}
    lines: list[str] = []
    for run, name in moves:
        results = stored_results(store, run)
        rows = [to_row(result, run.policy) for result in results.results()]
        verdict, old = decide(results, [], rows), _holder(store, run.suite, name)
        is_new = not old or old.id != run.id
        compared = _against(store, results, rows, old, name) if is_new else None
        if is_new and (why := refusal(verdict, name, old) or _skipped(compared)):
            refused[run.id] = f"the run {run.id} of {run.suite} cannot be a baseline: {why}"
            continue
        lines.append(f"{run.suite}: the tag {name!r} {'now' if is_new else 'already'} names {run.id}.")
        lines += _changes(*compared) if compared else ()
        lines += _notes(store, verdict, name, is_at_its_worst(run, rows))
    if refused:
        rest = [run for run in runs if run.id not in refused]
        by_id = any(store.experiments.list(run.suite)[0].id != run.id or run.is_rescored for run in rest)
        hint = f" To accept the others: {accept_command(rest, tag, by_id=by_id)}" if rest else ""
        raise ConflictError("\nAlso, ".join(refused.values()) + f"\nNothing was changed.{hint}")
    return [*lines, *_move_and_stage(store, moves), *_too_few_repeats(project, moves)]


_Compared = tuple[Verdict, list[MetricScores]]


def _against(
    store: Store, run: ExperimentResults, rows: Sequence[Row], old: Experiment | None, tag: str
) -> _Compared | None:
    """The run beside the one that has the tag, with each whole metric's scores."""
    if old is None or run.experiment.shard:
        return None
    try:
        baselines = load_baselines(store, run.experiment, [BaselineRef(ref=tag, experiment_id=old.id)])
    except DamagedStoreError:
        return None
    whole = [scores for scores in line_up_all(run.experiment, rows, baselines) if scores.slice is None]
    return decide(run, baselines, rows), whole


def _skipped(compared: _Compared | None) -> str:
    """Cases that skipped themselves, as for want of a key, make a run as partial as -k does."""
    entries = (entry for scores in (compared[1] if compared else ()) for entry in scores.entries)
    if not (compared and (names := {e.row.id for e in entries if e.new.declined and e.before is not None})):
        return ""
    run, tag = compared[0].experiment, compared[0].comparisons[0].ref
    return (
        f"it skipped {plural(len(names), 'example')} that the baseline has scores for. Run all of them. To "
        f"narrow the baseline on purpose: potato-eval experiment tag {run.id} {tag}"
    )


def _changes(verdict: Verdict, whole: Sequence[MetricScores]) -> Iterator[str]:
    """What the tag's move changes, so that a run is not accepted in mistake for another."""
    (comparison,) = verdict.comparisons
    for metric in verdict.metrics:
        before = comparison.baseline.aggregates.get(metric.key)
        if metric.spec.gate and not metric.slice and before and None not in (before.mean, metric.run_mean):
            yield f"  {one_line(metric.key, 80)}: {before.mean:.4g} -> {metric.run_mean:.4g}"
    if worse := [
        m.label for m in verdict.metrics if m.spec.gate and m.verdict in ("regressed", "inconclusive")
    ]:
        yield f"  It failed against the baseline that it replaces, on {one_line(some(worse), 300)}."
    lost = {e.row.id for scores in whole for e in scores.entries if e.before is not None and e.after is None}
    if comparison.removed:
        yield warning(f"{plural(comparison.removed, 'example')} left the baseline.")
    if lost:
        yield warning(f"{plural(len(lost), 'example')} lost a score that the baseline had.")


def _move_and_stage(store: Store, moves: Sequence[tuple[Experiment, str]]) -> list[str]:
    """Each step can be repeated, so accepting again finishes what a failure left undone."""
    moved = []
    try:
        for run, tag in moves:
            store.experiments.tag(run.id, tag)
            moved.append(run.suite)
        staged = {run.suite: stage_baseline(store, run, keep=_own(run).baselines) for run, _ in moves}
    except (PotatoEvalError, OSError) as error:
        if not moved:
            raise
        raise PotatoEvalError(
            f"the baseline has moved for {', '.join(moved)}, but staging did not finish. Mend this, and "
            f"accept again: {error}"
        ) from None
    if all(lines == staged[moved[0]] for lines in staged.values()):
        return staged[moved[0]]
    return [f"{suite}: {line}" for suite, lines in staged.items() for line in lines]


def accept_command(runs: Sequence[Experiment], tag: str | None = None, *, by_id: bool = False) -> str:
    """The command that accepts these runs, each named by its suite where that name can be shown as it is."""

    def name(run: Experiment) -> str:
        is_plain = one_line(run.suite) == run.suite and not run.suite.startswith("-")
        return run.suite if is_plain and not by_id else run.id

    return shlex.join(["potato-eval", "accept", *map(name, runs), *(["--tag", tag] if tag else [])])


def full_run_command(run: Experiment, tests: Sequence[str] = ()) -> str:
    """The command that runs the suite on the same dataset version with all its repeats, and tags nothing.

    `--potato-tag` would tag every other suite that the command runs, and none that fails a bound.
    """
    if not tests and "file" in (where := run.provenance.get(DEFINED_AT, {})):
        # pytest's own search may not reach it.
        tests = where.get("files") or [f"{where['file']}::{where['test']}"]
    is_versioned = not (is_file(run.dataset) or run.dataset_version.startswith(INLINE))
    dataset = f"{run.dataset}@{run.dataset_version}" if is_versioned else run.dataset
    options = ["--potato-dataset", dataset] if is_versioned or not tests else []
    return shlex.join(["pytest", *tests, *options, "--potato-baseline", "none"])


def _tests_of(project: Project, run: Experiment) -> list[str] | None:
    """The pytest arguments that select the run's suite from here, or None if pytest does not know it."""
    if run.suite in project.config.section("suites"):
        path, name = project.config.path, id_part(run.suite)
    elif "file" in (where := run.provenance.get(DEFINED_AT, {})):
        if "files" in where:
            return [os.path.relpath(project.config.root / file) for file in where["files"]]
        path, name = project.config.root / where["file"], where["test"]
    else:
        return None
    return [f"{os.path.relpath(path)}::{name}"]


def _too_few_repeats(project: Project, moves: Sequence[tuple[Experiment, str]]) -> Iterator[str]:
    """Such a run is still accepted, because under `repeats: auto` nearly every run ends early."""
    groups: dict[tuple[str, str], list[Experiment]] = {}
    for run, tag in moves:
        own = _own(run)
        if run.repeats >= own.repeats:
            continue
        yield warning(
            f"the baseline of {run.suite} has {run.repeats} of {plural(own.repeats, 'repeat')}, so later "
            "runs will miss some drops that a full one would show."
        )
        if (tests := _tests_of(project, run)) is None:
            yield "To record a full one, run the suite with its baseline set to none, and accept that run."
            continue
        narrowing = [f"--potato-split={split}" for split in run.splits if {*run.splits} != {*own.splits}]
        narrowing += (f"--potato-filter={one}" for one in run.filters if {*run.filters} != {*own.filters})
        command = " ".join([full_run_command(run, tests), *map(shlex.quote, narrowing)])
        groups.setdefault((command, tag), []).append(run)
    for (command, tag), runs in groups.items():
        yield f"To record a full baseline: {command}; {accept_command(runs, tag)}"


def _notes(store: Store, verdict: Verdict, tag: str, is_at_floor: bool) -> Iterator[str]:
    """What the new baseline does not settle. The verdict is that of its run, compared with nothing."""
    run = verdict.experiment
    failures = [f"{m.label}: {one}" for m in verdict.metrics for one in m.failures if not one.about_baseline]
    for failure in (*verdict.problems, *failures):
        yield warning(f"a new baseline cannot clear this failure: {one_line(failure, 600)}.")
    if is_at_floor:
        yield warning(
            "it has the worst score on every example, so later runs will be inconclusive against it."
        )
    if run.written_by is None:
        yield warning(
            "an earlier release made it, so that release's weaker checks apply until you record another."
        )
    if errors := max((found.errors for found in run.aggregates.values()), default=0):
        yield warning(f"it has {plural(errors, 'error')}, where a later drop may not show.")
    own = _own(run).baselines
    if own and tag not in own:
        yield warning(
            f"gate.baseline names {some(own)}. To compare later runs with this one, name {tag} there."
        )
    elif ids := [ref.ref for ref in run.baselines if ref.ref == ref.experiment_id]:
        yield f"It was compared with {some(ids)} by id. To compare with this run instead, name the tag {tag}."
    tags = store.experiments.tags()
    compared = (ref.ref for ref in run.baselines if ref.ref in tags.get(ref.experiment_id, ()))
    for other in dict.fromkeys([*filter(is_tag, own), *compared]):
        if other not in (tag, *tags.get(run.id, ())):
            command = accept_command([run], other, by_id=True)
            yield f"The tag {other!r} has not moved. To move it too: {command}"


def _holder(store: Store, suite: str, tag: str) -> Experiment | None:
    with contextlib.suppress(DamagedStoreError):  # A tag whose run is lost is mended by moving it.
        return store.experiments.tagged(suite, tag)
    return None


class _Settings(NamedTuple):
    baselines: Sequence[str]
    splits: Sequence[str]
    filters: Sequence[str]
    repeats: int


def _own(run: Experiment) -> _Settings:
    """What the run's suite itself set, whatever options the run was given."""
    given = _Settings((), run.splits, run.filters, run.max_repeats or run.repeats)
    own = run.provenance.get(OWN_SETTINGS, {})
    return given._replace(**{name: own[name] for name in given._fields if name in own})


def _narrowing(run: Experiment, other: Experiment | _Settings) -> str:
    """The run's splits and filters that leave out examples which the other selects, in words."""
    own = [*(f"split={split}" for split in run.splits), *run.filters]
    others = [*(f"split={split}" for split in other.splits), *other.filters]

    def values(conditions: Sequence[str], key: str) -> set[str]:
        parts = (condition.partition("=") for condition in conditions)
        return {value.strip() for name, _, value in parts if name.strip() == key}

    def narrows(condition: str) -> bool:
        key = condition.partition("=")[0].strip()
        return not (values(others, key) and values(others, key) <= values(own, key))

    return ", ".join(filter(narrows, own))
