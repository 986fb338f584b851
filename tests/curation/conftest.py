import json

import pytest
import yaml
from click.testing import CliRunner

from pytest_potato_eval.cli import cli
from pytest_potato_eval.pipeline.project import Project
from tests.viewer.fixtures import *  # noqa: F403

SCHEMES = {
    "quality": {"type": "choice", "choices": ["good", "bad"], "question": "Did the agent help?"},
    "stars": {"type": "number", "min": 1, "max": 5, "required": False},
    "comment": {"type": "text"},
}


@pytest.fixture
def configure(workspace):
    """Write potato.yaml with these review settings, and open the project."""

    def write(storage="file", suites=None, **review):
        settings = {"datasets": {"storage": storage}, "review": {"schemes": SCHEMES, **review}}
        workspace.write("potato.yaml", yaml.safe_dump(settings | {"suites": suites or {}}, sort_keys=False))
        return Project.at(workspace.path)

    return write


@pytest.fixture(params=["file", "sqlite"])
def project(request, configure):
    return configure(request.param, labels_per_instance=2)


@pytest.fixture
def command(workspace, monkeypatch):
    """The command in this process: its output, parsed under --json. Its errors are raised."""
    monkeypatch.chdir(workspace.path)

    def run(*args):
        result = CliRunner().invoke(cli, list(map(str, args)), catch_exceptions=False, standalone_mode=False)
        return json.loads(result.stdout) if "--json" in args else result.output

    return run
