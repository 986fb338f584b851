"""Run the real gepa and dspy on our exports, and propose what they save. No model is called.

They are large, so the test run leaves this out:

    pip install gepa dspy && python tests/improve/check_optimizers.py
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

os.environ["LITELLM_LOCAL_MODEL_COST_MAP"] = "True"  # Or an import would fetch a price list.

import dspy
import gepa
from dspy.utils import DummyLM

AGENT = Path(__file__).parents[2] / "examples/support_agent"
RULE = "Quote the shop's records word for word."


def potato_eval(*args):
    command = [Path(sys.executable).with_name("potato-eval"), *args]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, encoding="utf-8").stdout


def export(dataset, format):
    return json.loads(potato_eval("prompt", "export", dataset, "--format", format, "--file", "prompt.md"))


def proposed(result):
    return json.loads(potato_eval("prompt", "propose", "--file", "prompt.md", "--from", result, "--json"))


def check_gepa():
    data = export("agent-eval-v1", "gepa")
    answers = {row["input"]: row["answer"] for row in data["trainset"] + data["valset"]}

    def task_lm(messages):
        system, user = messages
        return answers[user["content"]] if RULE in system["content"] else "?"

    result = gepa.optimize(
        seed_candidate=data["seed_candidate"],
        trainset=data["trainset"],
        valset=data["valset"] or None,
        task_lm=task_lm,
        reflection_lm=lambda prompt: f"```\n{data['seed_candidate']['system_prompt']}- {RULE}\n```",
        max_metric_calls=3 * len(data["valset"]),
    )
    assert result.val_aggregate_scores == [0, 1]
    for saved in (result.to_dict(), result.best_candidate):
        Path("gepa.json").write_text(json.dumps(saved))
        assert proposed("gepa.json")["diff"].endswith(f"\n+- {RULE}")
    print(f"gepa {version('gepa')}: optimised on {data['n']} examples, and its result was proposed")


def check_dspy(dataset):
    data = export(dataset, "dspy")
    trainset = [dspy.Example(**row).with_inputs(*data["input_keys"]) for row in data["trainset"]]
    for example, row in zip(trainset, data["trainset"], strict=True):
        assert {key: getattr(example, key) for key in row} == row
        assert sorted(example.labels().keys()) == sorted(data["output_keys"])
    program = dspy.Predict(dspy.Signature(data["signature"], data["instructions"]))
    dspy.configure(lm=DummyLM([dict.fromkeys(data["output_keys"], "a reply")] * len(trainset)))
    compiled = dspy.BootstrapFewShot(metric=lambda *args: True, max_errors=1).compile(
        program, trainset=trainset
    )
    assert any(demo.get("augmented") for demo in compiled.demos)
    signature = compiled.signature.with_instructions(f"{data['instructions']}- {RULE}")
    compiled.signature = signature
    for saved in (compiled, dspy.ChainOfThought(signature)):
        saved.save("dspy.json")
        assert proposed("dspy.json")["diff"].endswith(f"\n+- {RULE}")
    print(f"dspy {version('dspy')}: compiled on {data['n']} of {dataset}, and its program was proposed")


def import_awkward_fields():
    names = ["user question", "class", "2nd", "items", "config", "instructions", "base", "answer", "é"]
    row = {"inputs": dict.fromkeys(names, "text"), "reference_outputs": {"answer": "4", "labels": "a"}}
    Path("awkward.jsonl").write_text(json.dumps({**row, "split": "train"}))
    potato_eval("dataset", "import", "awkward", "awkward.jsonl")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(shutil.copytree(AGENT, Path(folder, "agent")))
        potato_eval("dataset", "split", "agent-eval-v1", "--reassign")
        import_awkward_fields()
        check_gepa()
        check_dspy("agent-eval-v1")
        check_dspy("awkward")
        os.chdir(AGENT)
