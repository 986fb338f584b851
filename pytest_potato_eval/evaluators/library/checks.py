"""Running the checks that each example lists for itself."""

from __future__ import annotations

import copy
import dataclasses
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pytest_potato_eval.errors import PotatoEvalError, UnscorableError, did_you_mean
from pytest_potato_eval.evaluators import registry
from pytest_potato_eval.evaluators.base import REACH, EvaluationResult, Evaluator
from pytest_potato_eval.evaluators.functions import ARGUMENTS, bind_arguments, to_result, to_results, wait_for
from pytest_potato_eval.evaluators.reach import Reach, reach_of
from pytest_potato_eval.evaluators.toolkit.answers import ReadsOutput, field_of, json_equal
from pytest_potato_eval.evaluators.toolkit.builtin import Builtin, check_type
from pytest_potato_eval.evaluators.toolkit.case_evaluators import (
    Context,
    built_from,
    check_runnable,
    results_of,
)
from pytest_potato_eval.evaluators.toolkit.transforms import transformed
from pytest_potato_eval.files.promptfoo_assertions import PREFIX, Untranslatable, check_for
from pytest_potato_eval.files.shape import free_id
from pytest_potato_eval.jsonvalues import digest, is_plain
from pytest_potato_eval.llm import ModelSettings
from pytest_potato_eval.outputs.objects import is_a
from pytest_potato_eval.outputs.reading import NoAnswerError, read
from pytest_potato_eval.records import MEASURED, MEASURES, Example
from pytest_potato_eval.records.examples import PYDANTIC_EVALS, CaseExample
from pytest_potato_eval.text import plural, shown

_THEIRS = "pydantic_evals.Evaluator"
_FIELDS: dict[str, Any] = {
    "name": str,
    "params": Mapping | None,
    "reference": Any,
    "negate": bool,
    "pass_at": float,
}


@dataclass(eq=False)
class ExampleChecks(Builtin):
    """Passes if every evaluator that the example lists in `metadata.checks` passes.

    Args:
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "example_checks"
    calls_users_code = True

    def _prepare(self) -> None:
        self._models = ModelSettings()
        self._is_remote = False
        self._built: dict[str, Any] = {}
        self._case_code: list[Any] = []
        self.limits_cost = False
        """Whether any example so far has had a check of its cost."""

    def check_untrusted(self) -> None:
        self._is_remote = True  # A remote caller can write examples too, so their params are a request's.

    def with_models(self, models: ModelSettings) -> Evaluator:
        bound = copy.copy(self)
        bound._models, bound._built = models, {}
        return bound

    def with_cases(self, examples: Sequence[Example]) -> ExampleChecks:
        """The evaluator, with the code of these pydantic-evals cases' own evaluators in its fingerprint.

        Args:
            examples: The suite's examples. Only those that were given as a `Case` count.
        """
        theirs = [
            one for example in examples if isinstance(example, CaseExample) for one in example.evaluators
        ]
        parts = (part for one in theirs for part in (type(one), *filter(callable, vars(one).values())))
        bound = copy.copy(self)
        own = (part for part in parts if not str(getattr(part, "__module__", "")).startswith(PYDANTIC_EVALS))
        bound._case_code = list({id(part): part for part in own}.values())
        return bound

    def settings(self) -> dict[str, Any]:
        # An example may name any registered evaluator or any judge, so the fingerprint covers them all.
        parts = {name: reach_of(factory) for name, factory in registry.registered_evaluators().items()}
        # Sorted, so that the order of the cases does not matter.
        cases = {digest([one.code, one.values]): one for one in map(reach_of, self._case_code)}
        parts.update(sorted(cases.items()))
        model = reach_of(dict(self._models.ai_support or {}))
        reach = Reach(
            code=digest({name: part.code for name, part in parts.items()}),
            values=digest([model.values, *(part.values for part in parts.values())]),
            self_contained=all(part.self_contained for part in parts.values()),
            texts=frozenset({"checks", "options"}).union(*(part.texts for part in parts.values())),
        )
        return {"evaluator": self.name, REACH: reach.to_json()}

    def evaluate(
        self,
        *,
        outputs: Any,
        reference_outputs: Any = None,
        inputs: Any = None,
        example: Any = None,
        repeat: int = 0,
        measures: Mapping[str, float | None] | None = None,
    ) -> Any:
        """Run the example's checks on one output. Each one's finding is in the result's `metadata["checks"]`.

        If a pydantic-evals evaluator gives numbers, the result is a mapping in which each is a score too.

        Args:
            outputs: What the target returned.
            reference_outputs: The expected answer, for the checks that have no `reference` of their own.
            inputs: What the target was called with.
            example: The example, whose metadata lists the checks.
            repeat: The number of the trial.
            measures: The call's `latency` in seconds and its `cost`, for the checks that limit them.
        """
        if example is None:
            raise UnscorableError(f"{self.name} needs the example.")
        # All are built first, so that a mistake in one costs no call to a judge.
        checks = [self._check(entry, where, example) for where, entry in _entries(example)]
        offered = dict(zip(ARGUMENTS, (outputs, reference_outputs, inputs, example, repeat), strict=True))
        found = _Findings(offered, measures or {})
        for check, evaluator in checks:
            found.add(check, evaluator)
        details: dict[str, Any] = {MEASURED: True} if found.is_measured else {}
        details |= {"labels": found.labels} if found.labels else {}
        numbers = {name: dataclasses.replace(one, metadata=details) for name, one in found.numbers.items()}
        if not found.verdicts:
            return numbers or EvaluationResult(
                self.key, None, None, "the example has no checks that apply", details
            )
        failed = [f"{f['check']} ({f['comment']})" for f in found.verdicts if not f["passed"]]
        comment = f"{len(failed)} of {plural(len(found.verdicts), 'check')} failed: {'; '.join(failed)}"
        verdict = self._verdict(not failed, comment if failed else "", checks=found.verdicts, **details)
        return {self.key: verdict, **numbers} if numbers else verdict

    def obstacles(self, example: Example) -> list[str]:
        """Why those of the example's checks that come from promptfoo or pydantic-evals cannot be run.

        Args:
            example: The example, whose metadata lists the checks.
        """
        found = []
        for _, entry in _entries(example) if isinstance(example.metadata.get("checks"), list) else ():
            name = str(entry.get("name")) if isinstance(entry, Mapping) else ""
            if name.startswith((PREFIX, PYDANTIC_EVALS)) or is_a(entry, _THEIRS):
                try:
                    self._check(entry, "", example)
                except PotatoEvalError as error:
                    found.append(str(error).removeprefix(": "))
        return list(dict.fromkeys(found))

    def _check(self, entry: Any, where: str, example: Example) -> tuple[Mapping[str, Any], Any]:
        """A check, and what scores it: an evaluator of ours or of pydantic-evals, or None for a limit."""
        if is_a(entry, _THEIRS):
            check_runnable(entry)
            return {}, entry
        check = entry if isinstance(entry, Mapping) else {"name": entry}
        for name, value in {"name": None, **check}.items():
            if name not in _FIELDS:
                raise PotatoEvalError(f"{where} has the unknown key {name!r}.{did_you_mean(name, _FIELDS)}")
            check_type(value, _FIELDS[name], f"{where}: {name}")
        name, params = check["name"], check.get("params") or {}
        if name.startswith(PREFIX) and "assertion" in params and name not in registry.registered_evaluators():
            check_type(params["assertion"], Mapping, f"{where}: assertion")
            try:
                check = check_for(params["assertion"], example.inputs, example.metadata.get("options"))
            except Untranslatable as cause:
                raise PotatoEvalError(
                    f"{where}: {cause} is not translated. Rewrite it, or register an evaluator named {name}."
                ) from None
            name, params = check["name"], check.get("params") or {}
            if name in MEASURES:
                self.limits_cost |= name == "cost"
                return check, None
        if name == "numeric_match" and check.get("negate"):
            raise PotatoEvalError(
                f"{where}: numeric_match cannot be negated, since it scores 0 where in doubt."
            )
        if (identity := repr((name, params))) not in self._built:
            try:
                self._built[identity] = self._build(name, params)
            except PotatoEvalError as error:
                error.args = (f"{where}: {error}",)
                raise
        return check, self._built[identity]

    def _build(self, name: str, params: Mapping[str, Any]) -> Any:
        if name.startswith(PYDANTIC_EVALS) and not self._is_remote:
            name, arguments = name.removeprefix(PYDANTIC_EVALS), params.get("arguments", {})
            check_runnable(theirs := built_from(name, arguments, registry.registered_evaluators()))
            return theirs
        if refused := sorted(registry.trusted_params(name).intersection(params)):
            raise PotatoEvalError(f"{name}: an example cannot set {refused[0]!r}.")
        evaluator = (registry.build_untrusted if self._is_remote else registry.build_evaluator)(name, params)
        if isinstance(evaluator, Builtin):
            evaluator.check_untrusted()
            if isinstance(evaluator, ExampleChecks) or evaluator.metric_settings():
                raise PotatoEvalError(f"{name} cannot be one example's check. List it in the suite.")
        return evaluator.with_models(self._models)


def _entries(example: Example) -> list[tuple[str, Any]]:
    """The example's checks, each with its place."""
    listed = example.metadata.get("checks")
    check_type(listed, list | None, "metadata.checks")
    if isinstance(example, CaseExample) and example.evaluators:
        listed = [
            *(listed or [])[: -len(example.evaluators)],
            *example.evaluators,
        ]  # In place of their names.
    return [(f"metadata.checks[{index}]", entry) for index, entry in enumerate(listed or ())]


class _Findings:
    """What the checks of one example find in one output.

    As in pydantic-evals, only a bool from one of its evaluators passes or fails. A number has no known scale,
    so it is a score of its own, and a text is a label.
    """

    def __init__(self, offered: dict[str, Any], measures: Mapping[str, float | None]) -> None:
        self._offered, self._measures = offered, measures
        self.verdicts: list[dict[str, Any]] = []
        self.numbers: dict[str, EvaluationResult] = {}
        self.labels: dict[str, str] = {}
        self.is_measured = False

    def add(self, check: Mapping[str, Any], evaluator: Any) -> None:
        if evaluator is None:
            self._add_limit(check["name"], check["params"]["at_most"], check.get("negate", False))
        elif is_a(evaluator, _THEIRS):
            self._add_theirs(evaluator, is_from_file=bool(check))
        elif steps := check.get("transform"):
            try:
                value = transformed(self._offered["outputs"], steps)
            except NoAnswerError as absence:
                self._add_verdict(check["name"], False, str(absence))
                return
            if not isinstance(value, str):
                value = json.dumps(value, ensure_ascii=False, separators=(",", ":"))
            if check["name"] == "exact_match" and isinstance(check.get("reference"), dict | list):
                self._add_equality(value, check["reference"], check.get("negate", False))
                return
            self.verdicts += _findings(check, evaluator, {**self._offered, "outputs": value})
        else:
            self.verdicts += _findings(check, evaluator, self._offered)

    def _add_verdict(self, check: str, passed: bool, comment: str) -> None:
        self.verdicts.append({"check": check, "passed": passed, "score": float(passed), "comment": comment})

    def _add_equality(self, text: str, expected: Any, negate: bool) -> None:
        """promptfoo compares an object whole, where `exact_match` would pick the answer out of it."""
        try:
            is_equal = json_equal(json.loads(text), expected)
        except (ValueError, RecursionError):
            is_equal = False
        comment = f"expected {'anything but ' * negate}{shown(expected)}, got {shown(text)}"
        self._add_verdict("exact_match", is_equal != negate, comment)

    def _add_limit(self, name: str, most: float, negate: bool) -> None:
        if (amount := self._measures.get(name)) is None:
            remedy = " Return the model's whole reply, or a TargetResult(outputs, cost=...)." * (
                name == "cost"
            )
            raise UnscorableError(f"the check {name}: no {name} was reported.{remedy}")
        self.is_measured, unit = True, " s" * (name == "latency")
        limit = f"{name} {'over' if negate else 'at most'} {most:g}{unit}"
        self._add_verdict(limit, (amount <= most) != negate, f"it was {amount:.4g}{unit}")

    def _add_theirs(self, evaluator: Any, is_from_file: bool) -> None:
        example = self._offered["example"]
        known = {"name": example.id, "inputs": example.inputs, "metadata": example.metadata}
        known["expected_output"] = example.reference_outputs
        known = (
            {n: example.own(n) for n in known} if isinstance(example, CaseExample) else copy.deepcopy(known)
        )
        output = self._offered["outputs"]
        known["output"] = copy.deepcopy(output) if is_plain(output) else output
        if (latency := self._measures.get("latency")) is not None:
            known["duration"] = latency
        context = Context(**known)
        for name, value, reason in results_of(evaluator, context, is_from_file):
            name = free_id(name, {*self.numbers, *self.labels})
            if isinstance(value, str):
                self.labels[name] = value
            elif isinstance((result := to_result(value, name)).value, bool):
                self._add_verdict(name, result.value, reason or f"it gave {result.value}")
            elif result.score is None:
                raise UnscorableError(f"the check {name} returned None.")
            else:
                self.numbers[name] = dataclasses.replace(result, comment=reason)
        self.is_measured |= context.was_read("duration")


def _findings(
    check: Mapping[str, Any], evaluator: Evaluator, offered: dict[str, Any]
) -> list[dict[str, Any]]:
    """Run one check, and describe each of its scores that applies."""
    negate, reference = check.get("negate", False), check.get("reference", offered["reference_outputs"])
    example = dataclasses.replace(offered["example"], reference_outputs=reference)
    offered = {**offered, "reference_outputs": reference, "example": copy.deepcopy(example)}
    names = bind_arguments(evaluator.evaluate, ARGUMENTS)
    given = {
        name: copy.deepcopy(offered[name]) if is_plain(offered[name]) else offered[name] for name in names
    }
    try:
        results = to_results(wait_for(evaluator.evaluate(**given)), evaluator.key)
    except UnscorableError as error:
        raise UnscorableError(f"the check {evaluator.key}: {error}") from error
    # A built-in scores a missing answer 0. Negating that must not turn it into a pass.
    absence = ""
    if negate and isinstance(evaluator, ReadsOutput) and not evaluator.reads_calls:
        absence = read(field_of(offered["outputs"], evaluator.output_key, "output")).absence
    subject = check.get("reference", check.get("params"))
    prefix, suffix = "not " if negate else "", f" {shown(subject)}" if subject else ""
    return [
        {
            "check": f"{prefix}{result.key}{suffix}",
            "passed": (result.score >= check.get("pass_at", 0.5)) != negate and not absence,
            "score": result.score,
            "comment": result.comment or f"scored {result.score:g}",
        }
        for result in (results.values() if isinstance(results, dict) else [results])
        if result.score is not None
    ]
