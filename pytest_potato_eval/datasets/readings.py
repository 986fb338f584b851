"""Choosing between this release's reading of a file and the first release's, which stores may depend on."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pytest_potato_eval.datasets.changes import diff
from pytest_potato_eval.datasets.columns import Overrides
from pytest_potato_eval.datasets.example_files import Imported, metadata_digest, read_dataset
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.files.rows import format_of
from pytest_potato_eval.records import Example
from pytest_potato_eval.text import one_line, shown

EARLIER, CURRENT = READINGS = ("earlier", "current")


@dataclass(frozen=True)
class Readings:
    """One file, as each release reads it."""

    current: Imported | PotatoEvalError
    earlier: Imported | None = None
    """None if there is nothing to choose: the user has chosen, or the first release read it alike or
    refused it.
    """

    @classmethod
    def of(cls, path: Path, overrides: Overrides, asked: str | None, **options: Any) -> Readings:
        """Read the file. `asked` is the reading that the user chose, and `options` are `read_dataset`'s."""
        if asked:
            return cls(read_dataset(path, overrides, legacy=asked == EARLIER, **options))
        current: Imported | PotatoEvalError
        try:
            current = read_dataset(path, overrides, **options)
        except PotatoEvalError as error:
            current = error
        if isinstance(current, PotatoEvalError) or current.may_differ_from_legacy:
            with contextlib.suppress(PotatoEvalError):
                if _first_release_could_open(path, options):
                    earlier = read_dataset(path, overrides, legacy=True, **options)
                    if isinstance(current, PotatoEvalError) or earlier.examples != current.examples:
                        return cls(current, earlier)
        return cls(current)

    def examples(self, reading: str) -> Sequence[Example]:
        found = self.earlier if reading == EARLIER else self.current
        return found.examples if isinstance(found, Imported) else ()

    def behind(self, stored: Iterable[Example]) -> str | None:
        """The reading that the stored examples fit better, if either does.

        The file may have been edited since. If none of its rows is stored, the fields' types decide.
        """
        stored = list(stored)
        for key in (_content, _form):
            held = set(map(key, stored)) - {None}
            old, new = (sum(key(example) in held for example in self.examples(one)) for one in READINGS)
            if old or new:
                return None if old == new else EARLIER if old > new else CURRENT
        return None

    def choose(self, recorded: str | None, *, setting: str, then: str) -> Imported:
        """The reading that the store has `recorded`, or else the current one, with warnings in its notes.

        `setting` says how to ask for the reading {}, and `then` what else a move to the current one takes.
        """
        current, earlier = self.current, self.earlier
        if earlier and recorded == EARLIER:
            why = "Warning: the file was read as an earlier release read it, to match what the store holds."
            if isinstance(current, PotatoEvalError):
                return _noted(earlier, f"{why} This release would refuse it: {current}")
            return _noted(
                earlier,
                f"{why} That reading may be wrong: {_difference(earlier, current)}.",
                f"Warning: to move on to the current reading, {setting.format(CURRENT)}{then}.",
            )
        keep = f"To keep the earlier reading, {setting.format(EARLIER)}."
        if isinstance(current, PotatoEvalError):
            if not earlier:
                raise current
            taken = [repr(column) for column, to in earlier.mapping if to.startswith("reference_outputs")]
            raise PotatoEvalError(
                f"{current}\nAn earlier release read this file, with {', '.join(taken) or 'no column'} as "
                f"the reference. {keep}"
            )
        if (
            not earlier
            or recorded
            or [*map(_content, earlier.examples)] == [*map(_content, current.examples)]
        ):
            return current
        return _noted(
            current,
            f"Warning: an earlier release read the file otherwise: {_difference(earlier, current)}. {keep} "
            f"To confirm the current one, {setting.format(CURRENT)}.",
        )


def _first_release_could_open(path: Path, options: dict[str, Any]) -> bool:
    is_new_kind = path.suffix.lower() == ".gz" or (options.get("format") or format_of(path)) == "parquet"
    return not (is_new_kind or options.get("join") or options.get("no_header"))


def _noted(imported: Imported, *notes: str) -> Imported:
    return replace(imported, notes=[*imported.notes, *notes])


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
                f"{one_line(field, 40)} was {_brief(before)} and is {_brief(after)} in this release"
                for field, before, after in changed[0].fields[:2]
            )
            return f"in example {number:,}, {'; '.join(fields)}"
    return "this release finds other examples, or gives them other ids"


def _brief(value: Any) -> str:
    return "not set" if value is None else one_line(shown(value), 60)
