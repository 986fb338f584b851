"""CSV and TSV text as records. Every cell stays text."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator
from typing import Any

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.files.jsonrows import CONFLICT_MARKER
from pytest_potato_eval.files.limits import MAX_ROW_CHARS, TOO_LONG
from pytest_potato_eval.files.tables import SAMPLE_ROWS, Record, count_known, filled, find_header

_DELIMITERS = ",;\t|"
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t]*(?=\n)', re.IGNORECASE)
_SAMPLE_CHARS = 1 << 20


def delimited_records(
    text: str, source: str, *, delimiter: str | None, usual: str, known: Collection[str]
) -> list[Record]:
    """Split CSV or TSV text into records.

    If `delimiter` is None it is detected, and `usual` wins a tie. `known` are column names that help
    detection.
    """
    # The limit is global to the process, so it is only ever raised.
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARS))
    if hint := _EXCEL_HINT.match(text):
        text, delimiter = text[hint.end() :], delimiter or hint[1]
    if delimiter is None:
        head = text[:_SAMPLE_CHARS]
        delimiter = max(usual + _DELIMITERS, key=lambda candidate: _fit(head, candidate, known))
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise PotatoEvalError(f"The delimiter must be one character, such as ';', not {delimiter!r}.")
    header, _ = _header_and_body(text[:_SAMPLE_CHARS], delimiter, known)
    spaced = len(header) > 1 and all(cell.startswith(" ") for cell in header[1:])
    try:
        records = list(_records(text, source, delimiter=delimiter, skipinitialspace=spaced, strict=True))
    except PotatoEvalError:
        if delimiter != "\t":
            raise
        # Spreadsheets quote TSV cells. Most programs do not, and then a quote is part of the text.
        records = list(_records(text, source, delimiter=delimiter, quoting=csv.QUOTE_NONE))
        if any(len(cells) != len(header) for _, cells in records if cells):
            raise
    for line, cells in records:
        if len(cells) == 1 and CONFLICT_MARKER.match(cells[0]):
            raise PotatoEvalError(f"{source}, line {line}: a git conflict marker; finish the merge.")
    return records


def _records(text: str, source: str, **dialect: Any) -> Iterator[Record]:
    reader = csv.reader(io.StringIO(text, newline=""), **dialect)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        problem = f"a quote is not closed, or not doubled inside a quoted cell ({error})"
        if "field limit" in str(error):
            problem = TOO_LONG
        elif "NUL" in str(error):
            problem = "the row holds a zero byte"
        raise PotatoEvalError(f"{source}, line {line}: {problem}.") from None


def _header_and_body(head: str, delimiter: str, known: Collection[str]) -> tuple[list[str], list[list[str]]]:
    sample: list[Record] = []
    with contextlib.suppress(PotatoEvalError):  # The full reading reports it.
        rows = (row for row in _records(head, "", delimiter=delimiter) if filled(row[1]))
        sample.extend(itertools.islice(rows, SAMPLE_ROWS))
    header, *body = [cells for _, cells in sample[find_header(sample, known) :]] or [[]]
    return header, body


def _fit(head: str, delimiter: str, known: Collection[str]) -> tuple[int, bool, float, int]:
    """A sort key for a delimiter: known columns found, then how many rows match the header's width."""
    header, body = _header_and_body(head, delimiter, known)
    if len(header) < 2:
        return count_known(header, known), False, 0, 0
    even = sum(len(cells) == len(header) for cells in body) / max(len(body), 1)
    return count_known(header, known), True, even, len(header)
