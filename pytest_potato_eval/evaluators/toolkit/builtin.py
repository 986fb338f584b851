"""What the built-in evaluators share: parameters that are declared once, as dataclass fields, and checked."""

from __future__ import annotations

import dataclasses
import functools
import math
import os
import types
import typing
from collections import abc
from typing import Any, ClassVar, Literal

from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.evaluators.base import REACH, EvaluationResult, Evaluator

_OUR_MODULES = "pytest_potato_eval.evaluators."
_TYPE_NAMES = {
    str: "text",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    type(None): "null",
    abc.Sequence: "a list",
    abc.Mapping: "a mapping",
    abc.Callable: "a function",
    os.PathLike: "a path",
}


REVISION = 1
"""Raise this when a release changes what any built-in scores. Baselines of other revisions are rescored."""

# Marks a parameter that reaches files, code or the network. No remote caller sets it; it is not stored.
TRUSTED = {"trusted": True}


@dataclasses.dataclass(eq=False)
class Builtin(Evaluator):
    """An evaluator whose fields are its parameters. A value of the wrong type is refused when it is built."""

    name: ClassVar[str]  # In the registry.
    asks_a_model: ClassVar[bool] = False
    reads_calls: ClassVar[bool] = False  # It can read tool calls from objects that have no stored form.
    calls_users_code: ClassVar[bool] = False  # If so, a run takes the same care as with a user's evaluator.
    key: str = dataclasses.field(default="", kw_only=True)

    def __post_init__(self) -> None:
        self.key = self.key or (self.name if "name" in vars(type(self)) else type(self).key)
        for name, hint in parameter_types(type(self)).items():
            check_type(getattr(self, name), hint, f"{self.name}: {name}")
        self._prepare()

    def _prepare(self) -> None:
        """Validate parameters beyond their types, and precompute what scoring needs."""

    def metric_settings(self) -> dict[str, Any]:
        """The settings of a suite's metric that follow from this evaluator, such as its `aggregate`."""
        return {}

    def check_untrusted(self) -> None:
        """Refuse values that are safe in a project's own configuration but not from a remote caller."""

    def _refuse(self, problem: str) -> PotatoEvalError:
        return PotatoEvalError(f"{self.name}: {problem}")

    def _verdict(self, passed: bool, comment: str = "", **metadata: Any) -> EvaluationResult:
        return EvaluationResult(self.key, float(passed), passed, comment, metadata)

    def settings(self) -> dict[str, Any]:
        from pytest_potato_eval.evaluators.reach import describe, reach_of

        fields = {field.name: field for field in dataclasses.fields(self) if field.name != "key"}
        values = {name: getattr(self, name) for name in fields}
        params = {name: describe(values[name]) for name in fields if not fields[name].metadata.get("trusted")}
        settings = {"evaluator": self.name, "params": params}
        # Our own source is left out, so that an upgrade keeps baselines comparable. A user's is not.
        code = [item for value in values.values() for item in _callables_in(value)]
        if not is_ours(self):
            ours = [name for name, value in values.items() if not _callables_in(value)]
            settings[REACH] = reach_of(self, ignore=["key", "_project", "_connection", *ours]).to_json()
        elif code:
            settings[REACH] = reach_of(code).to_json()
        return settings


def _callables_in(value: Any) -> list[Any]:
    return list(filter(callable, value.values() if isinstance(value, abc.Mapping) else [value]))


def is_ours(evaluator: Evaluator) -> bool:
    """Whether this is a built-in and not a user's subclass. Built-ins score live and stored outputs alike."""
    is_builtin = isinstance(evaluator, Builtin) and not evaluator.calls_users_code
    return is_builtin and type(evaluator).__module__.startswith(_OUR_MODULES)


@functools.cache
def parameter_types(cls: type) -> dict[str, Any]:
    ours = next(base for base in cls.__mro__ if base.__module__.startswith(_OUR_MODULES))
    hints = typing.get_type_hints(ours)
    return {field.name: hints[field.name] for field in dataclasses.fields(ours)}


def check_type(value: Any, hint: Any, where: str) -> None:
    """Raise unless the value is of the annotated type, naming the nearest choice where there are choices."""
    if _fits(value, hint):
        return
    choices = choices_of(hint)
    advice = did_you_mean(value, choices) if isinstance(value, str) else ""
    shown = repr(value) if isinstance(value, int | float | None) or choices else f"a {type(value).__name__}"
    expected = " or ".join(map(_option_in_words, _options(hint)))
    raise PotatoEvalError(f"{where} must be {expected}, not {shown}.{advice}")


def choices_of(hint: Any) -> list[str]:
    literals = (option for option in _options(hint) if typing.get_origin(option) is Literal)
    return [choice for literal in literals for choice in typing.get_args(literal)]


def _option_in_words(hint: Any) -> str:
    origin, args = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin is Literal:
        return " | ".join(map(str, args))
    if origin is abc.Sequence and args == (str,):
        return "a list of texts"
    return _TYPE_NAMES.get(origin, "any value" if origin is Any else getattr(origin, "__name__", str(origin)))


def _options(hint: Any) -> tuple[Any, ...]:
    return typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else (hint,)


def _fits(value: Any, hint: Any) -> bool:
    return any(_fits_option(value, option) for option in _options(hint))


def _fits_option(value: Any, hint: Any) -> bool:
    origin, args = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin is Any:
        return True
    if origin is Literal:
        return value in args
    if origin is float:
        return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
    if origin is int:
        return isinstance(value, int) and not isinstance(value, bool)
    if origin is abc.Sequence:
        return isinstance(value, list | tuple) and all(_fits(item, args[0]) for item in value)
    return isinstance(value, origin)
