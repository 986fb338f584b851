"""Holding a conversation with a target, which is called for each turn of a scripted or simulated user."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pytest_potato_eval.evaluators.functions import wait_for
from pytest_potato_eval.llm import ModelSettings
from pytest_potato_eval.llm.client import ModelClient
from pytest_potato_eval.modelcalls.hooks import watching
from pytest_potato_eval.modelcalls.prices import Prices
from pytest_potato_eval.modelcalls.watch import Watch
from pytest_potato_eval.outputs.streams import drain
from pytest_potato_eval.outputs.transcripts import Message
from pytest_potato_eval.records import Example, ModelCall
from pytest_potato_eval.runner.calling import Target, TargetResult, time_left
from pytest_potato_eval.runner.conversation.scripts import TurnReply, read_script

_INSTRUCTIONS = (
    "Play a user who is talking to an assistant. Pursue the goal, in the manner of the persona if there is "
    "one. Given the conversation so far, write only the user's next message. Once the goal is reached, or "
    "clearly cannot be, set done to true and leave the message empty."
)
_SCHEMA = {
    "type": "object",
    "properties": {"message": {"type": "string"}, "done": {"type": "boolean"}},
    "required": ["message", "done"],
    "additionalProperties": False,
}


@dataclasses.dataclass(frozen=True)
class _Held(TargetResult):
    waited: float = 0.0
    """The seconds spent on the simulated user and on the rate limit, which are not the target's latency."""


@dataclasses.dataclass
class Conversations:
    """Holds the conversations of one run.

    Attributes:
        models: Its ai_support model plays the user. A suite of scripted conversations need not have one.
        max_turns: When a simulated user is cut off.
        prices: What that model's calls cost, or None if calls are not watched.
        before_turn: Called before each turn but the first, with whether a simulated user added the turn.
    """

    models: ModelSettings
    max_turns: int
    prices: Prices | None
    before_turn: Callable[[bool], None]

    def hold(
        self, target: Target, on_calls: Callable[[list[ModelCall]], None], example: Example, repeat: int
    ) -> TargetResult:
        """The transcript, with the tokens and cost of all turns where each of them reported its own.

        `on_calls` is given the model calls of the simulated user.
        """
        script, waited = read_script(example.inputs), 0.0
        metadata = {**example.metadata, "inputs": example.inputs, "conversation_id": uuid.uuid4().hex}
        history, said = list(script.opening), list[dict[str, str]]()
        turns: list[tuple[dict[str, Any], TurnReply, TargetResult]] = []
        for index in range(max(len(script.turns), self.max_turns if script.user else 0)):
            time_left()
            paused = time.perf_counter()
            if index < len(script.turns):
                content = script.turns[index]
            elif (content := self._next_message(script.user, said, repeat, on_calls)) is None:
                waited += time.perf_counter() - paused
                break
            if index:
                self.before_turn(index >= len(script.turns))
            waited += time.perf_counter() - paused
            time_left()
            history.append(message := {"role": "user", "content": content})
            said.append({"role": "user", "content": Message(message).text})
            turn = dataclasses.replace(example, inputs=copy.deepcopy(history), metadata=metadata)
            returned = wait_for(target(turn, repeat))
            result = returned if isinstance(returned, TargetResult) else TargetResult(returned)
            reply = TurnReply(wait_for(drain(result.outputs)), [one["content"] for one in said[::2]])
            history += reply.for_history()
            said.append({"role": "assistant", "content": reply.text})
            turns.append((message, reply, result))
        # The usage of only some turns would pass for that of the whole conversation.
        with_usage, transcript = all(reply.has_usage for _, reply, _ in turns), list(script.opening)
        for message, reply, _ in turns:
            transcript += [message, *reply.for_transcript(with_usage=with_usage)]
        tokens, cost = (_total([getattr(one, name) for *_, one in turns]) for name in ("tokens", "cost"))
        return _Held(transcript, waited, tokens=tokens, cost=cost)

    @functools.cached_property
    def _client(self) -> ModelClient:
        return ModelClient.connect(self.models)

    def _next_message(
        self,
        user: Mapping[str, Any],
        said: Sequence[Mapping[str, str]],
        repeat: int,
        on_calls: Callable[[list[ModelCall]], None],
    ) -> str | None:
        """What the simulated user says after `said`, or None to end the conversation."""

        def check(answer: dict[str, Any]) -> str | None:
            if answer["done"]:
                return None if said else "the user must speak first"
            return None if answer["message"].strip() else "the message is empty"

        # A watch of its own keeps these calls out of the target's tokens, cost and recordings.
        watch, data = Watch(self.prices or {}, lambda _: None), {**user, "conversation": list(said)}
        try:
            with contextlib.nullcontext() if self.prices is None else watching(watch):
                answer = self._client.ask_json(_INSTRUCTIONS, data, _SCHEMA, repeat=repeat, check=check)
        finally:
            on_calls(watch.end_try()[0])
        return None if answer.value["done"] else str(answer.value["message"])


def _total(amounts: list[Any]) -> float | None:
    return None if None in amounts else sum(amounts)
