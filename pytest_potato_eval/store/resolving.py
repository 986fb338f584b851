"""Resolving a store's git conflicts. The whole result is made and checked in memory before it is written."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterable
from pathlib import Path

from pytest_potato_eval.errors import ConflictError, DamagedStoreError, PotatoEvalError
from pytest_potato_eval.files.atomic import write_atomic
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.records import Example
from pytest_potato_eval.store import potato
from pytest_potato_eval.store.backend import Kind
from pytest_potato_eval.store.experiment_store import RESULTS, Summary, read_tags, summary_bytes
from pytest_potato_eval.store.file_backend import FileBackend
from pytest_potato_eval.store.git import Git, untrack_advice
from pytest_potato_eval.store.history import History
from pytest_potato_eval.store.local import Local
from pytest_potato_eval.store.merging import Choose, Merger, Snapshot, entry_of
from pytest_potato_eval.store.parts import Seal


def resolve(folder: Path, choose: Choose) -> list[str]:
    """Resolve and stage the store's conflicts. Returns what was done, as lines for the user."""
    git, local = Git(folder), Local(folder)
    if not git.ask("rev-parse", "--git-dir"):
        raise PotatoEvalError(f"There is no store in a git repository at {folder}.")
    with local.lock():
        disk, unmerged, merge = Snapshot.of_folder(folder), git.unmerged(), git.merge()
        result = Snapshot(disk.label, dict(disk.files))
        if others := sorted(path for path in unmerged if not entry_of(path)):
            raise ConflictError(
                f"Only the datasets, experiments and tags of a file store can be merged. In {folder}, first "
                f"resolve and `git add` these yourself: {', '.join(others)}. Nothing was changed."
            )
        notes: list[str] = []
        untagged: set[str] = set()
        if merge:
            base, ours, theirs = (
                Snapshot.of_commit(git, one) for one in (merge.base, merge.ours, merge.theirs)
            )
            merger = Merger(base, ours, theirs, theirs if merge.theirs_is_upstream else ours, result, choose)
            _merge_entries(merger, unmerged)
            _refuse_losses(merger, disk, unmerged)
            notes, untagged = merger.notes, (_tagged(ours) | _tagged(theirs)) - _tagged(result)
        elif unmerged:
            raise ConflictError(
                "Git does not record both sides of this conflict, as after `git stash pop` or `git merge "
                "--squash`. Commit each side, and merge or rebase them. Nothing was changed."
            )
        tagged, tracked = _tagged(result), set(git.paths("ls-files"))
        to_stage = unmerged | _changed(disk, result)
        notes += _repoint_experiments(result)
        to_stage |= _changed(disk, result) & tracked
        contents = {path: result.get(path) for path in sorted(_changed(disk, result) | unmerged)}
        for path, data in contents.items():
            if data is None:
                (folder / path).unlink(missing_ok=True)
            else:
                write_atomic(folder / path, data, temp_dir=local.folder(".tmp"))
        if to_stage:
            for experiment_id in tagged | untagged:
                FileBackend(folder).share(experiment_id, experiment_id in tagged)
            git.stage(to_stage)
            notes += [line for one in sorted(untagged) for line in untrack_advice(folder, one)]
            notes.append(f"The store is resolved and staged. {'Go on with git' if merge else 'Commit it'}.")
    return notes


def _merge_entries(merger: Merger, unmerged: set[str]) -> None:
    """Make again each entry that git left unmerged, or that was merged into something unreadable."""
    result = merger.result
    conflicted = set(filter(None, map(entry_of, unmerged)))

    def broken(kind: Kind) -> list[str]:
        names = {*merger.ours.names(kind), *merger.theirs.names(kind)} & {*result.names(kind)}
        names = {name for name in names if not _is_sound(result, kind, name)}
        return sorted(names | {name for its_kind, name in conflicted if its_kind == kind})

    for name in broken("datasets"):
        merger.dataset(name)
    for key in broken("tags"):
        merger.tags(key)
    if merger.unanswered:
        raise ConflictError(
            "\n".join(merger.unanswered) + "\nNothing was changed. Choose with --ours or --theirs, or run "
            "this at a terminal to choose one at a time. All other changes of both sides are kept."
        )
    # Git takes one baseline's replacing another for a rename, and mixes their files. One side may also have
    # taken out of git an experiment that the other side tagged.
    missing = {name for name in _tagged(result) if result.read("experiments", name) is None}
    for name in sorted({*broken("experiments"), *missing}):
        holders = [side for side in (merger.upstream, merger.downstream) if side.paths("experiments", name)]
        if len({side.get(side.path("experiments", name, RESULTS)) for side in holders}) > 1:
            raise ConflictError(f"Each side has its own experiment {name}. Nothing was changed.")
        if holders:
            result.take("experiments", name, holders[0])
            _check(result, "experiments", name)
        elif name in missing:
            raise DamagedStoreError(
                f"A tag would name the experiment {name}, which neither side committed. Nothing was changed."
            )


def _refuse_losses(merger: Merger, disk: Snapshot, unmerged: set[str]) -> None:
    """Refuse a result that overwrites a file which no commit has, or that gives a run other examples."""
    known = unmerged.union(*(side.files for side in merger.sides))
    for path in sorted(_changed(disk, merger.result) - known):
        if path in disk.files and disk.get(path) != merger.result.get(path):
            raise ConflictError(
                f"{disk.label}{path} is in neither side's commit, and would be lost. Move it out of the "
                "store, and import it afterwards. Nothing was changed."
            )
    for path in sorted(merger.downstream.files.keys() - merger.upstream.files.keys()):
        if path.startswith("experiments/") and path.count("/") == 1:
            summary = Summary.find(merger.downstream, Path(path).stem)
            ran_on = summary and (summary.experiment.dataset, summary.experiment.dataset_version)
            if ran_on in merger.renumbered:
                raise ConflictError(
                    f"Potato's {path} takes its examples from a version that must be renumbered. Convert "
                    "that side's store with `potato-eval store copy` first. Nothing was changed."
                )


def _repoint_experiments(store: Snapshot) -> list[str]:
    """Make each experiment name the version that it ran on.

    This goes by the examples that the experiment holds. It therefore also mends the runs that git ignores,
    and those that a later commit of a rebase added without a conflict.
    """
    notes = []
    histories = {name: History.find(store, name) for name in store.names("datasets")}
    for name in store.names("experiments"):
        with contextlib.suppress(DamagedStoreError):  # A damaged run is reported by whatever reads it.
            summary = Summary.find(store, name)
            if not summary or potato.wrote(summary.document):
                continue
            run = summary.experiment
            history = histories.get(run.dataset)
            if history and (version_id := _version_run_on(store, history, summary)) != run.dataset_version:
                run = dataclasses.replace(run, dataset_version=version_id)
                store.put(
                    store.path("experiments", name), summary_bytes(run, Seal(**summary.document[RESULTS]))
                )
                notes.append(f"The experiment {name} now names {run.dataset}@{version_id}, which it ran on.")
    return notes


def _version_run_on(store: Snapshot, history: History, summary: Summary) -> str:
    run = summary.experiment
    named = run.dataset_version
    # A renumbered version keeps its date, and only ever moves to a higher number.
    later = [
        v.version_id
        for v in history.dataset.versions
        if v.version_id > named and v.created_at <= run.created_at
    ]
    if not later or named not in history.checksums:
        return named
    ran = _digests(result.example for result in summary.results())

    def fit(version_id: str) -> tuple[bool, bool]:
        examples = history.examples(store, version_id)
        held = _digests(example for example in examples if not run.splits or example.split in run.splits)
        return ran <= held, ran == held

    return max([named, *later], key=fit)


def _digests(examples: Iterable[Example]) -> set[str]:
    return {digest(example.to_json()) for example in examples}


def _changed(before: Snapshot, after: Snapshot) -> set[str]:
    return {
        path for path in before.files | after.files if before.files.get(path) is not after.files.get(path)
    }


def _tagged(store: Snapshot) -> set[str]:
    return {name for key in store.names("tags") for name in read_tags(store, key).values()}


def _check(store: Snapshot, kind: Kind, name: str) -> None:
    if kind == "tags":
        read_tags(store, name)
    elif kind == "experiments" and (summary := Summary.find(store, name)):
        summary.results()
    elif kind == "datasets" and (history := History.find(store, name)):
        for version in history.dataset.versions:
            history.part(store, version).verify()
    else:
        raise DamagedStoreError(f"{store.where(kind, name)} is missing.")


def _is_sound(store: Snapshot, kind: Kind, name: str) -> bool:
    try:
        _check(store, kind, name)
    except DamagedStoreError:
        return False
    return True
