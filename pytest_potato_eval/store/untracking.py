"""Telling the user what to add to git, and what to take out of it, once a tag has moved."""

from __future__ import annotations

import shlex
from pathlib import Path

from pytest_potato_eval.records import Experiment
from pytest_potato_eval.store.experiment_store import read_tags
from pytest_potato_eval.store.file_backend import FileBackend
from pytest_potato_eval.store.git import Git
from pytest_potato_eval.store.interface import Store
from pytest_potato_eval.store.names import file_key


def move_tag(store: Store, experiment: Experiment, tag: str) -> list[str]:
    """Tag an experiment, and return any advice on git for it and for the one that had the tag."""
    files, key = FileBackend(store.path), file_key(experiment.suite)  # A SQLite store has no such files.
    previous = read_tags(files, key).get(tag)
    store.experiments.tag(experiment.id, tag)
    advice = _track_advice(store.path, experiment.id)
    if previous is not None and previous not in read_tags(files, key).values():
        advice += untrack_advice(store.path, previous)
    return advice


def _track_advice(store: Path, experiment_id: str) -> list[str]:
    """Where baselines are committed, `git commit -a` would take the moved tag and leave out its
    experiment.
    """
    tracked = Git(store / "experiments").ask("ls-files")
    if not tracked or experiment_id in tracked:
        return []
    return [f"{experiment_id} is not in git yet. Add it before you commit: git add {_from_top(store)}"]


def untrack_advice(store: Path, experiment_id: str) -> list[str]:
    """For an experiment that has no tag, the line that says how to take it out of git, if git tracks it."""
    folder = store / "experiments" / experiment_id
    if not Git(folder).ask("ls-files"):
        return []
    command = f"git rm -r --cached {_from_top(folder)}"
    return [f"{experiment_id} has no tag now. Take it out of git, and keep it on disk: {command}"]


def _from_top(folder: Path) -> str:
    """A path from the repository's top works in any of its folders, and is fit to show in a shared report."""
    return shlex.quote(":/" + Git(folder).ask("rev-parse", "--show-prefix").rstrip("/"))
