"""Label files, their consensus, and the stored labels. All labels but the public ones are synthetic."""

import csv

import pytest

from pytest_potato_eval.curation.labels import comments, configured_schemes, labels_by_scheme, stored_labels
from pytest_potato_eval.errors import PotatoEvalError

HEADER = "item,worker,label,scheme\n"


@pytest.mark.parametrize(("name", "majority", "fitted"), [("rte", 89.69, 92.75), ("bluebird", 75.93, 89.81)])
def test_published_accuracies(public_data, command, name, majority, fitted):
    folder = public_data / "labels" / name
    truth = dict(csv.reader((folder / "truth.csv").read_text().splitlines()))
    for method, expected in (("majority", majority), ("dawid_skene", fitted)):
        items = command("labels", "consensus", folder / "label.csv", "--method", method, "--json")["items"]
        right = sum(0.5 if item["tie"] else item["label"] == truth[item["item"]] for item in items)
        assert 100 * right / len(items) == pytest.approx(expected, abs=0.01)


def test_the_anaesthetists(public_data, workspace):
    file = public_data / "labels/anaesthetists/label.csv"
    found = workspace.cli("labels", "consensus", file, "--method", "dawid_skene", "--json").json()
    assert list(found["priors"].values()) == pytest.approx([0.400, 0.422, 0.112, 0.067], abs=0.001)
    assert [annotator["labels"] for annotator in found["annotators"]] == [135, 45, 45, 45, 45]
    assert list(workspace.path.iterdir()) == []


def test_majority_counts_votes_and_marks_ties_whatever_the_order(workspace, command):
    rows = ["a,w1,yes", "a,w2,YES", "a,w3,no", "b,w1,yes", "b,w2,no"]
    for order in (rows, rows[:3] + rows[:2:-1]):
        workspace.write("l.csv", "\n".join(["Item,Worker,Label", *order]))
        found = command("labels", "consensus", "l.csv", "--json")
        assert found["items"] == [
            {"item": "a", "label": "yes", "confidence": 0.666667, "tie": False, "votes": {"yes": 2, "no": 1}},
            {"item": "b", "label": "no", "confidence": 0.5, "tie": True, "votes": {"yes": 1, "no": 1}},
        ]
    assert found["annotators"][0] == {"annotator": "w1", "labels": 2, "reliability": 0.5}
    assert "2 items by majority, 1 tied" in command("labels", "consensus", "l.csv")


@pytest.mark.parametrize(("rows", "tie"), [("a,w1,x\na,w2,y", True), ("a,w1,x", False)])
def test_dawid_skene_with_next_to_no_labels(workspace, command, rows, tie):
    workspace.write("l.csv", f"item,worker,label\n{rows}")
    (item,) = command("labels", "consensus", "l.csv", "--method", "dawid_skene", "--json")["items"]
    assert (item["label"], item["tie"]) == ("x", tie)


def test_spellings_of_one_label_and_one_name_are_one(workspace, command):
    rows = [(1, "Zoë", 1.0), (2.0, "Zoe\u0308", "1"), (2, "w", "１")]
    workspace.write_jsonl(
        "l.jsonl", [dict(zip(("item", "worker", "label"), row, strict=True)) for row in rows]
    )
    found = command("labels", "consensus", "l.jsonl", "--json")
    assert [item["votes"] for item in found["items"]] == [{"1": 1}, {"1": 2}]
    assert [annotator["labels"] for annotator in found["annotators"]] == [2, 1]


def test_several_schemes_in_a_file_are_never_mixed(workspace, command):
    workspace.write("l.csv", HEADER + "a,w,good,quality\na,w,5,stars")
    with pytest.raises(PotatoEvalError, match="--scheme: quality, stars"):
        command("labels", "consensus", "l.csv")
    assert command("labels", "consensus", "l.csv", "--scheme", "stars", "--json")["items"][0]["votes"] == {
        "5": 1
    }


def test_importing_twice_counts_once_and_keeps_repeats(project, workspace, command):
    workspace.write("l.csv", HEADER + "a,w1,Good,quality\na,w1,bad,quality\na,w2,4.0,stars\na,w2,,comment")
    command("labels", "import", "l.csv")
    assert "replace 3 earlier labels" in command("labels", "import", "l.csv")
    assert [label.value for label in stored_labels(project.store)] == ["good", "bad", 4]


def test_spreadsheet_forms_and_json(configure, workspace, command):
    project = configure()
    (workspace.path / "l.csv").write_text("Round 1\n\nRater;Instance ID;Label\r\nZoë;007;good\r\n", "utf-16")
    command("labels", "import", "l.csv", "--scheme", "quality")
    workspace.write_jsonl(
        "l.jsonl", [{"item": 7, "worker": 0, "label": "Too curt,\nand wrong.", "scheme": "comment"}]
    )
    command("labels", "import", "l.jsonl")
    assert stored_labels(project.store)[0][:4] == ("007", "Zoë", "quality", "good")
    assert [label[:4] for label in comments(project, "comment")] == [
        ("7", "0", "comment", "Too curt,\nand wrong.")
    ]
    for scheme, message in (("quality", "not free text"), ("coment", "Did you mean 'comment'")):
        with pytest.raises(PotatoEvalError, match=message):
            comments(project, scheme)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a,w,fine,quality", r"'fine' is not a choice of quality \(good, bad\)"),
        ("a,w,,quality", "the label is empty"),
        (",w,good,quality", "the item is empty"),
        ("a,,good,quality", "the worker is empty"),
        ("a,w,good,qualty", "potato.yaml has no scheme 'qualty'. Did you mean 'quality'"),
        ("a,w,good,", "potato.yaml has several schemes"),
        ("a,w,6,stars", "stars is at most 5"),
        ("a,w,nan,stars", "stars takes a number"),
        ('a,w,"4,5",stars', "stars takes a number"),
    ],
)
def test_a_bad_row_is_named_and_nothing_is_stored(configure, workspace, command, row, message):
    project = configure()
    workspace.write("l.csv", f"{HEADER}b,w,good,quality\n{row}")
    with pytest.raises(PotatoEvalError, match=f"l.csv, line 3: {message}"):
        command("labels", "import", "l.csv")
    assert stored_labels(project.store) == []


@pytest.mark.parametrize(
    ("text", "message"), [("item,truth\n1,1", "no 'worker' among item, truth"), (HEADER, "no labels")]
)
def test_a_file_of_something_else(workspace, command, text, message):
    workspace.write("l.csv", text)
    with pytest.raises(PotatoEvalError, match=message):
        command("labels", "consensus", "l.csv")


def test_a_list_is_no_label(workspace, command):
    workspace.write_jsonl("l.jsonl", [{"item": "a", "worker": "w", "label": ["x"]}])
    with pytest.raises(PotatoEvalError, match="line 1: expected text or a number"):
        command("labels", "consensus", "l.jsonl")


def test_a_scheme_declared_after_its_labels_reads_them(workspace, command, configure):
    workspace.write("l.csv", HEADER + "a,w,4,stars\na,w,GOOD,quality\nb,w,retired,quality")
    command("labels", "import", "l.csv")
    found = {
        scheme.name: [label.value for label in labels]
        for scheme, labels in labels_by_scheme(configure()).items()
    }
    assert found == {"quality": ["good", "retired"], "stars": [4], "comment": []}
    with pytest.raises(PotatoEvalError, match="makes 'quality' a number"):
        labels_by_scheme(configure(schemes={"quality": {"type": "number"}}))


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        ({"type": "choice"}, "needs its choices"),
        ({"type": "choice", "choices": ["a", "A"]}, "two choices are the same"),
        ({"type": "text", "max": 3}, "max belongs to a number scheme"),
        ({"type": "number", "min": 3, "max": 1}, "min is above max"),
        ({"type": "nunber"}, "Did you mean 'number'"),
    ],
)
def test_bad_schemes(configure, scheme, message):
    with pytest.raises(PotatoEvalError, match=f"review.schemes.s.*{message}"):
        configured_schemes(configure(schemes={"s": scheme}).config)
