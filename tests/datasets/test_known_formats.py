import gzip
import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from pytest_potato_eval.cli import cli
from pytest_potato_eval.runner.conversation.scripts import read_script, references_by_turn


@pytest.fixture
def run(workspace, monkeypatch):
    monkeypatch.chdir(workspace.path)
    monkeypatch.delenv("POTATO_EVAL_STORE", raising=False)

    def run(*args):
        result = CliRunner().invoke(cli, list(map(str, args)), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout if args[1] == "export" else result.output

    return run


@pytest.fixture
def load(run, workspace):
    """Import a file, or one JSON row, and return the stored examples."""

    def load(file, *flags):
        if isinstance(file, dict):
            file = workspace.write_jsonl("a.jsonl", [file])
        run("dataset", "import", "d", file, "--replace", *flags)
        return [json.loads(line) for line in run("dataset", "export", "d").splitlines()]

    return load


@pytest.mark.parametrize(
    "name", ["ground_truths", "reference_answer", "Gold Answer", "expectedResponse", "gt"]
)
def test_a_models_answer_is_not_the_reference(load, name):
    (example,) = load({"question": "Capital of Peru?", "answer": "Quito", name: ["Lima"]})
    assert (example["reference_outputs"], example["metadata"]["outputs"]) == (["Lima"], "Quito")


USER, REPLY = {"role": "user", "content": "q"}, {"role": "assistant", "content": "a"}
CALL = {"role": "assistant", "tool_calls": [{"name": "f"}]}
SQUAD = {"question": "q", "context": "c"}
TURN = {
    "userContent": {"parts": [{"text": "q"}]},
    "finalResponse": {"parts": [{"text": "a"}]},
    "intermediateData": {"invocationEvents": [{"content": {"parts": [{"functionCall": {"name": "f"}}]}}]},
}


@pytest.mark.parametrize(
    ("row", "inputs", "reference"),
    [
        ({"messages": [USER, REPLY, USER, REPLY]}, [USER, REPLY, USER], "a"),
        ({"messages": [USER, REPLY], "ideal": "i"}, [USER], "i"),
        ({"messages": [USER, CALL], "tools": ["f"]}, {"messages": [USER], "tools": ["f"]}, [CALL]),
        ({"conversations": [{"from": "human", "value": "q"}, {"from": "gpt", "value": "a"}]}, [USER], "a"),
        ({"instruction": "q", "output": "a"}, "q", "a"),
        ({"instruction": "q", "output": "a", "generator": "m"}, "q", None),
        ({"question_id": 1, "turns": ["q", "r"], "reference": ["a", ""]}, ["q", "r"], ["a", ""]),
        ({"conversation": [TURN]}, ["q"], [{"answer": "a", "tool_calls": [{"name": "f", "args": {}}]}]),
        (
            {"paragraphs": [{"context": "c", "qas": [{"question": "q", "answers": [{"text": "a"}]}]}]},
            SQUAD,
            "a",
        ),
        ({**SQUAD, "answers": {"text": ["a", "b"], "answer_start": [0, 1]}}, SQUAD, {"any_of": ["a", "b"]}),
        ({"question": "q", "A": "x", "B": "y", "answer": "B"}, {"question": "q", "A": "x", "B": "y"}, "B"),
        ({"question": "q", "choices": ["x"], "answerKey": "A"}, {"question": "q", "choices": ["x"]}, "A"),
        ({"question": "q", "options": {"temperature": 0}}, "q", None),
    ],
)
def test_the_answer_stays_out_of_the_inputs(load, row, inputs, reference):
    (example,) = load(row)
    assert (example["inputs"], example["reference_outputs"]) == (inputs, reference)


@pytest.mark.parametrize(
    ("name", "text", "flags", "message"),
    [
        ("a.csv", "question,answer,references\nq,a,b", [], "either 'answer' or 'references'"),
        ("a.csv", "question,contexts\nq,['a' ... 'z']", [], "line 2: ['a' ... 'z'] looks like a list"),
        ("a.csv.gz", "question\nq", [], "not a readable gzip"),
        ("a.jsonl", '{"messages": [{"role": "bot", "content": "a"}]}', [], "whether 'bot' is the user"),
        ("a.csv", "id,question\n2,q", ["--join", "b.csv"], "b.csv has no row with the id '2'"),
    ],
)
def test_what_is_unclear_is_refused(workspace, name, text, flags, message):
    workspace.write("b.csv", "id,ideal\n1,a")
    assert (
        message in workspace.cli("dataset", "import", "d", workspace.write(name, text), *flags, code=4).stderr
    )


def test_lists_in_cells(load, workspace):
    cells = ["\"['a',\xa0'b']\"", "\"['a'\n 'b']\"", "[]", "[1] Smith"]
    file = workspace.write("a.csv", "question,Contexts,x\n" + "".join(f"q,{c},[None]\n" for c in cells))
    found = [example["metadata"] for example in load(file, "--json-column", "x")]
    assert [one["contexts"] for one in found] == [["a", "b"], ["a", "b"], [], "[1] Smith"]
    assert found[0]["x"] == [None]


def test_a_dotted_reference_leaves_the_inputs(load, run):
    (example,) = load({"vars": {"q": "q", "ground_truth": "a"}}, "--reference", "vars.ground_truth")
    assert (example["inputs"], example["reference_outputs"]) == ({"q": "q"}, "a")
    assert "Warning: inputs.ground_truth" in run("dataset", "import", "d", "a.jsonl")


def test_gzip_without_a_header_and_a_join(load, workspace):
    (workspace.path / "a.csv.gz").write_bytes(gzip.compress(b"1,q\n2,r\n"))
    workspace.write_jsonl("b.jsonl", [{"column_1": 2, "ideal": "b"}, {"column_1": 1, "ideal": "a"}])
    found = load("a.csv.gz", "--no-header", "--id", "column_1", "--input", "column_2", "--join", "b.jsonl")
    assert [(e["inputs"], e["reference_outputs"]) for e in found] == [("q", "a"), ("r", "b")]


def test_parquet(load):
    pyarrow = pytest.importorskip("pyarrow")
    table = pyarrow.table({"question": ["q"], "contexts": [["a"]], "score": [float("nan")]})
    pytest.importorskip("pyarrow.parquet").write_table(table, "a.parquet")
    assert load("a.parquet")[0]["metadata"] == {"contexts": ["a"], "score": None}


def test_public_conversations_and_joins(load, public_data):
    folder = public_data / "datasets"
    (case,) = load(folder / "adk/order_query.test.json")
    turns = references_by_turn(case["inputs"], case["reference_outputs"], 4)
    assert [len(turn["tool_calls"]) for turn in turns] == [1, 1, 4, 1]
    scripts = load(folder / "mt_bench/question.jsonl")
    assert [len(read_script(script["inputs"]).turns) for script in scripts] == [2] * 80
    assert sum(bool(references_by_turn(s["inputs"], s["reference_outputs"], 2)) for s in scripts) > 30
    calls = load(
        folder / "bfcl/BFCL_v4_parallel.json", "--join", folder / "bfcl/BFCL_v4_parallel.answers.json"
    )
    assert sum(bool(example["reference_outputs"]) for example in calls) == 200


def suite(workspace, dataset, evaluator, more=""):
    workspace.write("potato.yaml", f"suites:\n  s: {{dataset: {dataset}, evaluators: [{evaluator}], {more}}}")


def test_promptfoo_assertions_are_scored(workspace):
    workspace.write("app.py", "def answer(inputs):\n    return 'Oslo, Norway'")
    right = ["icontains:norway", "Oslo, Norway", "contains-all:Norway,Oslo", "not-contains-all:Oslo,Rome"]
    right += ["starts-with: {{city}}", "icontains-any:x,OSLO", "not-is-json", "regex:^O.*y$"]
    wrong = ["contains:norway", "Oslo", "contains-all:Oslo,Rome", "not-icontains:OSLO", "starts-with:Norway"]
    workspace.write("a.csv", "city,__Expected_1\n" + "".join(f'Oslo,"{c}"\n' for c in right + wrong))
    suite(workspace, "a.csv", "example_checks", "target: 'app:answer'")
    assert f"{len(right) / len(right + wrong):.3f}" in workspace.cli("run", "a").stdout


@pytest.mark.parametrize(
    "assertion",
    [
        "{type: javascript, value: 'true'}",
        "{type: not-contains, value: '{{a | b}}'}",
        "{type: is-json, transform: x}",
    ],
)
def test_an_untranslated_assertion_never_passes(workspace, assertion):
    workspace.write("app.py", "def answer(inputs):\n    return '1'")
    test = "{vars: {a: b}, assert: [{type: contains, value: 1}]}"
    workspace.write("a.yaml", f"defaultTest: {{assert: [{assertion}]}}\ntests: [{test}]")
    suite(workspace, "a.yaml", "example_checks", "target: 'app:answer'")
    assert "is not translated" in workspace.cli("run", "a", code=4).stderr


AMBIGUOUS = {"references": "doc.pdf"}
READ_OTHERWISE = [{"gold": "Lima"}, {"choices": ["a", "b"]}, AMBIGUOUS]
TAG = ("--tag", "baseline")
GATED = "{name: exact_match, min_mean: 1}"


def write_rows(workspace, extra, numbers=range(3)):
    workspace.write_jsonl("a.jsonl", [{"question": f"q{n}", "answer": f"q{n}", **extra} for n in numbers])


@pytest.mark.parametrize(("extra", "tag"), list(zip(READ_OTHERWISE, [(), TAG, TAG], strict=True)))
def test_a_suite_reads_its_file_as_its_stored_runs_did(run, workspace, extra, tag):
    def configure(more=""):
        suite(workspace, "a.jsonl", GATED, f"target: 'builtins:str', {more}")

    write_rows(workspace, extra)
    configure()
    for _ in range(1 if tag else 2):
        said = workspace.cli("run", "a", code=4 if extra == AMBIGUOUS else 1).text
        assert "release" not in said
        assert "--reference" not in said
    configure("reading: earlier")
    assert "release" not in run("run", "a", *tag)
    configure()
    write_rows(workspace, extra, range(4))
    for _ in range(2):
        assert "was read as an earlier release" in run("run", "a", "--baseline", "none", *tag)
    if extra != AMBIGUOUS:
        assert "set `reading: current`" in run("run", "a")
        suite(workspace, "a.jsonl", "exact_match", "target: 'builtins:str', reading: current")
        run("run", "a", "--baseline", "none", *tag)
        suite(workspace, "a.jsonl", "exact_match", "target: 'builtins:str'")
        assert "release" not in run("run", "a")


def test_a_recorded_earlier_reading_holds_when_every_row_is_replaced(run, workspace):
    workspace.write("a.csv", "question,__expected\nLima,Lima\n")
    suite(workspace, "a.csv", "contains", "target: 'builtins:str', reading: earlier")
    run("run", "a", *TAG)
    workspace.write("a.csv", "question,__expected\nOslo,Oslo\n")
    suite(workspace, "a.csv", "contains", "target: 'builtins:str'")
    assert "was read as an earlier release" in run("run", "a", "--baseline", "none")


def test_a_file_that_both_releases_read_alike_gets_no_warning(run, workspace):
    workspace.write("a.csv", "question,answer,context\nq,q,some text\n")
    suite(workspace, "a.csv", GATED, "target: 'builtins:str'")
    assert "release" not in run("run", "a") + run("dataset", "import", "d", "a.csv")


@pytest.mark.parametrize("extra", READ_OTHERWISE)
def test_an_import_reads_its_file_as_the_store_did(run, workspace, extra):
    line = ["dataset", "import", "d", "a.jsonl"]
    suite(workspace, "d", GATED, "target: 'builtins:str'")
    write_rows(workspace, extra)
    said = workspace.cli(*line, "--dry-run", code=4 if extra == AMBIGUOUS else 0).text
    assert "release" not in said
    assert ("or import with --reference COLUMN" in said) == (extra == AMBIGUOUS)
    run(*line, "--reading", "earlier")
    assert "no change" in run(*line)
    write_rows(workspace, extra, range(3, 6))
    assert "matches what the store holds" in run(*line)
    run("run", "d")
    run("dataset", "delete", "d", "--yes")
    run(*line)
    run("run", "d")
    if extra != AMBIGUOUS:
        assert "--reading current --replace" in run(*line)
        assert "v0002: 3 examples" in run(*line, "--reading", "current", "--replace")
        assert "release" not in run(*line)


def test_flags_that_an_earlier_release_took_are_not_refused(run, workspace):
    write_rows(workspace, AMBIGUOUS)
    line = ["dataset", "import", "d", "a.jsonl", "--input", "question"]
    said = run(*line)
    assert "could be the reference" in said
    assert "release" not in said
    again = run(*line)
    assert "no change" in again
    assert "release" not in again


def test_a_new_project_that_drops_a_flag_keeps_its_references_and_hears_of_no_release(run, workspace):
    write_rows(workspace, {"gold": "other"})
    line = ["dataset", "import", "d", "a.jsonl"]
    run(*line, "--reference", "answer")
    said = run(*line)
    assert "no change" in said
    assert "--reading current --replace" in said
    assert "release" not in said


def test_pydantic_evals_cases_keep_their_names_and_evaluators(load):
    long_form = {"name": "Equals", "arguments": [{"a": 1}]}
    own = [{"Contains": "x"}, {"Contains": {"value": "y"}}, long_form]
    cases = [
        {"name": "first", "inputs": "q", "metadata": "easy", "evaluators": own},
        {"name": None, "inputs": "r"},
    ]
    Path("a.json").write_text(json.dumps({"cases": cases})[:-2] + ',], "evaluators": ["EqualsExpected"]}')
    first, second = load("a.json")
    assert (first["id"], first["metadata"]["metadata"], second["id"][:3]) == ("first", "easy", "ex-")
    arguments = [check["params"]["arguments"] for check in first["metadata"]["checks"]]
    assert arguments == [["x"], {"value": "y"}, [{"a": 1}], {}]
    assert [check["name"] for check in second["metadata"]["checks"]] == ["pydantic_evals.EqualsExpected"]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (
            "cases: [{inputs: a, evaluators: [A]}]",
            "are not run: pydantic_evals.A. To run them, add example_checks",
        ),
        ("cases: [{inputs: a}]\nreport_evaluators: [{B: {c: d}}]", "the report_evaluators B are not run"),
        ("cases: [{inputs: a, note: b}]\nevaluators: [A]", "not run, because a case has the key 'note'"),
        ("cases: [{name: n, inputs: a}, {name: n, inputs: b}]", "since it repeats 'n'"),
        ("cases: [{inputs: a}]\nevaluators: [!!binary AA==]", "none of its settings: "),
    ],
)
def test_what_is_not_used_of_a_pydantic_evals_file_is_named(run, workspace, text, said):
    workspace.write("a.yaml", text)
    suite(workspace, "a.yaml", "latency", "target: 'builtins:str'")
    assert said in run("run", "a")
