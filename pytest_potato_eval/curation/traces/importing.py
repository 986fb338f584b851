"""Turning spans into examples, and selecting the traces that failed, scored low or were slow."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pytest_potato_eval.curation.traces.assembly import assemble, unread_links
from pytest_potato_eval.curation.traces.spans import TraceSpan, by_trace, place
from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.records import Example
from pytest_potato_eval.text import plural, some

RULES = ("error", "low_score", "slow")
"""In order of priority, highest first."""
ANY_SCORE = "*"


@dataclass(frozen=True, kw_only=True)
class Harvest:
    """Rules for selecting traces. It is false if no rule is set."""

    errors: bool = False
    score_below: Mapping[str, float] = field(default_factory=dict)
    slower_than: float | None = None

    def __bool__(self) -> bool:
        return self.errors or bool(self.score_below) or self.slower_than is not None

    def rule(self, facts: Mapping[str, Any]) -> str | None:
        """The first rule that a trace meets, going by its `errors`, `scores` and `latency`."""
        limits = self.score_below
        scores = facts.get("scores", {}).items()
        met = (
            self.errors and facts.get("errors"),
            any(score < limits.get(name, limits.get(ANY_SCORE, score)) for name, score in scores),
            self.slower_than is not None and facts.get("latency", 0) > self.slower_than,
        )
        return next((rule for rule, is_met in zip(RULES, met, strict=True) if is_met), None)


@dataclass
class Traces:
    examples: list[Example] = field(default_factory=list)
    taskless: list[str] = field(default_factory=list)
    """The ids of traces that record no input."""
    strays: list[str] = field(default_factory=list)
    """The ids of spans that belong to no trace in the files."""
    warnings: list[str] = field(default_factory=list)
    """What could not be read, each with the traces that it concerns."""


def examples_of(spans: Iterable[TraceSpan]) -> Traces:
    placed, strays = place(spans)
    traces = Traces(strays=sorted({span.id for span in strays}))
    warned: dict[str, list[str]] = {}
    for trace, records in by_trace(placed).items():
        if example := assemble(trace, records):
            traces.examples.append(example)
        else:
            traces.taskless.append(trace)
        for warning in example.metadata.get("warnings", ()) if example else unread_links(records):
            warned.setdefault(warning, []).append(trace)
    traces.warnings = [f"{plural(len(ids), 'trace')} ({some(ids)}): {text}" for text, ids in warned.items()]
    return traces


def harvested(examples: list[Example], harvest: Harvest) -> list[Example]:
    """The examples that meet a rule, each with its `harvestRule`. All of them, if there is no rule."""
    if not harvest:
        return examples
    known = {name for example in examples for name in example.metadata["scores"]}
    # With another rule to go by, a file in which nothing was scored is no mistake.
    if known or not (harvest.errors or harvest.slower_than is not None):
        for name in harvest.score_below:
            if name not in known and not (name == ANY_SCORE and known):
                which = "" if name == ANY_SCORE else f" named {name!r}"
                raise PotatoEvalError(f"No trace has a score{which}.{did_you_mean(name, known)}")
    return [
        dataclasses.replace(example, metadata={**example.metadata, "harvestRule": rule})
        for example in examples
        if (rule := harvest.rule(example.metadata))
    ]


def as_reference(example: Example) -> Example:
    return dataclasses.replace(example, reference_outputs=example.metadata["outputs"])
