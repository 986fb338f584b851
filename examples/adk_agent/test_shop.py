from pathlib import Path

import pytest
from google.adk.evaluation import AgentEvaluator
from google.adk.evaluation.eval_set import EvalSet

FILE = Path(__file__).parent / "evals/orders.test.json"
EVALS = EvalSet.model_validate_json(FILE.read_bytes())
CONFIG = AgentEvaluator.find_config_for_test_file(str(FILE))


@pytest.mark.potato_suite
@pytest.mark.parametrize("case", EVALS.eval_cases, ids=lambda case: case.eval_id)
async def test_shop(case):
    one = EVALS.model_copy(update={"eval_cases": [case]})
    await AgentEvaluator.evaluate_eval_set("shop", one, eval_config=CONFIG, num_runs=1)
