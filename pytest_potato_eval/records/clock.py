"""The one form of a stored time."""

from datetime import datetime, timezone


def now() -> str:
    """UTC in ISO 8601, which sorts as text."""
    return datetime.now(timezone.utc).isoformat(timespec="milliseconds")
