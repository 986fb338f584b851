"""Finding which of an ordinary test's cases may check one answer, from a fixture that outlives a case.

A fixture that depends on parameters has one answer for each of their values. A fixture that holds all the
answers is looked up by a parameter, and only the source can say by which. Guessing from the falls would not
do: one check that breaks on every answer is a whole group too, and a real regression.
"""

from __future__ import annotations

import ast
import inspect
import textwrap
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import pytest

from pytest_potato_eval.gate.shared_answers import parameters_named
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.plugin import internals
from pytest_potato_eval.records import Example

_FEWEST_GROUPS = 3
_NO_ANSWERS = ("anyio_backend", "event_loop_policy")


def shared_answers(item: pytest.Function, examples: Sequence[Example]) -> list[dict[str, str]]:
    """Each such fixture with the `cluster_by` that gives its groups, the smallest groups first."""
    fixtures, parameters = internals.fixture_definitions(item), internals.parameters(item)
    wide = [name for name, one in fixtures.items() if one.scope != "function" and name not in _NO_ANSWERS]
    if not wide:
        return []
    functions = [item.function, *(one.func for one in fixtures.values() if one.scope == "function")]
    nodes = [node for function in functions for node in _nodes(function)]
    found: dict[str, tuple[int, str]] = {}
    # Of two fixtures with the same groups, the one that is built on the other has the answer.
    for name in sorted(wide, key=lambda name: -len(_needs(name, fixtures))):
        own = sorted(_needs(name, fixtures) & parameters.keys())
        for paths in ([], *filter(None, (_lookup(node, name, parameters) for node in nodes))):
            key = ", ".join(dict.fromkeys([*own, *paths]))
            if key not in (*found, "", "split"):  # `split` names an example's own field.
                values = [parameters_named(key, example.inputs) for example in examples]
                found[key] = 0 if None in values else len(set(map(digest, values))), name
    return [
        {"fixture": name, "cluster_by": key}
        for key, (groups, name) in sorted(found.items(), key=lambda entry: -entry[1][0])
        if groups >= _FEWEST_GROUPS
    ]


def _needs(name: str, fixtures: Mapping[str, Any]) -> set[str]:
    """The fixture's name, and those of all that it is built on."""
    found, waiting = set(), [name]
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += fixtures[name].argnames if name in fixtures else ()
    return found


def _nodes(function: Any) -> Iterable[ast.AST]:
    try:
        return ast.walk(ast.parse(textwrap.dedent(inspect.getsource(function))))
    except (OSError, TypeError, SyntaxError):
        return ()


def _lookup(node: ast.AST, fixture: str, parameters: Collection[str]) -> list[str] | None:
    """The parameters by which an expression picks from the fixture, or None if it does no such thing.

    It knows `answers[question]`, `answers.get(question)` and `check(answers, question)`. Any other call, such
    as `client.ask(question)`, is taken to draw a new answer.
    """
    match node:
        case ast.Name(id=name):
            return [] if name == fixture else None
        case ast.Attribute(value=owner):
            return _lookup(owner, fixture, parameters)
        case ast.Subscript(owner, index) | ast.Call(ast.Attribute(owner, "get"), [index, *_]):
            outer = _lookup(owner, fixture, parameters)
            return None if outer is None else [*outer, *_paths(index, parameters)]
        case ast.Call(check, given) if any(_paths(check, parameters)):
            if any(isinstance(one, ast.Name) and one.id == fixture for one in given):
                return [path for one in given for path in _paths(one, parameters)]
    return None


def _paths(node: ast.AST, parameters: Collection[str]) -> Iterator[str]:
    """The parameters that an expression reads. `case["question"]` is given as `case.question`."""
    if path := _path(node, parameters):
        yield path
    elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):  # A method is no field.
        for child in (node.func.value, *node.args):
            yield from _paths(child, parameters)
    else:
        for part in ast.iter_child_nodes(node):
            yield from _paths(part, parameters)


def _path(node: ast.AST, parameters: Collection[str]) -> str | None:
    match node:
        case ast.Name(id=name) if name in parameters:
            return name
        case ast.Attribute(owner, field) | ast.Subscript(owner, ast.Constant(str(field) | int(field))):
            return (path := _path(owner, parameters)) and f"{path}.{field}"
    return None
