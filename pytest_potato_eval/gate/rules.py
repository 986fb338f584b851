"""Every rule that can fail a metric. Each is one class, and `RULES` lists them in the order of their
messages.

The verdict, a shard, a pytest item and the viewer all ask these classes, so none of them restates a rule.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

from pytest_potato_eval import stats
from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.gate.comparisons import NewExamples
from pytest_potato_eval.gate.method import REPEATS
from pytest_potato_eval.gate.metric_scores import MetricScores
from pytest_potato_eval.gate.pairing import DUST, Baseline, Entry, gain, min_effect
from pytest_potato_eval.gate.scores import Row, cell_of
from pytest_potato_eval.gate.verdicts import NEW_EXAMPLES, MetricVerdict, Outcome, Verdict, Violation
from pytest_potato_eval.gate.whole_run_metrics import labels_in
from pytest_potato_eval.records import MEASURES, PASSED, EvaluatorChange, GatePolicy, MetricSpec
from pytest_potato_eval.stats.whole_run import OfSums
from pytest_potato_eval.text import one_line, plural, some

LARGE_DROP = 0.25
FEW_PAIRS = 30
_IF_HARD = "If they are meant to be hard, accept this run as the baseline"


@dataclass(frozen=True)
class Findings:
    """What the rules know of one metric, or of one slice of it.

    Attributes:
        scores: Each example's scores, beside the baseline's.
        verdict: The figures of the comparison. It has no failures yet.
        change: What the statistics found, if the metric was compared.
        share: The part of the significance level that this look at the run may use.
        second: The same figures under the second reading of the baseline, if there is one.
        others_compared: Whether some other gated metric was compared with this baseline.
        is_unchecked: Whether the suite could not have failed, as all that it gates was at its worst already.
    """

    scores: MetricScores
    verdict: MetricVerdict
    change: stats.Change | None = None
    share: float = 1.0
    second: MetricVerdict | None = None
    others_compared: bool = True
    is_unchecked: bool = False

    @property
    def readings_disagree(self) -> bool:
        fell = self.verdict.verdict == "regressed"
        return self.second is not None and fell != (self.second.verdict == "regressed")


class Rule:
    """A reason for a metric to fail the gate."""

    name: ClassVar[str]
    about_baseline: ClassVar[bool] = False
    """Whether it compares with the baseline.

    Such a rule spares ungated metrics, and a new baseline meets it.
    """
    about_examples: ClassVar[bool] = False
    """Whether particular examples break it, so that running only those again is a fair check."""
    covers_slices: ClassVar[bool] = False
    outcome: ClassVar[Outcome | None] = None
    """The `verdict` of a metric that breaks it, where it has one of its own."""

    def check(self, findings: Findings) -> str | None:
        """Why the metric fails, or None."""
        raise NotImplementedError

    def applies_to(self, scores: MetricScores) -> bool:
        return scores.slice is None or self.covers_slices

    def fails_example(self, entry: Entry, metric: MetricSpec, policy: GatePolicy) -> bool:
        """Whether this one example fails the gate, whatever the others score."""
        return False

    def fails_shard(self, policy: GatePolicy) -> bool:
        """Whether breaking it in a part of a run is sure to break it in the whole."""
        return self.about_examples

    def wants_more(self, findings: Findings) -> bool:
        """Under `repeats: auto`, whether another round could change what this rule says."""
        return False

    def prepare(self, policy: GatePolicy, metrics: Sequence[MetricSpec], repeats: int) -> GatePolicy:
        """The policy for a run of up to this many repeats. Raises if it leaves this rule nothing to check."""
        return policy

    def warning(self, scores: MetricScores) -> str | None:
        """What keeps this rule from checking as much as it seems to."""
        return None

    def _failing(self, scores: MetricScores) -> list[Row]:
        return [
            entry.row for entry in scores.entries if self.fails_example(entry, scores.metric, scores.policy)
        ]


class NoRegression(Rule):
    """The metric is not significantly worse than in the baseline."""

    name, about_baseline, covers_slices = "regression", True, True
    outcome = "regressed"

    def check(self, findings: Findings) -> str | None:
        # With no sign that the evaluator changed, a drop stands even if a second reading would clear it.
        is_doubted = findings.readings_disagree and findings.scores.change is not EvaluatorChange.NONE
        if findings.verdict.verdict != "regressed" or is_doubted:
            return None
        amount = f"{abs(findings.verdict.delta or 0):.4g}"
        if isinstance(scores := findings.scores, NewExamples):
            worst = sorted(scores.entries, key=lambda entry: gain(scores.metric, entry.after or 0))
            return (
                f"{plural(len(worst), 'new example')} scored worse than the baseline's examples, "
                f"by {amount} ({_ids([entry.row for entry in worst])}). {_IF_HARD}"
            )
        return f"regressed by {amount}"


class NewExamplesPass(Rule):
    """Under `new_examples: must_pass`, a new example passes every repeat."""

    name, about_baseline = "new_must_pass", True

    def check(self, findings: Findings) -> str | None:
        scores = findings.scores
        assert scores.baseline
        new = (e for e in scores.entries if scores.slice or not scores.baseline.row_for(e.row))
        rows = [e.row for e in new if e.errors or any(map(scores.metric.misses, e.new.values))]
        if not rows or scores.metric.pass_at is None:
            return None
        return f"{plural(len(rows), 'new example')} did not pass ({_ids(rows)}). {_IF_HARD}"

    def applies_to(self, scores: MetricScores) -> bool:
        """The row of new examples may lack some: it needs pairs, and goes by a metric's one label."""
        metric = scores.metric
        is_alone = (
            not scores.slice and (metric.label or not scores.pairs) and metric.evaluator not in MEASURES
        )
        is_theirs = isinstance(scores, NewExamples) and scores.has_them_all
        is_asked = scores.baseline is not None and scores.method.new_examples == "must_pass"
        return is_asked and (is_alone or (is_theirs and scores.slice == NEW_EXAMPLES))

    def prepare(self, policy: GatePolicy, metrics: Sequence[MetricSpec], repeats: int) -> GatePolicy:
        if policy.new_examples == "must_pass" and not _with_misses(metrics):
            raise PotatoEvalError("new_examples: must_pass needs a gated metric with a `pass_at`.")
        return policy


class EnoughEvidence(Rule):
    """A plain drop does not pass just because the run is too small to confirm it."""

    name, about_baseline, outcome = "too_few", True, "inconclusive"

    def check(self, findings: Findings) -> str | None:
        scores, change = findings.scores, findings.change
        if change is None or change.significant:
            return None
        drop, least = -gain(scores.metric, change.delta), min_effect(scores.metric, scores.policy)
        large = max(LARGE_DROP * findings.verdict.scale, least) + DUST
        if isinstance(scores, NewExamples):
            if min(drop, whole := scores.whole_drop) <= large:
                return None
            size = self._size([entry.row for entry in scores.entries], scores)
            return (
                f"the whole run is worse by {whole:.3g}, which its {size} cannot tell from noise. {_IF_HARD}"
            )
        if drop <= least + DUST or not self._is_plain(
            scores, change, drop > large, drop > findings.verdict.scale
        ):
            return None
        size = self._size([pair.entry.row for pair in scores.pairs], scores)
        return f"it got worse by {drop:.3g}, which {size} cannot tell from noise. {self._remedy(scores)}"

    def applies_to(self, scores: MetricScores) -> bool:
        is_whole = isinstance(scores, NewExamples) or not scores.is_subgroup
        return scores.baseline is not None and is_whole and scores.method.needs_evidence

    def _is_plain(
        self, scores: MetricScores, change: stats.Change, is_large: bool, has_doubled: bool
    ) -> bool:
        """A measure swings widely. So may a percentile or a user's function, however large the run."""
        if change.is_unanimous and (change.is_even or has_doubled):
            return True
        whole_run = scores.series.whole_run
        jumps = whole_run and not isinstance(whole_run.statistic, OfSums) and len(scores.pairs) >= FEW_PAIRS
        return is_large and not jumps and scores.metric.evaluator not in MEASURES

    def _size(self, rows: Sequence[Row], scores: MetricScores) -> str:
        size = plural(len(rows), "new example" if isinstance(scores, NewExamples) else "example")
        clusters = f" in {plural(len({row.cluster for row in rows}), 'cluster')}"
        return size + clusters * bool(scores.policy.cluster_by)

    def wants_more(self, findings: Findings) -> bool:
        return findings.scores.metric.gate and self.check(findings) is not None

    def _remedy(self, scores: MetricScores) -> str:
        assert scores.baseline
        run, baseline = scores.baseline.candidate, scores.baseline.experiment
        if scores.method.resample != REPEATS:
            return "Add examples"
        if any(entry.row.copies for entry in scores.entries):
            return "A cache answered its repeats, so turn that off, or add examples"
        if not run.max_repeats:
            return "Set `repeats: auto` and record a new baseline, or add examples"
        if baseline.repeats < run.max_repeats:
            return f"Record a baseline that has all {run.max_repeats} repeats, or add examples"
        return "Add examples, or raise max_repeats and record a new baseline"


class CouldFall(Rule):
    """Some gated metric had room to get worse, or has shown that the app got better."""

    name, about_baseline, outcome = "could_fall", True, "inconclusive"

    def check(self, findings: Findings) -> str | None:
        scores = findings.scores
        if not (findings.is_unchecked and scores.comparable and scores.at_floor):
            return None
        return (
            "the baseline has the worst score on all that the suite gates, so nothing could fall. Mend the "
            "app or the evaluator, and record a new baseline"
        )


class SomethingPasses(Rule):
    """A marked test that has no baseline passes on some example."""

    name, about_baseline = "nothing_passes", True

    def check(self, findings: Findings) -> str | None:
        if not (findings.is_unchecked and never_passes(findings.scores)):
            return None
        return (
            "no example passed, and there is no baseline to show that this is expected. If it is, record one"
        )

    def applies_to(self, scores: MetricScores) -> bool:
        return scores.baseline is None and scores.slice is None and scores.metric.gate


def only_says_unchecked(verdict: Verdict) -> bool:
    """Whether nothing is wrong but that the suite is at its worst. Such a run may still be tagged."""
    rules = {failure.rule for metric in verdict.metrics for failure in metric.failures}
    return not verdict.problems and rules <= {CouldFall.name, SomethingPasses.name}


def never_passes(scores: MetricScores) -> bool:
    """The default `pass_at` may not suit a graded score, so with it only the worst score is sure to fail."""
    values = [value for entry in scores.entries for value in entry.new.values]
    is_sure = scores.at_floor or not scores.metric.pass_at_is_default
    return is_sure and bool(values) and all(map(scores.metric.misses, values))


class Comparable(Rule):
    """At least half of the run pairs with the baseline, and it is clear which scores are the baseline's."""

    name, about_baseline, covers_slices = "comparable", True, True
    outcome = "not_comparable"

    def check(self, findings: Findings) -> str | None:
        scores = findings.scores
        if scores.aggregate_errors:
            return None
        if findings.readings_disagree and findings.second and scores.second:
            name = scores.metric.evaluator
            return (
                f"the {'test' if name == PASSED else f'evaluator {name}'} leaves the result unclear: "
                f"{scores.second.cause}. "
                f"The change is {findings.verdict.delta:+.3g} against the baseline's stored scores, and "
                f"{findings.second.delta:+.3g} if the baseline is scored as today. {scores.second.remedy}"
            )
        if scores.baseline is None or scores.comparable or scores.slice is not None or not scores.applicable:
            return None
        count = len(scores.entries)
        same = sum(scores.baseline.row_for(entry.row) is not None for entry in scores.entries)
        if 2 * same < count:
            return f"only {same:,} of {count:,} examples are in the baseline unchanged; half must be"
        if scores.change is EvaluatorChange.NEW:
            if findings.others_compared or not scores.metric.gate:
                return None
            why = f" ({scores.obstacle})" if scores.obstacle else ""
            return f"the baseline has no scores from it{why}, and no other gated metric was compared"
        return self._changed(scores) or (
            f"only {len(scores.pairs):,} of {scores.applicable:,} examples have a score in both runs; "
            "half must have"
        )

    def _changed(self, scores: MetricScores) -> str | None:
        cause = {
            EvaluatorChange.DECLARED: "the evaluator's settings changed",
            EvaluatorChange.CODE: "the code or the values that the evaluator reaches changed",
            EvaluatorChange.UNKNOWN: "the evaluator changed",
            EvaluatorChange.FIRST_VERSION: "the evaluator changed",
            EvaluatorChange.NONE: "metadata that the evaluator reads changed",
        }.get(scores.change, "this release scores outputs differently")
        if scores.obstacle and any(entry.row.rescored for entry in scores.entries):
            return (
                f"{cause}, and the baseline cannot be scored again: {scores.obstacle}. Record a new baseline"
            )
        if not scores.change.keeps_stored_scores and not any(entry.old for entry in scores.entries):
            return f"{cause}, and the baseline's outputs were not scored with it as it is now"
        return None


class AggregateWorks(Rule):
    """The user's own aggregate gives a number for each run, and for each resample."""

    name, covers_slices, outcome = "aggregate", True, "not_comparable"

    def check(self, findings: Findings) -> str | None:
        errors = findings.scores.aggregate_errors
        return one_line(errors[0], 500) if errors else None


class RuleOut(Rule):
    """The run is precise enough to exclude a drop as large as `rule_out`."""

    name, about_baseline, outcome = "rule_out", True, "inconclusive"

    def check(self, findings: Findings) -> str | None:
        scores, change, drop = findings.scores, findings.change, findings.scores.policy.rule_out
        if drop is None or change is None or not self._covers(scores.metric):
            return None
        seen = gain(scores.metric, change.delta)
        level = (1 - scores.policy.confidence) * findings.share
        found = stats.exclusion(
            scores.series, drop, gain=seen, error=change.standard_error, level=level, repeats=scores.repeats
        )
        if found.is_shown or findings.verdict.verdict == "regressed":
            return None
        count, remedy = len(scores.pairs), ""
        if -seen >= drop / 2:  # The spread is then partly the drop's own, and says little of what would do.
            return (
                f"a drop of {drop:g} cannot be ruled out: the run looks worse by {-seen:.3g}, though on "
                f"{plural(count, 'example')} that could be noise. Look at the examples that got worse"
            )
        if found.repeats and found.repeats > min(scores.repeats):
            remedy = f", or {plural(found.repeats, 'repeat')} here and in the baseline,"
        examples = f"about {found.examples:,}" if found.examples > count else f"more than {count:,}"
        return (
            f"a drop of {drop:g} cannot be ruled out on {plural(count, 'example')}. If the app is no worse, "
            f"{examples} examples{remedy} would do"
        )

    def applies_to(self, scores: MetricScores) -> bool:
        return not scores.is_subgroup

    def wants_more(self, findings: Findings) -> bool:
        return self.check(findings) is not None

    def prepare(self, policy: GatePolicy, metrics: Sequence[MetricSpec], repeats: int) -> GatePolicy:
        if policy.rule_out is not None and not any(map(self._covers, metrics)):
            raise PotatoEvalError("rule_out needs a gated metric other than latency, tokens and cost.")
        return policy

    def _covers(self, metric: MetricSpec) -> bool:
        """Seconds, tokens and dollars are on other scales than the drop that the setting names."""
        return metric.gate and metric.evaluator not in MEASURES


class MaxBroken(Rule):
    """At most `max_broken` examples passed every repeat in the baseline and pass none now."""

    name, about_baseline = "max_broken", True

    def check(self, findings: Findings) -> str | None:
        scores, limit = findings.scores, findings.scores.policy.max_broken
        rows = [] if limit is None else [e.row for e in scores.entries if is_broken(e, scores.metric)]
        if len(rows) <= (limit or 0):
            return None
        return (
            f"{plural(len(rows), 'example')} passed every repeat before and none now, and max_broken is "
            f"{limit}: {_ids(rows)}"
        )

    def wants_more(self, findings: Findings) -> bool:
        return findings.scores.metric.gate and self.check(findings) is not None

    def prepare(self, policy: GatePolicy, metrics: Sequence[MetricSpec], repeats: int) -> GatePolicy:
        if policy.max_broken is not None and not _with_misses(metrics):
            raise PotatoEvalError("max_broken needs a gated metric with a `pass_at`.")
        return policy


def is_broken(entry: Entry, metric: MetricSpec) -> bool:
    """Whether the example passed every repeat in the baseline, and none now.

    A rate limit counts for neither.
    """
    old, new = entry.old, entry.new
    if metric.pass_at is None or not (old and old.values) or old.faults or old.skips:
        return False
    return (
        not any(map(metric.misses, old.values))
        and bool(new.values or new.faults)
        and all(map(metric.misses, new.values))
    )


class KnownLabel(Rule):
    """The label that F1, precision or recall measures is some example's reference."""

    name = "label"

    def check(self, findings: Findings) -> str | None:
        metric = findings.scores.metric
        if metric.label is None or not metric.gate:
            return None
        entries = findings.scores.entries
        labels = {tally[0] for entry in entries for tally in entry.new.tallies}
        if not labels or metric.label in labels:
            return None
        if metric.label in labels_in(entries)[0]:
            return one_line(f"none of the examples with the reference {metric.label!r} got a score", 500)
        hint = did_you_mean(metric.label, labels).rstrip(".")
        if unscored := sum(not entry.new.tallies for entry in entries):
            return one_line(
                f"{plural(unscored, 'example')} got no score, and none of the rest has the reference "
                f"{metric.label!r}, so nothing was checked.{hint}",
                500,
            )
        return one_line(f"no example has the reference {metric.label!r}, so nothing was checked.{hint}", 500)


class ErrorRate(Rule):
    """The share of results that are errors is at most `max_error_rate`."""

    name, about_examples = "max_error_rate", True

    def check(self, findings: Findings) -> str | None:
        entries, limit = findings.scores.entries, findings.scores.policy.max_error_rate
        if not (errors := sum(entry.errors for entry in entries)):
            return None
        if errors / (trials := sum(entry.new.trials for entry in entries)) <= limit + DUST:
            return None
        first = next(entry for entry in entries if entry.errors)
        return (
            f"{plural(errors, 'error')} in {plural(trials, 'result')} ({errors / trials:.1%}); "
            f"max_error_rate is {limit:g}. First, {one_line(first.row.id, 60)}: {one_line(first.error)}"
        )

    def fails_example(self, entry: Entry, metric: MetricSpec, policy: GatePolicy) -> bool:
        return bool(entry.errors) and not policy.max_error_rate

    def fails_shard(self, policy: GatePolicy) -> bool:
        return not policy.max_error_rate


class MeanBounds(Rule):
    """The mean of the whole run is within `min_mean` and `max_mean`."""

    name = "bounds"

    def check(self, findings: Findings) -> str | None:
        mean, low, high = (
            findings.scores.mean,
            findings.scores.metric.min_mean,
            findings.scores.metric.max_mean,
        )
        if (low is None and high is None) or findings.scores.aggregate_errors:
            return None
        if mean is None:
            return "no example has a score, so the bound on its mean was not checked"
        figure = findings.scores.metric.aggregate
        if low is not None and mean < low - DUST:
            return f"the {figure} {mean:.4g} is under min_mean {low:g}"
        if high is not None and mean > high + DUST:
            return f"the {figure} {mean:.4g} is over max_mean {high:g}"
        return None

    def wants_more(self, findings: Findings) -> bool:
        return self.check(findings) is not None


class MustPass(Rule):
    """An example that `must_pass` selects passes every repeat, or `must_pass_at_least` of them."""

    name, about_examples = "must_pass", True

    def check(self, findings: Findings) -> str | None:
        rows = self._failing(findings.scores) if findings.scores.policy.must_pass else []
        return f"{plural(len(rows), 'must_pass example')} did not pass: {_ids(rows)}" if rows else None

    def fails_example(self, entry: Entry, metric: MetricSpec, policy: GatePolicy) -> bool:
        if not (entry.row.must_pass and metric.gate):
            return False
        return entry.errors + sum(map(metric.misses, entry.new.values)) > policy.must_pass_may_miss

    def prepare(self, policy: GatePolicy, metrics: Sequence[MetricSpec], repeats: int) -> GatePolicy:
        if policy.must_pass and not _with_misses(metrics):
            raise PotatoEvalError("must_pass needs a gated metric with a `pass_at`.")
        if (needed := policy.must_pass_at_least) is None:
            return policy
        if not policy.must_pass:
            raise PotatoEvalError("must_pass_at_least has no effect without must_pass.")
        if needed > repeats:
            raise PotatoEvalError(
                f"must_pass_at_least is {needed}, but the run has {plural(repeats, 'repeat')}."
            )
        return dataclasses.replace(policy, must_pass_may_miss=repeats - needed)

    def unscored(
        self, rows: Sequence[Row], metrics: Sequence[MetricSpec], baselines: Sequence[Baseline]
    ) -> Iterator[str]:
        """An example has not passed if every metric that could fail it was run and gave no score."""
        checks, asking = _with_misses(metrics), [b for b in baselines if b.method.new_examples == "must_pass"]
        required = (row for row in rows if row.must_pass or not all(b.row_for(row) for b in asking))
        if found := [r for r in required if all((c := cell_of(r.cells, m)) and not c.values for m in checks)]:
            yield f"{plural(len(found), 'must_pass example')} got no score: {_ids(found)}"


def _with_misses(metrics: Sequence[MetricSpec]) -> list[MetricSpec]:
    """The gated metrics on which an example can miss."""
    return [metric for metric in metrics if metric.gate and metric.pass_at is not None]


class Strict(Rule):
    """In strict mode, no example's mean is a miss."""

    name, about_examples = "strict", True

    def check(self, findings: Findings) -> str | None:
        rows = self._failing(findings.scores) if findings.scores.policy.strict else []
        return f"{plural(len(rows), 'example')} missed in strict mode: {_ids(rows)}" if rows else None

    def fails_example(self, entry: Entry, metric: MetricSpec, policy: GatePolicy) -> bool:
        mean = entry.new.mean
        return policy.strict and mean is not None and metric.misses(mean)


class KnownScale(Rule):
    """Where misses fail the run, the default `pass_at` of 0.5 serves only for scores from 0 to 1."""

    name = "pass_at"

    def check(self, findings: Findings) -> str | None:
        if not ((setting := self._needed_by(findings.scores)) and (span := self._span(findings.scores))):
            return None
        where, none = ("score", "None") if findings.scores.metric.of == PASSED else ("evaluator", "null")
        return (
            f"its scores run from {span}, so {setting} cannot tell a miss by the default pass_at of 0.5. "
            f"Set pass_at on this {where}, or set it to {none} if no score is a miss"
        )

    def fails_shard(self, policy: GatePolicy) -> bool:
        return True

    def warning(self, scores: MetricScores) -> str | None:
        metric, setting = scores.metric, self._needed_by(scores)
        if not setting and (span := self._span(scores)):
            return f"{metric.key} has scores from {span} and no pass_at, so only a score under 0.5 is a miss."
        if (
            setting
            and metric.pass_at_is_default
            and metric.pass_at is None
            and metric.evaluator not in MEASURES
        ):
            if metric.of == PASSED:
                return (
                    f"{setting} does not check {metric.key}, which has no pass_at. Give potato_case.score a "
                    "bool or a pass_at, or pass_at=None if no score is a miss."
                )
            return f"{setting} does not check {metric.key}, where lower is better, without a pass_at."
        return None

    def _needed_by(self, scores: MetricScores) -> str:
        policy = scores.policy
        used = {
            "must_pass": policy.must_pass,
            "new_examples: must_pass": policy.new_examples == "must_pass",
            "max_broken": policy.max_broken is not None,
            "strict mode": policy.strict,
        }
        return next((setting for setting, is_used in used.items() if is_used and scores.metric.gate), "")

    def _span(self, scores: MetricScores) -> str:
        """The range of both runs' scores, if it leaves 0 to 1 while `pass_at` is the default."""
        if not scores.metric.pass_at_is_default or scores.metric.pass_at is None:
            return ""
        seen = [value for e in scores.entries for cell in (e.new, e.old) if cell for value in cell.values]
        low, high = min(seen, default=0), max(seen, default=0)
        return f"{low:.4g} to {high:.4g}" if low < -1e-6 or high > 1 + 1e-6 else ""


MUST_PASS = MustPass()
RULES = (
    NoRegression(),
    NewExamplesPass(),
    Comparable(),
    AggregateWorks(),
    EnoughEvidence(),
    CouldFall(),
    SomethingPasses(),
    RuleOut(),
    MaxBroken(),
    KnownLabel(),
    ErrorRate(),
    MeanBounds(),
    MUST_PASS,
    Strict(),
    KnownScale(),
)


def prepared(policy: GatePolicy, metrics: Sequence[MetricSpec], repeats: int) -> GatePolicy:
    """The policy as every rule prepares it for a run. Raises if some rule would have nothing to check."""
    for rule in RULES:
        policy = rule.prepare(policy, metrics, repeats)
    return policy


def violations(findings: Findings, *, of_shard: bool = False) -> list[Violation]:
    """Each rule that the metric breaks, whether or not the metric is gated."""
    scores = findings.scores
    return [
        Violation(
            message,
            rule=rule.name,
            outcome=rule.outcome,
            about_baseline=rule.about_baseline,
            about_examples=rule.about_examples,
        )
        for rule in RULES
        if rule.applies_to(scores) and (not of_shard or rule.fails_shard(scores.policy))
        if (message := rule.check(findings))
    ]


def rules_wanting_more(findings: Findings) -> set[str]:
    return {rule.name for rule in RULES if rule.applies_to(findings.scores) and rule.wants_more(findings)}


def rule_failed_by(entry: Entry, metric: MetricSpec, policy: GatePolicy) -> Rule | None:
    """The first rule by which this one example fails the gate, if there is one."""
    return next((rule for rule in RULES if rule.fails_example(entry, metric, policy)), None)


def _ids(rows: Sequence[Row]) -> str:
    return some([one_line(row.id, 60) for row in rows[:6]])
