import pytest

from tests.quiz import Quiz


@pytest.fixture
def quiz(workspace):
    return Quiz(workspace)


@pytest.fixture(params=[(), ("-n2",)], ids=["plain", "n2"])
def workers(request):
    """pytest arguments, for a test that must hold with and without xdist."""
    return request.param


@pytest.fixture(autouse=True)
def _own_store(monkeypatch):
    monkeypatch.delenv("POTATO_EVAL_STORE", raising=False)
