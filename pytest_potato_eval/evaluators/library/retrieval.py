"""Scores of a ranked list against the relevant ids, as trec_eval defines them."""

from __future__ import annotations

import abc
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from pytest_potato_eval.errors import UnscorableError
from pytest_potato_eval.evaluators.base import EvaluationResult
from pytest_potato_eval.evaluators.toolkit.answers import ABSENT, ReadsBoth, field_of, lookup
from pytest_potato_eval.outputs.objects import snapshot
from pytest_potato_eval.outputs.reading import CONTEXT_KEYS
from pytest_potato_eval.text import shown

_LIST_KEYS = ("documents", "source_documents", "source_nodes", *CONTEXT_KEYS)
_ID_KEYS = ("id", "id_", "_id", "doc_id", "document_id", "node_id")
_ID_PATHS = (*_ID_KEYS, *(f"metadata.{key}" for key in _ID_KEYS))


@dataclass(eq=False)
class _Ranking(ReadsBoth):
    k: int | None = None
    id_key: str | None = field(default=None, kw_only=True)

    def _prepare(self) -> None:
        if self.k is not None and self.k < 1:
            raise self._refuse(f"k must be at least 1, not {self.k}.")

    @abc.abstractmethod
    def _measure(self, gains: list[float], ideal: list[float]) -> float:
        """`gains` has the grade at each rank down to k. `ideal` has the relevant grades, highest first."""

    def _score(self, outputs: Any, reference_outputs: Any) -> EvaluationResult:
        grades, ranked = self._grades(reference_outputs), self._ranked(outputs)[: self.k]
        if not grades:
            return EvaluationResult(self.key, comment="the reference lists no documents")
        missing = {name: grade for name, grade in grades.items() if grade > 0}
        ideal = sorted(missing.values(), reverse=True)
        gains = [missing.pop(name, 0) for name in ranked]  # A repeated id takes up a rank and earns nothing.
        comment = f"found {len(ideal) - len(missing)} of {len(ideal)} relevant in {shown(ranked)}"
        if missing:
            comment += f", and missed {shown(list(missing))}"
        return EvaluationResult(self.key, self._measure(gains, ideal) if ideal else 0.0, comment=comment)

    def _ranked(self, outputs: Any) -> list[str]:
        found = field_of(outputs, self.output_key, "output")
        data = snapshot(found)
        if isinstance(data, dict):
            names = list(data) if len(data) == 1 else [name for name in _LIST_KEYS if name in data]
            if len(names) == 1:
                found, data = lookup(found, names[0]), data[names[0]]
        if isinstance(found, set | frozenset):
            raise UnscorableError("the output is a set, which has no order. Return a ranked list.")
        if not isinstance(data, list):
            raise UnscorableError(
                f"the output must be a ranked list, not {shown(data)}. "
                "If it holds one, name it with output_key."
            )
        return list(map(self._id, data))

    def _grades(self, reference_outputs: Any) -> dict[str, float]:
        data = snapshot(field_of(reference_outputs, self.reference_key, "reference"))
        if isinstance(data, dict) and len(data) == 1:
            (inner,) = data.values()
            data = inner if isinstance(inner, list | dict) else data
        if isinstance(data, list) and not any(isinstance(item, list | dict) for item in data):
            return dict.fromkeys(map(self._id, data), 1)
        is_graded = isinstance(data, dict) and all(isinstance(grade, int | float) for grade in data.values())
        if not is_graded or not data.keys().isdisjoint(_ID_KEYS):
            raise UnscorableError(
                f"the reference must be a list of ids or a mapping of id to grade, not {shown(data)}. "
                "If it holds one, name it with reference_key."
            )
        return dict(data)

    def _id(self, item: Any) -> str:
        if isinstance(item, list) and len(item) == 2 and isinstance(item[1], float):
            item = item[0]  # A document with its score.
        if isinstance(item, dict):
            item = self._document_id(item)
        if isinstance(item, bool) or not isinstance(item, str | int):
            raise UnscorableError(f"an id must be text or a whole number, not {shown(item)}.")
        return str(item)

    def _document_id(self, document: dict[str, Any]) -> Any:
        document = _with_source(document)
        paths = (self.id_key,) if self.id_key else _ID_PATHS
        # LlamaIndex wraps a node together with its score.
        found = {path: lookup(document, path) for path in (*paths, *(f"node.{path}" for path in paths))}
        found = {path: value for path, value in found.items() if value is not ABSENT and value is not None}
        if len(set(map(str, found.values()))) != 1:
            problem = f"different ids in {' and '.join(found)}" if found else f"no {self.id_key or 'id'}"
            fields = ", ".join(_possible_ids(document)) or "(none)"
            raise UnscorableError(f"a document has {problem}. Set id_key to one of its fields: {fields}.")
        return next(iter(found.values()))


def _with_source(document: dict[str, Any]) -> dict[str, Any]:
    """Give a LlamaIndex node its `ref_doc_id`, which is a property and so is missing from the node's JSON."""
    if isinstance(node := document.get("node"), dict):
        document = {**document, "node": _with_source(node)}
    if isinstance(related := document.get("relationships"), dict):
        source = related.get("1") or related.get("NodeRelationship.SOURCE")  # An enum, by value or name.
        if isinstance(source, dict):
            return {"ref_doc_id": source.get("node_id"), **document}
    return document


def _possible_ids(document: dict[str, Any]) -> list[str]:
    """The paths that hold text or a whole number. The likeliest come first, since a report cuts the list."""

    def paths(record: dict[str, Any], prefix: str = "") -> Iterator[str]:
        for name, value in record.items():
            if isinstance(value, dict):
                yield from paths(value, f"{prefix}{name}.")
            elif isinstance(value, str | int) and not isinstance(value, bool):
                yield f"{prefix}{name}".removeprefix("node.")

    return sorted(
        dict.fromkeys(paths(document)),
        key=lambda path: (path not in (*_ID_PATHS, "ref_doc_id"), not path.startswith("metadata.")),
    )


def _ranks(gains: list[float]) -> list[int]:
    """The ranks, counted from 1, that hold a relevant document."""
    return [rank for rank, gain in enumerate(gains, 1) if gain]


def _discounted(gains: list[float]) -> float:
    return sum(gain / math.log2(rank + 1) for rank, gain in enumerate(gains, 1))


@dataclass(eq=False)
class RecallAtK(_Ranking):
    """The share of the relevant documents that are among the first `k` retrieved.

    Args:
        k: How many ranks count.
        id_key: A dotted path to a document's id, such as `metadata.source`.
        output_key: A dotted path to the ranked list in the output.
        reference_key: A dotted path to the relevant ids in the reference.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "recall_at_k"
    k: int = field()

    def _measure(self, gains: list[float], ideal: list[float]) -> float:
        return len(_ranks(gains)) / len(ideal)


@dataclass(eq=False)
class PrecisionAtK(_Ranking):
    """The share of the first `k` ranks that hold a relevant document. An empty rank counts as a miss.

    Args:
        k: How many ranks count.
        id_key: A dotted path to a document's id, such as `metadata.source`.
        output_key: A dotted path to the ranked list in the output.
        reference_key: A dotted path to the relevant ids in the reference.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "precision_at_k"
    k: int = field()

    def _measure(self, gains: list[float], ideal: list[float]) -> float:
        return len(_ranks(gains)) / self.k


@dataclass(eq=False)
class MRR(_Ranking):
    """One over the rank of the first relevant document, or 0 if none was retrieved.

    Args:
        k: How many ranks count. By default, all of them.
        id_key: A dotted path to a document's id, such as `metadata.source`.
        output_key: A dotted path to the ranked list in the output.
        reference_key: A dotted path to the relevant ids in the reference.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "mrr"

    def _measure(self, gains: list[float], ideal: list[float]) -> float:
        return 1 / min(_ranks(gains), default=math.inf)


@dataclass(eq=False)
class AveragePrecision(_Ranking):
    """The mean of the precision at each relevant document's rank. One that was not retrieved counts as 0.

    Args:
        k: How many ranks count. By default, all of them.
        id_key: A dotted path to a document's id, such as `metadata.source`.
        output_key: A dotted path to the ranked list in the output.
        reference_key: A dotted path to the relevant ids in the reference.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "average_precision"

    def _measure(self, gains: list[float], ideal: list[float]) -> float:
        return sum(hits / rank for hits, rank in enumerate(_ranks(gains), 1)) / len(ideal)


@dataclass(eq=False)
class NDCG(_Ranking):
    """The sum of the grades, each divided by log2(rank + 1), as a share of the best possible sum.

    Args:
        k: How many ranks count. By default, all of them.
        id_key: A dotted path to a document's id, such as `metadata.source`.
        output_key: A dotted path to the ranked list in the output.
        reference_key: A dotted path to the relevant ids in the reference.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "ndcg"

    def _measure(self, gains: list[float], ideal: list[float]) -> float:
        return _discounted(gains) / _discounted(ideal[: self.k])
