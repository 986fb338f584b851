"""The sentence that opens a suite's verdict, for a reader who will not look at the table.

It tells of the one finding that matters most, and then of whatever limits it. It is printable plain text.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from pytest_potato_eval.gate import MetricVerdict, Verdict
from pytest_potato_eval.gate.pairing import DUST, gain
from pytest_potato_eval.gate.verdicts import NEW_EXAMPLES, TURNS_THAT_MISS, TURNS_THAT_PASS
from pytest_potato_eval.records import MEASURES, PASSED, Experiment
from pytest_potato_eval.reports import wording
from pytest_potato_eval.text import one_line, plural

_PROBLEM = "a problem of the run"
_GRAVEST_FIRST = (
    *("regression", "max_error_rate", _PROBLEM, "must_pass", "new_must_pass", "max_broken", "bounds"),
    *("nothing_passes", "strict", "aggregate", "label", "pass_at", "comparable"),
    *("too_few", "could_fall", "rule_out"),
)
_FAILURES = {
    "max_error_rate": "The run had {errors}{on}, which is more than the gate allows.",
    "must_pass": "At least one case that must pass failed{on}.",
    "new_must_pass": "The new examples must pass, and at least one failed{on}.",
    "max_broken": "More cases went from passing to failing{on} than the gate allows.",
    "nothing_passes": "No case passes, and there is no baseline to compare with.",
    "strict": "At least one case failed{on}, and strict mode allows none to.",
    "aggregate": "{subject} could not be computed, so it was not checked.",
    "label": "{subject} was not checked, because no scored case has the label that it measures.",
    "pass_at": "{subject} could not be checked, because nothing says which of its scores pass.",
    "comparable": "{subject} could not be compared with {baseline}, so a drop could go unseen.",
    "could_fall": "Nothing could have fallen, because {baseline} has the worst score on every gated metric.",
}
_COUNTS = ("No", "One", "Two", "Three", "Four", "Five", "Six", "Seven", "Eight", "Nine", "Ten")
_UNITS = {"latency": "{} seconds", "tokens": "{} tokens", "cost": "${}"}


def summary(verdict: Verdict) -> str:
    lead = _of_failure(verdict) if verdict.failed else _of_pass(verdict)
    return one_line(" ".join(filter(None, [*lead, *_limits(verdict.experiment)])), 1000)


def _limits(run: Experiment) -> Iterator[str]:
    if not run.complete and not run.shard:
        ending = "stopped early" if run.stopped_early else "is incomplete"
        counts = f": {run.example_count:,} of {plural(run.planned_count, 'case')} ran"
        yield f"The run {ending}{counts if run.example_count < run.planned_count else ''}."
    if run.is_rescored:
        yield "These are the outputs of an earlier run, scored again."


def _of_failure(verdict: Verdict) -> Iterator[str]:
    def gravity(found: tuple[str, MetricVerdict | None]) -> tuple[float, ...]:
        rule, metric = found
        place = _GRAVEST_FIRST.index(rule) if rule in _GRAVEST_FIRST else len(_GRAVEST_FIRST)
        if metric is None:
            return (place,)
        size = metric.errors if rule == "max_error_rate" else _loss(metric)
        return place, metric.slice is not None, metric.spec.evaluator in MEASURES, -size

    failures: list[tuple[str, MetricVerdict | None]] = [(_PROBLEM, None)] * len(verdict.problems)
    failures += [(failure.rule, metric) for metric in verdict.metrics for failure in metric.failures]
    (rule, metric), *others = sorted(failures, key=gravity)
    if metric is None:
        whole = "This shard" if verdict.experiment.shard else "The run"
        yield f"{whole} cannot pass: {one_line(verdict.problems[0], 160).rstrip('.')}."
    else:
        yield _broken_rule(verdict, metric, rule)
        yield _whole_run(metric) if rule in ("regression", "too_few", "rule_out") else ""
    # One cause of these kinds fails every metric, so it counts once.
    shared = {"max_error_rate", "could_fall", "nothing_passes"}
    kinds = [kind for kind, _ in others]
    if count := sum(kind not in shared for kind in kinds) + len(shared.intersection(kinds) - {rule}):
        yield f"{_count(count, 'other check')} failed too."


def _broken_rule(verdict: Verdict, metric: MetricVerdict, rule: str) -> str:
    subject, spec = _subject(metric), metric.spec
    if rule == "regression":
        return f"{_movement(verdict, metric)}{_tally(metric)}."
    if rule == "too_few":
        return f"{_movement(verdict, metric)}. {_too_few(metric)} Such a change cannot pass on trust."
    if rule == "rule_out":
        drop = verdict.experiment.policy.rule_out or 0
        size = f"{drop * 100:g} point{'s' * (drop != 0.01)}" if _is_rate(metric) else f"{drop:g}"
        return f"A drop of {size} cannot be ruled out on {_cases(metric)}. {_movement(verdict, metric)}."
    if rule == "bounds":
        if (mean := wording.run_mean(metric)) is None:
            return f"{subject} has no score, so its bound could not be checked."
        is_low = wording.is_under_minimum(metric)
        now, bound = _amounts(metric, mean, spec.min_mean if is_low else spec.max_mean)
        return (
            f"{subject} stood at {now}, {'under the minimum' if is_low else 'over the maximum'} of {bound}."
        )
    return _FAILURES.get(rule, "The run broke the rule {rule}{on}.").format(
        rule=rule,
        subject=subject,
        on="" if _counts_passes(metric) else f" on {_name(metric)}",
        errors=plural(metric.errors, "error"),
        baseline=_baseline(verdict, metric),
    )


def _of_pass(verdict: Verdict) -> Iterator[str]:
    if shard := verdict.experiment.shard:
        yield f"This is shard {shard[0]} of {shard[1]}, and there is no verdict until the shards are merged."
        return
    compared = [metric for metric in verdict.metrics if metric.baseline_mean is not None]
    # A small slice swings widely by chance, so only a significant change in one is news.
    compared = [metric for metric in compared if metric.significant or "=" not in (metric.slice or "")]
    whole = [metric for metric in verdict.metrics if metric.slice is None]
    if gated := [metric for metric in compared if metric.spec.gate]:
        yield from _finding(verdict, min(gated, key=_newsworthiness))
        if new := {_name(metric) for metric in whole if metric.spec.gate and metric.delta is None}:
            what = min(new) if len(new) == 1 else plural(len(new), "gated metric")
            yield f"There was nothing to compare {what} with."
    else:
        if verdict.comparisons:
            yield "No gated metric was compared with the baseline, so no drop could have failed this run."
        else:
            yield "There is no baseline, so nothing was compared."
        if scored := [metric for metric in whole if metric.mean is not None]:
            first = min(scored, key=lambda metric: not metric.spec.gate)
            (figure,) = _amounts(first, wording.run_mean(first))
            yield f"{_subject(first)} stood at {figure} over {plural(first.scored, 'case')}."
    ungated = [metric for metric in compared if not metric.spec.gate]
    if worse := [m for m in ungated if m.verdict == "regressed" or _loss(m) > wording.LARGE_CHANGE]:
        metric = min(worse, key=_newsworthiness)
        doubt = "" if metric.significant else ", which may be noise"
        yield f"{_movement(verdict, metric)}{doubt}, but it is not gated."
    if errors := max((metric.errors for metric in whole), default=0):
        yield f"The gate tolerated {plural(errors, 'error')}."


def _newsworthiness(metric: MetricVerdict) -> tuple[int, bool, float]:
    """A sort key for rows that passed. What could hide a real drop comes before good news."""
    loss = _loss(metric)
    unpaired = gain(metric.spec, (metric.mean or 0) - (wording.run_mean(metric) or 0)) / metric.scale
    kinds = (
        metric.significant and loss > 0,
        max(loss, unpaired) > wording.LARGE_CHANGE or bool(metric.broken),
        metric.verdict == "improved",
        max(loss, unpaired) > wording.SMALL_CHANGE,
        not wording.is_steady(metric),
        True,
    )
    return kinds.index(True), metric.slice is not None, -max(abs(loss), unpaired)


def _finding(verdict: Verdict, metric: MetricVerdict) -> Iterator[str]:
    """What a gated row that passed shows."""
    movement, moved = _movement(verdict, metric), metric.worse + metric.better
    if metric.verdict == "improved":
        yield f"{movement}{_tally(metric)}."
    elif metric.significant:
        why = "too small to fail the gate" if metric.verdict == "no_change" else "fails no rule"
        yield f"{movement}, which is more than noise but {why}."
    elif wording.is_steady(metric):
        paired = "paired " * bool(wording.whole_run(metric))
        over = "" if metric.is_of_new_examples else f" over {plural(metric.n, f'{paired}case')}"
        if metric.baseline_mean == metric.mean == 0 and metric.spec.higher_is_better and _is_rate(metric):
            yield f"{movement}{over}, and could not have fallen."
        else:
            yield f"{movement}{over}" + ("." if paired else ", and no gated metric fell significantly.")
    elif abs(_loss(metric)) > wording.LARGE_CHANGE:
        yield f"{movement}. {_too_few(metric)}"
    elif (metric.ci_low or 0) > 0 or (metric.ci_high or 0) < 0:
        yield f"{movement}, which is not quite enough to tell from noise."
    elif metric.too_few and moved:
        yield f"{movement}. Only {moved:,} of {_cases(metric)} changed, too few to tell this from noise."
    else:
        yield f"{movement}, which is within noise."
    if metric.broken:
        yield f"{_count(len(metric.broken), 'case')} passed every time before, and failed every time now."
    yield _whole_run(metric)


def _movement(verdict: Verdict, metric: MetricVerdict) -> str:
    """A clause such as "Passing cases fell from 90% to 55%"."""
    before, now = _amounts(metric, metric.baseline_mean, metric.mean)
    subject = _subject(metric)
    if not metric.spec.higher_is_better and metric.spec.evaluator not in MEASURES:
        subject += ", where lower is better,"
    if metric.is_of_new_examples:
        examples, baseline = plural(metric.n, "new example"), _baseline(verdict, metric)
        return f"{subject} stood at {now} on the {examples}, against {before} on the examples of {baseline}"
    against = f" against {_baseline(verdict, metric)}" if len(verdict.comparisons) > 1 else ""
    if before == now:
        return f"{subject} stayed at {now}{against}"
    verb = "rose" if (metric.mean or 0) > (metric.baseline_mean or 0) else "fell"
    return f"{subject} {verb} from {before} to {now}{against}"


def _tally(metric: MetricVerdict) -> str:
    sides = [(metric.worse, "worse"), (metric.better, "better")]
    (most, way), (rest, other_way) = reversed(sides) if metric.verdict == "improved" else sides
    if not most:  # New examples have no pairs, and a whole-run figure can move while no score does.
        return ""
    total = f"{metric.n:,}" if _counts_passes(metric) and not metric.slice else _cases(metric)
    return f": {most:,} of {total} got {way}, and {f'{rest:,}' if rest else 'none'} {other_way}"


def _too_few(metric: MetricVerdict) -> str:
    return f"{_count(metric.n, 'case')} {'is' if metric.n == 1 else 'are'} too few to tell this from noise."


def _whole_run(metric: MetricVerdict) -> str:
    if not wording.whole_run(metric):
        return ""
    figure, _ = _amounts(metric, metric.run_mean, metric.mean)
    return f"Over all {plural(metric.scored, 'case')}, paired or not, the figure is {figure}."


def _subject(metric: MetricVerdict) -> str:
    """What the row measures. A metric's name keeps its letter case, even at the start of a sentence."""
    part = metric.slice or ""
    if metric.is_of_new_examples:
        part = part.removesuffix(NEW_EXAMPLES).removesuffix(", ")
    if part in (TURNS_THAT_PASS, TURNS_THAT_MISS):
        return f"The share of {part}" + ("" if _counts_passes(metric) else f" on {_name(metric)}")
    name = "Passing cases" if _counts_passes(metric) else _name(metric)
    if "=" in part:
        return f"{name} in the slice {one_line(part, 80)}"
    return f"{name} ({one_line(part, 80)})" if part else name


def _name(metric: MetricVerdict) -> str:
    return one_line(wording.figure_name(metric.spec), 80)


def _baseline(verdict: Verdict, metric: MetricVerdict) -> str:
    return one_line(metric.baseline_ref, 80) if len(verdict.comparisons) > 1 else "the baseline"


def _counts_passes(metric: MetricVerdict) -> bool:
    return metric.key == PASSED and metric.spec.aggregate == "mean" and _is_rate(metric)


def _loss(metric: MetricVerdict) -> float:
    """How much worse the figure got, where 1 is 100 points. It is negative for a gain."""
    return -gain(metric.spec, wording.change(metric))


def _cases(metric: MetricVerdict) -> str:
    return plural(metric.n, "case")


def _count(count: int, noun: str) -> str:
    """A count that starts a sentence."""
    return f"{_COUNTS[count]} {noun}{'s' * (count != 1)}" if count < len(_COUNTS) else plural(count, noun)


def _is_rate(metric: MetricVerdict) -> bool:
    spec = metric.spec
    if spec.evaluator in MEASURES or ":" in spec.aggregate or metric.scale != 1:
        return False
    # Only a comparison gives the scale. Without one, a low figure where lower is better is often a count.
    if metric.baseline_mean is None and not spec.higher_is_better:
        return False
    figures = (metric.baseline_mean, metric.mean, metric.run_mean, spec.min_mean, spec.max_mean)
    return all(0 <= (figure or 0) <= 1 for figure in figures)


def _amounts(metric: MetricVerdict, *figures: float | None) -> Sequence[str]:
    """The figures in the metric's unit, with as few digits as tell them apart, and a rate from 0 and 100."""
    values, is_rate = [figure or 0.0 for figure in figures], _is_rate(metric)
    unit = "{}%" if is_rate else _UNITS.get(metric.spec.evaluator, "{}")
    unit = unit.removesuffix(f" {metric.key}")  # Not "tokens rose to 9 tokens".

    def show(value: float, extra: int) -> str:
        if is_rate:
            return f"{value * 100:.{extra}f}"
        if abs(value) <= DUST:
            return "0"
        places = max(0, 2 + extra - math.floor(math.log10(abs(value))))
        whole, _, decimals = f"{value:,.{places}f}".partition(".")
        decimals = decimals.rstrip("0").ljust(2 if metric.spec.evaluator == "cost" else 0, "0")
        return f"{whole}.{decimals}" if decimals else whole

    apart = [*values, 0.0, 1.0] if is_rate else values
    extra = next(
        (
            extra
            for extra in range(3)
            if all(abs(a - b) <= DUST or show(a, extra) != show(b, extra) for a in values for b in apart)
        ),
        3,
    )
    return [unit.format(show(value, extra)) for value in values]
