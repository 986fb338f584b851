"""A model that plays the user of a conversation."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pytest_potato_eval.llm import ModelSettings
from pytest_potato_eval.llm.client import ModelClient
from pytest_potato_eval.modelcalls.hooks import watching
from pytest_potato_eval.modelcalls.watch import Watch
from pytest_potato_eval.runner.trials import USER_CALLS

if TYPE_CHECKING:
    from pytest_potato_eval.runner.suite import Suite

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


class SimulatedUser:
    """Asks the ai_support model, which a suite of scripted conversations need not have."""

    def __init__(self, models: ModelSettings) -> None:
        self._models = models

    @functools.cached_property
    def _client(self) -> ModelClient:
        return ModelClient.connect(self._models)

    def next_message(
        self, suite: Suite, user: Mapping[str, Any], said: Sequence[Mapping[str, str]], repeat: int
    ) -> str | None:
        """What the user says after `said`, or None to end the conversation."""

        def check(answer: dict[str, Any]) -> str | None:
            if answer["done"]:
                return None if said else "the user must speak first"
            return None if answer["message"].strip() else "the message is empty"

        # A watch of its own keeps these calls out of the target's tokens, cost and recordings.
        watch, data = Watch(suite.prices, lambda _: None), {**user, "conversation": list(said)}
        try:
            with watching(watch) if suite.watches_calls else contextlib.nullcontext():
                answer = self._client.ask_json(_INSTRUCTIONS, data, _SCHEMA, repeat=repeat, check=check)
        finally:
            calls = watch.end_try()[0]
            suite.limits.budget.book(calls)
            USER_CALLS.get([]).extend(calls)
        return None if answer.value["done"] else str(answer.value["message"])
