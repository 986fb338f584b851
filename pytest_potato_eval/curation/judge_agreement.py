"""Measuring how well a judge's passes and fails agree with human labels."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from pytest_potato_eval.curation.consensus import AgreedLabel, find_consensus
from pytest_potato_eval.curation.instances import instance_examples, list_instances
from pytest_potato_eval.curation.labels import Scheme, Value, choice_key, labels_by_scheme
from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.records import ExampleResult, Experiment, MetricSpec, Score
from pytest_potato_eval.stats import wilson_interval
from pytest_potato_eval.stats.agreement import cohen_kappa, kappa_interval

_Named = TypeVar("_Named")

GOOD_KAPPA = 0.6
_PASSING = {"pass", "passed", "yes", "true", "1", "good", "correct", "ok", "accept", "success"}
_FAILING = {"fail", "failed", "no", "false", "0", "bad", "incorrect", "wrong", "reject", "failure"}
LEFT_OUT = {
    "unlabelled": "with no label",
    "tied": "on which the annotators tied",
    "other_output": "whose output is not the one that was labelled",
    "unscored": "that the judge did not score",
}


@dataclass(frozen=True, kw_only=True)
class Question:
    """What to compare. `metric` and `scheme` may be omitted when there is only one."""

    metric: str | None = None
    scheme: str | None = None
    method: str = "majority"
    passing: Sequence[str] = ()
    """The choices that count as a pass."""
    pass_from: float | None = None
    """The lowest number that counts as a pass."""


@dataclass
class _Tally:
    cells: Counter[tuple[bool, bool]] = field(default_factory=Counter)
    """Counts of examples, keyed by (people passed it, the judge passed it)."""
    left_out: Counter[str] = field(default_factory=Counter)
    disagreements: list[dict[str, Any]] = field(default_factory=list)
    unverified: int = 0
    leaked: int = 0


def judge_agreement(project: Project, experiment: Experiment, question: Question) -> dict[str, Any]:
    metrics = {metric.key: metric for metric in experiment.metrics if metric.pass_at is not None}
    metric = _pick(metrics, question.metric, "metric", "The experiment has no metric with a pass_at")
    groups = {
        s.name: (s, labels) for s, labels in labels_by_scheme(project).items() if labels and s.type != "text"
    }
    scheme, labels = _pick(groups, question.scheme, "scheme", "No choice or number scheme has labels")
    passes = _pass_rule(scheme, {label.value for label in labels}, question)
    consensus = find_consensus(labels, scheme, question.method)
    seen = _labelled_outputs(project, consensus.answers)
    tally = _Tally()
    for result in project.store.experiments.results(experiment.id):
        answer, scores = consensus.answers.get(result.example.id), _scores(result, metric, seen)
        if answer is None or answer.tie:
            tally.left_out["tied" if answer else "unlabelled"] += 1
        elif not scores:
            tally.left_out["other_output" if scores is None else "unscored"] += 1
        else:
            _count(tally, result, answer, passes(answer.label), scores, metric)
            tally.unverified += result.example.id not in seen
            reference = result.example.reference_outputs
            tally.leaked += isinstance(reference, dict) and reference.get(scheme.name) == answer.label
    if not tally.cells:
        reasons = "; ".join(f"{count:,} {LEFT_OUT[key]}" for key, count in tally.left_out.items())
        raise PotatoEvalError(
            f"No example has both a {metric.key} score and a {scheme.name} label ({reasons})."
        )
    names = {
        "experiment": experiment.id,
        "metric": metric.key,
        "scheme": scheme.name,
        "method": consensus.method,
    }
    return names | _summary(tally)


def _pick(options: dict[str, _Named], name: str | None, noun: str, if_none: str) -> _Named:
    if not options:
        raise PotatoEvalError(f"{if_none}.")
    if name is None and len(options) > 1:
        raise PotatoEvalError(f"Say which {noun} to compare, with --{noun}: {', '.join(options)}.")
    if name is not None and name not in options:
        raise PotatoEvalError(f"There is no {noun} {name!r} to compare.{did_you_mean(name, options)}")
    return options[name or next(iter(options))]


def _pass_rule(scheme: Scheme, given: Collection[Value], question: Question) -> Callable[[Value], bool]:
    if scheme.type == "number":
        if (least := question.pass_from) is None or question.passing:
            raise PotatoEvalError(
                f"{scheme.name} is a number: give the lowest passing value, with --pass-from."
            )
        return lambda value: float(value) >= least
    known = {choice_key(str(value)): str(value) for value in (*sorted(given, key=str), *scheme.choices)}
    passing = set(map(choice_key, question.passing))
    if unknown := sorted(passing - known.keys()):
        raise PotatoEvalError(
            f"{scheme.name} has no label {unknown[0]!r}.{did_you_mean(unknown[0], known.values())}"
        )
    if question.pass_from is not None or not (passing or known.keys() <= _PASSING | _FAILING):
        raise PotatoEvalError(
            f"Say which labels are a pass, with --pass: {', '.join(list(known.values())[:20])}."
        )
    return lambda value: choice_key(str(value)) in (passing or _PASSING)


def _labelled_outputs(project: Project, items: Collection[str]) -> dict[str, str]:
    """A digest of the output that annotators saw, where the review queue has it."""
    ids = [instance.id for instance in list_instances(project) if instance.id in items]
    examples = instance_examples(project.store, ids)
    return {e.id: digest(e.metadata["outputs"]) for e in examples if "outputs" in e.metadata}


def _scores(result: ExampleResult, metric: MetricSpec, seen: dict[str, str]) -> list[Score] | None:
    """The judge's scores of the labelled output. None if no repeat produced it."""
    wanted = seen.get(result.example.id)
    trials = [trial for trial in result.trials if wanted is None or digest(trial.outputs) == wanted]
    scores = dataclasses.replace(result, trials=tuple(trials)).scores(metric.key)
    return [score for score in scores if score.score is not None] if trials else None


def _count(
    tally: _Tally,
    result: ExampleResult,
    answer: AgreedLabel,
    human: bool,
    scores: list[Score],
    metric: MetricSpec,
) -> None:
    mean = sum(score.score or 0 for score in scores) / len(scores)
    judge = not metric.misses(mean)
    tally.cells[human, judge] += 1
    if human != judge:
        people = {"label": answer.label, "confidence": answer.confidence}
        verdict = {"judge": "pass" if judge else "fail", "score": mean, "comment": scores[0].comment}
        tally.disagreements.append({"example_id": result.example.id, **people, **verdict})


def _summary(tally: _Tally) -> dict[str, Any]:
    table = [[tally.cells[human, judge] for judge in (True, False)] for human in (True, False)]
    n, agreed = tally.cells.total(), table[0][0] + table[1][1]
    # If people passed everything, kappa is 0 or undefined whatever the judge is worth.
    kappa = cohen_kappa(table) if all(map(sum, table)) else None
    low, high = (None, None) if kappa is None else kappa_interval(table)
    verdict = "unclear"
    if low is not None and high is not None:
        verdict = "agrees" if low >= GOOD_KAPPA else "disagrees" if high < GOOD_KAPPA else verdict
    return {
        "n": n,
        "accuracy": agreed / n,
        "accuracy_interval": wilson_interval(agreed, n),
        "kappa": kappa,
        "kappa_interval": None if kappa is None else (low, high),
        "verdict": verdict,
        "false_passes": table[1][0],
        "human_fails": sum(table[1]),
        "false_fails": table[0][1],
        "human_passes": sum(table[0]),
        "left_out": {key: tally.left_out[key] for key in LEFT_OUT},
        "unverified": tally.unverified,
        "label_in_reference": tally.leaked,
        # A false pass hides a regression, so those come first; then what people were surest of.
        "disagreements": sorted(tally.disagreements, key=lambda d: (d["judge"] == "fail", -d["confidence"])),
    }
