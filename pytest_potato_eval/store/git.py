"""A store in git: its tracked files, an unfinished merge or rebase, and staging a tag that has moved."""

from __future__ import annotations

import contextlib
import json
import os
import shlex
import subprocess
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.records import Experiment
from pytest_potato_eval.store.backend import SQLITE_FILE
from pytest_potato_eval.store.experiment_store import RESULTS, read_tags
from pytest_potato_eval.store.file_backend import FileBackend
from pytest_potato_eval.store.interface import Store
from pytest_potato_eval.store.names import file_key
from pytest_potato_eval.text import warning

_MAIN_BRANCHES = ("origin/HEAD", "origin/main", "origin/master", "main", "master")


@dataclass(frozen=True)
class Merge:
    """The commits that git is combining. As in git, "ours" in a rebase is the branch being rebased onto."""

    base: str | None
    ours: str
    theirs: str
    theirs_is_upstream: bool = False


class Git:
    """Runs git in a folder, with this `environment` or else ours. Paths are relative to that folder."""

    def __init__(self, folder: Path, environment: Mapping[str, str] | None = None) -> None:
        self._folder, self._environment = folder, environment

    def run(self, *args: str, stdin: bytes = b"", timeout: float | None = None) -> bytes:
        folder, env = self._folder, self._environment
        try:
            ran = subprocess.run(
                ["git", *args], cwd=folder, env=env, input=stdin, capture_output=True, timeout=timeout
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            raise PotatoEvalError(f"git could not be run in {folder}: {error}") from None
        if ran.returncode:
            said = (ran.stderr or ran.stdout).decode(errors="replace").strip()
            raise PotatoEvalError(f"`git {' '.join(args)}` failed: {said}")
        return ran.stdout

    def ask(self, *args: str) -> str:
        """Git's answer, or "" if it has none, is not installed, or finds no repository."""
        try:
            return os.fsdecode(self.run(*args)).strip()
        except PotatoEvalError:
            return ""

    def paths(self, command: str, *args: str) -> list[str]:
        return os.fsdecode(self.run(command, "-z", *args)).split("\0")[:-1]

    def unmerged(self) -> set[str]:
        return {line.partition("\t")[2] for line in self.paths("ls-files", "--unmerged")}

    def stage(self, paths: Iterable[str]) -> None:
        """Record these files as they are on disk, whether changed, new or deleted."""
        listed = b"".join(os.fsencode(path) + b"\0" for path in paths)
        self.run("update-index", "--add", "--remove", "-z", "--stdin", stdin=listed)

    def untrack(self, paths: Iterable[str]) -> None:
        """Take these files out of the index, and leave them on disk."""
        self.run("update-index", "--force-remove", "--", *paths)

    def files(self, paths: Iterable[str], *options: str) -> list[str]:
        """What `git ls-files` lists at or under these paths, which are not patterns."""
        literal = [f":(literal){path}" for path in paths]
        return self.paths("ls-files", *options, "--", *literal) if literal else []

    def merge(self) -> Merge | None:
        """The merge, rebase or cherry-pick that is in progress, if any."""
        ours = self._commit("HEAD")
        if theirs := self._commit("MERGE_HEAD"):
            base = self.ask("merge-base", ours, theirs) or None
            return Merge(base, ours, theirs, self._is_upstream(theirs, of=ours))
        # REBASE_HEAD can outlive its rebase.
        state = self._folder / self.ask("rev-parse", "--git-dir")
        is_rebasing = (state / "rebase-merge").exists() or (state / "rebase-apply").exists()
        if theirs := self._commit("CHERRY_PICK_HEAD") or (self._commit("REBASE_HEAD") if is_rebasing else ""):
            return Merge(self._commit(f"{theirs}^") or None, ours, theirs)
        return None

    def _commit(self, ref: str) -> str:
        return self.ask("rev-parse", "--quiet", "--verify", ref)

    def _is_upstream(self, commit: str, *, of: str) -> bool:
        """Whether the main branch has this commit and not the other."""
        for branch in filter(self._commit, _MAIN_BRANCHES):
            has_it, has_other = (self.ask("merge-base", branch, one) == one for one in (commit, of))
            if has_it != has_other:
                return has_it
        return False


def move_tag(store: Store, experiment: Experiment, tag: str) -> list[str]:
    """Tag an experiment, and return any advice on git for it and for the one that had the tag."""
    files, key = FileBackend(store.path), file_key(experiment.suite)  # A SQLite store has no such files.
    previous = read_tags(files, key).get(tag)
    store.experiments.tag(experiment.id, tag)
    advice = _track_advice(store.path, experiment.id)
    if previous is not None and previous not in read_tags(files, key).values():
        advice += untrack_advice(store.path, previous)
    return advice


def stage_baseline(store: Store, run: Experiment, keep: Collection[str] = ()) -> list[str]:
    """Stage the tags of the run's suite with all that they name, and return what to tell the user.

    An experiment that the index's tags named, and that has no tag now, leaves the index unless it is in
    `keep`. Nothing else in the index changes, and nothing that git ignores is added.
    """
    git = Git(store.path)
    if git.ask("rev-parse", "--is-inside-work-tree") != "true":
        return ["The store is not in a git repository, so nothing was staged."]
    if git.unmerged():
        return [
            warning("the store has a merge conflict, so nothing was staged. Resolve it, and accept again.")
        ]
    files, key = FileBackend(store.path), file_key(run.suite)
    tagged = set(read_tags(files, key).values())  # A SQLite store has no such files.
    is_sqlite = run.id not in tagged
    places = [files.where("experiments", one, part) for one in sorted(tagged) for part in (None, RESULTS)]
    named = [Path(place).relative_to(store.path).as_posix() for place in places if Path(place).exists()]
    paths = [SQLITE_FILE] if is_sqlite else [f"tags/{key}.json", *named]
    if ignored := git.files(paths, "--others", "--ignored", "--exclude-standard"):
        if len(ignored) == len(paths):
            return ["Git ignores the store, so nothing was staged."]
        command = " ".join(["git add --force", *(_from_top(store.path, path) for path in paths)])
        problem = "git ignores part of this baseline, so nothing was staged. A tag is no use without its run"
        return [warning(f"{problem}. To stage both: {command}")]
    if is_sqlite and not git.files(paths):
        return [
            f"Git does not track {SQLITE_FILE}, which holds every run, so nothing was staged. "
            f"To keep it in git: git add {_from_top(store.path, SQLITE_FILE)}"
        ]
    gone = set() if is_sqlite else _tagged_in_index(git, paths[0]) - tagged - set(keep)
    old = git.files(f"experiments/{one}{suffix}" for one in gone for suffix in ("", ".json"))
    git.untrack(old)  # Before the tags are staged, so that a second try still finds these.
    git.stage(paths)
    if not git.ask("diff", "--cached", "--name-only", "--", *(f":(literal){path}" for path in paths)):
        return ["Git has this committed already."]
    lines = ["The change is staged in git. Commit it for CI to see."]
    if old:
        lines.append("The old baseline has no tag left, so it leaves git and stays on your disk.")
    dataset = f"datasets/{run.dataset}"
    if run.dataset in files.names("datasets") and git.files([dataset], "-mo", "--exclude-standard"):
        command = f"git add {_from_top(store.path, dataset)}"
        lines.append(f"The dataset {run.dataset} has changes that are not staged. To add them: {command}")
    return lines


def _tagged_in_index(git: Git, tags_file: str) -> set[str]:
    with contextlib.suppress(ValueError, LookupError, TypeError, AttributeError):  # It is new, or damaged.
        return set(json.loads(git.ask("cat-file", "blob", f":./{tags_file}"))["tags"].values())
    return set()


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


def _from_top(folder: Path, inner: str = "") -> str:
    """A path from the repository's top works in any of its folders, and is fit to show in a shared report."""
    return shlex.quote(":/" + (Git(folder).ask("rev-parse", "--show-prefix") + inner).rstrip("/"))
