"""One synthetic run in each vendor's format: a question, a lookup of order 7, and an answer."""

import json

from pytest_potato_eval.curation.traces.assembly import examples_of
from pytest_potato_eval.curation.traces.trace_files import read_spans
from pytest_potato_eval.evaluators import extract_tool_calls

QUESTION, RESULT, ANSWER = "Where is order 7?", "shipped on Monday", "It has shipped."
USER = {"role": "user", "content": QUESTION}
SYSTEM = {"role": "system", "content": "Be brief."}
CALL = {"id": "c1", "type": "function", "function": {"name": "get_order", "arguments": '{"order": 7}'}}
ASKS = {"role": "assistant", "content": "", "tool_calls": [CALL]}
RETURNS = {"role": "tool", "tool_call_id": "c1", "content": RESULT}
REPLIES = {"role": "assistant", "content": ANSWER}
TRAJECTORY = [USER, ASKS, RETURNS, REPLIES]


def read(*records):
    return examples_of(read_spans("\n".join(map(json.dumps, records)), "f.jsonl")).examples


def calls(example):
    return [(call.name, call.args) for call in extract_tool_calls(example.metadata["outputs"])]


def at(second):
    return f"2026-01-01T00:00:{second:02}.000000"


def langsmith(trace="t1", error=None, seconds=4, score=None):
    """A post and a patch for each run."""
    runs = [
        (trace, "chain", "agent", 0, seconds, {"messages": [USER]}, {"answer": ANSWER}),
        ("m1", "llm", "model", 1, 2, {"messages": [SYSTEM, USER]}, {"choices": [{"message": ASKS}]}),
        ("x1", "tool", "get_order", 2, 3, {"input": "{'order': 7}"}, {"output": RESULT}),
        (
            "m2",
            "llm",
            "model",
            3,
            4,
            {"messages": [USER, ASKS, RETURNS]},
            {"choices": [{"message": REPLIES}]},
        ),
    ]
    records = []
    for name, kind, title, start, end, inputs, outputs in runs:
        ids = {"id": name, "trace_id": trace, "parent_run_id": None if name == trace else trace}
        records.append({**ids, "run_type": kind, "name": title, "start_time": at(start), "inputs": inputs})
        records.append(
            {**ids, "end_time": at(end), "outputs": outputs, "error": error if name == "x1" else None}
        )
    if score is not None:
        records[1]["feedback_stats"] = {"helpful": {"n": 1, "avg": score}, "topic": {"n": 0, "avg": None}}
    return records


def langfuse(trace="t2"):
    """Ingestion events. As the API allows, the updates do not name their trace."""
    observations = [
        ("generation", "g1", "model", 1, [SYSTEM, USER], ASKS),
        ("tool", "o1", "get_order", 2, json.dumps(json.dumps({"order": 7})), RESULT),
        ("generation", "g2", "model", 3, [USER, ASKS, RETURNS], ANSWER),
    ]
    events = [("trace-create", 0, {"id": trace, "name": "agent", "timestamp": at(0) + "Z"})]
    for kind, name, title, start, given, output in observations:
        body = {"id": name, "traceId": trace, "name": title, "startTime": at(start) + "Z", "input": given}
        update = "span-update" if kind == "tool" else "generation-update"
        events += [
            (f"{kind}-create", start, body),
            (update, 9, {"id": name, "endTime": at(start + 1), "output": output}),
        ]
    events.append(("score-create", 9, {"id": "s", "traceId": trace, "name": "helpful", "value": 0.25}))
    return [
        {"batch": [{"id": f"e{n}", "type": kind, "timestamp": at(second) + "Z", "body": body}]}
        for n, (kind, second, body) in enumerate(events)
    ]


def span(number, attributes, parent=1, **fields):
    """A flat span that starts `number` seconds in. The first is the root."""
    start = 1_767_225_600 + number
    return {
        "trace_id": "ab" * 16,
        "span_id": f"{number:016x}",
        "parent_span_id": None if number == parent else f"{parent:016x}",
        "name": f"span {number}",
        "start_time": start * 10**9,
        "end_time": (start + (4 if number == 1 else 1)) * 10**9,
        "attributes": attributes,
        **fields,
    }


def genai():
    def chat(given, part):
        messages = {"input": given, "output": [{"role": "assistant", "parts": [part]}]}
        return {"gen_ai.operation.name": "chat"} | {
            f"gen_ai.{k}.messages": json.dumps(v) for k, v in messages.items()
        }

    asked = [{"role": "user", "parts": [{"type": "text", "content": QUESTION}]}]
    result = {"role": "tool", "parts": [{"type": "tool_call_response", "id": "c1", "response": RESULT}]}
    tool = {"name": "get_order", "call.id": "c1", "call.arguments": '{"order":7}', "call.result": RESULT}
    return [
        span(1, {"gen_ai.operation.name": "invoke_agent"}),
        span(
            2, chat(asked, {"type": "tool_call", "id": "c1", "name": "get_order", "arguments": {"order": 7}})
        ),
        span(3, {"gen_ai.operation.name": "execute_tool"} | {f"gen_ai.tool.{k}": v for k, v in tool.items()}),
        span(4, chat([*asked, result], {"type": "text", "content": ANSWER})),
    ]


def openinference():
    call = "llm.output_messages.0.message.tool_calls.0.tool_call"
    model = {
        "openinference.span.kind": "LLM",
        "llm.input_messages.0.message.role": "user",
        "llm.input_messages.0.message.content": QUESTION,
        "llm.output_messages.0.message.role": "assistant",
    }
    asks = {f"{call}.id": "c1"} | {f"{call}.function.{k}": v for k, v in CALL["function"].items()}
    tool = {"tool.name": "get_order", "input.value": "{'order': 7}", "output.value": RESULT}
    return [
        span(1, {"openinference.span.kind": "AGENT"}),
        span(2, model | asks),
        span(3, {"openinference.span.kind": "TOOL", **tool}),
        span(4, model | {"llm.output_messages.0.message.contents.0.message_content.text": ANSWER}),
    ]


def otlp(spans):
    def one(flat):
        return {
            "traceId": flat["trace_id"],
            "spanId": flat["span_id"],
            "parentSpanId": flat["parent_span_id"] or "",
            "name": flat["name"],
            "startTimeUnixNano": str(flat["start_time"]),
            "endTimeUnixNano": str(flat["end_time"]),
            "attributes": [{"key": k, "value": {"stringValue": v}} for k, v in flat["attributes"].items()],
            "status": flat.get("status", {}),
        }

    return {"resourceSpans": [{"scopeSpans": [{"spans": list(map(one, spans))}]}]}


VENDORS = {
    "langsmith": langsmith(),
    "langfuse": langfuse(),
    "genai": genai(),
    "openinference": [otlp([one]) for one in openinference()],
}
