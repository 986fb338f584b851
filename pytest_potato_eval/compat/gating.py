"""The gate's defaults against a baseline from before 0.2.0, which keep the verdicts of those releases.

Each key is a field of `gate.method.Method`. What today's defaults would fail is only a warning.
"""

from typing import Any

BEFORE_0_2_0: dict[str, Any] = {
    "resample": "bootstrap",
    "new_examples": "ignore",
    "shares_rate": False,
    "needs_evidence": False,
    "gates_turns": False,
    "requires_run": False,
}
