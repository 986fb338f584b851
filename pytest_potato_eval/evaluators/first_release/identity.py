"""What a user's function or object is, as JSON, so that a run knows when an evaluator has changed."""

from __future__ import annotations

import contextlib
import dataclasses
import enum
import functools
import inspect
import re
import sys
from collections.abc import Collection, Mapping
from decimal import Decimal
from pathlib import PurePath
from types import FunctionType
from typing import Any

from pytest_potato_eval.evaluators.base import Evaluator
from pytest_potato_eval.evaluators.first_release import source
from pytest_potato_eval.jsonvalues import digest, to_json_value

_SECRET_NAME = re.compile(
    r"(^|[_-])(api[_-]?key|(access|secret|private|openai|anthropic)[_-]key|token|secret|password|credentials?"
    r"|auth|authorization)$",
    re.IGNORECASE,
)
_MAX_OBJECT_DEPTH = 8  # Enough for a user's own objects, and short of every layer of a neural network.
_Seen = tuple[int, ...]  # The objects being described, so that one that holds itself ends.


class NotReproducible(Exception):
    """The evaluator holds one of our own objects, whose fields and settings have changed since."""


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
        return {"name": function.__name__, "source": [source.class_hash(c) for c in _users_classes(function)]}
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
    changing = source.changing_variables(function) if bound else set()
    steady = {
        name: value
        for name, value in bound.items()
        if name not in changing or (name not in code.co_freevars and isinstance(value, str | int | float))
    }
    # Bound values are hashed, as a secret may go by any name.
    return {
        "name": function.__name__,
        "source": source.function_hash(function),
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
    state = {*ignore, *source.changing_attributes(classes, [entry])}
    attributes = {
        name: attribute
        for name, attribute in _attributes(value).items()
        if name not in state and not isinstance(getattr(type(value), name, None), functools.cached_property)
    }
    return {
        "name": type(value).__name__,
        "source": [source.class_hash(cls) for cls in classes],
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
