"""Hashing a user's function or class, ignoring what cannot affect a score, such as comments and layout.

The hash is of the syntax tree and not of the bytecode, so that it is the same on every Python version.
"""

from __future__ import annotations

import ast
import functools
import inspect
import linecache
from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType, FunctionType
from typing import Any

from pytest_potato_eval.jsonvalues import digest

FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)
_NO_EFFECT = {"ctx", "kind", "returns", "type_comment", "type_params"}
_MUTATORS = {"add", "append", "appendleft", "clear", "discard", "extend", "insert", "pop", "popitem"}
_MUTATORS |= {"remove", "setdefault", "update"}
_PASSED_BY_NAME = ("outputs", "reference_outputs", "inputs", "example", "repeat")


@dataclass(frozen=True)
class ParsedCode:
    """One function, or one class less its methods.

    Attributes:
        digest: A hash that ignores comments, layout, docstrings, type hints and the names of local variables.
        names: The variables that it reads and does not bind itself.
        attributes: Every name that follows a dot.
        written: The outside variables and the attributes that it changes, which are state and not settings.
        filled: Its own parameters and variables that it changes in place.
        imports: The modules that it imports itself, with a leading dot for each level of a relative import.
        texts: Its string constants.
    """

    digest: str
    names: frozenset[str] = frozenset()
    attributes: frozenset[str] = frozenset()
    written: frozenset[str] = frozenset()
    filled: frozenset[str] = frozenset()
    imports: frozenset[str] = frozenset()
    texts: frozenset[str] = frozenset()


def of_function(function: FunctionType) -> ParsedCode:
    """Analyse a function. Lambdas on one line are hashed together: no portable way tells them apart."""
    code = function.__code__
    nodes = _definitions(code.co_filename, function.__globals__).get((code.co_name, code.co_firstlineno))
    if nodes:
        return _definition(nodes)
    names = frozenset(name for inner in _codes(code) for name in inner.co_names)
    return ParsedCode(digest([_bytecode(inner) for inner in _codes(code)]), names, names)


def of_class(cls: type) -> ParsedCode:
    """Analyse a class's bases and fields. Annotations count here, because pydantic enforces them."""
    for node in _class_nodes(cls):
        body = [statement for statement in node.body if not isinstance(statement, FUNCTIONS)]
        return _definition([*node.bases, *node.keywords, *node.decorator_list, *body], is_class=True)
    return ParsedCode("")


def _class_nodes(cls: type) -> Iterator[Any]:
    # A method knows its file even when the module is not in sys.modules, as under pytest's importlib mode.
    files = [method.__code__.co_filename for method in vars(cls).values() if inspect.isfunction(method)]
    try:
        files.insert(0, inspect.getsourcefile(cls) or "")
    except (TypeError, OSError):
        files.append("")
    for file in files:
        yield from _definitions(file).get((cls.__name__, 0), ())


def _definitions(file: str, namespace: dict[str, Any] | None = None) -> dict[tuple[str, int], list[ast.AST]]:
    linecache.checkcache(file)
    return _indexed("".join(linecache.getlines(file, namespace)))


@functools.lru_cache(maxsize=64)
def _indexed(source: str) -> dict[tuple[str, int], list[ast.AST]]:
    """A file's functions by name and first line, and its classes by name and 0."""
    found: dict[tuple[str, int], list[ast.AST]] = {}
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # The file was edited after it was imported.
        return found
    for node in ast.walk(tree):
        if isinstance(node, ast.Lambda):
            found.setdefault(("<lambda>", node.lineno), []).append(node)
        elif isinstance(node, FUNCTIONS):
            first_line = min(part.lineno for part in (node, *node.decorator_list))
            found.setdefault((node.name, first_line), []).append(node)
        elif isinstance(node, ast.ClassDef):
            found.setdefault((node.name, 0), []).append(node)
    return found


def _definition(roots: list[ast.AST], *, is_class: bool = False) -> ParsedCode:
    nodes = [node for root in roots if not is_inert(root) for node in _walk(root, is_class)]
    declared = {name for node in nodes if isinstance(node, ast.Global | ast.Nonlocal) for name in node.names}
    bound = [] if is_class else [name for node in nodes if (name := _bound(node)) and name not in declared]
    local = {name: f"${number}" for number, name in enumerate(dict.fromkeys(bound))}
    local.update((name, name) for name in _PASSED_BY_NAME if name in local)
    places = [place for node in nodes if (place := changed_place(node))]
    imports = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    taken = [(node, alias.name) for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names]
    imports.update("." * node.level + (node.module or name) for node, name in taken)
    return ParsedCode(
        digest=digest([_shape(root, local, is_class) for root in roots if not is_inert(root)]),
        names=frozenset(node.id for node in nodes if isinstance(node, ast.Name)),
        attributes=frozenset(
            [*(n.attr for n in nodes if isinstance(n, ast.Attribute)), *(n for _, n in taken)]
        ),
        written=frozenset(
            place.attr if isinstance(place, ast.Attribute) else place.id
            for place in places
            if isinstance(place, ast.Attribute) or (isinstance(place, ast.Name) and place.id not in local)
        ),
        filled=frozenset(p.id for p in places if isinstance(p, ast.Name) and isinstance(p.ctx, ast.Load)),
        imports=frozenset(imports),
        texts=frozenset(n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)),
    )


def _fields(node: ast.AST, with_hints: bool) -> Iterator[tuple[str, Any]]:
    ignored = _NO_EFFECT if with_hints else {*_NO_EFFECT, "annotation"}
    return ((name, value) for name, value in ast.iter_fields(node) if name not in ignored)


def _walk(node: ast.AST, with_hints: bool) -> Iterator[ast.AST]:
    yield node
    for _, value in _fields(node, with_hints):
        for child in value if isinstance(value, list) else [value]:
            if isinstance(child, ast.AST) and not is_inert(child):
                yield from _walk(child, with_hints or isinstance(node, ast.ClassDef))


def _bound(node: ast.AST) -> str | None:
    if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
        return node.id
    if isinstance(node, ast.ExceptHandler):
        return node.name
    return node.arg if isinstance(node, ast.arg) else None


def changed_place(node: ast.AST) -> ast.expr | None:
    """What a node assigns to or changes in place: `a.b` for `a.b[c].append(d)`."""
    if isinstance(node, ast.Attribute) and node.attr in _MUTATORS:
        place = node.value
    elif isinstance(node, ast.expr) and isinstance(getattr(node, "ctx", None), ast.Store | ast.Del):
        place = node
    else:
        return None
    while isinstance(place, ast.Subscript):
        place = place.value
    return place


def _shape(node: Any, local: dict[str, str], with_hints: bool) -> Any:
    """A syntax tree as JSON. `ast.dump` will not do: each Python version adds fields, empty until used."""
    if isinstance(node, list):
        return [_shape(item, local, with_hints) for item in node if not is_inert(item)]
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if isinstance(node, ast.JoinedStr):  # Some versions put empty pieces in an f-string.
        return ["f", *(_shape(p, local, with_hints) for p in node.values if getattr(p, "value", None) != "")]
    if not isinstance(node, ast.AST):
        return node
    hints = with_hints or isinstance(node, ast.ClassDef)
    fields = {name: _shape(value, local, hints) for name, value in _fields(node, with_hints)}
    if key := {ast.Name: "id", ast.arg: "arg", ast.ExceptHandler: "name"}.get(type(node)):
        fields[key] = local.get(fields[key], fields[key])
    return [type(node).__name__, {name: value for name, value in fields.items() if value not in (None, [])}]


def is_inert(node: Any) -> bool:
    return isinstance(node, ast.Pass) or (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant))


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _bytecode(code: CodeType) -> list[Any]:
    """Stands in for source that cannot be read, as in a REPL. It differs between Python versions."""
    constants = [c for c in code.co_consts if not isinstance(c, CodeType)]
    shown = [sorted(map(ascii, c)) if isinstance(c, frozenset) else ascii(c) for c in constants]
    return [code.co_code.hex(), shown, code.co_names]
