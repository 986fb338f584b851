"""A small store of real runs, with everything in it that a page could trip on."""

from pytest_potato_eval import Store, run_suite
from tests.viewer.fixtures import MARKUP

API = "/datasets/api"
ODD_ID = f"a/b?c#d \ud800{MARKUP}"
IDS = [f"q{n:02}" for n in range(39)] + [ODD_ID]
BROKEN = {*IDS[20:35], ODD_ID}


def right(inputs):
    return f"The answer is {2 * inputs['n']}."


def broken(inputs, example):
    return f"The answer is {MARKUP} \udc00." if example.id in BROKEN else right(inputs)


class Runs:
    def __init__(self, workspace):
        self.root = workspace.path
        self.store = Store(self.root / "eval_store")
        self.store.create_dataset("quiz", f"Doubling {MARKUP}")
        rows = [
            {
                "id": example_id,
                "inputs": {"n": n},
                "reference_outputs": f" {2 * n}.",
                "metadata": {"category": MARKUP if n % 2 else "even", "outputs": f"It is {2 * n}."},
                "split": "train" if n < 10 else "test",
            }
            for n, example_id in enumerate(IDS)
        ]
        self.store.add_examples("quiz", rows, note=MARKUP)

    def run(self, target=right, **settings):
        settings = {"evaluators": ["contains"], **settings}
        return run_suite("quiz", root=self.root, target=target, **settings).experiment.id

    def regression(self, **settings):
        """The ids of a tagged baseline and of a run that failed against it."""
        return self.run(tag="baseline", **settings), self.run(broken, **settings)
