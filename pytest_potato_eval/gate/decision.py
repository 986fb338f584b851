"""The verdict. The plugin, the command and the viewer all get theirs from `decide`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from pytest_potato_eval import stats
from pytest_potato_eval.gate import early_stop
from pytest_potato_eval.gate.comparisons import NewExamples, line_up_all
from pytest_potato_eval.gate.evidence import with_evidence
from pytest_potato_eval.gate.method import BOOTSTRAP, REPEATS, Method
from pytest_potato_eval.gate.metric_scores import MetricScores
from pytest_potato_eval.gate.notes import notes_on
from pytest_potato_eval.gate.pairing import DUST, Baseline, Entry, gain, line_up, min_effect
from pytest_potato_eval.gate.rules import (
    MUST_PASS,
    Findings,
    is_broken,
    never_passes,
    rules_wanting_more,
    violations,
)
from pytest_potato_eval.gate.scores import ExperimentResults, Row, to_row, with_named_scores
from pytest_potato_eval.gate.verdicts import Comparison, Confusion, MetricVerdict, Outcome, Verdict
from pytest_potato_eval.gate.whole_run_metrics import LABEL_STATISTICS, confusion_of
from pytest_potato_eval.records import (
    DEFINED_AT,
    MEASURES,
    PASSED,
    RESCORED,
    Aggregate,
    Experiment,
    GatePolicy,
)
from pytest_potato_eval.stats.whole_run import AggregateError
from pytest_potato_eval.text import plural, warning

_LEFT_FOR_NEW = 0.1
_REPEATS_IF_FLAKY = 3  # With fewer, some example of a flaky suite misses every time by chance.


def decide(
    candidate: ExperimentResults, baselines: Sequence[Baseline], rows: Sequence[Row] | None = None
) -> Verdict:
    """Judge a run by its own metrics and policy. `rows` spares reading its results, if they are at hand."""
    experiment, policy = candidate.experiment, candidate.experiment.policy
    if rows is None:
        rows = [to_row(result, policy) for result in candidate.results()]
    rows = sorted(rows, key=lambda row: row.id)  # The verdict must not depend on what finished first.
    if experiment.shard:
        return _shard_verdict(experiment, rows)
    lined_up = list(line_up_all(experiment, rows, baselines))
    drops = early_stop.replay(experiment, rows, baselines) if experiment.stopped_early else {}
    metrics = list(map(_judged, _findings(experiment, lined_up, drops)))
    notes = notes_on(experiment, lined_up, baselines, metrics)
    if experiment.written_by and all(metric.passed for metric in metrics):
        notes += tuple(_spared_by_old_baselines(experiment, rows, baselines))
    return Verdict(
        experiment=experiment,
        comparisons=tuple(_comparison(experiment, rows, baseline, lined_up) for baseline in baselines),
        metrics=with_evidence(metrics, lined_up, candidate),
        problems=(*experiment.problems, *_problems(experiment, rows, metrics, baselines)),
        notes=notes,
        calls=sum(row.repeats for row in rows),
    )


def sharing_the_rate(
    runs: Sequence[tuple[Experiment, Sequence[Row], Sequence[Baseline]]],
) -> list[Experiment]:
    """The experiments of one command, each with its `share` of their one false-alarm rate."""
    compared = [run for run in runs if run[2] and not run[0].shard]
    if len(compared) < 2:
        return [experiment for experiment, _, _ in runs]
    share = stats.share_of_suite([need for run in compared if (need := _share_needed(*run)) is not None])
    return [dataclasses.replace(run, share=share if baselines else 1.0) for run, _, baselines in runs]


def _share_needed(experiment: Experiment, rows: Sequence[Row], baselines: Sequence[Baseline]) -> float | None:
    """The least share at which the suite would regress. None if it did not move, or only plainly improved."""
    experiment, lined_up = _lined_up_so_far(dataclasses.replace(experiment, share=1.0), rows, baselines)
    needs = [
        found.change.share_needed / found.share if found.verdict.verdict == "regressed" else math.inf
        for found in _findings(experiment, lined_up, {})
        if found.change and found.change.could_fail and found.verdict.verdict != "improved"
        if found.scores.metric.gate and found.scores.method.shares_rate
    ]
    return min(needs, default=None)


def _spared_by_old_baselines(
    experiment: Experiment, rows: Sequence[Row], baselines: Sequence[Baseline]
) -> Iterator[str]:
    """Warn of what would have failed the run, had this release recorded its baselines."""
    if all(baseline.experiment.written_by for baseline in baselines):
        return
    renewed = [dataclasses.replace(baseline, as_if_new=True) for baseline in baselines]
    lined_up = list(line_up_all(experiment, rows, renewed))
    for metric in map(_judged, _findings(dataclasses.replace(experiment, max_repeats=0), lined_up, {})):
        if metric.failures:
            yield warning(
                f"{metric.label} would fail, but an earlier release recorded {metric.baseline_ref}. Record "
                f"the baseline again, so that this counts from then on: {metric.failures[0]}."
            )


def _lined_up_so_far(
    experiment: Experiment, rows: Sequence[Row], baselines: Sequence[Baseline]
) -> tuple[Experiment, list[MetricScores]]:
    experiment = with_named_scores(experiment, rows, (baseline.experiment for baseline in baselines))
    return experiment, list(line_up_all(experiment, sorted(rows, key=lambda row: row.id), baselines))


def needs_another_round(experiment: Experiment, rows: Sequence[Row], baselines: Sequence[Baseline]) -> bool:
    """Under `repeats: auto`, whether the verdict after `experiment.repeats` rounds is still unclear."""
    if experiment.repeats >= experiment.max_repeats:
        return False
    experiment, lined_up = _lined_up_so_far(experiment, rows, baselines)
    findings, is_open = list(_findings(experiment, lined_up, {})), False
    for found in findings:
        undecided = rules_wanting_more(found)
        if any(failure.rule not in undecided for failure in _judged(found).failures):
            return False
        is_open |= bool(undecided)
    if is_open or _is_settled(experiment, lined_up):
        return is_open
    chances = dict(filter(None, map(_hint_of_a_drop, findings)))
    return not stats.is_calm(list(chances.values()), experiment.repeats, 1 - experiment.policy.confidence)


def _hint_of_a_drop(findings: Findings) -> tuple[tuple[float, ...], float] | None:
    """A comparison's differences, by which copies are known, and the one-sided p-value of a drop.

    It is None where more rounds could not make the comparison fail.
    """
    scores, change, second = findings.scores, findings.change, findings.second
    if not (change and scores.metric.gate and change.could_fail_later):
        return None
    least = min_effect(scores.metric, scores.policy)
    if least and min(gain(scores.metric, end) for end in (change.ci_low, change.ci_high)) > -least:
        return None
    chance = change.noise_p / 2 if gain(scores.metric, change.delta) < 0 else 1 - change.noise_p / 2
    if scores.second and second and gain(scores.metric, second.delta or 0) < 0:
        chance = min(chance, (second.p_value or 1) / 2)
    return tuple(scores.series.differences), chance


def _is_settled(experiment: Experiment, lined_up: Sequence[MetricScores]) -> bool:
    """Whether two or more rounds have shown that further ones would add nothing.

    To the shuffle, that is where they were all copies. To a test of the examples, where they all agreed.
    """

    def is_settled(scores: MetricScores, entry: Entry) -> bool:
        draws = entry.new_scores if scores.method.resample == REPEATS else set(entry.new_scores)
        return len(draws) <= 1 and not entry.new.outages

    whole = (scores for scores in lined_up if scores.metric.gate and scores.slice is None)
    return experiment.repeats > 1 and all(is_settled(s, entry) for s in whole for entry in s.entries)


def _findings(
    experiment: Experiment, lined_up: Sequence[MetricScores], drops: dict[tuple[str, str], float]
) -> Iterator[Findings]:
    looks = _looks(experiment, lined_up)
    changes = _changes(lined_up, experiment.policy, looks)
    others: Sequence[MetricVerdict | None] = [None] * len(lined_up)
    if any(scores.second for scores in lined_up):
        again = [scores.read_the_second_way() for scores in lined_up]
        others = list(map(_figures, again, _changes(again, experiment.policy, looks)))
    whole = [scores for scores in lined_up if scores.metric.gate and scores.comparable and not scores.slice]
    verdicts = [_figures(s, change, _drop(s, drops)) for s, change in zip(lined_up, changes, strict=True)]
    has_gained = any(
        v.verdict == "improved" and v.spec.gate and v.spec.evaluator not in MEASURES for v in verdicts
    )
    is_unchecked = not has_gained and _is_unchecked(experiment, lined_up)
    for scores, verdict, change, other, look in zip(lined_up, verdicts, changes, others, looks, strict=True):
        compared = any(one.baseline is scores.baseline for one in whole)
        yield Findings(
            scores, verdict, change, look.share, other if scores.second else None, compared, is_unchecked
        )


class _Look(NamedTuple):
    """What one comparison may spend of the false-alarm rate. `stats.Series` explains the fields."""

    share: float = 1.0
    share_at_last: float = 1.0
    growth: float = 1.0


def _looks(experiment: Experiment, lined_up: Sequence[MetricScores]) -> list[_Look]:
    own = {ref.experiment_id for ref in experiment.baselines}
    # The looks were taken, and the rate shared, only for the baselines that the run itself was compared with.
    if not all(scores.baseline and scores.baseline.experiment.id in own for scores in lined_up):
        return [_Look()] * len(lined_up)
    rounds, most = experiment.repeats, experiment.max_repeats
    is_settled = most and _is_settled(experiment, lined_up)

    def look(method: Method) -> _Look:
        part = experiment.share if method.shares_rate else 1.0
        if not most or ((is_settled or most == 1) and method.resample != BOOTSTRAP):  # There was one look.
            return _Look(part, part)
        return _Look(part * stats.share_of_look(most if is_settled else rounds, most), part, most / rounds)

    return [look(scores.method) for scores in lined_up]


def _changes(
    lined_up: Sequence[MetricScores], policy: GatePolicy, looks: Sequence[_Look]
) -> list[stats.Change | None]:
    """The paired comparisons share one correction, and those of new examples another.

    Adding examples must not hide a drop on the others. So where those moved, new examples get only the little
    that the paired tests, which seldom spend all of their level, leave over.
    """
    changes: dict[int, stats.Change] = {}
    for of_new in (False, True):
        part = (
            _LEFT_FOR_NEW if any(changes[n].could_fail and lined_up[n].metric.gate for n in changes) else 1.0
        )
        own = [n for n, s in enumerate(lined_up) if s.comparable and isinstance(s, NewExamples) == of_new]
        try:
            found = stats.compare(
                [dataclasses.replace(lined_up[n].series, **looks[n]._asdict()) for n in own],
                confidence=policy.confidence,
                correction=policy.correction,
                seed=policy.seed,
                part=1.0 if policy.correction == "none" else part,
            )
        except AggregateError:  # That metric is now not comparable, and fails. The others are still compared.
            return _changes(lined_up, policy, looks)
        for n, change in zip(own, found, strict=True):
            scores = lined_up[n]
            # A gain fails nothing, so an early look need not be stricter about it than the last.
            is_gain = gain(scores.metric, change.delta) > 0 and scores.method.resample != BOOTSTRAP
            is_shown = is_gain and change.share_needed <= looks[n].share_at_last
            changes[n] = dataclasses.replace(change, significant=True) if is_shown else change
    return [changes.get(n) for n in range(len(lined_up))]


def _is_unchecked(experiment: Experiment, lined_up: Sequence[MetricScores]) -> bool:
    """Whether all that says how good the answers are was at its worst to begin with.

    A partial run may hold only examples that are known to fail, as when someone is mending them.
    """
    gated = [
        s for s in lined_up if s.metric.gate and not s.is_subgroup and s.metric.evaluator not in MEASURES
    ]
    if not any(scores.baseline for scores in lined_up):
        own = [scores for scores in gated if scores.metric.key == PASSED]
        judged = own or [scores for scores in gated if scores.scores]
        return DEFINED_AT in experiment.provenance and all(map(never_passes, judged))
    compared = (scores for scores in gated if scores.comparable)
    return experiment.complete and all(s.at_floor and s.method.needs_evidence for s in compared)


def aggregates(experiment: Experiment, rows: Sequence[Row]) -> dict[str, Aggregate]:
    """Each metric over the whole run, with no baseline in view."""
    found = {}
    for metric in experiment.metrics:
        entries = line_up(rows, metric, experiment.policy, None)
        lined_up = MetricScores(metric, experiment.policy, None, entries)
        scores = sorted(lined_up.scores)
        has_interval = scores and lined_up.is_mean
        low, high = (
            stats.mean_interval(scores, experiment.policy.confidence) if has_interval else (None, None)
        )
        errors = sum(entry.errors for entry in entries)
        found[metric.key] = Aggregate(
            n=len(scores), errors=errors, mean=lined_up.mean, ci_low=low, ci_high=high
        )
    return found


def _drop(scores: MetricScores, drops: dict[tuple[str, str], float]) -> float | None:
    if scores.baseline is None or scores.slice is not None:
        return None
    return drops.get((scores.baseline.experiment.id, scores.metric.key))


def _comparison(
    experiment: Experiment, rows: Sequence[Row], baseline: Baseline, lined_up: Sequence[MetricScores]
) -> Comparison:
    whole = [
        scores
        for scores in lined_up
        if scores.baseline is baseline and scores.slice is None and scores.comparable
    ]
    gated = [scores for scores in whole if scores.metric.gate] or whole
    paired = len({pair.entry.row.id for scores in gated for pair in scores.pairs})
    unchanged = sum(baseline.row_for(row) is not None for row in rows)
    added = sum(row.id not in baseline.rows for row in rows)
    return Comparison(
        baseline=baseline.experiment,
        ref=baseline.ref,
        paired=paired,
        left_out=unchanged - paired,
        added=added,
        edited=len(rows) - unchanged - added,
        removed=len(baseline.chosen - {row.id for row in rows}) if experiment.complete else None,
        age=_age(baseline.experiment, experiment),
    )


def _age(baseline: Experiment, experiment: Experiment) -> str:
    try:
        made = baseline.provenance.get(RESCORED, {}).get("outputs_at", baseline.created_at)
        then, now = map(datetime.fromisoformat, (made, experiment.created_at))
        minutes = int((now - then).total_seconds() // 60)
    except (ValueError, TypeError):  # An experiment that another tool wrote may have any time.
        return ""
    for unit, length in (("day", 24 * 60), ("hour", 60), ("minute", 1)):
        if minutes >= length:
            return f"{plural(minutes // length, unit)} old"
    return "under a minute old" if minutes == 0 else "newer than this run"


def _shard_verdict(experiment: Experiment, rows: Sequence[Row]) -> Verdict:
    """A shard fails only on what is sure to fail the whole."""
    policy, problems = experiment.policy, list(experiment.problems)
    for metric in experiment.metrics:
        scores = MetricScores(metric, policy, None, line_up(rows, metric, policy, None))
        failures = violations(Findings(scores, _figures(scores)), of_shard=True)
        problems += (f"{metric.key}: {failure}" for failure in failures)
    return Verdict(experiment=experiment, problems=tuple(problems), calls=sum(row.repeats for row in rows))


def _problems(
    experiment: Experiment,
    rows: Sequence[Row],
    metrics: Sequence[MetricVerdict],
    baselines: Sequence[Baseline],
) -> Iterator[str]:
    if any(not metric.passed for metric in metrics):
        return
    if experiment.stopped_early:
        yield "the run stopped early on a regression, and a run that stopped early never passes"
    keys = {metric.key for metric in metrics if metric.spec.gate} or {metric.key for metric in metrics}
    # From the rows, since a metric's own count takes a tolerated error for a score.
    if not any(cell.values for row in rows for key, cell in row.cells.items() if key in keys):
        yield "no example was scored, so nothing was checked"
    else:
        yield from MUST_PASS.unscored(rows, experiment.metrics, baselines)


def _figures(
    scores: MetricScores, change: stats.Change | None = None, stopped_at: float | None = None
) -> MetricVerdict:
    """A metric's figures, before any rule is applied.

    `change` is what the bootstrap found, and `stopped_at` the early-stop test's p-value if that saw a drop.
    """
    baseline = scores.baseline
    verdict = MetricVerdict(
        spec=scores.metric,
        slice=scores.slice,
        baseline_id=baseline.experiment.id if baseline else None,
        baseline_ref=baseline.ref if baseline else None,
        scored=len(scores.scores),
        n=len(scores.scores),
        errors=sum(entry.errors for entry in scores.entries),
        mean=scores.mean,
        run_mean=scores.mean,
        verdict="new",
        badge="new" if scores.scores else "no scores",
        confusion=_confusion(scores, compared=change is not None),
        **(_repeat_findings(scores) if scores.slice is None else {}),
    )
    return _compared(verdict, scores, change, stopped_at) if change else verdict


def _confusion(scores: MetricScores, *, compared: bool) -> Confusion | None:
    if scores.metric.aggregate not in LABEL_STATISTICS or scores.slice is not None:
        return None
    entries = [pair.entry for pair in scores.pairs] if compared else scores.scored_entries
    return confusion_of(scores.metric, entries, with_baseline=compared) if entries else None


def _judged(findings: Findings) -> MetricVerdict:
    """The metric's verdict, with the rules applied."""
    verdict, failures = findings.verdict, violations(findings)
    if outcome := next((failure.outcome for failure in failures if failure.outcome), None):
        badge = verdict.badge if outcome == verdict.verdict else outcome.replace("_", " ")
        verdict = dataclasses.replace(verdict, verdict=outcome, badge=badge)
    if not verdict.spec.gate:
        verdict = dataclasses.replace(verdict, badge=f"{verdict.badge} (not gated)")
        failures = [failure for failure in failures if not failure.about_baseline]
    return dataclasses.replace(verdict, failures=tuple(failures))


def _compared(
    verdict: MetricVerdict,
    scores: MetricScores,
    change: stats.Change,
    stopped_at: float | None,
) -> MetricVerdict:
    metric, policy, pairs = scores.metric, scores.policy, scores.pairs
    outcome, badge = _outcome(scores, change)
    if stopped_at is not None:
        outcome, badge = "regressed", "regressed (stopped early)"
        change = dataclasses.replace(change, significant=True, p_value=stopped_at, p_adjusted=stopped_at)
    detectable = None if scores.at_floor or not pairs else change.detectable_drop
    gains = [gain(metric, pair.after - pair.before) for pair in pairs]
    before, after = scores.paired_means
    return dataclasses.replace(
        verdict,
        n=len(pairs) or verdict.scored,
        mean=after,
        baseline_mean=before,
        delta=change.delta,
        ci_low=change.ci_low,
        ci_high=change.ci_high,
        p_value=change.p_value,
        p_adjusted=change.p_adjusted,
        significant=change.significant,
        too_few=any(abs(amount) > DUST for amount in gains or [change.delta]) and not change.could_fail,
        scale=scores.scale,
        detectable_drop=detectable and max(detectable, min_effect(metric, policy)),
        verdict=outcome,
        badge=badge,
        worse=sum(amount < -DUST for amount in gains),
        better=sum(amount > DUST for amount in gains),
    )


def _outcome(scores: MetricScores, change: stats.Change) -> tuple[Outcome, str]:
    """Where the interval seems to say otherwise, the badge gives the reason."""
    metric, policy = scores.metric, scores.policy
    if not change.significant:
        if (
            change.excludes_zero
            and change.p_value > 1 - policy.confidence
            and scores.series.draws is not None
        ):
            return "no_change", "too few to tell"
        return "no_change", "n.s. after correction" if change.excludes_zero else "no change"
    amount, reason = gain(metric, change.delta), "" if change.excludes_zero else " (by the exact test)"
    if amount > 0:
        return "improved", f"improved{reason}"
    if -amount < min_effect(metric, policy) - DUST:
        return "no_change", "under min_effect"
    return "regressed", f"regressed{reason}"


def _repeat_findings(scores: MetricScores) -> dict[str, Any]:
    metric = scores.metric
    if metric.pass_at is None or all(e.row.repeats < 2 or e.new.trials < 2 for e in scores.entries):
        return {}

    def passes(values: Iterable[float]) -> int:
        return sum(not metric.misses(value) for value in values)

    tried = [
        (entry, passes(entry.new.values), len(entry.new.values) + entry.new.faults)
        for entry in scores.entries
    ]
    tried = [(entry, passed, trials) for entry, passed, trials in tried if trials]
    whole = [(passed, trials) for entry, passed, trials in tried if trials == entry.new.trials]
    enough = 1 if scores.policy.max_broken is not None else _REPEATS_IF_FLAKY if scores.varies else 2
    broken = [entry for entry in scores.entries if is_broken(entry, metric)]
    if any(entry.row.repeats < enough for entry in broken):  # A list of only the rest would mislead.
        broken = []
    return {
        "pass_k": tuple(stats.pass_hat_k(*zip(*whole, strict=True))) if whole else (),
        "flaky": tuple(entry.row.id for entry, passed, trials in tried if 0 < passed < trials),
        "broken": tuple(entry.row.id for entry in broken if entry.new.trials >= enough),
    }
