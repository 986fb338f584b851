"""`experiment import`. Inspect 0.3.298 and promptfoo 0.121.20 wrote the files in imported/.

The JSON files have lost their events, token counts and stack traces.
"""

import json
from pathlib import Path

import pytest

FILES = Path(__file__).parent / "imported"


def run(workspace, file, *args, **options):
    return workspace.cli("experiment", "import", file, "--suite", "s", *args, **options)


def latest(workspace):
    return workspace.cli("experiment", "show", "latest", "--results", "--json").json()


def means(experiment):
    return {key: (found["n"], found["mean"]) for key, found in experiment["aggregates"].items()}


def edited(workspace, name, edit):
    document = json.loads((FILES / name).read_text())
    edit(document)
    return workspace.write(name, json.dumps(document))


def test_gpqa_gives_its_known_answer(workspace, public_data):
    file = public_data / "runs/gpqa_diamond_scores.csv"
    old, new = (line.split()[1] for line in run(workspace, file, code=4).stderr.splitlines()[1:])
    run(workspace, file, "--where", old, "--tag", "nano")
    run(workspace, file, "--where", new, "--tag", "mini", "--resample", "examples")
    report = workspace.cli("experiment", "compare", "nano", "mini", "--json", code=1).json()
    (metric,) = report["suites"][0]["metrics"]
    assert [metric["baseline_mean"], metric["mean"]] == pytest.approx([0.676, 0.617], abs=0.001)
    assert [metric["ci_low"], metric["ci_high"]] == pytest.approx([-0.113, -0.003], abs=0.004)
    report = run(workspace, file, "--where", new, "--baseline", "nano", "--json", code=1).json()
    (on_these,) = report["suites"][0]["metrics"]
    assert metric["ci_low"] < on_these["ci_low"] < metric["delta"] < on_these["ci_high"] < metric["ci_high"]


def test_a_table_keeps_its_direction_and_its_examples(workspace):
    def table(cost, count=12):
        return workspace.write("t.csv", "id,cost\n" + "".join(f"q{n},{cost + n}\n" for n in range(count)))

    lower = ("--score", "cost", "--lower-is-better", "cost")
    run(workspace, table(1), *lower, "--tag", "baseline")
    assert "regressed" in run(workspace, table(2), *lower, code=1).text
    assert "with --lower-is-better cost" in run(workspace, table(2), "--score", "cost", code=4).text
    assert "lacks 1 example" in run(workspace, table(1, 11), *lower, code=4).text
    run(workspace, table(1, 11), *lower, "--allow-removed")


@pytest.mark.parametrize(
    ("rows", "code", "message"),
    [
        ("a,1,1\nb,,1", 1, "the score is blank"),
        ("a,1,1\nb,NaN,1", 1, "the score is nan"),
        ("a,1,1\na,1,2\nb,1,1", 1, "repeats are missing from 1 example"),
        ("a,1,1\na,0,1", 4, "t.csv, line 3: the example 'a' already has this result, at t.csv, line 2"),
        ("a,good,1", 4, "t.csv, line 2: score is 'good'"),
        ("a,1,1\nTotal,1,1", 4, "t.csv, line 3: 'Total' seems to sum up"),
        ("a,inf,1", 4, "not a score"),
        (",1,1", 4, "t.csv, line 2: an id must be"),
    ],
)
def test_a_doubtful_table_never_passes(workspace, rows, code, message):
    workspace.write("t.csv", f"example,score,repeat\n{rows}\n")
    assert message in run(workspace, "t.csv", code=code).text


def test_promptfoo_pairs_reordered_tests(workspace):
    def reverse(document):
        for result in document["results"]["results"]:
            result["testIdx"] = 5 - result["testIdx"]
            result["testCase"]["vars"]["apiKey"] = "sk-not-a-real-key"

    assert "--where prompt=loud" in run(workspace, FILES / "promptfoo.json", code=4).text
    run(workspace, FILES / "promptfoo.json", "--where", "prompt=plain", "--tag", "baseline")
    file = edited(workspace, "promptfoo.json", reverse)
    assert '"paired": 3' in run(workspace, file, "--where", "prompt=loud", "--json", code=None).stdout
    found = latest(workspace)
    assert means(found) == {"pass": (3, 0), "score": (3, 0), "names_it": (3, 0), "polite": (1, 0)}
    assert found["repeats"] == 2
    assert "sk-not" not in json.dumps(found)


def test_promptfoo_errors_and_tests_without_assertions_are_not_scores(workspace):
    assert "2 errors" in run(workspace, FILES / "promptfoo_errors.json", code=1).text
    assert means(latest(workspace))["pass"] == (1, 1)


@pytest.mark.parametrize("name", ["inspect.json", "inspect.eval"])
def test_inspect(workspace, name):
    if name.endswith(".eval"):
        pytest.importorskip("zstandard")
    run(workspace, FILES / name)
    found = latest(workspace)
    assert means(found) == {"includes": (3, 0.5), "style.tone": (3, 0.5), "style.words": (3, 1)}
    assert found["repeats"] == 2
    assert "sk-not" not in json.dumps(found)


def test_inspect_pairs_numbered_samples_by_content(workspace):
    def numbered(*order):
        def edit(log):
            for sample in log["samples"]:
                sample["id"] = order.index(sample["id"]) + 1

        return edited(workspace, "inspect.json", edit)

    run(workspace, numbered("two", "three", "four"), "--tag", "baseline")
    assert '"paired": 3' in run(workspace, numbered("four", "two", "three"), "--json").stdout


def test_inspect_errors_fail_though_the_log_says_success(workspace):
    assert "the app fell over" in run(workspace, FILES / "inspect_errors.json", code=1).text


@pytest.mark.parametrize(
    ("name", "edit", "args"),
    [
        ("inspect_crashed.json", lambda log: None, ()),
        ("inspect.json", lambda log: log.update(status="cancelled"), ()),
        ("inspect.json", lambda log: log.update(samples=log["samples"][:3]), ()),
        (
            "promptfoo.json",
            lambda file: file["results"].update(results=file["results"]["results"][:8]),
            ("--where", "column=1"),
        ),
    ],
)
def test_an_unfinished_run_is_incomplete(workspace, name, edit, args):
    assert "incomplete" in run(workspace, edited(workspace, name, edit), *args, "--tag", "t", code=1).text
    assert not latest(workspace)["complete"]
