"""An experiment's summary: all that is known of a run without reading its results."""

from __future__ import annotations

import dataclasses
import enum
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timezone
from typing import Any, TypeVar

from pytest_potato_eval.jsonvalues import fields_of, refuse_unknown
from pytest_potato_eval.records.results import Spending

_Record = TypeVar("_Record")

_ADDED = {"added": True}
"""Marks a field that is stored only when it differs from its default."""

MEASURES = ("latency", "tokens", "cost")
"""Metrics read off the call of the target, not its outputs. Each is a field of `Trial`."""

PASSED = "passed"
"""The metric that is 1 where the target's asserts held, and 0 where one failed."""

RESCORED = "rescored"
"""The key in a rescored experiment's provenance that says when, and from what, it was made.

The rest of its provenance is that of the run that produced the outputs.
"""

LIVE = "live"
"""The key in an experiment's provenance that says that it was asked to make every call, and replay none."""

READING = "reading"
"""The key in an experiment's provenance that says which of `READINGS` its file got. None means no file."""

EARLIER, CURRENT = READINGS = ("earlier", "current")

FIXTURES = "fixtures"
"""The key in a run's provenance that says whether an example's repeats had "fresh" or "shared" fixtures."""

DEFINED_AT = "defined_at"
"""The key in a marked test's provenance that has its `file`, its `test` id there, `marks` and `baselines`.

A suite of several tests gives those of its first, and under `files` how many tests each of its files has.
"""

CASES = "cases"
"""The key in a marked test's provenance that has the other names of each case. `gate.identities` reads it."""

TESTS = "tests"
"""The key in a provenance that has a hash of the code of each of a suite's tests, by the test's name."""

SHARED_ANSWERS = "shared_answers"
"""The key in a test's provenance that lists each `fixture` that cases share, with its `cluster_by`."""

COMMAND = "command"
"""The key in a run's provenance that holds a random id, which the runs of one command share."""

OWN_SETTINGS = "own_settings"
"""The key in a run's provenance that holds `Suite.own_settings`, if there are any."""

WRITTEN_BY = "potato_eval"
"""The key in an experiment's provenance that holds the version of this package that wrote it."""

INLINE = "inline-"
"""It starts the version of a dataset that is given in code: as a list, or as a test's parameters."""


@dataclass(frozen=True, kw_only=True)
class MetricSpec:
    """How one evaluator's scores are read."""

    key: str
    evaluator: str = ""
    settings_digest: str = ""
    """A hash of the evaluator's declared settings. It is empty in experiments that Potato wrote."""
    version: str | None = field(default=None, metadata=_ADDED)
    """The user's own word on when the evaluator changed. It overrules the next two."""
    code_digest: str = field(default="", metadata=_ADDED)
    values_digest: str = field(default="", metadata=_ADDED)
    """Hashes of the project's code and values that the evaluator reaches. A plain built-in has none."""
    self_contained: bool = field(default=True, metadata=_ADDED)
    """Whether its scores are known to follow from its arguments alone."""
    revision: int = field(default=0, metadata=_ADDED)
    """For a built-in, the revision of the built-in evaluators."""
    pass_at: float | None = 0.5
    pass_at_is_default: bool = field(default=False, metadata=_ADDED)
    higher_is_better: bool = True
    min_effect: float | None = None
    min_mean: float | None = None
    max_mean: float | None = None
    gate: bool = True
    aggregate: str = field(default="mean", metadata=_ADDED)
    """The run's figure: mean, median, pNN, module:function, or a whole-run evaluator's name, such as f1."""
    label: str | None = field(default=None, metadata=_ADDED)
    """The one label that precision, recall or F1 measures."""
    of: str = field(default="", metadata=_ADDED)
    """For a named score, the key of the metric whose evaluator gave it."""

    def misses(self, score: float) -> bool:
        if self.pass_at is None:
            return False
        return score < self.pass_at if self.higher_is_better else score > self.pass_at


class EvaluatorChange(enum.Enum):
    """How a metric's evaluator differs from the one that scored a baseline."""

    NONE = enum.auto()
    NEW = enum.auto()
    """The baseline has no such metric."""
    DECLARED = enum.auto()
    """Its parameters or its version differ."""
    FIRST_VERSION = enum.auto()
    """It has been given a version, and shows no other change."""
    CODE = enum.auto()
    """The code or the values that it reaches differ."""
    REVISION = enum.auto()
    """It is a built-in, and another release scored the baseline."""
    UNKNOWN = enum.auto()
    """It runs a user's code, and the baseline has no hash of that code to compare."""

    @property
    def is_declared(self) -> bool:
        return self.name in ("NEW", "DECLARED", "FIRST_VERSION")

    @property
    def keeps_stored_scores(self) -> bool:
        """Whether the baseline's own scores stand wherever its outputs were not scored again."""
        return self.name not in ("NEW", "DECLARED", "CODE")


@dataclass(frozen=True, kw_only=True)
class GatePolicy:
    """What fails a run."""

    confidence: float = 0.95
    correction: str = "joint"
    min_effect: float = 0.0
    max_error_rate: float = 0.0
    must_pass: tuple[str, ...] = ()
    slice_by: tuple[str, ...] = ()
    cluster_by: str | None = None
    seed: int = 0
    strict: bool = False
    rule_out: float | None = field(default=None, metadata=_ADDED)
    max_broken: int | None = field(default=None, metadata=_ADDED)
    resample: str | None = field(default=None, metadata=_ADDED)
    new_examples: str | None = field(default=None, metadata=_ADDED)
    """Where these two are None, the default depends on the baseline. `gate.method` has it."""
    must_pass_at_least: int | None = field(default=None, metadata=_ADDED)
    must_pass_may_miss: int = field(default=0, metadata=_ADDED)
    """How many repeats a must_pass example may fail, which follows from the last setting and the repeats."""


@dataclass(frozen=True, kw_only=True)
class BaselineRef:
    """A baseline as it was asked for (a tag or an id), and the experiment that this named at the time."""

    ref: str
    experiment_id: str


@dataclass(frozen=True, kw_only=True)
class Aggregate:
    """One metric over a whole run, with the interval of its mean."""

    n: int
    errors: int = 0
    mean: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """One immutable run of a suite. Its tags are kept apart, since they move."""

    id: str
    suite: str
    name: str = ""
    dataset: str
    dataset_version: str
    created_at: str
    metrics: tuple[MetricSpec, ...]
    policy: GatePolicy = GatePolicy()
    baselines: tuple[BaselineRef, ...] = ()
    repeats: int = 1
    max_repeats: int = field(default=0, metadata=_ADDED)
    """With `repeats: auto`, the most rounds that the run could take. `repeats` is then how many it took."""
    share: float = field(default=1.0, metadata=_ADDED)
    """Its part of its command's false-alarm rate. Until all the suites end, the least that it may get."""
    splits: tuple[str, ...] = ()
    filters: tuple[str, ...] = ()
    shard: tuple[int, int] | None = None
    suite_digest: str = ""
    """Runs with one digest asked the same questions of the same suite, so they may be joined."""
    planned_count: int = 0
    example_count: int = 0
    complete: bool = False
    stopped_early: bool = False
    problems: tuple[str, ...] = ()
    """What went wrong outside targets and evaluators, such as a crashed worker. Each fails the gate."""
    duration: float = 0.0
    aggregates: dict[str, Aggregate] = field(default_factory=dict)
    spending: tuple[Spending, ...] = field(default=(), metadata=_ADDED)
    passed: bool | None = None
    """The gate's verdict when the run ended. None where it gave none, as for a shard."""
    provenance: dict[str, Any] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)

    @property
    def written_by(self) -> str | None:
        """The version that wrote it. Versions before 0.2.0 did not record that, and nor does Potato."""
        return self.provenance.get(WRITTEN_BY)

    def shared_fixtures_unlike(self, other: Experiment) -> bool:
        """Whether this run's repeats may have shared function-scoped fixtures, and the other's did not."""
        own = self.provenance.get(FIXTURES, "" if self.written_by else "shared")
        return own == "shared" and self.repeats > 1 and other.provenance.get(FIXTURES) == "fresh"

    def has_other_asserts_than(self, earlier: Experiment) -> bool:
        """Whether the code of a test that both runs have was edited."""
        now, then = self.provenance.get(TESTS, {}), earlier.provenance.get(TESTS, {})
        if now and then:
            both = (({*now[name]}, {*then[name]}) for name in now.keys() & then.keys())
            return any(new - old and old - new for new, old in both)  # Files may have tests of one name.
        code = earlier.provenance.get("test")
        is_among_them = code and any(code.startswith(tuple(hashes)) for hashes in now.values())
        return code != self.provenance.get("test") and not is_among_them

    @property
    def is_rescored(self) -> bool:
        """Whether it scored an earlier run's outputs, and so says nothing of the app at its own time."""
        return RESCORED in self.provenance

    @property
    def may_be_earlier(self) -> bool:
        """Whether it may need `compat`. A rescore or a merge has the examples and `READING` of its source."""
        is_new_import = self.written_by and "imported" in self.provenance
        return self.provenance.get(READING, EARLIER) == EARLIER and not is_new_import

    @property
    def unhashed_metrics(self) -> list[MetricSpec]:
        """Those stored before code had a hash of its own. Only `compat` can make their `settings_digest`."""
        metrics = self.metrics if self.may_be_earlier else ()
        return [own for own in metrics if own.settings_digest and not (own.code_digest or own.revision)]

    def change_of(self, metric: MetricSpec) -> EvaluatorChange:
        """How the metric's evaluator differs from the one that scored this run."""
        own = next((own for own in self.metrics if own.key == metric.key), None)
        if own is None:
            return EvaluatorChange.NEW
        if metric.code_digest and own.evaluator == metric.evaluator and own in self.unhashed_metrics:
            return EvaluatorChange.UNKNOWN if metric.version is None else EvaluatorChange.FIRST_VERSION
        if own.settings_digest != metric.settings_digest:
            return EvaluatorChange.DECLARED
        is_same = (own.code_digest, own.values_digest) == (metric.code_digest, metric.values_digest)
        if metric.version is None:
            if not is_same:
                return EvaluatorChange.CODE
        elif own.version != metric.version:
            is_first = own.version is None and is_same
            return EvaluatorChange.FIRST_VERSION if is_first else EvaluatorChange.DECLARED
        return EvaluatorChange.NONE if own.revision == metric.revision else EvaluatorChange.REVISION

    def to_json(self) -> dict[str, Any]:
        data = _without_unused(Experiment, dataclasses.asdict(self))
        data["policy"] = _without_unused(GatePolicy, data["policy"])
        data["metrics"] = [_without_unused(MetricSpec, metric) for metric in data["metrics"]]
        return data

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Experiment:
        nested = {
            "metrics": [_build(MetricSpec, metric) for metric in data["metrics"]],
            "policy": _build(GatePolicy, data["policy"]),
            "baselines": [_build(BaselineRef, baseline) for baseline in data["baselines"]],
            "spending": [_build(Spending, spent) for spent in data.get("spending", ())],
            "aggregates": {key: _build(Aggregate, value) for key, value in data["aggregates"].items()},
        }
        return _build(cls, {**data, **nested})


def _without_unused(record: Any, data: Mapping[str, Any]) -> dict[str, Any]:
    """An added field is written only when it is used, so that a run that is saved again does not change."""
    unused = {
        f.name for f in dataclasses.fields(record) if f.metadata == _ADDED and data[f.name] == f.default
    }
    return {name: value for name, value in data.items() if name not in unused}


def _build(record: type[_Record], data: Mapping[str, Any]) -> _Record:
    refuse_unknown(data, fields_of(record))
    return record(**{key: tuple(value) if isinstance(value, list) else value for key, value in data.items()})


def new_experiment_id() -> str:
    """An id that sorts by time and, through 40 random bits, does not collide between machines."""
    return f"{datetime.now(timezone.utc):%Y%m%d-%H%M%S}-{secrets.token_hex(5)}"


def now() -> str:
    """UTC in ISO 8601, which sorts as text."""
    return datetime.now(timezone.utc).isoformat(timespec="milliseconds")
