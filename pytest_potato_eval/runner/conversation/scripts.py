"""Reading both sides of a conversation: an example as the user's script, and each reply of the target."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pytest_potato_eval.errors import UnscorableError, did_you_mean
from pytest_potato_eval.outputs.calls import ToolCall
from pytest_potato_eval.outputs.objects import KIND, snapshot
from pytest_potato_eval.outputs.reading import ANSWER_KEYS, read_json
from pytest_potato_eval.outputs.transcripts import Message, as_transcript
from pytest_potato_eval.text import as_text, one_line, plural

REPLY_KEYS = ("reference", "expected", "answer", "assistant", "final_response")
CALL_KEYS = ("tool_calls", "expected_tool_calls", "expected_tool_use")
_LIST_KEYS = ("turns", "messages", "conversation")
_USER_KEYS = ("user", "user_content", "query", "input")
_OTHER_KEYS = ("intermediate_data", "invocation_id", "creation_timestamp", "metadata")
OUTPUT = "output"
"""The key under which a turn's last message keeps what the target returned, unless that was just its text."""


@dataclass(frozen=True)
class Script:
    """The user's side of a conversation.

    Attributes:
        opening: The messages before the user's first, such as a system prompt.
        turns: The content of each scripted message of the user.
        references: What the inputs expect of each of those turns, or None.
        user: The goal and persona of a simulated user, who goes on after the scripted turns.
    """

    opening: list[Any]
    turns: list[Any]
    references: list[Any]
    user: dict[str, Any]


def read_script(inputs: Any) -> Script:
    record = inputs if isinstance(inputs, dict) else {"turns": [inputs] if type(inputs) is str else inputs}
    user = {key: record[key] for key in ("goal", "persona") if record.get("goal") and key in record}
    items = one_of(record, _LIST_KEYS) or []
    script = Script([], [], [], user)
    if messages := as_transcript(items):
        opening, turns = split(items)
        script.opening.extend(opening)
        for asked, *reply in turns:
            script.turns.append(asked.get("content") if "content" in asked else Message(asked).text)
            script.references.append(reply or None)
    for item in items if isinstance(items, list) and not messages else ():
        said, reference = _turn(item)
        script.turns.append(said)
        script.references.append(reference)
    if not (script.turns or user) or not isinstance(items, list) or not all(script.turns):
        raise UnscorableError(
            "the inputs of a conversation are a list of the user's turns, none of them empty, or a mapping "
            "with turns, messages or goal."
        )
    return script


def references_by_turn(inputs: Any, reference: Any, turns: int) -> list[Any] | None:
    """What each turn expects, or None if the example has at most one reference for the whole conversation."""
    inline = read_script(inputs).references
    inline += [None] * (turns - len(inline))
    listed = one_of(reference, _LIST_KEYS) if isinstance(reference, dict) else reference
    if not isinstance(listed, list):
        if all(one is None for one in inline):
            return None
        listed = [*[None] * (turns - 1), reference]
    elif as_transcript(listed) and (exchanges := split(listed)[1]):
        listed = [reply or None for _, *reply in exchanges]
    if not len(listed) == len(inline) == turns:
        raise UnscorableError(
            f"the conversation has {plural(turns, 'turn')}, but there are references for {len(listed)}. A "
            'list holds one for each turn, or null. For all turns together, use {"tool_calls": [...]}.'
        )
    if any(own is not None and given is not None for own, given in zip(inline, listed, strict=True)):
        raise UnscorableError("a turn has a reference both in the inputs and in reference_outputs.")
    return [given if own is None else own for own, given in zip(inline, listed, strict=True)]


def split(messages: list[Any]) -> tuple[list[Any], list[list[Any]]]:
    """The messages before the user's first, and then each turn, which starts with a message of the user."""
    groups: list[list[Any]] = [[]]
    for message in messages:
        if Message(message).role == "user":
            groups.append([])
        groups[-1].append(message)
    return groups[0], groups[1:]


def one_of(record: Mapping[str, Any], names: tuple[str, ...]) -> Any:
    """The value under whichever of these names the record uses, or None."""
    used = [name for name in names if record.get(name) is not None]
    if len(used) > 1:
        raise UnscorableError(f"the example has both {used[0]} and {used[1]}. Keep one of them.")
    return record[used[0]] if used else None


def _turn(item: Any) -> tuple[Any, dict[str, Any] | None]:
    """What the user says in one turn, and what is expected. The longer names are those of Google's ADK."""
    if isinstance(item, str):
        return item, None
    if not isinstance(item, dict):
        raise UnscorableError(f"a turn is text or a mapping with `user`, not {one_line(item, 60)}.")
    known = (*_USER_KEYS, *REPLY_KEYS, *CALL_KEYS, *_OTHER_KEYS)
    # A misspelt key would otherwise leave its turn unchecked.
    if unknown := [key for key in item if key not in known and item[key] is not None]:
        raise UnscorableError(f"a turn has the unknown key {unknown[0]!r}.{did_you_mean(unknown[0], known)}")
    calls = one_of(item, CALL_KEYS)
    if (steps := item.get("intermediate_data")) is not None:
        if "tool_uses" not in steps and any(steps.values()):
            raise UnscorableError("a turn's intermediate_data must list its calls as tool_uses.")
        calls = steps.get("tool_uses") or []
    expected = {"answer": _text(one_of(item, REPLY_KEYS)), "tool_calls": calls}
    return _text(one_of(item, _USER_KEYS)), {k: v for k, v in expected.items() if v is not None} or None


def _text(value: Any) -> Any:
    return Message(value).text if isinstance(value, dict) and "parts" in value else value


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
