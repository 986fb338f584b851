import json

import pytest
from jsonschema import Draft202012Validator

from pytest_potato_eval import PotatoEvalError
from pytest_potato_eval.config import find_root, load_config
from pytest_potato_eval.config.loading import SCHEMA_PATH


def test_the_schema_is_a_valid_schema():
    Draft202012Validator.check_schema(json.loads(SCHEMA_PATH.read_text()))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("suite: {}", "suite: unknown key 'suite'. Did you mean 'suites'?"),
        ("datasets: {storage: sqlit}", "datasets.storage: 'sqlit' is not allowed. Did you mean 'sqlite'?"),
        (
            "suites: {qa: {evaluators: [{name: a, pass_att: 1}]}}",
            "suites.qa.evaluators[0].pass_att: unknown key",
        ),
        ("suites: {qa: {evaluators: [a], gate: {min_efect: 1}}}", "Did you mean 'min_effect'?"),
        (
            "suites: {qa: {evaluators: [a], gate: {confidence: 95}}}",
            "suites.qa.gate.confidence: 95 is greater",
        ),
        ("suites: {qa: {evaluators: [a], gate: {min_effect: .nan}}}", "min_effect: must be a number"),
        (
            "suites: {qa: {evaluators: [a], repeats: two}}",
            "suites.qa.repeats: must be auto or a whole number, not 'two'",
        ),
        ("suites: {qa: {evaluators: []}}", "suites.qa.evaluators"),
        ("suites: {qa: {target: 'a:b'}}", "suites.qa: 'evaluators' is a required property"),
        ("- a", "the top level: must be a mapping"),
        ("suites:\n  qa: {evaluators: [a]}\n  qa: {evaluators: [b]}", "line 3"),
        ("suites:\n  qa: [\n", "line"),
        ("suites:\n\tqa: {}", "Line 2 has a tab"),
        ("suites:\n  qa:\n    dataset:\xa0qa\n    repeats: 2", "Line 3 has a no-break space"),
    ],
)
def test_a_mistake_names_the_file_and_the_key(tmp_path, text, message):
    (tmp_path / "potato.yaml").write_text(text, encoding="utf-8")
    with pytest.raises(PotatoEvalError) as raised:
        load_config(tmp_path)
    assert "potato.yaml" in str(raised.value)
    assert message in str(raised.value)


@pytest.mark.parametrize("config", ["{api_key: [sk-secret]}", "[{api_key: sk-secret}]"])
def test_a_misplaced_api_key_is_not_echoed(tmp_path, config):
    (tmp_path / "potato.yaml").write_text(f"ai_support: {{endpoint_type: openai, ai_config: {config}}}")
    with pytest.raises(PotatoEvalError, match="ai_config") as raised:
        load_config(tmp_path)
    assert "sk-secret" not in str(raised.value)


def test_where_the_store_is(tmp_path, monkeypatch):
    assert load_config(tmp_path).store_path == tmp_path / "eval_store"
    (tmp_path / "potato.yaml").write_text("output_annotation_dir: out")
    assert load_config(tmp_path).store_path == tmp_path / "out" / "eval_store"
    monkeypatch.setenv("POTATO_EVAL_STORE", str(tmp_path / "elsewhere"))
    assert load_config(tmp_path).store_path == tmp_path / "elsewhere"


def test_the_search_for_a_project_ends_at_the_top_of_the_repository(tmp_path):
    (tmp_path / "potato.yaml").touch()
    (tmp_path / "repository" / "src").mkdir(parents=True)
    assert find_root(tmp_path / "repository" / "src") == tmp_path
    (tmp_path / "repository" / ".git").mkdir()
    assert find_root(tmp_path / "repository" / "src") is None
