"""Which of the gate's checks apply against a baseline. That depends on the release that recorded it."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

from pytest_potato_eval.records import Experiment, GatePolicy

REPEATS, EXAMPLES, BOOTSTRAP = "repeats", "examples", "bootstrap"


@dataclass(frozen=True, kw_only=True)
class Method:
    """The defaults are today's. `compat.gating` has those that hold against an older baseline.

    Attributes:
        resample: `gate.resample`, or BOOTSTRAP for the bootstrap and the t-test with no shuffle.
        new_examples: `gate.new_examples`.
        shares_rate: Whether the suites of one command share the false-alarm rate.
        needs_evidence: Whether a run fails that is too small to confirm a large drop, or that could not fall.
        gates_turns: Whether a conversation's share of turns that pass is compared.
        requires_run: Whether strict mode fails a baselined suite that did not run.
    """

    resample: str = REPEATS
    new_examples: str = "compare"
    shares_rate: bool = True
    needs_evidence: bool = True
    gates_turns: bool = True
    requires_run: bool = True


def method_for(policy: GatePolicy, baseline: Experiment | None) -> Method:
    """An explicit setting holds against any baseline."""
    method = Method(shares_rate=policy.correction != "none")
    if baseline and baseline.written_by is None:
        from pytest_potato_eval.compat.gating import BEFORE_0_2_0

        method = dataclasses.replace(method, **BEFORE_0_2_0)
    return dataclasses.replace(
        method,
        resample=policy.resample or method.resample,
        new_examples=policy.new_examples or method.new_examples,
    )
