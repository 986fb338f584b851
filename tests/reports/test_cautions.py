"""Which notes are set off, and which part of a hint is an evaluator's own, goes by type and not by words."""

import copy
import pickle

from pytest_potato_eval.gate.verdicts import Hint
from pytest_potato_eval.text import Caution, warning

YELLOW = "\x1b[33m"


def test_the_types_survive_a_copy_and_a_pickle():
    given = (warning("few pairs."), Hint("4 have the comment: too long", "too long"))
    for note, hint in (copy.deepcopy(given), pickle.loads(pickle.dumps(given))):
        assert (note, hint) == ("Warning: few pairs.", "4 have the comment: too long")
        assert isinstance(note, Caution)
        assert hint.comment == "too long"


def test_a_plans_warning_is_set_off_even_when_a_worker_made_the_plan(quiz, workers):
    quiz.configure(max_cost=1)
    shown = quiz.pytest("--color=yes", "--potato-tag=mine", *workers).stdout
    assert f"{YELLOW}Warning: no model call was seen" in shown
    assert f"{YELLOW}Tagged" not in shown
