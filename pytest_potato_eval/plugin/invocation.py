"""What this pytest run was asked to do, read once."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pytest

from pytest_potato_eval.config import find_root
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.pipeline.options import RunOptions, parse_shard
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.plugin.options import SUITE_FILE, suite_file
from pytest_potato_eval.text import printable


@dataclass(frozen=True)
class Invocation:
    project: Project
    options: RunOptions
    reports: list[Path]

    @classmethod
    def read(cls, config: pytest.Config) -> Invocation:
        given = config.option
        options = RunOptions(
            datasets=tuple(given.potato_dataset),
            baselines=tuple(given.potato_baseline),
            tag=given.potato_tag,
            splits=tuple(given.potato_split),
            filters=tuple(given.potato_filter),
            strict=given.potato_strict,
            repeats=given.potato_repeats,
            concurrency=given.potato_concurrency,
            early_stop=given.potato_early_stop,
            shard=parse_shard(given.potato_shard),
            resume=given.potato_resume,
        )
        reports = [config.invocation_params.dir / name for name in given.potato_report]
        return cls(Project.at(_project_root(config)), options, reports)


def _project_root(config: pytest.Config) -> Path:
    if file := suite_file(config):
        return Path(os.path.normpath(file.parent))
    if (config.rootpath / SUITE_FILE).is_file():
        return config.rootpath
    # Where the command would look, so that both see one store.
    return find_root(config.invocation_params.dir) or config.rootpath


@contextlib.contextmanager
def usage_errors() -> Iterator[None]:
    """Our errors end the session with their message and exit 4, not with a traceback."""
    try:
        yield
    except (PotatoEvalError, OSError) as error:
        raise pytest.UsageError(printable(str(error))) from None
