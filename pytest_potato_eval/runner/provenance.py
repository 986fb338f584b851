"""Where a run came from: the commit, the CI job, and the files that git does not track."""

from __future__ import annotations

import hashlib
import itertools
import os
import platform
import site
import subprocess
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

_MOST_FILES = 5000
_LARGEST_READ = 1 << 18
_OUTPUT_SUFFIXES = (".log", ".out", ".pyc", ".lock", ".pid", ".tmp", ".swp", "~")
_REPORT_NAMES = ("junit", "coverage", "report", "results")
_REPORT_SUFFIXES = (".xml", ".html", ".json", ".md")


def provenance(root: Path, store: Path) -> dict[str, Any]:
    """The Python version, git state and CI job. It is shared, so it names no host, user or path.

    Changes under `store` are not uncommitted work.
    """
    found = {"python": platform.python_version(), "git": _git_state(root, store), "ci": _ci_job()}
    return {key: value for key, value in found.items() if value}


def file_hashes(root: Path, store: Path) -> dict[str, str] | None:
    """By path, a hash of each file that the app may read and that git may not vouch for.

    Those are the project's untracked files, or outside git all of them, and the modules that are loaded from
    elsewhere than an installed package. It is None if there are too many.
    """
    paths = list(itertools.islice(_loose_files(root, store), _MOST_FILES + 1))
    if len(paths) > _MOST_FILES:
        return None
    homes = (sys.prefix, sys.base_prefix, site.getusersitepackages(), str(Path(__file__).parents[1]))
    installed = tuple(folder + os.sep for folder in homes)
    files = (vars(module).get("__file__") for module in [*sys.modules.values()] if type(module) is type(sys))
    paths += [file for file in files if isinstance(file, str) and not file.startswith(installed)]
    inside = f"{root}{os.sep}"
    return {path.removeprefix(inside): _hash(Path(path)) for path in paths}


def without_outputs(root: Path, hashes: Mapping[str, str]) -> dict[str, str]:
    """The hashes less those of the files that have changed, and so were written by the run's first trial."""
    return {name: old for name, old in hashes.items() if name.endswith(".py") or _hash(root / name) == old}


def changed_file(root: Path, store: Path, hashes: Mapping[str, str]) -> str | None:
    """A file that is not as it was when it was hashed, or Python code that is new."""
    new = (os.path.relpath(path, root) for path in itertools.islice(_loose_files(root, store), _MOST_FILES))
    changed = (name for name, old in hashes.items() if _hash(root / name) != old)
    return next(itertools.chain(changed, (n for n in new if n.endswith(".py") and n not in hashes)), None)


def _loose_files(root: Path, store: Path) -> Iterator[str]:
    """The untracked files, but for logs, reports, the store, environments and tools' hidden folders."""
    # A folder that is wholly untracked is one entry. Outside git, that is the project's own.
    listed = _git(root, "ls-files", "--directory", "--others", "--exclude-standard", "-z", or_else=b"./\0")
    for entry in os.fsdecode(listed).split("\0")[:-1]:
        yield from _files_in(os.path.normpath(root / entry), os.path.normpath(store), is_top=entry == "./")


def _files_in(path: str, store: str, *, is_top: bool = False) -> Iterator[str]:
    folder, name = Path(path), os.path.basename(path).lower()  # noqa: PTH119
    if not folder.is_dir():
        is_report = name.endswith(_REPORT_SUFFIXES) and any(word in name for word in _REPORT_NAMES)
        is_hidden = name.startswith(".") and not name.startswith(".env")
        yield from () if is_report or is_hidden or name.endswith(_OUTPUT_SUFFIXES) else [path]
        return
    is_tools = name.startswith(".") or name in ("__pycache__", "node_modules", "htmlcov")
    is_environment = (folder / "pyvenv.cfg").exists() or (folder / "conda-meta").exists()
    if is_top or not (is_tools or is_environment or path == store or folder.is_symlink()):
        for inner in sorted(os.listdir(path) if os.access(path, os.R_OK) else ()):  # noqa: PTH208
            yield from _files_in(f"{path}{os.sep}{inner}", store)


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


def _git(root: Path, *args: str, or_else: bytes = b"") -> bytes:
    try:
        return subprocess.run(["git", *args], cwd=root, capture_output=True, check=True, timeout=30).stdout
    except (OSError, subprocess.SubprocessError):  # No git, no repository, or no commit yet.
        return or_else


def _ci_job() -> dict[str, Any]:
    env = os.environ.get
    if env("GITHUB_ACTIONS"):
        url = f"{env('GITHUB_SERVER_URL')}/{env('GITHUB_REPOSITORY')}/actions/runs/{env('GITHUB_RUN_ID')}"
        return {"provider": "github", "url": url if env("GITHUB_RUN_ID") else None, "ref": env("GITHUB_REF")}
    if env("GITLAB_CI"):
        return {"provider": "gitlab", "url": env("CI_JOB_URL"), "ref": env("CI_COMMIT_REF_NAME")}
    return {"provider": "other"} if env("CI") else {}
