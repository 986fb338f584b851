"""The flows, through the real command in a real browser."""

import json
import threading

import yaml
from playwright.sync_api import expect

from tests.llm.server import ModelServer
from tests.viewer.fixtures import MARKUP
from tests.viewer.runs import IDS

expect.set_options(timeout=60_000)


def fits(page):
    page.set_viewport_size({"width": 360, "height": 700})
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_two_clicks_lead_from_a_failed_run_to_the_broken_example(runs, serve, page):
    _, new = runs.regression()
    page.goto(serve().login_url)
    page.get_by_role("link", name="See why").click()
    expect(page.get_by_role("alert")).to_contain_text("contains: regressed")
    example = page.locator("details.example").first
    expect(example.locator("ins")).to_be_hidden()
    example.locator("summary").first.click()
    expect(example.locator("del")).to_have_text("40", use_inner_text=True)
    expect(example.locator("ins")).to_contain_text(MARKUP)
    old_box, new_box = (example.locator(side).bounding_box() for side in (".old", ".new"))
    assert old_box["y"] == new_box["y"]

    page.keyboard.press("j")
    page.keyboard.press("Enter")
    expect(page.locator("details.example[open] .id")).to_have_text(["q20", "q21"])
    page.keyboard.press("/")
    page.keyboard.type("a/b?\n")
    expect(page.locator(".id")).to_have_count(1)
    page.locator("details.example > summary").click()
    assert fits(page)
    page.get_by_role("link", name="Open in full").click()
    expect(page.locator("h1")).to_contain_text(MARKUP)
    assert fits(page)

    page.go_back()
    page.get_by_role("button", name="Tag as baseline").click()
    expect(page.get_by_role("status").first).to_contain_text(f"now names {new}")
    assert runs.store.experiments.tagged("quiz", "baseline").id == new


def test_no_name_reverses_figures_or_pushes_them_off_a_phone(runs, page):
    evaluators, report = [{"name": "contains", "key": key} for key in ("دقة", "m" * 70)], runs.root / "r.html"
    runs.regression(evaluators=evaluators, report=str(report))
    page.set_viewport_size({"width": 400, "height": 700})
    page.goto(report.as_uri())
    gaps = page.locator("details[open] .badge:has(bdi)").evaluate_all(
        "all => all.map(badge => badge.getBoundingClientRect().right - "
        "badge.firstChild.getBoundingClientRect().right)"
    )
    assert [gap > 25 for gap in gaps] == [True, True]  # The figures are drawn to the right of the name.
    for width in (400, 1280):
        page.set_viewport_size({"width": width, "height": 700})
        assert page.locator(".scroll").evaluate_all("all => all.every(e => e.scrollWidth <= e.clientWidth)")


def test_run_then_compare_in_the_order_ticked(runs, serve, page):
    _, failed = runs.regression()
    served = serve()
    page.goto(served.login_url)
    form = page.locator("#run")
    first = form.locator("[name=evaluators]:visible").evaluate_all("boxes => boxes.map(box => box.value)")
    assert first == ["trajectory_match", "tool_use", "tool_call_accuracy", "llm_trajectory_judge"]
    form.get_by_text("more evaluators").click()
    form.get_by_label("contains", exact=True).check()
    form.get_by_label("Name").fill(MARKUP)
    form.locator("[name='params:contains']").fill("{oops")
    form.get_by_role("button", name="Run").click()
    expect(form.get_by_role("alert")).to_contain_text("The parameters of contains")
    form.locator("[name='params:contains']").fill("")
    form.get_by_role("button", name="Run").click()
    page.wait_for_url("**/experiment/*")
    expect(page.locator("h1")).to_contain_text(MARKUP)
    recorded = page.url.rpartition("/")[2]

    page.goto(served.url)
    expect(page.get_by_role("button", name="Compare")).to_be_disabled()
    assert fits(page)
    page.get_by_label(f"Compare {failed}").check()
    page.goto(f"{served.url}/?suite=viewer:quiz")
    page.get_by_label(f"Compare {recorded}").check()
    page.get_by_role("button", name="Compare").click()
    expect(page.locator(".verdict")).to_have_text("improved")
    assert fits(page)
    page.get_by_role("link", name="Make this the baseline").click()
    expect(page.locator(".verdict")).to_have_text("REGRESSED")


def test_a_slow_judge_shows_its_progress_and_can_be_stopped(runs, workspace, serve, page):
    said = {"outputs": [{"role": "assistant", "content": "Done."}]}
    runs.store.update_examples("quiz", [{"id": example_id, "metadata": said} for example_id in IDS])
    replies = threading.Semaphore(3)

    def slowly(request):
        replies.acquire(timeout=120)
        return {"reasoning": "It is right.", "pass": True}

    with ModelServer(slowly) as model:
        workspace.write("potato.yaml", yaml.safe_dump({"ai_support": model.ai_support()}))
        page.goto(serve().login_url)
        page.get_by_label("llm_trajectory_judge").check()
        page.get_by_role("button", name="Run").click()
        expect(page.locator("main")).to_contain_text("3 of 40 examples")
        replies.release(2)
        expect(page.get_by_role("progressbar")).to_have_js_property("value", 5)
        page.get_by_role("button", name="Stop").click()
        expect(page.get_by_role("button", name="Stopping")).to_be_disabled()
        replies.release(40)
        page.wait_for_url("**/experiment/*")
    expect(page.locator("h1 .badge")).to_have_text("FAILED (incomplete)")
    assert 5 < runs.store.experiments.list()[0].example_count < 40


def test_export_tag_and_theme(runs, serve, page):
    page.goto(serve().login_url)
    page.locator("#datasets").get_by_role("link", name="quiz").click()
    for name, field in (("Export SFT", "completion"), ("Export DPO", "rejected")):
        with page.expect_download() as download:
            page.get_by_role("link", name=name).click()
        rows = list(map(json.loads, download.value.path().read_text().splitlines()))
        assert (len(rows), field in rows[0]) == (len(IDS), True)

    light = page.evaluate("getComputedStyle(document.body).backgroundColor")
    page.get_by_role("button", name="Dark").click()
    page.get_by_label("Tag", exact=True).fill("prod")
    page.get_by_role("button", name="Tag version").click()
    expect(page.locator("h1 .tag")).to_have_text("prod")
    assert runs.store.version("quiz", "prod").version_id == "v0001"
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") != light
    assert fits(page)


def test_pytest_s_report_is_one_file_that_fetches_nothing(quiz, page):
    quiz.baseline()
    quiz.pytest("--potato-report=out/report.html", code=1, WRONG="10-29")
    fetched = []
    page.on("request", lambda request: fetched.append(request.url))
    page.goto((quiz.path / "out/report.html").as_uri())
    expect(page.locator("h1")).to_have_text("quiz FAILED")
    expect(page.locator(".verdict")).to_have_text(["REGRESSED", "no change"])
    expect(page.locator("details.example")).to_have_count(20)
    expect(page.locator("details[open] ins")).to_have_text("no idea")
    assert page.locator(".pair").first.evaluate("pair => getComputedStyle(pair).display") == "grid"
    assert (len(fetched), page.locator("script").count()) == (1, 0)
    assert fits(page)
