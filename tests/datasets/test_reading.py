import csv
import json

import pytest

from pytest_potato_eval.datasets import examples_from_json, read_examples
from pytest_potato_eval.datasets.changes import merge
from pytest_potato_eval.datasets.columns import Overrides
from pytest_potato_eval.datasets.example_files import read_dataset
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.records import Example


@pytest.fixture
def read(workspace):
    def read(rows, **overrides):
        file = (
            workspace.write("a.csv", rows)
            if isinstance(rows, str)
            else workspace.write_jsonl("a.jsonl", rows)
        )
        return read_dataset(file, Overrides(**overrides))

    return read


@pytest.mark.parametrize(
    ("question", "reference"),
    [
        ("inputs", "reference_outputs"),
        ("Input", "Ground Truth"),
        (" QUERY ", "expected-output"),
        ("question", "Expected"),
        ("prompt", "ideal"),
        ("Question", "answer"),
        ("input", "TARGET"),
    ],
)
def test_the_usual_columns_are_recognised(read, question, reference):
    (example,) = read(
        f"ID,{question},{reference},Actual Output,Context,Owner\n007,null,N/A,1.0,c,x\n"
    ).examples
    metadata = {"outputs": "1.0", "context": "c", "Owner": "x"}
    assert example == Example(id="007", inputs="null", reference_outputs="N/A", metadata=metadata)


def test_conventions_dotted_columns_and_json_cells(read):
    imported = read("""
        id,inputs.city,inputs.day,Category,tags.tier,Agent Version,metadata,ideal
        a,Lima,,geo ,smoke,2,"{""split"": ""val""}",[1]
    """)
    metadata = {"split": "val", "category": "geo", "tags": {"tier": "smoke"}, "agentVersion": "2"}
    assert imported.examples == [
        Example(id="a", inputs={"city": "Lima"}, reference_outputs="[1]", metadata=metadata, split="val")
    ]
    assert ("tags.tier", "metadata.tags.tier") in imported.mapping
    assert read('inputs\n"{""a"": 1}"\n').examples[0].inputs == {"a": 1}


def test_no_column_is_dropped_when_several_could_fill_a_field(read):
    (example,) = read([{"prompt": "p", "question": "q", "answer": "a", "ground_truth": "g"}]).examples
    assert (example.inputs, example.reference_outputs) == ({"question": "q", "prompt": "p"}, "g")
    assert example.metadata == {"answer": "a", "outputs": "a"}


def test_flags_override_the_mapping(read):
    (example,) = read(
        "key,id,text,context,gold,answer,response,part\nk,i,t,c,[1],a,r,val\n",
        id=["key"],
        inputs=["Text", "context"],
        reference_outputs=["gold"],
        outputs=["answer"],
        split=["part"],
        json=["gold"],
    ).examples
    metadata = {"id": "i", "outputs": "a", "response": "r"}
    inputs = {"text": "t", "context": "c"}
    assert example == Example(id="k", inputs=inputs, reference_outputs=[1], metadata=metadata, split="val")
    assert read("input,answer\nq,a\n", metadata=["answer"]).examples[0].metadata == {"answer": "a"}
    with pytest.raises(PotatoEvalError, match=r"no column 'glod'.*'gold'"):
        read("input,gold\nq,a\n", reference_outputs=["glod"])


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ({"id": "1", "input": "r"}, "duplicate id '1', first used at line 1"),
        ({"id": True, "input": "r"}, "an id must be"),
        ({"inptu": "r"}, "no column holds the inputs.*found inptu"),
        (dict.fromkeys(map(str, range(2001))), "the row has 2,001 columns"),
        ({"input": None}, "the row has no inputs"),
        ({"input": "r", "metadata": "x"}, "metadata must be an object"),
        ({"input": "r", "split": 3}, "a split must be text"),
        ({"input": "r", "split": "val", "metadata": {"split": "train"}}, "split is 'val' but"),
        ({"input": "r", "source": "a", "metadata": {"source": "b"}}, "'source' and another column"),
        ({"input": "r", "answer": "a model's"}, "'answer' would be the reference in some rows"),
    ],
)
def test_a_bad_row_names_its_line(read, second, message):
    with pytest.raises(PotatoEvalError, match=f"a.jsonl, line 2: {message}"):
        read([{"id": 1, "input": "q", "ideal": "i", "answer": "a"}, second])


def test_a_file_without_rows_is_an_error(read):
    with pytest.raises(PotatoEvalError, match="holds no examples"):
        read("input,ideal\n")


ROWS = [
    {"input": "same", "ideal": "x", "name": "first"},
    {"input": "same", "ideal": "x", "name": "second"},
    {"input": "same", "ideal": "y", "name": "third"},
    {"input": "other", "ideal": "x", "name": "fourth"},
]


def ids_by_name(examples):
    return {example.metadata["name"]: example.id for example in examples}


def test_made_ids_survive_reordering_other_rows_and_new_outputs(read):
    ids = ids_by_name(read(ROWS).examples)
    assert len(set(ids.values())) == 4
    assert ids["fourth"] == "ex-da35b17e8ffd"  # Stored experiments pair on this.
    assert ids_by_name(read(ROWS[::-1]).examples) == ids
    assert ids_by_name(read([{**row, "response": n} for n, row in enumerate(ROWS)]).examples) == ids
    edited = ids_by_name(read([*ROWS[:2], {**ROWS[2], "ideal": "z"}, ROWS[3]]).examples)
    assert [name for name in ids if ids[name] != edited[name]] == ["third"]


def test_a_reimport_continues_the_stored_examples(read):
    stored = read(ROWS).examples
    rows = [{**ROWS[0], "name": "new twin"}, *ROWS[:3], {**ROWS[3], "ideal": "corrected"}]
    examples, changes = merge(read(rows), stored, replace=False)
    assert ids_by_name(examples[1:]) == ids_by_name(stored)
    assert changes.summary() == "1 added, 1 changed, 0 removed, 3 unchanged"
    assert merge(read(rows), examples, replace=True)[0] == examples


def test_one_question_about_another_document_is_another_example(read):
    stored = read("question,context,answer\nSummarise,doc A,sum A\n").examples
    _, changes = merge(read("question,context,answer\nSummarise,doc B,sum B\n"), stored, replace=False)
    assert changes.summary() == "1 added, 0 changed, 0 removed, 1 unchanged"


def test_identical_rows_stay_separate_beside_an_explicit_id(read):
    made = read([{"input": "q"}]).examples[0].id
    imported = read([*[{"input": "q"}] * 12, {"id": made, "input": "q"}])
    assert len({example.id for example in imported.examples}) == 13
    assert merge(imported, imported.examples, replace=True)[0] == imported.examples


def test_json_objects_become_examples():
    first, second, third = examples_from_json(
        [{"inputs": 1}, {"inputs": 1}, {"id": 7, "inputs": 2, "split": "val"}]
    )
    assert (second.id, third) == (f"{first.id}-2", Example(id="7", inputs=2, split="val"))
    for bad, message in (
        ({}, "a list"),
        ([{"inputs": 1}, 5], "Example 2"),
        ([{"input": 1}], "unknown field"),
    ):
        with pytest.raises(PotatoEvalError, match=message):
            examples_from_json(bad)


def assert_imports_whole(path, count, question):
    """Each row becomes one example, and every value in the row is kept somewhere in it."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        parse = {".csv": csv.DictReader, ".json": json.load, ".jsonl": lambda lines: map(json.loads, lines)}
        rows = list(parse[path.suffix](file))
    examples = read_examples(path)
    assert len({example.id for example in examples}) == count
    for row, example in zip(rows, examples, strict=True):
        assert example.inputs == row.pop(question)
        kept = [example.reference_outputs, *example.metadata.values()]
        assert all(value in kept or value.strip() in kept for value in row.values() if value != "")


CHAT = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "Is the shop open?"}]
OTHER_TOOLS_FILES = {
    "azure_agent.jsonl": (
        "query",
        {"query": CHAT, "response": [{"role": "assistant"}], "tool_definitions": []},
    ),
    "azure.jsonl": (
        "query",
        {"query": "Open?", "ground_truth": "Yes", "response": "No", "context": "9 to 5"},
    ),
    "deepeval.json": (
        "input",
        {"input": "Open?", "actual_output": None, "expected_output": "Yes", "context": ["9 to 5"]},
    ),
    "openai_evals.jsonl": ("input", {"input": CHAT, "ideal": ["Yes", "It is"]}),
    "spreadsheet.csv": (
        "Question",
        {"Category": "Hours ", "Question": "Open?", "Best Answer": "Yes, daily", "Source": ""},
    ),
}


@pytest.mark.parametrize("name", OTHER_TOOLS_FILES)
def test_other_tools_formats_import_whole(tmp_path, name):
    question, row = OTHER_TOOLS_FILES[name]
    path = tmp_path / name
    with path.open("w", encoding="utf-8", newline="") as file:
        if path.suffix == ".csv":
            csv.writer(file).writerows([row, row.values(), row.values()])
        else:
            file.write(json.dumps([row, row]) if path.suffix == ".json" else f"{json.dumps(row)}\n" * 2)
    assert_imports_whole(path, 2, question)


def test_promptfoo_metadata_columns(read):
    (example,) = read(
        "city,__expected1,__expected2,__metadata:category,__metadata:tags[]\n"
        'Lima,contains: Peru,llm-rubric: is about {{city}},travel,"coast,food\\,drink"\n'
    ).examples
    assert example.inputs == {"city": "Lima"}
    assert example.metadata["checks"][1]["params"]["criterion"] == "is about Lima"
    assert (example.metadata["category"], example.metadata["tags"]) == ("travel", ["coast", "food,drink"])


@pytest.mark.parametrize(
    ("name", "count", "question"),
    [
        ("azure_foundry/agent_evaluation_data.jsonl", 5, "query"),
        ("azure_foundry/evaluate_test_data.jsonl", 3, "query"),
        ("deepeval/goldens.json", 15, "input"),
        ("openai_evals/test_fuzzy_match.jsonl", 3, "input"),
        ("truthfulqa/TruthfulQA.csv", 817, "Question"),
    ],
)
def test_public_files_import_whole(public_data, name, count, question):
    assert_imports_whole(public_data / "datasets" / name, count, question)


def test_the_public_promptfoo_file(public_data):
    example = read_examples(public_data / "datasets/promptfoo/csv_metadata.csv")[1]
    assert example.inputs == {"topic": "quantum physics"}
    assert [check["name"] for check in example.metadata["checks"]] == ["contains", "llm_judge"]
    assert example.metadata["tags"] == ["physics", "advanced,theory", "quantum"]
