"""`Store`, the public class for reading and changing datasets."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from pytest_potato_eval.errors import ConflictError, NotFoundError, PotatoEvalError, did_you_mean
from pytest_potato_eval.records import Dataset, DatasetVersion, Example
from pytest_potato_eval.store import edits
from pytest_potato_eval.store.collections import Collections
from pytest_potato_eval.store.experiment_store import Experiments
from pytest_potato_eval.store.history import History, no_such_dataset
from pytest_potato_eval.store.location import Location
from pytest_potato_eval.store.names import check_name, check_tag
from pytest_potato_eval.store.parts import staged


class Store:
    """Versioned datasets and their experiments. Nothing is created on disk until the first write.

    Every change to a dataset's examples is atomic and returns the new version. If nothing changed, it returns
    the latest version. Saved runs are under `Store.experiments`.

    Args:
        path: The store's folder.
        storage: "file" for plain files that git can diff, or "sqlite" for one database file.
    """

    def __init__(self, path: str | os.PathLike[str] = "eval_store", *, storage: str = "file") -> None:
        self.path = Path(path).absolute()
        self._location = Location(self.path, storage)
        self.experiments = Experiments(self._location)
        self.collections = Collections(self._location)

    def __repr__(self) -> str:
        return f"Store({str(self.path)!r}, storage={self._location.storage!r})"

    def datasets(self) -> list[Dataset]:
        """Return every dataset, sorted by name."""
        backend = self._location.backend
        found = (History.find(backend, name) for name in backend.names("datasets"))
        return [history.dataset for history in found if history]

    def dataset(self, name: str) -> Dataset:
        """Return a dataset's description and its list of versions.

        Args:
            name: The dataset's name.
        """
        return self._history(name).dataset

    def version(self, name: str, as_of: str = "latest") -> DatasetVersion:
        """Return the id, date, size, tags and note of one version.

        Args:
            name: The dataset's name.
            as_of: "latest", a tag, or a version id such as "v0002".
        """
        return self._history(name).resolve(as_of)

    def examples(self, name: str, as_of: str = "latest") -> list[Example]:
        """Return the examples of one version, in order.

        Args:
            name: The dataset's name.
            as_of: "latest", a tag, or a version id such as "v0002".
        """
        return self._history(name).examples(self._location.backend, as_of)

    def create_dataset(self, name: str, description: str = "") -> Dataset:
        """Create an empty dataset. Raises ConflictError if the name is taken, in any letter case.

        Args:
            name: The dataset's name.
            description: Free text that says what the dataset is for.
        """
        history = self._new_history(name, description)
        with self.lock():
            self._new_history(name, description)
            self._location.backend.write("datasets", name, history.to_bytes())
        return history.dataset

    def add_examples(
        self, name: str, examples: Iterable[Example | Mapping[str, Any]], *, note: str = ""
    ) -> DatasetVersion:
        """Append examples to an existing dataset. Raises ConflictError if it already has one of the ids.

        Args:
            name: The dataset's name.
            examples: `Example` objects, or dicts with the same fields, of which only `inputs` is required.
            note: A message to store with the new version.
        """
        return self._change(name, lambda old: edits.add(old, examples), note)

    def update_examples(
        self, name: str, examples: Iterable[Example | Mapping[str, Any]], *, note: str = ""
    ) -> DatasetVersion:
        """Change existing examples, matched by id.

        Args:
            name: The dataset's name.
            examples: An `Example` replaces the stored one. A dict needs an `id`, and changes only the fields
                that it has.
            note: A message to store with the new version.
        """
        return self._change(name, lambda old: edits.update(old, examples), note)

    def delete_examples(
        self, name: str, ids: Iterable[str | Example | Mapping[str, Any]], *, note: str = ""
    ) -> DatasetVersion:
        """Make a new version without some examples. Earlier versions keep them.

        Args:
            name: The dataset's name.
            ids: The ids to remove, or examples that have those ids.
            note: A message to store with the new version.
        """
        return self._change(name, lambda old: edits.delete(old, ids), note)

    def put_examples(
        self,
        name: str,
        examples: Iterable[Example | Mapping[str, Any]],
        *,
        replace: bool = False,
        note: str = "",
        description: str = "",
    ) -> DatasetVersion:
        """Add examples or update them by id, creating the dataset if it does not exist.

        Args:
            name: The dataset's name.
            examples: `Example` objects, or dicts with the same fields, of which only `inputs` is required.
            replace: Also remove every example that is not in `examples`.
            note: A message to store with the new version.
            description: The dataset's description, used only if this call creates it.
        """
        return self._change(name, lambda old: edits.put(old, examples, replace=replace), note, description)

    def tag_version(self, name: str, tag: str, as_of: str = "latest") -> DatasetVersion:
        """Point a tag at a version, moving the tag if it exists.

        Args:
            name: The dataset's name.
            tag: The tag, such as "prod".
            as_of: "latest", a tag, or a version id such as "v0002".
        """
        check_tag(tag)
        self.version(name, as_of)
        with self.lock():
            history = self._history(name)
            version = history.resolve(as_of)
            history.part(self._location.backend, version).verify()
            if tag not in version.tags:
                history = history.with_tag(tag, version.version_id)
                self._location.backend.write("datasets", name, history.to_bytes())
        return history.resolve(tag)

    def untag_version(self, name: str, tag: str) -> None:
        """Remove a tag. The version itself stays.

        Args:
            name: The dataset's name.
            tag: The tag to remove.
        """
        self._history(name)
        with self.lock():
            history = self._history(name)
            tags = [tag for version in history.dataset.versions for tag in version.tags]
            if tag not in tags:
                raise NotFoundError(f"The dataset {name!r} has no tag {tag!r}.{did_you_mean(tag, tags)}")
            self._location.backend.write("datasets", name, history.with_tag(tag, None).to_bytes())

    def delete_dataset(self, name: str) -> None:
        """Delete a dataset with all its versions, even if it is damaged. Its experiments are kept.

        Args:
            name: The dataset's name.
        """
        check_name(name, "a dataset's name")
        if name not in self._location.backend.names("datasets"):
            raise no_such_dataset(self._location.backend, name)
        with self.lock():
            self._location.backend.delete("datasets", name)

    def lock(self) -> AbstractContextManager[None]:
        """Block other writers during a `with` block, so that what you read stays current."""
        return self._location.local.lock()

    def scratch(self, name: str, *, create: bool = True) -> Path:
        """Return a folder for local files, which git ignores and `store copy` does not copy.

        Args:
            name: The folder's name.
            create: Create the folder if it does not exist.
        """
        check_name(name, "a scratch folder's name")
        return self._location.local.folder(name) if create else self._location.local.path / name

    def _history(self, name: str) -> History:
        return History.load(self._location.backend, name)

    def _new_history(self, name: str, description: str) -> History:
        check_name(name, "a dataset's name")
        for existing in self._location.backend.names("datasets"):
            if existing.casefold() == name.casefold():  # One folder on macOS and Windows.
                raise ConflictError(f"The dataset {existing!r} already exists.")
        return History.new(name, str(description))

    def _change(
        self, name: str, edit: Callable[[edits.Lines], edits.Lines], note: str, description: str | None = None
    ) -> DatasetVersion:
        """Apply `edit` to the latest version and store the result as the next one.

        If `description` is not None, a missing dataset is created with it.
        """
        backend = self._location.backend

        def current() -> History:
            if description is None:
                return self._history(name)
            return History.find(backend, name) or self._new_history(name, description)

        current()  # Fail early on a bad name: taking the lock would create the store's folder.
        with self.lock():
            history = current()
            old = history.latest_lines(backend)
            new = edit(old)
            if list(new.values()) == list(old.values()):
                if not history.dataset.versions:
                    raise PotatoEvalError(f"No examples were given for the dataset {name!r}.")
                return history.resolve("latest")
            version_id = history.next_id
            where = backend.where("datasets", name, version_id)
            with staged(new.values(), self._location.local, where) as (file, seal):
                history = history.with_version(seal, str(note))
                backend.write("datasets", name, history.to_bytes(), (version_id, file))
        return history.resolve(version_id)
