"""The first release's reading of a dataset file, and keeping to it where the store depends on it.

That reading has mistakes. Baselines hold its examples, so what it gives must never change. The second release
read pydantic-evals' files in the same way.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pytest_potato_eval.datasets.changes import diff
from pytest_potato_eval.datasets.columns import REFERENCES, ColumnMapper, FieldPath, Overrides, RowLayout
from pytest_potato_eval.datasets.example_files import (
    FileReader,
    Imported,
    file_version,
    metadata_digest,
    read_dataset,
)
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.files.rows import LIST_KEYS, format_of
from pytest_potato_eval.records import Example, Experiment
from pytest_potato_eval.records.experiments import CURRENT, EARLIER, READING, READINGS
from pytest_potato_eval.store import Store
from pytest_potato_eval.text import one_line, shown, warning


class _EarlierMapper(ColumnMapper):
    promptfoo_expected = re.compile(r"__expected\d*")

    def reference(self) -> list[str]:
        return self.matching(REFERENCES)[:1]

    def has_right_answer(self) -> bool:
        return False

    def options(self, columns: Sequence[str]) -> list[str]:
        return []

    def place_promptfoo(self) -> None:
        if not self.overrides.reference_outputs:
            expected = list(filter(self.promptfoo_expected.fullmatch, self.left))
            self.assign(expected, ("reference_outputs",), keyed=len(expected) > 1)
        super().place_promptfoo()


class _EarlierLayout(RowLayout):
    mapper = _EarlierMapper

    def context_aliases(self) -> list[tuple[str, FieldPath]]:
        return []

    def holds_list(self, column: str) -> bool:
        return False


class _EarlierReader(FileReader):
    layout, list_keys, packed_columns = _EarlierLayout, LIST_KEYS, ()

    def settings(self, imported: Imported) -> bool:
        return False

    def unpack(self, row: dict[str, Any]) -> tuple[Iterable[dict[str, Any]], list[dict[str, Any]]]:
        return (row,), []


def read_earlier(path: Path, overrides: Overrides | None = None, **options: Any) -> Imported:
    """As `read_dataset`, but as the first release read the file."""
    return replace(_EarlierReader(path, overrides, options).read(), reading=EARLIER)


def read_for_suite(store: Store, path: Path, suite: str, dataset: str, refs: Sequence[str]) -> Imported:
    """Read a suite's file as its runs did. `refs` name its baselines, and end with the tag for a new one.

    A run that is compared with no baseline, as an accepted change is, still reads the file as they did.
    """

    def runs() -> Iterator[Experiment]:
        yield from _named_runs(store, suite, refs)
        yield from _stored_runs(store, lambda run: run.suite == suite)
        yield from _stored_runs(store, lambda run: run.dataset == dataset)  # It may have been renamed.

    readings = _Readings(path, None, {})
    return readings.choose(
        readings.used_by(store, runs()),
        "as an earlier release read it, to match what the store holds",
        "set `reading: current` on the suite. Then record a new baseline with --potato-baseline none "
        f"--potato-tag {refs[-1]} (potato-eval run: --baseline none --tag {refs[-1]})",
    )


def read_as_compared(store: Store, path: Path, suite: str, refs: Sequence[str]) -> Imported:
    """Read a pydantic-evals file under `reading: current`, which gave its cases no names before 0.2.0."""
    readings = _Readings(path, None, {})
    return readings.choose(
        readings.used_by(store, _named_runs(store, suite, refs)),
        "as an earlier release read it, to match the baseline",
        "record a new baseline with --potato-baseline none",
    )


def _named_runs(store: Store, suite: str, refs: Sequence[str]) -> Iterator[Experiment]:
    for ref in refs:
        with contextlib.suppress(PotatoEvalError):  # Planning reports one that is missing or damaged.
            yield store.experiments.tagged(suite, ref) or store.experiments.get(ref)


def read_for_import(
    store: Store, name: str, stored: Sequence[Example], path: Path, overrides: Overrides, **options: Any
) -> Imported:
    """Read a file as the `stored` examples of the dataset `name` were read, or else as the runs on it did.

    No warning names a release: a new project's examples fit the earlier reading too, if flags made them so.
    """
    readings = _Readings(path, overrides, options)
    is_first_with_flags = not stored and (overrides.inputs or overrides.reference_outputs)
    if is_first_with_flags and readings.earlier and isinstance(readings.current, PotatoEvalError):
        doubt = warning(f"check the columns above, because the file is not clear: {readings.current}")
        return replace(readings.earlier, warnings=[doubt])
    return readings.choose(
        readings.behind(stored)
        or readings.used_by(store, _stored_runs(store, lambda run: run.dataset == name)),
        "in the way that matches what the store holds",
        "import with --reading current --replace, which also drops the examples that the file lacks. "
        "Then record a new baseline",
    )


def _stored_runs(store: Store, is_wanted: Callable[[Experiment], bool]) -> Iterator[Experiment]:
    """Tagged runs and then the others, newest first. Damage is left to the commands that need those runs."""
    with contextlib.suppress(PotatoEvalError):
        tagged = store.experiments.tags()
        yield from sorted(filter(is_wanted, store.experiments.list()), key=lambda run: run.id not in tagged)


class _Readings:
    """One file in both readings. `earlier` is None if the first release read it alike, or refused it."""

    def __init__(self, path: Path, overrides: Overrides | None, options: dict[str, Any]) -> None:
        self.current: Imported | PotatoEvalError
        self.earlier: Imported | None = None
        try:
            self.current = read_dataset(path, overrides, **options)
        except PotatoEvalError as error:
            self.current = error
        with contextlib.suppress(PotatoEvalError):
            if _first_release_could_open(path, options):
                earlier = read_earlier(path, overrides, **options)
                self.earlier = earlier if earlier.examples != self.examples(CURRENT) else None

    def examples(self, reading: str) -> Sequence[Example]:
        found = self.earlier if reading == EARLIER else self.current
        return found.examples if isinstance(found, Imported) else ()

    def behind(self, stored: Iterable[Example]) -> str | None:
        """The reading that the stored examples fit better, if either does.

        The file may have been edited since. If none of its rows is stored, the fields' types decide.
        """
        stored = list(stored)
        if self.earlier and isinstance(self.current, Imported) and self.current.has_cases:
            ids = {example.id for example in stored}
            old, new = (sum(example.id in ids for example in self.examples(one)) for one in READINGS)
            if old != new:
                return EARLIER if old > new else CURRENT
        for key in (_content, _form) if self.earlier else ():
            held = set(map(key, stored)) - {None}
            old, new = (sum(key(example) in held for example in self.examples(one)) for one in READINGS)
            if old or new:
                return None if old == new else EARLIER if old > new else CURRENT
        return None

    def used_by(self, store: Store, runs: Iterable[Experiment]) -> str | None:
        """The reading of the first of `runs` that recorded the earlier one, or whose examples fit one.

        A run that only tried the current reading, and neither passed nor was tagged, settles nothing.
        """
        if not self.earlier:
            return None
        by_version: dict[str, str | None] = {file_version(self.examples(one)): one for one in READINGS}
        for run in runs:
            if run.provenance.get(READING) == EARLIER:
                return EARLIER
            with contextlib.suppress(PotatoEvalError):
                if (version := run.dataset_version) not in by_version or not version.startswith("file-"):
                    by_version[version] = self.behind(r.example for r in store.experiments.results(run.id))
                found = by_version[version]
                if found == EARLIER or (found and (run.passed or run.id in store.experiments.tags())):
                    return found
        return None

    def choose(self, recorded: str | None, how: str, way_on: str) -> Imported:
        """The reading that the store has `recorded`. `how` and `way_on` word the earlier one's warnings."""
        current, earlier = self.current, self.earlier
        if not (earlier and recorded == EARLIER):
            if isinstance(current, PotatoEvalError):
                raise current
            return current
        why = f"the file was read {how}."
        if isinstance(current, PotatoEvalError):
            return replace(earlier, warnings=[warning(f"{why} The current reading refuses it: {current}")])
        why += f" That reading may be wrong: {_difference(earlier, current)}."
        return replace(
            earlier, warnings=[warning(why), warning(f"to move on to the current reading, {way_on}.")]
        )


def _first_release_could_open(path: Path, options: dict[str, Any]) -> bool:
    is_new_kind = path.suffix.lower() == ".gz" or (options.get("format") or format_of(path)) == "parquet"
    return not (is_new_kind or options.get("join") or options.get("no_header"))


def _content(example: Example) -> object:
    """Ids, splits and recorded outputs are left out, since they change while an example stays the same."""
    return example.fingerprint(), metadata_digest(example)


def _form(example: Example) -> object:
    """The names and types of an example's fields. Without metadata they are too common to tell anything."""
    metadata = frozenset((key, type(value)) for key, value in example.metadata.items() if key != "split")
    parts = (example.inputs, example.reference_outputs)
    return (
        (metadata, *(frozenset(p) if isinstance(p, dict) else type(p) for p in parts)) if metadata else None
    )


def _difference(earlier: Imported, current: Imported) -> str:
    for number, (old, new) in enumerate(zip(earlier.examples, current.examples, strict=False), 1):
        if changed := diff([old], [replace(new, id=old.id)]).changed:
            fields = (
                f"{one_line(field, 40)} was {_brief(before)} and is {_brief(after)} in the current reading"
                for field, before, after in changed[0].fields[:2]
            )
            return f"in example {number:,}, {'; '.join(fields)}"
    return "the current reading finds other examples, or gives them other ids"


def _brief(value: Any) -> str:
    return "not set" if value is None else one_line(shown(value), 60)
