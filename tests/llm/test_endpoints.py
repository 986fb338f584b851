"""The real SDKs against a loopback server."""

import logging
import socket
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor

import pytest

from pytest_potato_eval.errors import MissingExtraError, ModelError, PotatoEvalError
from pytest_potato_eval.llm import ModelSettings
from pytest_potato_eval.llm.client import ModelClient
from pytest_potato_eval.llm.config import read_config
from pytest_potato_eval.llm.endpoints import endpoint_for
from pytest_potato_eval.llm.prompts import object_schema
from pytest_potato_eval.llm.replies import ClientUsage
from pytest_potato_eval.records import Failure
from pytest_potato_eval.runner.limits import is_outage, is_rate_limit
from tests.llm.server import KEY, Drop, Hang, Raw, Status, Text

SCHEMA = object_schema({"score": {"type": "number", "minimum": 0, "maximum": 1}})
GOOD = {"score": 0.5}
both_sdks = pytest.mark.parametrize("kind", ["openai", "anthropic"])


def connect(server, kind="openai", cache_dir=None, **config):
    return ModelClient.connect(
        ModelSettings(ai_support=server.ai_support(kind, **config), cache_dir=cache_dir)
    )


def ask(client, text="an answer", **options):
    return client.ask_json("Grade it.", {"output": text}, SCHEMA, **options)


@pytest.mark.parametrize("kind", ["openai", "ollama", "vllm", "gemini", "open_router"])
def test_the_openai_wire(server, kind):
    server.script(GOOD)
    answer = ask(connect(server, kind, max_tokens=50))
    assert (answer.value, answer.usage) == (GOOD, ClientUsage(100, 20, calls=1))
    (request,) = server.requests
    assert request.headers["authorization"] == f"Bearer {KEY}"
    assert [request.body[key] for key in ("model", "temperature", "max_tokens")] == ["judge-1", 0, 50]
    assert request.body["response_format"]["json_schema"]["schema"] == {
        **object_schema({"score": {"type": "number"}}),
        "additionalProperties": False,
    }
    assert "an answer" in request.user
    assert "an answer" not in request.system


def test_the_anthropic_wire(server):
    server.script(GOOD, GOOD)
    assert ask(connect(server, "anthropic")).usage == ClientUsage(100, 20, calls=1)
    ask(connect(server, "anthropic", temperature=0.3, structured_output=False))
    first, second = server.requests
    assert first.path == "/v1/messages"
    assert {KEY, f"Bearer {KEY}"} & set(first.headers.values())  # The header depends on the SDK's version.
    assert first.body["output_config"]["format"]["schema"]["required"] == ["score"]
    assert "temperature" not in first.body
    assert second.body["temperature"] == 0.3
    assert "output_config" not in second.body


@both_sdks
def test_a_429_waits_for_retry_after_and_a_500_is_retried(server, kind):
    server.script(Status(429, retry_after=0.8), Status(500), GOOD)
    assert ask(connect(server, kind)).value == GOOD
    # The SDK's own first backoff is at most 0.5 s.
    assert server.requests[1].at - server.requests[0].at >= 0.8
    assert len(server.requests) == 3


@both_sdks
@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (Status(429), "429"),
        (Status(500), "500"),
        (Hang(), "timed out after"),
        (Drop(), "connection .* failed"),
    ],
)
def test_a_failure_is_an_error_and_is_not_cached(server, tmp_path, kind, failure, message):
    server.script(failure)
    timeout = 0.3 if isinstance(failure, Hang) else 60
    with pytest.raises(ModelError, match=message):
        ask(connect(server, kind, tmp_path, max_retries=0, timeout=timeout))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("failure", "outage", "rate_limit"),
    [
        (Status(429), True, True),
        (Status(401), True, False),
        (Status(503), True, False),
        (Drop(), True, False),
        (Status(400), False, False),
        (Status(413), False, False),
        ("Error 429: rate limit", False, False),
    ],
)
def test_an_error_tells_an_outage_without_its_words(server, failure, outage, rate_limit):
    server.default = failure
    with pytest.raises(ModelError) as raised:
        ask(connect(server, max_retries=0))
    # An earlier release stored only the words, and those must read the same.
    assert Failure(message=f"{raised.typename}: {raised.value}").says_nothing_of_quality == outage
    raised.value.args = ("reworded",)
    assert (is_outage(raised.value), is_rate_limit(raised.value)) == (outage, rate_limit)


def test_retries_end(server):
    server.default = Status(503)
    with pytest.raises(ModelError, match="503"):
        ask(connect(server, max_retries=3))
    assert len(server.requests) == 4


def test_a_server_that_is_down(server):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # Held, but not listening.
        with pytest.raises(ModelError, match="connection to the openai endpoint failed"):
            ask(connect(server, base_url=f"http://127.0.0.1:{ours.getsockname()[1]}/v1", max_retries=0))


@both_sdks
@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (Text('{"score": 1}', "length"), "cut off at max_tokens"),
        (Text('{"score": 1}', "refusal"), "refused"),
        ({"score": 7}, "greater than the maximum"),
        ("", "no JSON object"),
        (Raw("<html>Sign in</html>", "text/html"), "not a chat completion"),
        (Raw('{"status": "overloaded"}'), "not a chat completion"),
        (Raw('{"choices": ['), "not a chat completion"),
    ],
)
def test_an_unusable_reply_is_retried_once_and_is_then_an_error(server, tmp_path, kind, bad, message):
    client = connect(server, kind, tmp_path)
    server.script(bad, bad, bad, GOOD)
    with pytest.raises(ModelError, match=message):
        ask(client)
    assert len(server.requests) == 2
    assert not list(tmp_path.iterdir())
    answer = ask(client)
    assert (answer.value, answer.usage.calls) == (GOOD, 2)
    assert server.requests[3].system != server.requests[2].system


@pytest.mark.parametrize(
    ("kind", "complaint", "dropped"),
    [
        ("openai", "'response_format' of type 'json_schema' is not supported", "response_format"),
        ("openai", "'temperature' does not support 0 with this model", "temperature"),
        ("openai", "Use 'max_completion_tokens' instead.", "max_tokens"),
        ("anthropic", "output_config: this model has no structured output", "output_config"),
    ],
)
def test_what_a_server_lacks_is_dropped_once(server, kind, complaint, dropped):
    server.default = lambda request: Status(400, complaint) if dropped in request.body else GOOD
    client = connect(server, kind, max_tokens=9)
    settings = dict(client.settings)
    assert ask(client).value == ask(client).value == GOOD
    assert [dropped in request.body for request in server.requests[-3:]] == [True, False, False]
    assert client.settings == settings


def test_a_server_without_schemas_is_asked_for_plain_json(server):
    server.script(Status(500, "response_format.type: Input should be 'text' or 'json_object'"), GOOD)
    assert ask(connect(server, max_retries=0)).value == GOOD
    assert server.requests[1].body["response_format"] == {"type": "json_object"}


def test_an_error_that_names_a_part_by_chance_changes_no_later_request(server):
    client = connect(server)
    server.script(*[Status(400, "too long: 'What is the temperature in Oslo?'")] * 2, GOOD)
    with pytest.raises(ModelError, match="too long"):
        ask(client)
    ask(client)
    assert server.requests[-1].body["temperature"] == 0


def test_a_temperature_that_the_user_set_is_never_dropped(server):
    server.default = Status(400, "temperature is not supported")
    with pytest.raises(ModelError, match="temperature is not supported"):
        ask(connect(server, temperature=0))
    assert len(server.requests) == 1


@both_sdks
def test_the_key_reaches_no_error_log_or_file(server, tmp_path, caplog, kind):
    caplog.set_level(logging.INFO)
    client = connect(server, kind, tmp_path)
    server.script(Status(401, f"Incorrect API key: {KEY}"), {"score": 1, "echo": KEY})
    with pytest.raises(ModelError, match=r"401.*\[redacted\]") as raised:
        ask(client)
    answer = ask(client)
    assert raised.value.__context__ is None
    stored = [file.read_text() for file in tmp_path.rglob("*.json")]
    assert len(stored) == 1
    printed = "".join(traceback.format_exception(raised.value)) + str(
        raised.getrepr(funcargs=True, showlocals=True)
    )
    assert KEY not in repr([printed, caplog.text, stored, answer, client.settings])


def test_a_vendors_key_goes_to_no_other_provider(server, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "sk-for-openai-only")
    server.default = GOOD
    ask(connect(server, "ollama", api_key="", base_url=server.url))
    ask(connect(server, "openai", api_key=""))
    assert [r.headers["authorization"] for r in server.requests] == [
        "Bearer no-key",
        "Bearer sk-for-openai-only",
    ]


def test_a_rerun_pays_nothing_until_something_changes(server, tmp_path):
    server.default = GOOD
    ask(connect(server, cache_dir=tmp_path))
    again = ask(connect(server, cache_dir=tmp_path, api_key="sk-rotated-key", timeout=5))
    assert (again.value, again.usage, len(server.requests)) == (GOOD, ClientUsage(cached=1), 1)
    changes = [{"model": "judge-2"}, {"temperature": 1}, {"max_tokens": 9}, {"cache": False}]
    for change in changes:
        assert ask(connect(server, cache_dir=tmp_path, **change)).usage.calls == 1
    assert ask(connect(server, cache_dir=tmp_path), repeat=1).usage.calls == 1
    assert ask(connect(server, cache_dir=tmp_path), "another answer").usage.calls == 1


@pytest.mark.parametrize("damage", ['{"format": 2, "ans', '{"format": 2, "answer": {"score": 9}}', "[]", ""])
def test_a_damaged_cache_entry_is_asked_again(server, tmp_path, damage):
    server.default = GOOD
    client = connect(server, cache_dir=tmp_path)
    ask(client)
    (file,) = tmp_path.rglob("*.json")
    file.write_text(damage)
    assert [ask(client).usage.calls, ask(client).usage.calls] == [1, 0]


def test_a_cache_that_cannot_be_written_loses_no_verdict(server, tmp_path):
    (tmp_path / "file").touch()
    server.script(GOOD)
    assert ask(connect(server, cache_dir=tmp_path / "file")).value == GOOD


def test_threads_each_get_their_own_answer(server, tmp_path):
    server.default = lambda request: {"score": float(request.user.splitlines()[1])}
    client = connect(server, cache_dir=tmp_path)
    scores = [index % 8 / 10 for index in range(24)]
    with ThreadPoolExecutor(4) as pool:
        assert [answer.value["score"] for answer in pool.map(lambda s: ask(client, s), scores)] == scores


def test_a_lone_surrogate_can_be_sent(server):
    server.script(GOOD)
    assert ask(connect(server), "half \ud83d an emoji").value == GOOD


@pytest.mark.parametrize(
    ("kind", "url"),
    [
        ("openai", "https://api.openai.com/v1"),
        ("anthropic", "https://api.anthropic.com"),
        ("gemini", "https://generativelanguage.googleapis.com/v1beta/openai"),
        ("open_router", "https://openrouter.ai/api/v1"),
        ("ollama", "http://localhost:11434/v1"),
        ("vllm", "http://localhost:8000/v1"),
    ],
)
def test_default_addresses(kind, url):
    """The client is only built: nothing is sent."""
    client = endpoint_for(read_config({"endpoint_type": kind, "ai_config": {"api_key": KEY}})).client
    assert str(client.base_url).rstrip("/") == url


def test_variables_are_filled_in(server, monkeypatch):
    monkeypatch.setenv("JUDGE_KEY", f"{KEY}\n")
    config = read_config({"ai_support": server.ai_support(api_key="${JUDGE_KEY}")})
    assert config.api_key == KEY
    assert KEY not in repr(config)


@pytest.mark.parametrize(
    ("ai_support", "message"),
    [
        (None, "no model is configured"),
        ({"endpoint_type": "openrouter"}, "Did you mean 'open_router'"),
        ({"endpoint_type": "ollama"}, "model is not set"),
        ({"endpoint_type": "ollama", "ai_confg": {}}, "Did you mean 'ai_config'"),
        ({"endpoint_type": "ollama", "ai_config": {"modle": "m"}}, "Did you mean 'model'"),
        ({"endpoint_type": "ollama", "ai_config": {"timeout": "5"}}, "timeout must be a number"),
        ({"endpoint_type": "ollama", "ai_config": {"base_url": "host:1"}}, "starts with http"),
        ({"endpoint_type": "gemini", "ai_config": {"model": "m"}}, "set GEMINI_API_KEY"),
        (
            {"endpoint_type": "openai", "ai_config": {"api_key": "${OPENAI_API_KEY}"}},
            "OPENAI_API_KEY, which is not",
        ),
        ({"endpoint_type": "openai", "ai_config": {"api_key": "sk-“quoted”"}}, "api_key.*ASCII"),
    ],
)
def test_bad_configuration(ai_support, message):
    with pytest.raises(PotatoEvalError, match=message):
        ModelClient.connect(ModelSettings(ai_support=ai_support))


def test_a_missing_sdk_names_the_extra(server, monkeypatch):
    monkeypatch.setitem(sys.modules, "anthropic", None)
    with pytest.raises(MissingExtraError, match=r"pytest-potato-eval\[judges\]"):
        connect(server, "anthropic", model="never-connected-before")
