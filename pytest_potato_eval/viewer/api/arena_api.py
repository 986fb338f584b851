"""The arena's API."""

from __future__ import annotations

from collections.abc import Sequence

from flask import Blueprint, request
from flask.typing import ResponseReturnValue

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.improve.arena.bouts import preferences
from pytest_potato_eval.improve.arena.leaderboard import STRATEGIES, Leaderboard, leaderboard, suggest_pairs
from pytest_potato_eval.improve.arena.votes import Vote, stored_votes
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.viewer.api.training_api import as_json_lines
from pytest_potato_eval.viewer.web.state import require_datasets, viewer

blueprint = Blueprint("arena_api", __name__, url_prefix="/admin/arena/api")
blueprint.before_request(require_datasets)


@blueprint.get("/leaderboard")
def show_leaderboard() -> ResponseReturnValue:
    return cached_leaderboard(requested_votes()).to_json()


@blueprint.get("/suggest_pairs")
def suggest() -> ResponseReturnValue:
    strategy, limit = request.args.get("strategy", STRATEGIES[0]), request.args.get("limit", "10")
    if not (limit.isdecimal() and len(limit) < 10 and int(limit)):
        raise PotatoEvalError(f"The limit must be a whole number from 1, not {limit!r:.60}.")
    pairs = suggest_pairs(viewer().store, requested_votes(), strategy)[: int(limit)]
    return {"strategy": strategy, "pairs": [pair._asdict() for pair in pairs]}


@blueprint.get("/preferences")
def export_preferences() -> ResponseReturnValue:
    found = preferences(viewer().store, requested_votes())
    response = as_json_lines(found.rows)
    response.headers["X-Skipped-Pairs"] = found.skipped.total()
    return response


def requested_votes() -> list[Vote]:
    return stored_votes(viewer().store, request.args.getlist("source"))


def cached_leaderboard(votes: Sequence[Vote]) -> Leaderboard:
    return viewer().cache.get(("leaderboard", digest(votes)), 0, lambda: leaderboard(votes))
