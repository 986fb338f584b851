"""Bouts: choosing two experiments' anonymised responses to one example for a person to vote on, and turning
the votes into preference pairs to train on.
"""

from __future__ import annotations

import random
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.improve.arena.votes import VIEWER, Vote
from pytest_potato_eval.improve.training import TEST, leak_warnings
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.records import Example, ExampleResult, Trial, now
from pytest_potato_eval.store import Store

# Output fields that could reveal which system produced a response.
_IDENTIFYING_FIELDS = frozenset(
    {"model", "model_name", "model_id", "model_version", "provider", "system_fingerprint", "prompt_version"}
    | {"usage", "usage_metadata", "response_metadata", "tokens", "cost", "latency"}
)
_INSTRUCTING_ROLES = ("system", "developer")


class Bout(NamedTuple):
    left: str
    right: str
    item: str
    voter: str
    remaining: int
    """The examples that this voter has left for the pair, this one included."""

    def vote(self, winner: str) -> Vote:
        return Vote(self.left, self.right, winner, self.item, self.voter, VIEWER, now())


def answered(result: ExampleResult) -> Trial | None:
    """The first repeat in which the target did not fail, if any."""
    return next((trial for trial in result.trials if not trial.error), None)


def blinded(outputs: Any) -> Any:
    """The outputs without system prompts, or fields that identify a model or its cost."""
    if isinstance(outputs, list):
        return [
            blinded(item) if isinstance(item, dict) and "role" in item else item
            for item in outputs
            if not (isinstance(item, dict) and item.get("role") in _INSTRUCTING_ROLES)
        ]
    if not isinstance(outputs, dict):
        return outputs
    kept = {key: value for key, value in outputs.items() if key not in _IDENTIFYING_FIELDS}
    if isinstance(kept.get("metadata"), dict):
        del kept["metadata"]
    return {
        key: blinded(value) if isinstance(value, list) else value for key, value in kept.items()
    } or outputs


def hidden_fields(*responses: Any) -> list[str]:
    """The fields that `blinded` removed. One list covers both sides, so that it reveals neither."""
    objects = [outputs for outputs in responses if isinstance(outputs, dict)]
    return sorted({key for outputs in objects for key in outputs.keys() - blinded(outputs).keys()})


def contested(store: Store, first: str, second: str) -> list[str]:
    """The ids of examples that are identical in both experiments but got different responses."""
    if first == second:
        raise PotatoEvalError("Choose two different experiments.")
    theirs = {item: (question, answer) for item, question, answer in _digests(store, second)}
    return [
        item
        for item, question, answer in _digests(store, first)
        if item in theirs and theirs[item][0] == question and theirs[item][1] != answer
    ]


def draw(
    pair: tuple[str, str], items: Sequence[str], votes: Iterable[Vote], voter: str, rng: random.Random
) -> Bout | None:
    """Pick one of the least-voted examples that the voter has not seen, and assign sides at random."""
    on_pair = [vote for vote in votes if set(vote.pair) == set(pair)]
    done = {vote.item for vote in on_pair if vote.voter == voter}
    if not (waiting := [item for item in items if item not in done]):
        return None
    counts = Counter(vote.item for vote in on_pair)
    fewest = min(counts[item] for item in waiting)
    left, right = rng.sample(pair, 2)
    return Bout(
        left, right, rng.choice([item for item in waiting if counts[item] == fewest]), voter, len(waiting)
    )


def _digests(store: Store, experiment_id: str) -> Iterator[tuple[str, str, str]]:
    for result in store.experiments.results(experiment_id):
        if trial := answered(result):
            yield result.example.id, result.example.fingerprint(), digest(blinded(trial.outputs))


@dataclass(frozen=True)
class Preferences:
    rows: list[dict[str, Any]]
    skipped: Counter[str]
    """How many matches gave no row, by reason."""
    warnings: list[str]


def preferences(store: Store, votes: Iterable[Vote]) -> Preferences:
    """Build one row for each pair of responses where the votes favour one of them."""
    leads: dict[tuple[str, str, str], float] = {}
    for vote in votes:
        key = (*vote.pair, vote.item)
        leads[key] = leads.get(key, 0) + vote.first_share - 0.5
    responses = _responses(store, {(name, item) for *pair, item in leads for name in pair})
    rows, skipped, from_test = [], Counter[str](), 0
    for (first, second, item), lead in leads.items():
        if (first, item) not in responses or (second, item) not in responses:
            skipped["the responses are not in the store"] += 1
            continue
        winner, loser = (first, second) if lead > 0 else (second, first)
        (example, chosen), (other, rejected) = responses[winner, item], responses[loser, item]
        if example.fingerprint() != other.fingerprint():
            skipped["the example was edited between the runs"] += 1
        elif not lead or chosen == rejected:
            skipped["a tie"] += 1
        else:
            rows.append({"prompt": example.inputs, "chosen": chosen, "rejected": rejected})
            from_test += example.split == TEST
    return Preferences(rows, skipped, leak_warnings(from_test, "row"))


def _responses(store: Store, wanted: set[tuple[str, str]]) -> dict[tuple[str, str], tuple[Example, Any]]:
    stored = {experiment.id for experiment in store.experiments.list()}
    return {
        (name, result.example.id): (result.example, trial.outputs)
        for name in stored & {name for name, _ in wanted}
        for result in store.experiments.results(name)
        if (name, result.example.id) in wanted and (trial := answered(result))
    }
