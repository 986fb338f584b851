"""From a trace file to a gated pytest run, through a real server and browser. The labels are synthetic."""

from playwright.sync_api import expect

from pytest_potato_eval.curation.labels import stored_labels
from tests.curation.samples import ASKS, RETURNS
from tests.viewer.fixtures import MARKUP

APP = """
import os

def classify(inputs):
    is_complaint = "refund" in inputs["messages"][0]["content"]
    return {"quality": "bad" if is_complaint and not os.environ.get("BROKEN") else "good"}
"""


def log(name, question, **fields):
    messages = [
        {"role": "user", "content": question},
        ASKS,
        RETURNS,
        {"role": "assistant", "content": MARKUP},
    ]
    return {"id": name, "messages": messages, **fields}


def test_from_traces_to_a_gated_run(workspace, configure, serve, page):
    evaluator = {"name": "exact_match", "params": {"reference_key": "quality"}}
    suite = {"dataset": "gold@prod", "target": "app:classify", "evaluators": [evaluator]}
    project = configure(
        labels_per_instance=2, suites={"gold": suite | {"gate": {"must_pass": "source=messages"}}}
    )
    workspace.write("app.py", APP)
    workspace.write("pytest.ini", "[pytest]")
    odd_id = f'"{MARKUP}\n&'
    workspace.write_jsonl("logs.jsonl", [log("fine", "Where is it?"), log(odd_id, "A refund!", error=MARKUP)])
    workspace.cli("review", "add", "logs.jsonl")
    served = serve()
    page.goto(served.login_url)

    for annotator in ("synthetic-1", MARKUP):
        page.get_by_role("link", name="Start labelling").click()
        page.get_by_label("Your name").fill(annotator)
        page.get_by_role("button", name="Start").click()
        expect(page.locator("#instance")).to_contain_text("A refund!")  # It failed, so it is first.
        expect(page.locator("#instance")).to_contain_text("get_order(order=7)")
        expect(page.locator("#instance")).to_contain_text(MARKUP)
        page.get_by_label("bad").check()
        page.get_by_label("stars").fill("2")
        page.get_by_label("comment").fill(f"Curt.\n{MARKUP}")
        page.get_by_role("button", name="Save and next").click()
        expect(page.locator("#instance")).to_contain_text("Where is it?")
        page.wait_for_load_state()
        page.keyboard.press("1")
        page.keyboard.press("Control+Enter")
        expect(page.get_by_role("heading", name=f"Nothing is left for {annotator}")).to_be_visible()
        page.get_by_role("link", name="See the progress").click()

    expect(page.locator("#annotation")).to_contain_text("2 of 2")
    expect(page.locator("#annotation")).to_contain_text("1.000")
    page.get_by_role("button", name="Pause").click()
    expect(page.locator("#annotation")).to_contain_text("assignment paused")
    page.locator("#curate").get_by_label("Dataset").fill("gold")
    page.get_by_role("button", name="Curate").click()
    expect(page.get_by_role("status").first).to_contain_text("gold@v0001: 2 examples")
    page.get_by_role("button", name="Curate").click()  # The dataset's own page has the form too.
    expect(page.get_by_role("status").first).to_contain_text("no new version")
    assert (
        served.call("POST", "/datasets/api/datasets/gold/tag", {"version_id": "v0001", "tag": "prod"})[0]
        == 200
    )

    assert all(label.seconds is not None for label in stored_labels(project.store))
    assert {example.id: example.reference_outputs for example in project.store.examples("gold")} == {
        "fine": {"quality": "good"},
        odd_id: {"quality": "bad", "stars": 2, "comment": f"Curt.\n{MARKUP}"},
    }
    workspace.pytest("--potato-dataset", "gold", "--potato-tag", "baseline")
    assert "must" in workspace.pytest("--potato-dataset", "gold", env={"BROKEN": "1"}, code=1).text
