"""A suite's `evaluators` entries, made ready to call."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from pytest_potato_eval.config.callables import load_callable
from pytest_potato_eval.datasets import select
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.evaluators.base import REACH, Evaluator
from pytest_potato_eval.evaluators.functions import ARGUMENTS, FunctionEvaluator, bind_arguments
from pytest_potato_eval.evaluators.registry import as_evaluator, registered_evaluators
from pytest_potato_eval.evaluators.toolkit.builtin import REVISION, Builtin, is_ours
from pytest_potato_eval.jsonvalues import digest, to_json_value
from pytest_potato_eval.llm import ModelSettings
from pytest_potato_eval.records import MEASURES, PASSED, Example, Experiment, MetricSpec

if TYPE_CHECKING:
    from pytest_potato_eval.evaluators.library.checks import ExampleChecks

HAS_REFERENCE = "has_reference"
EXAMPLE_CHECKS = "example_checks"


@dataclass(frozen=True)
class Metric:
    """An evaluator that is ready to call, or a measure such as latency.

    Attributes:
        spec: What the experiment records about the metric.
        function: The evaluator, which may be async. It is None for a measure, and for `passed`.
        arguments: The keywords that `function` takes.
        reads_calls: Whether it is a built-in that scores tool calls.
        asks_a_model: Whether it is a built-in that calls a model.
    """

    spec: MetricSpec
    function: Callable[..., Any] | None = None
    arguments: tuple[str, ...] = ()
    is_ours: bool = True
    """Whether it is a built-in or a measure. Those change nothing, and can score an object's stored form."""
    reads_calls: bool = False
    asks_a_model: bool = False
    texts: frozenset[str] = frozenset()
    """The string constants in a user's code, among which are the metadata keys that it reads."""
    when: tuple[str, ...] = ()
    """Filters that an example must pass to be scored, and perhaps `has_reference`."""
    earlier_digest: str | None = None
    """The `settings_digest` that `Experiment.unhashed_metrics` would hold for it, if that is known."""
    checks: ExampleChecks | None = None
    """The evaluator, if it runs each example's own checks."""

    def was_edited_since(self, baseline: Experiment) -> bool:
        """Whether an edit is certain, although `baseline.change_of` cannot tell."""
        stored = (own.settings_digest for own in baseline.unhashed_metrics if own.key == self.spec.key)
        return not self.is_ours and any(self.earlier_digest not in (None, held) for held in stored)

    @property
    def may_ask_a_model(self) -> bool:
        return self.asks_a_model or not (self.is_ours or self.spec.self_contained)

    def is_meant_for(self, example: Example) -> bool:
        if not self.when:
            return True
        filters = [condition for condition in self.when if condition != HAS_REFERENCE]
        is_lacking = HAS_REFERENCE in self.when and _is_blank(example.reference_outputs)
        return not is_lacking and bool(select([example], filters=filters))


def _is_blank(reference: Any) -> bool:
    """An empty cell is no reference. An empty list is one: it may mean that no tool is to be called."""
    if isinstance(reference, dict):
        return all(map(_is_blank, reference.values()))
    return reference is None or (isinstance(reference, str) and not reference.strip())


def build_metric(
    entry: Any, root: Path, models: ModelSettings, earlier: bool, examples: Sequence[Example] = ()
) -> Metric:
    """An entry is an evaluator, a function or a name, alone or as the `name` of a mapping of settings.

    `earlier` says that the store has earlier runs. Their digest is taken now, before a fixture can change it.
    `examples` are those given in code, which may bring evaluators.
    """
    settings = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
    given = settings.pop("when", ())
    when = (given,) if isinstance(given, str) else tuple(given)
    if wrong := [condition for condition in when if "=" not in condition and condition != HAS_REFERENCE]:
        raise PotatoEvalError(f"when must be {HAS_REFERENCE} or KEY=VALUE, not {wrong[0]!r}.")
    return dataclasses.replace(_build(settings, root, models, earlier, examples), when=when)


def is_passed(entry: Any) -> bool:
    """Whether the entry is the metric `passed`. An evaluator that a user registered by that name is not."""
    name = entry.get("name") if isinstance(entry, Mapping) else entry
    return isinstance(name, str) and name == PASSED and PASSED not in registered_evaluators()


def is_example_checks(entry: Any) -> bool:
    given = entry.get("name") if isinstance(entry, Mapping) else entry
    return (given if isinstance(given, str) else getattr(given, "name", None)) == EXAMPLE_CHECKS


def _build(
    settings: dict[str, Any], root: Path, models: ModelSettings, earlier: bool, examples: Sequence[Example]
) -> Metric:
    source, params = settings.pop("name"), settings.pop("params", None)
    _check_aggregate(settings.get("aggregate", "mean"), root)
    if is_passed(source):
        if params or settings.keys() & {"version", "key", "higher_is_better"}:
            raise PotatoEvalError(f"{PASSED} takes no params, version, key or higher_is_better.")
        return Metric(_spec(settings, PASSED, PASSED))
    if isinstance(source, str) and source in MEASURES:
        if params or "version" in settings:
            raise PotatoEvalError(f"{source} takes no params and no version.")
        return Metric(_spec({"higher_is_better": False, **settings}, source, source))
    if isinstance(source, str) and ":" in source:
        source = load_callable(source, root)
    if "version" in settings:
        settings["version"] = str(settings["version"])
        if models.cache_dir:  # A new version must not be answered with the old one's verdicts.
            models = dataclasses.replace(models, cache_dir=models.cache_dir / digest(settings["version"]))
    evaluator = as_evaluator(source, params).with_models(models)
    if not (isinstance(evaluator, Builtin) and is_example_checks(evaluator)):
        return _metric_of(evaluator, params, settings, earlier)
    checks = cast("ExampleChecks", evaluator).with_cases(examples)
    metric = _metric_of(checks, params, settings, earlier)
    arguments = bind_arguments(checks.evaluate, (*ARGUMENTS, "measures"))
    return dataclasses.replace(metric, checks=checks, arguments=arguments)


def _check_aggregate(name: str, root: Path) -> None:
    if ":" in name:
        load_callable(name, root)
    elif not re.fullmatch(r"mean|median|p(100|\d\d?(\.\d+)?)", name):
        raise PotatoEvalError(
            f"aggregate must be mean, median, pNN such as p95, or module:function, not {name!r}."
        )


def _metric_of(evaluator: Evaluator, params: Any, settings: dict[str, Any], earlier: bool) -> Metric:
    declared = to_json_value(evaluator.settings())
    reach = declared.pop(REACH, None) if isinstance(declared, dict) else None
    settings.update(
        revision=REVISION if isinstance(evaluator, Builtin) else 0, self_contained=is_ours(evaluator)
    )
    if reach:
        settings.update(code_digest=reach["code"], values_digest=reach["values"])
        settings["self_contained"] |= reach["self_contained"]
        if params and not isinstance(evaluator, Builtin):
            from pytest_potato_eval.evaluators.reach import describe

            declared["given"] = describe(params)
    if isinstance(evaluator, Builtin) and (own := evaluator.metric_settings()):
        if "aggregate" in settings:
            raise PotatoEvalError(
                f"{evaluator.name} is a figure of the whole run already, so it takes no aggregate."
            )
        settings = {**own, **settings}
    function = evaluator.function if isinstance(evaluator, FunctionEvaluator) else evaluator.evaluate
    metric = Metric(
        _spec(settings, evaluator.key, digest(declared)),
        function,
        bind_arguments(function, ARGUMENTS),
        is_ours=is_ours(evaluator),
        reads_calls=isinstance(evaluator, Builtin) and evaluator.reads_calls,
        asks_a_model=isinstance(evaluator, Builtin) and evaluator.asks_a_model,
        texts=frozenset(reach["texts"] if reach else ()),
    )
    if not (earlier and reach):
        return metric
    from pytest_potato_eval.compat.fingerprints import settings_digest

    return dataclasses.replace(metric, earlier_digest=settings_digest(evaluator))


def _spec(settings: dict[str, Any], evaluator: str, settings_digest: str) -> MetricSpec:
    # Where lower is better the scale is unknown (seconds, tokens), so nothing is a miss by default.
    defaults: dict[str, Any] = {
        "key": evaluator,
        "pass_at": 0.5 if settings.get("higher_is_better", True) else None,
    }
    defaults["pass_at_is_default"] = "pass_at" not in settings
    fields: dict[str, Any] = {**defaults, **settings}
    spec = MetricSpec(evaluator=evaluator, settings_digest=settings_digest, **fields)
    if not spec.gate and (spec.min_mean is not None or spec.max_mean is not None):
        raise PotatoEvalError("gate: false would turn off min_mean and max_mean. Remove one or the other.")
    return spec
