import base64
import copy
import json
import random

import pytest

from pytest_potato_eval.curation.traces.assembly import examples_of
from pytest_potato_eval.curation.traces.spans import moment
from pytest_potato_eval.curation.traces.trace_files import read_file, read_spans
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.evaluators import build_evaluator, extract_tool_calls
from tests.curation import samples
from tests.curation.samples import (
    ANSWER,
    ASKS,
    QUESTION,
    REPLIES,
    RESULT,
    RETURNS,
    SYSTEM,
    TRAJECTORY,
    USER,
    VENDORS,
    at,
    calls,
    read,
    span,
)

LOOKUP = [("get_order", {"order": 7})]
vendors = pytest.mark.parametrize("records", VENDORS.values(), ids=VENDORS)


@vendors
def test_every_vendor_gives_the_same_example_in_any_order(records):
    (example,) = read(*records)
    assert example.inputs == {"messages": [USER]}
    assert example.metadata["outputs"] == TRAJECTORY
    assert (example.metadata["latency"], example.metadata["errors"]) == (4, [])
    assert "partial" not in example.metadata
    for seed in range(5):
        assert read(*random.Random(seed).sample(records * 2, len(records) * 2)) == [example]


@pytest.mark.parametrize(("order", "score"), [(7, 1), (8, 0)])
def test_trajectory_match_reads_an_imported_trajectory(order, score):
    (example,) = read(*samples.genai())
    reference = [{"name": "get_order", "args": {"order": order}}]
    result = build_evaluator("trajectory_match", {}).evaluate(
        outputs=example.metadata["outputs"], reference_outputs=reference
    )
    assert result.score == score


@pytest.mark.parametrize(
    ("file", "source", "task", "tools"),
    [
        (
            "langsmith/trace_genres_revenue.jsonl",
            "langsmith",
            "Which 3 genres",
            "execute_sql_query get_database_schema execute_sql_query",
        ),
        ("langsmith/batch_post_patch_openai.json", "langsmith", "howdy", ""),
        ("langsmith/docs_run_example.json", "langsmith", "{}", ""),
        ("langfuse/openai-agents-2025-09-30.trace.json", "langfuse", "weather in Tokyo", "get_weather"),
        ("langfuse/langgraph-python-2025-08-22.trace.json", "langfuse", "Search the web", "Web-Search"),
        ("langfuse/ingestion_spec_examples.json", "langfuse", "My input", ""),
        ("otel/openinference_langchain_tool.otlp.json", "otel", "AI trends", "tavily_search"),
        (
            "otel/genai_flat_openai_agents_genai_live_spans.json",
            "otel",
            "stock price for AMZN",
            "ask_research_specialist lookup_stock_price ask_math_specialist" + " multiply_numbers" * 2,
        ),
    ],
)
def test_real_exports(public_data, file, source, task, tools):
    (example,) = examples_of(read_file(public_data / "traces" / file)).examples
    assert example.metadata["source"] == source
    assert task in json.dumps(example.inputs)
    assert [name for name, _ in calls(example)] == tools.split()
    assert sum(message["role"] == "tool" for message in example.metadata["outputs"]) == len(tools.split())
    if tools == "get_weather":
        assert calls(example) == [("get_weather", {"city": "Tokyo"})]


def test_a_message_log_keeps_exactly_its_calls(tmp_path):
    file = tmp_path / "runs.json"
    file.write_text(json.dumps([{"id": name, "traj": TRAJECTORY} for name in ("first", "second")]))
    found = [extract_tool_calls(e.metadata["outputs"]) for e in examples_of(read_file(file)).examples]
    assert found == [extract_tool_calls(TRAJECTORY)] * 2
    assert found[0]


def test_real_message_logs_keep_exactly_their_calls(public_data):
    files = sorted(public_data.glob("messages/*/*.json"))
    assert len(files) == 6
    for file in files:
        (example,) = examples_of(read_file(file)).examples
        assert extract_tool_calls(example.metadata["outputs"]) == extract_tool_calls(
            json.loads(file.read_text())
        )
    file = public_data / "runs/tau_bench_gpt4o_airline.json"
    found = [
        extract_tool_calls(example.metadata["outputs"]) for example in examples_of(read_file(file)).examples
    ]
    assert found == [extract_tool_calls(run["traj"]) for run in json.loads(file.read_text())]


def test_a_call_is_found_from_either_side_alone():
    root, asks, tool, replies = samples.genai()
    assert read(root, asks, replies)[0].metadata["outputs"] == TRAJECTORY
    assert read(root, tool, replies)[0].metadata["outputs"] == TRAJECTORY


def test_a_retried_tool_counts_twice_and_a_twice_instrumented_model_once():
    root, asks, tool, replies = samples.genai()
    assert (
        calls(
            read(
                root,
                asks,
                span(5, asks["attributes"], parent=2, start_time=asks["start_time"] + 10**6),
                tool,
                replies,
            )[0]
        )
        == LOOKUP
    )
    assert calls(read(root, asks, tool, span(4, tool["attributes"]))[0]) == LOOKUP * 2
    assert calls(read(root, asks, tool, span(4, tool["attributes"], parent=3))[0]) == LOOKUP


def test_parallel_results_go_to_their_own_calls():
    made = [{"id": f"c{n}", "name": "get_order", "args": {"order": n}} for n in (1, 2)]
    runs = [
        {
            "id": "m",
            "run_type": "llm",
            "inputs": [USER],
            "outputs": {"type": "ai", "content": "", "tool_calls": made},
        },
        *(
            {
                "id": f"x{n}",
                "run_type": "tool",
                "name": "get_order",
                "inputs": {"order": n},
                "outputs": f"r{n}",
            }
            for n in (2, 1)
        ),
    ]
    (example,) = read(*({**run, "trace_id": "t", "start_time": at(n)} for n, run in enumerate(runs)))
    results = [(m["tool_call_id"], m["content"]) for m in example.metadata["outputs"] if m["role"] == "tool"]
    assert results == [("c1", "r1"), ("c2", "r2")]


@pytest.mark.parametrize("given", [[USER], [{"role": "user", "content": "Hi"}, ASKS, RETURNS, REPLIES, USER]])
def test_a_root_run_alone_gives_this_turn_of_its_state(given):
    state = [{"role": "user", "content": "Hi"}, ASKS, RETURNS, REPLIES, *TRAJECTORY]
    run = {
        "id": "t",
        "run_type": "chain",
        "inputs": {"messages": given, "shop": 1},
        "outputs": {"messages": state},
    }
    (example,) = read({"rule_id": "r", "runs": [run]})
    assert example.metadata["outputs"] == TRAJECTORY
    assert example.inputs == {"shop": 1, "messages": given}


def test_langsmith_children_need_no_trace_id():
    tool = {"id": "x", "run_type": "tool", "name": "get_order", "inputs": {"order": 7}}
    root = {"id": "t", "run_type": "chain", "inputs": {"question": QUESTION}, "outputs": {"output": ANSWER}}
    dotted = [{**tool, "dotted_order": "20260101T000000000000Zt.20260101T000001000000Zx"}, root]
    for records in ([{**root, "child_runs": [tool]}], [{**tool, "parent_run_id": "t"}, root], dotted):
        (example,) = read(*records)
        assert (example.id, example.inputs, calls(example)) == ("t", {"question": QUESTION}, LOOKUP)
        assert example.metadata["outputs"][-1] == REPLIES


def test_langfuse_api_pages_and_blob_storage_rows():
    tool = {
        "id": "o",
        "type": "TOOL",
        "name": "get_order",
        "input": {"args": [], "kwargs": {"order": 7}},
        "level": "ERROR",
    }
    scores = [
        {"name": "ok", "value": 1, "dataType": "BOOLEAN"},
        {"name": "topic", "value": 0, "dataType": "CATEGORICAL"},
    ]
    trace = {"id": "t", "timestamp": at(0), "input": QUESTION}
    page = {
        "data": [{**trace, "observations": [{**tool, "statusMessage": "down"}, "an-id"], "scores": scores}],
        "meta": {},
    }
    rows = [
        {**trace, "project_id": "p"},
        {**tool, "trace_id": "t", "status_message": "down", "start_time": "2026-01-01 00:00:01.000000"},
        {"id": "s", "trace_id": "t", "name": "ok", "value": 1, "data_type": "BOOLEAN"},
    ]
    for (example,) in (read(page), read(page, page), read(*rows)):
        assert (example.inputs, calls(example)) == (QUESTION, LOOKUP)
        assert (example.metadata["errors"], example.metadata["scores"]) == (["down"], {"ok": 1})


def test_a_later_langfuse_score_replaces_the_earlier():
    records = samples.langfuse()
    (event,) = records[-1]["batch"]
    later = {"batch": [{**event, "timestamp": at(30), "body": {**event["body"], "value": 1}}]}
    assert (
        read(later, *records)[0].metadata["scores"]
        == read(*records, later)[0].metadata["scores"]
        == {"helpful": 1}
    )


def test_the_forms_of_an_otel_id_are_one_trace():
    root, asks, tool, replies = samples.genai()
    encoded = {
        key: base64.b64encode(bytes.fromhex(asks[key])).decode()
        for key in ("trace_id", "span_id", "parent_span_id")
    }
    ids = {key: "0x" + tool.pop(key).upper() for key in ("trace_id", "span_id")}
    console = {**tool, "context": ids, "parent_id": "0x" + tool.pop("parent_span_id")}
    assert read(root, samples.otlp([asks | encoded]), console, {"spans": [replies]}) == read(*samples.genai())


def test_older_genai_conventions():
    events = [
        {"name": "gen_ai.user.message", "attributes": {"content": json.dumps([{"text": QUESTION}])}},
        {"name": "gen_ai.choice", "attributes": {"message": json.dumps(ASKS)}},
        {
            "name": "gen_ai.evaluation.result",
            "attributes": {"gen_ai.evaluation.name": "ok", "gen_ai.evaluation.score.value": 0.5},
        },
    ]
    numbered = {
        "gen_ai.prompt.0.role": "user",
        "gen_ai.prompt.0.content": QUESTION,
        "gen_ai.completion.0.tool_calls.0.name": "get_order",
        "gen_ai.completion.0.tool_calls.0.arguments": '{"order": 7}',
    }
    (by_events,) = read(span(1, {"gen_ai.operation.name": "chat"}, events=events))
    (by_numbers,) = read(span(1, {"llm.request.type": "chat", **numbered}))
    assert by_events.inputs == by_numbers.inputs == {"messages": [USER]}
    assert calls(by_events) == calls(by_numbers) == LOOKUP
    assert by_events.metadata["scores"] == {"ok": 0.5}


@pytest.mark.parametrize(
    ("fields", "errors"),
    [
        ({"status": {"code": 2, "message": "down"}}, ["down"]),
        ({"status": {"code": "STATUS_CODE_ERROR"}}, ["error"]),
        ({"status": {"status_code": "ERROR", "description": "down"}}, ["down"]),
        ({"status_code": "ERROR", "status_message": "down"}, ["down"]),
        (
            {"status": "ERROR", "events": [{"name": "exception", "attributes": {"exception.message": "x"}}]},
            ["x"],
        ),
        (
            {
                "status": {"code": 1},
                "events": [{"name": "exception", "attributes": {"exception.message": "x"}}],
            },
            [],
        ),
    ],
)
def test_otel_errors(fields, errors):
    assert read(span(1, {"input.value": QUESTION}, **fields))[0].metadata["errors"] == errors


def test_python_in_arguments_is_never_run(tmp_path):
    code = f"{{'order': open({str(tmp_path / 'made')!r}, 'w')}}"
    (example,) = read(span(1, {"input.value": "x"}), span(2, {"tool.name": "get_order", "input.value": code}))
    (call,) = extract_tool_calls(example.metadata["outputs"])
    assert (call.args, call.unparsed) == ({}, code)
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    "value",
    [
        "2026-01-01T00:00:01.500Z",
        "2026-01-01 01:00:01.5+01:00",
        "2026-01-01T00:00:01.500000000",
        1767225601500,
        "1767225601500000000",
        [1767225601, 500_000_000],
    ],
)
def test_times(value):
    assert moment({"t": value}, "t") == pytest.approx(1767225601.5, abs=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        json.dumps([SYSTEM, *TRAJECTORY]),
        "\n".join(map(json.dumps, TRAJECTORY)),
        "\n".join([json.dumps(TRAJECTORY)] * 2),
        json.dumps({"messages": TRAJECTORY[:3], "response": ANSWER}),
        json.dumps(
            {"request": {"messages": TRAJECTORY[:3]}, "response": {"choices": [{"message": REPLIES}]}}
        ),
        json.dumps([{"id": 1, "messages": TRAJECTORY}, {"id": 1, "messages": TRAJECTORY[:2]}]),
    ],
)
def test_message_logs(text):
    (example,) = examples_of(read_spans(text, "f")).examples
    assert (example.inputs, example.metadata["outputs"]) == ({"messages": [USER]}, TRAJECTORY)


@pytest.mark.parametrize(
    ("asks", "returns"),
    [
        (
            {"toolUse": {"toolUseId": "c1", "name": "get_order", "input": {"order": 7}}},
            {"toolResult": {"toolUseId": "c1", "content": [{"text": RESULT}]}},
        ),
        (
            {"type": "tool-call", "toolCallId": "c1", "toolName": "get_order", "input": {"order": 7}},
            {"type": "tool-result", "toolCallId": "c1", "result": RESULT},
        ),
    ],
    ids=["bedrock", "vercel"],
)
def test_other_kinds_of_block(asks, returns):
    turns = [{"role": "assistant", "content": [asks]}, {"role": "tool", "content": [returns]}]
    assert read({"messages": [USER, *turns, REPLIES]})[0].metadata["outputs"] == TRAJECTORY


def test_interleaved_conversations_are_kept_apart():
    examples = read(*({**message, "session_id": name} for message in TRAJECTORY for name in "ab"))
    assert [(example.id, example.metadata["outputs"]) for example in examples] == [
        ("a", TRAJECTORY),
        ("b", TRAJECTORY),
    ]


def test_a_log_keeps_its_facts_and_its_pictures():
    asked = {"role": "user", "content": [{"type": "image_url", "image_url": {"url": "x.png"}}]}
    (example,) = read({"messages": [asked, REPLIES], "latency_ms": 1500, "error": RESULT, "score": 0})
    assert example.inputs == {"messages": [asked]}
    assert [example.metadata[key] for key in ("latency", "errors", "scores")] == [1.5, [RESULT], {"score": 0}]


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"colour": "red"}, "line 2: this is not a LangSmith run.*colour"),
        (7, "line 2: a trace must be an object"),
        ({"run_type": "llm", "name": "x"}, "line 2: the LangSmith run 'x' has no id"),
        ({"id": "r", "run_type": "llm", "start_time": "noon"}, "line 2: run r: start_time is not a time"),
        ({"batch": [{"id": "e", "type": "span-create"}]}, "line 2: the Langfuse event 'e' has no body"),
        ({"span_id": "1", "name": "x"}, "line 2: the span 'x' has no trace id"),
        ({"resourceSpans": {}}, "line 2: resourceSpans must be a list"),
        ({"messages": "hello"}, "line 2: messages holds no messages"),
        (
            {"messages": [USER, {"role": "assistant", "content": [{"type": "new"}]}]},
            "line 2: cannot read a block",
        ),
        ({"id": "a", "messages": [USER, REPLIES]}, "Trace a: two different conversations"),
    ],
)
def test_a_malformed_record_is_named(bad, message):
    with pytest.raises(PotatoEvalError, match=message):
        read({"id": "a", "messages": TRAJECTORY}, bad)


def _places(value):
    for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
        yield value, key
        if isinstance(inner, dict | list):
            yield from _places(inner)


@pytest.mark.parametrize(
    "records", [*VENDORS.values(), [{"id": 1, "messages": TRAJECTORY}]], ids=[*VENDORS, "log"]
)
def test_no_value_in_any_field_is_a_crash(records):
    records, refused = copy.deepcopy(records), 0
    rng = random.Random(0)
    for holder, key in list(_places(records)):
        kept = holder[key]
        for holder[key] in rng.sample([None, "", "x", -1, 1e300, True, [], {}, [[]], [None], {"a": {}}], 3):
            try:
                json.dumps([example.to_json() for example in read(*records)], allow_nan=False)
            except PotatoEvalError:
                refused += 1
        holder[key] = kept
    assert refused


@pytest.mark.parametrize(
    ("file", "tools"),
    [
        ("koog-2025-08-26", "HelloTool ByeTool"),
        (
            "pydantic-ai-tools-2025-12-04",
            "get_pun_suggestion get_dad_joke_suggestion get_one_liner_suggestion final_result",
        ),
    ],
)
def test_real_tool_spans_count_once_under_the_tools_name(public_data, file, tools):
    (example,) = examples_of(read_file(public_data / f"traces/langfuse/{file}.trace.json")).examples
    assert [name for name, _ in calls(example)] == tools.split()
    assert not any("function" in message["content"] for message in example.metadata["outputs"])


def observed(reply, **tool):
    model = {"id": "m", "type": "GENERATION", "startTime": at(1), "input": [USER], "output": reply}
    tool = {"id": "x", "parentObservationId": "m", "startTime": at(2), "input": {"order": 7}, **tool}
    return {"id": "t", "observations": [model, {"output": RESULT, **tool}]}


@pytest.mark.parametrize(
    "reply",
    [None, ASKS, {"role": "assistant", "content": json.dumps([samples.CALL]), "finish_reason": "tool_calls"}],
)
@pytest.mark.parametrize(
    "tool",
    [
        {"type": "TOOL", "name": "running tool: get_order"},
        {"type": "SPAN", "name": "x", "metadata": {"attributes": {"gen_ai.tool.name": "get_order"}}},
    ],
)
def test_a_call_counts_once_whatever_its_span_is_called(reply, tool):
    (example,) = read(observed(reply, **tool))
    assert calls(example) == LOOKUP
    assert [message["content"] for message in example.metadata["outputs"]] == [QUESTION, "", RESULT]


def test_what_was_not_read_is_named():
    linked = {"id": "far", "run_type": "chain", "inputs": {}, "inputs_s3_urls": {"ROOT": {"s3_url": "x"}}}
    records = [observed(ANSWER, type="SPAN", name="tool.get_order"), linked]
    found = examples_of(read_spans(json.dumps(records), "f"))
    tools, links = found.warnings
    assert ("tool.get_order" in tools, "inputs_s3_urls" in links, found.taskless) == (True, True, ["far"])


def test_an_unknown_block_is_read_only_if_it_is_plainly_reasoning_or_text():
    def log(*blocks):
        return {"messages": [USER, {"role": "assistant", "content": list(blocks)}]}

    thinking = {"type": "reasoning_content", "reasoning_content": {"text": "Hm."}}
    (example,) = read(log(thinking, {"thinking": "Hm."}, {"type": "plain-text", "text": ANSWER}))
    assert example.metadata["outputs"] == [USER, REPLIES]
    for block in ({**thinking, "steps": [{"type": "tool-use"}]}, {"type": "tool_text", "text": "x"}):
        with pytest.raises(PotatoEvalError, match="block"):
            read(log(block))


@pytest.mark.parametrize("key", ["input.value", "langfuse.observation.input", "langfuse.trace.input"])
def test_a_chains_whole_input_wins_over_its_numbered_messages(key):
    asked = {"messages": [USER, REPLIES, USER]}
    root = {"openinference.span.kind": "CHAIN", "llm.input_messages.0.message.role": "user"}
    assert read(span(1, {**root, key: json.dumps(asked)}))[0].inputs == asked


def test_a_task_with_steps():
    steps = [{"action_type": "get_order", "order": 7, "observation": RESULT}, {"content": ANSWER}]
    task = {"id": "a", "task_description": QUESTION, "status": "error", "steps": steps, "agentVersion": 2}
    example, bare = read(task, {"id": "b", "task_description": QUESTION, "status": "success"})
    facts = example.metadata
    assert (example.inputs, calls(example), bare.metadata["errors"]) == (QUESTION, LOOKUP, [])
    assert [message["content"] for message in facts["outputs"]] == [QUESTION, "", RESULT, ANSWER]
    assert (facts["source"], facts["errors"], facts["agentVersion"]) == ("webhook", ["error"], "2")
    with pytest.raises(PotatoEvalError, match="a step needs"):
        read({**task, "steps": [{"action": {"go": 1}, "thought": "Hm."}]})
