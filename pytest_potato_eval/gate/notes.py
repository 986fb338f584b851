"""What a reader of the verdict should know. None of it fails a run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from pytest_potato_eval.gate.comparisons import omits_reference_slices
from pytest_potato_eval.gate.method import BOOTSTRAP, REPEATS
from pytest_potato_eval.gate.metric_scores import MetricScores
from pytest_potato_eval.gate.pairing import Baseline
from pytest_potato_eval.gate.rules import FEW_PAIRS, RULES
from pytest_potato_eval.gate.shared_answers import reused_answers
from pytest_potato_eval.gate.verdicts import MetricVerdict
from pytest_potato_eval.records import MEASURES, RESCORED, TESTS, EvaluatorChange, Experiment
from pytest_potato_eval.stats.whole_run import OfSums, Percentile
from pytest_potato_eval.text import plural, some, warning

_ENOUGH_FOR_A_P_VALUE = 5  # False alarms are measured from this size up.
_FEWEST_OF_A_LABEL = 4  # With fewer, over 2.5% of a large run's resamples hold none of them.
_LARGE_DROP = 0.15  # As a share of what an example can lose.


def notes_on(
    experiment: Experiment,
    lined_up: Sequence[MetricScores],
    baselines: Sequence[Baseline],
    metrics: Sequence[MetricVerdict],
) -> tuple[str, ...]:
    return tuple(
        dict.fromkeys(
            [
                *origin_notes(experiment, baselines),
                *_run_notes(experiment, lined_up, baselines),
                *_size_notes(experiment, lined_up, metrics),
                *_test_notes(experiment, lined_up, metrics),
                *_blind_spots(lined_up, metrics),
                *_advice(experiment, lined_up, metrics),
            ]
        )
    )


def origin_notes(experiment: Experiment, baselines: Sequence[Baseline]) -> Iterator[str]:
    """Where the results came from, if not from calling the target."""
    if imported := experiment.provenance.get("imported"):
        yield f"Imported from {imported['file']}."
    if not (rescored := experiment.provenance.get(RESCORED)):
        return
    commit = experiment.provenance.get("git", {}).get("commit", "")[:7]
    yield (
        "Rescored the stored examples and outputs of "
        f"{rescored['from']}{commit and f', from commit {commit}'}. "
        "The target was not called, so this says nothing of today's app."
    )
    if keys := rescored.get("may_read_more"):
        yield warning(
            f"{some(keys)} may read more than the outputs. Whatever the target left in a file or a "
            "database was read as it is now."
        )
    for ref, experiment_id in rescored.get("same_outputs", {}).items():
        if all(baseline.experiment.id != experiment_id for baseline in baselines):
            yield warning(f"{ref} has these very outputs, so it was not compared with them.")


def narrowing(run: Experiment, other: Experiment) -> str:
    """The splits and filters that make a run narrower than the other, in words."""
    splits = [f"split {split}" for split in run.splits if run.splits != other.splits]
    return ", ".join([*splits, *(condition for condition in run.filters if condition not in other.filters)])


def _run_notes(
    experiment: Experiment, lined_up: Sequence[MetricScores], baselines: Sequence[Baseline]
) -> Iterator[str]:
    keys = {metric.key for metric in experiment.metrics}
    if not any(metric.gate for metric in experiment.metrics):
        yield "Every metric has `gate: false`, so no drop can fail this suite."
    for baseline in baselines:
        if gone := [metric.key for metric in baseline.experiment.metrics if metric.key not in keys]:
            yield f"No longer measured, so not checked against {baseline.ref}: {', '.join(gone)}."
        yield from _baseline_notes(experiment, baseline)
        yield from _model_notes(experiment, baseline)
        rows = (e.row for s in lined_up if baseline.by_other_names for e in s.entries)
        if changed := sorted({row.id for row in rows if baseline.has_other_values(row)}):
            yield (
                f"The values of {plural(len(changed), 'case')} have changed since {baseline.ref}. Each was "
                f"paired by the id that you gave it, or by its question: {some(changed)}."
            )
    whole = [scores for scores in lined_up if scores.slice is None]
    for scores in whole:
        yield from _metric_notes(experiment, scores)
    about: dict[str, dict[str, None]] = defaultdict(dict)  # A target's error is an error of every metric.
    for scores in whole:
        for note in _error_notes(experiment, scores):
            about[note][scores.metric.key] = None
    yield from (f"{', '.join(keys)}: {note}" for note, keys in about.items())
    yield from _masking_notes(whole)


def _size_notes(
    experiment: Experiment, lined_up: Sequence[MetricScores], metrics: Sequence[MetricVerdict]
) -> Iterator[str]:
    unit = "cluster" if experiment.policy.cluster_by else "pair"
    sizes = [
        (
            len({pair.entry.row.cluster for pair in scores.pairs}),
            metric.verdict == "regressed" and scores.method.resample == BOOTSTRAP,
        )
        for scores, metric in zip(lined_up, metrics, strict=True)
        if scores.slice is None and scores.comparable and scores.metric.gate
        if scores.series.repeated_draws is None
    ]
    if tiny := [size for size, has_regressed in sizes if has_regressed and size < _ENOUGH_FOR_A_P_VALUE]:
        yield warning(
            f"only {plural(min(tiny), unit)}, which is too few to tell a drop from noise, whatever "
            "the p-value says. The run fails to be safe."
        )
    elif sizes and (fewest := min(sizes)[0]) < FEW_PAIRS:
        yield warning(f"only {plural(fewest, unit)}. With fewer than {FEW_PAIRS}, only a large drop shows.")


def _test_notes(
    experiment: Experiment, lined_up: Sequence[MetricScores], metrics: Sequence[MetricVerdict]
) -> Iterator[str]:
    """Why the test found more or less than the figures suggest."""
    level = 1 - experiment.policy.confidence
    for scores, metric in zip(lined_up, metrics, strict=True):
        if metric.p_adjusted is None or not metric.spec.gate:
            continue
        if (
            metric.significant
            and (metric.ci_low or 0) <= 0 <= (metric.ci_high or 0)
            and not experiment.stopped_early
        ):
            yield (
                f"The interval of {metric.label} includes 0. The exact test decides, and it found a change "
                "that is more than noise."
            )
        if (
            not metric.significant
            and metric.p_adjusted <= level
            and experiment.share < 1
            and scores.method.shares_rate
        ):
            yield (
                "The suites that ran together share one false-alarm rate, and this one has "
                f"{experiment.share:.0%} of it. Alone, it might have shown a change in {metric.label}."
            )
    has_repeats = any(
        len(own) > 1 for s in lined_up for e in s.entries for own in (e.new_scores, e.old_scores)
    )
    is_shuffled = any(s.baseline is None or s.method.resample == REPEATS for s in lined_up)
    if (
        has_repeats
        and is_shuffled
        and not experiment.policy.resample
        and (fixture := reused_answers(experiment, lined_up))
    ):
        yield warning(
            f"no repeat differed from another. If the fixture {fixture} holds the app's answers, they are "
            "copies, and noise will fail this suite: give the marker repeats=1, and record a new baseline. "
            'If each repeat asks the app again, gate={"resample": "repeats"} ends this warning.'
        )
    cached = {e.row.id for s in lined_up if s.method.resample != BOOTSTRAP for e in s.entries if e.row.copies}
    if cached:
        yield (
            f"A cache answered repeats of {plural(len(cached), 'example')}. Copies say nothing of noise, so "
            "they count once."
        )


def _baseline_notes(experiment: Experiment, baseline: Baseline) -> Iterator[str]:
    """What makes a baseline a weaker check than it looks."""
    old = baseline.experiment
    if "test" in old.provenance and experiment.has_other_asserts_than(old):
        test = "a test" if len(experiment.provenance.get(TESTS, ())) > 1 else "the test"
        yield warning(f"{test} was edited after {baseline.ref}. Looser asserts would hide a drop.")
    if baseline.drifting and (baseline.shared_fixtures or old.repeats > experiment.repeats):
        so = "So give this run as many repeats, or a drop may not show"
        if baseline.shared_fixtures or experiment.max_repeats:
            taken = "the first repeat" if baseline.shared_fixtures else "as many repeats as this run took"
            so = f"So only {taken} of each example could be compared"
        yield warning(
            f"in {baseline.ref}, later repeats scored otherwise on {some(baseline.drifting)}, as if a "
            f"fixture or the app kept state. {so}."
        )
    if (baseline.shared_fixtures and experiment.max_repeats) or experiment.shared_fixtures_unlike(old):
        yield warning(
            f"of this run and {baseline.ref}, only one gave each repeat fresh fixtures. If a fixture keeps "
            "state, record a new baseline."
        )
    if old.shard or not old.complete:
        yield warning(f"{baseline.ref} is part of a run, so examples that it lacks count as added.")
    elif narrowed := narrowing(old, experiment):
        yield warning(f"{baseline.ref} ran only {narrowed}, so other examples count as added.")
    if errored := sum(any(cell.errors for cell in row.cells.values()) for row in baseline.rows.values()):
        count = plural(errored, "example")
        yield warning(f"{baseline.ref} has errors on {count}, where a drop may not show.")


def _model_notes(experiment: Experiment, baseline: Baseline) -> Iterator[str]:
    """A provider may put a new version behind an old name, which moves scores with no change of ours."""
    for by_evaluators, whose in ((False, "target's"), (True, "judges'")):
        now, before = (
            sorted(
                spent.model for spent in run.spending if spent.by_evaluators == by_evaluators and spent.model
            )
            for run in (experiment, baseline.experiment)
        )
        if before and not set(now) <= set(before):
            yield warning(
                f"the {whose} calls were answered by {some(now)}, but in {baseline.ref} by "
                f"{some(before)}. If you did not change the model, its provider did."
            )


def _advice(
    experiment: Experiment, lined_up: Sequence[MetricScores], metrics: Sequence[MetricVerdict]
) -> Iterator[str]:
    """What to set so that the next run catches smaller drops."""
    compared = [
        (scores, metric)
        for scores, metric in zip(lined_up, metrics, strict=True)
        if metric.spec.gate
        and metric.delta is not None
        and not metric.slice
        and scores.metric.evaluator not in MEASURES
    ]
    is_noisy = any(scores.varies or (m.worse and m.better) for scores, m in compared)
    for baseline in {id(s.baseline): s.baseline for s, _ in compared if s.baseline}.values():
        gains = is_noisy or baseline.method.resample == REPEATS
        if gains and baseline.experiment.repeats < experiment.max_repeats:
            yield (
                f"{baseline.ref} has {plural(baseline.experiment.repeats, 'repeat')}. A baseline with more "
                "repeats "
                "would catch smaller drops in fewer rounds: a run that is given a tag takes all "
                f"{experiment.max_repeats}."
            )
    weak = [
        (scores, metric) for scores, metric in compared if not scores.at_floor and _is_weak(scores, metric)
    ]
    if not (weak and all(metric.passed for metric in metrics) and experiment.complete):
        return
    scores, metric = weak[0]
    size = "a drop that is close to total" if scores.is_mean else "a large drop"
    if drop := metric.detectable_drop:
        figure = np.format_float_positional(drop, precision=2, fractional=False, trim="-")
        size = f"a drop of about {figure} or more"
    remedy = "add examples"
    if reused_answers(experiment, lined_up):
        remedy = "add examples, or ask the app again in each repeat and set `repeats: auto`"
    elif not experiment.max_repeats and (is_noisy or scores.method.resample == REPEATS):
        remedy = "set `repeats: auto` and record a new baseline"
    elif not is_noisy and metric.spec.pass_at is not None and experiment.policy.max_broken is None:
        remedy = "add examples, or set gate.max_broken"
    yield f"This run could only have caught {size} in {metric.key}. To catch less, {remedy}."


def _is_weak(scores: MetricScores, metric: MetricVerdict) -> bool:
    """Whether the comparison could have caught only a large drop."""
    series, large = scores.series, _LARGE_DROP * scores.series.span
    statistic = series.whole_run and series.whole_run.statistic
    if statistic is None or isinstance(statistic, OfSums):
        return metric.detectable_drop is None or metric.detectable_drop > large
    # A percentile of passes and misses stays where it is until it jumps all the way.
    if isinstance(statistic, Percentile) and len({pair.before for pair in scores.pairs}) <= 2:
        return True
    return series.support < FEW_PAIRS or (metric.ci_high or 0) - (metric.ci_low or 0) > large


def _blind_spots(lined_up: Sequence[MetricScores], metrics: Sequence[MetricVerdict]) -> Iterator[str]:
    unsized = [
        (scores, metric)
        for scores, metric in zip(lined_up, metrics, strict=True)
        if scores.is_subgroup and scores.pairs and metric.spec.gate and metric.delta is not None
        if metric.detectable_drop is None and metric.passed
    ]
    if blind := sorted({str(metric.slice) for scores, metric in unsized if scores.is_mean}):
        yield warning(f"these slices cannot show a drop, so consider must_pass: {', '.join(blind)}.")
    if weak := sorted({str(m.slice) for scores, m in unsized if _is_weak(scores, m)} - set(blind)):
        yield warning(f"these slices can show only a large drop, so consider must_pass: {', '.join(weak)}.")


def _metric_notes(experiment: Experiment, scores: MetricScores) -> Iterator[str]:
    key, baseline = scores.metric.key, scores.baseline
    if scores.metric.gate and scores.at_floor:
        where = baseline.ref if baseline and scores.pairs else "this run"
        extent = " on every example" if scores.is_mean else ""
        worst = 0 if scores.metric.higher_is_better else 1
        yield warning(f"{key} is {worst}{extent} in {where}, so it cannot drop. Is it set up right?")
    if (label := scores.metric.label) is not None and scores.metric.gate and scores.pairs:
        having = sum(any(tally[0] == label for tally in pair.entry.new.tallies) for pair in scores.pairs)
        if 0 < having < _FEWEST_OF_A_LABEL:
            yield warning(
                f"{key} rests on {plural(having, 'example')} of its label, which is too few to "
                "tell a drop from noise. Add more, or list them in must_pass."
            )
    if omits_reference_slices(scores):
        yield (
            f"{key} is not sliced by reference, because such a slice holds only one label. "
            "To gate each label, add `recall` with no label, or a metric for each `label`."
        )
    if not scores.applicable:
        yield warning(f"{key} applied to no example, so it checked nothing.")
    elif baseline:
        yield from _change_notes(experiment, scores, baseline)
    if left_out := sum(entry.new.left_out > 0 for entry in scores.entries):
        count = plural(len(scores.entries), "example")
        yield f"{key} left out {left_out:,} of {count}, to which it does not apply."
    yield from (warning(text) for rule in RULES if (text := rule.warning(scores)))


def _change_notes(experiment: Experiment, scores: MetricScores, baseline: Baseline) -> Iterator[str]:
    key, change = scores.metric.key, scores.change
    if change in (EvaluatorChange.REVISION, EvaluatorChange.UNKNOWN):
        start = f"Another release recorded {baseline.ref}"
        if any(ref.experiment_id == baseline.experiment.id for ref in experiment.baselines):
            yield f"{start}, so its outputs were scored again where they can be. A new baseline spares that."
        else:
            yield warning(f"{start}, and may have scored it differently. Only a run can score it again.")
    elif change is not EvaluatorChange.NONE:
        if scores.comparable:
            yield f"{key} is new or changed, so the stored outputs of {baseline.ref} were scored with it."
        else:
            why = f": {scores.obstacle}" if scores.obstacle else ""
            yield f"{key} is new or changed, and {baseline.ref} has no scores from it to compare with{why}."
    if scores.second:
        yield warning(f"{key} was compared with {baseline.ref} in two ways, as {scores.second.cause}.")


def _error_notes(experiment: Experiment, scores: MetricScores) -> Iterator[str]:
    entries = scores.entries
    now = sum(entry.new.outages for entry in entries)
    before = sum(entry.old.outages for entry in entries if entry.old)
    if now:
        yield (
            f"{plural(now, 'result')} met a rate limit or a judge that was down. That says nothing of "
            "quality, so they are left out of the comparison, but they count against max_error_rate."
        )
    if before and scores.baseline:
        yield (
            f"{plural(before, 'result')} of {scores.baseline.ref} met a rate limit or a judge that "
            "was down. They are left out of the comparison."
        )
    worst = sum(entry.errors - entry.new.outages - entry.new.declined for entry in entries if entry.errors)
    if worst > 0 and experiment.policy.max_error_rate:
        yield f"{plural(worst, 'error')} that the app may have caused scored as the worst value."


def _masking_notes(lined_up: Sequence[MetricScores]) -> Iterator[str]:
    rows = {entry.row.id: entry.row for scores in lined_up for entry in scores.entries if entry.row.masked}
    if names := sorted({name for row in rows.values() for name in row.masked}):
        yield warning(
            f"the results of {plural(len(rows), 'example')} held the value of {', '.join(names)}. "
            "It is masked in the store and in reports."
        )
