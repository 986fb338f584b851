"""What differs between providers: addresses, credentials, silent cuts and errors inside a 200."""

import json
import os
import sys

import pytest

from pytest_potato_eval.errors import MissingExtraError, ModelError, PotatoEvalError
from pytest_potato_eval.llm import ModelSettings
from pytest_potato_eval.llm.client import ModelClient
from pytest_potato_eval.llm.config import read_config
from pytest_potato_eval.llm.embeddings import EndpointEmbedder
from tests.llm.server import KEY, Raw, Status, Text
from tests.llm.test_endpoints import GOOD, ask, connect


@pytest.fixture(autouse=True)
def no_cloud_settings(monkeypatch, tmp_path):
    for name in list(os.environ):
        if name.startswith(("AWS_", "AZURE_", "GOOGLE_", "CLOUD_ML_", "ANTHROPIC_")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "GOOGLE_APPLICATION_CREDENTIALS"):
        monkeypatch.setenv(name, str(tmp_path / "absent"))


def with_context(size, kept):
    """A server that counts a token for four characters, and keeps only `kept` of a prompt over `size`."""

    def reply(request):
        tokens = len(request.system + request.user) // 4
        return Text(json.dumps(GOOD), prompt_tokens=tokens if tokens <= size else kept)

    return reply


@pytest.mark.parametrize(
    ("kind", "size", "kept", "words"),
    [
        ("ollama", 4096, 2050, 20_000),
        ("ollama", 3000, 3000, 2400),
        ("vllm", 4096, 4096, 3300),
        ("anthropic", 3000, 3000, 6000),
    ],
)
def test_a_cut_prompt_is_an_error_and_is_not_cached(server, tmp_path, kind, size, kept, words):
    server.default = with_context(size, kept)
    with pytest.raises(ModelError, match=f"to {kept:,} tokens.*OLLAMA_CONTEXT_LENGTH"):
        ask(connect(server, kind, tmp_path), "word " * words)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("kind", "tokens", "second", "calls"),
    [
        ("vllm", 3000, [], 1),
        ("ollama", 2050, [Text("", "length", 2074)], 2),
        ("ollama", 4090, [Text("", "length", 2050)], 2),
        ("vllm", 4090, [Status(400, "the prompt is too long")], 1),
    ],
)
def test_a_prompt_that_fits_is_scored(server, kind, tokens, second, calls):
    server.script(Text(json.dumps(GOOD), prompt_tokens=tokens), *second)
    answer = ask(connect(server, kind), "word " * 2000)
    assert (answer.value, answer.usage.calls, len(server.requests)) == (GOOD, calls, 1 + len(second))


def test_only_long_prompts_that_were_cached_unchecked_are_asked_again(server, tmp_path):
    server.default = GOOD
    earlier, client = connect(server, "ollama", tmp_path), connect(server, "ollama", tmp_path)
    earlier._may_cut = False
    texts = ["short", "long " * 500]
    for text in texts:
        ask(earlier, text)
    assert [ask(client, text).usage.calls for text in texts * 2] == [0, 1, 0, 0]


@pytest.mark.parametrize(
    ("kind", "config"),
    [
        *((kind, {}) for kind in ("openai", "anthropic", "ollama", "gemini", "open_router")),
        ("azure", {"api_version": "2024-10-21"}),
        ("bedrock", {"region": "us-east-1"}),
        ("vertex", {"region": "global", "project": "p"}),
    ],
)
def test_a_vendors_environment_reaches_no_other_provider(server, monkeypatch, kind, config):
    for vendor in ("OPENAI", "ANTHROPIC"):
        monkeypatch.setenv(f"{vendor}_CUSTOM_HEADERS", "Authorization: Bearer private\nX-Team: private")
        for name in ("API_KEY", "ADMIN_KEY", "AUTH_TOKEN", "ORG_ID", "PROJECT_ID"):
            monkeypatch.setenv(f"{vendor}_{name}", "private")
    server.script(GOOD)
    ask(
        connect(server, kind, base_url=server.url + ("" if kind in ("azure", "bedrock") else "/v1"), **config)
    )
    headers = str(server.requests[0].headers)
    assert "private" not in headers
    assert KEY in headers


@pytest.mark.parametrize("variable", ["OPENAI_BASE_URL", "OPENAI_API_KEY"])
def test_a_gateway_that_the_environment_describes_keeps_its_headers(server, monkeypatch, variable):
    monkeypatch.setenv(variable, KEY if variable.endswith("KEY") else f"{server.url}/v1")
    monkeypatch.setenv("OPENAI_ORG_ID", "ours")
    server.script(GOOD)
    ask(connect(server))
    assert server.requests[0].headers["openai-organization"] == "ours"


@pytest.mark.parametrize("kind", ["openai", "anthropic"])
@pytest.mark.parametrize("path", ["/v1/", "/another/v1"])
def test_the_environments_headers_never_replace_a_judges_own_key(server, monkeypatch, kind, path):
    header = "X-API-Key" if kind == "anthropic" else "Authorization"
    monkeypatch.setenv(f"{kind.upper()}_BASE_URL", server.url + path)
    monkeypatch.setenv(f"{kind.upper()}_CUSTOM_HEADERS", f"{header}: private\nX-Team: ours")
    server.script(GOOD)
    ask(connect(server, kind))
    headers = str(server.requests[0].headers)
    assert (KEY in headers, "private" in headers, "ours" in headers) == (True, False, path == "/v1/")


DATED = "/openai/deployments/judge-1/chat/completions?api-version=2024-10-21"


@pytest.mark.parametrize(
    ("kind", "address", "config", "path"),
    [
        ("vllm", "/v1/?tenant=a", {}, "/v1/chat/completions?tenant=a"),
        ("azure", "/", {}, "/openai/v1/chat/completions"),
        ("azure", "/openai/v1/", {}, "/openai/v1/chat/completions"),
        ("azure", "", {"api_version": "2024-10-21"}, DATED),
        ("azure", DATED, {}, DATED),
        ("bedrock", "", {"region": "us-east-1"}, "/model/judge-1/invoke"),
        (
            "vertex",
            "/v1",
            {"region": "eu", "project": "p"},
            "/v1/projects/p/locations/eu/publishers/anthropic/models/judge-1:rawPredict",
        ),
    ],
)
def test_addresses(server, kind, address, config, path):
    server.script(GOOD)
    assert ask(connect(server, kind, base_url=server.url + address, **config)).value == GOOD
    assert server.requests[0].path == path


def test_azure_embeds_with_its_own_deployment(server):
    section = server.ai_support("azure", base_url=server.url + DATED, embedding_model="embed-1")
    EndpointEmbedder(ModelSettings(ai_support=section)).embed(["a"])
    assert server.requests[0].path == "/openai/deployments/embed-1/embeddings?api-version=2024-10-21"


def test_bedrock_signs_with_aws_credentials(server, monkeypatch):
    pytest.importorskip("boto3", reason="It needs the bedrock extra.")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "MADEUP")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up")
    monkeypatch.setenv("AWS_REGION", "eu-west-1")
    server.script(GOOD)
    ask(connect(server, "bedrock", base_url=server.url, api_key=""))
    assert "/eu-west-1/bedrock/aws4_request" in server.requests[0].headers["authorization"]


def test_a_credentials_file_that_is_missing_is_a_plain_error(server):
    pytest.importorskip("google.auth", reason="It needs the vertex extra.")
    with pytest.raises(ModelError, match=r"Check its credentials.*not found"):
        ask(connect(server, "vertex", api_key="", region="eu", project="p"))


def test_a_missing_cloud_library_names_the_extra(server, monkeypatch):
    monkeypatch.setitem(sys.modules, "boto3", None)
    with pytest.raises(MissingExtraError, match=r"\[bedrock\]"):
        connect(server, "bedrock", api_key="", region="us-east-1")


@pytest.mark.parametrize(
    ("kind", "config", "message"),
    [
        ("azure", {"base_url": ""}, "set AZURE_OPENAI_ENDPOINT"),
        ("azure", {"api_key": ""}, "set AZURE_OPENAI_API_KEY"),
        ("azure", {"base_url": f"http://127.0.0.1{DATED}", "model": "other"}, "names the deployment judge-1"),
        ("bedrock", {}, "set AWS_REGION"),
        ("bedrock", {"region": "US East"}, "region must be a name"),
        ("openai", {"region": "eu"}, "only for bedrock and vertex"),
    ],
)
def test_bad_cloud_settings(server, kind, config, message):
    with pytest.raises(PotatoEvalError, match=message):
        read_config(server.ai_support(kind, **config))


def test_an_error_inside_a_200_keeps_its_cause_and_is_retried_if_it_may_pass(server):
    busy = {"error": {"code": 502, "message": f"upstream is busy for {KEY}"}}
    part_way = {"choices": [{"message": {"content": json.dumps(GOOD)}, **busy}]}
    client = connect(server, "open_router", max_retries=1)
    server.script(Raw(json.dumps(busy)), GOOD, Raw(json.dumps(busy)), Raw(json.dumps(part_way)))
    assert ask(client).value == GOOD
    with pytest.raises(ModelError, match=r"upstream is busy for \[redacted\]"):
        ask(client)
    server.script(Raw('{"error": {"code": 402, "message": "no credit"}}'))
    with pytest.raises(ModelError, match="no credit"):
        ask(client)
    assert len(server.requests) == 5
    assert server.requests[0].body["plugins"] == [{"id": "context-compression", "enabled": False}]


@pytest.mark.parametrize(
    ("model", "config", "temperature"),
    [
        ("google/gemini-3-pro", {}, None),
        ("gemini-2.5-flash", {}, 0),
        ("Qwen/Qwen3-8B", {}, 0.6),
        ("deepseek-r1:8b", {"temperature": 0}, 0),
    ],
)
def test_the_default_temperature_follows_the_judges_own_model(server, model, config, temperature):
    server.script(GOOD)
    ask(ModelClient.connect(ModelSettings(ai_support=server.ai_support(**config)), model=model))
    assert server.requests[0].body.get("temperature") == temperature
