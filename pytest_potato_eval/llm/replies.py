"""What a model sends back, and finding the JSON object that is its final answer.

Models usually reason before they answer, so any text may come first, unless it presents the object as a
quotation, an example or a draft. Text after the object could retract it in countless ways, so only phrases
that are known to be harmless may follow.
"""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

from pytest_potato_eval.errors import ModelError
from pytest_potato_eval.outputs.thinking import CLOSING, OPENING
from pytest_potato_eval.text import one_line

_THINKING_OR_OBJECT = re.compile(
    rf"(?P<named>`(?:{OPENING}|{CLOSING})`|(?:{OPENING}|{CLOSING}) tags?\b)"
    rf"|(?P<opening>{OPENING})|(?P<closing>{CLOSING})"
    r"""|\{(?=\s*(?:["'}]|\W?(?P<bare_key>\w+)\W?\s*[:=]))""",
    re.IGNORECASE,
)
_CLOSING = re.compile(CLOSING, re.IGNORECASE)
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|,(?=\s*[}\]])|[{}]', re.DOTALL)
_ESCAPE = re.compile(r'(\\(?:["\\/bfnrt]|u[0-9a-fA-F]{4}))|\\(.)', re.DOTALL)

# Code fences, tags such as <answer>, and the tokens that end a model's turn.
_MARKUP = re.compile(
    r"(?:`{3,}|~{3,})(?:[ \t]*(?:json\w*|javascript|js|python|text)\b)?"
    r"|</?(?:json|answer|final|final_answer|output|response|result|verdict|code|pre|solution|s)>"
    r"|<[|\uff5c][^<>\s]+[|\uff5c]>|<end_of_turn>|<eos>|\\boxed\{",
    re.IGNORECASE,
)
_SENTENCE_END = re.compile(r"[.!?]+(?:\s+|$)|[\n\u3002]")

_ANNOUNCES = re.compile(
    r"json|(?:(?:so|thus|therefore) )?(?:here it is|(?:here is |here's )?(?:my|the) (?:final )?"
    r"(?:verdict|answer|evaluation|assessment|judge?ment|result|json)(?: is)?)"
)
# Words that present what follows as a quotation, an example or a draft.
_QUOTATION_WORDS = re.compile(
    r"\b(?:says?|said|adds?|added|appends?|appended|writes|wrote|reads|states|claims|contains?|contained"
    r"|includes?|included|embeds?|embedded|(?:ends?|ended|starts|begins) with|quot(?:e|es|ed|ing)"
    r"|inject\w*|ignor\w+|(?:asks?|tells?) me|wants|demands|example|e\.g|such as|like|would|could|might"
    r"|if|draft|tentative\w*|preliminary|initial\w*|at first|first thought|not)\b"
)
# An announcement may go on to name its subject, in words that would otherwise disown the object.
_ANNOUNCES_SUBJECT = re.compile(
    r"(?:so )?(?:here is|here's|below is) (?:my|the) (?:final )?(?:verdict|evaluation|assessment|judge?ment)"
    r" (?:of|on|for|about) "
)

_OUTCOME = r"pass(?:e[sd])?|fail(?:s|ed)?|true|false|yes|no|\d+(?:\.\d+)?"
_STATED_BEFORE = re.compile(
    rf"\b(?:verdict|final(?: answer| score)?)(?: is |\s*:\s*)({_OUTCOME})\s*(?:[.!,](?!\d)|$)", re.MULTILINE
)
_STATED_AFTER = re.compile(
    rf"(?:(?:my|the) )?(?:final )?(?:(?:verdict|answer|result|score|final)(?: is |\s*:\s*))?({_OUTCOME})"
)

_COURTESY = re.compile(
    r"(?:please |just )?(?:thanks|thank you|(?:i )?hope|let me know|feel free|if you|is there|would you like"
    r"|do you (?:need|want)|(?:i'm |i am |i'd be )?(?:happy|glad) to|you're welcome|have a|good luck|cheers"
    r"|(?:best|kind) regards|done)\b"
)
# None of these words can negate, contrast or grade, so no courtesy that is made of them overrules a verdict.
_COURTEOUS_WORDS = """
a about additional adjust adjustments am an analysis and another any anything are ask asking assessment assist
assistance be best breakdown can changes cheers clarification clarifications clarify day deeper detail
detailed details do done elaborate else evaluate evaluated evaluation evaluations expand explain explanation
feedback feel for free further glad good great happy have help helpful helps hope i i'd i'm if in information
is it just kind know let like luck me more much my need needed needs nice of on or other out output outputs
please provide question questions reach reading reasoning regards require response responses review so
something thank thanks that the there this to useful verdict very want welcome what with would you you'd
you're your
"""
_COURTEOUS = frozenset(_COURTEOUS_WORDS.split())
# A remark after the verdict may explain it, as long as no word in it could grade, contrast or take back.
_EXPLAINS = re.compile(r"(?:explanation|reasoning|rationale|note|justification)\s*:|(?:the|this|it) ")
_MAY_OVERRULE = re.compile(
    r"\b(?:pass|fail|true|false|verdict|score|grade|rat(?:e|ing)|final|json|object|above|draft|ignor|disregard"
    r"|however|but|though|although|yet|except|actual|fact|real|wait|instead|rather|opposite|revers|flip|chang"
    r"|correction|revis|mistake|error|wrong|reconsider|reflect|second|thought|retract|should|quot|cop(?:y|ied)"
    r"|inject|example|not?\b|never|cannot|un\w+|in(?:correct|valid))|n't|[\d{}?]|[^\x00-\x7f]"
)
_WORD = re.compile(r"[\w']+|[^\s,;!\-\u2013\u2014\U0001f60a\U0001f642]")

_ANY_ESCAPE = re.compile(r"\\+(?:u([0-9a-fA-F]{4})|[nrt])")


class UnusableReplyError(ModelError):
    """One reply cannot be used. The model gets one more try."""


@dataclass(frozen=True)
class ClientUsage:
    """The tokens and calls that were paid for, and the number of answers that came from the cache."""

    input_tokens: int = 0
    output_tokens: int = 0
    calls: int = 0
    cached: int = 0

    def __add__(self, other: ClientUsage) -> ClientUsage:
        return ClientUsage(
            self.input_tokens + other.input_tokens,
            self.output_tokens + other.output_tokens,
            self.calls + other.calls,
            self.cached + other.cached,
        )


@dataclass(frozen=True)
class Completion:
    """One reply. `problem` says why it cannot be used, whatever its text: it was cut off, or refused."""

    text: str
    usage: ClientUsage = ClientUsage(calls=1)
    problem: str = ""


@dataclass(frozen=True)
class _ReplyObject:
    """An object in a reply, the text since the object or thinking before it, and where it ends."""

    value: dict[str, Any]
    before: str
    end: int


def read_object(text: str, schema: Mapping[str, Any], data: str = "") -> dict[str, Any]:
    """The one object that a reply gives as its own answer, valid under the schema.

    `data` is the text that the model was asked about. An object that is copied from it is no answer.
    """
    from jsonschema import Draft202012Validator
    from jsonschema.exceptions import best_match

    validator, keys = Draft202012Validator(schema), schema.get("properties", {}).keys()
    if not (found := _objects(text, keys)):
        raise UnusableReplyError("it holds no JSON object")
    # Every attempt must be valid: a lone valid one may have been quoted from the judged text.
    attempts = [each for each in found if each.value.keys() & keys] or found
    values = [_normalise_choices(dict(each.value), schema) for each in attempts]
    for value in values:
        if error := best_match(validator.iter_errors(value)):
            raise UnusableReplyError(f"at {error.json_path}, {one_line(error.message, 160)}")
    if any(value != values[0] for value in values):
        raise UnusableReplyError("it holds several different answers")
    last = attempts[-1]
    if _is_copied({key: value for key, value in last.value.items() if key in keys}, data):
        raise UnusableReplyError("its JSON object is copied from the text that it was asked about")
    if doubt := _doubt_about(values[0], last.before, text[last.end :]):
        raise UnusableReplyError(doubt)
    return values[0]


def _objects(text: str, keys: Collection[str]) -> list[_ReplyObject]:
    """The JSON objects outside the model's thinking. A tag inside an object's string is only text."""
    found: list[_ReplyObject] = []
    is_broken, position, prose_start = False, 0, 0
    while mark := _THINKING_OR_OBJECT.search(text, position):
        position = mark.end()
        if mark["named"]:  # The model speaks of a tag, and does not use it.
            continue
        if mark["opening"]:
            position = prose_start = _end_of_thinking(text, mark)
        elif mark["closing"]:  # Some chat templates write the opening tag themselves.
            found, is_broken, prose_start = [], False, position
        elif decoded := _decode(text, mark.start()):
            value, position = decoded
            found.append(_ReplyObject(value, text[prose_start : mark.start()], position))
            prose_start = position
        elif not mark["bare_key"] or mark["bare_key"].casefold() in keys:
            is_broken = True
    if is_broken:
        raise UnusableReplyError("its JSON is broken or cut off")
    return found


def _end_of_thinking(text: str, opening: re.Match[str]) -> int:
    """Only a mark of the same kind closes thinking, which may quote marks of other kinds."""

    def kind(mark: str) -> str:
        return "special token" if "|" in mark else mark.replace("/", "").casefold()

    for closing in _CLOSING.finditer(text, opening.end()):
        if kind(closing[0]) == kind(opening[0]):
            return closing.end()
    raise UnusableReplyError("it ends in the middle of its thinking")


def _decode(text: str, start: int) -> tuple[dict[str, Any], int] | None:
    """The object that starts there, and where it ends."""
    depth = 0
    for token in _TOKEN.finditer(text, start):
        depth += (token[0] == "{") - (token[0] == "}")
        if not depth:
            mended = _TOKEN.sub(_repair_token, text[start : token.end()])
            try:
                value = json.loads(
                    mended, strict=False, parse_constant=_no_constant, object_pairs_hook=_no_repeats
                )
            except (ValueError, RecursionError):
                return None
            return value, token.end()
    return None


def _repair_token(token: re.Match[str]) -> str:
    """Repair two common mistakes: a trailing comma, and a backslash that starts no escape, as in LaTeX."""
    if token[0] == ",":
        return ""
    return _ESCAPE.sub(lambda escape: escape[1] or ("'" if escape[2] == "'" else f"\\{escape[0]}"), token[0])


def _no_constant(name: str) -> NoReturn:
    raise ValueError(name)


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(value := dict(pairs)) < len(pairs):
        raise ValueError("a key is repeated")
    return value


def _normalise_choices(value: dict[str, Any], schema: Mapping[str, Any]) -> dict[str, Any]:
    """Map near misses such as "Yes" or true to the schema's enum value "yes"."""
    for key, rule in schema.get("properties", {}).items():
        choices = rule.get("enum", ())
        if choices and isinstance(given := value.get(key), str | int) and given not in choices:
            spellings = {str(given).strip().casefold()}
            if isinstance(given, bool):
                spellings.add("yes" if given else "no")
            value[key] = next((choice for choice in choices if str(choice).casefold() in spellings), given)
    return value


def _doubt_about(answer: Mapping[str, Any], before: str, after: str) -> str | None:
    """Why the text around the answer makes it uncertain, or None if that text is harmless."""
    before, after = _plain(before), _plain(after)
    if not _introduces(before):
        return "its JSON object stands inside a sentence, or is given as a quotation or a draft"
    if any(_agrees(stated, answer) is False for stated in _STATED_BEFORE.findall(before)):
        return "its words and its JSON object give different answers"
    for sentence in _SENTENCE_END.split(after.lstrip(" \t\r\n]};")):
        if not _is_harmless(sentence.strip(" \t\r-=#$"), answer):
            return "its JSON object is followed by text that may overrule it"
    return None


def _is_copied(answer: Mapping[str, Any], source: str) -> bool:
    """Whether the source holds every key of the answer with its value, in any order and style of quoting."""
    bare = _bare(source)
    pairs = (
        json.dumps({key: int(value) if isinstance(value, float) and value.is_integer() else value})[1:]
        for key, value in answer.items()
    )
    return bool(answer) and all(_bare(pair) in bare for pair in pairs)


def _bare(text: str) -> str:
    """Keep only word characters, colons and opening brackets, to compare text regardless of quoting."""
    text = _ANY_ESCAPE.sub(lambda match: chr(int(match[1], 16)) if match[1] else "", text)
    return re.sub(r"[^\w:\[{]", "", text).casefold()


def _plain(text: str) -> str:
    return re.sub(r"[*`\ufeff\u200b]", "", _MARKUP.sub("", text)).replace("\u2019", "'").casefold()


def _introduces(before: str) -> bool:
    """Whether an object that follows this text stands on its own, or is announced as the answer."""
    lead = before.rstrip(" \t\r\n[$")
    starts_line = "\n" in before[len(lead) :]
    if not lead or re.search(r"[.!?\u3002][\"')\u201d]?$", lead):
        return not lead.endswith("e.g.")
    sentence = _SENTENCE_END.split(lead)[-1].strip()
    clause = re.split(r"[,;]\s+(?=\S+\s)", sentence)[-1]
    if re.search(r"\{[^}]*$", sentence) or sentence == ">":
        return False
    if sentence.endswith((":", "\uff1a")):
        return _ANNOUNCES_SUBJECT.match(clause) is not None or not _QUOTATION_WORDS.search(clause)
    if starts_line:  # A heading or a list's last item needs no full stop, but a sentence may run on.
        last_words = " ".join(clause.split()[-2:])
        return not any(match.end() == len(last_words) for match in _QUOTATION_WORDS.finditer(last_words))
    return _ANNOUNCES.fullmatch(clause) is not None


def _is_harmless(sentence: str, answer: Mapping[str, Any]) -> bool:
    if stated := _STATED_AFTER.fullmatch(sentence):
        return _agrees(stated[1], answer) is True
    if _EXPLAINS.match(sentence) and not _MAY_OVERRULE.search(sentence) and _is_reason(sentence, answer):
        return True
    words = _WORD.findall(sentence := re.sub(r"(?:don't|do not) hesitate", "feel free", sentence))
    return not words or (_COURTESY.match(sentence) is not None and _COURTEOUS.issuperset(words))


def _is_reason(sentence: str, answer: Mapping[str, Any]) -> bool:
    """Whether a sentence is labelled as an explanation, or repeats a word of the answer's own reasons."""
    reasons = " ".join(value for value in answer.values() if isinstance(value, str)).casefold()
    repeated = set(re.findall(r"\w{5,}", sentence)) & set(re.findall(r"\w{5,}", reasons))
    return ":" in sentence or bool(repeated)


def _agrees(stated: str, answer: Mapping[str, Any]) -> bool | None:
    """Whether a verdict in words is that of the answer. None where the two cannot be compared."""
    outcomes = [
        value
        for value in answer.values()
        if isinstance(value, int | float) or (isinstance(value, str) and value.casefold() in ("yes", "no"))
    ]
    if len(outcomes) != 1:
        return None
    outcome = outcomes[0].casefold() == "yes" if isinstance(outcomes[0], str) else outcomes[0]
    if stated[0].isdigit():
        return float(stated) == outcome if float(stated) <= 1 else None
    return stated.startswith(("pass", "true", "yes")) == outcome if outcome in (0, 1) else None
