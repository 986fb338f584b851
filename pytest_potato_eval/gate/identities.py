"""Pairing the cases of marked tests whose ids differ between two runs.

A case's id follows from its test's name and its values. So a run also records other names of each case, the
most exact first: with its file, without it, by the id that its author wrote, and by its question. A case
whose id the baseline lacks is paired with the one left-over case of the baseline that shares such a name.
"""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from pytest_potato_eval.gate.scores import ExperimentResults
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.records import CASES, ExampleResult, Experiment

SUBTEST = "#"
"""What stands between a test's id and its subtest's name, in the subtest's id."""
_ANSWER = "actual_output"
_OF_THE_ANSWER = {_ANSWER, "retrieval_context", "tools_called", "token_cost", "completion_time"}
_OF_THE_ANSWER |= {"mcp_tools_called", "mcp_resources_called", "mcp_prompts_called"}


def parent_of(example_id: str) -> str:
    """The id of the test that a subtest belongs to, or "" for an id that is no subtest's."""
    return example_id.rpartition(SUBTEST)[0]


def without_answers(values: Any, answers: list[Any], *, only_questions: bool = False) -> Any:
    """A case's values by name, less the app's answers that they hold as DeepEval's test cases do.

    Those are added to `answers`. With `only_questions`, such a test case is cut down to what it asks.
    """

    def cut(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(cut, value))
        if not isinstance(value, dict):
            return value
        if "input" in value and value.get(_ANSWER) is not None:
            answers.append(value[_ANSWER])
            rest = {name: item for name, item in value.items() if name not in _OF_THE_ANSWER}
            return value["input"] if only_questions else rest
        match turns := value.get("turns"):
            case [*_, {"role": "assistant"}] if all(isinstance(turn, dict) for turn in turns):
                answers.append([{key: turn.get(key) for key in ("role", "content")} for turn in turns])
                asked = [turn.get("content") for turn in turns if turn.get("role") != "assistant"]
                return asked[:1] if only_questions else {**value, "turns": asked}
        return {name: cut(item) for name, item in value.items()}

    return {name: cut(value) for name, value in values.items()} if isinstance(values, dict) else values


def names_by_question(values: Any) -> list[str]:
    """The names of a case whose values hold the app's answers. Any other case has none."""
    answers: list[Any] = []
    forms = [without_answers(values, answers, only_questions=only) for only in (False, True)]
    return [f"asks {digest(form)[:12]}" for form in forms] if answers else []


def renamed(baseline: ExperimentResults, candidate: Experiment) -> tuple[ExperimentResults, set[str]]:
    """The baseline with the candidate's ids, and those of them that it did not have by itself."""
    if not (new := candidate.provenance.get(CASES)):
        return baseline, set()
    is_answered = CASES not in baseline.experiment.provenance  # Its values may then hold the answers.
    old = baseline.experiment.provenance.get(CASES) or {
        one.example.id: names_by_question(one.example.inputs) for one in baseline.results()
    }
    if not (ids := _matches(old, new)):
        return baseline, set()

    def results() -> Iterator[ExampleResult]:
        for result in baseline.results():
            example = result.example
            test = example.id if example.id in old else parent_of(example.id)
            if test in ids:
                inputs = without_answers(example.inputs, []) if is_answered else example.inputs
                example = dataclasses.replace(example, id=ids[test] + example.id[len(test) :], inputs=inputs)
            yield dataclasses.replace(result, example=example)

    return ExperimentResults(baseline.experiment, results), set(ids.values())


def _matches(old: Mapping[str, Sequence[str]], new: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """For each of the baseline's ids that the candidate lacks, the candidate's id for that case, if any."""
    gone, added = (
        {id: [id, *own[id]] for id in own if id not in other} for own, other in ((old, new), (new, old))
    )
    found: dict[str, str] = {}
    for rank in range(max(map(len, added.values()), default=0)):
        taken = set(found.values())
        before, now = _by_name(gone, found), _by_name(added, taken)
        for id, names in added.items():
            name = names[min(rank, len(names) - 1)]
            if id in taken or not before.get(name) or len(before[name]) != len(now[name]):
                continue
            # Several samples of one question pair in their order. Any other name must be of one case alone.
            twin = before[name][now[name].index(id)]
            if (len(now[name]) == 1 or name.startswith("asks ")) and twin not in found:
                found[twin] = id
    return found


def _by_name(cases: Mapping[str, Sequence[str]], taken: Collection[str]) -> dict[str, list[str]]:
    found = defaultdict(list)
    for id, names in cases.items():
        for name in () if id in taken else dict.fromkeys(names):
            found[name].append(id)
    return found
