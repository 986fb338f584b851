"""Any file of rows (JSONL, JSON, CSV, TSV, YAML, xlsx or Parquet) as objects with their lines."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.files.decoding import read_text
from pytest_potato_eval.files.jsonrows import json_items, json_object, jsonl_items
from pytest_potato_eval.files.tables import NO_HEADER, column_key, table_rows
from pytest_potato_eval.text import one_line

FORMAT_BY_SUFFIX = {
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "json",
    ".csv": "csv",
    ".tsv": "tsv",
    ".yaml": "yaml",
    ".yml": "yaml",
    ".xlsx": "xlsx",
    ".parquet": "parquet",
}
FORMATS = tuple(dict.fromkeys(FORMAT_BY_SUFFIX.values()))
TABLE_FORMATS = ("csv", "tsv", "xlsx")

# A JSON or YAML document may keep its rows under one of these keys.
LIST_KEYS = ("examples", "rows", "data", "items", "records", "goldens", "cases", "tests")


def format_of(path: str | os.PathLike[str]) -> str:
    suffix = Path(Path(path).name.lower().removesuffix(".gz")).suffix
    if suffix not in FORMAT_BY_SUFFIX:
        raise PotatoEvalError(f"{path}: the name must end in one of {', '.join(FORMAT_BY_SUFFIX)}.")
    return FORMAT_BY_SUFFIX[suffix]


def read_rows(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] = (),
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
    header_line: int | None = None,
    no_header: bool = False,
    list_keys: tuple[str, ...] = LIST_KEYS,
    note: Callable[[str], None] = lambda message: None,
    as_row: Callable[[Any], Any] | None = None,
) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield `(line, row)`. A table's cells are all text, "" when empty; a sheet's line is its row number.

    `columns` are the names that the caller knows, in any case or spacing. They help to find a table's
    header and delimiter, and restrict nothing: match a row's keys to them with `tables.column_key`.
    `note` is told of each line that is skipped although it holds text, such as a title.
    `as_row` is applied to each item of a JSON or YAML list, which then need not be an object.
    """
    source, format = str(path), format or format_of(path)
    known = {column_key(name) for name in columns}
    if no_header and (header_line or format not in TABLE_FORMATS):
        raise PotatoEvalError(f"{source}: --no-header is for CSV, TSV and xlsx, and without --header-line.")
    if format == "parquet":
        from pytest_potato_eval.files.parquet import parquet_rows

        return parquet_rows(path)
    header_line = NO_HEADER if no_header else header_line
    if format == "xlsx":
        from pytest_potato_eval.files.workbook import sheet_records

        records = sheet_records(path, sheet, known=known, note=note)
        return table_rows(records, source, known=known, header_line=header_line, note=note, ragged=True)
    text = read_text(path, encoding=encoding)
    if format in TABLE_FORMATS:
        from pytest_potato_eval.files.delimited import delimited_records

        if header_line:  # What stands above the header need not be valid CSV.
            text = "\n" * (header_line - 1) + "".join(text.split("\n", header_line - 1)[header_line - 1 :])
        usual = "," if format == "csv" else "\t"
        records = delimited_records(text, source, delimiter=delimiter, usual=usual, known=known)
        return table_rows(records, source, known=known, header_line=header_line, note=note)
    items = _items(text, source, format, list_keys)
    return _objects(((line, as_row(item)) for line, item in items) if as_row else items, source)


def read_document(
    path: str | os.PathLike[str], *, format: str | None = None, encoding: str | None = None, having: str = ""
) -> dict[str, Any]:
    """The object that a JSON or YAML file is. It is {} for any other file, or one that lacks `having`."""
    format = format or format_of(path)
    if format not in ("json", "yaml") or not re.search(having, text := read_text(path, encoding=encoding)):
        return {}
    if format == "json":
        return json_object(text, str(path))
    from pytest_potato_eval.files.yaml import parse_yaml

    is_list = re.match(r"(?:#.*\n|\s)*(?:\[|- )", text)
    return found if not is_list and isinstance(found := parse_yaml(text, str(path)), dict) else {}


def _items(text: str, source: str, format: str, keys: tuple[str, ...]) -> Iterable[tuple[int, Any]]:
    if format == "yaml":
        from pytest_potato_eval.files.yaml import parse_yaml_items

        return parse_yaml_items(text, source, keys)
    # A .jsonl file that is really one list, or is pretty-printed, shows it at once.
    if format == "json" or text[:100].lstrip().startswith(("[\n", "[{", "{\n")):
        return json_items(text, source, keys)
    return jsonl_items(text, source)


def _objects(items: Iterable[tuple[int, Any]], source: str) -> Iterator[tuple[int, dict[str, Any]]]:
    for item in items:
        if type(item[1]) is not dict:
            raise PotatoEvalError(
                f"{source}, line {item[0]}: a row must be an object with named fields, "
                f"not {one_line(item[1], 60)}."
            )
        yield item
