"""Reading a file of labels with the columns item, worker, label and optionally scheme."""

from __future__ import annotations

import functools
import os
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any

from pytest_potato_eval.curation.labels import DEFAULT_SCHEME, Label, LabelError, Scheme, Value, choice_key
from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.files.rows import read_rows
from pytest_potato_eval.files.tables import column_key
from pytest_potato_eval.text import one_line

# Where a file has several names of one column, the earliest wins.
_COLUMNS = {
    "item": ("item", "item_id", "instance_id", "instance", "example_id", "task", "task_id"),
    "worker": ("worker", "worker_id", "annotator", "annotator_id", "rater", "rater_id"),
    "label": ("label", "value", "answer", "rating"),
    "scheme": ("scheme", "schema"),
}


def read_labels(
    path: str | os.PathLike[str],
    schemes: Mapping[str, Scheme],
    scheme: str | None = None,
    *,
    note: Callable[[str], None] = lambda message: None,
    **file_options: Any,
) -> list[Label]:
    """Read a whole file or fail on its first bad row. Rows that name no scheme belong to `scheme`.

    With no `schemes` to check against, every scheme is a choice among the labels that it has.
    """
    reader = _RowReader(schemes, scheme, note)
    known = [name for names in _COLUMNS.values() for name in names]
    labels = []
    for line, row in read_rows(path, columns=known, note=note, **file_options):
        try:
            if label := reader.read(row):
                labels.append(label)
        except LabelError as error:
            stop = "" if str(error).endswith((".", "?")) else "."
            raise PotatoEvalError(f"{path}, line {line}: {error}{stop}") from None
    if not labels:
        raise PotatoEvalError(f"{path} holds no labels.")
    return labels


class _RowReader:
    def __init__(
        self, schemes: Mapping[str, Scheme], default: str | None, note: Callable[[str], None]
    ) -> None:
        self._schemes, self._note = schemes, note
        self._default = default or (next(iter(schemes), DEFAULT_SCHEME) if len(schemes) < 2 else None)
        self._spellings: dict[tuple[str, str], str] = {}
        # A million rows hold few distinct workers and labels, and an item's rows tend to stand together.
        remembered = functools.lru_cache(maxsize=1 << 16, typed=True)
        self._name, self._answer = remembered(_name), remembered(self._parse)

    def read(self, row: dict[str, Any]) -> Label | None:
        """None for an optional question that was left blank."""
        item, worker, label, scheme = cells = tuple(map(row.get, _layout(tuple(row))))
        try:
            item, worker, answer = (
                self._name(item, "item"),
                self._name(worker, "worker"),
                self._answer(scheme, label),
            )
        except TypeError:  # Lists and dicts are not hashable, so lru_cache rejects them.
            nested = next(cell for cell in cells if isinstance(cell, dict | list))
            raise LabelError(f"expected text or a number, not {one_line(nested, 60)}") from None
        return Label(item, worker, *answer) if answer else None

    def _parse(self, scheme: Any, label: Any) -> tuple[str, Value] | None:
        name = _name(scheme, "scheme") if scheme else self._default
        if name is None:
            raise LabelError(
                f"potato.yaml has several schemes ({', '.join(self._schemes)}): add a scheme column, "
                "or name one with --scheme"
            )
        value = self._value(name, label)
        return None if value is None else (name, value)

    def _value(self, name: str, label: Any) -> Value | None:
        if self._schemes and name not in self._schemes:
            raise LabelError(f"potato.yaml has no scheme {name!r}.{did_you_mean(name, self._schemes)}")
        scheme = self._schemes.get(name) or Scheme(name=name)
        if label is None or not str(label).strip():
            if scheme.required:
                raise LabelError("the label is empty")
            return None
        value = scheme.parse(label)
        if self._schemes:
            return value
        first = self._spellings.setdefault((name, choice_key(str(value))), str(value))
        if first != value:
            self._note(f"Read the label {one_line(value, 40)!r} as {one_line(first, 40)!r}.")
        return first


@functools.lru_cache(maxsize=64)
def _layout(columns: tuple[str, ...]) -> tuple[str, ...]:
    """The column names that the row uses for item, worker, label and scheme."""
    present = {column_key(str(column)): column for column in columns}
    layout = []
    for field, names in _COLUMNS.items():
        found = next((present[key] for key in map(column_key, names) if key in present), None)
        if found is None and field != "scheme":
            raise LabelError(
                f"there is no {field!r} among {one_line(', '.join(map(str, columns)), 100) or 'its fields'}. "
                "A label needs item, worker and label"
            )
        layout.append(found or field)
    return tuple(layout)


def _name(value: Any, what: str) -> str:
    if type(value) is str and (text := value.strip()):
        return unicodedata.normalize("NFC", text) if what == "worker" else text
    if type(value) is int or (type(value) is float and value.is_integer()):
        return str(int(value))
    if value is None or type(value) is str:
        raise LabelError(f"the {what} is empty")
    raise LabelError(f"the {what} must be text or a whole number, not {one_line(value, 60)}")
