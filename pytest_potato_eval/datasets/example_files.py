"""Reading examples from a user's file or from JSON objects."""

from __future__ import annotations

import contextlib
import functools
import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pytest_potato_eval.datasets import benchmarks, cells, promptfoo
from pytest_potato_eval.datasets.columns import (
    KNOWN_COLUMNS,
    PROMPTFOO_EXPECTED,
    PROMPTFOO_METADATA,
    Overrides,
    Target,
    holds_list,
    map_columns,
    names_answer,
)
from pytest_potato_eval.datasets.reshaping import Rows, joined, lifted
from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.files import shape
from pytest_potato_eval.files.rows import FORMAT_BY_SUFFIX, LIST_KEYS, TABLE_FORMATS, format_of, read_rows
from pytest_potato_eval.files.tables import column_key
from pytest_potato_eval.jsonvalues import digest, gc_paused
from pytest_potato_eval.outputs.reading import CONTEXT_KEYS
from pytest_potato_eval.records import Example
from pytest_potato_eval.text import some

DATASET_SUFFIXES = (*FORMAT_BY_SUFFIX, ".gz")

# Cells that are matched as words, where a stray space would make another value.
_KEYWORDS = {("id",), ("split",), ("metadata", "tags", "tier")} | {
    ("metadata", key) for key in ("split", "category", "source", "tier")
}
_ANSWER_LIKE = ("label", "solution", "output", "finalresponse", "finalanswer")
_CONTEXTS = {column_key(name): name for name in (*CONTEXT_KEYS, "reference_contexts") if name != "context"}
_VERSION_FILE = re.compile(r"v\d{4,}\.jsonl")
_STORED_COLUMNS = shape.FIELDS - {"split_assigned"}
_LEAK_SAMPLE = 1000
_Decoder = Callable[[str, str, int], Any]


@dataclass
class Imported:
    """A file's examples, and how they were read."""

    examples: list[Example] = field(default_factory=list)
    unnamed: list[int] = field(default_factory=list)
    """The indexes of the examples that had no id in the file, and got a generated one."""
    mapping: list[tuple[str, str]] = field(default_factory=list)
    """Each column, and the field that it became."""
    notes: list[str] = field(default_factory=list)
    may_differ_from_legacy: bool = False
    """False only if the first release is sure to read the file alike, which saves reading it twice."""

    def leak_warnings(self) -> list[str]:
        """A warning, if the inputs of some example appear to give its answer away."""
        for example in self.examples[:: len(self.examples) // _LEAK_SAMPLE + 1]:
            if path := next(_leaks(example.inputs, example.reference_outputs, "inputs"), None):
                return [
                    f"Warning: {path} of the example {example.id} appears to hold its answer, and the target "
                    "would see it. Move it out of the inputs. On import, --reference takes a dotted path."
                ]
        return []


def _leaks(value: Any, reference: Any, path: str) -> Iterator[str]:
    if isinstance(value, dict):
        for key, item in value.items():
            same = reference is None or item == reference or reference in ([item], str(item))
            if same and item not in (None, "") and (names_answer(key) or column_key(key) in _ANSWER_LIKE):
                yield f"{path}.{key}"
            yield from _leaks(item, reference, f"{path}.{key}")
    elif isinstance(value, list) and value and isinstance(last := value[-1], dict):
        # Earlier items are left alone, since they are often worked examples.
        if last.get("role", last.get("from")) in ("assistant", "gpt"):
            yield f"the last message in {path}"
        yield from _leaks(last, reference, f"{path}.{len(value) - 1}")


def read_examples(path: str | os.PathLike[str]) -> list[Example]:
    """The examples of a file, with its columns recognised by name."""
    return read_dataset(path).examples


def read_dataset(
    path: str | os.PathLike[str],
    overrides: Overrides | None = None,
    *,
    join: str | os.PathLike[str] | None = None,
    legacy: bool = False,
    **file_options: Any,
) -> Imported:
    """Read a whole file or fail on its first bad row. `file_options` are those of `files.rows.read_rows`.

    `join` is a second file, whose columns are added by id. `legacy` reads as the first release did, mistakes
    included. Baselines of that release depend on it, so what it gives must never change.
    """
    overrides, source, imported = overrides or Overrides(), str(path), Imported()
    format, encoding = file_options.get("format") or format_of(path), file_options.get("encoding")
    is_table = format in TABLE_FORMATS
    # Only its name tells a store's version from an export, in which a bare `test` is a chosen split.
    is_version = not legacy and _VERSION_FILE.fullmatch(Path(path).name)
    layouts: dict[tuple[str, ...], _Layout] = {}
    is_reference: dict[str, bool] = {}
    known = [*KNOWN_COLUMNS, *overrides.columns()]
    paths = [] if legacy else [name for name in overrides.columns() if "." in name]
    untranslated: dict[str, list[int]] = defaultdict(list)
    default_test = functools.cache(lambda: promptfoo.default_test(path, format, encoding))
    may_be_packed = functools.cache(benchmarks.may_need_unpacking)
    has_assertions = functools.cache(
        lambda columns: "assert" in columns or any(map(PROMPTFOO_EXPECTED.fullmatch, columns))
    )

    def build(row: dict[str, Any], line: int) -> Iterator[dict[str, Any]]:
        checks, given = [], row
        if is_version and row.keys() == _STORED_COLUMNS:
            row = {**row, "split_assigned": False}
        if not legacy and ("vars" in row or "assert" in row) and default_test():
            row = promptfoo.with_defaults(row, default_test())
        if not legacy and has_assertions(tuple(row)):
            checks = promptfoo.checks_of(row)
        if paths:
            row = lifted(row, paths)
        is_packed = not (legacy or overrides.inputs) and may_be_packed(tuple(row))
        imported.may_differ_from_legacy |= bool(checks or is_packed or row is not given)
        for part in benchmarks.unpack(row) if is_packed else (row,):
            if (layout := layouts.get(columns := tuple(part))) is None:
                layout = layouts[columns] = _Layout(part, overrides, source, is_table, legacy)
                _check_references(layout.targets, is_reference)
                with contextlib.suppress(shape.ShapeError):  # The first release refused such a file.
                    first = _Layout(part, overrides, source, is_table, legacy=True)
                    imported.may_differ_from_legacy |= vars(layout) != vars(first)
            fields = layout.fields(part, line)
            for name in _add_checks(fields, checks) if checks else ():
                untranslated[name].append(line)
            yield fields

    with gc_paused():
        note, keys = imported.notes.append, LIST_KEYS if legacy else (*LIST_KEYS, "eval_cases", "evalCases")
        columns = known if legacy else [*known, *benchmarks.CONVERSATION_COLUMNS]
        rows: Rows = read_rows(path, columns=columns, note=note, list_keys=keys, **file_options)
        if join:
            others = read_rows(join, columns=known, note=note, encoding=encoding)
            rows = joined(
                rows, source, others, str(join), overrides.id or ("id", "question_id", "example_id"), note
            )
        _collect(rows, build, imported, f"{source}, line")
    imported.notes += [
        f"Warning: promptfoo's {name.removeprefix(promptfoo.UNTRANSLATED)} assertion is not translated and "
        f"is never run ({source}, line {some(list(map(str, lines)))}). example_checks reports an error "
        f"there, until you rewrite it or register an evaluator named {name}."
        for name, lines in untranslated.items()
    ]
    if not imported.examples:
        raise PotatoEvalError(f"{source} holds no examples.")
    pairs = ((column, ".".join(to)) for layout in layouts.values() for column, to in layout.targets.items())
    imported.mapping = list(dict.fromkeys(pairs))
    _check_named_columns(overrides, [column for column, _ in imported.mapping], source)
    return imported


def examples_from_json(objects: Any) -> list[Example]:
    """A list of JSON objects in the example shape as examples, with ids made where they have none."""
    if not isinstance(objects, list):
        raise PotatoEvalError("Expected a list of examples.")
    imported = Imported()
    _collect(enumerate(objects, 1), lambda row, _: [shape.checked_example(row)], imported, "Example")
    return imported.examples


def _collect(
    rows: Iterable[tuple[int, Any]],
    build: Callable[[Any, int], Iterable[dict[str, Any]]],
    into: Imported,
    place: str,
) -> None:
    examples = into.examples
    lines: dict[str, int] = {}
    for line, row in rows:
        try:
            for fields in build(row, line):
                if (name := fields["id"]) is None:
                    fields["id"] = shape.made_id(fields["inputs"], fields["reference_outputs"])
                    into.unnamed.append(len(examples))
                elif name in lines:
                    unit = place.rpartition(" ")[2].lower()
                    raise shape.ShapeError(f"duplicate id {name!r}, first used at {unit} {lines[name]}")
                else:
                    lines[name] = line
                examples.append(Example(**fields))
        except shape.ShapeError as error:
            raise PotatoEvalError(f"{place} {line}: {error}.") from None
    _number_duplicate_ids(examples, into.unnamed, lines)


def _add_checks(fields: dict[str, Any], checks: list[dict[str, Any]]) -> set[str]:
    """Give an example its translated assertions, and return the names of those that were not translated."""
    fields["metadata"] = dict(fields["metadata"])  # YAML aliases let rows share one object.
    _place(fields, ("metadata", "checks"), checks, "assert")
    equal = [
        check["reference"] for check in checks if check["name"] == "exact_match" and "negate" not in check
    ]
    if fields["reference_outputs"] is None and len(equal) == 1:
        fields["reference_outputs"] = equal[0]
    return {check["name"] for check in checks if check["name"].startswith(promptfoo.UNTRANSLATED)}


def _is_not_options(value: Any) -> bool:
    """Whether a value under `options` or `choices` is a model's settings or its replies."""
    if isinstance(value, dict):
        return "text" not in value and any(len(key) > 1 for key in value)
    return isinstance(value, list) and any(isinstance(item, dict) and "message" in item for item in value)


def _check_references(targets: dict[str, Target], is_reference: dict[str, bool]) -> None:
    """Refuse a column that would be the reference in some rows and metadata in others.

    Next to `ground_truth`, a column named `answer` is a model's output. It must not become the reference in
    the rows that lack `ground_truth`.
    """
    for column, target in targets.items():
        here = target[0] == "reference_outputs"
        if is_reference.setdefault(column, here) != here:
            raise shape.ShapeError(
                f"{column!r} would be the reference in some rows and metadata in others. "
                "Give all rows the same columns, or import with --reference COLUMN"
            )


def _check_named_columns(overrides: Overrides, columns: list[str], source: str) -> None:
    present = set(map(column_key, columns))
    for name in overrides.columns():
        if column_key(name) not in present:
            raise PotatoEvalError(f"{source} has no column {name!r}.{did_you_mean(name, columns)}")


class _Layout:
    """How to build an example from a row with one set of columns. It is worked out once for each set."""

    def __init__(
        self, row: dict[str, Any], overrides: Overrides, source: str, is_table: bool, legacy: bool
    ) -> None:
        columns = tuple(row)
        objects = [column for column in columns if _is_not_options(cells.literal(row[column]))]
        self.targets = map_columns(columns, overrides, objects=objects, legacy=legacy)
        self._source, self._is_table = source, is_table
        whole = {target[0]: column for column, target in self.targets.items() if len(target) == 1}
        self._whole = tuple(map(whole.get, cells.EXPORT_COLUMNS))
        self._nested = [(column, target) for column, target in self.targets.items() if len(target) > 1]
        if not overrides.outputs:  # Evaluators and filters may read a recorded `answer` under its own name.
            answers = (column for column in columns if column_key(column) == "answer")
            self._nested += [
                (c, ("metadata", c)) for c in answers if self.targets[c] == ("metadata", "outputs")
            ]
        for column, target in () if legacy else self.targets.items():  # Evaluators know only these spellings.
            usual = _CONTEXTS.get(column_key(column))
            if usual and target == ("metadata", column) and usual not in columns:
                self._nested.append((column, ("metadata", usual)))
        exported = set(cells.EXPORT_COLUMNS) <= set(columns)
        self._decoders = self._table_decoders(exported) if is_table else {}
        if is_table and not legacy:
            self._decoders = dict.fromkeys(filter(holds_list, columns), cells.list_or_text) | self._decoders
        as_json = set(map(column_key, overrides.json))
        self._decoders |= {column: cells.json_value for column in columns if column_key(column) in as_json}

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
                _place(fields, target, row[column], column)
        if fields["inputs"] is None:
            named = ", ".join(column for column, target in self.targets.items() if target[0] == "inputs")
            raise shape.ShapeError(f"the row has no inputs: {named} is empty")
        if split is not None or "split" in fields["metadata"]:
            chosen = shape.chosen_split(split, assigned)
            fields["split"], fields["metadata"] = shape.settle_split(chosen, fields["metadata"])
        return fields

    def _decode(self, row: dict[str, Any], line: int) -> None:
        for column, decode in self._decoders.items():
            if isinstance(row.get(column), str):
                row[column] = decode(row[column], self._source, line)

    def _table_decoders(self, exported: bool) -> dict[str, _Decoder]:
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
        return decoders


def _place(fields: dict[str, Any], target: Target, value: Any, column: str) -> None:
    """Set a nested field. No column may silently overwrite another."""
    holder = fields
    for key in target[:-1]:
        if holder.get(key) is None:
            holder[key] = {}
        holder = holder[key]
        if not isinstance(holder, dict):
            break
    if not isinstance(holder, dict) or holder.setdefault(target[-1], value) != value:
        raise shape.ShapeError(f"{column!r} and another column both give {'.'.join(target)}; rename one")


def _number_duplicate_ids(examples: list[Example], unnamed: Sequence[int], taken: Collection[str]) -> None:
    """Add -2, -3 and so on to generated ids that collide. `unnamed` holds the indexes of those examples.

    The numbers follow the examples' content, so reordering the file does not change them.
    """
    ids = {examples[index].id for index in unnamed}
    if len(ids) == len(unnamed) and ids.isdisjoint(taken):
        return
    groups = defaultdict(list)
    for index in unnamed:
        groups[examples[index].id].append(index)
    for base, group in groups.items():
        if len(group) == 1 and base not in taken:
            continue
        group.sort(key=lambda index: (metadata_digest(examples[index]), examples[index].split))
        numbered = (f"{base}-{number}" for number in range(2, len(group) + len(taken) + 2))
        free = (name for names in ([base], numbered) for name in names if name not in taken)
        for index, name in zip(group, free, strict=False):
            examples[index] = replace(examples[index], id=name)


def metadata_digest(example: Example) -> str:
    """A hash of the metadata that tells apart examples with equal inputs. Outputs and split are left out."""
    return digest({key: value for key, value in example.metadata.items() if key not in ("outputs", "split")})
