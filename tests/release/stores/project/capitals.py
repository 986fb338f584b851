from pytest_potato_eval import TargetResult

KNOWN = {"Peru": "Cusco", "Kenya": "Nairobi", "Iceland": "Reykjavík"}


def answer(inputs):
    return TargetResult(KNOWN[inputs], tokens=len(inputs))


def is_short(outputs, inputs):
    return None if inputs == "Peru" else len(outputs) < 8
