"""An old commit in a temporary git worktree, and running Python there on that commit's code alone."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.store.git import Git

# A git hook sets the first three, which would point the worktree at the checkout's index. With the others,
# the old commit's run would publish a verdict of its own.
_NOT_INHERITED = ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE", "GITHUB_ACTIONS", "GITHUB_STEP_SUMMARY")
_PACKAGING_FILES = ("pyproject.toml", "setup.py", "setup.cfg")


@dataclass(frozen=True, kw_only=True)
class Worktree:
    """`path` holds `commit` of the repository at `checkout`. `scratch` is removed along with it."""

    checkout: Path
    commit: str
    path: Path
    scratch: Path

    def twin(self, path: Path) -> Path:
        """The same place in the worktree, or `path` itself where the worktree has none."""
        path = path.resolve()
        if not path.is_relative_to(self.checkout):
            return path
        twin = self.path / path.relative_to(self.checkout)
        return twin if twin.exists() else path

    def run(self, command: Sequence[str], folder: Path, variables: Mapping[str, str]) -> str:
        """Run Python and return what it printed. Raises if it used any code of the checkout."""
        guard, output = self._write_guard(), self.scratch / "output"
        env = {**_environment(), **variables, "PWD": str(folder)}
        for name, first in (("PYTHONPATH", [str(guard)]), ("PATH", [])):
            entries = [Path(entry) for entry in env.get(name, "").split(os.pathsep) if entry]
            env[name] = os.pathsep.join([*first, *(str(self.twin(entry)) for entry in entries)])
        with output.open("wb") as file:
            process = subprocess.Popen(
                command, cwd=folder, env=env, stdin=subprocess.DEVNULL, stdout=file, stderr=file
            )
            try:
                process.wait()
            finally:
                process.kill()
                process.wait()
        printed, log = output.read_text("utf-8", "replace"), guard / "guard.log"
        if not log.exists():
            raise PotatoEvalError(f"Python did not load the check on its imports.\n{printed[-3000:]}")
        if used := log.read_text("utf-8").splitlines():
            raise PotatoEvalError(
                f"the run of commit {self.commit[:7]} reached outside that commit, so it would not show how "
                f"the baseline does now. It used {used[0]}."
            )
        return printed

    def _write_guard(self) -> Path:
        folder, source = self.scratch / "guard", Path(__file__).resolve().with_name("import_guard.py")
        folder.mkdir()
        shutil.copyfile(source, folder / "sitecustomize.py")
        changed = _git(self.checkout, "diff", "--name-only", "--no-renames", "-z", self.commit, "--")
        ours = source.parents[1]
        settings = {
            "checkout": str(self.checkout),
            "worktree": str(self.path),
            "ours": str(ours),
            "changed": [n for n in changed.split("\0") if n and not (self.checkout / n).is_relative_to(ours)],
            "packages": sorted(self._packages() - {ours.name}),
        }
        (folder / "guard.json").write_text(json.dumps(settings), encoding="utf-8")
        return folder

    def _packages(self) -> set[str]:
        """The top-level names that installing this repository could have copied to site-packages."""
        files = [PurePosixPath(name) for name in _git(self.path, "ls-files", "-z").split("\0")]
        projects = {file.parent for file in files if file.name in _PACKAGING_FILES}
        homes = {project / inner for project in projects for inner in ("", "src", "lib", "python")}
        modules = {file.parent if file.stem == "__init__" else file for file in files if file.suffix == ".py"}
        return {module.stem for module in modules if module.parent in homes} | _installed_from(self.checkout)


def _installed_from(checkout: Path) -> set[str]:
    """The top-level names of what pip copied from this checkout, whatever its layout."""
    from importlib import metadata

    names: set[str] = set()
    for distribution in metadata.distributions():
        with contextlib.suppress(ValueError):
            source = json.loads(distribution.read_text("direct_url.json") or "{}")
            is_local = f"{source.get('url')}/".startswith(f"{checkout.as_uri()}/")
            if is_local and "dir_info" in source and not source["dir_info"].get("editable"):
                files = [file for file in distribution.files or () if file.suffix == ".py"]
                names.update(file.parts[0].removesuffix(".py") for file in files)
    return names


@contextlib.contextmanager
def temporary_worktree(root: Path, commit: str) -> Iterator[Worktree]:
    """Check out a commit of the repository around `root`, and remove it however the block ends."""
    checkout = Path(_git(root, "rev-parse", "--show-toplevel").rstrip("\n")).resolve()
    _check_commit(checkout, commit)
    with _interrupting_on_termination(), tempfile.TemporaryDirectory(prefix="potato-recheck-") as name:
        scratch = Path(name).resolve()
        path = scratch / "tree" / (checkout.name or "checkout")
        try:
            _git(checkout, "-c", f"core.hooksPath={os.devnull}", "worktree", "add", "-d", str(path), commit)
            yield Worktree(checkout=checkout, commit=commit, path=path, scratch=scratch)
        finally:
            with contextlib.suppress(PotatoEvalError):  # It may never have been added.
                _git(checkout, "worktree", "remove", "--force", "--force", str(path))


def _check_commit(checkout: Path, commit: str) -> None:
    if not (commit.isascii() and commit.isalnum()):  # It comes from a stored file, and goes to git.
        raise PotatoEvalError(f"the baseline's commit {commit!r} is not the id of a commit.")
    try:
        _git(checkout, "cat-file", "-e", f"{commit}^{{commit}}")
    except PotatoEvalError:
        is_shallow = _git(checkout, "rev-parse", "--is-shallow-repository").strip() == "true"
        raise PotatoEvalError(
            f"the baseline's commit {commit[:7]} is not in this {'shallow ' * is_shallow}clone. "
            f"To get it: git fetch {'--depth=1 ' * is_shallow}origin {commit}"
        ) from None


@contextlib.contextmanager
def _interrupting_on_termination() -> Iterator[None]:
    """Treat SIGTERM, with which CI cancels a job, as Ctrl-C."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name not in _NOT_INHERITED}


def _git(folder: Path, *args: str) -> str:
    return os.fsdecode(Git(folder, _environment()).run(*args))
