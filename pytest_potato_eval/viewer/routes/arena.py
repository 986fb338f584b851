"""The arena's API and pages. Voting is blind: only the server knows which experiment is on which side."""

from __future__ import annotations

import random
import secrets
import tempfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flask import Blueprint, flash, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from pytest_potato_eval.curation.queue import annotator_name
from pytest_potato_eval.errors import NotFoundError, PotatoEvalError
from pytest_potato_eval.improve.arena import bouts
from pytest_potato_eval.improve.arena.bouts import Bout, preferences
from pytest_potato_eval.improve.arena.leaderboard import STRATEGIES, Leaderboard, leaderboard, suggest_pairs
from pytest_potato_eval.improve.arena.votes import Vote, cast, import_votes, read_votes, stored_votes
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.records import Example
from pytest_potato_eval.reports.html import output_views
from pytest_potato_eval.viewer.cached_results import results_of
from pytest_potato_eval.viewer.responses import as_json_lines
from pytest_potato_eval.viewer.state import require_datasets, viewer

api = Blueprint("arena_api", __name__, url_prefix="/admin/arena/api")
api.before_request(require_datasets)

pages = Blueprint("arena", __name__, url_prefix="/arena")
pages.before_request(require_datasets)

_MAX_BOUTS = 10_000
_SUGGESTED = 5


@api.get("/leaderboard")
def show_leaderboard() -> ResponseReturnValue:
    return _cached_leaderboard(_requested_votes()).to_json()


@api.get("/suggest_pairs")
def suggest() -> ResponseReturnValue:
    strategy, limit = request.args.get("strategy", STRATEGIES[0]), request.args.get("limit", "10")
    if not (limit.isdecimal() and len(limit) < 10 and int(limit)):
        raise PotatoEvalError(f"The limit must be a whole number from 1, not {limit!r:.60}.")
    pairs = suggest_pairs(viewer().store, _requested_votes(), strategy)[: int(limit)]
    return {"strategy": strategy, "pairs": [pair._asdict() for pair in pairs]}


@api.get("/preferences")
def export_preferences() -> ResponseReturnValue:
    found = preferences(viewer().store, _requested_votes())
    response = as_json_lines(found.rows)
    response.headers["X-Skipped-Pairs"] = found.skipped.total()
    return response


def _requested_votes() -> list[Vote]:
    return stored_votes(viewer().store, request.args.getlist("source"))


def _cached_leaderboard(votes: Sequence[Vote]) -> Leaderboard:
    return viewer().cache.get(("leaderboard", digest(votes)), 0, lambda: leaderboard(votes))


def _keep(bout: Bout) -> str:
    """Return a random token for the bout, which stays on the server because a voter could read a cookie."""
    token, kept = secrets.token_hex(16), viewer().bouts
    kept[token] = bout
    if len(kept) > _MAX_BOUTS:
        kept.popitem(last=False)
    return token


def _bout(token: str) -> Bout:
    if (bout := viewer().bouts.get(token)) is None:
        raise NotFoundError("This comparison has expired. Earlier votes are kept: start again in the arena.")
    return bout


@pages.get("")
def page() -> str:
    store, votes = viewer().store, _requested_votes()
    experiments = {experiment.id: experiment for experiment in store.experiments.list()}
    strategy = request.args.get("strategy", STRATEGIES[0])
    pairs = suggest_pairs(store, votes, strategy)
    votable = ((pair.a, pair.b) for pair in pairs if pair.a in experiments and pair.b in experiments)
    first, second = next(votable, (*experiments, "", "")[:2])
    return render_template(
        "arena.html",
        board=_cached_leaderboard(votes),
        sources=Counter(vote.source for vote in stored_votes(store)),
        experiments=experiments,
        tags=store.experiments.tags(),
        strategy=strategy,
        pairs=pairs[:_SUGGESTED],
        chosen={"a": request.args.get("a", first), "b": request.args.get("b", second)},
        has_preferences=any(vote.left in experiments and vote.right in experiments for vote in votes),
    )


@pages.post("/start")
def start() -> ResponseReturnValue:
    form = request.form
    return _next((form.get("a", ""), form.get("b", "")), annotator_name(form.get("voter", "")))


@pages.get("/vote/<token>")
def show_bout(token: str) -> str:
    bout = _bout(token)
    (example, left), (_, right) = (_response(name, bout.item) for name in (bout.left, bout.right))
    return render_template(
        "arena_vote.html",
        voter=bout.voter,
        remaining=bout.remaining,
        token=token,
        sections=output_views.of_sections({"Task": example.inputs, "Reference": example.reference_outputs}),
        sides={
            side: output_views.of_value(bouts.blinded(response), output_views.SHOWN_TO_A_JUDGE)
            for side, response in (("left", left), ("right", right))
        },
        hidden=bouts.hidden_fields(left, right),
    )


@pages.post("/vote/<token>")
def vote(token: str) -> ResponseReturnValue:
    bout = _bout(token)
    cast(viewer().store, bout.vote(request.form.get("winner", "")))
    return _next((bout.left, bout.right), bout.voter)


@pages.post("/import")
def upload() -> ResponseReturnValue:
    """The upload's name only labels its votes. Nothing is read or written under it."""
    if not (sent := request.files.get("votes")) or not (name := sent.filename):
        raise PotatoEvalError("Choose a CSV file of votes.")
    notes: list[str] = []
    with tempfile.TemporaryDirectory() as folder:
        sent.save(path := Path(folder, "votes.csv"))
        try:
            votes = read_votes(path, note=notes.append)
        except PotatoEvalError as error:
            raise PotatoEvalError(str(error).replace(str(path), name)) from None
    said = [import_votes(viewer().store, votes, name), *notes[:3]]
    flash(" ".join(said).replace(str(path), name)[:1_000])  # It travels in a cookie.
    return redirect(url_for("arena.page"), 303)


def _next(pair: tuple[str, str], voter: str) -> ResponseReturnValue:
    store = viewer().store
    first, second = map(store.experiments.get, sorted(pair))
    key = ("contested", first.id, first.created_at, second.id, second.created_at)
    items = viewer().cache.get(key, first.example_count, lambda: bouts.contested(store, first.id, second.id))
    if not items:
        raise PotatoEvalError("There is no example that these two experiments answered differently.")
    if bout := bouts.draw(pair, items, stored_votes(store), voter, random.SystemRandom()):
        return redirect(url_for("arena.show_bout", token=_keep(bout)), 303)
    flash(f"{voter} has voted on every example that those two answered differently ({len(items):,}).")
    return redirect(url_for("arena.page"), 303)


def _response(experiment_id: str, item: str) -> tuple[Example, Any]:
    result = results_of(viewer().store.experiments.get(experiment_id)).spool.get(item)
    if result is None or (trial := bouts.answered(result)) is None:
        raise NotFoundError("One of these responses is no longer in the store.")
    return result.example, trial.outputs
