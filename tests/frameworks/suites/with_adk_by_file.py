import pytest
from google.adk.evaluation import AgentEvaluator


@pytest.mark.potato_suite
@pytest.mark.parametrize("file", ["evals/orders.test.json", "evals/steady.test.json"])
async def test_by_file(file):
    await AgentEvaluator.evaluate("shop", file, num_runs=1, print_detailed_results=False)


@pytest.mark.potato_suite
@pytest.mark.parametrize("folder", ["twice"])
async def test_by_folder(folder):
    await AgentEvaluator.evaluate("shop", folder, num_runs=1, print_detailed_results=False)
