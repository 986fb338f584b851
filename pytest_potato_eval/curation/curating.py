"""Putting reviewed instances and traces, with their consensus labels, into a dataset version."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pytest_potato_eval.curation.consensus import check_method, find_consensus
from pytest_potato_eval.curation.instances import instance_examples, list_instances
from pytest_potato_eval.curation.labels import Value, labels_by_scheme, stored_labels
from pytest_potato_eval.datasets.changes import Changes, diff
from pytest_potato_eval.errors import NotFoundError, PotatoEvalError, did_you_mean
from pytest_potato_eval.files.shape import inherited_split
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.records import DatasetVersion, Example
from pytest_potato_eval.store import Store
from pytest_potato_eval.store.names import check_name
from pytest_potato_eval.text import as_text, plural, some


@dataclass(frozen=True, kw_only=True)
class Curated:
    dataset: str
    version: DatasetVersion
    changes: Changes
    clashes: tuple[str, ...] = ()
    """Ids that were left out because the dataset already uses them for different inputs."""
    unlabelled: int = 0
    """Of the instances asked for with their labels, how many had none."""
    ties: dict[str, int] = dataclasses.field(default_factory=dict)
    """The number of tied instances, by scheme."""
    unconverged: tuple[str, ...] = ()

    def lines(self) -> list[str]:
        is_new = self.changes.added or self.changes.changed
        outcome = self.changes.summary() if is_new else "no change, so no new version"
        count = plural(self.version.example_count, "example")
        lines = [f"{self.dataset}@{self.version.version_id}: {count} ({outcome})."]
        if self.clashes:
            lines.append(
                f"Warning: left out {len(self.clashes):,}, as the dataset has other inputs under the id: "
                f"{some(self.clashes)}. To replace an example, remove it first."
            )
        if self.unlabelled:
            lines.append(f"No labels yet, so no consensus: {plural(self.unlabelled, 'instance')}.")
        for name, ties in self.ties.items():
            lines.append(f"Tied on {name}, and marked so in metadata: {plural(ties, 'instance')}.")
        return lines + [f"Dawid-Skene did not converge on {name}." for name in self.unconverged]

    def to_json(self) -> dict[str, Any]:
        changes = self.changes
        counts = {
            "added": len(changes.added),
            "changed": len(changes.changed),
            "unchanged": changes.unchanged,
        }
        return {
            **dataclasses.asdict(self.version),
            **counts,
            "clashes": self.clashes,
            "unlabelled": self.unlabelled,
            "ties": self.ties,
        }


def choose(
    project: Project,
    ids: Sequence[str] | None = None,
    *,
    traces_only: bool = False,
    source: str | None = None,
) -> list[str]:
    """Return `ids`, or else the ids of all matching instances. An empty selection is an error."""
    if ids is not None:
        if not ids:
            raise PotatoEvalError("The list of instances is empty. To take every instance, give no list.")
        return list(dict.fromkeys(ids))
    instances = [instance for instance in list_instances(project) if instance.is_trace or not traces_only]
    sources = (
        (source, "messages") if source == "webhook" else (source,)
    )  # A log of messages comes that way too.
    if chosen := [instance.id for instance in instances if source is None or instance.source in sources]:
        return chosen
    noun = "ingested trace" if traces_only else "instance"
    if instances:
        hint = did_you_mean(str(source), (instance.source for instance in instances))
        raise PotatoEvalError(f"No {noun} has the source {source!r}.{hint}")
    raise PotatoEvalError(f"There is no {noun} yet. Add some with `potato-eval review add FILE`.")


def curate(
    project: Project, dataset: str, ids: Sequence[str], *, method: str | None, labelled_only: bool = False
) -> Curated:
    """Put instances in a dataset, creating it if need be. With a `method`, their consensus goes too."""
    check_name(dataset, "a dataset's name")
    store = project.store
    with store.lock():
        examples = instance_examples(store, ids)
        if labelled_only:
            labelled = {label.item for label in stored_labels(store)}
            if not (examples := [example for example in examples if example.id in labelled]):
                raise PotatoEvalError("None of these instances has labels yet.")
        annotations, unconverged = (
            _annotations(project, set(ids), check_method(method)) if method else ({}, [])
        )
        note = f"curate {plural(len(examples), 'instance')}" + (f" by {method}" if method else "")
        curated = put_examples(store, dataset, examples, note, annotations)
    return dataclasses.replace(
        curated,
        unlabelled=len(examples) - len(annotations) if method else 0,
        ties=Counter(name for schemes in annotations.values() for name, one in schemes.items() if one["tie"]),
        unconverged=tuple(unconverged),
    )


def put_examples(
    store: Store,
    dataset: str,
    examples: Sequence[Example],
    note: str,
    annotations: dict[str, dict[str, Any]] | None = None,
) -> Curated:
    """Add examples by id. One that is there already keeps its reference, split and other metadata."""
    with store.lock():
        stored = examples_by_id(store, dataset)
        clashes = {e.id: None for e in examples if e.id in stored and _clash(stored[e.id], e)}
        merged = [_merged(stored.get(e.id), e) for e in examples if e.id not in clashes]
        merged = [_annotated(example, (annotations or {}).get(example.id, {})) for example in merged]
        version = store.put_examples(dataset, merged, note=note)
    before = [stored[example.id] for example in merged if example.id in stored]
    return Curated(dataset=dataset, version=version, changes=diff(before, merged), clashes=tuple(clashes))


def examples_by_id(store: Store, dataset: str) -> dict[str, Example]:
    """The examples of a dataset, which need not exist yet."""
    try:
        return {example.id: example for example in store.examples(dataset)}
    except NotFoundError:
        return {}


def _clash(old: Example, new: Example) -> bool:
    """Whether two examples with one id have different inputs. A fuller copy of a trace is no clash."""
    are_traces = _span_count(old) > 0 and _span_count(new) > 0
    return old.inputs != new.inputs and not (are_traces and _span_count(old) != _span_count(new))


def _merged(old: Example | None, new: Example) -> Example:
    if old is None:
        return new
    if _span_count(old) > _span_count(new) > 0:
        return old  # A later export that caught only the end of the trace.
    kept = {key: value for key, value in old.metadata.items() if key not in ("partial", "split")}
    stays = new.reference_outputs is None or _is_corrected(old)
    reference = old.reference_outputs if stays else new.reference_outputs
    new = dataclasses.replace(new, reference_outputs=reference, metadata=kept | new.metadata)
    new = dataclasses.replace(new, **inherited_split(old.to_json(), new.to_json()))
    earlier = new.metadata.get("annotations")
    if reference is old.reference_outputs or not isinstance(earlier, dict):
        return new
    return _annotated(
        new, {name: one for name, one in earlier.items() if isinstance(one, dict) and "label" in one}
    )


def _is_corrected(example: Example) -> bool:
    """Whether a trace's reference is something other than its own trajectory and labels."""
    own, labelled = example.reference_outputs, example.metadata.get("annotations")
    if isinstance(own, dict) and isinstance(labelled, dict):
        rest = {key: value for key, value in own.items() if key not in labelled}
        own = rest.get("trajectory") if rest.keys() <= {"trajectory"} else rest
    return bool(_span_count(example)) and own not in (None, example.metadata.get("outputs"))


def _span_count(example: Example) -> int:
    count = example.metadata.get("spans")
    return count if isinstance(count, int) else 0


def _annotated(example: Example, annotations: dict[str, Any]) -> Example:
    """Add each scheme's consensus label to the reference as a field, and its details to the metadata."""
    if not annotations:
        return example
    own = example.reference_outputs
    key = "trajectory" if _span_count(example) and isinstance(own, list) else "reference"
    reference = own if isinstance(own, dict) else {} if own is None else {key: own}
    earlier = example.metadata.get("annotations")
    return dataclasses.replace(
        example,
        reference_outputs=reference | {name: one["label"] for name, one in annotations.items()},
        metadata=example.metadata
        | {"annotations": (earlier if isinstance(earlier, dict) else {}) | annotations},
    )


def _annotations(project: Project, ids: set[str], method: str) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """Return the consensus by instance and scheme, and the schemes whose fit did not converge.

    Annotators' reliability is estimated from all their labels, not only those of `ids`.
    """
    annotations: dict[str, dict[str, Any]] = {}
    unconverged = []
    for scheme, labels in labels_by_scheme(project).items():
        consensus = find_consensus(labels, scheme, method)
        unconverged += [] if consensus.converged else [scheme.name]
        names: dict[str, set[str]] = {}
        for label in labels:
            if label.item in ids:
                names.setdefault(label.item, set()).add(label.annotator)
        for item, annotators in names.items():
            answer = consensus.answers[item]
            fields: dict[str, Any] = {
                "label": answer.label,
                "method": consensus.method,
                "votes": _votes(answer.votes),
                "agreement": answer.agreement,
                "tie": answer.tie,
            }
            if consensus.method == "dawid_skene":
                reliability = {name: consensus.reliability[name] for name in sorted(annotators)}
                fields |= {"confidence": answer.confidence, "reliability": reliability}
            annotations.setdefault(item, {})[scheme.name] = fields
    return annotations, unconverged


def _votes(votes: dict[Value, int]) -> dict[str, int]:
    return {as_text(value): count for value, count in sorted(votes.items(), key=lambda v: (-v[1], str(v[0])))}
