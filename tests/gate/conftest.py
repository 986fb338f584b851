import pytest

from pytest_potato_eval import Store, run_suite
from tests.quiz import examples


def value(outputs):
    """The score is whatever the target returned."""
    if outputs == "evaluator error":
        raise ValueError("cannot score this")
    return outputs


class Lab:
    """Runs a suite in this process on scores that the test dictates."""

    def __init__(self, path):
        self.path = path
        self.store = Store(path / "eval_store")
        self.store.create_dataset("lab")

    def fill(self, count=100, **metadata):
        """Each keyword is a metadata key and a function of the example's number."""
        rows = examples(count)
        for row in rows:
            row["metadata"].update({key: make(row["inputs"]["n"]) for key, make in metadata.items()})
        self.store.add_examples("lab", rows)

    def run(self, scores, metric=None, **settings):
        """`scores` has an entry an example: an output, an exception, or a tuple with one a repeat."""
        if not self.store.dataset("lab").versions:
            self.fill(len(scores))

        def target(inputs, repeat):
            score = scores[inputs["n"]]
            score = score[repeat] if isinstance(score, tuple) else score
            if isinstance(score, BaseException):
                raise score
            return score

        settings = {"target": target, "evaluators": [{"name": value, **(metric or {})}], **settings}
        return run_suite("lab", root=self.path, **settings)

    def baseline(self, scores, metric=None, tag="baseline", **settings):
        verdict = self.run(scores, metric, baseline="none", tag=tag, **settings)
        assert verdict.tagged == tag
        return verdict


@pytest.fixture
def lab(tmp_path):
    return Lab(tmp_path)
