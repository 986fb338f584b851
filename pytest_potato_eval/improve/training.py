"""Data to train on: what every export shares, and a rubric judge's verdict on each criterion as rewards."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from pytest_potato_eval.errors import NotFoundError, did_you_mean
from pytest_potato_eval.records import Experiment, Score
from pytest_potato_eval.store import Store
from pytest_potato_eval.text import plural

TRAIN, VALIDATION, TEST = "train", "val", "test"

_LINE_BREAKS = {code: f"\\u{code:04x}" for code in (0x85, 0x2028, 0x2029)}  # Many readers split on these.

RUBRIC_JUDGES = ("rubric_dag", "agent_as_judge")

_CRITERION = ("name", "verdict", "weight", "evidence")


def json_lines(rows: Iterable[Any]) -> Iterator[str]:
    for row in rows:
        yield json.dumps(row, ensure_ascii=False).translate(_LINE_BREAKS) + "\n"


def leak_warnings(from_test: int, noun: str) -> list[str]:
    if not from_test:
        return []
    return [
        f"This uses {plural(from_test, noun)} from the test split, so the gate will overrate whatever "
        "is tuned on it. Keep tuning to a train split (potato-eval dataset split)."
    ]


class Rewards:
    """An experiment's reward data. Creating it counts the rows; `rows` streams them, as they may be huge."""

    def __init__(
        self, store: Store, experiment: Experiment, *, metrics: Sequence[str] = (), splits: Sequence[str] = ()
    ) -> None:
        known = {metric.key: metric for metric in experiment.metrics}
        for key in metrics:
            if key not in known:
                raise NotFoundError(f"{experiment.id} has no metric {key!r}.{did_you_mean(key, known)}")
        self._store, self._id, self._splits = store, experiment.id, splits
        self._metrics = {key: known[key] for key in metrics or known}
        self.skipped = Counter[str]()
        """How many results gave no row, by reason."""
        kept = Counter[str]()
        for split, row in self._outcomes():
            if isinstance(row, str):
                self.skipped[row] += 1
            else:
                kept[split] += 1
        self.count = kept.total()
        self.warnings = leak_warnings(kept[TEST], "row")

    def rows(self) -> Iterator[dict[str, Any]]:
        """Yield one row per example, repeat and rubric."""
        return (row for _, row in self._outcomes() if not isinstance(row, str))

    def _outcomes(self) -> Iterator[tuple[str, dict[str, Any] | str]]:
        """Each result's split, and its row or the reason why it has none."""
        seen = set()
        for result in self._store.experiments.results(self._id):
            example = result.example
            seen.add(example.split)
            if self._splits and example.split not in self._splits:
                continue
            for trial in result.trials:
                for score in trial.scores:
                    if score.key in self._metrics:
                        yield example.split, self._row(example.inputs, trial.outputs, score)
        for split in self._splits:
            if split not in seen:
                raise NotFoundError(f"{self._id} has no split {split!r}.{did_you_mean(split, seen)}")

    def _row(self, prompt: Any, response: Any, score: Score) -> dict[str, Any] | str:
        if score.error:
            return "an error"
        criteria = score.metadata.get("criteria")
        if score.score is None or not _are_criteria(criteria):
            return "no criteria"
        return {
            "prompt": prompt,
            "response": response,
            # A trainer maximises its reward, whichever way the metric points.
            "reward": score.score if self._metrics[score.key].higher_is_better else 1 - score.score,
            "criteria": [{key: item[key] for key in _CRITERION} for item in criteria or ()],
        }


def _are_criteria(value: Any) -> bool:
    """Whether the value has the shape of rubric criteria. Other evaluators may use the same key."""
    return (
        isinstance(value, list)
        and bool(value)
        and all(isinstance(item, Mapping) and item.keys() >= set(_CRITERION) for item in value)
    )
