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
def _outside_ci(monkeypatch):
    """In-process runs must not write to the developer's store or to our own CI's summary."""
    for name in ("POTATO_EVAL_STORE", "GITHUB_ACTIONS", "GITHUB_STEP_SUMMARY"):
        monkeypatch.delenv(name, raising=False)
