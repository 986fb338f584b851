"""What one try of a test gave to other libraries, and the scores that this makes."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from pytest_potato_eval.errors import UnscorableError
from pytest_potato_eval.evaluators.functions import to_result
from pytest_potato_eval.records import PASSED, Score
from pytest_potato_eval.text import one_line

LIBRARY = "library"
"""The key of a score's metadata that names the library to which the test gave it."""

_MAY_BE_BAD = re.compile(
    "toxic|hallucinat|bias|harm(?!less)|unsafe|violat|leak|inject|jailbreak|refus|error|fail|wrong|incorrect|"
    "latency|duration|second|cost|price|token|distance|perplex|"
    "(?<![a-z])(ms|time|steps|turns|calls|retries|length|loss|risk|pii|wer|cer|mae|r?mse)(?![a-z])",
    re.IGNORECASE,
)


@dataclass
class LoggedScore:
    """All that was logged under one name. `higher_is_better` is None where the library does not say."""

    library: str
    higher_is_better: bool | None = None
    gate: bool = True
    is_asserted: bool = False
    """Whether a bad value fails an assert, so that `passed` has its misses."""
    values: list[float | None] = field(default_factory=list)
    comments: list[str] = field(default_factory=list)

    def add(self, value: Any, comment: Any = None) -> None:
        """Add a value. One that is not a number is no error, since the library took it."""
        try:
            self.values.append(to_result(value, "it").score)
        except UnscorableError:
            self.values.append(None)
            comment = f"{value!r} is not a score"
        if comment:
            self.comments.append(str(comment))

    def scores(self, name: str) -> Iterator[Score]:
        """The mean, unless some value is missing. None of it is a miss, since the test did not say so."""
        known = [value for value in self.values if value is not None]
        mean = math.fsum(known) / len(known) if known and len(known) == len(self.values) else None
        readings = {name: self.higher_is_better is not False}  # LangSmith's default.
        if self.higher_is_better is None and _MAY_BE_BAD.search(name):
            # A name is only a hint, so it adds a check and never takes one away.
            readings = {name: False, f"{name} (if higher is better)": True}
        comment = one_line("; ".join(self.comments), 1000)
        for key, higher_is_better in readings.items():
            metric = {
                "of": PASSED,
                "higher_is_better": higher_is_better,
                "gate": self.gate,
                "pass_at_is_default": not self.is_asserted,
                "pass_at": None,
                "min_effect": None,
            }
            yield Score(key=key, score=mean, comment=comment, metadata={LIBRARY: self.library}, metric=metric)


@dataclass
class Logged:
    """The part of a test's observations that other libraries fill in."""

    outputs: Any = None
    series: dict[str, LoggedScore] = field(default_factory=dict)
    library_outputs: Any = None
    answers: list[tuple[str, str]] = field(default_factory=list)
    """The question and the answer of each test case that DeepEval measured."""
    is_offline: bool = False
    """Whether LangSmith would track this try, but has no account to send it to."""

    def log_outputs(self, outputs: Any) -> None:
        """Take these for the test's outputs, unless it has given some to `potato_case`."""
        if self.outputs is None or self.outputs is self.library_outputs:
            self.outputs = outputs
        self.library_outputs = outputs
