"""Checks that `numeric_match` reads long, repetitive outputs in linear time. Exits 1 if it does not."""

import sys
import time
import timeit

from pytest_potato_eval.evaluators import NumericMatch

PIECES = [
    *"9{( -$²,x万*",
    "1,",
    "1 ",
    r"1\,",
    r"\,111",
    "9^{",
    "m^2",
    r"\boxed{",
    r"\text{",
    r"\frac{1",
    "<a",
]


def seconds(piece, size):
    text, evaluator = "1" + piece * (size // len(piece)) + "1", NumericMatch()
    times = timeit.repeat(
        lambda: evaluator.evaluate(outputs=text, reference_outputs=123),
        timer=time.process_time,
        number=1,
        repeat=2,
    )
    return min(times)


if __name__ == "__main__":
    ratio, piece = max((seconds(piece, 1_000_000) / seconds(piece, 100_000), piece) for piece in PIECES)
    print(f"ten times the text takes at most {ratio:.1f}x the time, for {piece!r} (target: at most 20x)")
    sys.exit(ratio > 20)
