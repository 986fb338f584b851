"""Translating promptfoo's assertions into the checks that `example_checks` runs.

An assertion with no faithful translation becomes a check named `promptfoo_TYPE`. No such evaluator is built
in, so the example is an error until the user rewrites the assertion or registers an evaluator of that name.
"""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Iterator
from typing import Any

from pytest_potato_eval.datasets.columns import PROMPTFOO_EXPECTED
from pytest_potato_eval.files.decoding import read_text
from pytest_potato_eval.files.jsonrows import json_items
from pytest_potato_eval.files.shape import ShapeError
from pytest_potato_eval.text import as_text, one_line

UNTRANSLATED = "promptfoo_"

CheckEntry = dict[str, Any]

# In a cell, text that does not start with one of these types is a value that the output must equal.
_CELL = re.compile(
    r"(?P<type>(?:not-)?(?:equals|regex|starts-with|i?contains(?:-[a-z]+)?|is-[a-z-]+|llm-rubric|grade|fn|eval"
    r"|javascript|python|ruby|webhook|similar(?::(?:cosine|dot|euclidean))?|levenshtein|latency|cost|classifier"
    r"|perplexity(?:-score)?|rouge-n|bleu|gleu|meteor|factuality|g-eval|pi|moderation|guardrails|select-best"
    r"|max-score|finish-reason|word-count|tool-call-f1|search-rubric|(?:answer|conversation)-relevance"
    r"|(?:context|model-graded|trace)-[a-z-]+|trajectory:[a-z-]+))"
    r"(?:\((?P<threshold>\d+(?:\.\d+)?)\))?(?::(?P<value>.*))?",
    re.DOTALL,
)
_OLD_NAMES = {"grade": "llm-rubric", "fn": "javascript", "eval": "javascript"}
_VARIABLE = re.compile(r"\{\{\s*(\w+)\s*\}\}")
_NOT_LITERAL = re.compile(r"\{\{|\{%|^(file://|package:)")
_UNDERSTOOD = {"type", "value", "threshold", "weight", "metric", "description"}


def default_test(path: str | os.PathLike[str], format: str, encoding: str | None) -> dict[str, Any]:
    """The `defaultTest` of a promptfoo config, whose variables and assertions belong to every test."""
    if format not in ("yaml", "json") or "defaultTest" not in (text := read_text(path, encoding=encoding)):
        return {}
    from pytest_potato_eval.files.yaml import parse_yaml_items

    _, document = next(iter((parse_yaml_items if format == "yaml" else json_items)(text, str(path), ())))
    found = document.get("defaultTest") or {}
    if not isinstance(found, dict):
        raise ShapeError("defaultTest names another file, which is not read. Write its assertions here")
    return found


def with_defaults(row: dict[str, Any], default: dict[str, Any]) -> dict[str, Any]:
    merged = {key: {**_mapping(default, key), **_mapping(row, key)} for key in ("vars", "options")}
    shared = [] if merged["options"].get("disableDefaultAsserts") else _listed(default)
    return {**row, **{k: v for k, v in merged.items() if v}, "assert": [*shared, *_listed(row)]}


@functools.lru_cache
def has_assertions(columns: tuple[str, ...]) -> bool:
    return "assert" in columns or any(map(PROMPTFOO_EXPECTED.fullmatch, columns))


def checks_of(row: dict[str, Any]) -> list[CheckEntry]:
    """The checks for a row's `__expected` cells and its `assert` list."""
    cells = [
        str(cell) for name, cell in row.items() if PROMPTFOO_EXPECTED.fullmatch(name) and cell is not None
    ]
    assertions = [_from_cell(cell) for cell in cells if cell.strip()]
    if "vars" in row or not isinstance(row.get("assert"), str):  # Elsewhere, `assert` may be a line of code.
        assertions += _listed(row)
    options = _mapping(row, "options") if "vars" in row else {}
    is_transformed = "transform" in options or "postprocess" in options
    variables = _mapping(row, "vars") or row
    return [check for one in assertions for check in _checks(one, variables, is_transformed)]


def _mapping(test: dict[str, Any], key: str) -> dict[str, Any]:
    if not isinstance(found := test.get(key) or {}, dict):
        raise ShapeError(f"{key} must be an object, not {one_line(found, 60)}")
    return found


def _listed(test: dict[str, Any]) -> list[Any]:
    if not isinstance(found := test.get("assert") or [], list):
        raise ShapeError(f"assert must be a list of assertions, not {one_line(found, 60)}")
    return found


def _from_cell(cell: str) -> dict[str, Any]:
    if not (match := _CELL.fullmatch(cell.strip())):
        return {"type": "file" if cell.strip().startswith("file://") else "equals", "value": cell}
    assertion: dict[str, Any] = {"type": _OLD_NAMES.get(match["type"], match["type"])}
    if value := (match["value"] or "").strip():
        is_list = match["type"].endswith(("-any", "-all"))
        assertion["value"] = (
            [part.strip() for part in value.split(",")] if is_list and '"' not in value else value
        )
    return {**assertion, "threshold": float(match["threshold"])} if match["threshold"] else assertion


def _checks(assertion: Any, variables: dict[str, Any], is_transformed: bool) -> Iterator[CheckEntry]:
    if not isinstance(assertion, dict):
        assertion = {"value": assertion}
    kind = str(assertion.get("type", "assertion"))
    if kind == "assert-set" and _listed(assertion) and assertion.keys() <= {"assert", *_UNDERSTOOD}:
        for member in assertion["assert"]:
            yield from _checks(member, variables, is_transformed)
        return
    check = None
    if assertion.keys() <= _UNDERSTOOD and not is_transformed:
        value = _filled(assertion.get("value"), variables)
        parts = value if isinstance(value, list) else [value]
        if not any(_NOT_LITERAL.search(as_text(part)) for part in parts):
            check = _translate(kind.removeprefix("not-"), value, assertion.get("threshold"))
    if check is None:
        yield {"name": UNTRANSLATED + re.sub(r"\W", "_", kind), "params": {"assertion": assertion}}
    else:
        yield {**check, "negate": True} if kind.startswith("not-") else check


def _filled(value: Any, variables: dict[str, Any]) -> Any:
    """Fill in each plain `{{name}}`. Any other template stays, and then the assertion is not translated."""

    def fill(match: re.Match[str]) -> str:
        found = variables.get(match[1])
        return str(found) if type(found) in (str, int) and not _NOT_LITERAL.search(str(found)) else match[0]

    if isinstance(value, list):
        return [_filled(item, variables) for item in value]
    return _VARIABLE.sub(fill, value) if isinstance(value, str) else value


def _translate(kind: str, value: Any, threshold: Any) -> CheckEntry | None:
    if kind == "is-json" and value is None:
        return {"name": "json_valid"}
    if kind == "is-json" and isinstance(value, dict):
        return {"name": "json_schema_match", "params": {"schema": value}}
    if kind == "equals" and value is not None:
        return {"name": "exact_match", "params": {"strip": False}, "reference": value}
    parts = value if isinstance(value, list) else [value]
    is_list = kind.endswith(("-any", "-all"))
    if is_list != isinstance(value, list) or not parts:
        return None
    if not all(type(part) in (str, int, float) and str(part).strip() for part in parts):
        return None
    texts = list(map(str, parts))
    case = {"case_sensitive": False} if kind.startswith("icontains") else {}
    if kind in ("contains", "icontains"):
        return {"name": "contains", "params": {"substring": texts[0], **case}}
    if kind in ("contains-any", "icontains-any"):
        return {"name": "contains", "params": case, "reference": {"any_of": texts}}
    if kind == "llm-rubric" and threshold is None:
        return {"name": "llm_judge", "params": {"criterion": texts[0], "use_reference": False}}
    if kind == "llm-rubric" and type(threshold) in (int, float) and threshold > 0:
        params = {"criterion": texts[0], "use_reference": False, "continuous": True}
        return {"name": "llm_judge", "params": params, "pass_at": float(threshold)}
    every = r"(?s)\A" + "".join(f"(?=.*{re.escape(text)})" for text in texts)
    patterns = {"regex": texts[0], "starts-with": rf"\A{re.escape(texts[0])}"}
    pattern = every if kind in ("contains-all", "icontains-all") else patterns.get(kind)
    return {"name": "regex_match", "params": {"pattern": pattern, **case}} if pattern else None
