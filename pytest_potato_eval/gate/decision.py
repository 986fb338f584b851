"""The verdict. The plugin, the command and the viewer all get theirs from `decide`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

from pytest_potato_eval import stats
from pytest_potato_eval.gate import limits, sequential
from pytest_potato_eval.gate.evidence import with_evidence
from pytest_potato_eval.gate.metrics import Question, answer
from pytest_potato_eval.gate.pairing import Baseline, Entry, line_up
from pytest_potato_eval.gate.scores import Row, Run, to_row
from pytest_potato_eval.gate.verdicts import Comparison, MetricVerdict, Verdict
from pytest_potato_eval.records import Aggregate, Experiment
from pytest_potato_eval.text import plural

FEW_PAIRS = 30


def decide(candidate: Run, baselines: Sequence[Baseline], rows: Sequence[Row] | None = None) -> Verdict:
    """Judge a run by its own metrics and policy. `rows` spares reading its results, if they are at hand."""
    experiment, policy = candidate.experiment, candidate.experiment.policy
    if rows is None:
        rows = [to_row(result, policy) for result in candidate.results()]
    rows = sorted(rows, key=lambda row: row.id)  # The verdict must not depend on what finished first.
    if experiment.shard:
        return _shard_verdict(experiment, rows)
    questions = list(questions_of(experiment, rows, baselines))
    changes = iter(
        stats.compare(
            [question.series(policy) for question in questions if question.comparable],
            confidence=policy.confidence,
            correction=policy.correction,
            seed=policy.seed,
        )
    )
    drops = sequential.replay(experiment, rows, baselines) if experiment.stopped_early else {}
    compared = {
        q.baseline.ref for q in questions if q.baseline and q.metric.gate and q.comparable and not q.slice
    }
    metrics = [
        answer(
            question,
            policy,
            next(changes) if question.comparable else None,
            _drop(question, drops),
            may_be_new=question.baseline is None or question.baseline.ref in compared,
        )
        for question in questions
    ]
    return Verdict(
        experiment=experiment,
        comparisons=tuple(_comparison(experiment, rows, baseline) for baseline in baselines),
        metrics=with_evidence(metrics, candidate, [baseline.run for baseline in baselines]),
        problems=(*experiment.problems, *_problems(experiment, rows, metrics)),
        notes=tuple(dict.fromkeys([*_notes(experiment, questions, baselines), *_blind_spots(metrics)])),
    )


def aggregates(experiment: Experiment, rows: Sequence[Row]) -> dict[str, Aggregate]:
    """Each metric over the whole run, with no baseline in view."""
    found = {}
    for metric in experiment.metrics:
        entries = line_up(rows, metric, experiment.policy, None)
        question = Question(metric, None, entries)
        scores = sorted(question.scores)
        low, high = stats.mean_interval(scores, experiment.policy.confidence) if scores else (None, None)
        errors = sum(entry.errors for entry in entries)
        found[metric.key] = Aggregate(
            n=len(scores), errors=errors, mean=question.mean, ci_low=low, ci_high=high
        )
    return found


def questions_of(
    experiment: Experiment, rows: Sequence[Row], baselines: Sequence[Baseline]
) -> Iterator[Question]:
    against: Sequence[Baseline | None] = baselines or [None]
    for baseline in against:
        for metric in experiment.metrics:
            entries = line_up(rows, metric, experiment.policy, baseline)
            if not entries:  # Deselected, as by -k.
                continue
            yield Question(metric, baseline, entries)
            slices: dict[str, list[Entry]] = defaultdict(list)
            for entry in entries:
                for name in entry.row.slices:
                    slices[name].append(entry)
            yield from (Question(metric, baseline, slices[name], name) for name in sorted(slices))


def _drop(question: Question, drops: dict[tuple[str, str], float]) -> float | None:
    if question.baseline is None or question.slice is not None:
        return None
    return drops.get((question.baseline.experiment.id, question.metric.key))


def _comparison(experiment: Experiment, rows: Sequence[Row], baseline: Baseline) -> Comparison:
    paired = sum(baseline.row_for(row) is not None for row in rows)
    added = sum(row.id not in baseline.rows for row in rows)
    return Comparison(
        baseline=baseline.experiment,
        ref=baseline.ref,
        paired=paired,
        added=added,
        edited=len(rows) - paired - added,
        removed=len(baseline.chosen - {row.id for row in rows}) if experiment.complete else None,
    )


def _shard_verdict(experiment: Experiment, rows: Sequence[Row]) -> Verdict:
    """A shard fails only on what is sure to fail the whole."""
    policy, problems = experiment.policy, list(experiment.problems)
    for metric in experiment.metrics:
        entries = line_up(rows, metric, policy, None)
        failures = list(limits.miss_failures(entries, metric, policy))
        if not policy.max_error_rate:
            failures += limits.error_failures(entries, policy)
        problems += (f"{metric.key}: {failure}" for failure in failures)
    return Verdict(experiment=experiment, problems=tuple(problems))


def _problems(experiment: Experiment, rows: Sequence[Row], metrics: Sequence[MetricVerdict]) -> Iterator[str]:
    if any(not metric.passed for metric in metrics):
        return
    if experiment.stopped_early:
        yield "the run stopped early on a regression, and a run that stopped early never passes"
    keys = {metric.key for metric in metrics if metric.spec.gate} or {metric.key for metric in metrics}
    # From the rows, since a metric's own count takes a tolerated error for a score.
    if not any(cell.values for row in rows for key, cell in row.cells.items() if key in keys):
        yield "no example was scored, so nothing was checked"
    else:
        yield from limits.unchecked_failures(rows, experiment.metrics)


def _notes(
    experiment: Experiment, questions: Sequence[Question], baselines: Sequence[Baseline]
) -> Iterator[str]:
    keys = {metric.key for metric in experiment.metrics}
    if not any(metric.gate for metric in experiment.metrics):
        yield "Every metric has `gate: false`, so no drop can fail this suite."
    for baseline in baselines:
        if gone := [metric.key for metric in baseline.experiment.metrics if metric.key not in keys]:
            yield f"No longer measured, so not checked against {baseline.ref}: {', '.join(gone)}."
        yield from _baseline_notes(experiment, baseline)
    whole = [question for question in questions if question.slice is None]
    for question in whole:
        yield from _metric_notes(question)
    unit = "cluster" if experiment.policy.cluster_by else "pair"
    units = [
        len({pair.entry.row.cluster for pair in q.pairs}) for q in whole if q.comparable and q.metric.gate
    ]
    if units and min(units) < FEW_PAIRS:
        yield (
            f"Warning: only {plural(min(units), unit)}. With fewer than {FEW_PAIRS}, "
            "noise fails builds more often and only a large drop shows."
        )


def _baseline_notes(experiment: Experiment, baseline: Baseline) -> Iterator[str]:
    """What makes a baseline a weaker check than it looks."""
    old = baseline.experiment
    narrowed = [f"split {split}" for split in old.splits if old.splits != experiment.splits]
    narrowed += (condition for condition in old.filters if condition not in experiment.filters)
    if old.shard or not old.complete:
        yield f"Warning: {baseline.ref} is part of a run, so examples that it lacks count as added."
    elif narrowed:
        yield f"Warning: {baseline.ref} ran only {', '.join(narrowed)}, so other examples count as added."
    if errored := sum(any(cell.errors for cell in row.cells.values()) for row in baseline.rows.values()):
        count = plural(errored, "example")
        yield f"Warning: {baseline.ref} has errors on {count}, where a drop may not show."


def _blind_spots(metrics: Sequence[MetricVerdict]) -> Iterator[str]:
    compared = [
        metric for metric in metrics if metric.slice and metric.spec.gate and metric.delta is not None
    ]
    if blind := sorted({str(m.slice) for m in compared if m.detectable_drop is None and m.passed}):
        yield f"Warning: too small to show a drop, so use must_pass or add examples: {', '.join(blind)}."


def _metric_notes(question: Question) -> Iterator[str]:
    key, baseline = question.metric.key, question.baseline
    if not question.applicable:
        yield f"Warning: {key} applied to no example, so it checked nothing."
    elif baseline and not baseline.experiment.measured(question.metric):
        if question.comparable:
            yield f"{key} is new or changed, so the stored outputs of {baseline.ref} were scored with it."
        else:
            yield f"{key} is new or changed, and {baseline.ref} has no scores from it to compare with."
