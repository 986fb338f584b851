"""What a run would take in calls, dollars and time, going by a stored run. Nothing is called."""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Literal, NamedTuple

from pytest_potato_eval.gate.identities import parent_of
from pytest_potato_eval.pipeline.options import RunOptions
from pytest_potato_eval.pipeline.plan import plan_run
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.pipeline.suite_examples import select_examples
from pytest_potato_eval.records import EvaluatorChange, Experiment, Trial
from pytest_potato_eval.records.results import ModelCall
from pytest_potato_eval.runner.suite import Suite
from pytest_potato_eval.text import plural, some

Stop = Literal["yes", "maybe", "no", "unknown"]


class Span(NamedTuple):
    """An amount at the fewest rounds and turns that the run could take, and at the most."""

    low: float
    high: float


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """One suite's estimate. An amount that is not known is None, never 0.

    Attributes:
        based_on: The id of the experiment that the amounts come from.
        unmeasured: How many of the examples it has no answer for. Each is taken as an average one.
        calls: Calls of the target, without retries.
        model_calls: Requests to a model, by the target and the evaluators.
        cost: US dollars, if every part is known.
        known_cost: The parts that are known, which is a lower bound where `cost` is None.
        stops: For each limit that is set, whether it would stop the run.
    """

    suite: str
    based_on: str | None
    examples: int
    unmeasured: int
    rounds: Span
    calls: Span
    model_calls: Span | None
    tokens: Span | None
    cost: Span | None
    known_cost: Span | None
    seconds: Span | None
    is_upper_bound: bool
    stops: dict[str, Stop]
    notes: Sequence[str]


def _without_outputs(trial: Trial, keys: set[str]) -> Trial:
    """The trial with only what it used: no outputs, and only the scores in `keys` that called a model."""
    scores = tuple(score for score in trial.scores if score.calls and score.key in keys)
    return dataclasses.replace(trial, outputs=None, scores=scores)


def _judge_calls(trial: Trial) -> list[ModelCall]:
    """The calls of the evaluators, and of a simulated user."""
    return [*(call for score in trial.scores for call in score.calls), *trial.user_calls]


def _known_cost(trial: Trial) -> float:
    target = trial.cost if trial.cost is not None else sum(call.cost or 0 for call in trial.calls)
    return target + sum(call.cost or 0 for call in _judge_calls(trial))


def estimate(options: RunOptions, project: Project, suite: Suite) -> Estimate:
    """Estimate a run of the suite from its baseline, or else from its latest run."""
    selection = select_examples(project, suite, options)
    plan, store = plan_run(project, suite, selection, options), project.store.experiments
    planned, count = plan.experiment, len(selection.examples)
    rounds = Span(planned.repeats, planned.max_repeats or planned.repeats)
    baselines = [store.get(baseline.experiment_id) for baseline in planned.baselines]
    source = next(iter(baselines or [run for run in store.list(suite.name) if run.complete]), None)
    uses = _uses(project, suite, source, {example.id: example.inputs for example in selection.examples})
    every = [use for own in uses for use in own]

    def total(amount: Callable[[Trial], float | None]) -> Span | None:
        known = [[value for use in own if (value := amount(use)) is not None] for own in uses]
        if not (means := [fmean(values) for values in known if values]):
            return None
        return Span(*(round(fmean(means) * count * taken, 10) for taken in rounds))

    has_target = suite.target is not None
    in_round = [
        sum(ends) for ends in zip((0, 0), *map(suite.calls_in_trial, selection.examples), strict=True)
    ]
    calls = Span(*(made * taken * has_target for made, taken in zip(in_round, rounds, strict=True)))
    gaps = list(_cost_gaps(suite, source, baselines, every)) if source and every else []
    if in_round[0] < in_round[1] and every and not any(use.user_calls for use in every):
        gaps.append("The simulated user's cost is unknown: no call of it was recorded.")
    known_cost = total(_known_cost)
    cost = None if gaps else known_cost
    known_cost = known_cost if cost or (known_cost and known_cost.high) else None
    is_upper_bound = suite.replay and not suite.live
    stops = {}
    if suite.max_calls:
        stops["max_calls"] = _stop(calls, suite.max_calls, is_whole=True, may_be_less=options.early_stop)
    if suite.max_cost:
        may_be_less = is_upper_bound or options.early_stop
        stops["max_cost"] = _stop(known_cost, suite.max_cost, is_whole=not gaps, may_be_less=may_be_less)
    work = total(lambda use: _seconds(use) if use.latency is not None or not has_target else None)
    longest = max((fmean(map(_seconds, own)) for own in uses), default=0)
    found = Estimate(
        suite=suite.name,
        based_on=source.id if source else None,
        examples=count,
        unmeasured=count - len(uses),
        rounds=rounds,
        calls=calls,
        model_calls=total(lambda use: len(use.calls) + len(_judge_calls(use)) if use.calls else None),
        tokens=total(lambda use: use.tokens),
        cost=cost,
        known_cost=known_cost,
        seconds=work and _wall_time(suite, work, longest, rounds, calls),
        is_upper_bound=is_upper_bound,
        stops=stops,
        notes=(),
    )
    notes = [*_notes(found, suite, options, has_baseline=bool(baselines)), *gaps, *plan.notes]
    return dataclasses.replace(found, notes=notes)


def _uses(
    project: Project, suite: Suite, source: Experiment | None, inputs: dict[str, object]
) -> list[list[Trial]]:
    """The answered trials of each selected example that the stored run has with the same inputs."""
    keys = {metric.spec.key for metric in suite.metrics}
    parts: dict[str, list[list[Trial]]] = defaultdict(list)
    for result in project.store.experiments.results(source.id) if source else ():
        name, test = result.example.id, parent_of(result.example.id)
        is_subtest = suite.has_more_examples and test in inputs
        is_same = is_subtest or (name in inputs and inputs[name] == result.example.inputs)
        if is_same and (own := [_without_outputs(t, keys) for t in result.trials if not t.error]):
            parts[test if is_subtest else name].append(own)
    return [
        own[0] if len(own) == 1 else list(map(_added_up, zip(*own, strict=False))) for own in parts.values()
    ]


def _added_up(subtests: Sequence[Trial]) -> Trial:
    """What one call of a test used, from what its subtests did."""

    def total(name: str) -> float | None:
        known = [amount for trial in subtests if (amount := getattr(trial, name)) is not None]
        return sum(known) if known else None

    return Trial(
        scores=tuple(score for trial in subtests for score in trial.scores),
        calls=tuple(call for trial in subtests for call in trial.calls),
        latency=total("latency"),
        tokens=total("tokens"),
        cost=total("cost"),
    )


def _seconds(use: Trial) -> float:
    return (use.latency or 0) + sum(call.latency or 0 for call in _judge_calls(use))


def _wall_time(suite: Suite, work: Span, longest: float, rounds: Span, calls: Span) -> Span:
    """The slowest of the shared work, the longest example, whose repeats run in turn, and the rate limit."""
    pause = 60 / suite.rate_limit if suite.rate_limit else 0
    return Span(
        *(
            round(max(seconds / suite.concurrency, longest * taken, (made - 1) * pause), 3)
            for seconds, taken, made in zip(work, rounds, calls, strict=True)
        )
    )


def _cost_gaps(
    suite: Suite, source: Experiment, baselines: Sequence[Experiment], uses: Sequence[Trial]
) -> Iterator[str]:
    """Say which parts of the cost are not known."""
    if suite.target and (silent := sum(use.cost is None and not use.calls for use in uses)):
        yield f"The target's cost is unknown: {silent:,} of {plural(len(uses), 'stored call')} recorded none."
    calls = (call for use in uses for call in (*(use.calls if use.cost is None else ()), *_judge_calls(use)))
    if models := sorted({call.model or "an unnamed model" for call in calls if call.cost is None}):
        yield f"The price of {some(models)} is unknown."
    for metric in suite.metrics:
        key = metric.spec.key
        seen = any(score.key == key for use in uses for score in use.scores)
        may_ask = metric.may_ask_a_model or seen
        if may_ask and any(
            run.change_of(metric.spec) is not EvaluatorChange.NONE for run in (source, *baselines)
        ):
            yield f"The cost of {key} is unknown: it is new or changed, and will score the baseline too."
        elif may_ask and not seen:
            yield f"The cost of {key} is unknown: it may ask a model, and no call of it was recorded."


def _stop(amount: Span | None, limit: float, *, is_whole: bool, may_be_less: bool) -> Stop:
    if amount and amount.high > limit:
        return "yes" if amount.low > limit and not may_be_less else "maybe"
    return "no" if amount and is_whole else "unknown"


def _notes(found: Estimate, suite: Suite, options: RunOptions, *, has_baseline: bool) -> Iterator[str]:
    if found.based_on is None:
        yield "There is no baseline and no complete run, so cost and time are unknown. Run the suite once."
    elif not has_baseline:
        yield "There is no baseline, so this goes by the suite's latest complete run."
    if found.based_on and found.unmeasured:
        rest = "each is taken as an average one" if found.unmeasured < found.examples else "nothing is known"
        yield f"That run has no answer for {plural(found.unmeasured, 'example')}, so {rest}."
    if found.rounds.low < found.rounds.high:
        yield "With repeats: auto, the run ends as soon as its verdict is clear."
    if found.is_upper_bound:
        yield "With replay, cost and time are upper bounds: an unchanged model call is not made again."
    if options.early_stop:
        yield "The run may stop early, and then takes less."
    if suite.retries:
        yield "Retries are not counted."
