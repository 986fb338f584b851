"""A stand-in for your model or agent. Replace `route`, or point potato.yaml at your own function."""

import os

KEYWORDS = {
    "billing": ("charge", "invoice", "refund", "payment", "receipt"),
    "account": ("password", "log in", "username", "profile", "account"),
    "delivery": ("parcel", "courier", "tracking", "deliver", "shipping"),
    "bug": ("crash", "error", "freeze", "blank", "broken"),
}


def route(inputs: dict[str, str]) -> str:
    """Choose the team that should handle a support ticket."""
    ticket = inputs["ticket"].lower()
    if os.environ.get("STARTER_BROKEN") == "1":
        ticket = ticket[:24]  # A regression to catch: most of the ticket is cut off.
    for team, words in KEYWORDS.items():
        if any(word in ticket for word in words):
            return team
    return "other"
