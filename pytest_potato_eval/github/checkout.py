"""A baseline kept in git: reading another branch's, and committing a new one."""

from __future__ import annotations

import base64
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from pytest_potato_eval.config import load_config
from pytest_potato_eval.config.loading import FILE_NAME
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.github.job import variable
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.store import Store
from pytest_potato_eval.store.backend import SQLITE_FILE
from pytest_potato_eval.store.git import Git

_BASELINE_PATHS = ("tags", "experiments", SQLITE_FILE)
_COMMITTER = ("user.name=github-actions[bot]", "user.email=github-actions[bot]@users.noreply.github.com")


class Checkout:
    def __init__(self, project_root: Path, token: str) -> None:
        self._token = token
        self._top = self._root = project_root.resolve()
        # In a container job another user owns the checkout. The gate's own command needs this setting too.
        if top := next(
            (path for path in (self._root, *self._root.parents) if (path / ".git").exists()), None
        ):
            os.environ.update(_git_settings(os.environ, ("safe.directory", top.as_posix())))
        self._top = Path(self._text("rev-parse", "--show-toplevel")).resolve()

    @property
    def commit(self) -> str:
        return self._text("rev-parse", "HEAD")

    def project_at(self, ref: str, folder: Path) -> Project:
        """Extract the settings and baselines of origin's `ref` into `folder`, using its own potato.yaml."""
        is_shallow = self._text("rev-parse", "--is-shallow-repository") == "true"
        depth = ["--depth=1"] if is_shallow else []  # A full clone must stay one, for later steps.
        self._git("fetch", "--no-tags", "--no-recurse-submodules", *depth, "origin", ref)
        folder, project = folder.resolve(), self._root.relative_to(self._top)
        self._extract([project / FILE_NAME], folder)
        config = load_config(folder / project)
        path = config.store_path.resolve()  # $POTATO_EVAL_STORE names a folder of the checkout itself.
        place = path.relative_to(folder) if path.is_relative_to(folder) else self.relative_store_path(path)
        self._extract([place / name for name in _BASELINE_PATHS], folder)
        return Project(config, Store(folder / place, storage=config.storage))

    def extract_datasets(self, base: Project, files: Sequence[str], folder: Path) -> None:
        """Add the stored datasets, and these files of the project, to what `project_at` put in `folder`."""
        paths = [base.store.path / "datasets", *((base.config.root / name).resolve() for name in files)]
        folder = folder.resolve()
        self._extract([path.relative_to(folder) for path in paths if path.is_relative_to(folder)], folder)

    def relative_store_path(self, store: Path) -> Path:
        """The store's path within the repository.

        A store outside it is refused: it may outlive the job, so we must not replace its tags.
        """
        if not store.resolve().is_relative_to(self._top):
            raise PotatoEvalError(f"The action needs a store inside the repository, and {store} is not.")
        return store.resolve().relative_to(self._top)

    def tracks(self, path: Path) -> bool:
        """Whether git tracks `path` or anything under it, also in a submodule or in another letter case."""
        for name in os.fsdecode(self._git("ls-files", "-z", "--recurse-submodules")).split("\0"):
            parts = name.split("/")
            for depth, part in enumerate(parts):
                if part.casefold() == path.name.casefold():
                    parent = self._top.joinpath(*parts[:depth])
                    if parent.exists() and parent.samefile(path.parent):
                        return True
        return False

    def push_baseline(self, store: Store, branch: str) -> None:
        """Commit the store's tags and tagged experiments, and nothing else. The push is never forced."""
        place = self.relative_store_path(store.path)
        paths = [(place / name).as_posix() for name in _BASELINE_PATHS if (store.path / name).exists()]
        self._git("read-tree", "HEAD")
        self._git("add", "--", *paths)
        # This also drops experiments that lost their tags in earlier commits. Their files stay on disk.
        tagged = store.experiments.tags()
        for folder in (store.path / "experiments").glob("*"):
            if folder.is_dir() and folder.name not in tagged:
                untagged = (place / "experiments" / folder.name).as_posix()
                self._git("rm", "-r", "--cached", "--force", "--ignore-unmatch", "--", untagged)
        identity = [word for setting in _COMMITTER for word in ("-c", setting)]
        self._git(*identity, "commit", "--no-verify", "--message", "Move the evaluation baseline")
        self._git("push", "origin", f"HEAD:refs/heads/{branch}")

    def _extract(self, paths: Sequence[Path], folder: Path) -> None:
        """Write out raw blobs: `git archive` and `git checkout` let attributes omit or alter files."""
        listing = self._git("ls-tree", "-r", "-z", "FETCH_HEAD", "--", *(path.as_posix() for path in paths))
        for entry in filter(None, os.fsdecode(listing).split("\0")):
            about, _, name = entry.partition("\t")
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(self._git("cat-file", "blob", about.split()[2]))

    def _text(self, *args: str) -> str:
        return os.fsdecode(self._git(*args)).strip()

    def _git(self, *args: str) -> bytes:
        return Git(self._top, self._environment()).run(*args)

    def _environment(self) -> dict[str, str]:
        """Pass the token for GitHub's host only, in the environment and not in a command line or file."""
        environment = {**os.environ, "GIT_TERMINAL_PROMPT": "0", "GIT_LITERAL_PATHSPECS": "1"}
        credentials = base64.b64encode(f"x-access-token:{self._token}".encode()).decode()
        header = f"http.{variable('GITHUB_SERVER_URL')}/.extraheader"
        # The empty value drops the header that actions/checkout may have left. GitHub refuses two.
        return environment | _git_settings(
            environment, (header, ""), (header, f"Authorization: Basic {credentials}")
        )


def _git_settings(environment: Mapping[str, str], *settings: tuple[str, str]) -> dict[str, str]:
    """The variables that add these settings to those that `environment` already gives git."""
    first = int(environment.get("GIT_CONFIG_COUNT") or 0)
    variables = {"GIT_CONFIG_COUNT": str(first + len(settings))}
    for index, (key, value) in enumerate(settings, first):
        variables |= {f"GIT_CONFIG_KEY_{index}": key, f"GIT_CONFIG_VALUE_{index}": value}
    return variables
