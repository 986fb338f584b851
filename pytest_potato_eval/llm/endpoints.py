"""Calling providers through their official SDKs, which handle retries, Retry-After and timeouts."""

from __future__ import annotations

import abc
import dataclasses
import functools
import importlib
import importlib.util
import json
import operator
import random
import re
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, ClassVar
from urllib.parse import parse_qsl, urlsplit

from pytest_potato_eval.errors import MissingExtraError, ModelError
from pytest_potato_eval.llm.config import EndpointConfig
from pytest_potato_eval.llm.prompts import Prompt, wire_schema
from pytest_potato_eval.llm.replies import ClientUsage, Completion
from pytest_potato_eval.text import one_line

_NO_KEY = "no-key"  # Given none, an SDK would send its vendor's key from the environment.
_ANTHROPIC_MAX_TOKENS = 4096  # Its API has no default.
_TURNED_AWAY = (401, 402, 403, 404, 408, 429)  # These statuses do not depend on what the prompt says.
_CUT_OFF = "it was cut off at max_tokens"
_REFUSED = "the model refused"
_MIN_CONTEXT = 250  # No real context has fewer tokens. A smaller count may be a stub's constant.
PADDING = " and so on" * 8
"""Added to a text to learn whether a server reads to its end."""

# Optional request features, each with a pattern for the error of a server that does not support it.
_OPTIONAL = {
    "structured": re.compile(
        r"response_format|json_schema|output_config|output.format|structured.output|json mode", re.I
    ),
    "json_mode": re.compile("response_format|json_object|json mode", re.I),  # The next best to a schema.
    "temperature": re.compile("temperature"),
    "max_tokens": re.compile("max_completion_tokens"),
    "system": re.compile(
        r"(?:system|developer)\W{1,4}(?:role|message|prompt|instruction)s?\W{1,4}(?:\w+ ){0,2}"
        r"(?:not (?:\w+ )?(?:supported|enabled|allowed)|unsupported)"
        r"|(?:not support|n\W{1,2}t support|unsupported|invalid role|unknown role)"
        r"\W{1,4}(?:\w+\W{1,4}){0,2}system\b"
        r"|role\W{1,4}system\W{1,4}(?:is )?not (?:supported|allowed)"
        r"|roles must alternate|only user and assistant roles",
        re.I,
    ),
}
_THINKING_BLOCKS = ("thinking", "redacted_thinking", "reasoning", "reasoning_content", "thought")
# The SDKs import their parts at first use, and in cycles: two threads at once may see half a module.
_import_lock = threading.Lock()


class Endpoint(abc.ABC):
    """A model behind an SDK. The SDK is imported at the first call, so a cached run never pays for it."""

    sdk_name: ClassVar[str]
    client_name: ClassVar[str]
    resources: ClassVar[tuple[str, ...]]  # The parts of the client that we use.
    key_header: ClassVar[str] = "authorization"

    def __init__(self, config: EndpointConfig) -> None:
        if importlib.util.find_spec(self.sdk_name) is None:
            raise MissingExtraError(f"endpoint_type {config.endpoint_type}", "judges")
        self.config = config
        self._unsupported: set[str] = set()  # Learnt from the server's errors.

    @functools.cached_property
    def client(self) -> Any:
        config, url = self.config, urlsplit(self.config.base_url)
        with _import_lock:
            client = getattr(importlib.import_module(self.sdk_name), self.client_name)(
                base_url=url._replace(query="").geturl(),  # The SDKs would add their path after a query.
                default_query=dict(parse_qsl(url.query, keep_blank_values=True)),
                timeout=config.timeout,
                max_retries=config.max_retries,
                **self._credentials(),
            )
            operator.attrgetter(*self.resources)(client)
        if not config.uses_sdk_headers:
            # The SDKs read these from their vendor's environment variables, and no argument stops that.
            client._custom_headers = {}
            client.organization = client.project = client.auth_token = None
        elif config.has_own_key:
            client.auth_token = None
            keys = {self.key_header, *map(str.lower, client.auth_headers)}
            client._custom_headers = {
                k: v for k, v in client._custom_headers.items() if k.lower() not in keys
            }
        return client

    def _credentials(self) -> dict[str, Any]:
        return {"api_key": self.config.api_key or _NO_KEY}

    def complete(self, prompt: Prompt) -> Completion:
        reply = self._reply(prompt, self.config.max_tokens)
        if self.config.may_cut and reply.usage.input_tokens >= _MIN_CONTEXT:
            paid = self._check_read_whole(prompt, reply.usage.input_tokens)
            return dataclasses.replace(reply, usage=reply.usage + paid)
        return reply

    def _check_read_whole(self, prompt: Prompt, tokens: int) -> ClientUsage:
        """Raise a ModelError if the server cut the prompt, of which it counted `tokens`.

        We lack its tokenizer, so we send a longer prompt: a server that cuts counts the same again. That
        costs a call, so except on Ollama it is done only for a count that is low, or is a usual context size.
        """
        text = f"{prompt.system} {prompt.user}"
        is_suspect = len(text) > 6 * tokens or any(abs(tokens - 2**power) <= 8 for power in range(9, 21))
        if not is_suspect and self.config.endpoint_type != "ollama":
            return ClientUsage()
        try:
            paid = self._reply(dataclasses.replace(prompt, user=prompt.user + PADDING), 16).usage
        except RejectedError:  # A server that refuses a long prompt does not cut it.
            paid = ClientUsage()
        if abs(paid.input_tokens - tokens) <= 2 or len(text.split()) > 2 * max(tokens, paid.input_tokens):
            raise ModelError(
                f"the {self.config.endpoint_type} endpoint cut a prompt of {len(text):,} characters to "
                f"{tokens:,} tokens, so the model did not see all of it. Raise the server's context length "
                "(for Ollama, OLLAMA_CONTEXT_LENGTH or the model's num_ctx), or send less with output_key."
            )
        return paid

    def _reply(self, prompt: Prompt, max_tokens: int | None) -> Completion:
        response = self._negotiate(prompt, max_tokens)
        try:
            return self._read(response)
        except (AttributeError, LookupError, TypeError):  # The SDKs do not check what a server sends.
            return Completion("", problem="the server's response is not a chat completion")

    def _negotiate(self, prompt: Prompt, max_tokens: int | None) -> Any:
        """Send the request. If the server rejects an optional feature, send it again without that one."""
        wanted = self._optional_parts() | ({"max_tokens"} if max_tokens else set())
        uses = wanted - self._unsupported
        while True:
            try:
                response = self._call_sdk(functools.partial(self._send, prompt, uses, max_tokens))
            except RejectedError as error:
                rejected = [
                    part for part, sign in _OPTIONAL.items() if part in uses and sign.search(error.detail)
                ]
                if not rejected:
                    raise
                uses.remove(rejected[0])
            else:
                # Remember only after a success: an error may name a feature by quoting the judged text.
                self._unsupported |= wanted - uses
                return response

    def _optional_parts(self) -> set[str]:
        parts = {"structured", "json_mode"} if self.config.structured_output else set()
        return parts | {"temperature"} if self.config.temperature_is_ours else parts

    def _temperature(self, uses: set[str]) -> dict[str, float]:
        is_dropped = self.config.temperature_is_ours and "temperature" not in uses
        temperature = self.config.temperature
        return {} if temperature is None or is_dropped else {"temperature": temperature}

    def _call_sdk(self, request: Callable[[], Any]) -> Any:
        """Run an SDK request. The SDKs do not retry an error inside a 200, as OpenRouter sends, so we do."""
        retries = 0
        while error := _error_inside(response := self._call_once(request)):
            code = str(error.get("code")) if isinstance(error, dict) else ""
            is_lasting = re.fullmatch(r"4\d\d", code) and code not in ("408", "409", "429")
            if is_lasting or retries >= max(1, self.config.max_retries):
                detail = self.config.redact(str(error))
                message = (
                    f"the {self.config.endpoint_type} endpoint reported an error: {one_line(detail, 400)}"
                )
                del error, response  # They may quote the key, and a traceback may show local variables.
                raise RejectedError(message, detail) if code in ("400", "422") else ModelError(message)
            time.sleep(min(0.5 * 2**retries, 8) * random.Random().uniform(0.75, 1))
            retries += 1
        return response

    def _call_once(self, request: Callable[[], Any]) -> Any:
        """Run an SDK request, and turn its errors into ModelErrors with the API key redacted.

        The error is raised outside the `except` block, so that the SDK's own error, which may quote the key,
        is not chained to it.
        """
        sdk, config = importlib.import_module(self.sdk_name), self.config
        try:
            return request()
        except (json.JSONDecodeError, UnicodeDecodeError):
            return None
        except sdk.APIStatusError as error:
            status, detail = error.status_code, config.redact(str(error.body or error.message))
            message = f"the {config.endpoint_type} endpoint answered {status}: {one_line(detail, 400)}"
            is_outage = status in _TURNED_AWAY or 500 <= status < 600
            # llama.cpp's Python server answers 500 to a request that it does not understand.
            failure = (
                RejectedError(message, detail)
                if status in (400, 422, 500)
                else ModelError(message, is_outage=is_outage, is_rate_limit=status == 429)
            )
        except sdk.APITimeoutError:
            message = f"the {config.endpoint_type} endpoint timed out after {config.timeout:g} s."
            failure = ModelError(message, is_outage=True)
        except sdk.APIError as error:
            detail = one_line(config.redact(str(error.__cause__ or error)))
            message = f"the connection to the {config.endpoint_type} endpoint failed: {detail}"
            failure = ModelError(message, is_outage=True)
        raise failure

    @abc.abstractmethod
    def _send(self, prompt: Prompt, uses: set[str], max_tokens: int | None) -> Any: ...

    @abc.abstractmethod
    def _read(self, response: Any) -> Completion: ...


class RejectedError(ModelError):
    """The server turned the request down, for something that is in it."""

    def __init__(self, message: str, detail: str = "") -> None:
        super().__init__(message)
        self.detail = detail


def _error_inside(response: Any) -> Any:
    choices = getattr(response, "choices", None)
    parts = [response, *choices] if isinstance(choices, list) else [response]
    return next(filter(None, (getattr(part, "error", None) for part in parts)), None)


def _usage(response: Any, input_name: str, output_name: str) -> ClientUsage:
    counts = [getattr(getattr(response, "usage", None), name, 0) for name in (input_name, output_name)]
    input_tokens, output_tokens = (count if isinstance(count, int) else 0 for count in counts)
    return ClientUsage(input_tokens, output_tokens, calls=1)


def _read_blocks(blocks: list[Any]) -> tuple[str, str]:
    """Join a message's text blocks, skipping thinking. Also returns why the reply is unusable, or ""."""
    texts, problem = [], ""
    for block in blocks:
        if isinstance(block, str):
            texts.append(block)
        elif (kind := block.get("type")) in _THINKING_BLOCKS or block.get("thought") is True:
            continue
        elif kind in ("text", "output_text"):
            texts.append(block["text"])
        else:  # What we cannot read may overrule the rest.
            problem = _REFUSED if kind == "refusal" else f"it holds a block of type {one_line(kind, 40)}"
    return "".join(texts), problem


class OpenAIEndpoint(Endpoint):
    """OpenAI's chat API, which Gemini, OpenRouter, Ollama and vLLM also speak."""

    sdk_name, client_name = "openai", "OpenAI"
    resources = ("chat.completions", "embeddings")

    def _optional_parts(self) -> set[str]:
        return super()._optional_parts() | {"system"}

    def _send(self, prompt: Prompt, uses: set[str], max_tokens: int | None) -> Any:
        config = self.config
        options: dict[str, Any] = self._temperature(uses)
        if config.endpoint_type == "open_router":  # For small models it would drop a long prompt's middle.
            options["extra_body"] = {"plugins": [{"id": "context-compression", "enabled": False}]}
        if max_tokens is not None:  # OpenAI renamed it, and other servers ignore the new name.
            is_renamed = "max_tokens" not in uses or (config.endpoint_type == "openai" and config.is_vendor)
            options["max_completion_tokens" if is_renamed else "max_tokens"] = max_tokens
        if "structured" in uses:
            schema = {"name": "answer", "strict": True, "schema": wire_schema(prompt.schema, counts=True)}
            options["response_format"] = {"type": "json_schema", "json_schema": schema}
        elif "json_mode" in uses:
            options["response_format"] = {"type": "json_object"}
        messages = [{"role": "system", "content": prompt.system}, {"role": "user", "content": prompt.user}]
        if "system" not in uses:
            messages = [{"role": "user", "content": f"{prompt.system}\n\n{prompt.user}"}]
        return self.client.chat.completions.create(model=config.model, messages=messages, **options)

    def _read(self, response: Any) -> Completion:
        choice = response.choices[0]
        problems = {"length": _CUT_OFF, "content_filter": _REFUSED, "error": "the provider failed part way"}
        problem = _REFUSED if choice.message.refusal else problems.get(choice.finish_reason, "")
        content = choice.message.content
        if isinstance(content, list):
            content, problem_with_blocks = _read_blocks(content)
            problem = problem or problem_with_blocks
        text = self.config.redact(content or choice.message.refusal or "")
        return Completion(text, _usage(response, "prompt_tokens", "completion_tokens"), problem)

    def embed(self, texts: Sequence[str]) -> tuple[list[list[float]], ClientUsage]:
        request = {"model": self.config.embedding_model, "input": list(texts), "encoding_format": "float"}
        try:
            response = self._call_sdk(lambda: self.client.embeddings.create(**request))
            vectors = [item.embedding for item in sorted(response.data, key=lambda item: item.index or 0)]
        except (AttributeError, TypeError, ValueError):
            vectors = []
        if len(vectors) != len(texts):
            raise ModelError(
                f"the {self.config.endpoint_type} endpoint did not send one embedding for each text."
            )
        return vectors, _usage(response, "prompt_tokens", "completion_tokens")


class DatedAzureEndpoint(OpenAIEndpoint):
    """Azure's API with a dated version, where the deployment is in the path. Its v1 API is OpenAI's."""

    client_name = "AzureOpenAI"

    def _credentials(self) -> dict[str, Any]:
        query = dict(parse_qsl(urlsplit(self.config.base_url).query))
        return {"api_key": self.config.api_key, "api_version": query["api-version"]}


class AnthropicEndpoint(Endpoint):
    sdk_name, client_name = "anthropic", "Anthropic"
    resources = ("messages",)
    key_header = "x-api-key"

    def _send(self, prompt: Prompt, uses: set[str], max_tokens: int | None) -> Any:
        # In the body, because not every supported version of the SDK has these as arguments.
        body: dict[str, Any] = self._temperature(uses)
        if "structured" in uses:
            schema = wire_schema(prompt.schema, counts=False)
            body["output_config"] = {"format": {"type": "json_schema", "schema": schema}}
        return self.client.messages.create(
            model=self.config.model,
            max_tokens=max_tokens or _ANTHROPIC_MAX_TOKENS,
            system=prompt.system,
            messages=[{"role": "user", "content": prompt.user}],
            extra_body=body,
        )

    def _read(self, response: Any) -> Completion:
        problems = {
            "max_tokens": _CUT_OFF,
            "model_context_window_exceeded": "it was cut off",
            "refusal": _REFUSED,
        }
        text = self.config.redact("".join(block.text for block in response.content if block.type == "text"))
        return Completion(
            text, _usage(response, "input_tokens", "output_tokens"), problems.get(response.stop_reason, "")
        )


class _CloudEndpoint(AnthropicEndpoint):
    """Claude in a cloud. Without a key, the cloud's own library finds the credentials."""

    library: ClassVar[str]

    def __init__(self, config: EndpointConfig) -> None:
        libraries = [] if config.api_key else [self.library.split(".")[0], self.library]
        if not all(map(importlib.util.find_spec, [self.sdk_name, *libraries])):
            raise MissingExtraError(f"endpoint_type {config.endpoint_type}", config.endpoint_type)
        super().__init__(config)

    def _call_once(self, request: Callable[[], Any]) -> Any:
        try:
            return super()._call_once(request)
        except ModelError:
            raise
        except Exception as error:  # The SDK passes on whatever the cloud's library raises.
            detail = one_line(self.config.redact(f"{type(error).__name__}: {error}"), 400)
        raise ModelError(f"cannot call {self.config.endpoint_type}. Check its credentials. {detail}")


class BedrockEndpoint(_CloudEndpoint):
    client_name, library = "AnthropicBedrock", "boto3"

    def _credentials(self) -> dict[str, Any]:
        key = {"api_key": self.config.api_key} if self.config.api_key else {}  # Older SDKs take none.
        return {"aws_region": self.config.region, **key}


class VertexEndpoint(_CloudEndpoint):
    client_name, library = "AnthropicVertex", "google.auth"

    def _credentials(self) -> dict[str, Any]:
        config = self.config
        return {"region": config.region, "project_id": config.project, "access_token": config.api_key or None}


@functools.lru_cache(maxsize=16)
def endpoint_for(config: EndpointConfig) -> Endpoint:
    """Judges with the same settings share one SDK client, and so its connections."""
    if config.endpoint_type == "azure" and urlsplit(config.base_url).path.endswith("/openai"):
        return DatedAzureEndpoint(config)
    claude = {"anthropic": AnthropicEndpoint, "bedrock": BedrockEndpoint, "vertex": VertexEndpoint}
    return claude.get(config.endpoint_type, OpenAIEndpoint)(config)
