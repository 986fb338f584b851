"""Reading what a test's source proves about its subtests."""

from __future__ import annotations

import ast
import contextlib
import functools
import inspect
import linecache
from collections.abc import Iterable
from typing import Any

SUBTESTS = "subtests"
_PLAIN_FUNCTIONS = {"enumerate", "zip", "sorted", "reversed", "range", "len", "list", "tuple", "dict", "str"}
_PLAIN_METHODS = {"items", "keys", "values"}


class Loops:
    """The subtests that are written in a test's own body. `instance` is its `self`, or None."""

    def __init__(self, function: Any, instance: object) -> None:
        self._function, self._instance = inspect.unwrap(function), instance
        code = getattr(self._function, "__code__", None)
        self._module = _nodes_of(code.co_filename) if code else []
        functions = (n for n in self._module if isinstance(n, ast.FunctionDef | ast.AsyncFunctionDef))
        found = (n for n in functions if code and code.co_firstlineno == _first_line(n))
        self._body = next((one.body for one in found), [])
        self._nodes = [node for statement in self._body for node in ast.walk(statement)]
        self._blocks = [n for n in self._nodes if isinstance(n, ast.With) and any(map(_opens, n.items))]
        self._being_read: set[str] = set()
        self._bound: set[str] = set()
        """The variables of the comprehensions that have been read."""

    def asserts_outside(self) -> bool:
        inside = {id(node) for block in self._blocks for node in ast.walk(block)}
        return bool(inside) and any(_is_assert(node) for node in self._nodes if id(node) not in inside)

    def reaches_all(self) -> bool:
        """Whether the app has no say in which of these subtests there are.

        That is certain only of plain loops with no way out, over data that the test's file spells out.
        """
        can_leave = any(isinstance(node, ast.Return | ast.Break | ast.Continue) for node in self._nodes)
        return bool(self._blocks) and not can_leave and all(map(self._is_sure, self._body))

    def _is_sure(self, node: ast.AST) -> bool:
        if not any(inner in self._blocks for inner in ast.walk(node)):
            return True
        if isinstance(node, ast.With):
            calls: list[Any] = [item.context_expr for item in node.items if _opens(item)]
            given: Iterable[ast.AST] = [value for call in calls for value in (*call.args, *call.keywords)]
            if any("suppress" in ast.unparse(item) for item in node.items):
                return False
        elif isinstance(node, ast.For):
            given = [node.iter]
        else:
            return False
        return all(map(self._is_fixed, given)) and all(map(self._is_sure, node.body))

    def _is_fixed(self, node: ast.AST) -> bool:
        match node:
            case ast.Attribute(ast.Name("self"), name):
                return self._is_written(name, inspect.getattr_static(self._instance, name, None))
            case ast.Name(name):
                return name in _PLAIN_FUNCTIONS or self._is_fixed_name(name)
            case ast.Call(ast.Name(name)) if name not in _PLAIN_FUNCTIONS:
                return False
            case ast.Call(ast.Attribute(attr=name)) if name not in _PLAIN_METHODS:
                return False
            case ast.ListComp(generators=loops) | ast.DictComp(generators=loops):
                self._bound.update(*map(_targets, loops))
        return all(map(self._is_fixed, ast.iter_child_nodes(node)))

    def _is_fixed_name(self, name: str) -> bool:
        if local := _assigned(name, self._nodes):  # Any further use might change it.
            return len(local) == 1 and self._uses(name) == 2 and self._is_fixed(local[0])
        if name in self._bound or any(name in _targets(n) for n in self._nodes if isinstance(n, ast.For)):
            return True
        is_global = name not in self._function.__code__.co_varnames
        return is_global and self._is_written(name, self._function.__globals__.get(name))

    def _is_written(self, name: str, value: object) -> bool:
        """Whether the value is still what its one assignment spells out. An empty one may get filled."""
        sources = _assigned(name, self._module)
        if len(sources) != 1 or name in self._being_read:
            return False
        self._being_read.add(name)
        is_fixed = self._is_fixed(sources[0])
        self._being_read.remove(name)
        with contextlib.suppress(Exception):  # It calls nothing but the plain built-ins above.
            return (
                is_fixed
                and bool(value)
                and bool(eval(ast.unparse(sources[0]), dict(self._function.__globals__)) == value)
            )
        return False

    def _uses(self, name: str) -> int:
        return sum(isinstance(node, ast.Name) and node.id == name for node in self._nodes)


@functools.lru_cache(maxsize=4)
def _nodes_of(file: str) -> list[ast.AST]:
    try:
        return list(ast.walk(ast.parse("".join(linecache.getlines(file)))))
    except (SyntaxError, ValueError):
        return []


def _first_line(function: ast.FunctionDef | ast.AsyncFunctionDef) -> int:
    return function.decorator_list[0].lineno if function.decorator_list else function.lineno


def _assigned(name: str, nodes: Iterable[ast.AST]) -> list[ast.expr]:
    """What the nodes assign to a variable of this name."""
    found = []
    for node in nodes:
        match node:
            case ast.Assign([ast.Name(target)], value) | ast.AnnAssign(ast.Name(target), value=value):
                found += [value] if value and target == name else []
    return found


def _targets(loop: ast.For | ast.comprehension) -> set[str]:
    return {node.id for node in ast.walk(loop.target) if isinstance(node, ast.Name)}


def _opens(item: ast.withitem) -> bool:
    call = item.context_expr
    return isinstance(call, ast.Call) and ast.unparse(call.func).endswith((f"{SUBTESTS}.test", ".subTest"))


def _is_assert(node: ast.AST) -> bool:
    name = ast.unparse(node.func).rpartition(".")[2] if isinstance(node, ast.Call) else ""
    return isinstance(node, ast.Assert) or name.startswith("assert") or name == "fail"
