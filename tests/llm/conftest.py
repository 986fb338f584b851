import pytest

from tests.llm.server import ModelServer


@pytest.fixture
def server():
    with ModelServer() as running:
        yield running


@pytest.fixture(autouse=True)
def no_real_credentials(monkeypatch):
    for vendor in ("OPENAI", "ANTHROPIC", "GEMINI", "OPENROUTER"):
        for suffix in ("API_KEY", "BASE_URL", "AUTH_TOKEN"):
            monkeypatch.delenv(f"{vendor}_{suffix}", raising=False)
