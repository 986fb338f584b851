"""The three-way merge of a dataset and of a suite's tags, on snapshots of the store held in memory."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pytest_potato_eval.files.atomic import utf8
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.records import DatasetVersion
from pytest_potato_eval.store.backend import Kind
from pytest_potato_eval.store.documents import damaged, dump_document
from pytest_potato_eval.store.experiment_store import read_tags_document
from pytest_potato_eval.store.git import Git
from pytest_potato_eval.store.history import History
from pytest_potato_eval.store.parts import Seal
from pytest_potato_eval.text import one_line, plural, some

Choose = Callable[[str], str | None]
"""Takes a description of a clash, and returns "ours", "theirs", or None if there is no answer."""


@dataclass(eq=False)
class Snapshot:
    """A `Source` of datasets, experiments and tags. Hidden files are left out."""

    label: str
    """What precedes a file's path in an error message."""
    files: dict[str, Callable[[], bytes]]
    """The function that reads each file, by its path in the store."""

    @classmethod
    def of_commit(cls, git: Git, commit: str | None) -> Snapshot:
        if commit is None:
            return cls("", {})
        read = functools.partial(git.run, "cat-file", "--filters")  # Filters, for Git LFS.
        paths = [path for path in git.paths("ls-tree", "-r", "--name-only", commit) if "/." not in path]
        return cls(f"{commit[:7]}:", {path: functools.partial(read, f"{commit}:./{path}") for path in paths})

    @classmethod
    def of_folder(cls, folder: Path) -> Snapshot:
        found = (
            file for depth in (2, 3) for file in folder.glob("/".join(["[!.]*"] * depth)) if file.is_file()
        )
        return cls(f"{folder}/", {file.relative_to(folder).as_posix(): file.read_bytes for file in found})

    def get(self, path: str) -> bytes | None:
        return self.files[path]().replace(b"\r\n", b"\n") if path in self.files else None

    def put(self, path: str, data: bytes) -> None:
        self.files[path] = lambda: data

    def paths(self, kind: Kind, name: str) -> list[str]:
        return [path for path in self.files if entry_of(path) == (kind, name)]

    def take(self, kind: Kind, name: str, source: Snapshot) -> None:
        """Make one entry as it is in `source`, which deletes it if `source` does not have it."""
        for path in self.paths(kind, name):
            del self.files[path]
        self.files |= {path: source.files[path] for path in source.paths(kind, name)}

    def path(self, kind: Kind, name: str, part: str | None = None) -> str:
        if part:
            return f"{kind}/{name}/{part}.jsonl"
        if kind == "tags" or f"{kind}/{name}.json" in self.files:  # Potato keeps an experiment in one file.
            return f"{kind}/{name}.json"
        return f"{kind}/{name}/{'meta' if kind == 'datasets' else 'summary'}.json"

    def where(self, kind: Kind, name: str, part: str | None = None) -> str:
        return self.label + self.path(kind, name, part)

    def names(self, kind: Kind) -> list[str]:
        return sorted({entry[1] for entry in map(entry_of, self.files) if entry and entry[0] == kind})

    def read(self, kind: Kind, name: str) -> bytes | None:
        return self.get(self.path(kind, name))

    def has_version(self, name: str, version_id: str) -> bool:
        return self.path("datasets", name, version_id) in self.files

    def read_part(self, kind: Kind, name: str, part: str) -> Iterator[bytes]:
        if (data := self.get(self.path(kind, name, part))) is None:
            raise damaged(self.where(kind, name, part), "it is missing")
        if data:
            yield data if data.endswith(b"\n") else data + b"\n"


def entry_of(path: str) -> tuple[Kind, str] | None:
    """The dataset, experiment or tags file that a path belongs to, if any."""
    match path.split("/"):
        case ["datasets", name, file] if file.endswith((".json", ".jsonl")):
            return "datasets", name
        case ["experiments", name, "summary.json" | "results.jsonl"]:
            return "experiments", name
        case ["tags", file] if file.endswith(".json"):
            return "tags", file.removesuffix(".json")
    return None


@dataclass
class Merger:
    """Merges entries from two sides into `result`, in memory."""

    base: Snapshot
    ours: Snapshot
    theirs: Snapshot
    upstream: Snapshot
    """The side whose versions keep their numbers."""
    result: Snapshot
    choose: Choose
    unanswered: list[str] = field(default_factory=list)
    """The clashes that got no answer. If there are any, the result must not be used."""
    notes: list[str] = field(default_factory=list)
    renumbered: set[tuple[str, str]] = field(default_factory=set)
    """The dataset and former id of each version that got a new one."""

    @property
    def sides(self) -> tuple[Snapshot, Snapshot, Snapshot]:
        return self.base, self.ours, self.theirs

    @property
    def downstream(self) -> Snapshot:
        return self.theirs if self.upstream is self.ours else self.ours

    def tags(self, key: str) -> None:
        documents = [read_tags_document(side, key) for side in self.sides]
        document = documents[0] | documents[2] | documents[1]
        what = f"the tag {{}} of the suite {document.get('suite')!r}"
        tags = self._merge(what, [one.get("tags", {}) for one in documents])
        path = self.result.path("tags", key)
        self.result.files.pop(path, None)
        if tags:
            self.result.put(path, dump_document({**document, "tags": dict(sorted(tags.items()))}))

    def dataset(self, name: str) -> None:
        base, ours, theirs = (History.find(side, name) for side in self.sides)
        if ours in (base, theirs):
            self.result.take("datasets", name, self.theirs)
        elif theirs == base:
            self.result.take("datasets", name, self.ours)
        elif ours and theirs:
            self._join(name, {self.base: base or History.new(name, ""), self.ours: ours, self.theirs: theirs})
        else:
            fates = ("changed" if history else None for history in (ours, theirs))
            is_ours = self._prefers_ours(f"the dataset {name!r}", *fates)
            self.result.take("datasets", name, self.ours if is_ours else self.theirs)

    def _join(self, name: str, histories: dict[Snapshot, History]) -> None:
        """List upstream's versions, then the other side's, then one that has the changes of both.

        No version's examples change, so a tag or an experiment can still name exactly what it named before.
        """
        self.result.take("datasets", name, self.upstream)
        joined, other = histories[self.upstream], histories[self.downstream]
        numbers = {_identity(joined, version): version.version_id for version in joined.dataset.versions}
        for version in other.dataset.versions:
            if (identity := _identity(other, version)) not in numbers:
                numbers[identity] = joined.next_id
                self.result.put(
                    self.result.path("datasets", name, joined.next_id),
                    b"".join(other.part(self.downstream, version).chunks()),
                )
                joined = joined.with_version_of(other, version)
            if numbers[identity] != version.version_id:
                self.renumbered.add((name, version.version_id))
                self.notes.append(
                    f"{name}@{version.version_id} of {'ours' if self.downstream is self.ours else 'theirs'} "
                    f"is now {name}@{numbers[identity]}. Change any setting that names it by number."
                )

        lines = [history.latest_lines(side) for side, history in histories.items()]
        merged = self._merge(f"the example {{}} of the dataset {name!r}", lines, _content)
        if list(merged.values()) != list(joined.latest_lines(self.result).values()):
            data = utf8("".join(line + "\n" for line in merged.values()))
            self.result.put(self.result.path("datasets", name, joined.next_id), data)
            self.notes.append(f"{name}@{joined.next_id} has the changes of both sides.")
            joined = joined.with_version(Seal(len(merged), hashlib.sha256(data).hexdigest()), "Merge")

        tagged = [
            {
                tag: numbers.get(_identity(history, version), "a version that was removed")
                for version in history.dataset.versions
                for tag in version.tags
            }
            for history in histories.values()
        ]
        ours, theirs = tagged[1:]
        newest = [set(v.tags) for side in self.sides[1:] for v in histories[side].dataset.versions[-1:]]
        for tag in sorted(newest[0] & newest[1]) if len(newest) == 2 else ():
            ours[tag] = theirs[tag] = joined.resolve("latest").version_id
            self.notes.append(f"{name}@{tag} was each side's newest version, so it is now {ours[tag]}.")
        tags = self._merge(f"the tag {{}} of the dataset {name!r}", tagged)
        for tag in ours | theirs:
            joined = joined.with_tag(tag, tags.get(tag))
            if tag in ours and tag in theirs and len({side.get(tag) for side in tagged}) == 3:
                self._note_left_out(joined, tag, theirs[tag] if tags[tag] == ours[tag] else ours[tag])
        described = [{"description": history.dataset.description} for history in histories.values()]
        description = self._merge(f"the {{}} of the dataset {name!r}", described)["description"]
        joined = dataclasses.replace(
            joined, dataset=dataclasses.replace(joined.dataset, description=description)
        )
        self.result.put(self.result.path("datasets", name), joined.to_bytes())

    def _note_left_out(self, history: History, tag: str, loser: str) -> None:
        """Say what the tag's version lacks of the version `loser`, which the other side gave that tag."""
        name, latest = history.dataset.name, history.resolve("latest").version_id
        kept = {example.id: example for example in history.examples(self.result, tag)}
        lacking = [one.id for one in history.examples(self.result, loser) if kept.get(one.id) != one]
        if lacking:
            self.notes.append(
                f"Warning: {name}@{tag} lacks, or has another form of, {plural(len(lacking), 'example')} of "
                f"{loser}, which was the other side's {tag}: {one_line(some(lacking))}."
            )
        if lacking and history.resolve(tag).version_id != latest:
            self.notes.append(
                f"To tag the version with all changes of both sides: potato-eval dataset tag {name}@{latest} "
                + tag
            )

    def _merge(
        self, what: str, sides: list[dict[str, str]], meaning: Callable[[str], str] = str
    ) -> dict[str, str]:
        """Merge the base's, our and their values by key. `what` describes a value, with {} for its key."""
        base, ours, theirs = sides

        def same(one: Mapping[str, str], other: Mapping[str, str], key: str) -> bool:
            if one.get(key) == other.get(key):
                return True
            return key in one and key in other and meaning(one[key]) == meaning(other[key])

        first, second = (ours, theirs) if self.upstream is self.ours else (theirs, ours)
        merged = {}
        for key in second | first if list(first) == list(base) else first | second:
            if same(theirs, base, key) or same(theirs, ours, key):
                side = ours
            elif same(ours, base, key):
                side = theirs
            else:
                is_ours = self._prefers_ours(what.replace("{}", repr(key), 1), ours.get(key), theirs.get(key))
                side = ours if is_ours else theirs
            if key in side:
                merged[key] = side[key]
        return merged

    def _prefers_ours(self, what: str, *values: str | None) -> bool:
        ours, theirs = ("deleted" if value is None else one_line(value, 1000) for value in values)
        clash = (
            f"Both sides changed {what}.\n"
            f"  ours   ({self.ours.label[:-1]}): {ours}\n  theirs ({self.theirs.label[:-1]}): {theirs}"
        )
        if (answer := self.choose(clash)) is None:
            self.unanswered.append(clash)
        else:
            self.notes.append(f"Kept {answer} for {what}.")
        return answer != "theirs"


def _identity(history: History, version: DatasetVersion) -> tuple[Any, ...]:
    """What tells a version from the others, whatever number an earlier merge gave it."""
    return history.checksums[version.version_id], version.created_at, version.note


def _content(line: str) -> str:
    return digest(json.loads(line))
