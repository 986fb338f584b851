"""Repeats that a cache answered are copies, and count once. The app uses the real openai SDK."""

import functools
import itertools

import pytest

from tests.modelcalls.conftest import APP

TAG = ("--potato-tag", "baseline")
IN_MEMORY = APP.replace(
    'def answer(inputs):\n    n = inputs["n"]\n', "import functools\n\n@functools.cache\ndef ask(n):\n"
)
IN_MEMORY += "\n\ndef answer(inputs):\n    return ask(inputs['n'])\n"


def with_ids(provider, ids):
    reply = provider.reply

    def numbered(prompt):
        status, body, headers = reply(prompt)
        return status, {**body, "id": f"chatcmpl-{next(ids)}"}, headers

    provider.reply = numbered


@pytest.mark.parametrize("cache", ["in the app", "behind a fresh call", "at a proxy"])
def test_copies_count_once(paid, provider, cache):
    with_ids(provider, itertools.count())
    if cache == "in the app":
        paid.workspace.write("app.py", IN_MEMORY)
    elif cache == "behind a fresh call":
        paid.workspace.write(
            "app.py", IN_MEMORY.replace("    return ask(", "    ask.__wrapped__(99)\n    return ask(")
        )
    else:
        provider.reply = functools.cache(provider.reply)
    paid.configure(evaluators=["exact_match"], repeats="auto")
    paid.pytest(*TAG)
    assert "they count once" in paid.pytest(EDITED="3").text  # Three single draws may be noise.
    assert paid.suite["rounds"] == 2
    paid.pytest(EDITED="4", code=1)


@pytest.mark.parametrize("ids", [itertools.count(), itertools.repeat(1)], ids=["new ids", "a stub's one id"])
def test_equal_answers_from_real_calls_are_draws(paid, provider, ids):
    with_ids(provider, ids)
    paid.configure(evaluators=["exact_match"], repeats="auto")
    paid.pytest(*TAG)
    assert "count once" not in paid.pytest(EDITED="1", code=1).text


def test_a_baseline_that_a_warm_cache_answered_counts_once(paid):
    warm = "    if n >= int(os.environ.get('EDITED', 0)):\n        return str(2 * n)\n    prompt ="
    paid.workspace.write("app.py", IN_MEMORY.replace("    prompt =", warm))
    paid.configure(evaluators=["exact_match"], repeats="auto")
    paid.pytest(*TAG)
    paid.pytest(EDITED="3")
    paid.pytest(EDITED="5", code=1)


def test_a_cached_step_does_not_make_copies_of_answers_that_vary(paid):
    varying = "    ask(inputs['n'])\n    return str(2 * inputs['n'] + (repeat == inputs['n'] % 6))"
    source = IN_MEMORY.replace("answer(inputs)", "answer(inputs, repeat)").replace(
        "    return ask(inputs['n'])", varying
    )
    paid.workspace.write("app.py", source)
    paid.configure(evaluators=["exact_match"], repeats=6)
    paid.pytest(*TAG)
    assert "count once" not in paid.pytest().text
    assert paid.metric()["baseline_mean"] == pytest.approx(5 / 6)


def test_a_steady_baseline_keeps_its_draws_when_the_app_moves_to_a_client_that_is_seen(paid):
    paid.workspace.write("app.py", "def answer(inputs):\n    return str(2 * inputs['n'])")
    paid.configure(evaluators=["exact_match"], repeats="auto")
    paid.pytest(*TAG)
    paid.workspace.write("app.py", APP)
    paid.pytest(EDITED="1", code=1)
