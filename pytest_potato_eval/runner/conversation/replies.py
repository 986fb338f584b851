"""Reading what a target returned in one turn of a conversation, apart from any history that it repeats."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Sequence
from typing import Any

from pytest_potato_eval.errors import UnscorableError
from pytest_potato_eval.outputs.calls import ToolCall
from pytest_potato_eval.outputs.objects import KIND, snapshot
from pytest_potato_eval.outputs.reading import ANSWER_KEYS, read_json
from pytest_potato_eval.outputs.transcripts import Message, as_transcript
from pytest_potato_eval.text import as_text

OUTPUT = "output"
"""The key under which a turn's last message keeps what the target returned, unless that was just its text."""


class TurnReply:
    """One turn's output. `asked` has the text of each message of the user so far."""

    def __init__(self, output: Any, asked: list[str]) -> None:
        if output is None:
            raise UnscorableError(f"the target returned None in turn {len(asked)}.")
        self._data = _without_history(snapshot(output), asked)
        self._reading = reading = read_json(self._data)
        answer = "" if reading.absence and not reading.doubt else reading.answer()
        if isinstance(answer, dict):  # This only decides what is shown as said. Evaluators get the whole.
            named = [answer[key] for key in (*ANSWER_KEYS, "reply") if isinstance(answer.get(key), str)]
            answer = named[0] if len(named) == 1 else answer
        self.text = as_text(answer)

    def for_history(self) -> list[Any]:
        """What later turns are given: the app's own messages if it returned some, and otherwise its text."""
        own: Any = self._data.get("messages") if isinstance(self._data, dict) else self._data
        if messages := as_transcript(own):
            start = next((index + 1 for index, one in enumerate(messages) if one.role == "user"), 0)
            if new := [one for one in own[start:] if Message(one).role != "system"]:
                return new
        return [{"role": "assistant", "content": self.text}]

    def for_transcript(self, *, with_usage: bool) -> list[dict[str, Any]]:
        """The calls, their results and the answer as chat messages, whatever the app's format."""
        messages: list[dict[str, Any]] = []
        with contextlib.suppress(UnscorableError):  # Tool evaluators read OUTPUT, and report this.
            for step in self._reading.steps() if not isinstance(self._data, str) else ():
                if not isinstance(step, ToolCall):
                    messages += [{"role": "tool", "content": step.content}] * (step.role == "tool")
                elif step.name not in self._reading.answer_tools:
                    function = {"name": step.name, "arguments": step.unparsed or json.dumps(dict(step.args))}
                    messages.append({"role": "assistant", "tool_calls": [{"function": function}]})
        last = {"role": "assistant", "content": self.text, **(self._usage() if with_usage else {})}
        return [*messages, last if self._data == self.text else {**last, OUTPUT: self._data}]

    @property
    def has_usage(self) -> bool:
        return bool(self._reading.usage)

    def _usage(self) -> dict[str, Any]:
        used = self._reading.usage
        given, made = sum(one.input for one in used), sum(one.output or 0 for one in used)
        usage: dict[str, Any] = {"total_tokens": given + made}
        if all(one.output is not None for one in used):
            usage.update(prompt_tokens=given, completion_tokens=made)
            usage["cached_tokens"] = sum(one.cache_read for one in used)
            usage["cache_write_tokens"] = sum(one.cache_write for one in used)
        return {"usage": usage, "model": used[0].model if len({one.model for one in used}) == 1 else ""}


def _without_history(data: Any, asked: list[str]) -> Any:
    """The output with each transcript in it cut to start at this turn's message of the user."""
    if messages := as_transcript(data):
        return data[_start_of_turn(messages, asked) :]
    # An agent's run keeps its history apart already.
    if not isinstance(data, dict) or str(data.get(KIND)).endswith(".run"):
        return data
    return {
        key: item if key == "history" and len(data) > 1 else _without_history(item, asked)
        for key, item in data.items()
    }


def _start_of_turn(messages: Sequence[Message], asked: list[str]) -> int:
    users = [index for index, message in enumerate(messages) if message.role == "user"]
    texts = [messages[index].text for index in users]
    if not users:
        return 0
    # The app may have dropped old turns, or put words of its own around the user's.
    if len(texts) <= len(asked) and all(map(str.__contains__, reversed(texts), reversed(asked))):
        return users[-1]
    same = [index for index in users if messages[index].text == asked[-1]]
    if len(same) == asked.count(asked[-1]):
        return same[-1]
    raise UnscorableError(
        f"cannot tell which of the messages returned in turn {len(asked)} are new. Return only the new ones."
    )
