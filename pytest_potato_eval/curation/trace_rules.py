"""The automation rules in potato.yaml, which traces each applies to, and the record of what they did.

That record is also what keeps them from doing it twice.
"""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from pytest_potato_eval.config import Config
from pytest_potato_eval.curation.traces.inbox import Arrivals
from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.evaluators.toolkit.answers import ABSENT, lookup
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.records import Example
from pytest_potato_eval.store import Store
from pytest_potato_eval.store.names import check_name
from pytest_potato_eval.text import as_text

Json = dict[str, Any]

_NESTED_FIELDS = ("inputs", "outputs", "errors", "scores", "metadata")
_PLAIN_FIELDS = ("id", "status", "source", "name", "started_at", "latency", "spans", "partial")
_ORDERS = {"lt": operator.lt, "lte": operator.le, "gt": operator.gt, "gte": operator.ge}
# The keys that each type of action takes. The first is required, except by add_to_queue.
_ACTION_KEYS = {
    "add_to_queue": ("priority", "reason"),
    "add_to_dataset": ("dataset",),
    "run_evaluator": ("evaluator", "params", "key"),
}

_OUTCOMES = "automation-outcomes"
_FIELDS = "automation-fields"


@dataclass(frozen=True, kw_only=True)
class TraceRule:
    name: str
    when: list[Json]
    actions: list[Json]
    sample_rate: float = 1

    def applies_to(self, trace: Example) -> bool:
        is_sampled = int(digest([trace.id, self.name]), 16) < self.sample_rate * 16**16
        return is_sampled and all(_holds(test, field_of(trace, test["field"])) for test in self.when)


def is_enabled(config: Config) -> bool:
    section = config.section("automation")
    return bool(section.get("enabled", "rules" in section))


def configured_rules(config: Config) -> list[TraceRule]:
    """The rules in order, whether or not they are enabled. This checks what the schema cannot."""
    rules: dict[str, TraceRule] = {}
    for index, given in enumerate(config.section("automation").get("rules", [])):
        when = given.get("when", [])
        rule = TraceRule(**given | {"when": when if isinstance(when, list) else [when]})
        try:
            if rules.setdefault(rule.name, rule) is not rule:
                raise PotatoEvalError(f"two rules are called {rule.name!r}.")
            for test in rule.when:
                _check_test(test)
            for action in rule.actions:
                _check_action(action)
            if len({(one["type"], target_of(one)) for one in rule.actions}) < len(rule.actions):
                raise PotatoEvalError("it has an action twice. Give a repeated evaluator another `key`.")
        except PotatoEvalError as error:
            raise PotatoEvalError(f"{config.path}: automation.rules[{index}]: {error}") from None
    return list(rules.values())


def target_of(action: Mapping[str, Any]) -> str:
    """The dataset or the score that an action writes, which tells it from others of its type."""
    return str(action.get("dataset") or action.get("key") or action.get("evaluator", "").split(":")[-1])


def field_of(trace: Example, path: str) -> Any:
    """The value at a dotted path, or ABSENT."""
    facts = trace.metadata
    status = "error" if facts["errors"] else "ok"
    own = {"id": trace.id, "inputs": trace.inputs, "metadata": facts, "status": status}
    return lookup({"partial": False} | facts | own, path)


def _holds(test: Json, value: Any) -> bool:
    if value is ABSENT or value is None:
        return test.keys() == {"field", "exists"} and not test["exists"]
    return all(_compare(name, value, wanted) for name, wanted in test.items() if name != "field")


def _compare(name: str, value: Any, wanted: Any) -> bool:
    if name == "exists":
        return bool(wanted) == (value not in ("", [], {}))
    if name == "contains":
        return _contains(value, as_text(wanted).casefold())
    if name in _ORDERS:
        return isinstance(value, int | float) and bool(_ORDERS[name](value, wanted))
    return value in (wanted if name == "in" else [wanted])


def _contains(value: Any, text: str) -> bool:
    if isinstance(value, dict | list):
        return any(_contains(item, text) for item in (value.values() if isinstance(value, dict) else value))
    return value is not None and text in as_text(value).casefold()


def _check_test(test: Json) -> None:
    field = test["field"]
    if field not in _PLAIN_FIELDS and (head := field.partition(".")[0]) not in _NESTED_FIELDS:
        hint = did_you_mean(head, _NESTED_FIELDS + _PLAIN_FIELDS)
        raise PotatoEvalError(f"a trace has no field {field!r}.{hint}")
    if len(test) == 1:
        raise PotatoEvalError(f"{field} needs one of equals, in, contains, exists, lt, lte, gt and gte.")
    if field == "status" and not any(_holds(test, status) for status in ("error", "ok")):
        raise PotatoEvalError("status is `error` or `ok`, so this condition can never hold.")


def _check_action(action: Json) -> None:
    kind, keys = action["type"], _ACTION_KEYS[action["type"]]
    if extra := sorted(action.keys() - {"type", *keys}):
        raise PotatoEvalError(f"{kind} takes no {extra[0]!r}.{did_you_mean(extra[0], keys)}")
    if kind != "add_to_queue" and keys[0] not in action:
        raise PotatoEvalError(f"{kind} needs `{keys[0]}`.")
    if kind == "add_to_dataset":
        check_name(action["dataset"], "a dataset's name")


def key_of(outcome: Mapping[str, Any]) -> tuple[str, ...]:
    return tuple(outcome[name] for name in ("trace_id", "rule", "action", "target"))


def stored_outcomes(store: Store) -> list[Json]:
    """The last outcome of each action on each trace, oldest first."""
    return store.collections.read(_OUTCOMES)


def put_outcomes(store: Store, outcomes: Iterable[Json]) -> None:
    if new := {key_of(outcome): outcome for outcome in outcomes}:
        with store.collections.edit(_OUTCOMES) as rows:
            rows[:] = [*(row for row in rows if key_of(row) not in new), *new.values()]


def keep_outcomes(store: Store, traces: Collection[str]) -> None:
    with store.collections.edit(_OUTCOMES) as rows:
        rows[:] = [row for row in rows if row["trace_id"] in traces]


def note_fields(store: Store, found: Mapping[str, bool]) -> None:
    """Remember whether any trace has had each tested field. One that none has had may be misspelt."""
    with store.collections.edit(_FIELDS) as rows:
        seen = {row["field"] for row in rows if row["seen"]}
        rows[:] = [{"field": field, "seen": is_found or field in seen} for field, is_found in found.items()]


def queued(store: Store) -> dict[str, Json]:
    """For each trace that a rule has queued, the outcome with the highest priority."""
    rows = (row for row in stored_outcomes(store) if "priority" in row)
    return {row["trace_id"]: row for row in sorted(rows, key=lambda row: row["priority"])}


def status(project: Project) -> Json:
    store = project.store
    outcomes = stored_outcomes(store)
    fired = Counter(rule for rule, _ in {(row["rule"], row["trace_id"]) for row in outcomes})
    failed = Counter(row["rule"] for row in outcomes if row["status"] == "error")
    unseen = {row["field"] for row in store.collections.read(_FIELDS) if not row["seen"]}
    return {
        "enabled": is_enabled(project.config),
        "pending": len(Arrivals(store, "pending").read()),
        "rules": [
            vars(rule)
            | {
                "fired": fired[rule.name],
                "failed": failed[rule.name],
                "unseen_fields": sorted(unseen.intersection(test["field"] for test in rule.when)),
            }
            for rule in configured_rules(project.config)
        ],
    }
