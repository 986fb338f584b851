"""Both earlier releases gave pydantic-evals' cases generated ids, and ran none of their evaluators."""

import shutil
from pathlib import Path

import pytest

PROJECT = Path(__file__).with_name("stores") / "cases-1"
SUITES = ("run", "cases", "plain", "cities")


@pytest.fixture(params=["first", "second"], autouse=True)
def _project(request, workspace):
    shutil.copytree(PROJECT, workspace.path, dirs_exist_ok=True)
    (workspace.path / request.param).rename(workspace.path / "eval_store")


def paired(workspace, *args, **options):
    suites = workspace.cli(*args, "--json", **options).json()["suites"]
    return [
        (suite["baselines"][0]["paired"], suite["metrics"][0]["verdict"] == "regressed") for suite in suites
    ]


def set_current(workspace):
    config = workspace.path / "potato.yaml"
    config.write_text(config.read_text().replace(".yaml, target", ".yaml, reading: current, target"))


@pytest.mark.parametrize("is_current", [False, True])
def test_their_baselines_still_pair(workspace, is_current):
    if is_current:
        set_current(workspace)
    assert "no change" in workspace.cli("dataset", "import", "cities", "plain.yaml").stdout
    assert paired(workspace, *SUITES, "--tag", "baseline") == [(6, False)] * 3
    workspace.cli("experiment", "prune", "--keep", "0")
    assert paired(workspace, *SUITES) == [(6, False)] * 3
    assert paired(workspace, *SUITES, env={"BROKEN": "1"}, code=1) == [(6, True)] * 3


def test_a_new_baseline_in_the_current_reading_moves_on_to_names(workspace):
    said = workspace.cli("run", "cases").stdout
    assert "metadata.checks was not set" in said
    assert "set `reading: current`" in said
    set_current(workspace)
    workspace.cli("run", "cases", "--baseline", "none", "--tag", "baseline")
    assert paired(workspace, "run", "cases") == [(6, False)]
    said = workspace.cli("run", "cases", env={"BROKEN": "1"}, code=1).stdout
    assert "[about" in workspace.pytest("potato.yaml", "-k", "cases", "--collect-only", "-q").stdout
    assert "are not run: pydantic_evals.Equals" in said
