"""Where a run came from: the commit, the CI job, and the files that git does not track."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import itertools
import os
import platform
import re
import site
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.store.git import Git

_MOST_FILES = 5000
_LARGEST_READ = 1 << 18
_OUTPUT_SUFFIXES = (".log", ".out", ".pyc", ".lock", ".pid", ".tmp", ".swp", "~")
_TOOLS_FOLDERS = ("__pycache__", "node_modules", "htmlcov")
_ENVIRONMENTS = ("pyvenv.cfg", "conda-meta")
_CODE_OR_SETTINGS = re.compile(r"(?i)prompt|config|settings|\.(py|m?js|ts|sh|ya?ml|toml|j2|jinja2?|env)$")


def provenance(root: Path, store: Path) -> dict[str, Any]:
    """The Python version, git state and CI job. It is shared, so it names no host, user or path.

    Changes under `store` are not uncommitted work.
    """
    found = {"python": platform.python_version(), "git": _git_state(root, store), "ci": _ci_job()}
    return {key: value for key, value in found.items() if value}


@functools.cache
def command_id(process: int) -> str:
    """A random id for the command that this process runs. The workers of one xdist session share theirs."""
    return os.environ.get("PYTEST_XDIST_TESTRUNUID", "")[:12] or os.urandom(6).hex()


class FileHashes:
    """A hash of each file that the app may read, and that git may not vouch for.

    Outside git, those are all the project's files. In git they are the untracked ones that hold code or
    prompts, since others may be what the app writes. Modules count too, unless a package installed them.
    """

    def __init__(self, root: Path, store: Path) -> None:
        self._root = root
        paths = _loose_files(root, store)
        self.by_path = None if paths is None else {os.path.relpath(p, root): _hash(Path(p)) for p in paths}
        """None if there are too many files."""

    def add(self, modules: Iterable[str], *, is_first_trial: bool) -> bool:
        """Take in newly loaded modules, and drop what the first trial wrote. Returns whether any differ."""
        if (before := self.by_path) is None:
            return False
        names = (path.removeprefix(f"{self._root}{os.sep}") for path in modules)
        self.by_path = {name: _hash(self._root / name) for name in names if name not in before}
        for name, old in before.items():
            if not is_first_trial or name.endswith(".py") or _hash(self._root / name) == old:
                self.by_path[name] = old
        return self.by_path != before


class LoadedModules:
    """Tells of the modules that this process loads from elsewhere than an installed package."""

    def __init__(self) -> None:
        self._count = 0

    def if_any_are_new(self) -> list[str]:
        if len(sys.modules) == self._count:
            return []
        modules = [*sys.modules.values()]
        self._count = len(modules)
        homes = (sys.prefix, sys.base_prefix, site.getusersitepackages(), str(Path(__file__).parents[1]))
        installed = tuple(folder + os.sep for folder in homes)
        files = (vars(module).get("__file__") for module in modules if type(module) is type(sys))
        return [file for file in files if isinstance(file, str) and not file.startswith(installed)]


def changed_file(root: Path, store: Path, hashes: Mapping[str, str]) -> str | None:
    """A file that is not as it was when it was hashed, or Python code that is new."""
    changed = (name for name, old in hashes.items() if _hash(root / name) != old)
    now = (os.path.relpath(path, root) for path in _loose_files(root, store) or ())
    return next(itertools.chain(changed, (n for n in now if n.endswith(".py") and n not in hashes)), None)


def _loose_files(root: Path, store: Path) -> list[str] | None:
    # A folder that is wholly untracked is one entry. With no commit, git vouches for nothing.
    listed = _git(root, "ls-files", "--directory", "--others", "--exclude-standard", "-z")
    entries = os.fsdecode(listed).split("\0")[:-1]
    if is_loose := entries == ["./"] or not _git(root, "rev-parse", "HEAD"):
        entries = os.listdir(root)  # noqa: PTH208
    found = (path for entry in entries for path in _files_in(root / entry, store))
    if len(paths := list(itertools.islice(found, _MOST_FILES + 1))) > _MOST_FILES:
        return None
    return [str(path) for path in paths if is_loose or _CODE_OR_SETTINGS.search(str(path.relative_to(root)))]


def _files_in(path: Path, store: Path) -> Iterator[Path]:
    """The files at or under a path, but for logs, JUnit reports, the store, environments and hidden ones."""
    name = path.name.lower()
    if (name.startswith(".") and not name.startswith(".env")) or name.endswith(_OUTPUT_SUFFIXES):
        return
    with contextlib.suppress(OSError):
        if not path.is_dir():
            is_junit = name.endswith(".xml") and b"<testsuite" in path.read_bytes()[:200]
            yield from () if is_junit else [path]
        elif not (path == store or name in _TOOLS_FOLDERS or any((path / n).exists() for n in _ENVIRONMENTS)):
            for inner in path.iterdir():
                yield from _files_in(inner, store)


def _hash(path: Path) -> str:
    """Of a large file, only the size and the time are taken."""
    try:
        found = path.stat()
        if found.st_size > _LARGEST_READ or not path.is_file():
            return f"{found.st_size}-{found.st_mtime_ns}"
        return hashlib.sha256(path.read_bytes()).hexdigest()[:16]
    except OSError:
        return ""


def _git_state(root: Path, store: Path) -> dict[str, Any]:
    head = os.fsdecode(
        _git(root, "rev-parse", "--show-toplevel", "HEAD", "--abbrev-ref", "HEAD")
    ).splitlines()
    if len(head) != 3:
        return {}
    top, commit, branch = head
    paths = [":/"]
    if store.resolve().is_relative_to(top):  # Moving a tag does not change the code under test.
        paths.append(f":(top,exclude,literal){store.resolve().relative_to(top).as_posix()}")
    changes = _git(root, "diff", "--no-ext-diff", "--no-color", "HEAD", "--", *paths)
    # CI checks out a detached HEAD, and names the branch in the environment.
    names = ("GITHUB_HEAD_REF", "GITHUB_REF_NAME", "CI_COMMIT_REF_NAME")
    return {
        "commit": commit,
        "branch": branch if branch != "HEAD" else next(filter(None, map(os.environ.get, names)), None),
        "changes": hashlib.sha256(changes).hexdigest()[:16] if changes else None,
    }


def _git(root: Path, *args: str) -> bytes:
    try:
        return Git(root).run(*args, timeout=30)
    except PotatoEvalError:  # No git, no repository, or no commit yet.
        return b""


def _ci_job() -> dict[str, Any]:
    env = os.environ.get
    if env("GITHUB_ACTIONS"):
        url = f"{env('GITHUB_SERVER_URL')}/{env('GITHUB_REPOSITORY')}/actions/runs/{env('GITHUB_RUN_ID')}"
        return {"provider": "github", "url": url if env("GITHUB_RUN_ID") else None, "ref": env("GITHUB_REF")}
    if env("GITLAB_CI"):
        return {"provider": "gitlab", "url": env("CI_JOB_URL"), "ref": env("CI_COMMIT_REF_NAME")}
    return {"provider": "other"} if env("CI") else {}
