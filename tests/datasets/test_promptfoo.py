"""promptfoo's configs as they are: transforms, limits, and tests in other files."""

import json

import pytest

from pytest_potato_eval import Example, PotatoEvalError
from pytest_potato_eval.datasets.example_files import read_dataset
from pytest_potato_eval.evaluators import ExampleChecks

# The app moves the clock itself, so no test waits or depends on the machine's speed.
APP = """
    import os, time
    from pytest_potato_eval import TargetResult

    clock = [0.0]
    time.perf_counter = lambda: clock[0]

    def answer(inputs):
        open("called", "w").close()
        n = int(inputs["n"])
        is_bad = n in eval(os.environ.get("BAD", "(0, 1)"))
        fault = os.environ.get("FAULT", "text") if is_bad else ""
        clock[0] += 3 if fault == "latency" else 0.5
        text = " No idea " if fault == "text" else f" Order {n} "
        return TargetResult(text, cost=0.5 if fault == "cost" else 0.001)
"""
EQUALS = {"type": "equals", "value": "order {{n}}"}
TIDY = {"options": {"transform": "output.trim().toLowerCase()"}}
TESTS = [{"vars": {"n": n}} for n in range(40)]
TAG = ("--potato-tag", "baseline")


@pytest.fixture
def gate(workspace):
    workspace.write("app.py", APP)
    suite = "{dataset: evals/config.yaml, target: 'app:answer', evaluators: [example_checks]}"
    workspace.write("potato.yaml", f"suites: {{s: {suite}}}")

    def gate(*args, code=0, **env):
        return workspace.pytest("potato.yaml", "--potato-report=r.json", *args, code=code, env=env).text

    return gate


def configure(workspace, **config):
    return workspace.write("evals/config.yaml", json.dumps(config, indent=1))


def metric(workspace):
    return json.loads((workspace.path / "r.json").read_text())["suites"][0]["metrics"][0]


def assert_gates(workspace, gate, fault="text"):
    gate(*TAG, FAULT=fault)
    assert metric(workspace)["mean"] == 38 / 40
    gate(FAULT=fault, BAD="(1, 2, 3)")
    gate(FAULT=fault, BAD="range(16)", code=1)
    assert metric(workspace)["verdict"] == "regressed"


@pytest.mark.parametrize(
    ("default", "fault"),
    [
        ({**TIDY, "assert": [EQUALS]}, "text"),
        (
            {
                "assert": [{**EQUALS, "transform": "output.toLowerCase()"}],
                "options": {"postprocess": "output.trim()"},
            },
            "text",
        ),
        ({**TIDY, "assert": [EQUALS, {"type": "latency", "threshold": 2000}]}, "latency"),
        ({"assert": [{"type": "cost", "threshold": 0.002}]}, "cost"),
    ],
)
def test_noise_passes_and_a_regression_fails(workspace, gate, default, fault):
    configure(workspace, defaultTest=default, tests=TESTS)
    assert_gates(workspace, gate, fault)


def test_tests_and_defaults_in_other_files_are_gated(workspace, gate):
    workspace.write(
        "evals/default.json", json.dumps({**TIDY, "assert": [{"type": "starts-with", "value": "order"}]})
    )
    workspace.write_jsonl("evals/t.jsonl", TESTS[:10])
    workspace.write("evals/more/a.yaml", json.dumps(TESTS[10:20]))
    workspace.write(
        "evals/more/b.csv", "n,__expected\n" + "".join(f"{n},latency(900)\n" for n in range(20, 39))
    )
    tests = ["file://t.jsonl", TESTS[39], "file://more/*"]
    configure(workspace, defaultTest="file://default.json", tests=tests)
    assert_gates(workspace, gate)


def test_a_slower_app_fails_although_the_baseline_is_scored_again(workspace, gate):
    limit = {"type": "latency", "threshold": 2000}
    configure(workspace, defaultTest={"assert": [limit]}, tests=TESTS)
    gate(*TAG, BAD="()")
    configure(workspace, defaultTest={"assert": [{**limit, "threshold": 1900}]}, tests=TESTS)
    gate(FAULT="latency", BAD="range(16)", code=1)
    assert (metric(workspace)["baseline_mean"], metric(workspace)["verdict"]) == (1, "regressed")


@pytest.mark.parametrize(
    ("default", "cause"),
    [
        (
            {"options": {"transform": "tidy(output)"}},
            "promptfoo's transform `tidy(output)` is not translated",
        ),
        ({"options": {"transform": "file://tidy.py"}}, "transform `file://tidy.py`"),
        ({"assert": [{"type": "javascript", "value": "true"}]}, "promptfoo's javascript assertion is not"),
        ({"assert": [{"type": "latency"}]}, "latency assertion in this form"),
        ({"assert": [{"type": "llm-rubric", "value": "Kind", "provider": "x"}]}, "the key 'provider'"),
        ({"assert": [{"type": "contains", "value": "{{n | upper}}"}]}, "template in promptfoo's value"),
    ],
)
def test_the_true_cause_is_named_before_any_call(workspace, gate, default, cause):
    configure(
        workspace,
        tests=[{"vars": {"n": 5}, "assert": [{"type": "icontains", "value": "order"}]}],
        defaultTest=default,
    )
    said = gate(code=None)
    assert cause in said
    assert "config.yaml, line 3" in said
    assert not (workspace.path / "called").exists()


def test_a_few_that_cannot_run_stay_within_max_error_rate(workspace, gate):
    odd = {"vars": {"n": 50}, "assert": [{"type": "javascript", "value": "true"}]}
    configure(workspace, defaultTest={**TIDY, "assert": [EQUALS]}, tests=[*TESTS, odd])
    config = workspace.path / "potato.yaml"
    config.write_text(config.read_text().replace("evaluators", "gate: {max_error_rate: 0.1}, evaluators"))
    assert "javascript assertion is not translated" in gate()
    assert metric(workspace)["errors"] == 1


def test_a_registered_evaluator_keeps_its_assertions_and_their_stored_form(workspace, gate):
    limit = {"type": "latency", "threshold": 1}
    file = configure(workspace, defaultTest={**TIDY, "assert": [limit, EQUALS]}, tests=TESTS)
    example = read_dataset(file).examples[0]
    assert (example.reference_outputs, example.metadata["checks"]) == (
        None,
        [{"name": f"promptfoo_{one['type']}", "params": {"assertion": one}} for one in (limit, EQUALS)],
    )
    workspace.write(
        "conftest.py",
        """
        from pytest_potato_eval.evaluators import register_evaluator
        register_evaluator("promptfoo_latency", lambda outputs, assertion: True)
        """,
    )
    gate(BAD="()")
    assert metric(workspace)["mean"] == 1


def scored(transform, output, kind="equals", value="x"):
    assertion = {"type": kind, "value": value, "transform": transform}
    checks = [{"name": "promptfoo_any", "params": {"assertion": assertion}}]
    return ExampleChecks().evaluate(
        outputs=output, example=Example(id="a", inputs={}, metadata={"checks": checks})
    )


TRANSFORMS = [
    ("return output.trim();", "\ufeff a\n", "a"),
    ("output.trimStart().toUpperCase()", " a ", "A "),
    ("JSON.parse(output).city", '{"city": "Oslo"}', "Oslo"),
    ("JSON.parse(output.trim())['a b'][1]?.c", ' {"a b": [0, {"c": 4}]}', 4),
    ("JSON.parse(output).a", '{"a": {"b": [1]}}', {"b": [1]}),
    (r"JSON.parse(output.replace(/^```json\s*|```$/g, '')).a", '```json\n{"a": "b"}```', "b"),
    (r"output.replace(/<think>[\s\S]*?<\/think>/, '').trim()", "<think>\nhm</think> a", "a"),
    (r"output.replace(/[^\w\s]/g, '')", "é, a_1!", " a_1"),
    (r"output.replace(/A$/i, 'b')", "a\n", "a\n"),
    (r"output.replace(/^(\d+)\./gm, '$1)')", "1. a\n2. b", "1) a\n2) b"),
    ("output.replace('a', 'b').replaceAll(\",\", '')", "a,a,", "ba"),
    (r"output.split('\n').pop()", "a\nb", "b"),
    ("output.split(',').slice(1).join('+')", "a,b,c", "b+c"),
    (r"output.match(/Answer: (\w+)/)[1]", "So. Answer: B.", "B"),
    (r"output.match(/\d+/g).at(-1)", "1 and 22", "22"),
    ("output.slice(2).substring(3, 1)", "😀abcd", "bc"),
]


@pytest.mark.parametrize(("transform", "output", "value"), TRANSFORMS)
def test_a_transform_gives_what_javascript_would(transform, output, value):
    assert scored(transform, output, value=value).score == 1
    assert scored(transform, output, value="other").score == 0


@pytest.mark.parametrize(
    ("transform", "output"),
    [("output.a", {"a": "x"}), ("output.a", '{"a": "x"}'), ("output.trim()", {"answer": " x "})],
)
def test_a_transform_reads_structured_outputs(transform, output):
    assert scored(transform, output).score == 1


@pytest.mark.parametrize(
    "transform", ["JSON.parse(output)", "output.a", "output.match(/z/)[0]", "output.pop()"]
)
def test_an_output_that_the_transform_does_not_fit_is_a_miss_even_if_negated(transform):
    result = scored(transform, "{a", "not-contains")
    assert (result.score, "gave nothing" in result.comment) == (0, True)


@pytest.mark.parametrize(
    "transform",
    [
        *(
            "output.length",
            "output.trim() + 'a'",
            "output.trim())",
            "JSON.parse(output",
            "outputs",
            "output.split('')",
        ),
        *(
            "output.replace(/a/, '$&')",
            r"output.replace(/\p{L}/u, '')",
            r"output.match(/\A/)",
            "output.slice('a')",
        ),
        *("output.replace(context.vars.a, '')", "output.trim().map(x => x)", "output.replace()"),
    ],
)
def test_other_javascript_is_refused(transform):
    with pytest.raises(PotatoEvalError, match=r"promptfoo's transform `.*` is not translated"):
        scored(transform, "a")


@pytest.mark.parametrize(
    "tests",
    [
        "file://t/a.jsonl",
        "t/a.jsonl",
        "file://./t/*.jsonl",
        "file://t",
        "file://**/a.jsonl",
        [{"path": "t/a.jsonl"}],
    ],
)
def test_ways_to_name_a_file(workspace, tests):
    workspace.write_jsonl("evals/t/a.jsonl", TESTS[:2])
    found = read_dataset(configure(workspace, prompts=["{{n}}"], tests=tests)).examples
    assert [example.inputs for example in found] == [{"n": 0}, {"n": 1}]


def test_every_plain_column_of_a_named_table_is_a_variable(workspace):
    workspace.write("evals/t.csv", 'question,answer,id,__description,__metadata:tags[]\nq,a,,First,"x,y"')
    default = {"assert": [{"type": "contains", "value": "{{answer}}"}]}
    (example,) = read_dataset(configure(workspace, defaultTest=default, tests="file://t.csv")).examples
    assert example.inputs == {"question": "q", "answer": "a", "id": ""}
    checks = [{"name": "contains", "params": {"substring": "a"}}]
    assert example.metadata.items() >= {"description": "First", "tags": ["x", "y"], "checks": checks}.items()


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (
            {"tests": ["file://good.jsonl", "file://gone/*.yaml"]},
            r"config.yaml: tests names gone/\*.yaml, and no file",
        ),
        ({"tests": "file://make.py:tests"}, "the script make.py:tests, which is not run"),
        ({"tests": "huggingface://datasets/a/b"}, "which is not fetched"),
        ({"tests": "file://bad.jsonl"}, "bad.jsonl, line 2: assert must be a list"),
        ({"tests": "file://notes.txt"}, "notes.txt, which is not one of"),
        ({"tests": "file://good.jsonl", "defaultTest": "file://gone.yaml"}, "defaultTest names gone.yaml"),
        ({"tests": "file://good.jsonl", "defaultTest": {"options": "a"}}, "yaml: in defaultTest, options"),
        ({"prompts": ["a"], "scenarios": [{"tests": TESTS}]}, "scenarios are not read"),
    ],
)
def test_what_cannot_be_read_is_named(workspace, config, message):
    workspace.write_jsonl("evals/good.jsonl", TESTS)
    workspace.write_jsonl("evals/bad.jsonl", [TESTS[0], {**TESTS[1], "assert": "file://a.yaml"}])
    workspace.write("evals/notes.txt", "a")
    with pytest.raises(PotatoEvalError, match=message):
        read_dataset(configure(workspace, **config))


@pytest.mark.parametrize(
    ("config", "said"),
    [
        ({"tests": [{"vars": {"doc": "file://a.txt"}}]}, "the file that 'doc' names is not read"),
        ({"tests": [{"vars": {"city": ["a", "b"]}}]}, "the list in 'city'"),
        ({"tests": TESTS, "defaultTest": {"options": {"transformVars": "vars"}}}, "transformVars is not run"),
        ({"tests": TESTS, "scenarios": [{}]}, "scenarios"),
    ],
)
def test_what_is_left_out_is_named(workspace, config, said):
    (warning,) = read_dataset(configure(workspace, **config)).warnings
    assert said in warning


def test_a_row_with_a_column_called_tests_is_still_a_row(workspace):
    (example,) = read_dataset(configure(workspace, question="q", tests="assert f(1)")).examples
    assert example.metadata == {"tests": "assert f(1)"}


def test_calls_that_got_faster_are_no_sign_of_a_changed_evaluator(workspace, gate):
    configure(workspace, defaultTest={"assert": [{"type": "latency", "threshold": 2000}]}, tests=TESTS)
    gate(*TAG, FAULT="latency", BAD="range(15)")
    assert "reads more than its arguments" not in gate(FAULT="latency", BAD="()")


@pytest.mark.parametrize(
    ("expected", "output", "passes"),
    [
        ({"city": "Oslo"}, '{"city": "Oslo"}', True),
        ({"city": "Oslo"}, '{"city": "Oslo", "error": "lookup failed"}', False),
        ("Oslo", '{"wrong": "Oslo"}', False),
        ("3", "3", True),
    ],
)
def test_equals_compares_a_transformed_value_whole(workspace, expected, output, passes):
    assertion = {"type": "equals", "value": expected, "transform": "JSON.parse(output)"}
    (example,) = read_dataset(
        configure(workspace, tests=[{"vars": {"n": 1}, "assert": [assertion]}])
    ).examples
    assert ExampleChecks().evaluate(outputs=output, example=example).score == passes
