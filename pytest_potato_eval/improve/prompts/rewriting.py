"""A new prompt: the model's, from an experiment's worst examples, or that in an optimiser's saved result."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.files.decoding import read_text
from pytest_potato_eval.files.jsonrows import parse_json
from pytest_potato_eval.gate import decide, ranking
from pytest_potato_eval.gate.scores import to_row
from pytest_potato_eval.improve.prompts.proposals import (
    REJECTED,
    PromptFile,
    Rewrite,
    list_proposals,
    lost_placeholders,
    plain,
)
from pytest_potato_eval.improve.training import TEST, TRAIN, leak_warnings
from pytest_potato_eval.llm.client import ModelClient
from pytest_potato_eval.llm.prompts import object_schema
from pytest_potato_eval.pipeline.baselines import load_baselines, stored_results
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.records import ExampleResult, Experiment, MetricSpec, Trial
from pytest_potato_eval.store import Store
from pytest_potato_eval.text import as_text, one_line, plural

EXAMPLES = 8
_VALUE_CHARS = 3_000
_REJECTIONS = 3

_INSTRUCTIONS = """You improve the prompt of an AI system.

You are given the prompt, and examples on which the system did worst with it: the input, the output, any \
reference, and what the evaluators found. You may also be given changes that a reviewer rejected: do not \
repeat those.

In the rationale, say what the failures have in common and how your change meets it. Then give the whole new \
prompt. Change as little as will do, and keep every other line exactly, with any placeholders such as \
{name}. State general rules: copy no example or answer into the prompt."""

_WORDS = {"type": "string", "pattern": r"\S"}
_SCHEMA = object_schema({"rationale": _WORDS, "prompt": _WORDS})

_PLAIN = "Taken from a file, with no rationale given."


def rewrite(project: Project, file: PromptFile, experiment: Experiment, count: int = EXAMPLES) -> Rewrite:
    try:
        client = ModelClient.connect(project.models)
    except PotatoEvalError as error:
        raise PotatoEvalError(f"A rewrite cannot be asked for: {error}") from None
    prompt, worst = plain(file.text), worst_examples(project.store, experiment, count)
    data: dict[str, Any] = {"prompt": prompt, "examples": [_shown(one, experiment.metrics) for one in worst]}
    if rejected := _rejections(project.store, file):
        data["rejected"] = rejected

    def check(answer: dict[str, Any]) -> str | None:
        if lost := lost_placeholders(prompt, answer["prompt"]):
            return f"its prompt drops {', '.join(lost)}"
        return "its prompt is unchanged" if answer["prompt"].split() == prompt.split() else None

    answer = client.ask_json(_INSTRUCTIONS, data, _SCHEMA, check=check).value
    return Rewrite(
        text=answer["prompt"],
        rationale=answer["rationale"].strip(),
        source=f"the model {client.settings['model']}",
        experiment=experiment.id,
        examples=tuple(result.example.id for result in worst),
        warnings=tuple(leak_warnings(sum(result.example.split == TEST for result in worst), "example")),
    )


def worst_examples(store: Store, experiment: Experiment, count: int) -> list[ExampleResult]:
    """The examples that got worse or missed, worst first. If there is a train split, test is excluded."""
    run, rows, splits = stored_results(store, experiment), [], {}
    for result in run.results():
        rows.append(to_row(result, experiment.policy))
        splits[result.example.id] = result.example.split
    stored = {one.id for one in store.experiments.list()}
    baselines = load_baselines(
        store, experiment, [r for r in experiment.baselines if r.experiment_id in stored]
    )
    verdict = decide(run, baselines, rows)
    ranked = ranking.rank(verdict, rows, next(iter(baselines), None), ranking.metrics_to_rank_by(verdict))
    # Errors point to an outage, not to a problem with the prompt.
    poor = [one.row.id for one in ranked if one.misses or (one.fall and not one.errors)]
    allowed = [item for item in poor if splits[item] != TEST] if TRAIN in splits.values() else poor
    if not allowed:
        where = " outside the test split" if poor else ""
        raise PotatoEvalError(
            f"No example of {experiment.id}{where} missed or fell: there is nothing to mend."
        )
    chosen = allowed[:count]
    results = run.results_for(chosen)
    return [results[item] for item in chosen]


def _shown(result: ExampleResult, metrics: Sequence[MetricSpec]) -> dict[str, Any]:
    specs = {metric.key: metric for metric in metrics}

    def misses(trial: Trial) -> int:
        return sum(s.score is not None and specs[s.key].misses(s.score) for s in trial.scores)

    trial = max(result.trials, key=lambda trial: (not trial.error, misses(trial)))
    values = {
        "input": result.example.inputs,
        "output": trial.outputs,
        "reference": result.example.reference_outputs,
    }
    scores = [
        {
            "metric": s.key,
            "score": s.score,
            "missed": specs[s.key].misses(s.score),
            "comment": s.comment[:1000],
        }
        for s in trial.scores
        if s.score is not None
    ]
    shown = {name: _shortened(value) for name, value in values.items() if value is not None}
    return {**shown, "evaluators": scores}


def _shortened(value: Any) -> Any:
    return value if len(as_text(value)) <= _VALUE_CHARS else one_line(value, _VALUE_CHARS)


def _rejections(store: Store, file: PromptFile) -> list[dict[str, str]]:
    """Recently rejected changes. Sending them also keeps the model cache from repeating its answer."""
    return [
        {"change": "\n".join(old.diff()[2:]), "reason": old.reason}
        for old in list_proposals(store)
        if (old.status, old.file, old.before) == (REJECTED, file.name, file.text)
    ][:_REJECTIONS]


class _Optimized(NamedTuple):
    prompts: dict[str, str]
    rationale: str = _PLAIN
    warnings: tuple[str, ...] = ()


def read_result(
    path: Path, file: PromptFile, *, component: str | None = None, encoding: str | None = None
) -> Rewrite:
    """`component` says which prompt to take, where the optimiser worked on several."""
    text = read_text(path, encoding=encoding)
    found = _Optimized({"prompt": text})
    if path.suffix.lower() == ".json":
        data = parse_json(text, str(path))
        # Where the prompt file is JSON itself, JSON that is not an optimiser's own is its next version.
        other = found if file.name.lower().endswith(".json") else _bare(data, path)
        found = _gepa(data) or _dspy(data) or other
    if not found.prompts:
        raise PotatoEvalError(
            f"{path} holds no prompt. It must be GEPA's result.to_dict() or best_candidate, "
            "a saved DSPy program, or a text file."
        )
    if component is None and len(found.prompts) > 1:
        raise PotatoEvalError(
            f"{path} holds several prompts. Choose one with --component: {', '.join(found.prompts)}."
        )
    if (name := component or next(iter(found.prompts))) not in found.prompts:
        raise PotatoEvalError(f"{path} has no prompt {name!r}.{did_you_mean(name, found.prompts)}")
    return Rewrite(
        text=found.prompts[name],
        rationale=found.rationale,
        source=f"the file {path.name}",
        warnings=found.warnings,
    )


def _bare(data: Any, path: Path) -> _Optimized:
    """Read a JSON string, or an object of named strings such as GEPA's best_candidate."""
    named = data if isinstance(data, dict) else {path.stem: data}
    return _Optimized(named if all(isinstance(text, str) for text in named.values()) else {})


def _gepa(data: Any) -> _Optimized | None:
    try:
        best, scores = data["best_idx"], data["val_aggregate_scores"]
        prompts = {name: text for name, text in data["candidates"][best].items() if isinstance(text, str)}
        return _Optimized(
            prompts,
            f"The best of GEPA's {plural(len(scores), 'candidate')}: it scored {scores[best]:.3g} "
            f"on the validation set, where the seed prompt scored {scores[0]:.3g}.",
        )
    except (LookupError, TypeError, AttributeError, ValueError):
        return None


def _dspy(data: Any) -> _Optimized | None:
    """Read a saved DSPy program: either a single Predict, or an object of predictors by name."""
    named = {"predict": data} if _is_predictor(data) or not isinstance(data, dict) else data
    if not (predictors := {name: state for name, state in named.items() if _is_predictor(state)}):
        return None
    has_demos = any(state.get("demos") for state in predictors.values())
    return _Optimized(
        {name: state["signature"]["instructions"] for name, state in predictors.items()},
        "The instructions of a saved DSPy program.",
        ("The program also has demonstrations, which are not in this prompt.",) if has_demos else (),
    )


def _is_predictor(state: Any) -> bool:
    signature = state.get("signature") if isinstance(state, dict) else None
    return isinstance(signature, dict) and isinstance(signature.get("instructions"), str)
