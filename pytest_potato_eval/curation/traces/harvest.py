"""Which traces deserve a look: those that failed, scored low or were slow."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

RULES = ("error", "low_score", "slow")
"""The most pressing first."""
ANY_SCORE = "*"


@dataclass(frozen=True, kw_only=True)
class Harvest:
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
