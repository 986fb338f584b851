"""Assigning examples to train, val and test."""

from __future__ import annotations

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Sequence

from pytest_potato_eval.datasets.selection import spellings
from pytest_potato_eval.datasets.statistics import question_key, tier_of
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.files.shape import has_chosen_split, with_split
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.records import Example

SPLITS = ("train", "val", "test")
DEFAULT_RATIOS = (70.0, 15.0, 15.0)


def parse_ratios(text: str) -> tuple[float, ...]:
    try:
        ratios = tuple(float(part) for part in text.replace(",", "/").split("/"))
    except ValueError:
        ratios = ()
    if len(ratios) != len(SPLITS) or min(ratios) < 0 or round(sum(ratios), 6) not in (1, 100):
        raise PotatoEvalError(f"{text!r} is not TRAIN/VAL/TEST shares that add up to 100, as in 70/15/15.")
    return ratios


def belongs_in_test(example: Example) -> bool:
    """Smoke and safety examples guard releases, so nothing may be trained or tuned on them."""
    tiers, categories = spellings(tier_of(example)), spellings(example.lookup("category"))
    return "smoke" in map(str.lower, tiers) or "safety" in map(str.lower, categories)


def assign_splits(
    examples: Sequence[Example],
    *,
    ratios: Sequence[float] = DEFAULT_RATIOS,
    seed: int | None = None,
    stratify: str | None = None,
    reassign: bool = False,
) -> list[Example]:
    """Assign splits, and return only the examples that were assigned one.

    An example that already has a split keeps it, unless `reassign` is set. Each stratum is divided in the
    dataset's order or, with a `seed`, in the order of a hash of the ids.
    """
    kept = {e.id: e.split for e in examples if not reassign and has_chosen_split(e.split, e.metadata)}
    splits = {example.id: "test" for example in examples if belongs_in_test(example)} | kept
    # Examples with the same inputs go to the same split, so that no input leaks between splits.
    questions = {example.id: question_key(example) for example in examples}
    split_by_question = {questions[name]: split for name, split in splits.items()}
    strata = defaultdict(list)
    for example in examples:
        strata[digest(example.lookup(stratify)) if stratify else ""].append(example.id)
    if stratify and all(example.lookup(stratify) is None for example in examples):
        raise PotatoEvalError(f"No example has the metadata {stratify!r} to stratify by.")

    seen, overall = 0, Counter[str]()
    for names in strata.values():
        for name in names:
            if questions[name] in split_by_question:
                splits.setdefault(name, split_by_question[questions[name]])
        have = Counter(splits[name] for name in names if name in splits)
        waiting = [name for name in names if name not in splits]
        if seed is not None:
            waiting.sort(key=lambda name: digest([seed, name]))
        size = len(waiting) + sum(have[split] for split in SPLITS)
        seen += size
        overall += have
        quotas = _quotas(ratios, size, have, len(waiting), _shortfalls(ratios, seen, overall))
        for question, copies in Counter(questions[name] for name in waiting).items():
            assigned = split_by_question[question] = next(split for split in SPLITS if quotas[split] > 0)
            quotas[assigned] -= copies
            overall[assigned] += copies
        splits.update({name: split_by_question[questions[name]] for name in waiting})
    return [
        dataclasses.replace(e, split=splits[e.id], metadata=with_split(e.metadata, splits[e.id]))
        for e in examples
        if e.id not in kept
    ]


def _shortfalls(ratios: Sequence[float], size: int, have: Counter[str]) -> dict[str, float]:
    """How many examples each split lacks to reach its share of `size`."""
    shares = zip(SPLITS, ratios, strict=True)
    return {split: size * ratio / sum(ratios) - have[split] for split, ratio in shares if ratio}


def _quotas(
    ratios: Sequence[float], size: int, have: Counter[str], count: int, overall: dict[str, float]
) -> Counter[str]:
    """How many of `count` new examples each split gets, to bring a stratum of `size` nearest the ratios.

    Rounding remainders go to the split that is furthest below its share of the whole dataset. Otherwise every
    small stratum would go entirely to train.
    """
    short = _shortfalls(ratios, size, have)
    quotas = Counter[str]()
    for _ in range(count):
        whole = [split for split in short if short[split] - quotas[split] >= 1 - 1e-9]
        partial = [split for split in short if short[split] > quotas[split]] or list(short)
        # Whole shortfalls are measured against the split's share, so an over-full test costs both others.
        if whole:
            name = min(whole, key=lambda split: (have[split] + quotas[split]) / (have[split] + short[split]))
        else:
            name = max(partial, key=lambda split: overall[split] - quotas[split])
        quotas[name] += 1
    return quotas
