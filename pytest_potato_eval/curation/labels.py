"""Labels: the schemes that say what annotators are asked, the stored labels, and reading a file of them.

A file has the columns item, worker, label and optionally scheme.
"""

from __future__ import annotations

import functools
import math
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pytest_potato_eval.config import Config
from pytest_potato_eval.errors import NotFoundError, PotatoEvalError, did_you_mean
from pytest_potato_eval.files.rows import read_rows
from pytest_potato_eval.files.tables import find_column
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.store import Store
from pytest_potato_eval.text import as_text, one_line

DEFAULT_SCHEME = "label"
Value = str | float

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_OWN_KEYS = {"choices": "choice", "min": "number", "max": "number"}

_COLLECTION = "review-labels"

# Where a file has several names of one column, the earliest wins.
_COLUMNS = {
    "item": ("item", "item_id", "instance_id", "instance", "example_id", "task", "task_id"),
    "worker": ("worker", "worker_id", "annotator", "annotator_id", "rater", "rater_id"),
    "label": ("label", "value", "answer", "rating"),
    "scheme": ("scheme", "schema"),
}


class LabelError(PotatoEvalError):
    """What is wrong with one label. The caller adds where it came from."""


@dataclass(frozen=True, kw_only=True)
class Scheme:
    name: str
    type: str = "choice"
    question: str = ""
    choices: tuple[str, ...] = ()
    """Empty for a scheme that is not in potato.yaml, which accepts any label."""
    min: float | None = None
    max: float | None = None
    required: bool = True

    def parse(self, given: Any) -> Value:
        """The label to store for what a person typed or a file holds."""
        text = as_text(plain_number(given) if isinstance(given, float) else given).strip()
        if self.type == "number":
            return self._number(text)
        if not self.choices:
            return text.replace("\r\n", "\n")
        if (choice := self._spellings.get(choice_key(text))) is None:
            raise LabelError(
                f"{one_line(text, 60)!r} is not a choice of {self.name} ({', '.join(self.choices)})"
            )
        return choice

    @functools.cached_property
    def _spellings(self) -> dict[str, str]:
        return {choice_key(choice): choice for choice in self.choices}

    def _number(self, text: str) -> float:
        if not _NUMBER.fullmatch(text) or not math.isfinite(number := float(text)):
            raise LabelError(f"{self.name} takes a number such as 3 or 0.5, not {one_line(text, 60)!r}")
        if self.min is not None and number < self.min:
            raise LabelError(f"{self.name} is at least {self.min}, not {text}")
        if self.max is not None and number > self.max:
            raise LabelError(f"{self.name} is at most {self.max}, not {text}")
        return plain_number(number)


def plain_number(number: float) -> float:
    """4 and 4.0 are one label, written 4."""
    return int(number) if float(number).is_integer() and abs(number) < 2**53 else number


def choice_key(text: str) -> str:
    """Normalise a choice for matching, since spreadsheets turn `true` into TRUE and 1 into 1.0."""
    return re.sub(r"^(-?\d+)\.0+$", r"\1", " ".join(unicodedata.normalize("NFKC", text).split()).casefold())


def configured_schemes(config: Config) -> dict[str, Scheme]:
    settings = config.section("review").get("schemes", {})
    return {
        name: _scheme(name, fields, f"{config.path}: review.schemes.{name}")
        for name, fields in settings.items()
    }


def _scheme(name: str, fields: Mapping[str, Any], where: str) -> Scheme:
    kind = fields["type"]
    for key, owner in _OWN_KEYS.items():
        if key in fields and kind != owner:
            raise PotatoEvalError(f"{where}: {key} belongs to a {owner} scheme, and this one is {kind}.")
    choices = tuple(as_text(choice).strip() for choice in fields.get("choices", ()))
    if kind == "choice" and not choices:
        raise PotatoEvalError(f"{where}: a choice scheme needs its choices, as in choices: [good, bad].")
    if len(set(map(choice_key, choices))) < len(choices):
        raise PotatoEvalError(f"{where}: two choices are the same, or differ only in case.")
    if fields.get("min", -math.inf) > fields.get("max", math.inf):
        raise PotatoEvalError(f"{where}: min is above max.")
    return Scheme(**{"required": kind != "text", **fields, "name": name, "choices": choices})


class Label(NamedTuple):
    item: str
    """The id of an instance in the review queue, or of an example."""
    annotator: str
    scheme: str
    value: Value
    at: str | None = None
    seconds: float | None = None
    """The time spent on the instance as a whole. An imported label has neither this nor `at`."""


def stored_labels(store: Store) -> list[Label]:
    return store.collections.records(_COLLECTION, lambda row: Label(**row))


def put_labels(store: Store, labels: Sequence[Label]) -> int:
    """Store labels, replacing earlier ones with the same item, annotator and scheme. Return how many.

    Importing a file twice therefore changes nothing, while repeated labels within one file are all kept.
    """
    given = {label[:3] for label in labels}
    with store.collections.edit(_COLLECTION) as rows:
        with store.collections.checking(_COLLECTION):
            kept = [row for row in rows if (row["item"], row["annotator"], row["scheme"]) not in given]
        replaced = len(rows) - len(kept)
        rows[:] = kept
        rows.extend({k: v for k, v in label._asdict().items() if v is not None} for label in labels)
    return replaced


def labels_by_scheme(project: Project) -> dict[Scheme, list[Label]]:
    """Every scheme that potato.yaml or a stored label names, with its labels as the scheme now reads them."""
    schemes = configured_schemes(project.config)
    groups = group_by_scheme(stored_labels(project.store))
    found = {
        scheme: [_reread(label, scheme) for label in groups.pop(name, [])] for name, scheme in schemes.items()
    }
    return found | {Scheme(name=name, required=False): labels for name, labels in groups.items()}


def comments(project: Project, scheme: str) -> list[Label]:
    """What annotators wrote under one free-text scheme, oldest first. Each `value` is text."""
    groups = labels_by_scheme(project)
    schemes = {known.name: known for known in groups}
    if (found := schemes.get(scheme)) is None:
        raise NotFoundError(f"There is no label scheme {scheme!r}.{did_you_mean(scheme, schemes)}")
    if found.type == "number" or found.choices:
        raise PotatoEvalError(f"The scheme {scheme!r} is a {found.type}, not free text.")
    return [label._replace(value=str(label.value)) for label in groups[found]]


def group_by_scheme(labels: Iterable[Label]) -> dict[str, list[Label]]:
    groups: dict[str, list[Label]] = {}
    for label in labels:
        groups.setdefault(label.scheme, []).append(label)
    return groups


def _reread(label: Label, scheme: Scheme) -> Label:
    """Parse a stored label under the scheme's current definition. A choice since removed still counts."""
    unbounded = Scheme(name=scheme.name, type=scheme.type)
    for reader in (scheme, unbounded):
        try:
            value = reader.parse(label.value)
        except LabelError:
            continue
        return label if value == label.value else label._replace(value=value)
    raise PotatoEvalError(
        f"potato.yaml makes {scheme.name!r} a number, but {label.annotator} labelled {label.item} "
        f"{label.value!r:.60}. Give the new scheme another name."
    )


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

    def _parse(self, named: Any, label: Any) -> tuple[str, Value] | None:
        """The scheme's name and the label's value, from a row's cells."""
        name = _name(named, "scheme") if named else self._default
        if name is None:
            raise LabelError(
                f"potato.yaml has several schemes ({', '.join(self._schemes)}): add a scheme column, "
                "or name one with --scheme"
            )
        if self._schemes and name not in self._schemes:
            raise LabelError(f"potato.yaml has no scheme {name!r}.{did_you_mean(name, self._schemes)}")
        scheme = self._schemes.get(name) or Scheme(name=name)
        if label is None or not str(label).strip():
            if scheme.required:
                raise LabelError("the label is empty")
            return None
        value = scheme.parse(label)
        if self._schemes:
            return name, value
        first = self._spellings.setdefault((name, choice_key(str(value))), str(value))
        if first != value:
            self._note(f"Read the label {one_line(value, 40)!r} as {one_line(first, 40)!r}.")
        return name, first


@functools.lru_cache(maxsize=64)
def _layout(columns: tuple[str, ...]) -> tuple[str, ...]:
    """The column names that the row uses for item, worker, label and scheme."""
    layout = []
    for field, names in _COLUMNS.items():
        found = find_column(columns, names)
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
