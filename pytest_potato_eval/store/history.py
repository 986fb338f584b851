"""A dataset's document (meta.json): its versions, with their tags and checksums."""

from __future__ import annotations

import dataclasses
import json
from dataclasses import dataclass
from typing import Any

from pytest_potato_eval.errors import DamagedStoreError, NotFoundError, did_you_mean
from pytest_potato_eval.jsonvalues import fields_of, refuse_unknown
from pytest_potato_eval.records import Dataset, DatasetVersion, Example, now
from pytest_potato_eval.store.backend import Source
from pytest_potato_eval.store.documents import (
    IN_A_MERGE,
    damaged,
    dump_document,
    gc_paused,
    load_document,
    report_as_damaged,
    typed,
)
from pytest_potato_eval.store.names import check_name
from pytest_potato_eval.store.parts import Seal, SealedPart, decode_lines


@dataclass(frozen=True)
class History:
    """A parsed meta.json. It is immutable: the `with_` methods return a changed copy."""

    dataset: Dataset
    checksums: dict[str, str | None]
    """The SHA-256 of each version's examples, by version id. Potato's versions have none."""
    document: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The document as it was read, so that a write can keep the keys that this release does not know."""

    @classmethod
    def new(cls, name: str, description: str) -> History:
        return cls(Dataset(name=name, description=description, created_at=now()), {})

    @classmethod
    def find(cls, source: Source, name: str) -> History | None:
        """Read and check a dataset's document. Returns None if there is no such dataset."""
        check_name(name, "a dataset's name")
        if (data := source.read("datasets", name)) is None:
            return None
        where = source.where("datasets", name)
        document = load_document(data, where)
        with report_as_damaged(where):
            entries = typed(document["versions"], list)
            dataset = Dataset(
                name=name,
                description=typed(document.get("description") or "", str),
                created_at=typed(document["created_at"], str),
                versions=tuple(_version(entry, number) for number, entry in enumerate(entries, 1)),
            )
        tags = [tag for version in dataset.versions for tag in version.tags]
        if len(set(tags)) != len(tags):
            raise damaged(where, f"the tag {max(tags, key=tags.count)!r} is on more than one version")
        checksums = {entry["version_id"]: entry.get("sha256") for entry in entries}
        # Potato's documents have no format number. Their extra keys are Potato's own, and are not kept.
        history = cls(dataset, checksums, document if "format" in document else {})
        # Read again, since a writer may have just added it.
        if source.has_version(name, history.next_id) and source.read("datasets", name) == data:
            raise DamagedStoreError(
                f"{where} does not list {source.where('datasets', name, history.next_id)}, so it may be out "
                f"of date. Restore it from git, or delete that version's file if you meant to undo it. "
                + IN_A_MERGE
            )
        return history

    @classmethod
    def load(cls, source: Source, name: str) -> History:
        if history := cls.find(source, name):
            return history
        raise no_such_dataset(source, name)

    def to_bytes(self) -> bytes:
        document = dataclasses.asdict(self.dataset)
        stored = {entry["version_id"]: entry for entry in self.document.get("versions", ())}
        document["versions"] = [
            {**stored.get(entry["version_id"], {}), **entry, "sha256": self.checksums[entry["version_id"]]}
            for entry in document["versions"]
        ]
        return dump_document({**self.document, **document})

    @property
    def next_id(self) -> str:
        return _version_id(len(self.dataset.versions) + 1)

    def resolve(self, as_of: str) -> DatasetVersion:
        """The version that `as_of` names: "latest", a tag or a version id."""
        name, versions = self.dataset.name, self.dataset.versions
        if not versions:
            raise NotFoundError(
                f"The dataset {name!r} has no examples yet. Add some: potato-eval dataset import {name} FILE"
            )
        refs = {tag: version for version in versions for tag in version.tags}
        refs |= {version.version_id: version for version in versions} | {"latest": versions[-1]}
        if as_of not in refs:
            raise NotFoundError(
                f"The dataset {name!r} has no version or tag {as_of!r}.{did_you_mean(str(as_of), refs)} "
                f"To make a tag: potato-eval dataset tag {name} TAG"
            )
        return refs[as_of]

    def with_version(self, seal: Seal, note: str) -> History:
        version = DatasetVersion(
            version_id=self.next_id, created_at=now(), example_count=seal.count, note=note
        )
        dataset = dataclasses.replace(self.dataset, versions=(*self.dataset.versions, version))
        return History(dataset, {**self.checksums, version.version_id: seal.sha256}, self.document)

    def with_version_of(self, other: History, version: DatasetVersion) -> History:
        """A copy that ends with another history's version, under the next number."""
        entries = json.loads(self.to_bytes())["versions"]
        entry = json.loads(other.to_bytes())["versions"][other.dataset.versions.index(version)]
        moved = dataclasses.replace(version, version_id=self.next_id)
        return History(
            dataclasses.replace(self.dataset, versions=(*self.dataset.versions, moved)),
            {**self.checksums, moved.version_id: other.checksums[version.version_id]},
            {
                **other.document,
                **self.document,
                "versions": [*entries, entry | {"version_id": moved.version_id}],
            },
        )

    def with_tag(self, tag: str, version_id: str | None) -> History:
        """A copy with the tag moved to this version, or removed if `version_id` is None."""
        versions = []
        for version in self.dataset.versions:
            tags = {*version.tags, tag} if version.version_id == version_id else {*version.tags} - {tag}
            versions.append(dataclasses.replace(version, tags=tuple(sorted(tags))))
        return dataclasses.replace(self, dataset=dataclasses.replace(self.dataset, versions=tuple(versions)))

    def part(self, source: Source, version: DatasetVersion) -> SealedPart:
        seal = Seal(version.example_count, self.checksums[version.version_id])
        return SealedPart(source, "datasets", self.dataset.name, version.version_id, seal)

    def latest_lines(self, source: Source) -> dict[str, str]:
        """The stored lines of the latest version, by example id."""
        if not self.dataset.versions:
            return {}
        part = self.part(source, self.resolve("latest"))
        lines: dict[str, str] = {}
        with report_as_damaged(part.where), gc_paused():
            for chunk in list(part.chunks()):
                ids = [row["id"] for row in decode_lines(chunk)]
                lines.update(zip(ids, chunk[:-1].decode().split("\n"), strict=True))
            if len(lines) != part.seal.count:
                raise ValueError("two of its examples have one id")
        return lines

    def examples(self, source: Source, as_of: str) -> list[Example]:
        part = self.part(source, self.resolve(as_of))
        chunks = list(part.chunks())
        with report_as_damaged(part.where), gc_paused():
            examples: list[Example] = []
            from_potato = part.seal.sha256 is None
            for chunk in chunks:
                rows = decode_lines(chunk)
                examples += map(Example.from_json, rows)
                for row in () if from_potato else rows:
                    refuse_unknown(row, fields_of(Example))
            if from_potato and len({typed(example.id, str) for example in examples}) != part.seal.count:
                raise ValueError("two of its examples have one id")
        return examples


def no_such_dataset(source: Source, name: str) -> NotFoundError:
    return NotFoundError(
        f"There is no dataset {name!r}.{did_you_mean(name, source.names('datasets'))} "
        f"To make it: potato-eval dataset import {name} FILE"
    )


def _version_id(number: int) -> str:
    return f"v{number:04d}"


def _version(entry: dict[str, Any], number: int) -> DatasetVersion:
    # Ids become file names, and a merge of two branches can repeat or drop one.
    if entry["version_id"] != _version_id(number):
        raise ValueError(f"it lists {entry['version_id']!r} where {_version_id(number)} should be")
    return DatasetVersion(
        version_id=entry["version_id"],
        created_at=typed(entry["created_at"], str),
        example_count=typed(entry["example_count"], int),
        tags=tuple(typed(tag, str) for tag in typed(entry["tags"], list)),
        note=typed(entry.get("note") or "", str),
    )
