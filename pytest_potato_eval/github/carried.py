"""Carrying recordings and the judge cache between runs, in GitHub's cache.

GitHub's cache reads and writes only a folder outside the checkout. Files go from there to the store once the
gate has discarded what the checkout brought, so a commit can neither add to them nor redirect them.
"""

from __future__ import annotations

import hashlib
import json
import os
import shutil
from pathlib import Path

from pytest_potato_eval.github.checkout import Checkout
from pytest_potato_eval.github.job import TRUSTED_EVENTS, Command, WorkflowJob, variable
from pytest_potato_eval.llm.cache import KEEP_DAYS, REPLY_FOLDERS, entries, prune
from pytest_potato_eval.reports.github_runner import set_output
from pytest_potato_eval.store import Store


def key_step(job: WorkflowJob, command: str, matrix: str) -> None:
    """Name this job's cache. One cannot be changed, so each run saves its own and restores the newest."""
    place = os.path.relpath(Path.cwd(), variable("GITHUB_WORKSPACE"))
    # The rest of the command is left out, so that a live run refreshes what the other runs replay.
    identity = [variable("GITHUB_JOB"), place, matrix, Command.parse(command).values("shard")]
    prefix = f"potato-eval-{job.name}-{hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:16]}-"
    set_output("path", job.cache_folder)
    set_output("prefix", prefix)
    set_output("key", f"{prefix}{variable('GITHUB_RUN_ID')}-{variable('GITHUB_RUN_ATTEMPT')}")


def discard_committed(checkout: Checkout, store: Store) -> bool:
    """Delete the store's `.local` if git tracks anything there, and return whether it did.

    Committed files could pose as a model's replies, a judge's answers or a journal of finished examples.
    """
    local = store.scratch(REPLY_FOLDERS[0], create=False).parent
    if not os.path.lexists(local) or not checkout.tracks(local):
        return False
    if local.is_dir() and not local.is_symlink():
        shutil.rmtree(local)
    else:
        local.unlink()
    return True


def may_save(job: WorkflowJob, checked_out: str) -> bool:
    """Whether the code that ran belongs to the ref under which GitHub will save the cache.

    The default branch reads only its own caches. But workflow_run, a pull request's `closed` event, and a job
    that checks out another commit can all run a pull request's code under that branch's name.
    """
    if job.event == "pull_request":
        return variable("GITHUB_REF").startswith("refs/pull/")
    return job.event in (*TRUSTED_EVENTS, "merge_group") and checked_out == job.commit


def unpack(job: WorkflowJob, store: Store) -> None:
    """Copy what was restored into the store. A reply that an earlier step of this job left there is kept."""
    for name in REPLY_FOLDERS:
        if (job.cache_folder / name).is_dir():
            _copy(job.cache_folder / name, store.scratch(name))


def pack_step(job: WorkflowJob, store: Store) -> None:
    """Prune the store's replies, and gather the rest for GitHub to save."""
    if job.cache_folder.exists():
        shutil.rmtree(job.cache_folder)
    for name in REPLY_FOLDERS:
        folder = store.scratch(name, create=False)
        prune(folder, KEEP_DAYS)
        _copy(folder, job.cache_folder / name)
    if job.cache_folder.exists():
        set_output("path", job.cache_folder)


def _copy(source: Path, target: Path) -> None:
    for file in entries(source):
        if not (copy := target / file.relative_to(source)).exists():
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(file, copy)  # This keeps the time of last use, which pruning goes by.
