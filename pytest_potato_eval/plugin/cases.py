"""The cases of an ordinary parametrized test as examples, which pair between runs by their values."""

from __future__ import annotations

import dataclasses
import enum
import inspect
import os
import re
import types
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any

from pytest_potato_eval.gate.shared_answers import parameters_named
from pytest_potato_eval.jsonvalues import digest, is_plain, to_json_value
from pytest_potato_eval.masking import masked
from pytest_potato_eval.plugin.internals import Case
from pytest_potato_eval.records import Example
from pytest_potato_eval.text import as_text, one_line

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+| id='\d+'")
_WORD = re.compile(r"[^\W_]+")
_DEEPEST = 12
_LONGEST_METADATA = 100


def examples_of(cases: Sequence[Case], root: Path, cluster_by: str | None = None) -> list[Example]:
    """One example for each case. pytest's own ids will not do, since it numbers most values by position."""
    described = [
        masked({name: _value(case.params[name], root, 0) for name in sorted(case.params)}) for case in cases
    ]
    counts, seen, examples = Counter(map(digest, described)), Counter[str](), []
    for case, inputs in zip(cases, described, strict=True):
        words = _WORD.findall(one_line(" ".join(map(as_text, inputs.values())), 200))
        # Cases may differ in something that cannot be described. Then only their ids can tell them apart.
        is_unclear = counts[digest(inputs)] > 1 and not is_plain(dict(case.params))
        mark = digest([inputs, case.id] if is_unclear else inputs)[:8]
        name = f"{'-'.join(words)[:40].rstrip('-')}-{mark}".lstrip("-")
        seen[name] += 1
        marks = sorted({mark.name for mark in case.marks})
        examples.append(
            Example(
                id=name if seen[name] == 1 else f"{name}-{seen[name]}",
                inputs={parameter: inputs[parameter] for parameter in case.params},
                metadata={**_short_values(inputs), **({"marks": marks} if marks else {})},
            )
        )
    return [_with_cluster(example, cluster_by) for example in examples] if cluster_by else examples


def _with_cluster(example: Example, key: str) -> Example:
    """Let `cluster_by` name parameters that the metadata lacks: a long one, or several together."""
    values = parameters_named(key, example.inputs)
    if values is None or (values == [example.lookup(key)] and values != [None]):
        return example
    short, mark = example.lookup(key), digest(values)[:8]
    # A mapping keeps its short fields, which a filter may name.
    cluster = {**short, "digest": mark} if isinstance(short, dict) else f"{one_line(values, 60)} {mark}"
    return dataclasses.replace(example, metadata={**example.metadata, key: cluster})


def _value(value: Any, root: Path, depth: int) -> Any:
    """A parameter in JSON types, the same in every process and every checkout."""
    if depth > _DEEPEST:
        return type(value).__name__
    if isinstance(value, str | PurePath) and not isinstance(value, enum.Enum):
        return to_json_value(value).replace(f"{root}{os.sep}", "")
    if isinstance(value, Mapping):
        return {as_text(_value(k, root, depth + 1)): _value(v, root, depth + 1) for k, v in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        items = [_value(item, root, depth + 1) for item in value]
        return items if isinstance(value, list | tuple) else sorted(items, key=repr)
    if inspect.isfunction(value) and "<" in value.__qualname__:
        return {"function": value.__qualname__, "with": _value(_captured(value), root, depth + 1)}
    if inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value):
        return getattr(value, "__qualname__", value.__name__)
    if (fields := _fields(value)) is not None:
        return _value(fields, root, depth + 1)
    plain = to_json_value(value)
    return _ADDRESS.sub("", plain) if isinstance(plain, str) else plain


def _captured(function: Any) -> list[Any]:
    """What tells one lambda or closure from another of the same name: its constants and captured values."""

    def constants(code: types.CodeType) -> set[str]:
        inner = (constants(one) for one in code.co_consts if isinstance(one, types.CodeType))
        texts = (one for one in code.co_consts if isinstance(one, str) and "<" not in one)
        return {*texts, *code.co_names}.union(*inner)

    own = constants(function.__code__) if function.__name__ == "<lambda>" else set()
    return [own, function.__defaults__, inspect.getclosurevars(function).nonlocals]


def _fields(value: Any) -> Mapping[str, Any] | None:
    """The data in a record, or in an object that has no text of its own."""
    if dataclasses.is_dataclass(value):
        return {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.repr}
    if hasattr(type(value), "model_fields_set"):  # pydantic. A default may be a random id or the time.
        return {name: getattr(value, name) for name in sorted(value.model_fields_set)}
    if repr(value) == object.__repr__(value) and hasattr(value, "__dict__"):
        own = {name: item for name, item in vars(value).items() if not name.startswith("_")}
        return {"type": type(value).__name__, **own}
    return None


def _short_values(values: Mapping[str, Any]) -> dict[str, Any]:
    """What could serve in a filter or a slice."""
    kept = {
        name: _short_values(value) if isinstance(value, dict) else value for name, value in values.items()
    }
    return {
        name: value
        for name, value in kept.items()
        if value not in ({}, None) and (isinstance(value, dict) or len(as_text(value)) <= _LONGEST_METADATA)
    }
