import json

import pytest
import yaml
from click.testing import CliRunner

from pytest_potato_eval.cli.gating.init import command
from pytest_potato_eval.errors import ConflictError
from pytest_potato_eval.store import Store


@pytest.fixture
def init(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("POTATO_EVAL_STORE", raising=False)
    return lambda *args: CliRunner().invoke(command, args, catch_exceptions=False)


def test_the_printed_commands_lead_from_an_empty_folder_to_a_failing_gate(workspace):
    printed = workspace.cli("init").stdout
    record, broken, serve, reimport = (
        line.partition("#")[0].split() for line in printed.splitlines() if line.startswith("  ")
    )
    workspace.pytest(*record[1:])
    name, value = broken[0].split("=")
    workspace.pytest(*broken[2:], "--potato-report=report.json", env={name: value}, code=1)
    (suite,) = json.loads((workspace.path / "report.json").read_bytes())["suites"]
    assert "`repeats: auto`" in printed
    assert (
        suite["rounds"] < Store(workspace.path / "eval_store").experiments.get(suite["baseline_id"]).repeats
    )
    (metric,) = suite["metrics"]
    assert (metric["n"], metric["verdict"]) == (48, "regressed")
    assert serve == ["potato-eval", "serve"]

    with (workspace.path / "starter_examples.jsonl").open("a") as file:
        file.write('{"id": "mine", "inputs": {"ticket": "Hello"}, "reference_outputs": "other"}\n')
    workspace.run(*reimport)
    assert len(Store(workspace.path / "eval_store").examples("starter", "prod")) == 49


@pytest.mark.parametrize("name", ["potato.yaml", "potato_eval_starter.py", "starter_examples.jsonl"])
def test_a_file_in_the_way_is_kept_and_nothing_is_written(init, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(ConflictError, match=f"would overwrite {name}, so it wrote nothing"):
        init()
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {name: "mine"}


def test_a_dataset_in_the_way_is_kept(init, tmp_path, monkeypatch):
    monkeypatch.setenv("POTATO_EVAL_STORE", "elsewhere")
    store = Store(tmp_path / "elsewhere")
    store.put_examples("starter", [{"inputs": "mine"}])
    with pytest.raises(ConflictError, match="the dataset 'starter'"):
        init()
    assert [example.inputs for example in store.examples("starter")] == ["mine"]
    assert [file.name for file in tmp_path.iterdir()] == ["elsewhere"]


def test_a_failure_leaves_no_files_behind(init, tmp_path):
    store = Store(tmp_path / "eval_store")
    store.put_examples("Starter", [{"inputs": "mine"}])  # The same folder on macOS and Windows.
    with pytest.raises(ConflictError, match="'Starter' already exists"):
        init()
    assert [file.name for file in tmp_path.iterdir()] == ["eval_store"]


def test_a_workflow_is_written_beside_a_new_or_an_existing_suite(init, tmp_path):
    init("--ci", "github", "--action", "acme/gate@v1")
    steps = yaml.safe_load((tmp_path / ".github/workflows/evals.yml").read_text())["jobs"]["evals"]["steps"]
    assert steps[-2]["run"] == "pip install pytest-potato-eval"
    assert steps[-1]["uses"] == "acme/gate@v1"
    assert steps[-1]["with"]["command"].startswith("pytest potato.yaml ")

    (tmp_path / "requirements.txt").touch()
    init("--ci", "gitlab")
    assert "pip install pytest-potato-eval -r requirements.txt" in (tmp_path / ".gitlab-ci.yml").read_text()
    with pytest.raises(ConflictError, match=r"would overwrite \.gitlab-ci\.yml"):
        init("--ci", "gitlab")
