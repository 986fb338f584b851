"""What a voter is shown: two experiments' responses to one example, with nothing to tell whose they are."""

from __future__ import annotations

import random
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.improve.arena.votes import VIEWER, Vote
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.records import ExampleResult, Trial, now
from pytest_potato_eval.store import Store

# Fields in which an output tells of its maker, beside the response itself.
_TELLING = frozenset(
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
    """The repeat that stands for an example: the first in which the target did not fail."""
    return next((trial for trial in result.trials if not trial.error), None)


def blinded(outputs: Any) -> Any:
    """Less the fields that name a model or its cost, and a conversation's system prompt."""
    if isinstance(outputs, list):
        return [
            blinded(item) if isinstance(item, dict) and "role" in item else item
            for item in outputs
            if not (isinstance(item, dict) and item.get("role") in _INSTRUCTING_ROLES)
        ]
    if not isinstance(outputs, dict):
        return outputs
    kept = {key: value for key, value in outputs.items() if key not in _TELLING}
    if isinstance(kept.get("metadata"), dict):
        del kept["metadata"]
    return {
        key: blinded(value) if isinstance(value, list) else value for key, value in kept.items()
    } or outputs


def hidden_fields(*responses: Any) -> list[str]:
    """For all sides together, which gives none away. A field called `model` may have been the answer."""
    objects = [outputs for outputs in responses if isinstance(outputs, dict)]
    return sorted({key for outputs in objects for key in outputs.keys() - blinded(outputs).keys()})


def contested(store: Store, first: str, second: str) -> list[str]:
    """The examples that both experiments answered as the same question, and answered differently."""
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
    """One of the least voted examples that are new to the voter, with the sides drawn by lot."""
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
