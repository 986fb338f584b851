"""Selection, splits, statistics and differences."""

from collections import Counter

import pytest

from pytest_potato_eval.datasets import diff, examples_from_json, parse_ref, select, stats
from pytest_potato_eval.datasets.splitting import assign_splits, parse_ratios
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.records import Example

TAGGED = [
    Example(id="a", inputs=1, metadata={"category": "x", "tags": {"tier": "smoke"}, "n": 1, "ok": True}),
    Example(id="b", inputs=2, metadata={"category": "y", "tags": ["fast", "a=b"], "n": 2.0}, split="train"),
    Example(id="c", inputs=3, metadata={"category": "y", "tags": {"tier": "smoke"}, "ok": 1}, split="val"),
]


def numbered(start, stop, metadata=lambda number: {}):
    return [Example(id=str(n), inputs=n, metadata=metadata(n)) for n in range(start, stop)]


def split(examples, **options):
    return list({e.id: e for e in (*examples, *assign_splits(examples, **options))}.values())


def sizes(examples):
    counts = Counter(example.split for example in examples)
    return counts["train"], counts["val"], counts["test"]


@pytest.mark.parametrize(
    ("splits", "filters", "ids"),
    [
        ([], [], "abc"),
        (["train", "val"], [], "bc"),
        ([], ["tags.tier=smoke", "category=y"], "c"),
        ([], ["category=x", "category = y"], "abc"),
        (["test"], ["category=y"], ""),
        ([], ["tags=a=b"], "b"),
        ([], ["n=1", "n=2"], "ab"),
        ([], ["ok=true"], "a"),
        ([], ["absent=None"], ""),
    ],
)
def test_select(splits, filters, ids):
    assert "".join(example.id for example in select(TAGGED, splits=splits, filters=filters)) == ids


@pytest.mark.parametrize("text", ["smoke", "=x", "tier=", "tier!=smoke", "tier==smoke"])
def test_a_malformed_filter_is_an_error_even_with_no_examples(text):
    with pytest.raises(PotatoEvalError, match="KEY=VALUE"):
        select([], filters=[text])


def test_refs_and_ratios():
    assert [parse_ref("qa"), parse_ref("qa@prod")] == [("qa", None), ("qa", "prod")]
    assert parse_ratios("80/0/20") == (80, 0, 20)
    for parse, texts in ((parse_ref, ["qa@", "@x", "a@b@c"]), (parse_ratios, ["70/30", "70/20/20", "a/b/c"])):
        for text in texts:
            with pytest.raises(PotatoEvalError):
                parse(text)


def test_the_default_is_70_15_15_in_order():
    assert [e.split for e in split(numbered(0, 100))] == ["train"] * 70 + ["val"] * 15 + ["test"] * 15
    assert sizes(split(numbered(0, 10), ratios=(80, 0, 20))) == (8, 0, 2)


def test_smoke_and_safety_go_to_test_and_hand_set_splits_stay():
    special = examples_from_json(
        [
            {"inputs": "a", "metadata": {"tags": {"tier": "smoke"}}},
            {"inputs": "b", "metadata": {"category": "Safety"}},
            {"inputs": "c", "split": "test"},
            {"inputs": "d", "metadata": {"split": "val"}},
            {"inputs": "e", "split": "holdout"},
        ]
    )
    done = split([*special, *numbered(0, 96)])
    assert [example.split for example in done[:5]] == ["test", "test", "test", "val", "holdout"]
    assert sizes(done) == (70, 15, 15)
    assert [example.split for example in split(done, reassign=True)[:5]] == ["test"] * 2 + ["train"] * 3


@pytest.mark.parametrize("options", [{}, {"seed": 1, "stratify": "category"}])
def test_growth_moves_nothing_and_keeps_the_shares(options):
    done = []
    for size in (*range(1, 21), 100):
        grown = split([*numbered(len(done), size, lambda n: {"category": n % 2}), *done], **options)
        assert grown[size - len(done) :] == done
        done = grown
    assert sizes(done) == pytest.approx((70, 15, 15), abs=1)
    assert assign_splits(done) == []


def test_a_seeded_stratified_split_is_repeatable_and_even():
    examples = numbered(0, 120, lambda n: {"category": "rare" if n < 20 else "common"})
    done = split(examples, seed=1, stratify="category")
    assert (sizes(done[:20]), sizes(done[20:])) == ((14, 3, 3), (70, 15, 15))
    assert done == split(examples[::-1], seed=1, stratify="category")[::-1]
    assert done != split(examples, seed=2, stratify="category")
    tiny = split(numbered(0, 100, lambda n: {"category": n // 2}), stratify="category")
    assert sizes(tiny) == pytest.approx((70, 15, 15), abs=1)
    with pytest.raises(PotatoEvalError, match="'categry'"):
        split(examples, stratify="categry")


def test_splitting_never_leaks_a_repeated_input():
    found = stats(split([Example(id=str(n), inputs=n % 20) for n in range(40)]))
    assert (len(found.duplicates), found.leaks) == (20, [])
    assert found.counts["split"] == pytest.approx({"train": 28, "val": 6, "test": 6}, abs=2)


def test_stats_count_and_flag():
    twins = [
        Example(id="d", inputs="Hi  you"),
        Example(id="e", inputs="hi you", reference_outputs=1, split="val"),
    ]
    found = stats([*TAGGED, *twins, Example(id="f", inputs=1, metadata={"tier": "full", "source": "logs"})])
    assert found.counts == {
        "category": {"x": 1, "y": 2, "(none)": 3},
        "source": {"(none)": 5, "logs": 1},
        "split": {"test": 3, "train": 1, "val": 2},
        "tier": {"smoke": 2, "(none)": 3, "full": 1},
    }
    assert [(repeat.ids, repeat.references_differ) for repeat in found.duplicates] == [
        (["a", "f"], False),
        (["d", "e"], True),
    ]
    assert [(repeat.ids, repeat.splits) for repeat in found.leaks] == [(["d", "e"], ["test", "val"])]


def test_diff_names_the_fields_that_changed():
    changed = Example(id="a", inputs=True, metadata={**TAGGED[0].metadata, "tags": {"tier": "full"}})
    changes = diff(TAGGED, [TAGGED[2], changed, new := Example(id="d", inputs=4)])
    assert (changes.added, changes.removed, changes.unchanged) == ([new], [TAGGED[1]], 1)
    assert changes.changed == [("a", [("inputs", 1, True), ("metadata.tags.tier", "smoke", "full")])]
