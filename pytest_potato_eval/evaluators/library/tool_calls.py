"""Evaluators of an agent's tool calls."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from pytest_potato_eval.errors import UnscorableError
from pytest_potato_eval.evaluators.base import EvaluationResult
from pytest_potato_eval.evaluators.toolkit.answers import (
    ABSENT,
    ReadsBoth,
    differences,
    field_of,
    json_equal,
    listed,
    lookup,
)
from pytest_potato_eval.evaluators.toolkit.builtin import check_type
from pytest_potato_eval.outputs.calls import ToolCall, call_from_fields, is_tool_name
from pytest_potato_eval.outputs.objects import KIND
from pytest_potato_eval.outputs.reading import read_calls
from pytest_potato_eval.text import plural, shown

Calls = Sequence[ToolCall]

ArgsMode = Literal["exact", "ignore", "subset", "superset"]
ArgsRule = ArgsMode | Sequence[str] | Callable[[dict[str, Any], dict[str, Any]], bool]


class _AgentCalls(NamedTuple):
    """The calls in an output, and the names of the tools among them that only hand over the answer."""

    calls: list[ToolCall]
    answer_tools: set[str]

    def to_compare_with(self, reference: Calls) -> list[ToolCall]:
        """The calls to compare. Handing over the answer counts only if the reference has that call too."""
        hidden = self.answer_tools - {call.name for call in reference}
        return [call for call in self.calls if call.name not in hidden]


def _read_calls(trajectory: Any, side: str) -> _AgentCalls:
    reading = read_calls(trajectory)
    try:
        calls = [step for step in reading.steps() if isinstance(step, ToolCall)]
    except UnscorableError as error:
        if isinstance(reading.data, dict) and KIND in reading.data and reading.doubt:
            raise UnscorableError(reading.doubt) from None
        advice = ""
        if isinstance(trajectory, Mapping):
            advice = f" If one field holds the trajectory, name it with {side}_key."
        raise UnscorableError(f"in the {side}, {error}{advice}") from None
    for call in calls:
        if side == "reference" and call.unparsed is not None:
            raise UnscorableError(f"in the reference, the arguments of {call} are not a JSON object.")
    return _AgentCalls(calls, reading.answer_tools)


@dataclass(eq=False)
class _ReadsCalls(ReadsBoth):
    reads_calls = True

    def _calls(self, outputs: Any) -> _AgentCalls:
        return _read_calls(field_of(outputs, self.output_key, "output"), "output")

    def _reference_calls(self, reference_outputs: Any) -> list[ToolCall]:
        return _read_calls(field_of(reference_outputs, self.reference_key, "reference"), "reference").calls


def _problems(
    matcher: CallMatcher, calls: Calls, reference: Calls, pairs: dict[int, int], *, missing: bool, extra: bool
) -> list[str]:
    """Describe each missing or extra call. A missing and an extra call of one tool become one difference."""
    paired = set(pairs.values())
    spare = [index for index in range(len(calls)) if index not in pairs]
    problems = []
    for wanted in (wanted for index, wanted in enumerate(reference) if index not in paired):
        if near := [index for index in spare if calls[index].name == wanted.name]:
            nearest = min(near[:20], key=lambda index: len(matcher.why_not(calls[index], wanted)))
            spare.remove(nearest)
            problems.append(f"call {nearest + 1}, {wanted.name}: {matcher.why_not(calls[nearest], wanted)}")
        elif missing:
            problems.append(f"missing call {wanted}")
    if extra:
        problems += [f"extra call {index + 1}, {calls[index]}" for index in spare]
    return problems


@dataclass(eq=False)
class TrajectoryMatchEvaluator(_ReadsCalls):
    """The agent's tool calls match the reference's: strict, unordered, subset or superset.

    Args:
        mode: "strict" needs the same calls in the same order, and "unordered" in any order. "subset" allows
            missing calls, and "superset" allows extra ones.
        tool_args_match_mode: How arguments are compared: "exact", "ignore", "subset" (the call may omit some)
            or "superset" (the call may add some).
        tool_args_match_overrides: Rules for single tools, by tool name. A rule is a mode, a list of dotted
            keys to compare, or a function of the call's and the reference's arguments that returns a bool.
        output_key: A dotted path to the part of the output to score.
        reference_key: A dotted path to the part of the reference to compare with.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "trajectory_match"
    mode: Literal["strict", "unordered", "subset", "superset"] = "strict"
    tool_args_match_mode: ArgsMode = "exact"
    tool_args_match_overrides: Mapping[str, ArgsRule] | None = None

    def _prepare(self) -> None:
        for tool, rule in (self.tool_args_match_overrides or {}).items():
            check_type(rule, ArgsRule, f"{self.name}: the override for {tool!r}")
            if not rule:
                raise self._refuse(f"the override for {tool!r} lists no keys. To compare none, use 'ignore'.")

    def _score(self, outputs: Any, reference_outputs: Any) -> EvaluationResult:
        made, reference = self._calls(outputs), self._reference_calls(reference_outputs)
        calls = made.to_compare_with(reference)
        matcher = CallMatcher(self.tool_args_match_mode, self.tool_args_match_overrides or {})
        if len(calls) == len(reference) and all(map(matcher.matches, calls, reference)):
            return self._verdict(True)
        pairs = matcher.pair(calls, reference)
        missing = self.mode != "subset" and len(pairs) < len(reference)
        extra = self.mode != "superset" and len(pairs) < len(calls)
        if missing or extra:
            return self._verdict(
                False, listed(_problems(matcher, calls, reference, pairs, missing=missing, extra=extra))
            )
        if self.mode != "strict":
            return self._verdict(True)
        first = next((i for i, call in enumerate(calls) if not matcher.matches(call, reference[i])), 0)
        return self._verdict(
            False, f"wrong order: call {first + 1} is {calls[first]}, expected {reference[first]}"
        )


@dataclass(eq=False)
class ToolUseEvaluator(_ReadsCalls):
    """The agent called `expected_tool`, with at least `expected_args`; or else each tool in the reference.

    Args:
        expected_tool: The tool that must be called. By default, every tool in the reference.
        expected_args: The arguments that `expected_tool` must be called with. By default, any.
        args_match_mode: How arguments are compared: "exact", "ignore", "subset" (the call may omit some) or
            "superset" (the call may add some).
        output_key: A dotted path to the part of the output to score.
        reference_key: A dotted path to the part of the reference to compare with.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "tool_use"
    expected_tool: str | None = None
    expected_args: Mapping[str, Any] | None = None
    args_match_mode: ArgsMode = "superset"

    def _prepare(self) -> None:
        if not self.expected_tool and (self.expected_tool == "" or self.expected_args is not None):
            raise self._refuse("expected_tool must name the tool.")

    def _score(self, outputs: Any, reference_outputs: Any) -> EvaluationResult:
        made, expected = self._calls(outputs), self._expected(reference_outputs)
        calls = made.to_compare_with(expected)
        if not expected:
            return EvaluationResult(self.key, None, comment="the reference has no tool calls")
        any_arguments = self.expected_tool and self.expected_args is None
        matcher = CallMatcher("ignore" if any_arguments else self.args_match_mode)
        problems = []
        for wanted in expected:
            if not any(matcher.matches(call, wanted) for call in calls):
                problems += _problems(matcher, calls, [wanted], {}, missing=True, extra=False)
        if not problems:
            return self._verdict(True)
        called = ", ".join(dict.fromkeys(call.name for call in calls)) or "no tool"
        return self._verdict(False, f"{listed(problems)} (the agent called {called})")

    def _expected(self, reference_outputs: Any) -> list[ToolCall]:
        if self.expected_tool:
            return [call_from_fields({"name": self.expected_tool, "args": self.expected_args})]
        reference = field_of(reference_outputs, self.reference_key, "reference")
        if isinstance(reference, Mapping) and "expected_tool" in reference:
            reference = {"name": reference["expected_tool"], "args": reference.get("expected_args")}
        elif isinstance(reference, str) and is_tool_name(reference):
            reference = [reference]
        return _read_calls(reference, "reference").calls


@dataclass(eq=False)
class ToolCallAccuracyEvaluator(_ReadsCalls):
    """The share of the reference's tool calls that the agent made, in any order.

    Args:
        args_match_mode: How arguments are compared: "exact", "ignore", "subset" (the call may omit some) or
            "superset" (the call may add some).
        output_key: A dotted path to the part of the output to score.
        reference_key: A dotted path to the part of the reference to compare with.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "tool_call_accuracy"
    args_match_mode: ArgsMode = "exact"

    def _score(self, outputs: Any, reference_outputs: Any) -> EvaluationResult:
        made = self._calls(outputs)
        reference = [] if reference_outputs is None else self._reference_calls(reference_outputs)
        calls = made.to_compare_with(reference)
        if not reference:
            return EvaluationResult(self.key, None, comment="the reference has no tool calls")
        matcher = CallMatcher(self.args_match_mode)
        pairs = matcher.pair(calls, reference)
        comment = f"{len(pairs)} of {plural(len(reference), 'call')} made"
        if len(pairs) < len(reference):
            comment += ": " + listed(_problems(matcher, calls, reference, pairs, missing=True, extra=False))
        counts = {"matched": len(pairs), "expected": len(reference), "made": len(calls)}
        return EvaluationResult(self.key, len(pairs) / len(reference), len(pairs), comment, counts)


@dataclass(frozen=True)
class CallMatcher:
    """Compares an agent's calls with a reference's, by one rule for arguments and others for some tools."""

    default: ArgsMode
    overrides: Mapping[str, ArgsRule] = field(default_factory=dict)

    def matches(self, call: ToolCall, wanted: ToolCall) -> bool:
        if call.name != wanted.name:
            return False
        rule = self.overrides.get(call.name, self.default)
        if rule == "ignore":
            return True
        if call.unparsed is not None:
            return False
        if callable(rule):
            return bool(rule(call.args, wanted.args))
        return json_equal(*_compared(call.args, wanted.args, rule))

    def why_not(self, call: ToolCall, wanted: ToolCall) -> str:
        """How the arguments of two calls of one tool differ."""
        rule = self.overrides.get(call.name, self.default)
        if call.unparsed is not None:
            return f"its arguments are not a JSON object: {shown(call.unparsed)}"
        if callable(rule):
            return f"the override refused {shown(call.args)} against {shown(wanted.args)}"
        problems = listed(list(differences(*_compared(call.args, wanted.args, rule))))
        if not isinstance(rule, str) and (unknown := _on_neither_side(call.args, wanted.args, rule)):
            return f"{problems} (neither call has the override's key {unknown[0]!r}, so all arguments count)"
        return problems

    def pair(self, calls: Sequence[ToolCall], reference: Sequence[ToolCall]) -> dict[int, int]:
        """As many pairs as can be made, each call in at most one: reference index by call index."""
        by_name: dict[str, list[int]] = defaultdict(list)
        for index, wanted in enumerate(reference):
            by_name[wanted.name].append(index)
        edges: dict[str, dict[int, list[int]]] = defaultdict(dict)
        for index, call in enumerate(calls):
            if partners := [i for i in by_name[call.name] if self.matches(call, reference[i])]:
                edges[call.name][index] = partners
        return {call: partner for graph in edges.values() for call, partner in _largest(graph).items()}


def _compared(args: dict[str, Any], wanted: dict[str, Any], rule: str | Sequence[str]) -> tuple[Any, Any]:
    """The parts of the two sides that the rule needs to be equal."""
    if rule == "subset":
        return args, {key: value for key, value in wanted.items() if key in args}
    if rule == "superset":
        return {key: value for key, value in args.items() if key in wanted}, wanted
    # A key that neither side has may be a typo, which must not make every call match.
    if isinstance(rule, str) or _on_neither_side(args, wanted, rule):
        return args, wanted
    return {key: lookup(args, key) for key in rule}, {key: lookup(wanted, key) for key in rule}


def _on_neither_side(args: dict[str, Any], wanted: dict[str, Any], keys: Sequence[str]) -> list[str]:
    return [key for key in keys if lookup(args, key) is ABSENT and lookup(wanted, key) is ABSENT]


def _largest(graph: dict[int, list[int]]) -> dict[int, int]:
    """A maximum bipartite matching."""
    pairs: dict[int, int] = {}
    taken: set[int] = set()
    for call, partners in graph.items():
        if (free := next((partner for partner in partners if partner not in taken), None)) is not None:
            pairs[call] = free
            taken.add(free)
    # The greedy pairing is usually optimal, which avoids the slow import of scipy.
    is_full = len(pairs) == len(graph) or all(taken.issuperset(partners) for partners in graph.values())
    if is_full or _are_classes(graph):
        return pairs
    return _hopcroft_karp(graph)


def _are_classes(graph: dict[int, list[int]]) -> bool:
    """Whether any two calls have identical partners or none in common. Greedy pairing is then optimal."""
    groups = {tuple(partners) for partners in graph.values()}
    return sum(map(len, groups)) == len({partner for group in groups for partner in group})


def _hopcroft_karp(graph: dict[int, list[int]]) -> dict[int, int]:
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import maximum_bipartite_matching

    rows, columns = zip(*((call, partner) for call in graph for partner in graph[call]), strict=True)
    found = maximum_bipartite_matching(csr_matrix(([1] * len(rows), (rows, columns))), perm_type="column")
    return {call: int(partner) for call, partner in enumerate(found) if partner >= 0}
