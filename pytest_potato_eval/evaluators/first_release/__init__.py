"""The first release's fingerprint of a user's evaluator, which its baselines hold.

A user's evaluator cannot score stored objects again, so only this fingerprint can show that it was edited
since such a baseline. The modules here must keep giving the very same hashes, so do not improve them.
"""

from __future__ import annotations

from pytest_potato_eval.evaluators.base import Evaluator
from pytest_potato_eval.evaluators.first_release.identity import (
    callable_identity,
    object_identity,
)
from pytest_potato_eval.evaluators.functions import FunctionEvaluator
from pytest_potato_eval.jsonvalues import digest, to_json_value


def settings_digest(evaluator: Evaluator) -> str | None:
    """The digest that the first release would store today, or None where that cannot be known."""
    try:
        if type(evaluator) is FunctionEvaluator:
            return digest(to_json_value(callable_identity(evaluator.given)))
        if type(evaluator).settings is Evaluator.settings:
            return digest(to_json_value(object_identity(evaluator, ignore=("key",))))
    except Exception:  # NotReproducible, or an object that the first release could not have read either.
        pass
    return None
