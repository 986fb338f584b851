import pytest

from tests.viewer.fixtures import *  # noqa: F403
from tests.viewer.runs import Runs


@pytest.fixture
def runs(workspace):
    return Runs(workspace)
