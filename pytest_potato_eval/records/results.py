"""What one example produced in one run, and what its model calls used."""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pytest_potato_eval.jsonvalues import fields_of, refuse_unknown
from pytest_potato_eval.records.examples import Example

LARGEST_SCORE = 1e50
"""Beyond this, the sums of squares that statistics take could overflow."""


TALLY = "tally"
"""In a score's metadata: the labels or the counts from which a whole-run metric, such as F1, is computed."""

TURNS = "potato_turns"
"""In a score's metadata: by turn number, the score or None that the evaluator gave each turn."""

LEFT_OUT = "left_out"
"""In a score's metadata: the metric was not meant for this trial, so it has lost no score."""

NAMED = "named_scores"
"""In a score's metadata: the evaluator gave named scores, which stand beside this one, in place of one."""

MEASURED = "measured"
"""In a score's metadata: it may rest on the call's latency or cost, and not on the output alone."""

SCORE_BEFORE_TARGET = "score_before_target"
"""In a rescored score's metadata: what the same output scored before the target ran, where that differs."""

# An error's text is all that there is where an app raises a plain exception, or the first release stored it.
_RATE_LIMIT = re.compile(
    r"\w*(RateLimit|ResourceExhausted|Throttl|TooManyRequests)\w*(:|$)"
    r"|(Exception|RuntimeError|\w*(HTTP|API|Client|Status)\w*Error): "
    r".{0,200}(?i:rate.?limit|too many requests|(status|code|error|http)\W{1,4}429\b|(?<=: )429\b)"
)
# What a plain exception quotes may be the model's own reply, which must not decide. A provider's error may.
_QUOTED = re.compile(r"""(?<!\w)(['"])(?!429\b).*?(?<!\\)\1(?!\w)""")
_ERROR_BODY = re.compile(r"""['"](error|code|status|status_code)['"]\s*:|\brate_limit_(error|exceeded)""")
# Earlier releases stored an outage of our own model client without setting `outage`.
_STORED_MODEL_OUTAGE = re.compile(
    r"ModelError: (the \w+ endpoint (answered (40[1-48]|429|5\d\d)|timed out)|the connection to the)"
)


def reads_as_rate_limit(message: str) -> bool:
    """Whether an error's text, which starts with its class's name, tells of a rate limit."""
    if not _RATE_LIMIT.match(text := message[:1000]):
        return False
    is_plain = text.startswith(("Exception: ", "RuntimeError: ")) and not _ERROR_BODY.search(text)
    return not is_plain or _RATE_LIMIT.match(_QUOTED.sub("", text)) is not None


@dataclass(frozen=True, kw_only=True, slots=True)
class Failure:
    """A target or an evaluator raised. A failure is never a score."""

    message: str
    traceback: str = ""
    outage: bool = False
    """The exception was a rate limit, or a judge's endpoint being down."""

    @property
    def says_nothing_of_quality(self) -> bool:
        return (
            self.outage or reads_as_rate_limit(self.message) or bool(_STORED_MODEL_OUTAGE.match(self.message))
        )

    def to_json(self) -> dict[str, Any]:
        return {
            "message": self.message,
            "traceback": self.traceback,
            **({"outage": True} if self.outage else {}),
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Failure:
        refuse_unknown(data, fields_of(cls))
        return cls(**data)


@dataclass(frozen=True, kw_only=True, slots=True)
class ModelCall:
    """One answered request to a model. It holds no text of the request or the reply.

    Attributes:
        model: The model that answered, as the reply names it.
        input_tokens: All tokens of the prompt, cached ones included. None where the reply does not say.
        output_tokens: All tokens of the reply, thinking included.
        cost: US dollars, as if the call had been made. None where that is unknown.
        latency: The seconds that the call took when it was made.
        replayed: Whether it was answered from a recording, and so cost nothing this time.
        draw: Names the recorded reply. Two calls with one `draw` got the very same reply.
        reply: A hash of the id that the provider gave its reply, where it gave one. A cache repeats it.
    """

    model: str = ""
    input_tokens: int | None = None
    output_tokens: int | None = None
    cost: float | None = None
    latency: float | None = None
    replayed: bool = False
    draw: str = ""
    reply: str = ""

    @property
    def tokens(self) -> int | None:
        counts = [count for count in (self.input_tokens, self.output_tokens) if count is not None]
        return sum(counts) if counts else None

    def to_json(self) -> dict[str, Any]:
        values = ((f, getattr(self, f.name)) for f in dataclasses.fields(self))
        return {f.name: value for f, value in values if value is not f.default and value != ""}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> ModelCall:
        refuse_unknown(data, fields_of(cls))
        return cls(**data)


@dataclass(frozen=True, kw_only=True, slots=True)
class Score:
    """One metric's result for one trial. With neither `score` nor `error`, the metric did not apply."""

    key: str
    score: float | None = None
    value: Any = None
    comment: str = ""
    metadata: dict[str, Any] = field(default_factory=dict)
    error: Failure | None = None
    calls: tuple[ModelCall, ...] = ()
    """The model calls that the evaluator was seen to make."""
    metric: dict[str, Any] | None = None
    """For a named score, the settings of the metric that it makes. `of` says whose score it is."""

    @property
    def family(self) -> str:
        """The key of the suite's own metric that this score belongs to."""
        return str(self.metric["of"]) if self.metric else self.key

    def to_json(self) -> dict[str, Any]:
        data: dict[str, Any] = {"key": self.key, "score": self.score}
        if self.value is not None:
            data["value"] = self.value
        if self.comment:
            data["comment"] = self.comment
        if self.metadata:
            data["metadata"] = self.metadata
        if self.error:
            data["error"] = self.error.to_json()
        if self.calls:
            data["calls"] = [call.to_json() for call in self.calls]
        if self.metric:
            data["metric"] = self.metric
        return data

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Score:
        refuse_unknown(data, fields_of(cls))
        return cls(
            key=data["key"],
            score=data["score"],
            value=data.get("value"),
            comment=data.get("comment", ""),
            metadata=data.get("metadata") or {},
            error=Failure.from_json(data["error"]) if "error" in data else None,
            calls=tuple(map(ModelCall.from_json, data["calls"])) if "calls" in data else (),
            metric=data.get("metric"),
        )


@dataclass(frozen=True, kw_only=True, slots=True)
class Trial:
    """One call of the target, and its scores. When the target failed, every score carries the error too."""

    outputs: Any = None
    scores: tuple[Score, ...] = ()
    error: Failure | None = None
    latency: float | None = None
    tokens: float | None = None
    cost: float | None = None
    converted: bool = False
    """The target returned objects, and `outputs` is their JSON form: not what a user's evaluator saw."""
    output_type: str = ""
    """The type of those objects."""
    masked: tuple[str, ...] = ()
    """The environment variables whose values were taken out of this trial before it was stored."""
    calls: tuple[ModelCall, ...] = ()
    """The model calls that the target was seen to make, or else those that its output reports."""
    user_calls: tuple[ModelCall, ...] = ()
    """The model calls of a conversation's simulated user."""
    subtests: Subtests | None = None
    """Only a journal has these. An experiment has each subtest as an example of its own."""

    @property
    def is_untyped(self) -> bool:
        """Whether objects were stored without their type, in a form that only `compat.outputs` can read."""
        return self.converted and not self.output_type and self.outputs is not None

    def to_json(self) -> dict[str, Any]:
        data: dict[str, Any] = {"outputs": self.outputs, "scores": [s.to_json() for s in self.scores]}
        if self.error:
            data["error"] = self.error.to_json()
        for name in ("latency", "tokens", "cost"):
            if (value := getattr(self, name)) is not None:
                data[name] = value
        if self.converted:
            data["converted"] = True
        if self.output_type:
            data["output_type"] = self.output_type
        if self.masked:
            data["masked"] = list(self.masked)
        if self.calls:
            data["calls"] = [call.to_json() for call in self.calls]
        if self.user_calls:
            data["user_calls"] = [call.to_json() for call in self.user_calls]
        if self.subtests:
            results = [result.to_json() for result in self.subtests.results]
            data["subtests"] = {**self.subtests._asdict(), "results": results}
        return data

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Trial:
        refuse_unknown(data, fields_of(cls))
        return cls(
            outputs=data["outputs"],
            scores=tuple(map(Score.from_json, data["scores"])),
            error=Failure.from_json(data["error"]) if "error" in data else None,
            latency=data.get("latency"),
            tokens=data.get("tokens"),
            cost=data.get("cost"),
            converted=data.get("converted", False),
            output_type=data.get("output_type", ""),
            masked=tuple(data.get("masked", ())),
            calls=tuple(map(ModelCall.from_json, data["calls"])) if "calls" in data else (),
            user_calls=tuple(map(ModelCall.from_json, data["user_calls"])) if "user_calls" in data else (),
            subtests=Subtests.from_json(data["subtests"]) if "subtests" in data else None,
        )


class Subtests(NamedTuple):
    """The subtests that one call of a test reached.

    Attributes:
        results: Each subtest as an example, with its one trial.
        asserts_outside: Whether the test has asserts outside its subtests, which make it a case too.
        are_all: Whether the test's own body is known to have no others.
    """

    results: tuple[ExampleResult, ...]
    asserts_outside: bool
    are_all: bool

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Subtests:
        results = tuple(map(ExampleResult.from_json, data["results"]))
        return cls(results, data["asserts_outside"], data["are_all"])


@dataclass(frozen=True, kw_only=True, slots=True)
class ExampleResult:
    """An example with one trial a repeat. It holds the example, so an experiment outlives its dataset."""

    example: Example
    trials: tuple[Trial, ...]
    rescored: dict[str, tuple[Trial, ...]] = field(default_factory=dict)
    """By baseline id: that baseline's trials (less their outputs), scored by new or changed evaluators.

    A score that has only a comment could not be made, and the comment says why."""

    def scores(self, key: str) -> list[Score]:
        """One metric's results, in repeat order."""
        return [score for trial in self.trials for score in trial.scores if score.key == key]

    def model_calls(self) -> list[tuple[bool, ModelCall]]:
        """Every model call behind this result, each with whether an evaluator or a simulated user made it."""
        calls = [(False, call) for trial in self.trials for call in trial.calls]
        for trial in itertools.chain(self.trials, *self.rescored.values()):
            for made in (trial.user_calls, *[score.calls for score in trial.scores]):
                if made:
                    calls += [(True, call) for call in made]
        return calls

    def mean(self, key: str) -> float | None:
        """One metric's score, averaged over the repeats that have one."""
        values = [score.score for score in self.scores(key) if score.score is not None]
        return sum(values) / len(values) if values else None

    def to_json(self) -> dict[str, Any]:
        data = {"example": self.example.to_json(), "trials": [trial.to_json() for trial in self.trials]}
        if self.rescored:
            data["rescored"] = {ref: [t.to_json() for t in trials] for ref, trials in self.rescored.items()}
        return data

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> ExampleResult:
        refuse_unknown(data, fields_of(cls))
        refuse_unknown(data["example"], fields_of(Example))
        return cls(
            example=Example.from_json(data["example"]),
            trials=tuple(map(Trial.from_json, data["trials"])),
            rescored={ref: tuple(map(Trial.from_json, trials)) for ref, trials in data["rescored"].items()}
            if "rescored" in data
            else {},
        )


@dataclass(frozen=True, kw_only=True)
class Spending:
    """The calls of one model in one run, by the target or else by the evaluators.

    Attributes:
        calls: How many calls there were, the replayed ones included.
        tokens: Those of the calls that were really made.
        cost: The known cost of those, in US dollars.
        saved: The known cost of the replayed ones.
        unpriced: How many of the calls have no known cost.
    """

    model: str
    by_evaluators: bool = False
    calls: int = 0
    replayed: int = 0
    tokens: int = 0
    cost: float = 0.0
    saved: float = 0.0
    unpriced: int = 0


def spending_of(calls: Iterable[tuple[bool, ModelCall]]) -> tuple[Spending, ...]:
    """Add up calls, each given with whether an evaluator made it."""
    groups: dict[tuple[bool, str], list[ModelCall]] = {}
    for by_evaluators, call in calls:
        groups.setdefault((by_evaluators, call.model), []).append(call)
    return tuple(
        Spending(
            model=model,
            by_evaluators=by_evaluators,
            calls=len(own),
            replayed=sum(call.replayed for call in own),
            tokens=sum(call.tokens or 0 for call in own if not call.replayed),
            cost=round(sum(call.cost or 0.0 for call in own if not call.replayed), 10),
            saved=round(sum(call.cost or 0.0 for call in own if call.replayed), 10),
            unpriced=sum(call.cost is None for call in own),
        )
        for (by_evaluators, model), own in sorted(groups.items())
    )
