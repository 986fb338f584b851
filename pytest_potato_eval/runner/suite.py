"""A suite's settings, which potato.yaml, marked tests and `run_suite` all build."""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from pytest_potato_eval.config import check_suite
from pytest_potato_eval.config.callables import is_code, load_callable
from pytest_potato_eval.datasets.pydantic_cases import unrun_reports
from pytest_potato_eval.errors import PotatoEvalError, UnscorableError
from pytest_potato_eval.jsonvalues import digest, to_json_value
from pytest_potato_eval.llm import ModelSettings
from pytest_potato_eval.modelcalls.prices import Prices
from pytest_potato_eval.records import MEASURES, PASSED, Example, GatePolicy
from pytest_potato_eval.runner.calling import Target, as_target
from pytest_potato_eval.runner.given_examples import examples_in, has_evaluators, is_dataset
from pytest_potato_eval.runner.suite_metrics import EXAMPLE_CHECKS, Metric, build_metric, is_example_checks


@dataclass(frozen=True, kw_only=True)
class Suite:
    """A suite's settings, with its target and evaluators imported. It holds nothing of any run."""

    name: str
    root: Path
    dataset: str
    target: Target | None
    """None scores each example's recorded metadata["outputs"]."""
    target_digest: str
    metrics: tuple[Metric, ...]
    policy: GatePolicy
    baselines: tuple[str, ...]
    splits: tuple[str, ...]
    filters: tuple[str, ...]
    repeats: int | Literal["auto"]
    max_repeats: int
    concurrency: int
    timeout: float | None
    retries: int
    models: ModelSettings
    conversation: bool = False
    max_turns: int = 10
    reading: str | None = None
    """Which release's reading of a dataset file was asked for. None leaves that to the stored runs."""
    replay: bool = False
    live: bool = False
    """Whether every model call is made and recorded afresh, even where there is a recording."""
    rate_limit: float | None = None
    max_calls: int | None = None
    max_cost: float | None = None
    examples: Sequence[Example] | None = None
    """Examples that were given in code. `dataset` is then only a name for them."""
    has_more_examples: bool = False
    """Whether it may have others than those: subtests, or tests in files that pytest did not collect."""
    warnings: Sequence[str] = ()
    """What was given with those examples, and is not run."""
    is_in_matrix: bool = False
    """Whether it is shown beside other suites, with its cost."""
    prices: Prices = field(default_factory=dict)
    recordings: Path | None = None
    own_settings: Mapping[str, Any] = field(default_factory=dict)
    """The baselines that the suite itself names, and its splits, filters and repeats if options set them."""

    @functools.cached_property
    def watches_calls(self) -> bool:
        """Whether some setting needs to see the model calls. Otherwise the HTTP clients are not touched.

        Ask only once the examples are selected, since a check of theirs may limit cost.
        """
        settings = (self.replay, self.live, self.max_cost, self.rate_limit, self.retries, self.is_in_matrix)
        # With repeats, the calls show which of them a cache answered.
        limits_cost = any(metric.checks and metric.checks.limits_cost for metric in self.metrics)
        return any(settings) or self.most_repeats > 1 or any(map(self.measures, MEASURES)) or limits_cost

    @functools.cached_property
    def counts_asserts(self) -> bool:
        """Whether a failed assert in the target is a miss. Otherwise it is an error."""
        return self.measures(PASSED)

    @property
    def converses(self) -> bool:
        """Whether a trial calls the target for each turn. A recorded output is a whole conversation."""
        return self.conversation and self.target is not None

    def calls_in_trial(self, example: Example) -> tuple[int, int]:
        """The fewest and the most calls of the target that one trial makes, without retries."""
        if not self.converses:
            return 1, 1
        from pytest_potato_eval.runner.conversation.scripts import read_script

        try:
            script = read_script(example.inputs)
        except UnscorableError:  # The trial reports this as its error.
            return 1, 1
        return max(len(script.turns), 1), max(len(script.turns), self.max_turns if script.user else 1)

    def measures(self, name: str) -> bool:
        return any(metric.function is None and metric.spec.evaluator == name for metric in self.metrics)

    @property
    def most_repeats(self) -> int:
        return self.max_repeats if self.repeats == "auto" else self.repeats


def build_suite(
    name: str,
    settings: Mapping[str, Any],
    *,
    source: str,
    root: Path,
    models: ModelSettings,
    arguments: Mapping[str, Any] | None = None,
    earlier: bool = False,
) -> Suite:
    """Build a suite from checked settings. `source` starts each error, such as "potato.yaml: suites.qa.".

    `arguments` are keywords for a function target, or fields for the templates of a url or a command.
    """
    dataset, examples = settings.get("dataset", name), None
    if not isinstance(dataset, str):
        with _naming(f"{source}dataset"):
            examples = examples_in(dataset)
    metrics: dict[str, Metric] = {}
    entries = list(settings.get("evaluators", ()))
    if has_evaluators(dataset) and not any(map(is_example_checks, entries)):
        entries.append(EXAMPLE_CHECKS)
    for index, entry in enumerate(entries):
        with _naming(f"{source}evaluators[{index}]"):
            metric = build_metric(entry, root, models, earlier, examples or ())
            if metrics.setdefault(metric.spec.key, metric) is not metric:
                raise PotatoEvalError(f"two metrics are called {metric.spec.key!r}. Give one another `key`.")
    if settings.get("conversation"):
        from pytest_potato_eval.runner.conversation.turn_scores import by_turn

        metrics = {key: by_turn(metric) for key, metric in metrics.items()}
    elif "max_turns" in settings:
        raise PotatoEvalError(f"{source}max_turns: it needs conversation: true.")
    with _naming(f"{source}target"):
        target, target_digest = _build_target(settings, root, arguments or {})
    reports = getattr(dataset, "report_evaluators", ())
    gate = dict(settings.get("gate", {}))
    baselines = as_texts(gate.pop("baseline", ()))
    gate.update({key: as_texts(gate[key]) for key in ("must_pass", "slice_by") if key in gate})
    return Suite(
        name=name,
        root=root,
        dataset=dataset if examples is None else name,
        examples=examples,
        warnings=unrun_reports([type(one).__name__ for one in reports]),
        target=target,
        target_digest=target_digest,
        models=models,
        conversation=bool(settings.get("conversation")),
        is_in_matrix=bool(arguments),
        metrics=tuple(metrics.values()),
        policy=GatePolicy(**gate),
        baselines=baselines,
        splits=as_texts(settings.get("split", ())),
        filters=as_texts(settings.get("filter", ())),
        repeats=settings.get("repeats", 1),
        max_repeats=settings.get("max_repeats", 6),
        concurrency=settings.get("concurrency", 1),
        timeout=settings.get("timeout"),
        retries=settings.get("retries", 0),
        **{
            key: settings[key]
            for key in ("replay", "rate_limit", "max_calls", "max_cost", "max_turns", "reading")
            if key in settings
        },
    )


def check_python_settings(settings: Mapping[str, Any], source: str) -> None:
    """Check settings given in Python against potato.yaml's schema, allowing objects in place of names."""

    def plain(value: Any, key: Any = None) -> Any:
        if isinstance(value, Mapping):
            return {} if key == "params" else {name: plain(item, name) for name, item in value.items()}
        if key == "dataset" and (isinstance(value, list | tuple) or is_dataset(value)):
            return "examples"
        if isinstance(value, list | tuple):
            return [plain(item, key) for item in value]
        return "code" if is_code(value) and key in ("target", "evaluators", "name") else value

    implied = {"evaluators": [EXAMPLE_CHECKS]} if has_evaluators(settings.get("dataset")) else {}
    check_suite(plain({**implied, **settings}), source)


def source_digest(function: Any) -> str:
    """Hash of the function's source. It shows a resume or a merge that the target was edited."""
    if function is None:
        return ""
    try:
        return digest(inspect.getsource(function))
    except (OSError, TypeError):
        return type(function).__qualname__


def _build_target(
    settings: Mapping[str, Any], root: Path, arguments: Mapping[str, Any]
) -> tuple[Target | None, str]:
    """The target, and the hash of all that decides how it is called."""
    given = settings.get("target")
    target: Target | None
    if isinstance(given, Mapping):
        from pytest_potato_eval.runner.external_targets import ExternalTarget

        target = ExternalTarget(given, root, arguments, converses=bool(settings.get("conversation")))
        source = digest(to_json_value(given))
    else:
        function = load_callable(given, root) if isinstance(given, str) else given
        target = None if function is None else as_target(function, arguments)
        source = source_digest(function)
    turns = settings.get("max_turns", Suite.max_turns) if settings.get("conversation") else None
    return target, digest([source, to_json_value(dict(arguments)), turns]) if arguments or turns else source


def as_texts(value: Any) -> tuple[str, ...]:
    """A setting that takes one text or several."""
    return (value,) if isinstance(value, str) else tuple(value)


@contextlib.contextmanager
def _naming(place: str) -> Iterator[None]:
    """Put `place` in front of the message of any of our errors that the block raises."""
    try:
        yield
    except PotatoEvalError as error:
        raise PotatoEvalError(f"{place}: {error}") from error
