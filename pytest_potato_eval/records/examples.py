"""Examples, and the datasets that hold them."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pytest_potato_eval.jsonvalues import digest

PYDANTIC_EVALS = "pydantic_evals."
"""What starts the name of a check that is one of that library's evaluators."""


@dataclass(frozen=True, kw_only=True, slots=True)
class Example:
    """One case to evaluate.

    Args:
        id: Identifies the example within its dataset. Runs are paired by it.
        inputs: What the target is called with: any JSON value.
        reference_outputs: The expected answer, as any JSON value, or None if there is none.
        metadata: Your own fields, such as `category`, to filter and group by.
        split: The part of the dataset that it belongs to, usually "train", "val" or "test".
    """

    id: str
    inputs: Any
    reference_outputs: Any = None
    metadata: dict[str, Any] = field(default_factory=dict)
    split: str = "test"

    def fingerprint(self) -> str:
        """A hash of the inputs and the reference. It shows whether an example changed between two runs."""
        return digest([self.inputs, self.reference_outputs])

    def lookup(self, key: str) -> Any:
        """Return a metadata value, or None if it is missing.

        Args:
            key: A metadata key, a dotted path such as `tags.tier`, or `id`, `split` or `reference`.
        """
        if key in self.metadata and key != "split":
            return self.metadata[key]
        if key in ("id", "split"):
            return getattr(self, key)
        value: Any = self.metadata
        first, *_ = parts = key.split(".")
        if first in ("reference", "reference_outputs") and first not in self.metadata:
            value = self.reference_outputs
            if len(parts) == 1:
                return next(iter(value.values())) if isinstance(value, Mapping) and len(value) == 1 else value
            value = {first: value}
        for part in parts:
            if not isinstance(value, Mapping):
                return None
            value = value.get(part)
        return value

    def to_json(self) -> dict[str, Any]:
        return {
            "id": self.id,
            "inputs": self.inputs,
            "reference_outputs": self.reference_outputs,
            "metadata": self.metadata,
            "split": self.split,
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Example:
        """Build an example from its stored form.

        Args:
            data: A mapping such as `to_json` returns.
        """
        return cls(
            id=data["id"],
            inputs=data["inputs"],
            reference_outputs=data.get("reference_outputs"),
            metadata=data.get("metadata") or {},
            split=data.get("split") or "test",
        )


@dataclass(frozen=True, kw_only=True, slots=True)
class CaseExample(Example):
    """An example that was given as a pydantic-evals `Case`. Its objects are not stored."""

    case: Any = field(compare=False, repr=False)
    evaluators: tuple[Any, ...] = field(compare=False, repr=False)
    """The case's own, and its dataset's."""

    def own(self, name: str) -> Any:
        """A copy of one of the case's fields, or the object itself if it holds a connection, say."""
        try:
            return copy.deepcopy(getattr(self.case, name))
        except Exception:
            return getattr(self.case, name)


@dataclass(frozen=True, kw_only=True)
class DatasetVersion:
    """One immutable state of a dataset."""

    version_id: str
    created_at: str
    example_count: int
    tags: tuple[str, ...] = ()
    note: str = ""


@dataclass(frozen=True, kw_only=True)
class Dataset:
    """A dataset's description and its versions, oldest first."""

    name: str
    description: str = ""
    created_at: str
    versions: tuple[DatasetVersion, ...] = ()
