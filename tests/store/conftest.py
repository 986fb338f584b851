import pytest

from pytest_potato_eval.store import Store


@pytest.fixture(params=["file", "sqlite"])
def storage(request):
    return request.param


@pytest.fixture
def store(tmp_path, storage):
    return Store(tmp_path / "eval_store", storage=storage)
