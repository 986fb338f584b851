"""Numbers and sentences shared by every report format. Everything returned is printable plain text."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from pytest_potato_eval.errors import UnscorableError
from pytest_potato_eval.gate import Comparison, MetricVerdict, Verdict
from pytest_potato_eval.gate.pairing import DUST
from pytest_potato_eval.outputs.calls import ToolCall
from pytest_potato_eval.outputs.reading import ANSWER_KEYS, read_json
from pytest_potato_eval.records import MEASURES, Aggregate, Experiment, MetricSpec
from pytest_potato_eval.text import Caution, as_text, one_line, plural, some

_IDS_SHOWN = 8

SMALL_CHANGE, LARGE_CHANGE = 0.02 + DUST, 0.25 + DUST
"""Only up to the first is a change called "no change". Beyond the second it is never "within noise"."""


def places_for(values: Iterable[float | None], spec: MetricSpec | None = None) -> int:
    """How many decimals figures that stand together share.

    Scores have three. A measure such as cost, or figures that are all under 0.01, have enough for three
    significant digits in the largest and two in the smallest.
    """
    sizes = [abs(value) for value in values if value and DUST < abs(value) < math.inf]
    if sizes and max(sizes) >= 100 and min(sizes) >= 1:
        return 1
    if not sizes or (max(sizes) >= 0.01 and not (spec and spec.evaluator in MEASURES)):
        return 3
    return max(3, 2 - math.floor(math.log10(max(sizes))), 1 - math.floor(math.log10(min(sizes))))


def row_places(metric: MetricVerdict) -> int:
    return places_for([metric.baseline_mean, metric.mean], metric.spec)


def number(value: float | None, *, signed: bool = False, places: int | None = None) -> str:
    if value is None:
        return "-"
    places = places_for([value]) if places is None else places
    return f"{0.0 if abs(value) <= DUST else value:{'+' if signed else ''}.{places}f}"


def run_mean(metric: MetricVerdict) -> float | None:
    """The row's figure over all of its examples, paired or not."""
    return metric.mean if metric.run_mean is None or metric.is_of_new_examples else metric.run_mean


def whole_run(metric: MetricVerdict) -> str:
    """The whole run's figure, or "" if it reads the same as that of the paired examples."""
    whole, paired = (number(mean, places=row_places(metric)) for mean in (run_mean(metric), metric.mean))
    return "" if whole == paired else whole


def now(metric: MetricVerdict, places: int | None = None) -> str:
    """The figure that was compared, with the whole run's beside it if that differs."""
    places = row_places(metric) if places is None else places
    whole, paired = (number(mean, places=places) for mean in (run_mean(metric), metric.mean))
    return paired if whole == paired else f"{paired} (whole run {whole})"


def delta(metric: MetricVerdict) -> str:
    return number(metric.delta, signed=True, places=row_places(metric))


def interval(metric: MetricVerdict) -> str:
    if metric.ci_low is None:
        return "-"
    low, high = (
        number(end, signed=True, places=row_places(metric)) for end in (metric.ci_low, metric.ci_high)
    )
    return f"[{low}, {high}]"


def statistic(spec: MetricSpec) -> str:
    """The name of the metric's aggregate, or "" if that is the mean or the key already says it."""
    name = spec.aggregate.rpartition(":")[2]
    is_said = re.search(rf"(?<![a-z0-9]){re.escape(name)}(?![a-z0-9]|\.\d)", spec.key, re.IGNORECASE)
    return "" if spec.aggregate == "mean" or is_said else name


def figure_name(spec: MetricSpec) -> str:
    """What a run's figure is called, as in "latency (p95)". One example's score goes by the key alone."""
    return f"{spec.key} ({name})" if (name := statistic(spec)) else spec.key


def metric_label(metric: MetricVerdict) -> str:
    return figure_name(metric.spec) + metric.label.removeprefix(metric.key)


def aggregate_figures(experiment: Experiment) -> list[tuple[str, Aggregate, int]]:
    """Each stored aggregate, with its name and its decimals."""
    specs = {spec.key: spec for spec in experiment.metrics}
    return [
        (figure_name(specs[key]) if key in specs else key, found, places_for([found.mean], specs.get(key)))
        for key, found in experiment.aggregates.items()
    ]


def confidence(verdict: Verdict) -> str:
    return f"{verdict.experiment.policy.confidence * 100:g}%"


def change(metric: MetricVerdict) -> float:
    """How far the figure moved, where 1 is 100 points. A measure that rose from 0 has no scale to go by."""
    if metric.mean is None or metric.baseline_mean is None:
        return 0.0
    if metric.spec.evaluator in MEASURES and not metric.baseline_mean:
        return math.inf if metric.mean > DUST else 0.0
    return (metric.mean - metric.baseline_mean) / metric.scale


def is_steady(metric: MetricVerdict) -> bool:
    return abs(change(metric)) <= SMALL_CHANGE and not metric.broken


def is_significant_despite_interval(metric: MetricVerdict) -> bool:
    """Whether another test decided. The gate's badge then names it, and must stand beside the interval."""
    low, high = metric.ci_low, metric.ci_high
    return metric.significant and low is not None and high is not None and low <= 0 <= high


def is_under_minimum(metric: MetricVerdict) -> bool:
    """For a metric that is out of bounds, whether `min_mean` is the one that it breaks."""
    least = metric.spec.min_mean
    return least is not None and (metric.spec.max_mean is None or (run_mean(metric) or 0) < least)


def finding(metric: MetricVerdict) -> str:
    """What the comparison found, whatever rules failed. The gate's "no change" means only not significant."""
    if not is_steady(metric):
        words = "too few to tell" if metric.too_few or abs(change(metric)) > LARGE_CHANGE else "within noise"
    elif abs((run_mean(metric) or 0) - (metric.mean or 0)) > SMALL_CHANGE * metric.scale:
        words = "steady where paired"
    else:
        return metric.badge
    return metric.badge.replace("no change", words)


def badge(metric: MetricVerdict) -> str:
    if metric.passed:
        return finding(metric)
    names_the_failure = metric.fails_against_baseline and metric.verdict not in (
        "no_change",
        "improved",
        "new",
    )
    if names_the_failure:
        return metric.badge.upper()
    rule = metric.failures[0].rule
    if rule == "bounds":
        rule = "min_mean" if is_under_minimum(metric) else "max_mean"
    return f"FAILED ({rule})"


def status(verdict: Verdict) -> str:
    return _status(verdict.experiment, verdict.passed, compared=bool(verdict.comparisons))


def stored_status(experiment: Experiment) -> str:
    """The status saved when the run ended, without recomputing the verdict."""
    return _status(experiment, experiment.passed, compared=bool(experiment.baselines))


def _status(experiment: Experiment, passed: bool | None, *, compared: bool) -> str:
    if passed is None:
        return "no verdict" + (
            f" (shard {experiment.shard[0]}/{experiment.shard[1]})" if experiment.shard else ""
        )
    remarks = [] if compared or not passed else ["no baseline"]
    if not experiment.complete:
        remarks.append("stopped early" if experiment.stopped_early else "incomplete")
    if experiment.is_rescored:
        remarks.append("rescored")
    return ("passed" if passed else "FAILED") + (f" ({', '.join(remarks)})" if remarks else "")


def is_whole_run(experiment: Experiment) -> bool:
    """Whether it speaks for the app on every example, without which a pass is not green."""
    return experiment.complete and not experiment.is_rescored


def run_line(verdict: Verdict) -> str:
    run = verdict.experiment
    count = plural(run.example_count, "example")
    if run.example_count < run.planned_count:
        count = f"{run.example_count:,} of {plural(run.planned_count, 'example')}"
    parts = [count, *(f"split {split}" for split in run.splits), *run.filters]
    if run.max_repeats:
        parts.append(
            f"{run.repeats} of up to {plural(run.max_repeats, 'round')}, {plural(verdict.calls, 'call')}"
        )
    elif run.repeats > 1:
        parts.append(f"{run.repeats} repeats")
    return one_line(f"Experiment {run.id} on {run.dataset}@{run.dataset_version}: {', '.join(parts)}", 400)


def comparison_line(comparison: Comparison) -> str:
    baseline = comparison.baseline
    details = [baseline.id] if comparison.ref != baseline.id else []
    if commit := baseline.provenance.get("git", {}).get("commit"):
        details.append(f"commit {commit[:7]}")
    details += [comparison.age] if comparison.age else []
    counts = {
        "left out": comparison.left_out,
        "added": comparison.added,
        "removed": comparison.removed,
        "edited": comparison.edited,
    }
    changes = "".join(f", {count:,} {what}" for what, count in counts.items() if count)
    about = f" ({', '.join(details)})" if details else ""
    return one_line(f"Compared with {comparison.ref}{about}: {comparison.paired:,} paired{changes}", 400)


def table(verdict: Verdict, metrics: Sequence[MetricVerdict]) -> list[list[str]]:
    """A header row, then one row per metric. The first and last columns are text, the rest numbers."""
    rows = [
        [
            "metric",
            "baseline",
            "now",
            "delta",
            f"{confidence(verdict)} interval",
            "detects",
            "scored",
            "errors",
            "verdict",
        ]
    ]
    rows += (
        [
            one_line(metric_label(metric), 80),
            number(metric.baseline_mean, places=row_places(metric)),
            now(metric),
            delta(metric),
            interval(metric),
            number(metric.detectable_drop, places=row_places(metric)),
            f"{metric.scored:,}" + (f" ({metric.n:,} paired)" if metric.n != metric.scored else ""),
            f"{metric.errors:,}",
            badge(metric),
        ]
        for metric in metrics
    )
    if all(metric.baseline_id is None for metric in metrics):
        return [[row[0], row[2], *row[6:]] for row in rows]
    return rows


def groups(verdict: Verdict) -> list[tuple[Comparison | None, list[MetricVerdict]]]:
    """Group the metrics by the baseline that they were compared with."""
    if not verdict.comparisons:
        return [(None, list(verdict.metrics))] if verdict.metrics else []
    return [
        (comparison, [metric for metric in verdict.metrics if metric.baseline_id == comparison.baseline.id])
        for comparison in verdict.comparisons
    ]


def metric_name(verdict: Verdict, metric: MetricVerdict) -> str:
    """The metric's label, plus its baseline if there are several, so that the name is unique."""
    return metric_label(metric) + versus(verdict, metric)


def versus(verdict: Verdict, metric: MetricVerdict) -> str:
    return f" vs {metric.baseline_ref}" if len(verdict.comparisons) > 1 else ""


def figures(verdict: Verdict, metric: MetricVerdict) -> str:
    """A metric's table row, written as a sentence."""
    counts = f"{metric.scored:,} scored, {plural(metric.errors, 'error')}"
    if metric.delta is None:
        return f"{metric.spec.aggregate} {now(metric)}; {counts}"
    name, before = statistic(metric.spec), number(metric.baseline_mean, places=row_places(metric))
    parts = [f"baseline {name and f'{name} '}{before}", f"now {now(metric)}", f"delta {delta(metric)}"]
    if metric.ci_low is not None:
        parts.append(f"{confidence(verdict)} interval {interval(metric)}")
    if metric.p_value is not None and metric.p_adjusted is not None:
        parts.append(f"p {metric.p_value:.2g} (adjusted {metric.p_adjusted:.2g})")
    examples = f"{plural(metric.n, 'pair')}, {metric.worse:,} worse, {metric.better:,} better"
    if metric.is_of_new_examples:
        examples = f"{plural(metric.n, 'new example')}, not paired"
    return f"{', '.join(parts)}; {examples}; {counts}"


def reply_and_calls(outputs: Any) -> tuple[Any, list[str] | None]:
    """An output's answer, and its tool calls if it is an agent's run. Any other output stands as it is."""
    reading = read_json(outputs)
    try:
        calls = [str(step) for step in reading.steps() if isinstance(step, ToolCall)]
    except UnscorableError:
        calls = None
    if reading.has_answer and reading.is_wrapped:
        return reading.answer(), calls
    if reading.absence:
        return f"(no answer: {reading.absence})", calls
    if isinstance(outputs, dict):  # A field may hold a message or a response.
        fields = {key: read_json(value) for key, value in outputs.items()}
        outputs = {key: f.answer() if f.is_wrapped and f.has_answer else f.data for key, f in fields.items()}
    named = [key for key in ANSWER_KEYS if isinstance(outputs, dict) and isinstance(outputs.get(key), str)]
    return (outputs[named[0]], calls) if named and calls is not None else (outputs, None)


def contrast(old: Any, new: Any, width: int = 200) -> tuple[str, str]:
    """Shorten two outputs to one line each, dropping what they share so that the difference is visible."""
    if old != new and max(len(as_text(old)), len(as_text(new))) > width:
        old, new = _differences(old, new)
    lines = one_line(old, width), one_line(new, width)
    if lines[0] != lines[1] or old == new:
        return lines
    texts = [as_text(old), as_text(new)]
    start = max(_common_prefix_length(*texts) - width // 4, 0)
    return one_line(f"... {texts[0][start:]}", width), one_line(f"... {texts[1][start:]}", width)


def _differences(old: Any, new: Any) -> tuple[Any, Any]:
    """Remove the equal keys of two dicts, recursively, or the equal leading items of two lists."""
    if isinstance(old, list) and isinstance(new, list) and (same := _common_prefix_length(old, new)):
        return ["...", *old[same:]], ["...", *new[same:]]
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return old, new
    old, new = dict(old), dict(new)
    for key in old.keys() & new.keys():
        if old[key] == new[key]:
            del old[key], new[key]
        else:
            old[key], new[key] = _differences(old[key], new[key])
    return old, new


def _common_prefix_length(old: Sequence[Any], new: Sequence[Any]) -> int:
    return sum(1 for _ in itertools.takewhile(lambda pair: pair[0] == pair[1], zip(old, new, strict=False)))


def repeat_lines(metric: MetricVerdict) -> Iterator[str]:
    """What repeats revealed about a metric: pass^k, and the flaky and newly broken examples."""
    if metric.pass_k:
        yield ", ".join(f"pass^{k} {number(value, places=3)}" for k, value in enumerate(metric.pass_k, 1))
    for what, ids in (("flaky", metric.flaky), ("always passed before, always fail now", metric.broken)):
        if ids:
            shown = ", ".join(one_line(example_id, 40) for example_id in ids[:_IDS_SHOWN])
            yield f"{len(ids):,} {what}: {shown}{', ...' if len(ids) > _IDS_SHOWN else ''}"


class Remark(NamedTuple):
    text: str
    is_caution: bool = False


def remarks(verdict: Verdict) -> Iterator[Remark]:
    """Notes and warnings that do not affect the verdict."""
    if any(metric.detectable_drop is not None for metric in verdict.metrics):
        yield Remark("detects: the smallest drop that this run would catch 80% of the time.")
    if not verdict.comparisons and not verdict.experiment.shard:
        yield Remark("No baseline: nothing was compared, so this run could not show a regression.", True)
    for note in (*spending_lines(verdict.experiment), *verdict.notes):
        yield Remark(one_line(note, 600), isinstance(note, Caution))
    if verdict.tagged:
        yield Remark(f"Tagged {verdict.tagged!r}.")


def dollars(amount: float) -> str:
    return (
        f"${amount:,.2f}"
        if amount >= 0.1 or not amount
        else f"${amount:.{1 - math.floor(math.log10(abs(amount)))}f}"
    )


def spending_lines(experiment: Experiment) -> Iterator[str]:
    """What the run's model calls used, where any were seen."""
    parts = []
    for by_evaluators, whose in ((False, "the target"), (True, "the evaluators")):
        if own := [spent for spent in experiment.spending if spent.by_evaluators == by_evaluators]:
            made = sum(spent.calls - spent.replayed for spent in own)
            figures = [plural(made, "model call"), plural(sum(spent.tokens for spent in own), "token")]
            cost = dollars(sum(spent.cost for spent in own))
            if not any(spent.unpriced and spent.calls > spent.replayed for spent in own):
                figures.append(cost)
            elif any(spent.cost for spent in own):
                figures.append(f"over {cost}")
            parts.append(f"{', '.join(figures)} by {whose}")
    unpriced = sorted({spent.model or "an unnamed model" for spent in experiment.spending if spent.unpriced})
    if parts:
        yield f"Spent: {'; '.join(parts)}." + (
            f" The cost of {some(unpriced)} is not known." if unpriced else ""
        )
    replayed = sum(spent.replayed for spent in experiment.spending)
    if replayed and not experiment.is_rescored:
        total = sum(spent.calls for spent in experiment.spending if not spent.by_evaluators)
        saved = sum(spent.saved for spent in experiment.spending)
        yield (
            f"Replayed {replayed:,} of "
            f"{plural(total, 'model call')}{f', saving {dollars(saved)}' * bool(saved)}. "
            "Replay cannot see a change in the model itself; --potato-live can."
        )
