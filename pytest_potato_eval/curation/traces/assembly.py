"""The spans of each trace as one example, and selecting the traces that failed, scored low or were slow."""

from __future__ import annotations

import dataclasses
import itertools
import json
import re
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pytest_potato_eval.curation.traces import trajectory
from pytest_potato_eval.curation.traces.chat_messages import Message
from pytest_potato_eval.curation.traces.spans import TraceError, TraceSpan, by_trace, iso, join, place
from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.files.limits import TOO_DEEP, too_deep
from pytest_potato_eval.outputs.reading import ANSWER_KEYS
from pytest_potato_eval.records import Example
from pytest_potato_eval.text import as_text, plural, some

_MAX_ERROR_CHARS = 2000
_TOOL_LIKE = re.compile(r"(?<![A-Za-z])tool(?![a-z])|Tool(?![a-z])|^tools$")

RULES = ("error", "low_score", "slow")
"""In order of priority, highest first."""
ANY_SCORE = "*"


def assemble(trace: str, records: Iterable[TraceSpan]) -> Example | None:
    """Build an example from a trace's records. Return None if they do not include the application's input."""
    groups = itertools.groupby(sorted(records, key=lambda record: record.id), key=lambda record: record.id)
    spans = _in_order([join(group) for _, group in groups])
    try:
        logs = [span for span in spans if span.kind == "log"]
        spans = [_longest_log(logs)] if logs else spans
        inputs, messages = _from_log(spans[0]) if logs else _from_run(spans)
        if inputs is None:
            return None
        metadata = {**_facts(spans), "outputs": trajectory.with_call_ids(messages)}
        if warnings := [*unread_links(spans), *_unread_tools(spans, messages)]:
            metadata["warnings"] = warnings
        example = Example(id=trace, inputs=inputs, metadata=metadata)
        if too_deep(example.to_json(), json.dumps(example.to_json())):
            raise TraceError(TOO_DEEP)
    except TraceError as error:
        raise TraceError(f"Trace {trace}: {error}.") from None
    return example


def unread_links(spans: Iterable[TraceSpan]) -> list[str]:
    """A warning for each field in which a span has a link instead of its content."""
    return [
        f"A run has only a link in {key}, and links are not fetched. Export it with its content."
        for key in sorted({key for span in spans for key in span.links or ()})
    ]


def _unread_tools(spans: Sequence[TraceSpan], messages: list[Message]) -> list[str]:
    steps = (span for span in spans if span.kind in (None, "step") and span.parent)
    names = sorted({span.name for span in steps if span.name and _TOOL_LIKE.search(span.name)})
    if not names or trajectory.calls_of(messages):
        return []
    return [
        f"No tool call was read, but some spans look like tools: {some(names)}. "
        "Record them with the type tool, or with the attribute gen_ai.tool.name."
    ]


def _in_order(spans: list[TraceSpan]) -> list[TraceSpan]:
    if all(span.order for span in spans if span.kind != "score"):
        return sorted(spans, key=lambda span: span.order or "")
    # Clocks tick in milliseconds, so a quick tool may start with its parent, or with the next model call.
    parents = {span.parent for span in spans}
    return sorted(
        spans, key=lambda s: (s.start or s.end or 0, s.id not in parents, s.end or 0, s.kind != "tool")
    )


def _longest_log(logs: list[TraceSpan]) -> TraceSpan:
    """Pick the longest log, since a conversation may be logged again each time it grows."""
    longest = max(logs, key=lambda log: len(log.outputs))
    if any(longest.outputs[: len(log.outputs)] != log.outputs for log in logs):
        raise TraceError("two different conversations have this id")
    return longest


def _from_log(log: TraceSpan) -> tuple[Any, list[Message]]:
    """The task is what the user said before the assistant first answered."""
    turns = itertools.dropwhile(lambda message: message["role"] != "user", log.outputs)
    opening = list(itertools.takewhile(lambda message: message["role"] == "user", turns))
    inputs = log.inputs if log.inputs is not None else {"messages": opening} if opening else None
    return inputs, [message for message in log.outputs if message["role"] != "system"]


def _from_run(spans: Sequence[TraceSpan]) -> tuple[Any, list[Message]]:
    steps, roots = trajectory.from_spans(spans), _roots(spans)
    inputs, asked = _task(roots, spans)
    final = next((root.outputs for root in roots if root.outputs not in (None, {}, "")), None)
    if (state := trajectory.lenient_messages(final)) is None:
        answer = _answer(final)
    else:
        # An agent's final state repeats the run. It is all there is when only the root was exported.
        state = _new_messages(state, asked)
        if not steps or len(trajectory.calls_of(state)) > len(trajectory.calls_of(steps)):
            steps = state
        answer = state[-1]["content"] if state and state[-1]["role"] == "assistant" else ""
    if answer and not (steps and steps[-1]["role"] == "assistant" and steps[-1]["content"] == answer):
        steps = [*steps, {"role": "assistant", "content": answer}]
    return inputs, [message for message in asked[-1:] if message["role"] == "user"] + steps


def _roots(spans: Sequence[TraceSpan]) -> list[TraceSpan]:
    """The spans that wrap all the work, outermost first. Their inputs and outputs are the application's."""
    roots = [span for span in spans if span.kind == "summary"]
    work = [span for span in spans if span.kind not in ("summary", "score")]
    known = {span.id for span in work}
    level = [span for span in work if span.parent not in known]
    while len(level) == 1 and level[0].kind not in ("llm", "tool"):
        roots.append(level[0])
        level = [span for span in work if span.parent == roots[-1].id]
    return roots


def _task(roots: Sequence[TraceSpan], spans: Sequence[TraceSpan]) -> tuple[Any, list[Message]]:
    """The example's inputs, and the messages among them."""
    models = [span for span in spans if span.kind == "llm"]
    others = [span for span in spans if span.kind != "tool" or span.parent is None]
    candidates = [span for span in (*roots, *models, *others) if span.inputs is not None]
    given = next(
        (span for span in candidates if span.inputs not in ({}, [], "")), next(iter(candidates), None)
    )
    if given is None or (not given.inputs and any("inputs_s3_urls" in (s.links or ()) for s in spans)):
        return None, []
    inputs = given.inputs
    is_state = isinstance(inputs, dict) and given.kind != "llm"
    messages = trajectory.lenient_messages(inputs.get("messages") if is_state else inputs)
    if not messages:
        return inputs, []
    if given.kind == "llm":  # The system prompt and the model's settings belong to the application.
        messages = [message for message in messages if message["role"] != "system"] or messages
        # If a tool ran first, the messages include this run's own steps. Cut after the last user turn.
        if any(span.kind == "tool" for span in spans[: spans.index(given)]):
            turns = (count for count, message in enumerate(messages, 1) if message["role"] == "user")
            messages = messages[: max(turns, default=None)]
    return {**(inputs if is_state else {}), "messages": messages}, messages


def _new_messages(state: list[Message], asked: list[Message]) -> list[Message]:
    """What the run added to the conversation that it was given."""
    if asked and state[: len(asked)] == asked:
        state = state[len(asked) :]
    else:  # With a checkpointer, the state also holds earlier turns that the input does not.
        prompts = [
            n
            for n, said in enumerate(state, 1)
            if said in asked[-1:] or (not asked and said["role"] == "user")
        ]
        state = state[max(prompts, default=0) :]
    return [message for message in state if message["role"] != "system"]


def _answer(outputs: Any) -> str:
    if isinstance(outputs, dict):
        texts = (outputs[key] for key in ANSWER_KEYS if isinstance(outputs.get(key), str))
        outputs = next(texts, outputs.get("output") if list(outputs) == ["output"] else outputs)
    return "" if outputs is None else as_text(outputs)


def _facts(spans: Sequence[TraceSpan]) -> dict[str, Any]:
    starts = [span.start for span in spans if span.start is not None]
    ends = [span.end for span in spans if span.end is not None]
    errors = (span.error[:_MAX_ERROR_CHARS] for span in spans if span.error)
    scores: dict[str, list[float]] = {}
    for span in spans:
        for name, value in (span.scores or {}).items():
            scores.setdefault(name, []).append(value)
    began = min(starts, default=None)
    facts = {
        "source": next((span for span in spans if span.kind != "score"), spans[0]).source,
        "agentVersion": next((span.agent_version for span in spans if span.agent_version), None),
        "name": next((span.name for span in (*_roots(spans), *spans) if span.name), None),
        "started_at": iso(began) if began else None,
        "latency": round(max(0, max(ends) - began), 3) if began is not None and ends else None,
        "errors": list(dict.fromkeys(errors)),
        "scores": {name: statistics.mean(values) for name, values in sorted(scores.items())},
        "spans": sum(span.kind not in ("summary", "score") for span in spans),
        "partial": _is_partial(spans) or None,
    }
    return {key: value for key, value in facts.items() if value is not None}


def _is_partial(spans: Sequence[TraceSpan]) -> bool:
    """Whether spans are missing or unfinished. One missing parent is normal: it may be in the caller."""
    work = [span for span in spans if span.kind not in ("summary", "score", "log")]
    known = {span.id for span in work}
    orphans = [span for span in work if span.parent and span.parent not in known]
    is_unfinished = any(span.end is None and span.outputs in (None, {}) and not span.error for span in work)
    return is_unfinished or len(orphans) > 1 or any(span.kind in ("llm", "tool") for span in orphans)


@dataclass(frozen=True, kw_only=True)
class Harvest:
    """Rules for selecting traces. It is false if no rule is set."""

    errors: bool = False
    score_below: Mapping[str, float] = field(default_factory=dict)
    slower_than: float | None = None

    def __bool__(self) -> bool:
        return self.errors or bool(self.score_below) or self.slower_than is not None

    def rule(self, facts: Mapping[str, Any]) -> str | None:
        """The first rule that a trace meets, going by its `errors`, `scores` and `latency`."""
        limits = self.score_below
        scores = facts.get("scores", {}).items()
        met = (
            self.errors and facts.get("errors"),
            any(score < limits.get(name, limits.get(ANY_SCORE, score)) for name, score in scores),
            self.slower_than is not None and facts.get("latency", 0) > self.slower_than,
        )
        return next((rule for rule, is_met in zip(RULES, met, strict=True) if is_met), None)


@dataclass
class Traces:
    examples: list[Example] = field(default_factory=list)
    taskless: list[str] = field(default_factory=list)
    """The ids of traces that record no input."""
    strays: list[str] = field(default_factory=list)
    """The ids of spans that belong to no trace in the files."""
    warnings: list[str] = field(default_factory=list)
    """What could not be read, each with the traces that it concerns."""


def examples_of(spans: Iterable[TraceSpan]) -> Traces:
    placed, strays = place(spans)
    traces = Traces(strays=sorted({span.id for span in strays}))
    warned: dict[str, list[str]] = {}
    for trace, records in by_trace(placed).items():
        if example := assemble(trace, records):
            traces.examples.append(example)
        else:
            traces.taskless.append(trace)
        for warning in example.metadata.get("warnings", ()) if example else unread_links(records):
            warned.setdefault(warning, []).append(trace)
    traces.warnings = [f"{plural(len(ids), 'trace')} ({some(ids)}): {text}" for text, ids in warned.items()]
    return traces


def harvested(examples: list[Example], harvest: Harvest) -> list[Example]:
    """The examples that meet a rule, each with its `harvestRule`. All of them, if there is no rule."""
    if not harvest:
        return examples
    known = {name for example in examples for name in example.metadata["scores"]}
    # With another rule to go by, a file in which nothing was scored is no mistake.
    if known or not (harvest.errors or harvest.slower_than is not None):
        for name in harvest.score_below:
            if name not in known and not (name == ANY_SCORE and known):
                which = "" if name == ANY_SCORE else f" named {name!r}"
                raise PotatoEvalError(f"No trace has a score{which}.{did_you_mean(name, known)}")
    return [
        dataclasses.replace(example, metadata={**example.metadata, "harvestRule": rule})
        for example in examples
        if (rule := harvest.rule(example.metadata))
    ]
