"""What a pull request changes about the check itself: its suites' settings and its datasets.

This is for the reviewer. It never changes the verdict.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pytest_potato_eval.datasets import Changes, diff, promptfoo
from pytest_potato_eval.datasets.example_files import read_dataset
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.pipeline.project import Project, configured_datasets, is_file
from pytest_potato_eval.records import Example, GatePolicy
from pytest_potato_eval.reports.markup import block
from pytest_potato_eval.store import Store
from pytest_potato_eval.text import one_line

_STRICTER_WHEN_HIGHER = ("min_mean", "repeats", "max_repeats", "must_pass_at_least")
_STRICTER_WHEN_LOWER = ("min_effect", "max_error_rate", "max_mean", "rule_out", "max_broken")
_STRICTER_WHEN_SET = ("min_mean", "max_mean", "rule_out", "max_broken", "must_pass")
_NOT_THE_CHECK = ("target", "concurrency", "rate_limit", "max_calls", "max_cost")
_MAX_LINES = 60


@dataclass(frozen=True)
class Review:
    """Lines of plain text: the changes that may loosen the gate, and the differences between datasets."""

    loosened: Sequence[str] = ()
    datasets: Sequence[str] = ()

    def markdown(self, room: int) -> str:
        """Both lists as code, with as many lines as fit in `room` bytes."""
        parts = {"Changes that may loosen the gate": self.loosened, "Changes to datasets": self.datasets}
        for count in range(_MAX_LINES, -1, -1):
            text = "\n\n".join(
                f"#### {title}\n\n{block(_first(lines, count))}" for title, lines in parts.items() if lines
            )
            if len(text.encode()) <= room:
                return text
        return ""


def review(base: Project, head: Project, baselines: Store) -> Review:
    """Compare the two projects. The tagged experiments in `baselines` say which examples were failing."""
    loosened, datasets = list(_loosened_settings(base, head)), []
    before, after = _datasets(base), _datasets(head)
    seen: list[Changes] = []
    for ref, examples in before.items():
        changes = diff(examples, after.get(ref, []))
        if (changes.added or changes.removed or changes.changed) and changes not in seen:
            seen.append(changes)  # A tag and the latest version usually differ in the same way.
            datasets += [f"{ref}: {changes.summary()}", *_example_lines(changes)]
    if removed := [example for changes in seen for example in changes.removed]:
        loosened += dict.fromkeys(_removed_failures(removed, baselines))
    datasets += [f"{ref}: new, with {len(after[ref]):,} examples" for ref in after if ref not in before]
    return Review(loosened, datasets)


def _loosened_settings(base: Project, head: Project) -> Iterator[str]:
    """Every change to a suite in potato.yaml, other than those known to be harmless or stricter."""
    suites = head.config.section("suites")
    for name, settings in base.config.section("suites").items():
        if name not in suites:
            yield f"{name}: the suite was removed"
            continue
        (old, old_metrics), (new, new_metrics) = _split(settings), _split(suites[name])
        yield from (f"{name}: {change}" for change in _not_stricter(old, new))
        for key, metric in old_metrics.items():
            if key in new_metrics:
                yield from (f"{name}: {key}: {change}" for change in _not_stricter(metric, new_metrics[key]))
            else:
                yield f"{name}: the metric {key} was removed"


def _split(suite: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """A suite's own settings together with its gate's, and each metric's settings."""
    own = {key: value for key, value in suite.items() if key not in ("gate", "evaluators", *_NOT_THE_CHECK)}
    defaults = {key: getattr(GatePolicy, key) for key in ("min_effect", "max_error_rate", "confidence")}
    metrics: dict[str, dict[str, Any]] = {}
    for entry in suite.get("evaluators", []):
        metric = {"name": entry} if isinstance(entry, str) else entry
        key = metric.get("key") or metric["name"]
        metrics[f"{key} ({len(metrics) + 1})" if key in metrics else key] = metric
    return {**defaults, **own, **suite.get("gate", {})}, metrics


def _not_stricter(before: Mapping[str, Any], after: Mapping[str, Any]) -> Iterator[str]:
    for key in {**before, **after}:
        old, new = before.get(key), after.get(key)
        if isinstance(old, int | float) and isinstance(new, int | float):
            is_stricter = key in (_STRICTER_WHEN_HIGHER if new > old else _STRICTER_WHEN_LOWER)
        else:
            is_stricter = old is None and key in _STRICTER_WHEN_SET
        if old != new and not is_stricter:
            yield f"{key}: {_show(old)} -> {_show(new)}"


def _datasets(project: Project) -> dict[str, list[Example]]:
    """The examples of each suite's file, and of each stored dataset at its latest and its tagged versions."""
    store, root = project.store, project.config.root
    found = {name: _file_examples(root / name) for name in dataset_files(project) if (root / name).is_file()}
    for dataset in store.datasets():
        tags = [tag for version in dataset.versions for tag in version.tags]
        for tag in [*tags, "latest"] if dataset.versions else []:
            found[f"{dataset.name}@{tag}"] = store.examples(dataset.name, tag)
    return found


def _file_examples(path: Path) -> list[Example]:
    """A suite may still run on a file that only an earlier release could read."""
    try:
        return read_dataset(path).examples
    except PotatoEvalError:
        from pytest_potato_eval.compat.readings import read_earlier

        return read_earlier(path).examples


def files_of_tests(project: Project) -> list[str]:
    """Where the suites' files, if they are promptfoo configs, keep their tests."""
    files = (project.config.root / name for name in dataset_files(project))
    return [str(place) for file in files if file.is_file() for place in promptfoo.places_named(file)]


def dataset_files(project: Project) -> list[str]:
    return list(dict.fromkeys(filter(is_file, configured_datasets(project).values())))


def _example_lines(changes: Changes) -> Iterator[str]:
    for example in changes.removed:
        yield f"- {example.id}: {_show(example.inputs)}"
    for changed in changes.changed:
        for field in changed.fields:
            yield f"~ {changed.id}: {field.field}: {_show(field.before)} -> {_show(field.after)}"
    for example in changes.added:
        yield f"+ {example.id}: {_show(example.inputs)}"


def _removed_failures(removed: Sequence[Example], store: Store) -> Iterator[str]:
    gone = {(example.id, example.fingerprint()) for example in removed}  # Two datasets can share ids.
    for experiment in map(store.experiments.get, store.experiments.tags()):
        for result in store.experiments.results(experiment.id):
            if (result.example.id, result.example.fingerprint()) in gone and any(
                score.error or (score.score is not None and metric.misses(score.score))
                for metric in experiment.metrics
                for score in result.scores(metric.key)
            ):
                yield f"{experiment.suite}: the example {result.example.id} was failing, and was removed"


def _show(value: Any) -> str:
    return "not set" if value is None else one_line(json.dumps(value, ensure_ascii=False, default=str), 120)


def _first(lines: Sequence[str], count: int) -> list[str]:
    more = [f"Lines not shown: {len(lines) - count:,}"] if len(lines) > count else []
    return [*(one_line(line, 400) for line in lines[:count]), *more]
