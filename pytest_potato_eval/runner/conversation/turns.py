"""Holding a conversation with a target, which is called once for each of the user's turns."""

from __future__ import annotations

import copy
import dataclasses
import time
import uuid
from typing import Any

from pytest_potato_eval.evaluators.functions import wait_for
from pytest_potato_eval.outputs.streams import drain
from pytest_potato_eval.outputs.transcripts import Message
from pytest_potato_eval.records import Example
from pytest_potato_eval.runner.conversation.replies import Reply
from pytest_potato_eval.runner.conversation.scripts import read_script
from pytest_potato_eval.runner.deadlines import time_left
from pytest_potato_eval.runner.suite import Suite, Target
from pytest_potato_eval.runner.trials import TargetResult


@dataclasses.dataclass(frozen=True)
class _Held(TargetResult):
    waited: float = 0.0
    """The seconds spent on the simulated user and on the rate limit, which are not the target's latency."""


def converse(suite: Suite, target: Target, example: Example, repeat: int) -> TargetResult:
    """The transcript, with the tokens and cost of all turns where each of them reported its own."""
    assert suite.user
    script, waited = read_script(example.inputs), 0.0
    metadata = {**example.metadata, "inputs": example.inputs, "conversation_id": uuid.uuid4().hex}
    history, said = list(script.opening), list[dict[str, str]]()
    turns: list[tuple[dict[str, Any], Reply, TargetResult]] = []
    for index in range(max(len(script.turns), suite.max_turns if script.user else 0)):
        time_left()
        paused = time.perf_counter()
        if index < len(script.turns):
            content = script.turns[index]
        elif (content := suite.user.next_message(suite, script.user, said, repeat)) is None:
            waited += time.perf_counter() - paused
            break
        if index:  # The trial has paced the first call, and counted the scripted ones.
            # At max_cost alone, a conversation that has started is finished.
            if suite.max_calls and index >= len(script.turns):
                suite.limits.budget.reserve(1)
            suite.limits.target.wait()
        waited += time.perf_counter() - paused
        time_left()
        history.append(message := {"role": "user", "content": content})
        said.append({"role": "user", "content": Message(message).text})
        turn = dataclasses.replace(example, inputs=copy.deepcopy(history), metadata=metadata)
        returned = wait_for(target(turn, repeat))
        result = returned if isinstance(returned, TargetResult) else TargetResult(returned)
        reply = Reply(wait_for(drain(result.outputs)), [one["content"] for one in said[::2]])
        history += reply.for_history()
        said.append({"role": "assistant", "content": reply.text})
        turns.append((message, reply, result))
    # The usage of only some turns would pass for that of the whole conversation.
    with_usage, transcript = all(reply.has_usage for _, reply, _ in turns), list(script.opening)
    for message, reply, _ in turns:
        transcript += [message, *reply.for_transcript(with_usage=with_usage)]
    tokens, cost = (_total([getattr(result, name) for *_, result in turns]) for name in ("tokens", "cost"))
    return _Held(transcript, waited, tokens=tokens, cost=cost)


def _total(amounts: list[Any]) -> float | None:
    return None if None in amounts else sum(amounts)
