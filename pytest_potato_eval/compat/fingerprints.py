"""The first release's fingerprint of a user's evaluator, which its baselines hold.

A user's evaluator cannot score stored objects again, so only this fingerprint can show that it was edited
since such a baseline. This module must keep giving the very same hashes, so improve neither it nor the
helpers that it takes from `evaluators.syntax`.
"""

from __future__ import annotations

import ast
import contextlib
import dataclasses
import enum
import functools
import inspect
import linecache
import re
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from decimal import Decimal
from pathlib import PurePath
from types import CodeType, FunctionType
from typing import Any

from pytest_potato_eval.evaluators.base import Evaluator
from pytest_potato_eval.evaluators.functions import FunctionEvaluator
from pytest_potato_eval.evaluators.syntax import FUNCTIONS, changed_place, is_inert
from pytest_potato_eval.jsonvalues import digest, to_json_value

_SECRET_NAME = re.compile(
    r"(^|[_-])(api[_-]?key|(access|secret|private|openai|anthropic)[_-]key|token|secret|password|credentials?"
    r"|auth|authorization)$",
    re.IGNORECASE,
)
_NO_EFFECT = {"ctx", "kind", "annotation", "returns", "type_comment", "type_params"}
_MAX_OBJECT_DEPTH = 8  # Enough for a user's own objects, and short of every layer of a neural network.
_Seen = tuple[int, ...]  # The objects being described, so that one that holds itself ends.


class NotReproducible(Exception):
    """The evaluator holds one of our own objects, whose fields and settings have changed since."""


def settings_digest(evaluator: Evaluator) -> str | None:
    """The digest that the first release would store today, or None where that cannot be known."""
    # It may be NotReproducible, or an object that the first release could not have read either.
    with contextlib.suppress(Exception):
        if type(evaluator) is FunctionEvaluator:
            return digest(to_json_value(callable_identity(evaluator.given)))
        if type(evaluator).settings is Evaluator.settings:
            return digest(to_json_value(object_identity(evaluator, ignore=("key",))))
    return None


def describe(value: Any, seen: _Seen = ()) -> Any:
    """A parameter as JSON. An object that is neither data nor code, such as a client, is only its type."""
    if value is None or isinstance(value, str | int | float):
        return to_json_value(value)
    if id(value) in seen:
        return "<itself>"
    inside = (*seen, id(value))
    if isinstance(value, Mapping):
        return {_key_text(key, inside): describe(item, inside) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item, inside) for item in value]
    if isinstance(value, set | frozenset):
        return sorted((describe(item, inside) for item in value), key=digest)
    is_ours = type(value).__module__.startswith("pytest_potato_eval")
    if is_ours or (isinstance(value, Evaluator) and type(value).settings is not Evaluator.settings):
        raise NotReproducible
    if isinstance(value, Evaluator):
        return object_identity(value, ignore=("key",), seen=seen)
    if callable(value):
        return callable_identity(value, seen)
    return _describe_object(value, inside)


def _key_text(key: Any, seen: _Seen) -> str:
    return key if isinstance(key, str) else ascii(describe(key, seen))


def _describe_object(value: Any, seen: _Seen) -> Any:
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, Decimal | bytes | complex | range):
        return repr(value)
    if type(value).__name__ == "Pattern":  # Of `re` or `regex`.
        return [describe(value.pattern), int(value.flags)]
    if type(value).__module__ == "numpy" and hasattr(value, "tolist"):
        return describe(value.tolist(), seen)
    if isinstance(value, PurePath):  # Its folder differs between machines.
        return value.name
    if dataclasses.is_dataclass(value):
        return _named({field.name: getattr(value, field.name) for field in dataclasses.fields(value)}, seen)
    if hasattr(type(value), "model_fields"):  # pydantic
        return _named({name: getattr(value, name, None) for name in type(value).model_fields}, seen)
    return f"<{type(value).__name__}>"


def _named(values: Mapping[str, Any], seen: _Seen) -> dict[str, Any]:
    """Named values less the secrets, which differ between machines and must not be stored."""
    return {
        name: _named(value, (*seen, id(value)))
        if _has_names(value) and id(value) not in seen
        else describe(value, seen)
        for name, value in values.items()
        if not _SECRET_NAME.search(name)
    }


def _has_names(value: Any) -> bool:
    return isinstance(value, Mapping) and all(isinstance(key, str) for key in value)


def callable_identity(function: Any, seen: _Seen = ()) -> dict[str, Any]:
    """A callable's name, code and bound values. Not its module: moving a file changes nothing."""
    inside = (*seen, id(function))
    if isinstance(function, functools.partial):
        bound = digest([describe(function.args, inside), _named(function.keywords, inside)])
        return {"bound": bound, "function": callable_identity(function.func, inside)}
    if inspect.ismethod(function):
        owner = function.__self__
        if inspect.isclass(owner):
            return {"method": function.__name__, **callable_identity(owner, inside)}
        return {"method": function.__name__, **object_identity(owner, entry=function.__name__, seen=inside)}
    if inspect.isfunction(function):
        return _function_identity(function, inside)
    if inspect.isclass(function):
        return {"name": function.__name__, "source": [class_hash(c) for c in _users_classes(function)]}
    if hasattr(function, "__wrapped__"):  # As `functools.cache` makes.
        return callable_identity(function.__wrapped__, inside)
    if inspect.isroutine(function):
        return {"name": function.__name__}
    return object_identity(function, entry="__call__", seen=seen)


def _function_identity(function: FunctionType, seen: _Seen) -> dict[str, Any]:
    code = function.__code__
    is_given = _is_given(function.__globals__.get("__name__", ""))
    if hasattr(function, "__wrapped__") and (is_given or "-packages" in code.co_filename):
        return callable_identity(function.__wrapped__, seen)  # A library's decorator, as for tracing.
    if is_given:
        return {"name": function.__name__}
    names = code.co_varnames[: code.co_argcount]
    bound = dict(zip(reversed(names), reversed(function.__defaults__ or ()), strict=False))
    bound.update(function.__kwdefaults__ or {})
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The cell is still empty.
            bound[name] = cell.cell_contents
    changing = changing_variables(function) if bound else set()
    steady = {
        name: value
        for name, value in bound.items()
        if name not in changing or (name not in code.co_freevars and isinstance(value, str | int | float))
    }
    # Bound values are hashed, as a secret may go by any name.
    return {
        "name": function.__name__,
        "source": function_hash(function),
        "bound": digest(_named(steady, seen)),
    }


def object_identity(
    value: Any, *, ignore: Collection[str] = (), entry: str = "evaluate", seen: _Seen = ()
) -> dict[str, Any]:
    """An object's classes and attributes, less those that its `entry` method changes: counters and caches."""
    if seen and type(value).__module__.startswith("pytest_potato_eval"):
        raise NotReproducible
    if len(seen) > _MAX_OBJECT_DEPTH:
        return {"name": type(value).__name__}
    classes = _users_classes(type(value))
    state = {*ignore, *changing_attributes(classes, [entry])}
    attributes = {
        name: attribute
        for name, attribute in _attributes(value).items()
        if name not in state and not isinstance(getattr(type(value), name, None), functools.cached_property)
    }
    return {
        "name": type(value).__name__,
        "source": [class_hash(cls) for cls in classes],
        "attributes": digest(_named(attributes, (*seen, id(value)))),
    }


def _attributes(value: Any) -> dict[str, Any]:
    slots = {
        name: getattr(value, name, None)
        for cls in type(value).__mro__
        for name, member in vars(cls).items()
        if inspect.ismemberdescriptor(member) and not name.startswith("__")
    }
    return {**slots, **getattr(value, "__dict__", {})}


def _users_classes(cls: type) -> list[type]:
    return [base for base in cls.__mro__ if not _is_given(base.__module__)]


def _is_given(module: str) -> bool:
    """Whether code is Python's, pydantic's or ours. Its source changes with upgrades that keep the scores."""
    return module.partition(".")[0] in (*sys.stdlib_module_names, "pydantic", "pytest_potato_eval")


def function_hash(function: FunctionType) -> str:
    """Covers the function, and the constants and helpers of its own file that it uses."""
    code = function.__code__
    tree = _file_tree(code.co_filename, function.__globals__)
    nodes = _definitions_of(code, tree)
    return _hash_with_helpers(nodes, tree) if nodes else digest(_bytecode(code))


def class_hash(cls: type) -> str:
    """Covers the class's own body, and the constants and helpers of its file that it uses."""
    node, tree = _class_definition(cls)
    if node:
        return _hash_with_helpers([node], tree)
    return digest([[method.__name__, _bytecode(method.__code__)] for method in _methods(cls)])


def changing_attributes(classes: Iterable[type], entries: Iterable[str]) -> set[str]:
    """The attributes that the entry methods write to, themselves or through other methods."""
    methods: dict[str, list[ast.AST]] = {}
    for cls in classes:
        node, _ = _class_definition(cls)
        for statement in node.body if node else ():
            if isinstance(statement, FUNCTIONS):
                methods.setdefault(statement.name, []).append(statement)
    changing: set[str] = set()
    pending = list(entries)
    while pending:
        for method in methods.pop(pending.pop(), ()):
            pending.extend(node.attr for node in ast.walk(method) if isinstance(node, ast.Attribute))
            changing.update(place.attr for place in _written(method) if isinstance(place, ast.Attribute))
    return changing


def changing_variables(function: FunctionType) -> set[str]:
    """The variables of an enclosing function that this function writes to."""
    code = function.__code__
    changing: set[str] = set()
    for definition in _definitions_of(code, _file_tree(code.co_filename, function.__globals__)):
        for place in _written(definition):
            changing.update(node.id for node in ast.walk(place) if isinstance(node, ast.Name))
    return changing


def _written(definition: ast.AST) -> Iterator[ast.expr]:
    """The names and attributes that are assigned to or changed in place: `a.b` for `a.b[c].append(d)`."""
    return filter(None, map(changed_place, ast.walk(definition)))


def _file_tree(filename: str, module_globals: dict[str, Any] | None = None) -> ast.Module:
    linecache.checkcache(filename)
    return _parse("".join(linecache.getlines(filename, module_globals)))


@functools.lru_cache(maxsize=32)
def _parse(source: str) -> ast.Module:
    try:
        return ast.parse(source)
    except (SyntaxError, ValueError):  # The file was edited after it was imported.
        return ast.parse("")


def _definitions_of(code: CodeType, tree: ast.Module) -> list[ast.AST]:
    if code.co_name == "<lambda>":
        lambdas = [n for n in ast.walk(tree) if isinstance(n, ast.Lambda) and n.lineno == code.co_firstlineno]
        return [*(_lambdas_like(code, lambdas) if len(lambdas) > 1 else lambdas)]
    return [
        node
        for node in ast.walk(tree)
        if isinstance(node, FUNCTIONS)
        and node.name == code.co_name
        and code.co_firstlineno in (node.lineno, *(decorator.lineno for decorator in node.decorator_list))
    ]


def _lambdas_like(code: CodeType, lambdas: list[ast.Lambda]) -> list[ast.Lambda]:
    """Which of the lambdas on one line this is: by the words in it, then by its instructions."""
    compiled = {node: _compiled(node, code.co_freevars) for node in lambdas}
    alike = [node for node in lambdas if _words(compiled[node]) == _words(code)] or lambdas
    # Instructions alone will not do: they also depend on what the file imports.
    return [node for node in alike if compiled[node].co_code == code.co_code][:1] or alike


def _compiled(node: ast.Lambda, closure: Iterable[str]) -> CodeType:
    code = compile(f"lambda {', '.join(closure)}: {ast.unparse(node)}", "", "eval")
    for _ in range(2):
        code = [const for const in code.co_consts if isinstance(const, CodeType)][-1]
    return code


def _words(code: CodeType) -> list[Any]:
    # Python 3.10 also keeps the qualified name of inner code, which says where it was compiled.
    constants = [const for const in code.co_consts if not (isinstance(const, str) and "<locals>" in const)]
    inner = [_words(const) if isinstance(const, CodeType) else const for const in constants]
    return [code.co_names, code.co_varnames, code.co_freevars, inner]


def _methods(cls: type) -> list[FunctionType]:
    members = (inspect.unwrap(member) for member in vars(cls).values() if inspect.isfunction(member))
    return [member for member in members if inspect.isfunction(member)]


def _class_definition(cls: type) -> tuple[ast.ClassDef | None, ast.Module]:
    # A method knows its file even when the module is not in sys.modules, as under pytest's importlib mode.
    for method in _methods(cls):
        tree = _file_tree(method.__code__.co_filename, method.__globals__)
        for node in _classes_named(cls.__name__, tree):
            if node.lineno <= method.__code__.co_firstlineno <= (node.end_lineno or 0):
                return node, tree
    try:
        tree = _file_tree(inspect.getsourcefile(cls) or "")
    except (TypeError, OSError):
        tree = _parse("")
    return next(_classes_named(cls.__name__, tree), None), tree


def _classes_named(name: str, tree: ast.Module) -> Iterator[ast.ClassDef]:
    return (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef) and node.name == name)


def _hash_with_helpers(nodes: list[ast.AST], tree: ast.Module) -> str:
    unused = _top_level_definitions(tree)
    used: dict[str, list[Any]] = {}
    pending = list(nodes)
    while pending:
        for name in _outside_names(pending.pop()):
            if found := [node for node in unused.pop(name, ()) if node not in nodes]:
                used[name] = [_shape(node) for node in found]
                pending.extend(found)
    return digest([[_shape(node) for node in nodes], used])


def _outside_names(definition: ast.AST) -> set[str]:
    """The names that a definition reads and does not bind itself."""
    read: set[str] = set()
    bound: set[str] = set()
    pending = [definition]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Name):
            (read if isinstance(node.ctx, ast.Load) else bound).add(node.id)
        elif isinstance(node, ast.arg):
            bound.add(node.arg)
        for field, value in ast.iter_fields(node):
            children = value if isinstance(value, list) else [value]
            pending.extend(c for c in children if isinstance(c, ast.AST) and field not in _NO_EFFECT)
    return read - bound if isinstance(definition, (*FUNCTIONS, ast.Lambda)) else read


def _top_level_definitions(tree: ast.Module) -> dict[str, list[ast.AST]]:
    definitions: dict[str, list[ast.AST]] = {}
    for node in tree.body:
        if isinstance(node, (*FUNCTIONS, ast.ClassDef)):
            definitions.setdefault(node.name, []).append(node)
        elif isinstance(node, ast.Assign | ast.AnnAssign | ast.AugAssign) and node.value:
            for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                for name in ast.walk(target):
                    if isinstance(name, ast.Name):
                        definitions.setdefault(name.id, []).append(node.value)
    return definitions


def _shape(node: Any) -> Any:
    """A syntax tree as JSON. `ast.dump` will not do: each Python version adds fields, empty until used."""
    if isinstance(node, list):
        return [_shape(item) for item in node if not is_inert(item)]
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if isinstance(node, ast.JoinedStr):  # Some versions put empty pieces in an f-string.
        return ["f", *(_shape(part) for part in node.values if getattr(part, "value", None) != "")]
    if not isinstance(node, ast.AST):
        return node
    fields = {name: _shape(value) for name, value in ast.iter_fields(node) if name not in _NO_EFFECT}
    return [type(node).__name__, {name: value for name, value in fields.items() if value not in (None, [])}]


def _bytecode(code: CodeType) -> list[Any]:
    """Stands in for source that cannot be read, as in a REPL. It differs between Python versions."""
    constants = [
        _bytecode(const)
        if isinstance(const, CodeType)
        else sorted(map(ascii, const))
        if isinstance(const, frozenset)
        else ascii(const)
        for const in code.co_consts
    ]
    return [code.co_code.hex(), constants, code.co_names, code.co_varnames, code.co_freevars]
