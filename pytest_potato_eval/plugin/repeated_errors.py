"""Showing each distinct error once in the terminal. Counts, JUnit and other plugins still see every item."""

from __future__ import annotations

import copy
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import pytest

from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.plugin import internals
from pytest_potato_eval.plugin.definitions import example_of
from pytest_potato_eval.text import plural

_KINDS = "potato_error_kinds"
# A request id or an address in memory differs between two calls that failed in the same way.
_SERIAL = re.compile(r"\b(?=[\w-]*\d)(?:0x[0-9a-f]+|[0-9a-f-]{16,}|req_\w+)\b")


def label_error(report: pytest.TestReport, origin: str, message: str, example_values: Any) -> None:
    """Label a report so that it can be grouped with others that failed in the same way.

    Two errors are grouped if they have the same `origin` and the same message, either exactly or once request
    ids and the `example_values` that it quotes are blanked out.
    """
    general = _SERIAL.sub("*", message)
    found = {text for text in _spellings(example_values) if text and text in general}
    for text in sorted(found, key=lambda text: (-len(text), text)):
        general = re.sub(rf"(?<![^\W_]){re.escape(text)}(?![^\W_])", "*", general)
    general = re.sub(r"""(['"])\*\1""", "*", general)
    setattr(report, _KINDS, [digest([origin, text]) for text in (message, general)])


def fold_repeated_errors(config: pytest.Config) -> None:
    """Make the terminal's lists of failures and errors show one report of each kind."""
    internals.filter_failure_sections(config, _one_of_each_kind)


def _spellings(value: Any) -> Iterator[str]:
    """The ways in which a message might quote the value or a part of it."""
    if isinstance(value, str):
        yield from (value, repr(value)[1:-1], json.dumps(value)[1:-1])
    elif isinstance(value, dict | list):
        yield repr(value)
        for part in value.values() if isinstance(value, dict) else value:
            yield from _spellings(part)
    else:
        yield str(value)


def _one_of_each_kind(reports: Sequence[Any]) -> list[Any]:
    groups: list[list[Any]] = []
    by_kind: dict[str, list[Any]] = {}
    for report in reports:
        kinds = getattr(report, _KINDS, ())
        group = next((by_kind[kind] for kind in kinds if kind in by_kind), None)
        if group is None:
            groups.append(group := [])
        group.append(report)
        by_kind.update(dict.fromkeys(kinds, group))
    shown = []
    for first, *others in groups:
        shown.append(copy.copy(first) if others else first)
        if others:
            shown[-1].longrepr = _counted_failure([first, *others])
    return shown


def _counted_failure(reports: Sequence[Any]) -> internals.FailureText:
    """The first report's text, with the number of items that failed in the same way."""
    examples = {example_of(report.nodeid) or report.nodeid for report in reports}
    count = f"{plural(len(reports), 'item')} of {plural(len(examples), 'example')}"
    first_line = internals.failure_message(reports[0]).partition("\n")[0]
    headline = f"{count}: {first_line.removeprefix('Failed: ')}"

    def write(writer: Any) -> None:
        internals.write_failure(reports[0], writer)
        writer.line(f"\n{count} have this error. Only the first is shown.", bold=True)

    return internals.FailureText(headline, headline, write)
