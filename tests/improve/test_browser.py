"""The three pages on which a person decides, in a real browser."""

from pytest_potato_eval.improve.arena.votes import stored_votes
from tests.improve.comments import ASPECTS, METRICS, add_comments
from tests.improve.shop import PROMPT
from tests.viewer.fixtures import MARKUP


def test_voting_confirming_and_approving(shop, server, serve, page):
    add_comments(shop, server)
    baseline, experiment = shop.run(tag="baseline"), shop.run({0: MARKUP})
    served = serve()
    page.goto(served.login_url)

    page.goto(f"{served.url}/experiment/{experiment}")
    page.get_by_role("link", name="Vote blind").click()
    page.get_by_label("Your name").fill("voter 1")
    page.get_by_role("button", name="Start voting").click()
    page.wait_for_url("**/arena/vote/*")
    page.keyboard.press("1" if MARKUP in page.inner_text("#right") else "3")
    assert baseline in page.locator("#leaderboard tr", has_text="unbeaten").inner_text()
    assert [vote.voter for vote in stored_votes(shop.store)] == ["voter 1"]

    server.script(ASPECTS, METRICS)
    page.get_by_role("link", name="Metrics").click()
    page.get_by_role("button", name="Ask the model").click()
    page.locator(".candidate", has_text="Politeness").get_by_role("button", name="Discard").click()
    page.get_by_text("Discarded Politeness.").wait_for()
    brevity = page.locator(".candidate", has_text="Brevity")
    brevity.get_by_label("Definition").fill(MARKUP)
    brevity.get_by_role("button", name="Confirm").click()
    assert page.inner_text("#rubric pre").rstrip().endswith(f"requirements:\n    - 'Brevity: {MARKUP}'")

    server.script({"rationale": MARKUP, "prompt": PROMPT + MARKUP})
    page.goto(f"{served.url}/experiment/{experiment}")
    page.get_by_role("button", name="Propose a rewrite").click()
    assert MARKUP in page.inner_text(".patch .added")
    assert shop.prompt.read_text() == PROMPT
    page.get_by_role("button", name="Approve and write the file").click()
    page.get_by_text("Wrote prompt.md").wait_for()
    assert shop.prompt.read_text() == f"{PROMPT}{MARKUP}\n"
