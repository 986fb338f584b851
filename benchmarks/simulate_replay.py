"""False alarms and power when some of a run's model calls are replayed. Usage: simulate_replay.py [RUNS].

Each run goes through the gate's own decision code, as in simulate_repeats.py.
"""

import sys

import numpy as np
from simulate_gate import difficulties, print_header, print_row, scores
from simulate_repeats import gate

EXAMPLES = 100


def one_run(rng, edit, repeats, automatic):
    """Whether the run fails, and its paid calls. A harmless edit draws again from the same chances."""
    chances = np.repeat(difficulties(rng, (EXAMPLES, 1, 1)), repeats, axis=1)
    old, fresh = scores(rng, "binary", chances), scores(rng, "binary", chances)
    count, harm = edit
    if count == "fallback":
        # Every first call is replayed. A second, edited one follows half of the bad replies, and so which
        # calls are live depends on the draws. It mends a reply half of the time, as it did before.
        asks_again = (old == 0) & (rng.random(old.shape) < 0.5)
        old, new = (np.where(asks_again, rng.random(old.shape) < 0.5, old) for _ in range(2))
        failed, rounds = gate(old, new, automatic=automatic, replayed=range(EXAMPLES))
        return failed, asks_again[:, : int(rounds)].sum()
    new = old.copy()
    new[:count] = (fresh * (rng.random(old.shape) >= harm))[:count]
    failed, rounds = gate(old, new, automatic=automatic, replayed=range(count, EXAMPLES))
    return failed, count * rounds


def main(runs):
    edits = {
        "none": (0, 0),
        "harmless, to 10 prompts": (10, 0),
        "harmless, to 30 prompts": (30, 0),
        "harmless, to every prompt": (100, 0),
        "harmless, to a fallback prompt": ("fallback", 0),
        "halves the pass chance of 20 prompts": (20, 0.5),
    }
    print_header("edit", "one round: fails, paid calls", "`auto`: fails, paid calls")
    for name, edit in edits.items():
        rng, cells = np.random.default_rng(len(name)), []
        for repeats in (1, 6):
            failed, paid = np.mean([one_run(rng, edit, repeats, repeats > 1) for _ in range(runs)], axis=0)
            cells.append(f"{failed:.1%}, {paid:.0f}")
        print_row(name, *cells)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
