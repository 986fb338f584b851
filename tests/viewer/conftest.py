from tests.viewer.fixtures import *  # noqa: F403
