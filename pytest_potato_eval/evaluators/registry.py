"""Finding evaluators by name.

A name is looked up in a table and never treated as an import path, so it is safe to accept over HTTP.
"""

from __future__ import annotations

import dataclasses
import functools
import importlib
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, overload

from pytest_potato_eval import hooks
from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.evaluators.base import Evaluator
from pytest_potato_eval.evaluators.functions import (
    ALIASES,
    ARGUMENTS,
    FunctionEvaluator,
    check_params,
    name_of,
    parameters_of,
)
from pytest_potato_eval.evaluators.toolkit.adapters import adapted
from pytest_potato_eval.evaluators.toolkit.builtin import Builtin, choices_of, parameter_types

Factory = Callable[..., Any]
_F = TypeVar("_F", bound=Factory)

# Name: module and class, in the order of listing.
BUILTINS = {
    "trajectory_match": ("tool_calls", "TrajectoryMatchEvaluator"),
    "tool_use": ("tool_calls", "ToolUseEvaluator"),
    "tool_call_accuracy": ("tool_calls", "ToolCallAccuracyEvaluator"),
    "llm_trajectory_judge": ("judges", "LLMTrajectoryJudge"),
    "exact_match": ("strings", "ExactMatch"),
    "contains": ("strings", "Contains"),
    "regex_match": ("strings", "RegexMatch"),
    "edit_distance": ("strings", "EditDistance"),
    "numeric_match": ("numeric", "NumericMatch"),
    "json_valid": ("structured", "JSONValid"),
    "json_schema_match": ("structured", "JSONSchemaMatch"),
    "json_match": ("structured", "JSONMatch"),
    "f1": ("whole_run_scores", "F1"),
    "precision": ("whole_run_scores", "Precision"),
    "recall": ("whole_run_scores", "Recall"),
    "bleu": ("whole_run_scores", "BLEU"),
    "chrf": ("whole_run_scores", "ChrF"),
    "recall_at_k": ("retrieval", "RecallAtK"),
    "precision_at_k": ("retrieval", "PrecisionAtK"),
    "mrr": ("retrieval", "MRR"),
    "average_precision": ("retrieval", "AveragePrecision"),
    "ndcg": ("retrieval", "NDCG"),
    "embedding_similarity": ("embedding", "EmbeddingDistance"),
    "llm_judge": ("judges", "LLMJudge"),
    "rubric_dag": ("rubrics", "RubricDAG"),
    "agent_as_judge": ("rubrics", "AgentAsJudge"),
    "context_relevance": ("rag", "ContextRelevance"),
    "groundedness": ("rag", "Groundedness"),
    "answer_relevance": ("rag", "AnswerRelevance"),
    "graph_trajectory_strict_match": ("graph", "GraphTrajectoryStrictMatch"),
    "example_checks": ("checks", "ExampleChecks"),
}
RESERVED = ("latency", "tokens", "cost")  # Metrics that a run measures itself.

_registered: dict[str, Factory] = {}


def build_evaluator(name: str, params: Mapping[str, Any] | None = None) -> Evaluator:
    """Build a built-in or registered evaluator.

    Args:
        name: Its name, as `potato-eval evaluators` lists it.
        params: Its keyword arguments. `key` sets the metric's name, which is `name` by default.
    """
    factory = _find(name)
    if not isinstance(params, Mapping | None):
        raise PotatoEvalError(f"{name}: params must be a mapping, not a {type(params).__name__}.")
    params = dict(params or {})
    key = params.pop("key", None)
    if not isinstance(key, str | None):
        raise PotatoEvalError(f"{name}: key must be text, not {key!r}.")
    evaluator = as_evaluator(factory, params)
    object.__setattr__(evaluator, "key", key or name)  # A user's class may be a frozen dataclass.
    return evaluator


def as_evaluator(obj: Any, params: Mapping[str, Any] | None = None) -> Evaluator:
    """An evaluator from an instance, an Evaluator class, a registered name, another library or a callable."""
    if isinstance(obj, str):
        return build_evaluator(obj, params)
    if isinstance(obj, Evaluator):
        if params:
            raise PotatoEvalError(f"{obj.key} is already an instance, so it takes no params.")
        return obj
    if adapter := adapted(obj, params):
        return adapter
    if inspect.isclass(obj):
        return _construct(obj, {} if params is None else params)
    if not callable(obj):
        raise PotatoEvalError(
            f"a {type(obj).__name__} is not an evaluator. Give a function, an Evaluator or a registered name."
        )
    return FunctionEvaluator(obj, params=params)


def _construct(cls: type, params: Mapping[str, Any]) -> Evaluator:
    name = vars(cls).get("name", cls.__name__)
    if not issubclass(cls, Evaluator) or inspect.isabstract(cls):
        raise PotatoEvalError(f"the class {name} must extend Evaluator and define evaluate().")
    check_params(cls, params, name)
    for parameter in parameters_of(cls):
        is_named = parameter.kind not in (inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL)
        if is_named and parameter.default is inspect.Parameter.empty and parameter.name not in params:
            raise PotatoEvalError(f"{name} needs the parameter {parameter.name!r}.")
    try:
        return cls(**params)
    except (TypeError, ValueError) as error:
        raise PotatoEvalError(f"{name}: {error}") from error


def build_untrusted(name: str, params: Mapping[str, Any] | None = None) -> Evaluator:
    """`build_evaluator` for a remote caller, who may not name a file, a model, an endpoint or a key."""
    trusted = trusted_params(name)
    for param, value in params.items() if isinstance(params, Mapping) else ():
        # We cannot know what another package does with text: it may be a path or an address.
        is_safe = name in BUILTINS or param == "key" or isinstance(value, bool | int | float)
        if param in trusted or not is_safe:
            raise PotatoEvalError(f"{name}: {param!r} cannot be set in a request. Set it in potato.yaml.")
    evaluator = build_evaluator(name, params)
    if isinstance(evaluator, Builtin):
        evaluator.check_untrusted()
    return evaluator


def trusted_params(name: str) -> set[str]:
    """The evaluator's parameters that reach files, code or the network, and that data may not set."""
    factory = _find(name)
    fields = dataclasses.fields(factory) if dataclasses.is_dataclass(factory) else ()
    return {field.name for field in fields if field.metadata.get("trusted")}


def registered_evaluators() -> dict[str, Factory]:
    """The evaluators that the project and installed packages have registered, in the order of their names."""
    _load_plugins()
    return dict(sorted(_registered.items()))


@overload
def register_evaluator(name: str) -> Callable[[_F], _F]: ...
@overload
def register_evaluator(name: str, evaluator: _F) -> _F: ...
def register_evaluator(name: str, evaluator: Factory | None = None) -> Any:
    """Make an evaluator available by name, in potato.yaml and to `build_evaluator`.

    Args:
        name: An unused name made of letters, digits, "_", "-" and ".".
        evaluator: An Evaluator subclass or a function. If it is omitted, a decorator is returned.
    """
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]*", name):
        raise PotatoEvalError(f"an evaluator's name is letters, digits, '_', '-' and '.', not {name!r}.")
    if evaluator is None:
        return functools.partial(register_evaluator, name)
    if not callable(evaluator) or isinstance(evaluator, Evaluator):
        raise PotatoEvalError(f"{name}: register an Evaluator class or a function, not an instance.")
    # The same definition may come twice, when its module is imported again.
    is_anothers = _origin(_registered.get(name, evaluator)) != _origin(evaluator)
    if name in BUILTINS or name in RESERVED or is_anothers:
        raise PotatoEvalError(f"the evaluator name {name!r} is taken.")
    _registered[name] = evaluator
    if (
        inspect.isclass(evaluator)
        and issubclass(evaluator, Evaluator)
        and evaluator.key == evaluator.__name__
    ):
        evaluator.key = name
    return evaluator


def list_evaluators() -> list[dict[str, Any]]:
    """Each evaluator's `name`, `description` and `params` (`name`, `required`, `default`, `choices`)."""
    return [_entry(name, _find(name)) for name in (*BUILTINS, *registered_evaluators())]


def _find(name: str) -> Factory:
    if not isinstance(name, str):
        raise PotatoEvalError(f"an evaluator's name must be text, not a {type(name).__name__}.")
    if name in BUILTINS:
        module, cls = BUILTINS[name]
        factory: Factory = getattr(importlib.import_module(f"{__package__}.library.{module}"), cls)
        return factory
    problems = [] if name in _registered else _load_plugins()
    if name not in _registered:
        hint = did_you_mean(name, [*BUILTINS, *_registered])
        raise PotatoEvalError("\n".join([f"there is no evaluator {name!r}.{hint}", *problems]))
    return _registered[name]


def _load_plugins() -> list[str]:
    """Register what the plugins offer. Returns the problems that need not end the run."""
    return list(filter(None, map(_register_offers, hooks.active.implementations("potato_evaluators"))))


@functools.cache
def _register_offers(hook: hooks.Hook) -> str | None:
    try:
        with hook.naming_errors():
            for offer in hook.call():
                for name, factory in dict(offer).items():
                    register_evaluator(name, factory)
    except PotatoEvalError as error:
        if hook.caller:
            raise
        hooks.active.warn(str(error))  # With no marker, it may be a helper that only has the hook's name.
        return str(error)
    return None


def _origin(factory: Factory) -> tuple[str | None, str]:
    return getattr(factory, "__module__", None), getattr(factory, "__qualname__", name_of(factory))


def _entry(name: str, factory: Factory) -> dict[str, Any]:
    from pytest_potato_eval.evaluators.reach import describe

    hints = parameter_types(factory) if isinstance(factory, type) and issubclass(factory, Builtin) else {}
    is_class = isinstance(factory, type)
    params = [
        {
            "name": parameter.name,
            "required": parameter.default is parameter.empty,
            "default": None if parameter.default is parameter.empty else describe(parameter.default),
            "choices": choices_of(hints.get(parameter.name)),
        }
        for parameter in parameters_of(factory)
        if parameter.name not in (*ARGUMENTS, "key")
        and parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        and (is_class or parameter.name not in ALIASES or parameter.default is not parameter.empty)
    ]
    summary = inspect.cleandoc(factory.__doc__ or "").partition("\n\n")[0]
    return {"name": name, "description": " ".join(summary.split()), "params": params}
