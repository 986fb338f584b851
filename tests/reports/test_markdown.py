"""The Markdown report, as GitHub's own parser reads it."""

import dataclasses

import lxml.html
import pytest
from cmarkgfm import github_flavored_markdown_to_html
from cmarkgfm.cmark import Options
from hypothesis import given, settings
from hypothesis import strategies as st

from pytest_potato_eval.gate.verdicts import Violation
from pytest_potato_eval.reports import markup, wording
from pytest_potato_eval.reports.markdown import LIMIT, render_markdown

PIECES = [
    *("<img src=x>", "</details>", "<!-- potato-eval: evals -->", "[a](http://a.test)", "![a](b)", "[^1]"),
    *("www.a.test", "a@a.test", "@octocat", "#12", "GH-12", "a/b#3", ":tada:", "$x$", "&lt;", "**b**", "_i_"),
    *("`", "```", "~~~", "|", "\\|", "\\", "\n", "\r", "\n\n# h", "1.", "-", ">", " ", "word", "(", "7"),
]
HOSTILE = "".join(PIECES)
OUR_TAGS = {"div", "h3", "p", "ul", "li", "code", "pre", "strong", "details", "summary"}
TABLE_TAGS = {"table", "thead", "tbody", "tr", "th", "td"}


def parse(text):
    html = github_flavored_markdown_to_html(text, options=Options.CMARK_OPT_UNSAFE)
    return lxml.html.fragment_fromstring(html, create_parent="div")


def outside_code(page):
    """Where GitHub looks for mentions, references, emoji and maths."""
    return " ".join(page.xpath("//text()[not(ancestor::code)]"))


def with_text(verdict, text):
    """The verdict with this text wherever users' text can stand."""
    replace = dataclasses.replace
    (metric,), (comparison,) = verdict.metrics, verdict.comparisons
    texts = dict.fromkeys(("example_id", "inputs", "old_outputs", "new_outputs", "comment"), text)
    metric = replace(
        metric,
        spec=replace(metric.spec, key=text),
        slice=text,
        failures=(Violation(text, about_baseline=True),),
        flaky=(text,),
        falls=(replace(metric.falls[0], **texts),),
    )
    return replace(
        verdict,
        experiment=replace(verdict.experiment, suite=text, dataset=text, filters=(text,)),
        comparisons=(replace(comparison, ref=text),),
        metrics=(metric,),
        problems=(text,),
        notes=(text,),
        tagged=text,
    )


@pytest.fixture
def regressed(lab):
    lab.baseline([1] * 40)
    return lab.run([0] * 20 + [1] * 20)


def test_it_shows_the_verdict_its_figures_and_what_fell(regressed):
    page = parse(render_markdown([regressed]))
    assert page.find("h3").text_content() == "❌ lab: FAILED"
    rows = [[cell.text_content() for cell in row] for row in page.iter("tr")]
    assert rows == wording.table(regressed, regressed.metrics)
    assert rows[1][1:4] == ["1.000", "0.500", "-0.500"]
    assert "q000: 1.000 -> 0.000" in page.find("details/pre").text_content()
    assert "potato-eval accept lab" in page.text_content()


def test_only_a_compared_pass_is_green(lab):
    assert render_markdown([lab.baseline([1] * 40)]).startswith("### ⚠️ `lab`: passed (no baseline)")
    assert render_markdown([lab.run([1] * 40, shard="1/2")]).startswith("### ⚠️ `lab`: no verdict")
    assert render_markdown([lab.run([1] * 40)]).startswith("### ✅ `lab`: passed\n")


def test_users_text_is_inert_everywhere(regressed):
    for text in [
        *(f"{piece}x" for piece in PIECES),
        *(f"x {piece}" for piece in PIECES),
        HOSTILE,
        "\ud800\0",
    ]:
        page = parse(render_markdown([with_text(regressed, text)]))
        assert {element.tag for element in page.iter()} == OUR_TAGS | TABLE_TAGS, text
        assert [len(page.findall(f".//{tag}")) for tag in ("h3", "details", "pre", "tr")] == [1, 1, 1, 2], (
            text
        )
        assert page.findall(".//td")[-1].text_content() == "REGRESSED", text
        assert not set(outside_code(page)) & set("@#$<|`"), text
        assert "GH-" not in outside_code(page)
        assert ":tada:" not in outside_code(page)


@settings(max_examples=200, deadline=None, database=None, derandomize=True)
@given(st.lists(st.sampled_from(PIECES), min_size=1, max_size=6).map("".join).filter(str.strip))
def test_text_reads_back_as_it_was(text):
    flat = " ".join(text.split())
    sentence = parse(markup.prose(text))
    assert {element.tag for element in sentence.iter()} <= {"div", "p", "code"}
    assert sentence.text_content().strip() == flat
    table = parse("\n".join(markup.row(cells) for cells in ("ab", "--", [markup.code(text), "end"])))
    assert [cell.text_content() for cell in table.iter("td")] == [flat, "end"]


def test_detail_goes_before_verdicts(regressed):
    (failed,) = regressed.metrics
    fine = dataclasses.replace(failed, failures=(), falls=(), verdict="no_change", badge="n.s.")
    slices = [dataclasses.replace(fine, slice=f"名前={n}") for n in range(2_000)]
    passed = dataclasses.replace(regressed, metrics=(fine,))

    whole = render_markdown([regressed])
    shorter = render_markdown([regressed], len(whole.encode()) - 1)
    assert 0 < shorter.count("input:") < whole.count("input:")
    assert "Shortened" in shorter
    assert "Shortened" not in whole

    wide = render_markdown([passed, dataclasses.replace(regressed, metrics=(*slices, failed))])
    assert len(wide.encode()) <= LIMIT
    assert wide.startswith("### ❌")
    assert all(part in wide for part in ("**REGRESSED**", "### ✅", "1,901 rows, of which 0 failed"))

    many = render_markdown([*[passed] * 100, regressed], 1_000)
    assert len(many.encode()) <= 1_000
    assert many.startswith("### ❌")
    assert "1 of 101 suites failed" in many
