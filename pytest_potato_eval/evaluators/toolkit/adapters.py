"""The evaluator objects of autoevals, DeepEval, Ragas and pydantic-evals, as evaluators of ours.

They are recognised by the names of their classes. A class that we need from one of these packages is taken
from `sys.modules`, where the user's own import has put it.
"""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import inspect
import sys
import threading
from collections.abc import Mapping
from typing import Any

from pytest_potato_eval.errors import PotatoEvalError, UnscorableError
from pytest_potato_eval.evaluators.base import REACH, EvaluationResult, Evaluator
from pytest_potato_eval.evaluators.functions import bind_arguments, to_result, to_results, wait_for
from pytest_potato_eval.evaluators.toolkit.answers import field_of, single
from pytest_potato_eval.evaluators.toolkit.case_evaluators import Context
from pytest_potato_eval.outputs.objects import is_a, is_framework, lineage, snapshot
from pytest_potato_eval.outputs.reading import CONTEXT_KEYS, read, read_json
from pytest_potato_eval.records.examples import CaseExample
from pytest_potato_eval.text import as_text


@dataclasses.dataclass(frozen=True)
class _Offered:
    """One output to score. `whole` is the output before `output_key` chose a part of it."""

    whole: Any
    output: Any
    reference: Any
    inputs: Any
    metadata: Mapping[str, Any]

    def texts(self) -> dict[str, Any]:
        """What the case has of the question, the answer, the reference and the passages, by Ragas's names."""
        inputs = _without_context(snapshot(self.inputs))
        if isinstance(inputs, dict) and len(inputs) == 1:
            (inputs,) = inputs.values()
        found = {
            "user_input": None if inputs is None else as_text(inputs),
            "response": _text(self.output, "output"),
            "reference": None if self.reference is None else _text(self.reference, "reference"),
            "retrieved_contexts": self._passages(),
            "reference_contexts": _as_passages(self.metadata.get("reference_contexts")),
        }
        return {name: value for name, value in found.items() if value is not None}

    def _passages(self) -> list[str] | None:
        reading = read(self.whole)
        records = [r for r in (reading.data, self.inputs, self.metadata) if isinstance(r, Mapping)]
        places = [reading.context, *(record.get(key) for record in records for key in CONTEXT_KEYS)]
        return _as_passages(next((place for place in places if place is not None), None))


def _without_context(value: Any) -> Any:
    return {k: v for k, v in value.items() if k not in CONTEXT_KEYS} if isinstance(value, dict) else value


def _text(value: Any, side: str) -> str:
    return as_text(single(read_json(_without_context(snapshot(value))), side))


def _as_passages(found: Any) -> list[str] | None:
    if found is None:
        return None
    passages = found if isinstance(found, list) else [found]
    return [as_text(p.get("page_content", p) if isinstance(p, dict) else p) for p in passages]


class _Adapter(Evaluator):
    """Calls another library's evaluator. `params` that are not ours go to a class, or else to each call."""

    passes_params = False

    def __init__(self, theirs: Any, params: Mapping[str, Any]) -> None:
        self._params = dict(params)
        self._keys = [self._params.pop(name, None) for name in ("output_key", "reference_key")]
        if inspect.isclass(theirs):
            try:
                theirs, self._params = theirs(**self._params), {}
            except Exception as error:
                raise PotatoEvalError(f"{theirs.__name__}: {type(error).__name__}: {error}") from error
        name = getattr(theirs, "name", None) or getattr(theirs, "evaluation_name", None)
        self.key = name if isinstance(name, str) else type(theirs).__name__
        if self._params and not self.passes_params:
            raise PotatoEvalError(
                f"{self.key} is an instance, so its params are output_key and reference_key."
            )
        self._theirs, self._lock = theirs, threading.Lock()

    def evaluate(
        self, *, outputs: Any, reference_outputs: Any = None, inputs: Any = None, example: Any = None
    ) -> Any:
        output_key, reference_key = self._keys
        if reference_key:
            reference_outputs = field_of(reference_outputs, reference_key, "reference")
        output, metadata = field_of(outputs, output_key, "output"), getattr(example, "metadata", {})
        case = _Offered(outputs, output, reference_outputs, inputs, metadata)
        return to_results(wait_for(self._call(case)), self.key)

    def _call(self, case: _Offered) -> Any:
        raise NotImplementedError

    def settings(self) -> dict[str, Any]:
        from pytest_potato_eval.evaluators.reach import reach_of

        # A fingerprint does not look inside a library's objects, so their settings are listed for it.
        own = {name: value for name, value in vars(self._theirs).items() if not name.startswith("_")}
        own.update(getattr(self._theirs, "_partial_args", dict)(), **self._params)
        names = [getattr(value, name, None) for value in own.values() for name in ("model", "model_name")]
        models = [name for name in names if isinstance(name, str)]
        subject = {"evaluator": self._theirs, "settings": own, "models": models, "fields": self._keys}
        return {REACH: reach_of(subject).to_json()}


class _Autoevals(_Adapter):
    passes_params = True

    def _call(self, case: _Offered) -> Any:
        given = {"expected": case.reference, "input": case.inputs}
        given = {name: value for name, value in given.items() if value is not None}
        output = read(case.output).answer() if is_framework(case.output) else case.output
        return self._theirs(output, **{**given, **self._params})


class _PydanticEvals(_Adapter):
    def evaluate(
        self, *, outputs: Any, reference_outputs: Any = None, inputs: Any = None, example: Any = None
    ) -> Any:
        if isinstance(example, CaseExample) and not any(self._keys):
            inputs, reference_outputs = example.own("inputs"), example.own("expected_output")
        return super().evaluate(
            outputs=outputs, reference_outputs=reference_outputs, inputs=inputs, example=example
        )

    def _call(self, case: _Offered) -> Any:
        known = {"inputs": case.inputs, "output": case.output, "expected_output": case.reference}
        returned = wait_for(self._theirs.evaluate(Context(**known, metadata=case.metadata)))
        if isinstance(returned, Mapping) and len(returned) < 2:  # Its judge names even a single score.
            return next(iter(returned.values()), None)
        return returned


class _Ragas(_Adapter):
    passes_params = True

    def __init__(self, theirs: Any, params: Mapping[str, Any]) -> None:
        super().__init__(theirs, params)
        self._is_inverted = is_a(self._theirs, "ragas.NoiseSensitivity")  # Lower is better.
        if self._is_inverted:
            self.key = "noise_robustness"

    def _call(self, case: _Offered) -> Any:
        given = {**case.texts(), **self._params}
        if hasattr(self._theirs, "single_turn_ascore"):
            needed = self._theirs.required_columns.get("SINGLE_TURN", ())
            if missing := sorted(set(needed) - given.keys()):
                raise UnscorableError(f"{self.key} needs {', '.join(missing)}, which this example lacks.")
            sample = sys.modules["ragas.dataset_schema"].SingleTurnSample(**given)
            pending = self._theirs.single_turn_ascore(sample)
        else:
            # A metric made by a decorator takes the arguments of the function that it wraps.
            names = bind_arguments(getattr(self._theirs, "_func", self._theirs.ascore), list(given))
            pending = self._theirs.ascore(**{name: given[name] for name in (*names, *self._params)})
        result = to_result(wait_for(pending), self.key)
        if self._is_inverted and result.score is not None:
            return dataclasses.replace(result, score=1 - result.score, value=result.score)
        return result


class _DeepEval(_Adapter):
    """Scores whether the metric succeeds, since only it knows on which side of its threshold that is."""

    def _call(self, case: _Offered) -> Any:
        texts = case.texts()
        test_case = sys.modules["deepeval.test_case"].LLMTestCase(
            input=texts.get("user_input", ""),
            actual_output=texts["response"],
            expected_output=texts.get("reference"),
            retrieval_context=texts.get("retrieved_contexts"),
            context=texts.get("reference_contexts", texts.get("retrieved_contexts")),
        )
        # A metric keeps its findings on itself, so each call gets a copy, which shares only the model.
        shared = {id(v): v for v in vars(self._theirs).values() if is_a(v, "deepeval.DeepEvalBaseLLM")}
        turn: contextlib.AbstractContextManager[Any] = contextlib.nullcontext()
        try:
            metric = copy.deepcopy(self._theirs, shared)
        except Exception:  # It holds something like a connection, so calls take turns.
            metric, turn = copy.copy(self._theirs), self._lock
        with turn:
            return self._measure(metric, test_case)

    def _measure(self, metric: Any, test_case: Any) -> EvaluationResult:
        metric.score = metric.success = metric.reason = metric.error = None
        metric.async_mode = False  # Otherwise it would start an event loop in each of our threads.
        is_built_in = "_show_indicator" in inspect.signature(metric.measure).parameters
        metric.measure(test_case, **({"_show_indicator": False} if is_built_in else {}))
        if metric.error or metric.score is None:
            raise UnscorableError(f"{self.key} gave no score: {metric.error or 'measure() set none'}")
        score = to_result(metric.score, self.key).score
        recorded, passed = metric.success, metric.is_successful()
        if passed is None:
            raise UnscorableError(f"{self.key} does not say whether it succeeded. Give it a threshold.")
        if recorded not in (None, passed):
            raise UnscorableError(
                f"{self.key} set success to {recorded}, but is_successful() gives {passed}."
            )
        comment = f"scored {score:g} with the threshold {metric.threshold}. {metric.reason or ''}".strip()
        return EvaluationResult(self.key, float(passed), score, comment)


_ADAPTERS: dict[str, type[_Adapter]] = {
    "autoevals.Scorer": _Autoevals,
    "braintrust_core.Scorer": _Autoevals,
    "deepeval.BaseMetric": _DeepEval,
    "pydantic_evals.Evaluator": _PydanticEvals,
    "ragas.SimpleBaseMetric": _Ragas,
    "ragas.SingleTurnMetric": _Ragas,
}


def adapted(obj: Any, params: Mapping[str, Any] | None) -> Evaluator | None:
    """An evaluator for another library's object or class, or None if it is neither."""
    names = lineage(obj if inspect.isclass(obj) else type(obj))  # type: ignore[arg-type]
    return next((_ADAPTERS[name](obj, params or {}) for name in names if name in _ADAPTERS), None)
