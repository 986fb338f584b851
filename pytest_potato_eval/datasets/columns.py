"""Which column of a file becomes which field of an example."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

from pytest_potato_eval.datasets import cells
from pytest_potato_eval.files import shape
from pytest_potato_eval.files.limits import MAX_COLUMNS
from pytest_potato_eval.files.shape import ShapeError
from pytest_potato_eval.files.tables import column_key
from pytest_potato_eval.outputs.reading import CONTEXT_KEYS

FieldPath = tuple[str, ...]
"""A place in an example, such as `("metadata", "tags", "tier")`."""

# Where a row has several names of one list, the earliest in the list wins.
_INPUTS = ("inputs", "input", "query", "question", "prompt", "instruction", "user_input", "vars")
REFERENCES = (
    *("reference_outputs", "reference_output", "ground_truth", "expected_output", "expected_answer"),
    *("expected", "ideal", "reference", "best_answer", "correct_answer", "answer", "target"),
    *("completion", "chosen"),
)
# These say that they hold the right answer, so they outrank `answer`, which may be a model's.
_RIGHT_ANSWER = re.compile(
    r"(groundtruth|gold|golden|gt|reference|ref|expected|ideal|correct|true|right|target|desired|accepted)"
    r"(answer|output|response|completion)s?|groundtruths?|gold|golden|gt|truth|answerkey"
)
_MAYBE_RIGHT_ANSWER = re.compile(r"references|targets?|answers|(gold|true|groundtruth)labels?")
_VAGUE = ("answer", "target", "completion", "chosen")
_OPTION = re.compile(r"(option|choice|answer|op|ending)([a-j]|\d\d?)|[a-j]")
_OPTION_LISTS = ("choices", "options", "answerchoices", "endings")
_LISTS = re.compile(
    r".*contexts?|passages|documents|groundtruths|references|targets|.*answers|(expected|gold)outputs|"
    + "|".join(_OPTION_LISTS)
)
_OUTPUTS = ("outputs", "actual_output", "response")
_IDS = ("id", "example_id")
_CONVENTIONS = ("category", "source", "tags", "tier", "harvestRule", "agentVersion", "context", "rejected")
_OWN_FIELDS = ("metadata", "split", "split_assigned")
KNOWN_COLUMNS = (*_INPUTS, *REFERENCES, *_OUTPUTS, *_IDS, *_CONVENTIONS, *_OWN_FIELDS, "__expected")

_SPELLING = {column_key(name): name for name in _CONVENTIONS}
_DOTTED: dict[str, FieldPath] = {
    "inputs": ("inputs",),
    "referenceoutputs": ("reference_outputs",),
    "metadata": ("metadata",),
    "outputs": ("metadata", "outputs"),
    "tags": ("metadata", "tags"),
}
# Cells that are matched as words, where a stray space would make another value.
_KEYWORDS = {("id",), ("split",), ("metadata", "tags", "tier")} | {
    ("metadata", key) for key in ("split", "category", "source", "tier")
}
_CONTEXTS = {column_key(name): name for name in (*CONTEXT_KEYS, "reference_contexts") if name != "context"}
_Decoder = Callable[[str, str, int], Any]
PROMPTFOO_EXPECTED = re.compile(r"__expected.*", re.IGNORECASE)
PROMPTFOO_METADATA = re.compile(r"__metadata:(.+?)(\[\])?")


@dataclass(frozen=True, kw_only=True)
class Overrides:
    """Columns that the user named. Several for one field become an object, keyed by column."""

    id: Sequence[str] = ()
    inputs: Sequence[str] = ()
    reference_outputs: Sequence[str] = ()
    outputs: Sequence[str] = ()
    split: Sequence[str] = ()
    metadata: Sequence[str] = ()
    """Columns to keep as metadata, whatever they are called."""
    json: Sequence[str] = ()
    """Columns whose text is JSON."""

    def columns(self) -> list[str]:
        return [name for names in vars(self).values() for name in names]


def has_inputs(columns: Sequence[str]) -> bool:
    return any(column_key(column.partition(".")[0]) in map(column_key, _INPUTS) for column in columns)


def has_reference(columns: Sequence[str]) -> bool:
    return any(names_answer(column.partition(".")[0]) for column in columns)


def names_answer(name: str) -> bool:
    key = column_key(name)
    return key in (*map(column_key, REFERENCES), "answers") or bool(_RIGHT_ANSWER.fullmatch(key))


class DoubtfulReference(ShapeError):
    """It is not certain which column is the reference. An import can settle that with a flag."""


class ColumnMapper:
    """Decides which field of an example each column fills. Only one row's column names are considered."""

    promptfoo_expected = PROMPTFOO_EXPECTED

    def __init__(self, columns: Sequence[str], overrides: Overrides) -> None:
        if len(columns) > MAX_COLUMNS:
            raise ShapeError(f"the row has {len(columns):,} columns, and the limit is {MAX_COLUMNS:,}")
        self.columns, self.overrides = columns, overrides
        self.left = list(columns)
        self.targets: dict[str, FieldPath] = {}

    def map(self, objects: Collection[str] = ()) -> dict[str, FieldPath]:
        """`objects` are the columns known not to hold a question's options, whatever their names."""
        overrides = self.overrides
        for names, target in (
            (overrides.inputs, ("inputs",)),
            (overrides.reference_outputs, ("reference_outputs",)),
            (overrides.outputs, ("metadata", "outputs")),
        ):
            self.assign(self.matching(names), target, keyed=len(names) > 1)
        self.assign(self.matching(overrides.id)[:1], ("id",))
        self.assign(self.matching(overrides.split)[:1], ("split",))
        self.keep_as_metadata(self.matching(overrides.metadata))

        for field in _OWN_FIELDS:
            if not (field == "split" and overrides.split):
                self.recognise([field], (field,))
        if not overrides.id:
            self.recognise(_IDS, ("id",))
        self.place_dotted()
        if any(self.promptfoo_expected.fullmatch(c) or PROMPTFOO_METADATA.fullmatch(c) for c in self.columns):
            self.place_promptfoo()
        if not overrides.inputs:
            self.recognise(["inputs"], ("inputs",))
            # With both a prompt and a question, the target needs both.
            found = self.matching(_INPUTS) if self.is_free(("inputs",)) else []
            if found and "vars" not in found:
                found += self.options([column for column in self.left if column not in objects])
            self.assign(found, ("inputs",), keyed=len(found) > 1)
        if not overrides.reference_outputs and self.is_free(("reference_outputs",)):
            self.assign(self.reference(), ("reference_outputs",))
        if not overrides.outputs:
            self.recognise(_OUTPUTS, ("metadata", "outputs"))
            if not overrides.reference_outputs and self.has_right_answer():
                self.recognise(["answer"], ("metadata", "outputs"))
        self.keep_as_metadata(list(self.left))
        if self.is_free(("inputs",)):
            wanted, there = ", ".join(overrides.inputs or _INPUTS[:5]), ", ".join(self.columns) or "none"
            raise ShapeError(
                f"no column holds the inputs: looked for {wanted}, and found {there}. "
                "Rename one, or import with --input COLUMN"
            )
        return {column: self.targets[column] for column in self.columns}

    def reference(self) -> list[str]:
        """The column that holds the reference, if there is one. Raises if two could."""
        known = self.matching(REFERENCES)[:1]
        if known and column_key(known[0]) not in (*_VAGUE, "reference"):
            return known
        found = [column for column in self.left if _RIGHT_ANSWER.fullmatch(column_key(column))]
        if known and column_key(known[0]) == "reference":  # Beside reference_answer, it may be a citation.
            found += known
        elif known and not found:
            rivals = (column for column in self.left if _MAYBE_RIGHT_ANSWER.fullmatch(column_key(column)))
            found = list(dict.fromkeys([*known, *rivals]))
        if len(found) > 1:
            raise DoubtfulReference(
                f"either {found[0]!r} or {found[1]!r} could be the reference. "
                "Rename the right one to reference_outputs"
            )
        # Alpaca's `output` is the reference, unless the row names a model that wrote it.
        names_a_model = self.matching(["generator", "model"])
        is_alpaca = "instruction" in map(column_key, self.targets) and not names_a_model
        return found or self.matching(["answers", "output"] if is_alpaca else ["answers"])[:1]

    def has_right_answer(self) -> bool:
        """Whether the reference's name says that it is the right answer, so that `answer` is a model's."""
        chosen = (column for column, target in self.targets.items() if target == ("reference_outputs",))
        return any(_RIGHT_ANSWER.fullmatch(column_key(column)) for column in chosen)

    def options(self, columns: Sequence[str]) -> list[str]:
        """The columns of a multiple-choice question's options: one list, or a series such as A, B, C."""
        series: dict[str, dict[str, str]] = {}
        for column in columns:
            if match := _OPTION.fullmatch(key := column_key(column)):
                series.setdefault(match[1] or "", {})[match[2] or key] = column
        found = [column for column in columns if column_key(column) in _OPTION_LISTS]
        for prefix, members in series.items():
            # answer_1 and answer_2 are more often two right answers, or two models' answers.
            starts = ["abc"] if prefix == "answer" else ["ab", "12"]
            if any(members.keys() >= set(start) for start in starts):
                found += members.values()
        return found

    def matching(self, names: Sequence[str]) -> list[str]:
        """The unplaced columns with these names, in the order of the names. An exact name is preferred."""
        found: list[str] = []
        for name in names:
            key = column_key(name)
            alike = (c for c in self.left if column_key(c) == key and not c.startswith("__"))
            found += [name] if name in self.left else alike
        return list(dict.fromkeys(found))

    def is_free(self, target: FieldPath) -> bool:
        return all(taken[: len(target)] != target for taken in self.targets.values())

    def assign(self, columns: Sequence[str], target: FieldPath, *, keyed: bool = False) -> None:
        for column in columns:
            self.left.remove(column)
            self.targets[column] = (*target, column) if keyed else target

    def recognise(self, names: Sequence[str], target: FieldPath) -> None:
        """Place the first column that has one of these names, unless the target is already filled."""
        if target == ("metadata",) or self.is_free(target):
            self.assign(self.matching(names)[:1], target)

    def keep_as_metadata(self, columns: Sequence[str]) -> None:
        for column in columns:
            usual = _SPELLING.get(column_key(column), column)
            clash = usual in self.left or not self.is_free(("metadata", usual))
            self.assign([column], ("metadata", column if clash else usual))

    def place_dotted(self) -> None:
        """`inputs.city` and `tags.tier` are fields of an object."""
        whole = set(self.targets.values()) - {("metadata",)}
        for column in list(self.left):
            head, *rest = (part.strip() for part in column.split("."))
            target = _DOTTED.get(column_key(head))
            if target and rest and all(rest) and target not in whole:
                self.assign([column], (*target, *rest))

    def place_promptfoo(self) -> None:
        """In promptfoo's CSV, every column without a `__` is a variable of the prompt."""
        for column in list(self.left):
            if match := PROMPTFOO_METADATA.fullmatch(column):
                self.assign([column], ("metadata", match[1]))
            elif not column.startswith("__") and not self.overrides.inputs:
                self.assign([column], ("inputs",), keyed=True)


class RowLayout:
    """How to build an example from a row with one set of columns. It is worked out once for each set."""

    mapper = ColumnMapper

    def __init__(self, row: dict[str, Any], overrides: Overrides, source: str, is_table: bool) -> None:
        columns = tuple(row)
        objects = [column for column in columns if _is_not_options(cells.literal(row[column]))]
        self.targets = self.mapper(columns, overrides).map(objects)
        self._source, self._is_table = source, is_table
        whole = {target[0]: column for column, target in self.targets.items() if len(target) == 1}
        self._whole = tuple(map(whole.get, cells.EXPORT_COLUMNS))
        self._nested = [(column, target) for column, target in self.targets.items() if len(target) > 1]
        if not overrides.outputs:  # Evaluators and filters may read a recorded `answer` under its own name.
            answers = (column for column in columns if column_key(column) == "answer")
            self._nested += [
                (c, ("metadata", c)) for c in answers if self.targets[c] == ("metadata", "outputs")
            ]
        self._nested += self.context_aliases()
        self._decoders = self._table_decoders() if is_table else {}
        as_json = set(map(column_key, overrides.json))
        self._decoders |= {column: cells.json_value for column in columns if column_key(column) in as_json}

    def context_aliases(self) -> list[tuple[str, FieldPath]]:
        """A second place for each column of contexts, since evaluators know only the usual spellings."""
        kept = (column for column, target in self.targets.items() if target == ("metadata", column))
        usual = {column: _CONTEXTS.get(column_key(column)) for column in kept}
        return [
            (column, ("metadata", name))
            for column, name in usual.items()
            if name and name not in self.targets
        ]

    def holds_list(self, column: str) -> bool:
        return bool(_LISTS.fullmatch(column_key(column.rpartition(".")[2])))

    def fields(self, row: dict[Any, Any], line: int) -> dict[str, Any]:
        if self._is_table:  # An empty cell is a value that was not given.
            row = {column: cell for column, cell in row.items() if not isinstance(cell, str) or cell.strip()}
        if self._decoders:
            self._decode(row, line)
        name, inputs, reference, metadata, split, assigned = map(row.get, self._whole)
        fields: dict[str, Any] = {
            "id": None if name is None else shape.checked_id(name),
            "inputs": inputs,
            "reference_outputs": reference,
            "metadata": metadata if type(metadata) is dict else shape.checked_metadata(metadata),
            "split": shape.DEFAULT_SPLIT,
        }
        for column, target in self._nested:
            if column in row:
                set_field(fields, target, row[column], column)
        if fields["inputs"] is None:
            named = ", ".join(column for column, target in self.targets.items() if target[0] == "inputs")
            raise ShapeError(f"the row has no inputs: {named} is empty")
        if split is not None or "split" in fields["metadata"]:
            chosen = shape.chosen_split(split, assigned)
            fields["split"], fields["metadata"] = shape.settle_split(chosen, fields["metadata"])
        return fields

    def _decode(self, row: dict[str, Any], line: int) -> None:
        for column, decode in self._decoders.items():
            if isinstance(row.get(column), str):
                row[column] = decode(row[column], self._source, line)

    def _table_decoders(self) -> dict[str, _Decoder]:
        exported = self.targets.keys() >= set(cells.EXPORT_COLUMNS)
        decoders: dict[str, _Decoder] = {}
        for column, target in self.targets.items():
            listed = PROMPTFOO_METADATA.fullmatch(column)
            if target == ("split_assigned",):
                decoders[column] = lambda cell, source, line: cell.strip().lower() not in ("no", "false")
            elif exported and column in cells.EXPORT_COLUMNS:
                decoders[column] = cells.exported_value
            elif target == ("metadata",):
                decoders[column] = cells.metadata_value
            elif target in _KEYWORDS:
                decoders[column] = cells.trimmed
            elif listed and listed[2]:
                decoders[column] = cells.promptfoo_list
            elif column_key(column) in ("inputs", "referenceoutputs", "tags"):
                decoders[column] = cells.structure_or_text
            elif self.holds_list(column):
                decoders[column] = cells.list_or_text
        return decoders


def set_field(fields: dict[str, Any], target: FieldPath, value: Any, column: str) -> None:
    """Set a nested field. No column may silently overwrite another."""
    holder = fields
    for key in target[:-1]:
        if holder.get(key) is None:
            holder[key] = {}
        holder = holder[key]
        if not isinstance(holder, dict):
            break
    if not isinstance(holder, dict) or holder.setdefault(target[-1], value) != value:
        raise ShapeError(f"{column!r} and another column both give {'.'.join(target)}; rename one")


def _is_not_options(value: Any) -> bool:
    """Whether a value under `options` or `choices` is a model's settings or its replies."""
    if isinstance(value, dict):
        return "text" not in value and any(len(key) > 1 for key in value)
    return isinstance(value, list) and any(isinstance(item, dict) and "message" in item for item in value)
