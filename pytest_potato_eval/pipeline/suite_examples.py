"""Which examples a suite runs."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from pytest_potato_eval.datasets import parse_ref, select
from pytest_potato_eval.datasets.example_files import Imported, file_version, read_dataset
from pytest_potato_eval.datasets.selection import fold, loose_matches
from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.pipeline.baselines import DEFAULT_TAG, NO_BASELINE
from pytest_potato_eval.pipeline.options import RunOptions
from pytest_potato_eval.pipeline.project import Project, is_file, names_of
from pytest_potato_eval.records import INLINE, Example, GatePolicy
from pytest_potato_eval.records.experiments import CURRENT, READING
from pytest_potato_eval.runner.suite import Suite
from pytest_potato_eval.text import plural, some, warning


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The examples that a suite will run, and the dataset version that they come from."""

    dataset: str
    version: str
    examples: Sequence[Example]
    """In the dataset's order. It is empty only for a shard that no example falls in."""
    digest: str
    """Hash of the selected examples' ids, inputs and references, before sharding.

    The version alone does not identify them, since two branches can each have their own v0002.
    """
    notes: Sequence[str] = ()
    provenance: Mapping[str, str | None] = field(default_factory=dict)
    """What the experiment should record of how the examples were read."""


def select_examples(project: Project, suite: Suite, options: RunOptions) -> Selection:
    """Load the suite's dataset, and apply its splits, its filters and the shard."""
    dataset, version, loaded = _load(project, suite, options)
    everything, how = loaded.examples, {READING: loaded.reading}
    try:
        examples = select(everything, splits=suite.splits, filters=suite.filters)
        if not everything:
            raise PotatoEvalError("it has no examples.")
        check_names(suite, everything)
        if not examples:
            asked = [*(f"split {split}" for split in suite.splits), *suite.filters]
            raise PotatoEvalError(f"no example matches {' and '.join(asked)}.")
        if suite.target is None and not any("outputs" in example.metadata for example in examples):
            raise PotatoEvalError("the suite has no `target`, and no example has recorded outputs to score.")
        _refuse_unrunnable(project, suite, examples, version, loaded.warnings)
    except PotatoEvalError as error:
        raise PotatoEvalError(f"suite {suite.name!r} on {dataset}@{version}: {error}") from None
    whole = digest([[example.id, example.inputs, example.reference_outputs] for example in examples])
    leaks = loaded.leak_warnings() if loaded.reading and not suite.conversation else []
    notes = [*loaded.warnings, *leaks, *_unrun_checks(suite, examples), *_spelling_notes(suite, examples)]
    if options.shard:
        index, count = options.shard
        examples = [example for example in examples if _shard_of(example.id, count) == index]
    return Selection(
        dataset=dataset, version=version, examples=examples, digest=whole, notes=notes, provenance=how
    )


def _load(project: Project, suite: Suite, options: RunOptions) -> tuple[str, str, Imported]:
    """The dataset's name, its version and all of its examples."""
    asked = next(
        (ref for name, ref in options.dataset_refs().items() if name in names_of(suite.dataset)), None
    )
    if suite.examples is not None:
        version = INLINE + digest([example.to_json() for example in suite.examples])[:8]
        if asked not in (None, "latest", version):
            raise PotatoEvalError(
                f"the examples of {suite.name!r} are given in code, so it has no version {asked!r}."
            )
        return suite.dataset, version, Imported(list(suite.examples), warnings=list(suite.warnings))
    if not is_file(suite.dataset):
        name, own = parse_ref(suite.dataset)
        version = project.store.version(name, asked or own or "latest").version_id
        return name, version, Imported(project.store.examples(name, version))
    if asked not in (None, "latest"):
        raise PotatoEvalError(
            f"{suite.dataset} is a file, so it has no version {asked!r}: git keeps its versions."
        )
    file = _read_file(project, suite, options)
    return suite.dataset, file_version(file.examples), file


def _read_file(project: Project, suite: Suite, options: RunOptions) -> Imported:
    """Read the file as the suite asks, or else as its stored runs did, so that an upgrade changes nothing."""
    path = project.config.root / suite.dataset
    refs = [*(suite.baselines or [DEFAULT_TAG])]
    if suite.reading == CURRENT or not (suite.reading or project.has_earlier_runs):
        file = read_dataset(path)
        if not (file.has_cases and project.has_earlier_runs):
            return file
    from pytest_potato_eval.compat.readings import read_as_compared, read_earlier, read_for_suite

    if suite.reading == CURRENT:
        return read_as_compared(project.store, path, suite.name, refs)
    if suite.reading:
        return read_earlier(path)
    tag = options.tag or next((ref for ref in suite.baselines if ref != NO_BASELINE), DEFAULT_TAG)
    return read_for_suite(project.store, path, suite.name, suite.dataset, [*refs, tag])


def _refuse_unrunnable(
    project: Project, suite: Suite, examples: Sequence[Example], version: str, warnings: Sequence[str]
) -> None:
    """Raise if so many examples have a check from another tool that cannot be run that the run must fail.

    A suite that has passed on these examples is spared: it may deselect those, or register an evaluator late.
    """
    for metric in suite.metrics:
        if not metric.checks:
            continue
        meant, causes = list(filter(metric.is_meant_for, examples)), defaultdict(list)
        for example in meant:
            for cause in metric.checks.obstacles(example):
                causes[cause].append(example.id)
        count = len({name for names in causes.values() for name in names})
        must_fail = metric.spec.gate and count / len(examples) > suite.policy.max_error_rate
        if must_fail and not project.has_run(
            lambda run: bool(run.passed) and (run.suite, run.dataset_version) == (suite.name, version)
        ):
            lines = [f"\n  {cause} In {some(names)}." for cause, names in causes.items()]
            raise PotatoEvalError(
                f"{metric.spec.key} cannot score {plural(count, 'example')}, so nothing was called:"
                + "".join([*lines[:10], *(f"\n{line}" for line in warnings)])
            )


def _unrun_checks(suite: Suite, examples: Sequence[Example]) -> Iterator[str]:
    if any("checks" in metric.texts for metric in suite.metrics):
        return
    lists = [found for example in examples if isinstance(found := example.metadata.get("checks"), list)]
    names = {
        str(one["name"]): None for own in lists for one in own if isinstance(one, dict) and "name" in one
    }
    if names:
        yield warning(
            f"the examples have checks of their own that are not run: {some(list(names))}. "
            "To run them, add example_checks to the suite's evaluators."
        )


def check_names(suite: Suite, examples: Sequence[Example]) -> None:
    """Raise if a split, filter or key matches no example. Such a typo would silently disable a check."""
    splits = {example.split for example in examples}
    for split in suite.splits:
        if split not in splits:
            raise PotatoEvalError(f"no example is in the split {split!r}.{did_you_mean(split, splits)}")
    _check_conditions("filter", suite.filters, examples)
    if suite.has_more_examples:
        return
    check_gate_names(suite.policy, examples)
    for metric in suite.metrics:
        if metric.when and not any(map(metric.is_meant_for, examples)):
            hint = _hint(metric.when[0], examples) if "=" in metric.when[0] else ""
            raise PotatoEvalError(
                f"no example matches the `when` of {metric.spec.key}: {', '.join(metric.when)}.{hint}"
            )


def _check_conditions(setting: str, conditions: Sequence[str], examples: Sequence[Example]) -> None:
    for condition in conditions:
        if not select(examples, filters=[condition]):
            raise PotatoEvalError(f"no example matches {setting} {condition!r}.{_hint(condition, examples)}")


def check_gate_names(policy: GatePolicy, examples: Sequence[Example]) -> None:
    _check_conditions("must_pass", policy.must_pass, examples)
    groups = [("slice_by", key) for key in policy.slice_by] + [("cluster_by", policy.cluster_by)]
    for setting, key in groups:
        if key and all(example.lookup(key) is None for example in examples):
            raise PotatoEvalError(f"no example has the {setting} key {key!r}.{_hint(key, examples)}")


def _spelling_notes(suite: Suite, examples: Sequence[Example]) -> Iterator[str]:
    """Say where letter case or outer spaces in a metadata value were ignored."""
    ending = "since letter case and outer spaces are ignored"
    for setting, conditions in (("The filter", suite.filters), ("must_pass", suite.policy.must_pass)):
        for condition in conditions:
            key, _, value = (part.strip() for part in condition.partition("="))
            texts = loose_matches(examples, key).get(fold(key, value), [])
            if others := [repr(text) for text in texts if text != value]:
                yield f"{setting} {condition} also matched {some(others)}, {ending}."
    for key in suite.policy.slice_by:
        for texts in loose_matches(examples, key).values():
            if len(texts) > 1:
                yield f"slice_by {key} took {some(list(map(repr, texts)))} as one slice, {ending}."


def _hint(condition: str, examples: Sequence[Example]) -> str:
    key, _, value = condition.partition("=")
    values = {str(found) for example in examples if (found := example.lookup(key)) is not None}
    if values:
        return did_you_mean(value, values)
    return did_you_mean(key, (name for example in examples for name in example.metadata))


def _shard_of(example_id: str, count: int) -> int:
    """The example's shard, from 1. It depends only on the id, so it stays as the dataset grows."""
    hashed = hashlib.sha256(example_id.encode("utf-8", "surrogatepass")).digest()
    return int.from_bytes(hashed[:8], "big") % count + 1
