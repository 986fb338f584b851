"""An `ai_support` section, checked and with its variables filled in."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from pytest_potato_eval.errors import PotatoEvalError, did_you_mean


@dataclass(frozen=True)
class _Provider:
    base_url: str  # Empty where it depends on the account or the region.
    key_variable: str | None = None
    url_variable: str | None = None


_PROVIDERS = {
    "openai": _Provider("https://api.openai.com/v1", "OPENAI_API_KEY", "OPENAI_BASE_URL"),
    "anthropic": _Provider("https://api.anthropic.com", "ANTHROPIC_API_KEY", "ANTHROPIC_BASE_URL"),
    "gemini": _Provider("https://generativelanguage.googleapis.com/v1beta/openai", "GEMINI_API_KEY"),
    "open_router": _Provider("https://openrouter.ai/api/v1", "OPENROUTER_API_KEY"),
    "ollama": _Provider("http://localhost:11434/v1"),
    "vllm": _Provider("http://localhost:8000/v1"),
    "azure": _Provider("", "AZURE_OPENAI_API_KEY", "AZURE_OPENAI_ENDPOINT"),
    "bedrock": _Provider("", "AWS_BEARER_TOKEN_BEDROCK", "ANTHROPIC_BEDROCK_BASE_URL"),
    "vertex": _Provider("", None, "ANTHROPIC_VERTEX_BASE_URL"),
}
# The keys that only one or two providers have. Those with variables are required, and default to them.
_CLOUD_KEYS: dict[str, dict[str, tuple[str, ...]]] = {
    "api_version": {"azure": ()},
    "region": {"bedrock": ("AWS_REGION", "AWS_DEFAULT_REGION"), "vertex": ("CLOUD_ML_REGION",)},
    "project": {"vertex": ("ANTHROPIC_VERTEX_PROJECT_ID", "GOOGLE_CLOUD_PROJECT")},
}
# The makers of these models warn that they loop or reason worse at temperature 0, and advise these instead.
_ADVISED_TEMPERATURES = {r"gemini-(?:[3-9]|[a-z-]+latest)": None, r"qwen-?3|qwq|deepseek-r1": 0.6}
_TEXT = ("text", lambda value: isinstance(value, str))
_FLAG = ("true or false", lambda value: isinstance(value, bool))
_RULES: dict[str, tuple[str, Callable[[Any], bool]]] = {
    **dict.fromkeys(("model", "api_key", "base_url", "embedding_model", *_CLOUD_KEYS), _TEXT),
    **dict.fromkeys(("structured_output", "cache"), _FLAG),
    "temperature": ("null or a number from 0", lambda v: v is None or (type(v) in (int, float) and v >= 0)),
    "timeout": ("a number of seconds above 0", lambda value: type(value) in (int, float) and value > 0),
    "max_tokens": ("a whole number from 1", lambda value: type(value) is int and value >= 1),
    "max_retries": ("a whole number from 0", lambda value: type(value) is int and value >= 0),
}
_VARIABLE = re.compile(r"\$\{([^}]*)\}")
_MIN_SECRET = 8  # A shorter key is a placeholder such as "none", and hiding it would garble ordinary words.


@dataclass(frozen=True, kw_only=True)
class EndpointConfig:
    """Where a model is and how to call it."""

    endpoint_type: str
    base_url: str = field(repr=False)
    api_key: str = field(repr=False)
    model: str | None = None
    embedding_model: str | None = None
    region: str | None = None
    project: str | None = None
    uses_sdk_headers: bool = False  # Whether headers from the SDK's environment variables belong here.
    has_own_key: bool = False  # Whether the settings give the key, which no such header may then replace.
    temperature: float | None = None
    temperature_is_ours: bool = False  # Our default, to be dropped if the model refuses it.
    max_tokens: int | None = None
    timeout: float = 120
    max_retries: int = 2
    structured_output: bool = True
    cache: bool = True

    @property
    def is_vendor(self) -> bool:
        return self.base_url == _PROVIDERS[self.endpoint_type].base_url

    @property
    def may_cut(self) -> bool:
        """Whether this may be a server, such as Ollama, that shortens a long text without an error."""
        kind = self.endpoint_type
        return kind in ("ollama", "vllm") or (kind in ("openai", "anthropic") and not self.is_vendor)

    def redact(self, text: str) -> str:
        """The text without the key, or any password in the address. Servers quote keys in their errors."""
        url = urlsplit(self.base_url)
        query = (value for name, value in parse_qsl(url.query) if name != "api-version")
        for secret in (self.api_key, url.password or "", *query):
            if len(secret) >= _MIN_SECRET:
                text = text.replace(secret, "[redacted]")
        return text


def read_config(section: Mapping[str, Any], model: str | None = None) -> EndpointConfig:
    """The endpoint that `ai_support` describes, optionally with another `model`.

    It takes the section, or a mapping that holds it.
    """
    section = section.get("ai_support", section)
    _check_keys(section, ("endpoint_type", "ai_config"), "ai_support")
    kind = section.get("endpoint_type")
    if not isinstance(kind, str) or kind not in _PROVIDERS:
        raise PotatoEvalError(
            f"ai_support.endpoint_type cannot be {kind!r}.{did_you_mean(str(kind), _PROVIDERS)}"
        )
    values = _read_values(section.get("ai_config", {}))
    provider = _PROVIDERS[kind]
    _fill_cloud_keys(kind, values)
    url_in_environment = os.environ.get(provider.url_variable or "", "")
    base_url = _base_url(kind, values.pop("base_url", "") or url_in_environment or _default_url(kind, values))
    if kind == "azure":
        base_url = _azure_url(base_url, values)
    # Only this provider's own variable: an OpenAI key must not travel to any other endpoint.
    key_in_environment = os.environ.get(provider.key_variable or "", "").strip()
    values["has_own_key"] = bool(values.get("api_key", "").strip())
    api_key = (values.pop("api_key", "") or key_in_environment).strip()
    if not api_key and provider.key_variable and (base_url == provider.base_url or kind == "azure"):
        raise PotatoEvalError(
            f"{kind} needs a key: set {provider.key_variable} or ai_support.ai_config.api_key."
        )
    if not (api_key.isascii() and api_key.isprintable()):
        raise PotatoEvalError("ai_support.ai_config.api_key must be printable ASCII.")
    values["model"] = model or values.get("model")
    # Anthropic's SDK no longer has the parameter.
    if "temperature" not in values and kind not in ("anthropic", "bedrock", "vertex"):
        advised = (
            t for name, t in _ADVISED_TEMPERATURES.items() if re.search(name, values["model"] or "", re.I)
        )
        values.update(temperature=next(advised, 0), temperature_is_ours=True)
    # The environment's headers go only to the vendor, or where the environment's own address or key goes.
    values["uses_sdk_headers"] = kind in ("openai", "anthropic") and (
        f".{urlsplit(base_url).hostname}".endswith(f".{urlsplit(provider.base_url).hostname}")
        or _api_root(url_in_environment) == _api_root(base_url)
        or api_key == key_in_environment
    )
    return EndpointConfig(endpoint_type=kind, base_url=base_url, api_key=api_key, **values)


def _api_root(url: str) -> str:
    """An address without the parts that do not tell two services apart. One host may serve several."""
    return url.strip().partition("?")[0].rstrip("/").removesuffix("/v1")


def _check_keys(section: Any, known: tuple[str, ...], where: str) -> None:
    if not isinstance(section, Mapping):
        raise PotatoEvalError(f"{where} must be a mapping, not a {type(section).__name__}.")
    for key in section:
        if key not in known:
            raise PotatoEvalError(f"{where} has no key {key!r}.{did_you_mean(str(key), known)}")


def _read_values(ai_config: Any) -> dict[str, Any]:
    _check_keys(ai_config, tuple(_RULES), "ai_support.ai_config")
    values = {}
    for key, value in ai_config.items():
        expected, is_valid = _RULES[key]
        if not is_valid(value):
            raise PotatoEvalError(f"ai_support.ai_config.{key} must be {expected}.")
        values[key] = _expanded(value, key) if isinstance(value, str) else value
    return values


def _expanded(text: str, key: str) -> str:
    for name in _VARIABLE.findall(text):
        # CI gives a fork's pull request an empty secret, which is as good as unset.
        if not os.environ.get(name, "").strip():
            raise PotatoEvalError(
                f"ai_support.ai_config.{key} needs the environment variable {name}, which is not set."
            )
    return _VARIABLE.sub(lambda match: os.environ[match[1]], text)


def _fill_cloud_keys(kind: str, values: dict[str, Any]) -> None:
    for key, providers in _CLOUD_KEYS.items():
        if key in values and kind not in providers:
            raise PotatoEvalError(f"ai_support.ai_config.{key} is only for {' and '.join(providers)}.")
        if variables := providers.get(kind):
            values[key] = values.get(key) or next(filter(None, map(os.environ.get, variables)), "")
            if not values[key]:
                raise PotatoEvalError(
                    f"{kind} needs a {key}: set {variables[0]} or ai_support.ai_config.{key}."
                )
    if not re.fullmatch("[a-z0-9-]*", values.get("region", "")):  # It becomes part of the host's name.
        raise PotatoEvalError("ai_support.ai_config.region must be a name such as us-east-1.")


def _default_url(kind: str, values: Mapping[str, Any]) -> str:
    region = values.get("region", "")
    if kind == "azure":
        raise PotatoEvalError(
            "azure needs an address: set AZURE_OPENAI_ENDPOINT or ai_support.ai_config.base_url."
        )
    if kind == "bedrock":
        return f"https://bedrock-runtime.{region}.amazonaws.com"
    if kind == "vertex":
        hosts = {"global": "aiplatform", "us": "aiplatform.us.rep", "eu": "aiplatform.eu.rep"}
        return f"https://{hosts.get(region, f'{region}-aiplatform')}.googleapis.com/v1"
    return _PROVIDERS[kind].base_url


def _azure_url(given: str, values: dict[str, Any]) -> str:
    """The address of Azure's v1 API, or of its dated API if there is a version.

    The portal shows an address with a deployment in it. That deployment moves to `values`, as the model.
    """
    url = urlsplit(given)
    query = dict(parse_qsl(url.query))
    if version := values.pop("api_version", ""):
        query["api-version"] = version
    if named := re.search("/deployments/([^/]+)", url.path):
        model = values.setdefault(
            "embedding_model" if url.path.endswith("/embeddings") else "model", named[1]
        )
        if named[1] not in (model, values.get("embedding_model")):
            raise PotatoEvalError(
                f"ai_support.ai_config.base_url names the deployment {named[1]}, but the model is {model}. "
                "On azure, the model is the deployment's name."
            )
    root = re.sub("(/openai)?/deployments/.*|/openai(/v1(/.*)?|/responses)?$", "", url.path)
    is_dated = query.get("api-version", "")[:1].isdigit()
    path = root + ("/openai" if is_dated else "/openai/v1")
    return url._replace(path=path, query=urlencode(query)).geturl()


def _base_url(kind: str, given: str) -> str:
    try:
        url = urlsplit(given.strip())
        is_address = url.scheme in ("http", "https") and url.hostname and url.port != 0
    except ValueError:
        is_address = False
    if not is_address:
        raise PotatoEvalError(
            "ai_support.ai_config.base_url must be an address that starts with http:// or https://."
        )
    path = url.path.rstrip("/")
    if kind == "anthropic":  # Its SDK adds /v1 itself.
        path = path.removesuffix("/v1")
    elif kind in ("ollama", "vllm"):
        path = path or "/v1"
    return url._replace(path=path).geturl()


@dataclass(frozen=True, kw_only=True)
class ModelSettings:
    """The `ai_support` section as it is written, `${VAR}` and all, and the folder for cached replies."""

    ai_support: Mapping[str, Any] | None = field(default=None, repr=False)  # It may hold a key.
    cache_dir: Path | None = None
