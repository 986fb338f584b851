"""The model client: it asks for a JSON object, validates the reply against a schema and caches it."""

from __future__ import annotations

import contextlib
import dataclasses
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pytest_potato_eval.errors import ModelError, PotatoEvalError
from pytest_potato_eval.jsonvalues import digest, to_json_value
from pytest_potato_eval.llm.cache import Cache
from pytest_potato_eval.llm.config import ModelSettings, read_config
from pytest_potato_eval.llm.endpoints import endpoint_for
from pytest_potato_eval.llm.prompts import FRAME, RETRY, Prompt, build_prompt
from pytest_potato_eval.llm.replies import ClientUsage, Completion, UnusableReplyError, read_object
from pytest_potato_eval.text import one_line

# Returns what is wrong with an answer that its schema allows, or None.
Check = Callable[[dict[str, Any]], str | None]

_NEVER_CUT_BYTES = 2000  # No server's default context is too small for this.


@dataclass(frozen=True)
class ValidAnswer:
    value: dict[str, Any]
    usage: ClientUsage


class ModelClient:
    """A model to ask. Several threads may use one client at once."""

    def __init__(
        self,
        complete: Callable[[Prompt], Completion],
        settings: Mapping[str, Any],
        cache: Cache,
        address: str = "",
        may_cut: bool = False,
    ) -> None:
        self._complete = complete
        self._cache = cache
        self._may_cut = may_cut
        self._address = address  # Part of the cache key, but not of the settings: it varies by machine.
        self.settings = {**settings, "frame": digest(FRAME)}  # All that affects answers. No secrets.

    @classmethod
    def connect(cls, models: ModelSettings, *, model: str | None = None) -> ModelClient:
        """A client for the configured endpoint, optionally with another `model`. No request is sent."""
        if not models.ai_support:
            raise PotatoEvalError(
                "no model is configured. Add to potato.yaml:\n"
                "  ai_support:\n    endpoint_type: openai\n"
                '    ai_config: {model: gpt-4o-mini, api_key: "${OPENAI_API_KEY}"}'
            )
        config = read_config(models.ai_support, model)
        if not config.model:
            raise PotatoEvalError("ai_support.ai_config.model is not set.")
        names = ("endpoint_type", "model", "temperature", "max_tokens", "structured_output")
        settings = {name: getattr(config, name) for name in names}
        if config.temperature is not None:
            settings["temperature"] = float(config.temperature)  # 0 and 0.0 are one setting.
        cache = Cache(models.cache_dir if config.cache else None)
        may_cut = config.may_cut or config.endpoint_type == "open_router"
        return cls(endpoint_for(config).complete, settings, cache, config.base_url, may_cut)

    @classmethod
    def of_function(
        cls, function: Callable[[str], Any], identity: Any, cache_dir: Path | None = None
    ) -> ModelClient:
        """A client that calls `function` with the prompt. `identity` stands for the function in cache keys.

        The function returns text, a chat message or the JSON object itself.
        """

        def complete(prompt: Prompt) -> Completion:
            reply = function(f"{prompt.system}\n\n{prompt.user}")
            reply = reply.content if isinstance(getattr(reply, "content", None), str) else reply
            return Completion(reply if isinstance(reply, str) else json.dumps(to_json_value(reply)))

        return cls(complete, {"function": identity}, Cache(cache_dir))

    def ask_json(
        self,
        instructions: str,
        data: Mapping[str, Any],
        schema: Mapping[str, Any],
        *,
        repeat: int = 0,
        check: Check | None = None,
    ) -> ValidAnswer:
        """An object that is valid under the schema. Text that others wrote goes in `data`, by name.

        An unusable reply is tried once more, and is then a ModelError. Only good answers are cached.
        """
        prompt = build_prompt(instructions, data, schema)
        request = [self.settings, self._address, prompt.system, prompt.user, repeat]
        if self._may_cut and len(f"{prompt.system}{prompt.user}".encode()) > _NEVER_CUT_BYTES:
            request.append("read whole")  # An entry without this mark may be the answer to a cut prompt.
        if (cached := self._cache.get(request)) is not None:
            with contextlib.suppress(UnusableReplyError):
                value = _accept(Completion(json.dumps(cached)), prompt, check)
                return ValidAnswer(value, ClientUsage(cached=1))
        usage, problem = ClientUsage(), ""
        for _ in range(2):
            reply = self._complete(prompt)
            usage += reply.usage
            try:
                value = _accept(reply, prompt, check)
            except UnusableReplyError as error:
                problem = str(error)
                # The same prompt at temperature 0 would get the same reply.
                prompt = dataclasses.replace(prompt, system=prompt.system + RETRY)
            else:
                self._cache.put(request, value)
                return ValidAnswer(value, usage)
        raise ModelError(
            f"the model gave no usable answer in two tries: {problem}. It said: {one_line(reply.text)!r}"
        )


def _accept(reply: Completion, prompt: Prompt, check: Check | None) -> dict[str, Any]:
    if reply.problem:
        raise UnusableReplyError(reply.problem)
    value = read_object(reply.text, prompt.schema, prompt.user)
    if check and (problem := check(value)):
        raise UnusableReplyError(problem)
    return value
