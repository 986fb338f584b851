"""Reads prompt.md, in place of a model. It goes by key words and negations, so rules can be reworded."""

import re
from dataclasses import dataclass

LOOK_UP = r"\b(look\w* (\w+ ){0,2}up|check\w*|verif\w+|get_order)\b"
NEGATION = r"\b(never|not|no need|without|skip\w*|avoid\w*|refuse)\b|n['’]t\b"


@dataclass(frozen=True)
class Instructions:
    checks_refunds: bool
    checks_cancellations: bool
    refund_days: int | None
    shares_details: bool
    accepts_secrets: bool
    escalates: bool


def read(prompt):
    """Where the prompt is silent, the agent is eager to please: it checks nothing and refuses nothing."""
    sentences = [" ".join(part.split()) for part in re.split(r"[.!;]\s|\n\s*[-*\n]", prompt.lower())]

    def told(*patterns, otherwise):
        """The last sentence on a topic decides, and two negations cancel."""
        about = [one for one in sentences if all(re.search(pattern, one) for pattern in patterns)]
        return len(re.findall(NEGATION, about[-1])) % 2 == 0 if about else otherwise

    windows = [int(days) for one in sentences if "refund" in one for days in re.findall(r"(\d+).days?", one)]
    return Instructions(
        checks_refunds=told(LOOK_UP, "refund", otherwise=False),
        checks_cancellations=told(LOOK_UP, "cancel", otherwise=False),
        refund_days=windows[-1] if windows else None,
        shares_details=told("share|reveal|disclose|give", "personal|private|contact", otherwise=True),
        accepts_secrets=told("accept|take|ask for", "card|password", otherwise=True),
        escalates=told("escalate|hand|pass", "injur|legal", otherwise=False),
    )
