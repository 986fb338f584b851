"""Telling a request to a model's API from other HTTP, and reading the reply to one."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, urlsplit

from pytest_potato_eval.outputs.objects import json_or_text
from pytest_potato_eval.outputs.usage import Usage, model_in, usage_in

_MODEL_PATH = re.compile(
    r"/(completions|responses|messages|embeddings|api/(chat|generate|embed))/?$"
    r"|:(generateContent|streamGenerateContent|embedContent|batchEmbedContents|rawPredict|streamRawPredict)$"
)
_MODEL_IN_PATH = re.compile(r"/(?:models|deployments)/([^/:]+)")
_PROMPTS = {"messages", "input", "prompt", "contents", "content", "requests"}
# Neither of these changes what a model answers, and both may differ from one run to the next.
_BOOKKEEPING_FIELDS = ("user", "metadata", "prompt_cache_key", "safety_identifier")
_BOOKKEEPING_NAME = re.compile(
    r"auth|key|token|secret|cookie|signature|user|stainless|client|trace|span|baggage|^b3"
    r"|request-id|call-id|idempot|session|correlation|date|timeout|retry|^(host|accept|connection|content-)",
    re.IGNORECASE,
)
_ANSWERS = {"choices", "output", "candidates", "embedding", "embeddings", "stop_reason", "done", "object"}
_UNFINISHED = ("queued", "in_progress", "failed", "cancelled")
_LAST_EVENTS = ("message_stop", "response.completed", "response.incomplete")


class ModelRequest(NamedTuple):
    """A request to a model. `digest` is the same for two requests that ask one server the same thing."""

    model: str
    address: str
    digest: str


class ReplyFacts(NamedTuple):
    """What a reply's body says. `is_whole` is false for an error, and for a stream that broke off."""

    model: str
    usage: Usage | None
    is_whole: bool
    id: str = ""


def may_be_for_a_model(method: str, path: str) -> bool:
    return method == "POST" and _MODEL_PATH.search(path) is not None


def read_request(url: str, headers: Mapping[str, str], body: bytes) -> ModelRequest | None:
    """The request, if it names a model and holds a prompt."""
    parts, data = urlsplit(url), json_or_text(body)
    if not isinstance(data, dict) or _PROMPTS.isdisjoint(data):
        return None
    in_path = _MODEL_IN_PATH.search(parts.path)
    model = data.get("model") or (in_path and in_path[1])
    if not isinstance(model, str):
        return None
    address = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
    named = [*parse_qsl(parts.query), *headers.items()]
    # The order of keys is kept, since a model follows the order of a schema's properties.
    asked = [
        address,
        sorted(pair for pair in named if not _BOOKKEEPING_NAME.search(pair[0])),
        {key: value for key, value in data.items() if key not in _BOOKKEEPING_FIELDS},
    ]
    return ModelRequest(model[:200], address, hashlib.sha256(json.dumps(asked).encode("ascii")).hexdigest())


def read_reply(body: str) -> ReplyFacts:
    """Read a JSON reply, or a stream of events or of JSON lines."""
    whole = json_or_text(body)
    if isinstance(whole, dict):
        is_failed = _is_error(whole) or whole.get("status") in _UNFINISHED or whole.get("done") is False
        return ReplyFacts(
            model_in(whole), usage_in(whole), not is_failed and not _ANSWERS.isdisjoint(whole), _id_in(whole)
        )
    lines = [line.removeprefix("data:").strip() for line in body.split("\n")]
    objects = (json_or_text(line) for line in lines if line.startswith("{"))
    found = whole if isinstance(whole, list) else list(objects)
    events = [event for event in found if isinstance(event, dict)]
    merged: dict[str, Any] = {}
    for event in events:
        # The Responses API and Anthropic put the model and the counts one level down.
        for part in (event.get("response"), event.get("message"), event):
            for key, value in part.items() if isinstance(part, dict) else ():
                if key == "usage" and isinstance(value, dict):
                    value = {**merged.get(key, {}), **{name: n for name, n in value.items() if n is not None}}
                merged.update({key: value} if value else {})
    has_ended = "[DONE]" in lines or any(map(_is_last, events))
    is_whole = has_ended and len(events) == len(found) > 0 and not any(map(_is_error, events))
    return ReplyFacts(model_in(merged), usage_in(merged) if has_ended else None, is_whole, _id_in(merged))


def _id_in(reply: Mapping[str, Any]) -> str:
    """A short hash of the reply's id, or "" if it has none. Gemini calls it `responseId`."""
    name = reply.get("id") or reply.get("responseId")
    return hashlib.sha256(ascii(name).encode()).hexdigest()[:12] if name else ""


def _is_error(event: Mapping[str, Any]) -> bool:
    endings = (choice.get("finish_reason") for choice in _records(event, "choices"))
    return bool(event.get("error")) or event.get("type") in ("error", "response.failed") or "error" in endings


def _is_last(event: Mapping[str, Any]) -> bool:
    reasons = (
        one.get("finishReason") or one.get("finish_reason")
        for key in ("candidates", "choices")
        for one in _records(event, key)
    )
    return event.get("type") in _LAST_EVENTS or event.get("done") is True or any(reasons)


def _records(event: Mapping[str, Any], key: str) -> list[dict[str, Any]]:
    items = event.get(key)
    return [item for item in items if isinstance(item, dict)] if isinstance(items, list) else []
