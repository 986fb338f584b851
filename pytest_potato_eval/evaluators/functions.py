"""Plain functions as evaluators."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any

from pytest_potato_eval.errors import PotatoEvalError, UnscorableError, did_you_mean
from pytest_potato_eval.evaluators.base import REACH, EvaluationResult, Evaluator
from pytest_potato_eval.eventloop import result_of
from pytest_potato_eval.outputs.objects import is_a
from pytest_potato_eval.records import LARGEST_SCORE
from pytest_potato_eval.text import one_line

# What a run offers to an evaluator, by name.
ARGUMENTS = ("outputs", "reference_outputs", "inputs", "example", "repeat")

# Other libraries' names for the first three.
ALIASES = {"output": "outputs", "expected": "reference_outputs", "input": "inputs"}

_REASONS = ("comment", "reason", "reasoning")
_RESULT_FIELDS = {"key", "name", "score", "metadata", "source_run_id", *_REASONS}

_Kind = inspect.Parameter


def name_of(function: Any) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    return str(getattr(function, "__name__", type(function).__name__)).strip("<>")


def parameters_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError) as error:
        raise PotatoEvalError(f"cannot read the parameters of {name_of(function)}: {error}") from None


def bind_arguments(function: Callable[..., Any], available: Sequence[str]) -> tuple[str, ...]:
    """Which of the `available` argument names the callable accepts. With `**kwargs`, all of them."""
    asked: set[str] = set()
    for parameter in parameters_of(function):
        if parameter.kind is _Kind.VAR_KEYWORD:
            asked.update(available)
        elif parameter.kind is _Kind.VAR_POSITIONAL:
            continue
        elif parameter.name in available and parameter.kind is not _Kind.POSITIONAL_ONLY:
            asked.add(parameter.name)
        elif parameter.default is _Kind.empty:
            if parameter.name in available:
                raise PotatoEvalError(f"{name_of(function)}() must take {parameter.name!r} by keyword.")
            raise PotatoEvalError(
                f"{name_of(function)}() needs {parameter.name!r}, which is not among "
                f"{', '.join(available)}.{did_you_mean(parameter.name, available)}"
            )
    return tuple(name for name in available if name in asked)


def check_params(function: Callable[..., Any], params: Mapping[str, Any], name: str) -> None:
    """Refuse a parameter that the callable does not take."""
    if not isinstance(params, Mapping):
        raise PotatoEvalError(f"{name}: params must be a mapping, not a {type(params).__name__}.")
    parameters = parameters_of(function)
    takes_any = any(parameter.kind is _Kind.VAR_KEYWORD for parameter in parameters)
    known = [p.name for p in parameters if p.kind in (_Kind.POSITIONAL_OR_KEYWORD, _Kind.KEYWORD_ONLY)]
    for given in params:
        if given in ARGUMENTS and not inspect.isclass(function):
            raise PotatoEvalError(f"{name}: {given!r} comes from the run, so params cannot set it.")
        if not isinstance(given, str) or not (takes_any or given in known):
            advice = did_you_mean(str(given), set(known) - set(ARGUMENTS))
            raise PotatoEvalError(f"{name} has no parameter {given!r}.{advice}")


def to_results(returned: Any, key: str) -> EvaluationResult | dict[str, EvaluationResult]:
    """As `to_result`, but a mapping of names to scores, or a list of keyed results, gives each by name."""
    if type(returned) is EvaluationResult and _is_normal(returned, key):
        return returned
    if type(returned) in (bool, float, int, EvaluationResult):
        return to_result(returned, key)
    returned = _translated(returned, key)
    if isinstance(returned, Mapping):
        named = list(returned.items())
    elif isinstance(returned, list | tuple):
        items = [_translated(item, key) for item in returned]
        named = [(item.key if isinstance(item, EvaluationResult) else None, item) for item in items]
    else:
        return to_result(returned, key)
    names = {name for name, _ in named if isinstance(name, str) and name.strip()}
    if not named or len(names) < len(named):
        raise UnscorableError(
            f"{key} returned {one_line(repr(returned), 60)}. Several scores need a name each, and no two "
            'the same. Return None to say "does not apply".'
        )
    return {name: dataclasses.replace(to_result(item, f"{key}: {name}"), key=name) for name, item in named}


def _is_normal(result: EvaluationResult, key: str) -> bool:
    """Whether `to_result` would have nothing to change or to refuse, as with any built-in's result."""
    score = result.score
    is_score = type(score) is float and -LARGEST_SCORE <= score <= LARGEST_SCORE
    return is_score and result.key == key and type(result.comment) is str and type(result.metadata) is dict


def _translated(returned: Any, key: str) -> Any:
    """Another library's result as an EvaluationResult. Any other value is returned as it is."""
    if isinstance(returned, Mapping):
        # openevals returns such a dict. One with any other field is not read, since that may be a verdict.
        has_text = any(isinstance(returned.get(name), str) for name in ("key", "name", *_REASONS))
        if not (has_text and "score" in returned and returned.keys() <= _RESULT_FIELDS):
            return returned
        name, score = returned.get("key") or returned.get("name") or "", returned["score"]
        reason, metadata = next(filter(None, map(returned.get, _REASONS)), ""), returned.get("metadata")
    elif is_a(returned, "autoevals.Score", "braintrust_core.Score", "braintrust.Score"):
        if returned.error is not None:
            raise UnscorableError(f"{key} failed: {returned.error}")
        name, score, metadata = returned.name, returned.score, returned.metadata
        reason = (metadata or {}).get("rationale")
    elif is_a(returned, "ragas.MetricResult", "pydantic_evals.EvaluationReason"):
        if returned.value is None:  # This is how Ragas reports an exception.
            raise UnscorableError(f"{key} gave no score: {returned.reason}")
        name, score, reason, metadata = "", returned.value, returned.reason, None
    else:
        return returned
    return EvaluationResult(
        name, score, bool(score) if _is_bool(score) else None, reason or "", metadata or {}
    )


def to_result(returned: Any, key: str) -> EvaluationResult:
    """Normalise what an evaluator returned to a result with this key, and a finite score or None."""
    returned = _translated(returned, key)
    if not isinstance(returned, EvaluationResult):
        score = _to_score(returned, key)
        return EvaluationResult(key, score, bool(returned) if _is_bool(returned) else None)
    if returned.score is None and returned.value is not None and not _is_number(returned.value):
        raise UnscorableError(
            f"{key} returned the value {one_line(repr(returned.value), 60)} with no score. "
            'Give it a score, or leave out the value to say "does not apply".'
        )
    score = _to_score(returned.value if returned.score is None else returned.score, key)
    if not isinstance(returned.comment, str | None) or not isinstance(returned.metadata, dict | None):
        raise UnscorableError(f"{key} returned a result whose comment is not text or metadata not a dict.")
    comment, metadata = returned.comment or "", returned.metadata or {}
    return dataclasses.replace(returned, key=key, score=score, comment=comment, metadata=metadata)


def _is_bool(value: Any) -> bool:
    kind = type(value)
    return kind is bool or (kind.__module__ == "numpy" and kind.__name__ in ("bool", "bool_"))


def _is_number(value: Any) -> bool:
    return isinstance(value, float | int | numbers.Real | Decimal) or _is_bool(value)


def _to_score(value: Any, key: str) -> float | None:
    if value is None:
        return None
    if not _is_number(value):
        raise UnscorableError(
            f"{key} returned a {type(value).__name__}, {one_line(repr(value), 60)}. "
            "An evaluator returns a bool, a number, an EvaluationResult or None."
        )
    if not abs(score := float(value)) <= LARGEST_SCORE:  # NaN too.
        raise UnscorableError(f"{key} returned {score}, which is not a score.")
    return score


def _with_aliases(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function that requires `output`, `expected` or `input` take our names for them.

    Any other function is returned as it is: there, a parameter with such a name and a default is a setting.
    """
    parameters = parameters_of(function)
    named = {p.name: p for p in parameters if p.kind in (_Kind.POSITIONAL_OR_KEYWORD, _Kind.KEYWORD_ONLY)}
    required = {name for name in ALIASES if name in named and named[name].default is _Kind.empty}
    if not required:
        return function
    takes_any = any(parameter.kind is _Kind.VAR_KEYWORD for parameter in parameters)
    fixed = function.keywords if isinstance(function, functools.partial) else {}
    sources = {
        name: ALIASES.get(name, name)
        for name in bind_arguments(function, (*ARGUMENTS, *ALIASES))
        if name not in fixed and (name in named or (takes_any and name in ALIASES))
    }
    # An example without a reference leaves the default of `expected` in place.
    optional = {"expected"} - required

    def call(**offered: Any) -> Any:
        given = {name: offered[source] for name, source in sources.items()}
        return function(**{n: value for n, value in given.items() if value is not None or n not in optional})

    taken = [_Kind(name, _Kind.KEYWORD_ONLY) for name in ARGUMENTS if name in sources.values()]
    call.__signature__ = inspect.Signature(taken)  # type: ignore[attr-defined]
    return call


class FunctionEvaluator(Evaluator):
    """A callable, sync or async, that takes any of outputs, reference_outputs, inputs, example and repeat."""

    def __init__(
        self, function: Callable[..., Any], *, key: str | None = None, params: Mapping[str, Any] | None = None
    ) -> None:
        self.key = key or name_of(function)
        if params:
            check_params(function, params, self.key)
        self.given = functools.partial(function, **params) if params else function
        self.function = _with_aliases(self.given)
        self._asks_for = bind_arguments(self.function, ARGUMENTS)

    def evaluate(  # type: ignore[override]
        self,
        *,
        outputs: Any,
        reference_outputs: Any = None,
        inputs: Any = None,
        example: Any = None,
        repeat: int = 0,
    ) -> EvaluationResult | dict[str, EvaluationResult]:
        """Score one output. A function that returns several named scores gives a result for each name."""
        offered = dict(zip(ARGUMENTS, (outputs, reference_outputs, inputs, example, repeat), strict=True))
        returned = self.function(**{name: offered[name] for name in self._asks_for})
        return to_results(wait_for(returned), self.key)

    def settings(self) -> dict[str, Any]:
        return self._settings

    @functools.cached_property
    def _settings(self) -> dict[str, Any]:
        from pytest_potato_eval.evaluators.reach import reach_of

        return {REACH: reach_of(self.given).to_json()}


def wait_for(returned: Any) -> Any:
    """Wait for the value if it is awaitable, and otherwise return it."""
    return result_of(returned) if inspect.isawaitable(returned) else returned
