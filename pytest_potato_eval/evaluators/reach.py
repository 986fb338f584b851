"""Fingerprinting the project code and the values that an evaluator depends on.

Starting from the evaluator, the walk follows every global, default, closure, attribute and import that its
code names, through every module of the project. It takes values as they are in memory, so it does not matter
how they were computed. A changed fingerprint only suggests that scores may differ: the gate decides what to
do about it.

It must be the same on every machine and in every run. So a value that looks like the current time, a
temporary path, a local address or a random id is replaced by a placeholder, and secrets are masked.
"""

from __future__ import annotations

import contextlib
import dataclasses
import datetime
import enum
import functools
import hashlib
import importlib
import importlib.util
import inspect
import os
import re
import sys
import tempfile
import time
import typing
from collections import deque
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path, PurePath
from types import FunctionType, ModuleType
from typing import Any

from pytest_potato_eval.evaluators import syntax
from pytest_potato_eval.jsonvalues import digest, to_json_value
from pytest_potato_eval.masking import masked

# The result of a call into one of these depends on nothing but its arguments.
_PURE_PACKAGES = {
    *("abc", "annotated_types", "ast", "builtins", "collections", "copy", "dataclasses", "datetime"),
    *("decimal", "difflib", "enum", "fractions", "functools", "html", "itertools", "json", "jsonschema"),
    *("logging", "math", "numbers", "numpy", "operator", "pydantic", "pydantic_core", "pytest_potato_eval"),
    *("rapidfuzz", "re", "regex", "statistics", "string", "textwrap", "types", "typing"),
    *("typing_extensions", "unicodedata", "yaml"),
}
_IMPURE_BUILTINS = {"open", "eval", "exec", "globals", "__import__"}
_SECRET_NAME = re.compile(
    r"(^|[_-])(api[_-]?(key|token)|(access|auth|bearer|secret|private|openai|anthropic)[_-](key|token)"
    r"|secret|password|credentials?|authorization)$",
    re.IGNORECASE,
)
_MAX_DEPTH = 120
_DEPTH_OF_AN_OBJECT = 5  # It takes that many more stack frames than a list does.
_PLAIN_BASES = ("builtins", "abc", "enum", "typing", "pytest_potato_eval")
_RECORD_PACKAGES = ("types", "argparse", "string")

# These differ between machines or runs without changing what a score means.
_LOCAL_URL_OR_UUID = re.compile(
    r"https?://(localhost|127\.0\.0\.1)\S*|[0-9a-f]{8}-?[0-9a-f]{4}-?4[0-9a-f-]{19,21}"
)
_RECENT_SECONDS = 86_400
_PACKAGES_WITH_STABLE_REPR = ("datetime", "decimal", "fractions")


@dataclasses.dataclass(frozen=True)
class Reach:
    """What an evaluator reaches.

    Attributes:
        code: A hash of the project's functions and classes.
        values: A hash of the values.
        self_contained: Whether it reaches only data, the project's code and libraries that merely compute.
            Its scores then follow from its arguments, and not from a database or a file.
        texts: The string constants in that code.
    """

    code: str
    values: str
    self_contained: bool
    texts: frozenset[str]

    def to_json(self) -> dict[str, Any]:
        return {**vars(self), "texts": sorted(self.texts)}


def reach_of(subject: Any, *, ignore: Collection[str] = ()) -> Reach:
    """Fingerprint an object, a callable or a list of callables, leaving out the attributes in `ignore`."""
    # The first walk learns which names the code uses and changes. Only then is it known what is state.
    walk, before = _Walk(subject, ignore), None
    while True:
        values = walk.run()
        if (known := (len(walk.attributes), len(walk.written))) == before:
            break
        before = known
    return Reach(digest(sorted(walk.code)), digest(values), walk.self_contained, frozenset(walk.texts))


def describe(value: Any) -> Any:
    """A parameter as JSON, in which a function or a class is only its name."""
    return _Walk(None, ()).value(value, 0)


class _Walk:
    """One traversal of everything that `subject` refers to. With no subject, it only describes values."""

    def __init__(self, subject: Any, ignore: Collection[str]) -> None:
        self.code: set[str] = set()
        self.attributes: set[str] = set()
        self.written: set[str] = set()
        self.texts: set[str] = set()
        self.self_contained = True
        self._subject = subject
        self._ignore = ignore
        self._own_package = _package(_owner(subject))  # It is the project's even where it is installed.
        self._seen: dict[int, Any] = {}
        self._inside: set[int] = set()
        self._pending: deque[Any] = deque()

    def run(self) -> list[Any]:
        """Describe the subject, then each function, class and module found. A queue avoids deep recursion."""
        self._seen.clear()
        self.code.clear()
        found = [self.value(self._subject, 0)]
        while self._pending:
            item = self._pending.popleft()
            if isinstance(item, ModuleType):
                found.append(self._named({n: vars(item)[n] for n in self.attributes & vars(item).keys()}, 0))
            else:
                found.append(self._class(item) if isinstance(item, type) else self._function(item))
        return found

    def value(self, value: Any, depth: int) -> Any:
        if value is None or (isinstance(value, str | int | float) and not isinstance(value, enum.Enum)):
            return to_json_value(value) if self._subject is None else _stable_scalar(value)
        if id(value) in self._inside or depth > _MAX_DEPTH:
            return "<itself>"
        self._inside.add(id(value))
        try:
            return self._container(value, depth + 1)
        finally:
            self._inside.discard(id(value))

    def _container(self, value: Any, depth: int) -> Any:
        if value is os.environ:
            self.self_contained = False
            return "<environment>"
        if isinstance(value, Mapping):
            return {
                key if isinstance(key, str) else ascii(self.value(key, depth)): self.value(item, depth)
                for key, item in list(value.items())
                if not (self._subject is not None and isinstance(key, str) and _SECRET_NAME.search(key))
            }
        if isinstance(value, list | tuple | deque):
            return [self.value(item, depth) for item in value]
        if isinstance(value, set | frozenset):
            return sorted((self.value(item, depth) for item in value), key=digest)
        if origin := typing.get_origin(value):  # A type such as Literal["yes", "no"].
            return [getattr(origin, "_name", None) == "Literal", self.value(typing.get_args(value), depth)]
        if isinstance(value, ModuleType | type | FunctionType):
            return self._definition(value)
        return self._object(value, depth)

    def _definition(self, value: Any) -> Any:
        module = value.__name__ if isinstance(value, ModuleType) else _module_of(value)
        is_project = self._is_project(module)
        self._note_use_of(module)
        # A library's function may be a decorator's wrapper, or a closure around the user's prompt.
        if (is_project or isinstance(value, FunctionType)) and id(value) not in self._seen:
            self._seen[id(value)] = value
            self._pending.append(value)
        return "<module>" if isinstance(value, ModuleType) else {"name": value.__name__}

    def _object(self, value: Any, depth: int) -> Any:
        if isinstance(value, functools.partial):
            return self.value([value.func, value.args, value.keywords], depth)
        if inspect.ismethod(value):
            return self.value([value.__func__, value.__self__], depth)
        if isinstance(value, staticmethod | classmethod | property | functools.cached_property):
            return self.value([getattr(value, name, None) for name in ("__func__", "fget", "func")], depth)
        if "__wrapped__" in getattr(value, "__dict__", ()):  # As `functools.cache` makes.
            return self.value(value.__wrapped__, depth)
        if (simple := _describe_leaf(value)) is not None:
            return simple
        if inspect.isbuiltin(value) or inspect.ismethoddescriptor(value):
            owner = getattr(value, "__self__", None)
            self._note_use_of(getattr(value, "__module__", None) or type(owner).__module__)
            bound = {} if isinstance(owner, ModuleType | None) else {"of": self.value(owner, depth)}
            return {"name": getattr(value, "__name__", ""), **bound}
        return self._instance(value, depth + _DEPTH_OF_AN_OBJECT)

    def _instance(self, value: Any, depth: int) -> Any:
        cls, attributes = type(value), _attributes(value)
        if id(value) in self._seen:
            return "<seen>"
        self._seen[id(value)] = value
        kind = self._definition(cls)
        if isinstance(value, PurePath):  # Its folder differs between machines.
            return value.name
        if not any(self._is_project(base.__module__) for base in cls.__mro__):
            is_record = dataclasses.is_dataclass(value) or hasattr(cls, "model_fields")
            if not is_record and _package(cls.__module__) not in (*_RECORD_PACKAGES, "pytest_potato_eval"):
                return f"<{cls.__name__}>"  # A client, say, whose attributes come and go.
            attributes = {name: item for name, item in attributes.items() if not name.startswith("_")}
        ignored = self._ignore if value is self._subject else ()
        return [kind, self._named({n: item for n, item in attributes.items() if n not in ignored}, depth)]

    def _named(self, values: Mapping[str, Any], depth: int) -> dict[str, Any]:
        """Describe variables or attributes, leaving out secrets and anything that the code changes as it
        runs.
        """
        found = {}
        for name in sorted(values):
            value = values[name]
            if name.startswith("__"):
                continue
            is_state = name in self.written and not (callable(value) or isinstance(value, ModuleType))
            if is_state or (_has_empty_container(value) and name != "model_config"):
                self.self_contained = False
            if not is_state and not _SECRET_NAME.search(name):
                found[name] = self.value(value, depth)
        return found

    def _function(self, function: FunctionType) -> Any:
        code, bound = function.__code__, {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # The cell is still empty.
                bound[name] = cell.cell_contents
        wrapped = self.value(getattr(function, "__wrapped__", None), 0)
        if not self._is_project(_module_of(function)):
            is_given = wrapped or _package(_module_of(function)) in sys.stdlib_module_names
            return wrapped if is_given else self._named(bound, 0)
        names = code.co_varnames[: code.co_argcount]
        defaults = dict(zip(reversed(names), reversed(function.__defaults__ or ()), strict=False))
        defaults.update(function.__kwdefaults__ or {})
        definition = syntax.of_function(function)
        if function.__name__ in ("__init__", "__post_init__"):  # What these assign are settings.
            definition = dataclasses.replace(definition, written=frozenset())
        # A list or a mapping as a default is often a cache. Its literal form is in the code's hash.
        steady = [v for n, v in defaults.items() if not (_SECRET_NAME.search(n) or n in definition.filled)]
        own = {name for name in (*code.co_varnames, *code.co_cellvars) if name not in bound}
        used = self._used_by(definition, function.__globals__, own | set(bound))
        return [wrapped, self.value(steady, 0), self._named(bound, 0), used]

    def _class(self, cls: type) -> Any:
        members = {name: item for name, item in vars(cls).items() if _is_own_member(name, item)}
        methods = [members.pop(name) for name in sorted(members) if name.startswith("__")]
        bases = [base.__module__ for base in cls.__mro__ if _package(base.__module__) not in _PLAIN_BASES]
        # A library may use its subclass's docstring as a prompt.
        text = "" if all(map(self._is_project, bases)) else inspect.cleandoc(vars(cls).get("__doc__") or "")
        fields = getattr(cls, "model_fields", None)
        hints = {
            name: [field.annotation, field.default, field.description, field.metadata]
            for name, field in (fields.items() if isinstance(fields, dict) else ())
        }
        namespace = vars(sys.modules[cls.__module__]) if cls.__module__ in sys.modules else {}
        return [
            text,
            self.value([cls.__bases__, methods, hints], 0),
            self._named(members, 0),
            self._used_by(syntax.of_class(cls), namespace, set(vars(cls)) | set(hints)),
        ]

    def _used_by(self, definition: syntax.ParsedCode, namespace: Mapping[str, Any], own: set[str]) -> Any:
        self.code.add(definition.digest)
        self.attributes |= definition.attributes
        self.written |= definition.written
        self.texts |= definition.texts
        if definition.names & _IMPURE_BUILTINS:
            self.self_contained = False
        modules = list(self._imported(sorted(definition.imports), namespace.get("__package__")))
        used = {name: namespace[name] for name in definition.names - own if name in namespace}
        return [self._named(used, 0), self.value(modules, 0)]

    def _imported(self, names: Iterable[str], package: str | None) -> Iterable[ModuleType]:
        """The project's modules among those that a function imports when it runs."""
        for name in names:
            try:
                name = importlib.util.resolve_name(name, package)
                spec = importlib.util.find_spec(_package(name))
                if self._is_project(name, spec.origin if spec else None):
                    yield importlib.import_module(_package(name))
                    yield importlib.import_module(name)
                elif _package(name) not in _PURE_PACKAGES:
                    self.self_contained = False
            except Exception:  # The evaluator will report it, if it ever gets that far.
                self.self_contained = False

    def _is_project(self, module: str, file: str | None = None) -> bool:
        package = _package(module)
        file = file or getattr(sys.modules.get(module), "__file__", None) or ""
        if package in sys.stdlib_module_names or package in ("pydantic", "pytest_potato_eval"):
            return False
        return package == self._own_package or "-packages" not in file

    def _note_use_of(self, module: str) -> None:
        if _package(module).lstrip("_") not in _PURE_PACKAGES and not self._is_project(module):
            self.self_contained = False


def _package(module: str) -> str:
    return module.partition(".")[0]


def _module_of(definition: Any) -> str:
    """`functools.wraps` changes a function's `__module__`, but not its globals."""
    if isinstance(definition, FunctionType):
        return str(definition.__globals__.get("__name__", ""))
    return str(definition.__module__)


def _owner(subject: Any) -> str:
    while isinstance(subject, functools.partial | list):
        subject = subject[0] if isinstance(subject, list) else subject.func
    return str(getattr(subject, "__module__", None) or type(subject).__module__)


def _has_empty_container(value: Any) -> bool:
    """Whether the value is an empty container, or a dict that holds one. It may be filled during the run."""
    parts = [value, *value.values()] if isinstance(value, dict) else [value]
    return any(isinstance(part, dict | list | set) and not part for part in parts)


def _is_own_member(name: str, member: Any) -> bool:
    """Leaves out what Python, dataclasses, enums and pydantic add to a class, which differs by version."""
    function = getattr(member, "__func__", member)
    if isinstance(function, FunctionType):
        is_generated = function.__code__.co_filename.startswith("<") or name.startswith("__annotate")
        is_given = _package(_module_of(function)) in (*sys.stdlib_module_names, "pydantic")
        # A standard decorator, such as `contextmanager`, may wrap a method of the user's.
        return not is_generated and (not is_given or (name[0] != "_" and hasattr(function, "__wrapped__")))
    is_added = name.startswith(("__", "_abc_", "_field")) or name[0] == name[-1] == "_" or name == "key"
    return isinstance(member, property) or not (is_added or inspect.isdatadescriptor(member))


def _attributes(value: Any) -> dict[str, Any]:
    cls = type(value)
    slots = [name for base in cls.__mro__ for name, m in vars(base).items() if inspect.ismemberdescriptor(m)]
    found = {**{name: getattr(value, name, None) for name in slots}, **getattr(value, "__dict__", {})}
    return {
        k: v for k, v in found.items() if not isinstance(getattr(cls, k, None), functools.cached_property)
    }


def _describe_leaf(value: Any) -> Any:
    """The description of a value that holds no others, or None for any other value."""
    package = _package(type(value).__module__)
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, datetime.datetime) and _is_recent(value):
        return "<now>"
    if isinstance(value, bytes | complex | range) or package in _PACKAGES_WITH_STABLE_REPR:
        return repr(value)
    if type(value).__name__ == "Pattern":  # Of `re` or `regex`.
        return [to_json_value(value.pattern), int(value.flags)]
    if package == "numpy" and hasattr(value, "tolist"):
        is_small = value.size < 1000
        return to_json_value(value.tolist()) if is_small else hashlib.sha256(value.tobytes()).hexdigest()
    return None


def _is_recent(day: datetime.date) -> bool:
    return abs(day.toordinal() - datetime.date.today().toordinal()) <= 1


def _stable_scalar(value: str | float | None) -> Any:
    """Return a scalar with secrets masked, or a placeholder if it would differ between runs."""
    if isinstance(value, str):
        return "<unsteady>" if _varies_between_runs(value) else masked("".join(value))
    if value is not None and 1e9 < value < 1e19:
        is_now = any(abs(value / unit - time.time()) < _RECENT_SECONDS for unit in (1, 1e3, 1e9))
    else:  # A reading of a clock has many decimals, unlike a threshold.
        is_now = isinstance(value, float) and len(repr(value)) > 11 and 0 <= time.monotonic() - value < 600
    return "<now>" if is_now else to_json_value(value)


def _varies_between_runs(text: str) -> bool:
    is_local_path = text.startswith((tempfile.gettempdir(), str(Path.cwd()) + os.sep))
    if is_local_path or _LOCAL_URL_OR_UUID.fullmatch(text):
        return True
    with contextlib.suppress(ValueError):
        return text[10:11] in ("T", " ") and _is_recent(datetime.date.fromisoformat(text[:10]))
    return False
