"""A small project with a prompt file, whose runs are made in this process."""

import yaml

from pytest_potato_eval import run_suite
from pytest_potato_eval.pipeline.project import Project

PROMPT = "Answer {question}.\nBe brief.\n"


class Shop:
    def __init__(self, workspace):
        self.workspace, self.path = workspace, workspace.path
        self.prompt = workspace.write("prompt.md", PROMPT)
        self.configure()

    def configure(self, **sections):
        suite = {"evaluators": ["exact_match"], "prompt": "prompt.md"}
        self.workspace.write("potato.yaml", yaml.safe_dump({"suites": {"shop": suite}, **sections}))

    @property
    def project(self):
        return Project.at(self.path)

    @property
    def store(self):
        return self.project.store

    def stock(self, splits=("test",) * 4):
        """An example for each split given. The right answer to question n is "answer n"."""
        examples = [
            {"id": f"q{n}", "inputs": f"question {n}", "reference_outputs": f"answer {n}", "split": split}
            for n, split in enumerate(splits)
        ]
        self.store.put_examples("shop", examples, replace=True)

    def run(self, answers=None, **settings):
        """The id of a run that is right, but for `answers`: by number, an output or an error to raise."""
        if not self.store.datasets():
            self.stock()

        def target(question):
            number = int(question.split()[1])
            if isinstance(answer := (answers or {}).get(number, f"answer {number}"), Exception):
                raise answer
            return answer

        return run_suite("shop", root=self.path, target=target, **settings).experiment.id
