"""A dataset in the shapes that the prompt optimisers GEPA and DSPy take."""

from __future__ import annotations

import keyword
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.improve.prompts.proposals import PromptFile, configured_prompts, plain
from pytest_potato_eval.improve.training import TEST, TRAIN, VALIDATION
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.pipeline.project import Project, suites_using
from pytest_potato_eval.records import Example
from pytest_potato_eval.text import as_text, plural

FORMATS = ("gepa", "dspy")

_ANSWER_KEYS = ("answer", "output", "response", "expected")
# DSPy's Example, Predict and Signature have their own uses for these, so a field of that name is lost.
_DSPY_RESERVED = frozenset(
    {"self", "base", "copy", "get", "inputs", "items", "keys", "labels", "values", "without", "completions"}
    | {"config", "demos", "lm", "signature", "instructions", "fields", "input_fields", "output_fields"}
)


def optimize_export(
    project: Project, name: str, format: str, as_of: str = "latest", prompt: str | None = None
) -> dict[str, Any]:
    """`prompt` is the text to start from. Its default is the prompt file of the dataset's suite."""
    if format not in FORMATS:
        raise PotatoEvalError(f"Unknown format {format!r}. Use {' or '.join(FORMATS)}.")
    version = project.store.version(name, as_of).version_id
    train, validation, warnings = _divide(project.store.examples(name, version))
    if not train:
        raise PotatoEvalError(f"{name}@{version} has no example to train on. {' '.join(warnings)}".strip())
    if not (prompt := prompt or _configured_prompt(project, name)):
        warnings.append("No prompt was given to start from, and potato.yaml names no single one.")
    if format == "gepa":
        rows = list(map(_gepa_row, train + validation))
        own: dict[str, Any] = {"seed_candidate": {"system_prompt": prompt}}
    else:
        rows, own = _dspy_rows(train + validation)
        own["instructions"] = prompt
    return {
        "format": format,
        "dataset": name,
        "version": version,
        "n": len(train),
        **own,
        "warnings": warnings,
        "trainset": rows[: len(train)],
        "valset": rows[len(train) :],
    }


def _configured_prompt(project: Project, dataset: str) -> str:
    prompts = configured_prompts(project)
    paths = {prompts[suite] for suite in suites_using(project, {dataset: None}) if suite in prompts}
    return plain(PromptFile.open(project, paths.pop()).text) if len(paths) == 1 else ""


def _divide(examples: Sequence[Example]) -> tuple[list[Example], list[Example], list[str]]:
    """Split the examples into (train, validation, warnings)."""
    warnings = []
    if has_train := any(example.split == TRAIN for example in examples):
        tested = {digest(example.inputs) for example in examples if example.split == TEST}
        offered = [example for example in examples if example.split in (TRAIN, VALIDATION)]
        examples = [example for example in offered if digest(example.inputs) not in tested]
        if leaked := len(offered) - len(examples):
            warnings.append(f"Left out {plural(leaked, 'example')} whose inputs are in the test split too.")
    else:
        warnings.append(
            "There is no train split, so the trainset holds the test split, and the gate will overrate a "
            "prompt that is tuned on it. Make one with `potato-eval dataset split`."
        )
    # GEPA's own evaluator finds an empty answer in every response.
    if not (kept := [example for example in examples if _answer(example)[0]]):
        kept = list(examples)
        warnings.append("No example has a reference, so the optimiser needs a metric that takes none.")
    elif lacking := len(examples) - len(kept):
        warnings.append(f"Left out {plural(lacking, 'example')} with no reference.")
    if not has_train:
        return kept, [], warnings
    return [e for e in kept if e.split == TRAIN], [e for e in kept if e.split == VALIDATION], warnings


def _answer(example: Example) -> tuple[str, dict[str, Any]]:
    """The reference as text, and those of its fields that are not the answer."""
    reference, rest = example.reference_outputs, {}
    if isinstance(reference, dict) and (key := next((k for k in _ANSWER_KEYS if k in reference), None)):
        reference, rest = reference[key], {name: item for name, item in reference.items() if name != key}
    return _text(reference), rest


def _text(value: Any) -> str:
    """A value as text. An object with one field, such as {"question": ...}, gives that field's text."""
    if isinstance(value, dict) and len(value) == 1:
        (value,) = value.values()
    return "" if value in (None, {}) else as_text(value)


def _gepa_row(example: Example) -> dict[str, Any]:
    answer, rest = _answer(example)
    row = {"input": _text(example.inputs), "additional_context": {k: as_text(v) for k, v in rest.items()}}
    return {**row, "answer": answer} if answer else row


def _dspy_rows(examples: Sequence[Example]) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """Flat rows that all have the same fields, and the signature that names them."""
    inputs = [_fields(example.inputs, "input") for example in examples]
    outputs = [_fields(example.reference_outputs, "output") for example in examples]
    input_names = _field_names((key for row in inputs for key in row), (), "input")
    output_names = _field_names((key for row in outputs for key in row), input_names.values(), "output")
    rows = [
        {name: given.get(key) for key, name in input_names.items()}
        | {name: expected.get(key) for key, name in output_names.items()}
        for given, expected in zip(inputs, outputs, strict=True)
    ]
    input_keys, output_keys = list(input_names.values()), list(output_names.values())
    signature = f"{', '.join(input_keys)} -> {', '.join(output_keys)}"
    return rows, {"signature": signature, "input_keys": input_keys, "output_keys": output_keys}


def _fields(value: Any, default: str) -> dict[str, Any]:
    return value if isinstance(value, dict) and value else {default: value}


def _field_names(keys: Iterable[str], taken: Iterable[str], side: str) -> dict[str, str]:
    """A Python name for each key, since a signature is parsed as Python."""
    names, used = {}, {*taken, *_DSPY_RESERVED}
    for key in dict.fromkeys(keys):
        name = re.sub(r"\W+", "_", unicodedata.normalize("NFKC", key)).strip("_")
        if not f"x{name}".isidentifier() or not name:
            name = side
        while name in used or keyword.iskeyword(name) or not name.isidentifier():
            name = f"{side}_{name}"
        names[key] = name
        used.add(name)
    return names
