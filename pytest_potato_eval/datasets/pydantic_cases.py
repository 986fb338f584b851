"""The dataset files of pydantic-evals. A case's name is its id, and its evaluators are its checks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

from pytest_potato_eval.files.shape import MAX_ID_CHARS
from pytest_potato_eval.records.examples import PYDANTIC_EVALS
from pytest_potato_eval.text import one_line, some, warning

_CASE_KEYS = {"name", "inputs", "expected_output", "metadata", "evaluators", "id", "split"}


class CaseFile:
    """What a file's cases share. `warnings` name what it holds that is not run."""

    def __init__(self, document: dict[str, Any], source: str) -> None:
        listed = document.get("cases")
        cases = [case for case in listed if isinstance(case, dict)] if isinstance(listed, list) else []
        strange = sorted({key for case in cases for key in case} - _CASE_KEYS)
        self.fits = bool(cases) and not strange
        self.warnings: list[str] = []
        if strange and any(holder.get("evaluators") for holder in (document, *cases)):
            why = f"a case has the key {strange[0]!r}, which is not one of pydantic-evals'"
            self.warnings.append(warning(f"the evaluators in {source} are not run, because {why}."))
        self._shared = _checks(document, "evaluators") if self.fits else []
        if self.fits:
            reports = [check["name"] for check in _checks(document, "report_evaluators")]
            self.warnings += unrun_reports([name.removeprefix(PYDANTIC_EVALS) for name in reports])
        names = [name for case in cases if (name := _id_of(case))]
        twice = [repr(name) for name, count in Counter(names).items() if count > 1]
        self._has_ids = not (twice or any("id" in case for case in cases))
        if twice and self.fits:
            self.warnings.append(warning(f"names are not ids in {source}, since it repeats {some(twice)}."))

    def unpack(self, case: dict[str, Any], needs_id: bool) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """A case as a plain row, and its checks."""
        metadata = as_metadata(case.get("metadata"))
        row = {
            key: value for key, value in case.items() if key not in metadata.keys() & {"name", "evaluators"}
        }
        checks = [*_checks(case, "evaluators"), *self._shared]
        if checks and isinstance(metadata.get("checks"), list):
            metadata["checks"], checks = [*metadata["checks"], *checks], []
        if "metadata" in row:
            row["metadata"] = metadata
        return {**row, "id": _id_of(case)} if needs_id and self._has_ids else row, checks


def as_metadata(value: Any) -> dict[str, Any]:
    """A case's metadata may be any value."""
    return dict(value) if isinstance(value, dict) else {} if value is None else {"metadata": value}


def unrun_reports(names: Sequence[str]) -> list[str]:
    remedy = "For a figure of the whole run, use a whole-run metric such as f1"
    return [warning(f"the report_evaluators {some(names)} are not run. {remedy}.")] if names else []


def _id_of(case: dict[str, Any]) -> str | None:
    name = str(case["name"]) if type(case.get("name")) in (str, int) else ""
    return name if name.strip() and len(name) <= MAX_ID_CHARS else None


def _checks(holder: dict[str, Any], key: str) -> list[dict[str, Any]]:
    """Each evaluator is `Name`, `Name: argument`, `Name: {keywords}` or `{name, arguments}`."""
    checks, listed = [], holder.get(key) or []
    for spec in listed if isinstance(listed, list) else [listed]:
        arguments: Any = {}
        if isinstance(spec, dict) and spec.keys() == {"name", "arguments"}:
            spec, arguments = spec["name"], spec["arguments"] or {}
        elif isinstance(spec, dict) and len(spec) == 1:
            ((spec, given),) = spec.items()
            arguments = given if isinstance(given, dict) else [given]
        # What is no evaluator's name is refused once a suite is to run it.
        name = spec if isinstance(spec, str) else one_line(spec, 60)
        checks.append({"name": PYDANTIC_EVALS + name, "params": {"arguments": arguments}})
    return checks
