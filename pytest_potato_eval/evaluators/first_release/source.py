"""Hashes of users' code that ignore comments, layout, docstrings and annotations, on every Python version."""

from __future__ import annotations

import ast
import functools
import inspect
import linecache
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType
from typing import Any

from pytest_potato_eval.jsonvalues import digest

_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)
_NO_EFFECT = {"ctx", "kind", "annotation", "returns", "type_comment", "type_params"}
_MUTATORS = {"add", "append", "appendleft", "clear", "discard", "extend", "insert", "pop", "popitem"}
_MUTATORS |= {"remove", "setdefault", "update"}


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
            if isinstance(statement, _FUNCTIONS):
                methods.setdefault(statement.name, []).append(statement)
    changing: set[str] = set()
    pending = list(entries)
    while pending:
        for method in methods.pop(pending.pop(), ()):
            pending.extend(node.attr for node in ast.walk(method) if isinstance(node, ast.Attribute))
            changing.update(_written_attributes(method))
    return changing


def changing_variables(function: FunctionType) -> set[str]:
    """The variables of an enclosing function that this function writes to."""
    code = function.__code__
    changing: set[str] = set()
    for definition in _definitions_of(code, _file_tree(code.co_filename, function.__globals__)):
        for place in _written(definition):
            changing.update(node.id for node in ast.walk(place) if isinstance(node, ast.Name))
    return changing


def _written_attributes(method: ast.AST) -> Iterator[str]:
    for place in _written(method):
        if isinstance(place, ast.Attribute):
            yield place.attr


def _written(definition: ast.AST) -> Iterator[ast.expr]:
    """The names and attributes that are assigned to or changed in place: `a.b` for `a.b[c].append(d)`."""
    for node in ast.walk(definition):
        if isinstance(node, ast.Attribute) and node.attr in _MUTATORS:
            place = node.value
        elif isinstance(node, ast.expr) and isinstance(getattr(node, "ctx", None), ast.Store | ast.Del):
            place = node
        else:
            continue
        while isinstance(place, ast.Subscript):
            place = place.value
        yield place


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
        if isinstance(node, _FUNCTIONS)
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
    return read - bound if isinstance(definition, (*_FUNCTIONS, ast.Lambda)) else read


def _top_level_definitions(tree: ast.Module) -> dict[str, list[ast.AST]]:
    definitions: dict[str, list[ast.AST]] = {}
    for node in tree.body:
        if isinstance(node, (*_FUNCTIONS, ast.ClassDef)):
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
        return [_shape(item) for item in node if not _is_inert(item)]
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if isinstance(node, ast.JoinedStr):  # Some versions put empty pieces in an f-string.
        return ["f", *(_shape(part) for part in node.values if getattr(part, "value", None) != "")]
    if not isinstance(node, ast.AST):
        return node
    fields = {name: _shape(value) for name, value in ast.iter_fields(node) if name not in _NO_EFFECT}
    return [type(node).__name__, {name: value for name, value in fields.items() if value not in (None, [])}]


def _is_inert(node: Any) -> bool:
    return isinstance(node, ast.Pass) or (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant))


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
