"""What the pages say, read from their HTML."""

import dataclasses
import re
import threading

import pytest
from lxml import html

from pytest_potato_eval import TargetResult, run_suite
from pytest_potato_eval.gate.scores import to_row
from pytest_potato_eval.reports.cases import gate_cases
from pytest_potato_eval.reports.markdown import render_markdown
from pytest_potato_eval.viewer import cached_results, responses
from pytest_potato_eval.viewer.routes import overview
from pytest_potato_eval.viewer.state import BoundedCache
from tests.viewer.fixtures import AS_BROWSER, MARKUP
from tests.viewer.runs import BROKEN, IDS, broken, right


class Shown:
    def __init__(self, text):
        self.tree = html.fromstring(text)

    def __call__(self, name):
        """The text of each element with this class."""
        return [" ".join(element.text_content().split()) for element in self.tree.find_class(name)]

    @property
    def text(self):
        return " ".join(self.tree.find(".//main").text_content().split())


@pytest.fixture
def visit(client):
    def get(path, status=200):
        response = client.get(path, headers=AS_BROWSER)
        assert response.status_code == status, response.text
        return Shown(response.text)

    return get


def test_an_empty_store_says_what_to_do(workspace, visit):
    assert [command.split()[:2] for command in visit("/")("command")][:2] == [
        ["pytest", "--potato-dataset"],
        ["potato-eval", "dataset"],
    ]
    assert not (workspace.path / "eval_store").exists()


def test_every_link_leads_to_a_page_where_markup_is_text(runs, client, visit):
    evaluators = [{"name": "contains", "key": MARKUP}, "latency"]
    runs.regression(evaluators=evaluators, gate={"slice_by": "category"}, repeats=2)
    runs.store.update_examples("quiz", [{"id": IDS[-1], "inputs": {MARKUP: [MARKUP, None]}}])
    runs.store.create_dataset("empty")
    queue, seen = ["/"], set()
    while queue:
        path = queue.pop()
        page = visit(path)
        assert page.tree.xpath("//main//img | //script[not(@src)] | //*[@onerror or @style]") == [], path
        page.tree.make_links_absolute(f"http://localhost{path}")
        for link in page.tree.xpath("//main//a/@href"):
            link = link.removeprefix("http://localhost").partition("#")[0]
            kind = re.sub(r"\d{8}-\d{6}-\w+|(?<=example/)\d+|\?.*", "", link), link.rpartition("&")[2][:4]
            if kind not in seen and "/api/" not in link:
                seen.add(kind)
                queue.append(link)
    pages = {"/compare", "/experiment//example/", "/dataset/quiz/diff", "/dataset/quiz/example/"}
    assert pages <= {path for path, _ in seen}


def test_a_failed_run_lists_what_fell_first(runs, visit):
    _, new = runs.regression()
    page = visit(f"/experiment/{new}")
    assert "contains: regressed by 0.4 (16 worse, 0 better)" in page.text
    assert page("verdict") == ["REGRESSED"]
    assert page("id")[:15] == IDS[20:35]
    assert page("id")[15].startswith("a/b?c#d \\ud800<img")
    assert page("new")[0] == f"The answer is {MARKUP} \\udc00."
    assert len(page("id")) == 25
    assert len(visit(f"/experiment/{new}?page=99")("id")) == 15
    assert len(visit(f"/experiment/{new}?show=worse&page=x")("id")) == len(BROKEN)
    assert visit(f"/experiment/{new}?q=Q3&show=worse")("id") == IDS[30:35]
    assert "No example matches" in visit(f"/experiment/{new}?q=(.*)").text
    for missing in ("?metric=nope", "/example/40", "/example/0?repeat=2", "/example/0?against=gone"):
        visit(f"/experiment/{new}{missing}", 404)


def test_falls_rank_by_size_and_direction_and_an_error_is_the_furthest(runs, visit):
    def loss(outputs):
        return outputs

    def now(inputs):
        if inputs["n"] == 9:
            raise RuntimeError("the model is down")
        if inputs["n"] == 8:
            raise RuntimeError("429 Too Many Requests")
        return TargetResult({1: 60, 2: 90, 3: 10}.get(inputs["n"], 50), tokens=1 + 999 * (inputs["n"] == 4))

    evaluators = [{"name": loss, "higher_is_better": False}, {"name": "tokens", "gate": False}]
    runs.run(lambda inputs: TargetResult(50, tokens=1), evaluators=evaluators, tag="baseline")
    runs.store.update_examples("quiz", [{"id": "q05", "inputs": {"n": 2}}])
    new = runs.run(now, evaluators=evaluators)
    page = visit(f"/experiment/{new}")
    assert page("id")[:5] == ["q09", "q02", "q01", "q08", "q00"]
    assert "Worse 3 Errors 2" in page.text
    assert "RuntimeError: the model is down" in page("new")[0]
    assert visit(f"/experiment/{new}?page=2")("id")[-1] == "q03"
    assert visit(f"/experiment/{new}?metric=tokens&show=worse")("id") == ["q09", "q04"]
    edited = visit(f"/experiment/{new}?show=unpaired")
    assert (edited("id"), edited("old")) == (["q05"], [])


def test_small_figures_share_their_decimals_and_a_percentile_is_named(runs, visit):
    evaluators = ["contains", {"name": "cost", "aggregate": "p95"}]
    settings = {"evaluators": evaluators, "split": "train"}
    old = runs.run(lambda inputs: TargetResult(right(inputs), cost=0.0006), tag="baseline", **settings)
    verdict = run_suite(
        "quiz", root=runs.root, target=lambda inputs: TargetResult(right(inputs), cost=0.0014), **settings
    )
    text, new = render_markdown([verdict]), verdict.experiment.id
    assert "| `cost (p95)` | 0.00060 | 0.00140 | +0.00080 |" in text
    assert "| `contains` | 1.000 | 1.000 | +0.000 |" in text
    assert [case.metric for case in gate_cases(verdict)] == ["contains", "cost"]
    assert "cost 0.00060 → 0.00140" in visit(f"/experiment/{new}?metric=cost")("badge")
    for path in ("/", f"/experiment/{old}", f"/compare?ids={old},{new}"):
        assert "cost (p95)" in visit(path).text
        assert "Mean" not in visit(path).text


def test_a_rescore_says_so_and_is_not_the_latest_run(quiz, client):
    quiz.workspace.write(
        "models.py", "def good(inputs): return str(2 * inputs['n'])\ndef bad(inputs): return 'no'"
    )
    ids = []
    for target, options in (("good", {"tag": "baseline"}), ("good", {}), ("bad", {})):
        quiz.configure(target=f"models:{target}")
        ids.append(run_suite("quiz", root=quiz.workspace.path, **options).experiment.id)
    cli = quiz.workspace.cli
    rescored = cli("experiment", "rescore", ids[1], "--json").json()["suites"][0]["experiment_id"]
    page, front = (Shown(client.get(path).text) for path in (f"/experiment/{rescored}", "/"))
    assert (page("badge")[0], page("good"), page.text.count("was not called")) == ("passed (rescored)", [], 1)
    assert "The latest run of quiz failed" in front.text
    assert "over 3 complete runs" in front.text
    assert "was not called" in cli("experiment", "compare", "baseline", rescored).stdout
    cli("experiment", "compare", "baseline", "quiz@latest", code=1)
    assert ids[2] in cli("power", "quiz").stdout
    assert rescored in cli("experiment", "tag", "latest", "baseline", code=4).stderr


def test_the_overview_leads_to_every_failed_suite_and_every_trend(runs, visit):
    failed = runs.store.experiments.get(runs.regression()[1])
    for number in range(9):
        runs.store.experiments.save(dataclasses.replace(failed, id=f"copy-{number}", suite=f"s{number}"), [])
    page = visit("/")
    assert "The latest run of 5 more suites failed." in page.text
    assert len(set(page.tree.xpath("//*[@role='alert']//a/@href"))) == 10
    assert "2 more suites" in page.text
    assert len(set(page.tree.xpath("//*[@id='trends']//nav/a/@href"))) == 10


def test_a_conversation_is_listed_by_its_turns_and_its_hint_names_the_cause(runs, visit):
    def calls(number):
        return [{"role": "assistant", "tool_calls": [{"name": "cancel", "args": {"id": number}}]}]

    def careful(inputs, example):
        return calls(example.id) if len(inputs) > 1 else [{"role": "assistant", "content": "Sure?"}]

    rows = [
        {
            "id": n,
            "inputs": {"turns": ["Cancel it.", {"user": "Yes.", "tool_calls": calls(n)[0]["tool_calls"]}]},
        }
        for n in "abcdefgh"
    ]
    runs.store.put_examples("chats", rows)
    settings = {"root": runs.root, "conversation": True, "evaluators": ["trajectory_match"]}
    run_suite("chats", target=careful, tag="baseline", **settings)
    new = run_suite("chats", target=lambda inputs, example: calls(example.id), **settings).experiment.id
    page = visit(f"/experiment/{new}")
    assert page("hint") == [
        "Where it fell: 8 of the 8 that fell have the comment: turn 1: extra call cancel."
    ]
    assert page("input")[0] == "Cancel it. · Yes."
    assert page("label")[:3] == ["turn 1", "turn 2, user", "turn 2, tool_calls"]


def test_the_worst_repeat_is_shown(runs, visit):
    runs.run(repeats=3, tag="baseline")
    new = runs.run(
        lambda inputs, repeat: "slip" if (inputs["n"], repeat) == (7, 1) else right(inputs), repeats=3
    )
    page = visit(f"/experiment/{new}")
    assert (page("id")[0], page("new")[0]) == ("q07", "slip")
    assert "repeat 2 of 3" in page("heads")[0]
    assert "The answer is 14." in visit(f"/experiment/{new}/example/7?repeat=3")("text")


def test_a_must_pass_miss_comes_before_other_misses(runs, visit):
    new = runs.run(broken, gate={"must_pass": "id=q33"})
    page = visit(f"/experiment/{new}")
    assert page("id")[:2] == ["q33", "q20"]
    assert "1 must_pass example did not pass: q33" in page.text


def test_a_failed_run_still_opens_as_failed_once_its_baseline_is_pruned(runs, visit):
    old, new = runs.regression()
    assert visit(f"/experiment/{new}")("old")
    runs.store.experiments.untag("quiz", "baseline")
    runs.store.experiments.delete(old)
    page = visit(f"/experiment/{new}")
    assert page("badge")[0] == "FAILED"
    assert "The baseline is gone" in page.text
    assert "passed" not in page.text
    assert (page("id")[0], page("old")) == ("q20", [])
    visit(f"/compare?ids={old},{new}", 404)


def test_compare_marks_the_best_and_draws_intervals_against_zero(runs, visit):
    def loss(outputs):
        return len(outputs)

    evaluators = ["contains", {"name": loss, "higher_is_better": False}]
    bad, good = runs.run(broken, evaluators=evaluators), runs.run(evaluators=evaluators)
    other = runs.run(evaluators=[{"name": "contains", "params": {"substring": "answer"}}])
    page = visit(f"/compare?ids={bad},{good},{other}")
    table = page.tree.xpath("//*[@aria-label='Aggregates']//tbody/tr")
    assert [[bool(cell.find_class("best")) for cell in row[1:]] for row in table] == [
        [False, True, False]
    ] * 2
    assert "other settings" in table[0][3].text_content()
    assert page("verdict") == ["improved", "improved", "NOT COMPARABLE"]
    up, down = ([float(line.get(x)[:-1]) for x in ("x1", "x2")] for line in page.tree.find_class("range"))
    assert down[0] < down[1] < 50 < up[0] < up[1]


def test_a_pass_that_compared_nothing_is_not_green(runs, visit):
    old, new = runs.run(), runs.run(evaluators=["json_valid"])
    for path in ("/", f"/experiment/{new}", f"/compare?ids={old},{new}"):
        assert visit(path)("good") == []
    assert "Nothing could be compared" in visit(f"/compare?ids={old},{new}").text


def test_a_shard_and_a_run_with_two_baselines_open(runs, visit):
    first, second = runs.run(broken, tag="a"), runs.run(tag="b")
    new = runs.run(broken, baseline=["a", "b"])
    assert "Worse 16" in visit(f"/experiment/{new}").text
    assert "Worse" not in visit(f"/experiment/{new}?against={first}").text
    assert "no verdict (shard 1/2)" in visit(f"/experiment/{runs.run(shard='1/2', baseline=second)}").text


def test_the_overview_filters_and_pages(runs, visit):
    old, new = runs.regression()
    experiment = runs.store.experiments.get(old)
    for number in range(12):
        runs.store.experiments.save(dataclasses.replace(experiment, id=f"copy-{number}", suite="other"), [])

    def listed(query):
        return visit(f"/?{query}").tree.xpath("//input[@name='ids']/@value")

    assert (len(listed("")), len(listed("page=2"))) == (12, 2)
    assert listed("suite=quiz") == [new, old]
    assert (listed("show=failed"), listed("show=tagged"), listed("q=BASEL")) == ([new], [old], [old])
    assert "No experiment matches" in visit("/?q=nothing").text


def test_a_trend_joins_only_like_with_like(runs):
    changed = [{"name": "contains", "params": {"case_sensitive": False}}]
    runs.run(split="train")
    ids = [runs.run(), runs.run(broken), runs.run(evaluators=changed)]
    runs.run(shard="1/2")
    (trend,) = overview.trends_of(overview.comparable_runs(runs.store.experiments.list(), "quiz"))
    assert [point.experiment.id for point in trend.points] == ids
    assert trend.joins == [tuple(trend.points[:2])]
    level, fallen = trend.joins[0]
    assert level.y < fallen.high < fallen.y < fallen.low


def test_a_dataset_is_searched_filtered_and_diffed(runs, visit):
    runs.store.put_examples("quiz", [{"id": "q01", "inputs": {"n": "one"}}, {"id": "new", "inputs": "Ünï"}])
    runs.store.delete_examples("quiz", ["q02"])
    assert visit("/dataset/quiz?q=üNÏ")("id") == ["new"]
    assert visit("/dataset/quiz?filter=category=even&splits=train")("id") == ["q00", "q04", "q06", "q08"]
    assert visit("/dataset/quiz?as_of=v0001&q=q02")("id") == ["q02"]
    assert "is not KEY=VALUE" in visit("/dataset/quiz?filter=even").text
    assert "DPO export: 38 rows; 2 skipped" in visit("/dataset/quiz").text
    assert visit("/dataset/quiz/diff")("id") == ["q02"]
    changes = visit("/dataset/quiz/diff?from=v0001")
    assert "1 added, 1 changed, 1 removed" in changes.text
    assert (changes("old")[0], changes("new")[0]) == ("1", "one")


def test_a_dataset_made_again_is_not_served_from_the_cache(runs, visit):
    assert visit("/dataset/quiz")("id")[0] == "q00"
    runs.store.delete_dataset("quiz")
    runs.store.put_examples("quiz", [{"id": "fresh", "inputs": 1}])
    assert visit("/dataset/quiz")("id") == ["fresh"]


def test_a_huge_output_is_folded_in_a_list_and_whole_on_its_own_page(runs, client, visit):
    filler = "word " * 40_000
    old = runs.run(lambda inputs: f"{filler}{right(inputs)} {filler}", split="train", tag="baseline")
    new = runs.run(lambda inputs: f"{filler}The answer is lost. {filler}", split="train")
    response = client.get(f"/experiment/{new}")
    assert len(response.data) < 100_000
    assert "<ins>lost</ins>" in response.text
    assert visit(f"/experiment/{new}/example/0?against={old}")("new")[0].count("word") == 80_000


def test_the_cache_is_bounded_and_keeps_no_failure():
    cache, built = BoundedCache(capacity=100_000), []

    def get(key):
        return cache.get(key, 40_000, lambda: built.append(key) or 1 / len(key))

    for key in "abacab":
        get(key)
    assert built == ["a", "b", "c", "b"]
    for _ in range(2):
        with pytest.raises(ZeroDivisionError):
            get("")


def test_a_large_run_shows_its_summary_while_its_results_are_read(runs, client, visit, monkeypatch):
    old, new = runs.regression()
    monkeypatch.setattr(responses, "MANY_EXAMPLES", 40)
    monkeypatch.setattr(responses, "WAIT_SECONDS", 0)
    paths = f"/experiment/{new}", f"/compare?ids={old},{new}"
    slow = threading.Event()
    monkeypatch.setattr(cached_results, "to_row", lambda *args: slow.wait(120) and to_row(*args))
    try:
        waiting = [client.get(path, headers=AS_BROWSER) for path in paths]
    finally:
        slow.set()
    monkeypatch.setattr(responses, "WAIT_SECONDS", 120)
    for path, response in zip(paths, waiting, strict=True):
        assert (response.status_code, response.headers["Refresh"]) == (202, "2")
        assert {"FAILED", "0.600"} <= set(Shown(response.text).text.split())
        assert visit(path)("id")[0] == "q20"
    visit(f"/experiment/{new}?metric=nope", 404)


def test_a_comparison_too_large_for_the_cache_is_still_read_only_once(runs, client, visit, monkeypatch):
    ids = ",".join([*runs.regression(), runs.run()])
    monkeypatch.setattr(client.application.extensions["viewer"].cache, "_capacity", 1)
    visit(f"/compare?ids={ids}")
    monkeypatch.setattr(cached_results, "Results", None)
    assert len(visit(f"/compare?ids={ids}&page=2&metric=contains")("id")) == 15


def test_a_combination_links_to_the_table_of_its_matrix(quiz, client):
    quiz.workspace.write(
        "models.py", "def answer(inputs, model): return str(2 * inputs['n']) if model == 'a' else 'no'"
    )
    evaluators = [{"name": "exact_match", "key": "<i>"}]
    quiz.configure(target="models:answer", evaluators=evaluators, matrix={"model": ["a", "b", "c"]})
    quiz.run(code=None)
    ids = [suite["experiment_id"] for suite in quiz.report["suites"]]
    address = f"/experiment/{ids[0]}/combinations"
    assert address in client.get(f"/experiment/{ids[0]}").text
    for page in (client.get(address), client.get("/compare", query_string={"ids": ids})):
        assert (page.text.count('warn">worse<'), "<i>" in page.text) == (2, False)
