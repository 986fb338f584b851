"""Noticing that the cases that fell are whole groups, each of which checks one answer from a fixture.

One bad answer then counts as several falls, which makes noise look significant. This only gives advice.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pytest_potato_eval.gate.metric_scores import MetricScores
from pytest_potato_eval.gate.pairing import DUST, gain
from pytest_potato_eval.gate.verdicts import Hint
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.records import MEASURES, SHARED_ANSWERS, Experiment
from pytest_potato_eval.text import one_line, plural


def parameters_named(key: str, inputs: Mapping[str, Any]) -> list[Any] | None:
    """The values of a case's parameters that `key` names, as in "case.question" or "model, question".

    It is None if one of them is missing.
    """
    values = []
    for path in key.split(","):
        value: Any = inputs
        for part in path.strip().split("."):
            parts = {str(n): item for n, item in enumerate(value)} if isinstance(value, list) else value
            if not isinstance(parts, Mapping) or part not in parts:
                return None
            value = parts[part]
        values.append(value)
    return values


def reused_answers(experiment: Experiment, lined_up: Sequence[MetricScores]) -> str:
    """The fixture whose answers the repeats may only be reading again, or "".

    It may as well hold expected values for a steady app, so the repeats still count.
    """
    shared = experiment.provenance.get(SHARED_ANSWERS)
    own = [scores for scores in lined_up if scores.metric.evaluator not in MEASURES]
    if not shared or any(scores.varies or any(e.row.replies for e in scores.entries) for scores in own):
        return ""
    return one_line(shared[0]["fixture"], 40)


def cluster_hints(
    experiment: Experiment, scores: MetricScores, all_inputs: Callable[[], Mapping[str, Any]]
) -> tuple[Hint, ...]:
    """The setting that counts each group once, if no group has both a case that fell and one that held.

    A case that already had the lowest score could not fall, so it says nothing about its group.
    `all_inputs` reads each example's inputs, by its id.
    """
    shared = experiment.provenance.get(SHARED_ANSWERS)
    if not shared or experiment.policy.cluster_by:
        return ()
    metric, inputs = scores.metric, all_inputs()
    floor = min(gain(metric, score) for pair in scores.pairs for score in (pair.before, pair.after))
    fell = {p.entry.row.id for p in scores.pairs if gain(metric, p.after - p.before) < -DUST}
    held = {p.entry.row.id for p in scores.pairs if gain(metric, p.before) > floor} - fell
    for found in shared:
        key = found["cluster_by"]
        group = {p.entry.row.id: digest(parameters_named(key, inputs[p.entry.row.id])) for p in scores.pairs}
        fallen, every = {group[name] for name in fell}, set(group.values())
        if len(fallen) < len(fell) and fallen != every and fallen.isdisjoint(group[name] for name in held):
            setting, why = f"gate={json.dumps({'cluster_by': key}, ensure_ascii=False)}", ""
            if max(experiment.repeats, experiment.max_repeats) > 1:
                setting = f"repeats=1, {setting}"
                why = ", and the baseline must be recorded again: repeats that reuse it are no new draws"
            text = (
                f"in {plural(len(fallen), 'whole group')} of the {len(every):,} that the fixture "
                f"{one_line(found['fixture'], 40)} serves. If a group's cases check one answer, they should "
                f"count once{why}. Give the marker {setting}"
            )
            return (Hint(text, setting),)
    return ()
