"""promptfoo's assertions as the checks that `example_checks` runs, and its transforms as plain steps.

A transform is JavaScript, which is never run. Only a chain of the calls in `_METHODS` is understood.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from pytest_potato_eval.text import as_text, one_line

PREFIX = "promptfoo_"
UNDERSTOOD = {"type", "value", "threshold", "weight", "metric", "description"}
SPACES = "\t\n\v\f\r \xa0\u1680\u2028\u2029\u202f\u205f\u3000\ufeff" + "".join(
    map(chr, range(0x2000, 0x200B))
)
"""What JavaScript takes for whitespace."""

CheckEntry = dict[str, Any]
Step = tuple[Any, ...]
"""A method's name and its arguments, `("parse",)` for JSON.parse, or `("get", key)`."""

_KNOWN = re.compile(
    r"(not-)?(equals|i?contains(-any|-all)?|regex|starts-with|is-json|llm-rubric|latency|cost)"
)
_VARIABLE = re.compile(r"\{\{\s*(\w+)\s*\}\}")
_NOT_LITERAL = re.compile(r"\{\{|\{%|^(file://|package:)")

_CLASS = r"\[(?:\\.|[^\]\\])*\]"
_LITERAL = re.compile(
    rf"""-?\d{{1,9}}|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|/(?:\\.|{_CLASS}|[^/\\\[])+/[gims]*"""
)
_START = re.compile(r"(?:return\s+)?((?:JSON\.parse\(\s*)*)output\b")
_STEP = re.compile(
    rf"\s*(?:\)|\??\.(?P<name>[A-Za-z_]\w*)(?P<call>\(\s*(?:(?:{_LITERAL.pattern})\s*(?:,\s*)?)*\))?"
    rf"|\[(?P<key>{_LITERAL.pattern})\])"
)
# The arguments that each method may have: a number, a text or a regular expression.
_METHODS = {
    **dict.fromkeys(("trim", "trimStart", "trimEnd", "toLowerCase", "toUpperCase", "pop"), ""),
    **dict.fromkeys(("replace", "replaceAll"), "[tr]t"),
    **dict.fromkeys(("slice", "substring"), "nn?"),
    **dict.fromkeys(("split", "join"), "t"),
    "match": "r",
    "at": "n",
}
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t", **{mark: mark for mark in "\\'\"`/"}}
_SETS = {"d": "0-9", "w": "A-Za-z0-9_", "s": SPACES}
_IN_LINE = "[^\n\r\u2028\u2029]"


class Untranslatable(ValueError):
    """Why an assertion cannot be run as promptfoo would run it."""


class Pattern(NamedTuple):
    """A JavaScript regular expression in Python's syntax."""

    text: str
    is_global: bool


def check_for(assertion: Mapping[str, Any], variables: Any, options: Any) -> CheckEntry:
    """The check for one assertion of a test that has these `vars` and `options`.

    If the test or the assertion has a transform, the check has their steps as `transform`.
    """
    kind = str(assertion.get("type", ""))
    if others := sorted(assertion.keys() - {"transform", *UNDERSTOOD}):
        raise Untranslatable(f"the key {others[0]!r} of promptfoo's {kind or 'untyped'} assertion")
    value = _filled(assertion.get("value"), variables if isinstance(variables, dict) else {})
    if any(_NOT_LITERAL.search(as_text(part)) for part in (value if isinstance(value, list) else [value])):
        raise Untranslatable(f"the file or template in promptfoo's value {one_line(value, 60)}")
    if not (check := _translate(kind.removeprefix("not-"), value, assertion.get("threshold"))):
        form = " in this form" if _KNOWN.fullmatch(kind) else ""
        raise Untranslatable(f"promptfoo's {kind or 'untyped'} assertion{form}")
    if kind.startswith("not-"):
        check["negate"] = True
    options = options if isinstance(options, dict) else {}
    if "transform" in assertion or "transform" in options or "postprocess" in options:
        codes = (options.get("transform") or options.get("postprocess"), assertion.get("transform"))
        is_of_output = check["name"] not in ("latency", "cost")
        check["transform"] = [step for code in codes if code and is_of_output for step in steps_of(str(code))]
    return check


def _filled(value: Any, variables: dict[str, Any]) -> Any:
    """Fill in each plain `{{name}}`. Any other template stays, and then the assertion is not translated."""

    def fill(match: re.Match[str]) -> str:
        found = variables.get(match[1])
        return str(found) if type(found) in (str, int) and not _NOT_LITERAL.search(str(found)) else match[0]

    if isinstance(value, list):
        return [_filled(item, variables) for item in value]
    return _VARIABLE.sub(fill, value) if isinstance(value, str) else value


def _translate(kind: str, value: Any, threshold: Any) -> CheckEntry | None:
    if kind in ("latency", "cost") and type(threshold) in (int, float):
        return {"name": kind, "params": {"at_most": threshold / 1000 if kind == "latency" else threshold}}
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


@functools.lru_cache(maxsize=256)
def steps_of(code: str) -> tuple[Step, ...]:
    """The steps of a transform such as `JSON.parse(output).city.trim()`."""
    text, steps = code.strip().removesuffix(";").rstrip(), list[Step]()
    try:
        match = _START.match(text)
        unclosed = match[1].count("(") if match else 0
        while match and match.end() < len(text):
            if match := _STEP.match(text, match.end()):
                steps.append(_step(match))
        if not match or steps.count(("parse",)) != unclosed:
            raise ValueError(code)
    except (ValueError, LookupError, re.error, RecursionError, OverflowError):
        raise Untranslatable(f"promptfoo's transform `{one_line(code, 80)}`") from None
    return tuple(steps)


def _step(match: re.Match[str]) -> Step:
    if match["call"]:
        name, given = match["name"], [_literal(text) for text in _LITERAL.findall(match["call"])]
        kinds = "".join({int: "n", str: "t", Pattern: "r"}[type(one)] for one in given)
        has_rare_dollar = name.startswith("replace") and re.search(r"\$[$&`'<0]|\$\d\d", str(given[-1]))
        if not re.fullmatch(_METHODS[name], kinds) or has_rare_dollar or (name, *given) == ("split", ""):
            raise ValueError(name)
        return (name, *given)
    key = match["name"] or (match["key"] and _literal(match["key"]))
    if key == "length" or isinstance(key, Pattern):
        raise ValueError(key)
    return ("parse",) if key is None else ("get", key)


def _literal(text: str) -> int | str | Pattern:
    if text[0] in "'\"":
        return re.sub(r"\\(.)", lambda escape: _ESCAPES[escape[1]], text[1:-1])
    if text[0] != "/":
        return int(text)
    body, _, flags = text[1:].rpartition("/")
    spellings = {
        **{f"\\{name}": f"[{members}]" for name, members in _SETS.items()},
        **{f"\\{name.upper()}": f"[^{members}]" for name, members in _SETS.items()},
        **dict.fromkeys((r"[\s\S]", r"[\S\s]", "[^]"), "(?s:.)"),
        r"\b": r"(?a:\b)",
        ".": "(?s:.)" if "s" in flags else _IN_LINE,
        "^": f"(?<!{_IN_LINE})" if "m" in flags else r"\A",
        "$": f"(?!{_IN_LINE})" if "m" in flags else r"\Z",
    }

    def member(found: re.Match[str]) -> str:
        if found[0][-1].isalnum():  # Any other letter or digit means something else in Python, or may.
            return {**_SETS, **dict.fromkeys("nrtux", found[0])}[found[0][-1]]
        return "\\" + found[0][-1]

    def part(found: re.Match[str]) -> str:
        if found[0] in spellings:
            return spellings[found[0]]
        if found[0][0] == "[":
            return "[" + re.sub(r"\\.|[\[&|~]", member, found[0][1:-1]) + "]"
        return member(found)

    pattern = "(?i)" * ("i" in flags) + re.sub(rf"\\.|{_CLASS}|[.^$]", part, body)
    re.compile(pattern)
    return Pattern(pattern, "g" in flags)
