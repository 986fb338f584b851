"""promptfoo's tests: the files that a config names, its `defaultTest`, and each test's checks.

An assertion that is not simply one built-in on the output is stored as a check named `promptfoo_TYPE`, which
baselines hold. `example_checks` gives it to a registered evaluator of that name, or else translates it.
"""

from __future__ import annotations

import functools
import glob
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from pytest_potato_eval.datasets import cells
from pytest_potato_eval.datasets.columns import PROMPTFOO_EXPECTED, PROMPTFOO_METADATA, has_inputs
from pytest_potato_eval.files.promptfoo_assertions import (
    PREFIX,
    UNDERSTOOD,
    CheckEntry,
    Untranslatable,
    check_for,
)
from pytest_potato_eval.files.rows import FORMAT_BY_SUFFIX, read_document
from pytest_potato_eval.files.shape import ShapeError
from pytest_potato_eval.text import one_line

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


def names_files(config: dict[str, Any]) -> bool:
    """Whether a document is a config that keeps tests elsewhere, and not a row with a column `tests`."""
    tests = config.get("tests")
    return any(map(path_in, tests if isinstance(tests, list) else [tests])) and not has_inputs([*config])


def path_in(entry: Any) -> str | None:
    """The path, if an entry of `tests` is not itself a test."""
    if isinstance(entry, dict) and entry.keys() <= {"path", "config"}:
        entry = entry.get("path")
    return entry.removeprefix("file://") if isinstance(entry, str) else None


def places_named(path: Path) -> list[Path]:
    """The files, and for a glob the folders, that the config at `path` takes tests or defaults from."""
    config = read_document(path, having="tests|defaultTest")
    tests = config["tests"] if names_files(config) else []
    names = map(path_in, [config.get("defaultTest"), *(tests if isinstance(tests, list) else [tests])])
    return [path.parent / re.sub(r"[^/]*[*?[].*|(?<=\.xlsx)#.*", "", name) for name in names if name]


def files_named(name: str, config: Path, key: str) -> list[Path]:
    """The files that a path, a folder or a glob names, beside the config."""
    if "://" in name:
        raise ShapeError(f"{key} names {one_line(name, 80)}, which is not fetched. Save it as a file")
    if re.search(r"\.(py|[cm]?[jt]s)(:\w+)?$", name):
        raise ShapeError(f"{key} names the script {name}, which is not run. Save its tests as JSONL or YAML")
    path = config.parent / name
    pattern = f"{glob.escape(name)}/*" if path.is_dir() else glob.escape(name) if path.is_file() else name
    matches = glob.glob(pattern, root_dir=config.parent, recursive=True)  # noqa: PTH207  It may be absolute.
    found = [config.parent / match for match in sorted(matches)]
    found = [path for path in found if path.is_file() and not path.samefile(config)]
    if not found:
        raise ShapeError(f"{key} names {name}, and no file matches that in {config.parent.absolute()}")
    if others := [path for path in found if path.suffix.lower() not in FORMAT_BY_SUFFIX]:
        raise ShapeError(f"{key} names {others[0]}, which is not one of {', '.join(FORMAT_BY_SUFFIX)}")
    return found


def default_test(config: dict[str, Any], path: Path, encoding: str | None) -> dict[str, Any]:
    """The `defaultTest` of a config, whose variables and assertions belong to every test."""
    found = config.get("defaultTest")
    if found and isinstance(found, str):
        file, *others = files_named(found.removeprefix("file://"), path, "defaultTest")
        if others or not (found := read_document(file, encoding=encoding)):
            raise ShapeError(f"defaultTest must name one YAML or JSON file of one object, not {file}")
    default = _mapping({"defaultTest": found}, "defaultTest")
    try:
        with_defaults({}, default)
    except ShapeError as error:
        raise ShapeError(f"in defaultTest, {error}") from None
    return default


def as_test(row: dict[str, Any], is_table: bool) -> dict[str, Any]:
    """A row of a file that a config names. In a table, every column without a `__` is a variable."""
    if not is_table:
        return {"assert": [], **row}
    variables, metadata = {}, dict[str, Any]()
    for column, cell in row.items():
        if not column.startswith("__"):
            variables[column] = cell
        elif not cell.strip() or PROMPTFOO_EXPECTED.fullmatch(column):
            continue
        elif column.startswith("__config"):
            raise ShapeError(
                f"the column {column} is not read. Put a threshold in the cell, as in latency(500)"
            )
        elif match := PROMPTFOO_METADATA.fullmatch(column):
            metadata[match[1]] = cells.promptfoo_list(cell, "", 0) if match[2] else cell.strip()
        else:
            metadata[column.removeprefix("__")] = cell
    return {"vars": variables, "assert": _in_cells(row), "metadata": metadata}


def not_applied(test: dict[str, Any]) -> Iterator[str]:
    """What promptfoo would do to a test's variables, and is not done here."""
    options, variables = test.get("options"), test["vars"]
    if isinstance(options, dict) and options.get("transformVars"):
        yield "promptfoo's transformVars is not run, so the target gets the variables as they are written"
    for name, value in variables.items() if isinstance(variables, dict) else [("vars", variables)]:
        if isinstance(value, str) and value.startswith("file://"):
            yield f"the file that {name!r} names is not read, so the target gets its path"
        elif value and isinstance(value, list) and isinstance(value[0], str):
            yield f"the list in {name!r} is not made into a test for each item, so the target gets all of it"


def with_defaults(row: dict[str, Any], default: dict[str, Any]) -> dict[str, Any]:
    merged = {key: {**_mapping(default, key), **_mapping(row, key)} for key in ("vars", "options")}
    shared = [] if merged["options"].get("disableDefaultAsserts") else _listed(default)
    return {**row, **{k: v for k, v in merged.items() if v}, "assert": [*shared, *_listed(row)]}


@functools.lru_cache
def has_assertions(columns: tuple[str, ...]) -> bool:
    return "assert" in columns or any(map(PROMPTFOO_EXPECTED.fullmatch, columns))


def checks_of(row: dict[str, Any]) -> tuple[list[CheckEntry], list[str]]:
    """The checks for a row's `__expected` cells and its `assert` list, and why any cannot be run."""
    assertions = _in_cells(row)
    if "vars" in row or not isinstance(row.get("assert"), str):  # Elsewhere, `assert` may be a line of code.
        assertions += _listed(row)
    options = _mapping(row, "options") if "vars" in row else {}
    variables, checks, problems = _mapping(row, "vars") or row, [], []
    for assertion in _flattened(assertions):
        name = PREFIX + re.sub(r"\W", "_", str(assertion.get("type", "assertion")))
        checks.append({"name": name, "params": {"assertion": assertion}})
        try:
            check = check_for(assertion, variables, options)
        except Untranslatable as cause:
            problems.append(f"{cause} is not translated, so example_checks needs an evaluator named {name}")
        else:
            if "transform" not in check and check["name"] not in ("latency", "cost"):
                checks[-1] = check
    return checks, problems


def _in_cells(row: dict[str, Any]) -> list[dict[str, Any]]:
    found = (
        str(cell) for name, cell in row.items() if PROMPTFOO_EXPECTED.fullmatch(name) and cell is not None
    )
    return [_from_cell(cell) for cell in found if cell.strip()]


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


def _flattened(assertions: Iterable[Any]) -> Iterator[dict[str, Any]]:
    for one in assertions:
        if not isinstance(one, dict):
            yield {"value": one}
        elif one.get("type") == "assert-set" and _listed(one) and one.keys() <= {"assert", *UNDERSTOOD}:
            yield from _flattened(one["assert"])
        else:
            yield one
