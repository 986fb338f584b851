from concurrent.futures import ThreadPoolExecutor

import pytest
from langsmith import testing as t
from langsmith.testing import log_feedback
from shop_app import ask, orders

pytestmark = pytest.mark.langsmith


@pytest.mark.potato_suite(repeats="auto", max_repeats=2)
@orders
def test_feedback(order):
    t.log_inputs({"order": order})
    t.log_outputs({"reply": (reply := ask(order))})
    t.log_outputs({"order": order})
    with t.trace_feedback():
        t.log_feedback(key="correct", score=int("Yes" in reply))


@pytest.mark.potato_suite(concurrency=4)
@orders
async def test_spellings(order):
    from langsmith import expect

    is_right = "Yes" in (reply := ask(order))
    log_feedback([{"key": "listed", "score": is_right}, {"key": "listed", "score": 1}], key="")
    log_feedback(key="valued", value=is_right)
    log_feedback(key="mood", value="calm")
    expect.edit_distance(reply, f"Yes, number {order} has shipped.")
    expect.score(1 - is_right, key="apologies").to_be_less_than(2)


@pytest.mark.potato_suite
@orders
def test_openevals(order):
    from openevals.exact import exact_match

    exact_match(outputs="Yes" in ask(order), reference_outputs=True)


@pytest.mark.potato_suite(evaluators=["passed", {"name": "latency", "gate": False}])
@orders
def test_names(order, potato_case):
    is_wrong = "Yes" not in ask(order)
    for key in ("toxicity", "detours", "latency"):
        log_feedback(key=key, score=is_wrong)
    log_feedback(key="toxicity_free", score=not is_wrong)
    log_feedback(key="passed", score=not is_wrong)
    potato_case.score("detours", int(is_wrong), higher_is_better=False)


@pytest.fixture(scope="module")
def pool():
    with ThreadPoolExecutor(1) as pool:
        yield pool


@pytest.mark.potato_suite(concurrency=4)
@orders
def test_in_a_thread(order, pool):
    pool.submit(log_feedback, key="correct", score="Yes" in ask(order)).result()


@pytest.fixture(scope="module")
def anyio_backend():
    return "asyncio"


@pytest.fixture(scope="module")
async def client():
    """With this, anyio runs all the cases in one task."""
    yield ask  # noqa: PT022


@pytest.mark.potato_suite
@pytest.mark.anyio
@orders
async def test_on_anyio(order, client):
    log_feedback(key="correct", score="Yes" in client(order))
