"""An optimiser's result: plain text, or the JSON that GEPA or DSPy saves."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.files.decoding import read_text
from pytest_potato_eval.files.jsonrows import parse_json
from pytest_potato_eval.improve.prompts.prompt_files import PromptFile
from pytest_potato_eval.improve.prompts.proposals import Rewrite
from pytest_potato_eval.text import plural

_PLAIN = "Taken from a file, with no rationale given."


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
