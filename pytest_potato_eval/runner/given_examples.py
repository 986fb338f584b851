"""Examples that are given in code: dicts, `Example` objects, and pydantic-evals' `Case` and `Dataset`."""

from __future__ import annotations

from typing import Any

from pytest_potato_eval.datasets import examples_from_json
from pytest_potato_eval.datasets.pydantic_cases import as_metadata
from pytest_potato_eval.jsonvalues import to_json_value
from pytest_potato_eval.outputs.objects import is_a
from pytest_potato_eval.records import Example
from pytest_potato_eval.records.examples import PYDANTIC_EVALS, CaseExample


def is_dataset(value: Any) -> bool:
    return is_a(value, "pydantic_evals.Dataset")


def has_evaluators(dataset: Any) -> bool:
    """Whether a suite's `dataset` setting brings evaluators of its own."""
    is_given = is_dataset(dataset) or isinstance(dataset, list | tuple)
    return is_given and any(evaluators for _, evaluators in _items(dataset))


def examples_in(dataset: Any) -> list[Example]:
    items = _items(dataset)
    rows = [to_json_value(item) if theirs is None else _row(item, theirs) for item, theirs in items]
    return [
        example if theirs is None else CaseExample(**example.to_json(), case=item, evaluators=theirs)
        for example, (item, theirs) in zip(examples_from_json(rows), items, strict=True)
    ]


def _items(dataset: Any) -> list[tuple[Any, tuple[Any, ...] | None]]:
    """Each item, with its evaluators if it is a Case."""
    items, shared = (dataset.cases, dataset.evaluators) if is_dataset(dataset) else (dataset, ())
    return [(one, (*one.evaluators, *shared) if is_a(one, "pydantic_evals.Case") else None) for one in items]


def _row(case: Any, evaluators: tuple[Any, ...]) -> dict[str, Any]:
    """A case in its stored form. The checks are there to show an edit, and the objects are what is run."""
    from pytest_potato_eval.evaluators.reach import describe

    metadata = as_metadata(to_json_value(case.metadata))
    if evaluators:
        own = metadata.get("checks")
        metadata["checks"] = (own if isinstance(own, list) else []) + [
            {
                "name": PYDANTIC_EVALS + one.get_serialization_name(),
                "params": {"arguments": describe(_without_settings(one.build_serialization_arguments()))},
            }
            for one in evaluators
        ]
    return {
        "id": case.name or None,
        "inputs": to_json_value(case.inputs),
        "reference_outputs": to_json_value(case.expected_output),
        "metadata": metadata,
    }


def _without_settings(arguments: dict[str, Any]) -> dict[str, Any]:
    """A judge's `model_settings` may hold a key, in a header."""
    return {name: value for name, value in arguments.items() if name != "model_settings"}
