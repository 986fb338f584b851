"""A grid of text cells as rows under a header. CSV, TSV and xlsx share these rules."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.text import one_line

Record = tuple[int, list[str]]
"""A line number and its cells."""

SAMPLE_ROWS = 30
NO_HEADER = 0
"""As a `header_line`, it makes every row data, under the names column_1, column_2 and so on."""


def column_key(name: str) -> str:
    """A column's name without case or spacing: "Expected Output" and "expected_output" agree."""
    return re.sub(r"[\s_\-\u200b\ufeff]+", "", name).casefold()


def find_column(columns: Iterable[str], names: Iterable[str]) -> str | None:
    """The column that has the earliest of these names, in any case or spacing."""
    present = {column_key(str(column)): column for column in columns}
    return next((present[key] for key in map(column_key, names) if key in present), None)


def filled(cells: Iterable[str]) -> int:
    """How many of the cells are not blank."""
    return sum(1 for cell in cells if cell.strip())


def count_known(cells: Iterable[str], known: Collection[str]) -> int:
    return sum(column_key(cell) in known for cell in cells if len(cell) < 100)


def find_header(sample: Sequence[Record], known: Collection[str]) -> int:
    """The index of the header row. Rows above it are a title: narrower, or followed by a blank line."""
    widest_above = 0
    for index, (line, cells) in enumerate(sample):
        width = filled(cells)
        set_apart = index > 0 and widest_above == 1 and line > sample[index - 1][0] + 1
        if count_known(cells, known) and (width > widest_above or set_apart):
            return index
        widest_above = max(widest_above, width)
    for index, (_, cells) in enumerate(sample):
        if filled(cells) > 1:
            below = [len(row) > 1 for _, row in sample[index + 1 :]]
            return index if sum(below) * 2 > len(below) else 0
    return 0


def table_rows(
    records: Iterable[Record],
    source: str,
    *,
    known: Collection[str],
    header_line: int | None,
    note: Callable[[str], None],
    ragged: bool = False,
) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row that is not empty, by column. `ragged` rows may stop short of the header, as a sheet's do."""
    rows = (row for row in records if row[0] >= (header_line or 0) and "".join(row[1]).strip())
    sample = list(itertools.islice(rows, SAMPLE_ROWS))
    if not sample:
        return
    if header_line == NO_HEADER:
        width = max(len(cells) for _, cells in sample) if ragged else len(sample[0][1])
        sample.insert(0, (0, [f"column_{index + 1}" for index in range(width)]))
    start = 0 if header_line is not None else find_header(sample, known)
    for line, cells in sample[:start]:
        note(f"Skipped line {line}, above the header: {one_line(' '.join(cells), 60)}")
    line, header = sample[start]
    names = _column_names(header, f"{source}, line {line}")
    unnamed = [name for name, cell in zip(names, header, strict=True) if not cell.strip()]
    needed = max(index for index, cell in enumerate(header, 1) if cell.strip())
    for line, cells in itertools.chain(sample[start + 1 :], rows):
        if cells == header and needed > 1:
            note(f"Skipped line {line}, which repeats the header.")
            continue
        if len(cells) != len(names):
            if filled(cells[len(names) :]) or (len(cells) < needed and not ragged):
                raise PotatoEvalError(_wrong_width_message(source, line, len(cells), len(names), ragged))
            cells = cells + [""] * (len(names) - len(cells))
        row = dict(zip(names, cells, strict=False))
        for name in unnamed:
            if not row[name].strip():
                del row[name]
        yield line, row


def _column_names(header: list[str], place: str) -> list[str]:
    names = [cell.strip() or f"column_{index}" for index, cell in enumerate(header, 1)]
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise PotatoEvalError(f"{place}: two columns are named {name!r}. Rename one.")
        seen.add(name)
    return names


def _wrong_width_message(source: str, line: int, cells: int, columns: int, ragged: bool) -> str:
    fix = "Name every column." if ragged else "Quote a cell that holds the delimiter or a line break."
    return f"{source}, line {line}: the row has {cells} cell(s) and the header has {columns}. {fix}"
