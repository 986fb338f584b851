"""Looking after ingested traces: carrying out the rules' actions on new ones, and removing old ones.

A trace stays pending until its outcomes are stored, so a crash only puts the work off. Evaluators run
outside the store's lock, so a slow judge holds up no delivery.
"""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import datetime

from pytest_potato_eval.config import Config
from pytest_potato_eval.curation import trace_rules
from pytest_potato_eval.curation.curating import examples_by_id, put_examples
from pytest_potato_eval.curation.queue import Queue
from pytest_potato_eval.curation.trace_rules import Json, TraceRule, field_of, is_enabled, key_of, target_of
from pytest_potato_eval.curation.traces import inbox
from pytest_potato_eval.curation.traces.inbox import Arrivals, listed_traces, trace_examples
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.evaluators.toolkit.answers import ABSENT
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.masking import masked
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.records import Example, Trial, now
from pytest_potato_eval.runner.scoring import Scorer
from pytest_potato_eval.runner.suite import Suite, build_suite
from pytest_potato_eval.text import one_line, plural

_PARTIAL_SECONDS = 300  # How long a trace with missing spans waits for them.
_QUEUE_PRIORITY = 4  # Just above the priority of a trace with an error.
_EVALUATOR_SECONDS = 300
_EVALUATOR_THREADS = 4
_SCORES_PER_SAVE = 100

_SETTLE_SECONDS = 5
_LONGEST_BURST = 12  # In multiples of settle_seconds. Steady traffic never pauses, so it is cut here.


class Automation:
    """A project's enabled rules, with their evaluators built. A mistake in them is raised here."""

    def __init__(self, project: Project) -> None:
        self.store, self._project = project.store, project
        self.rules = trace_rules.configured_rules(project.config) if is_enabled(project.config) else []
        self.pending = Arrivals(project.store, "pending")
        self._suites = {
            (rule.name, target_of(action)): self._suite(rule, action)
            for rule in self.rules
            for action in rule.actions
            if action["type"] == "run_evaluator"
        }

    def act(self, *, quiet_for: float = 0, wait_for_spans: bool = True) -> list[Json]:
        """Act on the pending traces that last arrived `quiet_for` seconds ago, and return the outcomes."""
        import filelock

        if not self.rules:
            self.pending.forget(self.pending.read())
            return []
        with filelock.FileLock(self.store.scratch("arrivals") / "acting.lock"):
            with self.store.lock():  # No delivery is half written while this is held.
                pending, started = self.pending.read(), time.time()
                listed = {row["id"]: row for row in listed_traces(self.store) if not row.get("waiting")}
            due = {
                trace: at
                for trace, at in pending.items()
                if abs(started - at)
                >= (
                    _PARTIAL_SECONDS if wait_for_spans and listed.get(trace, {}).get("partial") else quiet_for
                )
            }
            traces = trace_examples(self.store, [trace for trace in due if trace in listed])
            made = _Batch(self, traces).run() if traces else []
            self.pending.forget(due)
        return made

    def score(self, rule: str, key: str, trace: Example) -> Json:
        """Run one of the rules' evaluators, and return the fields of its outcome."""
        suite, outputs = self._suites[rule, key], trace.metadata["outputs"]
        trial = Trial(outputs=outputs, latency=trace.metadata.get("latency"))
        scores = Scorer(suite).score(trace, 0, suite.metrics, trial, outputs)
        if error := next((score.error for score in scores if score.error), None):
            return _failed(error.message)
        found = {score.key: score.score for score in scores if score.score is not None}
        return {"scores": found, "detail": one_line(masked(scores[0].comment), 500)}

    def _suite(self, rule: TraceRule, action: Json) -> Suite:
        entry = {"name": action["evaluator"], "params": action.get("params", {}), "key": target_of(action)}
        config = self._project.config
        return build_suite(
            rule.name,
            {"evaluators": [entry], "timeout": _EVALUATOR_SECONDS},
            source=f"{config.path}: automation rule {rule.name!r}: ",
            root=config.root,
            models=self._project.models,
        )


class _Batch:
    """One pass of the rules over some traces. It makes at most one version of each dataset."""

    def __init__(self, automation: Automation, traces: Sequence[Example]) -> None:
        self._automation, self._store = automation, automation.store
        self._traces = {trace.id: trace for trace in traces}
        stored = trace_rules.stored_outcomes(self._store)
        self._done = {key_of(row): row for row in stored if row["status"] == "ok"}
        self._made: list[Json] = []
        self._additions: dict[str, list[Json]] = {}

    def run(self) -> list[Json]:
        found: dict[str, bool] = {}
        for rule in self._automation.rules:
            for field in (test["field"] for test in rule.when):
                found[field] = any(field_of(trace, field) is not ABSENT for trace in self._traces.values())
            matching = [trace for trace in self._traces.values() if rule.applies_to(trace)]
            for action in rule.actions:
                self._take(rule, action, matching)
        for dataset, due in self._additions.items():
            self._add(dataset, due)
        trace_rules.note_fields(self._store, found)
        return self._made

    def _take(self, rule: TraceRule, action: Json, traces: Sequence[Example]) -> None:
        """Take an action on each trace, unless it has succeeded on the same content already."""
        kind, target, due = action["type"], target_of(action), []
        for trace in traces:
            content = digest([trace.inputs, trace.metadata["outputs"], trace.metadata["errors"]])
            row = {"trace_id": trace.id, "rule": rule.name, "action": kind, "target": target}
            done = self._done.get(key_of(row))
            if done and (done["content"] == content or kind == "add_to_queue"):
                self._keep_scores(done)
            else:
                due.append(row | {"content": content})
        if kind == "add_to_queue":
            priority, reason = action.get("priority", _QUEUE_PRIORITY), action.get("reason", rule.name)
            self._record([row | {"priority": priority, "detail": reason} for row in due])
        elif kind == "run_evaluator":
            with ThreadPoolExecutor(_EVALUATOR_THREADS) as pool:
                for start in range(0, len(due), _SCORES_PER_SAVE):
                    self._record(list(pool.map(self._score, due[start : start + _SCORES_PER_SAVE])))
        elif due:
            self._additions.setdefault(target, []).extend(due)

    def _score(self, row: Json) -> Json:
        return row | self._automation.score(row["rule"], row["target"], self._traces[row["trace_id"]])

    def _keep_scores(self, outcome: Json) -> None:
        if scores := outcome.get("scores"):
            trace = self._traces[outcome["trace_id"]]
            facts = trace.metadata | {"scores": trace.metadata["scores"] | scores}
            self._traces[trace.id] = replace(trace, metadata=facts)

    def _add(self, dataset: str, due: list[Json]) -> None:
        """Add traces with no reference: what production answered may be the very failure."""
        try:
            with self._store.lock():
                results = self._put(dataset, due)
        except (PotatoEvalError, OSError) as error:
            results = {row["trace_id"]: _failed(str(error)) for row in due}
        self._record([row | results[row["trace_id"]] for row in due])

    def _put(self, dataset: str, due: list[Json]) -> dict[str, Json]:
        present = {n: e.metadata.get("harvestRule") for n, e in examples_by_id(self._store, dataset).items()}
        removed = {row["trace_id"] for row in due if key_of(row) in self._done} - present.keys()
        results = {trace: {"detail": "It was removed from the dataset, and stays out."} for trace in removed}
        if ids := list(dict.fromkeys(row["trace_id"] for row in due if row["trace_id"] not in removed)):
            note = f"automation: {plural(len(ids), 'trace')}"
            traces = [
                replace(one, metadata={"harvestRule": present.get(one.id) or "automation", **one.metadata})
                for one in (self._traces[trace] for trace in ids)
            ]
            curated = put_examples(self._store, dataset, traces, note)
            results |= dict.fromkeys(ids, {"detail": curated.version.version_id})  # noqa: RUF024
            results |= dict.fromkeys(curated.clashes, _failed("The dataset has other inputs under this id."))
        return results

    def _record(self, rows: list[Json]) -> None:
        rows = [{"at": now(), "status": "ok"} | row for row in rows]
        trace_rules.put_outcomes(self._store, rows)
        self._made += rows
        for row in rows:
            self._keep_scores(row)


def _failed(message: str) -> Json:
    return {"status": "error", "detail": one_line(masked(message), 500)}


def start_worker(automation: Automation, config: Config) -> None:
    """Start a thread that acts on pending traces, even those a crash left, after each burst of deliveries."""
    settle = config.section("automation").get("settle_seconds", _SETTLE_SECONDS)
    threading.Thread(target=_work, args=(automation, settle), name="automation", daemon=True).start()


def _work(automation: Automation, settle: float) -> None:
    last_pass = time.monotonic()
    while True:
        time.sleep(settle / 2)
        try:
            if not (times := automation.pending.read().values()):
                last_pass = time.monotonic()
            elif (
                time.time() - max(times) >= settle or time.monotonic() - last_pass >= _LONGEST_BURST * settle
            ):
                automation.act(quiet_for=settle)
                last_pass = time.monotonic()
        except Exception:
            logging.getLogger(__name__).exception("The automation rules failed, and will be tried again.")
            time.sleep(_LONGEST_BURST * settle)


def prune_traces(project: Project, days: float, *, dry_run: bool) -> tuple[int, int]:
    """Remove the traces that have not changed for `days`. Return how many went, and how many were spared."""
    store, cutoff = project.store, time.time() - days * 24 * 3600
    if not listed_traces(store):
        return 0, 0
    with store.lock():
        received = {row["id"]: row["received_at"] for row in listed_traces(store)}
        changed = Arrivals(store, "changed").read()
        old = {
            trace
            for trace, at in received.items()
            if changed.get(trace, datetime.fromisoformat(at).timestamp()) <= cutoff
        }
        queue = Queue(project)
        needed = {label.item for label in queue.labels} | {one.item for one in queue.assignments}
        if is_enabled(project.config):
            needed |= Arrivals(store, "pending").read().keys()
        if not dry_run:
            kept = received.keys() - (old - needed)
            inbox.keep_only(store, kept, cutoff)
            trace_rules.keep_outcomes(store, kept)
    return len(old - needed), len(old & needed)
