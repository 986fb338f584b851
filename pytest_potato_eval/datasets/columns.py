"""Which column of a file becomes which field of an example."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from pytest_potato_eval.files.limits import MAX_COLUMNS
from pytest_potato_eval.files.shape import ShapeError
from pytest_potato_eval.files.tables import column_key

Target = tuple[str, ...]
"""A place in an example, such as `("metadata", "tags", "tier")`."""

# Where a row has several names of one list, the earliest in the list wins.
_INPUTS = ("inputs", "input", "query", "question", "prompt", "instruction", "user_input", "vars")
_REFERENCES = (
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
KNOWN_COLUMNS = (*_INPUTS, *_REFERENCES, *_OUTPUTS, *_IDS, *_CONVENTIONS, *_OWN_FIELDS, "__expected")

_SPELLING = {column_key(name): name for name in _CONVENTIONS}
_DOTTED: dict[str, Target] = {
    "inputs": ("inputs",),
    "referenceoutputs": ("reference_outputs",),
    "metadata": ("metadata",),
    "outputs": ("metadata", "outputs"),
    "tags": ("metadata", "tags"),
}
_LEGACY_EXPECTED = re.compile(r"__expected\d*")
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
    return key in (*map(column_key, _REFERENCES), "answers") or bool(_RIGHT_ANSWER.fullmatch(key))


def holds_list(column: str) -> bool:
    return bool(_LISTS.fullmatch(column_key(column.rpartition(".")[2])))


def map_columns(
    columns: Sequence[str], overrides: Overrides, *, objects: Collection[str] = (), legacy: bool = False
) -> dict[str, Target]:
    """Decide which field of an example each column fills. Only this row's column names are considered.

    `objects` are the columns known to hold something other than a question's options, whatever their names.
    `legacy` is explained in `example_files.read_dataset`.
    """
    if len(columns) > MAX_COLUMNS:
        raise ShapeError(f"the row has {len(columns):,} columns, and the limit is {MAX_COLUMNS:,}")
    plan = _Plan(columns)
    plan.assign(plan.matching(overrides.inputs), ("inputs",), keyed=len(overrides.inputs) > 1)
    plan.assign(
        plan.matching(overrides.reference_outputs),
        ("reference_outputs",),
        keyed=len(overrides.reference_outputs) > 1,
    )
    plan.assign(plan.matching(overrides.outputs), ("metadata", "outputs"), keyed=len(overrides.outputs) > 1)
    plan.assign(plan.matching(overrides.id)[:1], ("id",))
    plan.assign(plan.matching(overrides.split)[:1], ("split",))
    plan.keep_as_metadata(plan.matching(overrides.metadata))

    for field in _OWN_FIELDS:
        if not (field == "split" and overrides.split):
            plan.recognise([field], (field,))
    if not overrides.id:
        plan.recognise(_IDS, ("id",))
    plan.place_dotted()
    expected = _LEGACY_EXPECTED if legacy else PROMPTFOO_EXPECTED
    if any(expected.fullmatch(name) or PROMPTFOO_METADATA.fullmatch(name) for name in columns):
        plan.place_promptfoo(overrides, legacy)
    if not overrides.inputs:
        plan.recognise(["inputs"], ("inputs",))
        # With both a prompt and a question, the target needs both.
        found = plan.matching(_INPUTS) if plan.is_free(("inputs",)) else []
        if found and not legacy and "vars" not in found:
            found += _options([column for column in plan.left if column not in objects])
        plan.assign(found, ("inputs",), keyed=len(found) > 1)
    if not overrides.reference_outputs and plan.is_free(("reference_outputs",)):
        plan.assign(plan.matching(_REFERENCES)[:1] if legacy else _reference(plan), ("reference_outputs",))
    if not overrides.outputs:
        plan.recognise(_OUTPUTS, ("metadata", "outputs"))
        chosen = [column_key(c) for c, target in plan.targets.items() if target == ("reference_outputs",)]
        if not (legacy or overrides.reference_outputs) and any(map(_RIGHT_ANSWER.fullmatch, chosen)):
            plan.recognise(["answer"], ("metadata", "outputs"))
    plan.keep_as_metadata(list(plan.left))
    if plan.is_free(("inputs",)):
        wanted = ", ".join(overrides.inputs or _INPUTS[:5])
        raise ShapeError(
            f"no column holds the inputs: looked for {wanted}, and found {', '.join(columns) or 'none'}. "
            "Rename one, or import with --input COLUMN"
        )
    return {column: plan.targets[column] for column in columns}


def _reference(plan: _Plan) -> list[str]:
    """The column that holds the reference, if there is one. Raises if two could."""
    known = plan.matching(_REFERENCES)[:1]
    if known and column_key(known[0]) not in (*_VAGUE, "reference"):
        return known
    found = [column for column in plan.left if _RIGHT_ANSWER.fullmatch(column_key(column))]
    if known and column_key(known[0]) == "reference":  # Beside reference_answer, it may be a citation.
        found += known
    elif known and not found:
        rivals = (column for column in plan.left if _MAYBE_RIGHT_ANSWER.fullmatch(column_key(column)))
        found = list(dict.fromkeys([*known, *rivals]))
    if len(found) > 1:
        raise ShapeError(
            f"either {found[0]!r} or {found[1]!r} could be the reference. "
            "Rename the right one to reference_outputs, or import with --reference COLUMN"
        )
    # Alpaca's `output` is the reference, unless the row names a model that wrote it.
    is_alpaca = "instruction" in map(column_key, plan.targets) and not plan.matching(["generator", "model"])
    return found or plan.matching(["answers", "output"] if is_alpaca else ["answers"])[:1]


def _options(columns: Sequence[str]) -> list[str]:
    """The columns that hold a multiple-choice question's options: one list, or a series such as A, B, C."""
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


class _Plan:
    """A column mapping under construction: the columns that are placed, and those that are left."""

    def __init__(self, columns: Sequence[str]) -> None:
        self.left = list(columns)
        self.targets: dict[str, Target] = {}

    def matching(self, names: Sequence[str]) -> list[str]:
        """The unplaced columns with these names, in the order of the names. An exact name is preferred."""
        found: list[str] = []
        for name in names:
            key = column_key(name)
            alike = (c for c in self.left if column_key(c) == key and not c.startswith("__"))
            found += [name] if name in self.left else alike
        return list(dict.fromkeys(found))

    def is_free(self, target: Target) -> bool:
        return all(taken[: len(target)] != target for taken in self.targets.values())

    def assign(self, columns: Sequence[str], target: Target, *, keyed: bool = False) -> None:
        for column in columns:
            self.left.remove(column)
            self.targets[column] = (*target, column) if keyed else target

    def recognise(self, names: Sequence[str], target: Target) -> None:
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

    def place_promptfoo(self, overrides: Overrides, legacy: bool) -> None:
        """In promptfoo's CSV, every column without a `__` is a variable of the prompt."""
        expected = [column for column in self.left if _LEGACY_EXPECTED.fullmatch(column)]
        if legacy and not overrides.reference_outputs:
            self.assign(expected, ("reference_outputs",), keyed=len(expected) > 1)
        for column in list(self.left):
            if match := PROMPTFOO_METADATA.fullmatch(column):
                self.assign([column], ("metadata", match[1]))
            elif not column.startswith("__") and not overrides.inputs:
                self.assign([column], ("inputs",), keyed=True)
