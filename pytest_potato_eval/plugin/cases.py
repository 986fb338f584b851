"""Ordinary tests' cases and subtests as examples, which pair between runs by their names and values."""

from __future__ import annotations

import dataclasses
import enum
import inspect
import os
import re
import types
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import pytest

from pytest_potato_eval.gate.identities import SUBTEST, names_by_question, without_answers
from pytest_potato_eval.gate.shared_answers import parameters_named
from pytest_potato_eval.jsonvalues import digest, is_plain, to_json_value
from pytest_potato_eval.masking import masked
from pytest_potato_eval.plugin import internals
from pytest_potato_eval.plugin.arguments import MARKER
from pytest_potato_eval.records import Example
from pytest_potato_eval.text import as_text, one_line

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+| id='\d+'")
_WORD = re.compile(r"[^\W_]+")
_DEEPEST = 12
_LONGEST_METADATA = 100
_OF_ASYNC_PLUGINS = {"anyio_backend", "event_loop_policy", "_asyncio_loop_factory"}
_MECHANICAL_MARKS = {MARKER, "parametrize", "usefixtures", "filterwarnings", "skipif", "asyncio", "anyio"}


class MarkedTest(NamedTuple):
    """One test function: its name within its module, its file within the project, and its items."""

    name: str
    file: str
    items: Sequence[pytest.Function]


class Case(NamedTuple):
    """One item of an ordinary test.

    Attributes:
        names: Its other names, as `gate.identities` reads them.
        answer: The app's answer, where the item's parameters already hold it.
    """

    item: pytest.Function
    example: Example
    names: Sequence[str]
    answer: Any = None


def has_cases(item: pytest.Function) -> bool:
    """Whether its test has parameters, other than those that only say how an async test is run."""
    return bool(internals.parameters(item).keys() - _OF_ASYNC_PLUGINS)


def names_itself(item: pytest.Function) -> bool:
    """Whether the suite's name is on the test's own marker, and not on its class's or its module's."""
    return any(mark.name == MARKER and "name" in mark.kwargs for mark in item.own_markers)


def cases_of(test: MarkedTest, root: Path) -> Iterator[Case]:
    """The cases of a test that is a suite of its own. pytest's ids will not do: it numbers most values."""
    if not internals.parameters(test.items[0]):
        yield from (Case(item, Example(id="", inputs={}), ()) for item in test.items)
        return
    whole = [described(internals.parameters(item), root) for item in test.items]
    answers: list[list[Any]] = [[] for _ in whole]
    asked = list(map(without_answers, whole, answers))
    counts, seen, authored = Counter(map(digest, asked)), Counter[str](), _authored_ids(test.items[0])
    for item, values, inputs, own in zip(test.items, whole, asked, answers, strict=True):
        parameters, written = internals.parameters(item), internals.parameter_id(item)
        # Cases may differ in something that cannot be described. Then only their ids can tell them apart.
        is_unclear = counts[digest(inputs)] > 1 and not (own or is_plain(dict(parameters)))
        name = _name_of(inputs, [inputs, written] if is_unclear else inputs, seen)
        marks = sorted({mark.name for mark in internals.parameter_marks(item)})
        example = Example(
            id=name,
            inputs={parameter: inputs[parameter] for parameter in parameters},
            metadata={**_short_values(inputs), **({"marks": marks} if marks else {})},
        )
        names = [f"{test.name} id {digest(written)[:12]}"] if _has_written_id(item, *authored) else []
        if own:
            names = [_name_of(values, values, Counter()), *names_by_question(values), *names]
        yield Case(item, example, names, own[0] if len(own) == 1 else own or None)


def cases_of_several(tests: Sequence[MarkedTest], root: Path, *, is_alone: bool) -> Iterator[Case]:
    """The cases of tests that share a suite. An id has the test's name, and its file only where it must.

    The cases of a parametrized test that `is_alone` keep the ids that they would have in a suite of its own.
    """
    namesakes = Counter(test.name for test in tests)
    for test in tests:
        module, (owner, _, function) = PurePath(test.file).stem, test.name.rpartition(".")
        place = {"module": module, **({"class": owner} if owner else {}), "function": function}
        for item, example, names, answer in cases_of(test, root):
            short = f"{test.name}[{example.id}]" if example.id else test.name
            exact = [f"{test.file}::{short}", f"{module}::{short}", short, *filter(None, [example.id])]
            id = example.id if is_alone else exact[0] if namesakes[test.name] > 1 else short
            is_as_its_own = is_alone and names_itself(item)  # It then has only its parameters' marks.
            marks = [] if is_as_its_own else sorted({m.name for m in item.iter_markers()} - _MECHANICAL_MARKS)
            metadata = {**place, **example.metadata, **({"marks": marks} if marks else {})}
            example = Example(id=id, inputs=example.inputs, metadata=metadata)
            yield Case(item, example, [name for name in (*exact, *names) if name != id], answer)


def subtest_example(test: Example, values: Mapping[str, Any], seen: Counter[str]) -> Example:
    """The example of a subtest with these described values. `seen` counts the test's names so far."""
    return Example(
        id=f"{test.id}{SUBTEST}{_name_of(values, values, seen)}",
        inputs=values["subtest"] if values.keys() == {"subtest"} else dict(values),
        metadata={**test.metadata, **_short_values(values)},
    )


def described(values: Mapping[str, Any], root: Path) -> dict[str, Any]:
    """The values in JSON types, the same in every process and every checkout."""
    found: dict[str, Any] = masked({name: _value(values[name], root, 0) for name in sorted(values)})
    return found


def _name_of(values: Mapping[str, Any], identity: Any, seen: Counter[str]) -> str:
    words = _WORD.findall(one_line(" ".join(map(as_text, values.values())), 200))
    name = f"{'-'.join(words)[:40].rstrip('-')}-{digest(identity)[:8]}".lstrip("-")
    seen[name] += 1
    return name if seen[name] == 1 else f"{name}-{seen[name]}"


def _has_written_id(item: pytest.Function, named: set[str], repeated: set[str]) -> bool:
    """Whether the item's id says more than its values, and pytest has numbered no part of it by position."""
    parameters, written = internals.parameters(item), internals.parameter_id(item)
    plain = (str(v).encode("unicode_escape").decode() for v in parameters.values() if not _is_numbered(v))
    if written == "-".join(plain) or any(
        re.search(rf"(^|-){re.escape(one)}_?\d+(-|$)", written) for one in repeated
    ):
        return False
    numbered = {
        name
        for name, value in parameters.items()
        if _is_numbered(value) and re.search(rf"(^|-){re.escape(name)}\d+(-|$)", written)
    }
    return numbered <= named


def _is_numbered(value: Any) -> bool:
    return not (value is None or isinstance(value, str | bytes | int | float | complex))


def _authored_ids(item: pytest.Function) -> tuple[set[str], set[str]]:
    """The parameters all of whose ids the author gave, and the ids given twice, which pytest numbers."""
    named, repeated = set[str](), set[str]()
    for mark in item.iter_markers("parametrize"):
        given = dict(zip(("argnames", "argvalues", "indirect", "ids"), mark.args, strict=False))
        names, values, ids = ({**given, **mark.kwargs}.get(key) for key in ("argnames", "argvalues", "ids"))
        is_bare = isinstance(names, str) and "," not in names  # Its entries are then values, not tuples.
        names = [name.strip() for name in names.split(",")] if isinstance(names, str) else list(names or ())
        if not isinstance(ids, list | tuple):
            ids = [
                _id_of(one, ids, is_bare=is_bare)
                for one in (values if isinstance(values, list | tuple) else ())
            ]
        named.update(names if ids and None not in ids else ())
        counts = Counter(str(one).encode("unicode_escape").decode() for one in ids if one is not None)
        repeated.update(one for one, count in counts.items() if count > 1)
    return named, repeated


def _id_of(given: Any, function: Any, *, is_bare: bool) -> str | None:
    """The id that `pytest.param` or an `ids=` function gives to one entry of `argvalues`, if it does."""
    values = [given] if is_bare else given
    if isinstance(given, type(pytest.param())):
        if given.id is not None:
            return str(given.id)
        values = given.values
    try:
        parts = list(map(function, values))
    except Exception:  # There is no function, or it cannot be asked twice.
        return None
    return None if None in parts else "-".join(map(str, parts))


def with_cluster(example: Example, key: str) -> Example:
    """Let `cluster_by` name parameters that the metadata lacks: a long one, or several together."""
    values = parameters_named(key, example.inputs)
    if values is None or (values == [example.lookup(key)] and values != [None]):
        return example
    short, mark = example.lookup(key), digest(values)[:8]
    # A mapping keeps its short fields, which a filter may name.
    cluster = {**short, "digest": mark} if isinstance(short, dict) else f"{one_line(values, 60)} {mark}"
    return dataclasses.replace(example, metadata={**example.metadata, key: cluster})


def _value(value: Any, root: Path, depth: int) -> Any:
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
