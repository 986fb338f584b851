"""What one invocation asks for, on top of its suites' settings."""

from __future__ import annotations

import dataclasses
import re
from dataclasses import dataclass, field
from typing import Any

from pytest_potato_eval.datasets import parse_ref, select
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.runner.suite import Suite
from pytest_potato_eval.store import check_tag


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    datasets: tuple[str, ...] = ()
    baselines: tuple[str, ...] = ()
    tag: str | None = None
    splits: tuple[str, ...] = ()
    filters: tuple[str, ...] = ()
    strict: bool = False
    repeats: int | None = None
    concurrency: int | None = None
    early_stop: bool = False
    shard: tuple[int, int] | None = None
    resume: bool = False
    name: str = ""
    metadata: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.tag is not None:
            check_tag(self.tag)
        select([], filters=self.filters)  # Raises on a malformed filter.
        for name, count in (("repeats", self.repeats), ("concurrency", self.concurrency)):
            if count is not None and count < 1:
                raise PotatoEvalError(f"{name} must be 1 or more, not {count}.")
        if self.early_stop and self.shard:
            raise PotatoEvalError(
                "a shard gives no verdict, so it cannot stop early. Drop one of the two options."
            )
        self.dataset_refs()

    def dataset_refs(self) -> dict[str, str | None]:
        """The datasets that were named, each with the version asked for, if one was."""
        refs: dict[str, str | None] = {}
        for name, ref in map(parse_ref, self.datasets):
            if refs.setdefault(name, ref) != ref:
                raise PotatoEvalError(f"dataset {name!r} is named twice, at different versions.")
        return refs

    def apply(self, suite: Suite) -> Suite:
        return dataclasses.replace(
            suite,
            policy=dataclasses.replace(suite.policy, strict=self.strict),
            baselines=self.baselines or suite.baselines,
            splits=self.splits or suite.splits,
            filters=_narrow(suite.filters, self.filters),
            repeats=self.repeats or suite.repeats,
            concurrency=self.concurrency or suite.concurrency,
        )


def parse_shard(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"(\d+)/(\d+)", text.strip())
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise PotatoEvalError(f"a shard is I/N with I from 1 to N, such as 2/4, not {text!r}.")
    return int(match[1]), int(match[2])


def _narrow(own: tuple[str, ...], given: tuple[str, ...]) -> tuple[str, ...]:
    """Filters on one key are alternatives, so a given key replaces the suite's own and the rest add to it."""
    keys = {condition.partition("=")[0] for condition in given}
    return (*(condition for condition in own if condition.partition("=")[0] not in keys), *given)
