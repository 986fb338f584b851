import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

from pytest_potato_eval.cli import cli
from tests.improve.shop import Shop
from tests.llm.conftest import no_real_credentials, server  # noqa: F401
from tests.viewer.fixtures import *  # noqa: F403


@pytest.fixture
def shop(workspace):
    return Shop(workspace)


@pytest.fixture
def agent(workspace):
    """A copy of the example project."""
    source = Path(__file__).parents[2] / "examples/support_agent"
    ignored = shutil.ignore_patterns("__pycache__", ".*_cache", ".local")
    shutil.copytree(source, workspace.path, dirs_exist_ok=True, ignore=ignored)
    return workspace


@pytest.fixture
def command(workspace, monkeypatch):
    """`potato-eval` in this process, so its errors are raised."""
    monkeypatch.chdir(workspace.path)
    return lambda *args: CliRunner().invoke(cli, list(map(str, args)), catch_exceptions=False)
