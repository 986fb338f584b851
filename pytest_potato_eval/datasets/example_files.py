"""Reading examples from a user's file or from JSON objects."""

from __future__ import annotations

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
    DoubtfulReference,
    FieldPath,
    Overrides,
    RowLayout,
    names_answer,
    set_field,
)
from pytest_potato_eval.datasets.pydantic_cases import CaseFile
from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.files import shape
from pytest_potato_eval.files.rows import (
    FORMAT_BY_SUFFIX,
    LIST_KEYS,
    TABLE_FORMATS,
    format_of,
    read_document,
    read_rows,
)
from pytest_potato_eval.files.tables import column_key
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.records import Example
from pytest_potato_eval.records.experiments import CURRENT
from pytest_potato_eval.text import plural, some, warning

DATASET_SUFFIXES = (*FORMAT_BY_SUFFIX, ".gz")

_ANSWER_LIKE = ("label", "solution", "output", "finalresponse", "finalanswer")
_VERSION_FILE = re.compile(r"v\d{4,}\.jsonl")
_STORED_COLUMNS = shape.FIELDS - {"split_assigned"}
_LEAK_SAMPLE = 1000
_HAS_SETTINGS = r"""(defaultTest|tests|cases|scenarios)["']?\s*:"""

Rows = Iterable[tuple[int, dict[str, Any]]]
_Build = Callable[[Any, int], Iterable[dict[str, Any]]]


@dataclass
class Imported:
    """A file's examples, and how they were read."""

    examples: list[Example] = field(default_factory=list)
    unnamed: list[int] = field(default_factory=list)
    """The indexes of the examples that had no id in the file, and got a generated one."""
    mapping: list[tuple[str, str]] = field(default_factory=list)
    """Each column, and the field that it became."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """What every run on the file must be told, and not only its import."""
    reading: str | None = None
    """One of `READINGS`, or None if the examples come from no file."""
    has_cases: bool = False
    """Whether the file is pydantic-evals', whose cases every release before 0.2.0 gave generated ids."""

    def leak_warnings(self) -> list[str]:
        """A warning, if the inputs of some example appear to give its answer away."""
        for example in self.examples[:: len(self.examples) // _LEAK_SAMPLE + 1]:
            if path := next(_leaks(example.inputs, example.reference_outputs, "inputs"), None):
                return [
                    warning(
                        f"{path} of the example {example.id} appears to hold its answer, and the target "
                        "would see it. Move it out of the inputs. On import, --reference takes a dotted path."
                    )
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
    path: str | os.PathLike[str], overrides: Overrides | None = None, **options: Any
) -> Imported:
    """Read a whole file or fail on its first bad row. `overrides` is None where no flags can be given.

    `options` are those of `files.rows.read_rows`, and `join`: a second file, whose columns are added by id.
    """
    return FileReader(path, overrides, options).read()


class FileReader:
    """One reading of one file. Its arguments are those of `read_dataset`."""

    layout = RowLayout
    list_keys: tuple[str, ...] = (*LIST_KEYS, "eval_cases", "evalCases")
    packed_columns: tuple[str, ...] = benchmarks.CONVERSATION_COLUMNS

    def __init__(
        self, path: str | os.PathLike[str], overrides: Overrides | None, options: dict[str, Any]
    ) -> None:
        self._source, self._overrides, self._options = str(path), overrides or Overrides(), dict(options)
        self._remedy = ", or import with --reference COLUMN" if overrides else ""
        self._is_table = (options.get("format") or format_of(path)) in TABLE_FORMATS
        # Only its name tells a store's version from an export, in which a bare `test` is a chosen split.
        self._is_version = _VERSION_FILE.fullmatch(Path(path).name)
        self._paths = [name for name in self._overrides.columns() if "." in name]
        self._defaults: dict[str, Any] = {}
        self._cases: CaseFile | None = None
        self._layouts: dict[tuple[str, ...], RowLayout] = {}
        self._is_reference: dict[str, bool] = {}
        self._problems: list[str] = []
        """What the row being read holds that will not be run."""
        self._places: dict[str, list[tuple[str, int]]] = defaultdict(list)

    def read(self) -> Imported:
        source, imported = self._source, Imported(reading=CURRENT)
        known = [*KNOWN_COLUMNS, *self._overrides.columns()]
        note, join = imported.notes.append, self._options.pop("join", None)
        read = functools.partial(
            read_rows, columns=[*known, *self.packed_columns], note=note, list_keys=self.list_keys
        )
        try:
            config = self.settings(imported)
        except shape.ShapeError as error:
            raise PotatoEvalError(f"{source}: {error}.") from None
        rows: Rows = read(source, **self._options, as_row=_as_entry if config else None)
        if join:
            others = read_rows(join, columns=known, note=note, encoding=self._options.get("encoding"))
            ids = self._overrides.id or ("id", "question_id", "example_id")
            rows = _joined(rows, source, others, str(join), ids, note)
        files = self._test_files(rows, read) if config else [(source, rows)]
        _collect(
            ((f"{name}, line", own, functools.partial(self._build, name)) for name, own in files), imported
        )
        if not imported.examples:
            raise PotatoEvalError(f"{source} holds no examples.")
        for problem, places in self._places.items():
            file, lines = places[0][0], [str(line) for name, line in places if name == places[0][0]]
            elsewhere = ", and other files" if len(lines) < len(places) else ""
            imported.warnings.append(warning(f"{problem} ({file}, line {some(lines)}{elsewhere})."))
        pairs = ((c, ".".join(to)) for layout in self._layouts.values() for c, to in layout.targets.items())
        imported.mapping = list(dict.fromkeys(pairs))
        _check_named_columns(self._overrides, [column for column, _ in imported.mapping], source)
        return imported

    def settings(self, imported: Imported) -> bool:
        """Take what the file has beside its rows. Returns whether it names other files of tests."""
        source, encoding = self._source, self._options.get("encoding")
        document = functools.partial(
            read_document, source, format=self._options.get("format"), encoding=encoding
        )
        try:
            config = document(having=_HAS_SETTINGS)
        except PotatoEvalError as error:
            document(having="defaultTest")  # Its assertions must not be lost, so this raises again.
            config = {}
            imported.warnings.append(
                warning(f"only the file's rows were read, and none of its settings: {error}")
            )
        self._defaults = promptfoo.default_test(config, Path(source), encoding)
        if config.get("scenarios") and config.keys() & {"prompts", "providers", "tests"}:
            if "tests" not in config:
                raise shape.ShapeError("promptfoo's scenarios are not read. Write their tests under `tests`")
            imported.warnings.append(warning(f"the scenarios in {source} are not read, so none is run."))
        cases = CaseFile(config, source)
        self._cases, imported.has_cases = cases if cases.fits else None, cases.fits
        imported.warnings += cases.warnings
        return promptfoo.names_files(config)

    def _test_files(self, entries: Rows, read: Callable[..., Rows]) -> Iterator[tuple[str, Rows]]:
        """A config's own tests, and those of each file that it names."""
        for line, entry in entries:
            # Where `tests` is not a list, the whole config is the one entry.
            if (name := promptfoo.path_in(entry.get("tests", entry))) is None:
                yield self._source, [(line, entry)]
                continue
            name, _, sheet = name.partition("#") if ".xlsx#" in name else (name, "", "")
            try:
                paths = promptfoo.files_named(name, Path(self._source), "tests")
            except shape.ShapeError as error:
                raise PotatoEvalError(f"{self._source}: {error}.") from None
            for path in paths:
                yield str(path), read(path, encoding=self._options.get("encoding"), sheet=sheet or None)

    def unpack(self, row: dict[str, Any]) -> tuple[Iterable[dict[str, Any]], list[dict[str, Any]]]:
        """A row of a known format as one plain row for each example, and the checks that they share."""
        checks: list[dict[str, Any]] = []
        if self._is_version and row.keys() == _STORED_COLUMNS:
            row = {**row, "split_assigned": False}
        if self._defaults and ("vars" in row or "assert" in row):
            row = promptfoo.with_defaults(row, self._defaults)
        if self._cases:
            flags = self._overrides
            row, checks = self._cases.unpack(row, not (flags.id or flags.inputs or flags.reference_outputs))
        elif promptfoo.has_assertions(tuple(row)):
            checks, self._problems = promptfoo.checks_of(row)
        if "vars" in row:
            self._problems += promptfoo.not_applied(row)
        row = _lifted(row, self._paths)
        is_packed = not self._overrides.inputs and benchmarks.may_need_unpacking(tuple(row))
        return benchmarks.unpack(row) if is_packed else (row,), checks

    def _build(self, source: str, row: dict[str, Any], line: int) -> Iterator[dict[str, Any]]:
        if source != self._source:
            row = promptfoo.as_test(row, format_of(source) in TABLE_FORMATS)
        parts, checks = self.unpack(row)
        if self._problems:
            for problem in dict.fromkeys(self._problems):
                self._places[problem].append((source, line))
            self._problems = []
        for part in parts:
            if (layout := self._layouts.get(columns := tuple(part))) is None:
                try:
                    layout = self.layout(part, self._overrides, self._source, self._is_table)
                    _check_references(layout.targets, self._is_reference)
                except DoubtfulReference as doubt:
                    raise shape.ShapeError(f"{doubt}{self._remedy}") from None
                self._layouts[columns] = layout
            fields = layout.fields(part, line)
            if checks:
                _add_checks(fields, checks)
            yield fields


def _as_entry(item: Any) -> Any:
    return {"path": item} if isinstance(item, str) else item


def examples_from_json(objects: Any) -> list[Example]:
    """A list of JSON objects in the example shape as examples, with ids made where they have none."""
    if not isinstance(objects, list):
        raise PotatoEvalError("Expected a list of examples.")
    imported = Imported()
    _collect([("Example", enumerate(objects, 1), lambda row, _: [shape.checked_example(row)])], imported)
    return imported.examples


def _collect(parts: Iterable[tuple[str, Rows, _Build]], into: Imported) -> None:
    """Each part has the words that go before a row's number in an error, its rows, and how to build them."""
    examples = into.examples
    used: dict[str, tuple[str, int]] = {}
    for place, rows, build in parts:
        for line, row in rows:
            try:
                for fields in build(row, line):
                    if (name := fields["id"]) is None:
                        fields["id"] = shape.made_id(fields["inputs"], fields["reference_outputs"])
                        into.unnamed.append(len(examples))
                    elif name in used:
                        first, number = used[name]
                        first = first.rpartition(" ")[2].lower() if first == place else first
                        raise shape.ShapeError(f"duplicate id {name!r}, first used at {first} {number}")
                    else:
                        used[name] = place, line
                    examples.append(Example(**fields))
            except shape.ShapeError as error:
                raise PotatoEvalError(f"{place} {line}: {error}.") from None
    _number_duplicate_ids(examples, into.unnamed, used)


def _add_checks(fields: dict[str, Any], checks: list[dict[str, Any]]) -> None:
    fields["metadata"] = dict(fields["metadata"])  # YAML aliases let rows share one object.
    set_field(fields, ("metadata", "checks"), checks, "assert")
    equal = [
        check["reference"] for check in checks if check["name"] == "exact_match" and "negate" not in check
    ]
    if fields["reference_outputs"] is None and len(equal) == 1:
        fields["reference_outputs"] = equal[0]


def _check_references(targets: dict[str, FieldPath], is_reference: dict[str, bool]) -> None:
    """Refuse a column that would be the reference in some rows and metadata in others.

    Next to `ground_truth`, a column named `answer` is a model's output. It must not become the reference in
    the rows that lack `ground_truth`.
    """
    for column, target in targets.items():
        here = target[0] == "reference_outputs"
        if is_reference.setdefault(column, here) != here:
            raise DoubtfulReference(
                f"{column!r} would be the reference in some rows and metadata in others. "
                "Give all rows the same columns"
            )


def _check_named_columns(overrides: Overrides, columns: list[str], source: str) -> None:
    present = set(map(column_key, columns))
    for name in overrides.columns():
        if column_key(name) not in present:
            raise PotatoEvalError(f"{source} has no column {name!r}.{did_you_mean(name, columns)}")


def _joined(
    rows: Rows, source: str, others: Rows, other_source: str, ids: Sequence[str], note: Callable[[str], None]
) -> Rows:
    """Add to each row the columns of the other file's row with the same id. `ids` may name the id column."""
    by_id: dict[str, dict[str, Any]] = {}
    for line, name, row in _named(others, other_source, ids):
        if name in by_id:
            raise PotatoEvalError(f"{other_source}, line {line}: duplicate id {name!r}.")
        by_id[name] = {k: v for k, v in row.items() if column_key(k) not in map(column_key, ids)}
    unused = set(by_id)
    for line, name, row in _named(rows, source, ids):
        if name not in by_id:
            raise PotatoEvalError(f"{source}, line {line}: {other_source} has no row with the id {name!r}.")
        if clash := [key for key, value in by_id[name].items() if row.get(key, value) != value]:
            raise PotatoEvalError(f"{source}, line {line}: {other_source} gives another {clash[0]!r}.")
        unused.discard(name)
        yield line, {**row, **by_id[name]}
    if unused:
        note(f"Left out {plural(len(unused), 'row')} of {other_source} whose id is not in {source}.")


def _named(rows: Rows, source: str, ids: Sequence[str]) -> Iterator[tuple[int, str, dict[str, Any]]]:
    for line, row in rows:
        found = [value for name in ids for key, value in row.items() if column_key(key) == column_key(name)]
        if not found or found[0] in (None, ""):
            raise PotatoEvalError(
                f"{source}, line {line}: no {ids[0]!r} to join on. Name it with --id COLUMN."
            )
        yield line, str(found[0]).strip(), row


def _lifted(row: dict[str, Any], paths: Sequence[str]) -> dict[str, Any]:
    """Move the value at each dotted path to a column of that name, so that it does not stay in the inputs."""
    for path in paths:
        if column_key(path) not in map(column_key, row) and (found := _take(row, path.split("."))):
            row = {**found[0], path: found[1]}
    return row


def _take(holder: Any, path: list[str]) -> tuple[Any, Any] | None:
    """A copy of `holder` without the value at `path`, and that value. None if there is no such value."""
    holder, step = cells.literal(holder), path[0]
    key: Any = None
    if isinstance(holder, dict):
        key = step if step in holder else next((k for k in holder if column_key(k) == column_key(step)), None)
    elif isinstance(holder, list) and step.isdecimal() and int(step) < len(holder):
        key = int(step)
    if key is None:
        return None
    rest = holder.copy()
    if len(path) == 1:
        return rest, rest.pop(key)
    if not (found := _take(rest[key], path[1:])):
        return None
    rest[key] = found[0]
    return rest, found[1]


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


def file_version(examples: Iterable[Example]) -> str:
    """What stands for the dataset version in a run on a file."""
    return f"file-{digest([example.to_json() for example in examples])[:8]}"
