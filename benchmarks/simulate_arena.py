"""Whether voting on the closest pairs finds the ranking sooner, and how often the intervals hold the truth.

Usage: simulate_arena.py [REPLAYS]. The replay needs the public data (POTATO_EVAL_PUBLIC_DATA).
"""

import itertools
import math
import os
import random
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.stats import kendalltau
from simulate_gate import print_header, print_row

from pytest_potato_eval.improve.arena.leaderboard import STRATEGIES, leaderboard, matches_of, rank_pairs
from pytest_potato_eval.improve.arena.votes import Vote, read_votes
from pytest_potato_eval.stats import mean_interval
from pytest_potato_eval.stats.bradley_terry import linked_groups

DATA = Path(os.environ.get("POTATO_EVAL_PUBLIC_DATA", Path(__file__).parents[2] / "shared/data"))
BUDGETS = {"llmfao_crowd.csv": (500, 1000, 2000), "llmfao_gpt4.csv": (300, 600)}
FIRST_VOTES, BATCH = 100, 20


def log_strengths(votes):
    """Each group is centred on 0, which is also the guess for an entrant with no votes."""
    found = defaultdict(float)
    for group in linked_groups(matches_of(votes)):
        logs = np.log(group.strengths())
        found.update(zip(group.names, logs - logs.mean(), strict=True))
    return found


def halves(votes, rng):
    """Votes on the same two responses stay together."""
    matches = sorted({(vote.pair, vote.item) for vote in votes})
    held = set(rng.sample(matches, len(matches) // 2))
    return [[vote for vote in votes if ((vote.pair, vote.item) in held) == side] for side in (False, True)]


def replay(pool, strategy, budgets, rng):
    """The strengths at each budget. A suggested pair is answered with one of its unused real votes."""
    seen, unused = pool[:FIRST_VOTES], defaultdict(list)
    for vote in pool[FIRST_VOTES:]:
        unused[vote.pair].append(vote)
    for budget in budgets:
        while len(seen) < budget:
            offered = [pair for pair, votes in unused.items() if votes]
            seen += [
                unused[pair.a, pair.b].pop() for pair in rank_pairs(seen, offered, strategy, rng)[:BATCH]
            ]
        yield log_strengths(seen)


def compare_strategies(file, budgets, replays):
    """The ranking is judged against the half of the votes that neither strategy could ask for."""
    votes = read_votes(file)
    names = sorted({name for vote in votes for name in vote.pair})
    taus = defaultdict(list)
    for seed in range(replays):
        rng = random.Random(seed)
        pool, held = halves(votes, rng)
        rng.shuffle(pool)
        truth = log_strengths(held)
        for strategy in STRATEGIES:
            for budget, found in zip(budgets, replay(pool, strategy, budgets, rng), strict=True):
                tau = kendalltau([found[name] for name in names], [truth[name] for name in names])
                taus[strategy, budget].append(tau.statistic)
    for budget in budgets:
        ours, baseline = (np.array(taus[strategy, budget]) for strategy in STRATEGIES)
        difference = "{:+.3f} ({:+.3f} to {:+.3f})".format(
            np.mean(ours - baseline), *mean_interval(ours - baseline)
        )
        print_row(file.name, budget, f"{ours.mean():.3f}", f"{baseline.mean():.3f}", difference)


def coverage(entrants, examples, voters, runs):
    """Every pair meets on each example. The voters of one match all agree, which is the worst case."""
    rng, held = np.random.default_rng([entrants, examples, voters]), []
    for _ in range(runs):
        truth = rng.lognormal(size=entrants)
        truth /= math.fsum(truth)
        votes = []
        for (a, b), item in itertools.product(itertools.combinations(range(entrants), 2), range(examples)):
            winner = "left" if rng.random() < truth[a] / (truth[a] + truth[b]) else "right"
            votes += [Vote(str(a), str(b), winner, f"q{item}")] * voters
        for one in leaderboard(votes).groups[0]:
            held.append(one.strength_interval[0] <= truth[int(one.name)] <= one.strength_interval[1])
    print_row(entrants, examples, voters, f"{np.mean(held):.1%}")


if __name__ == "__main__":
    print_header("entrants", "examples a pair", "voters", "95% intervals that hold the true strength")
    for setting in ((2, 5, 1), (2, 30, 1), (6, 3, 1), (6, 3, 4), (6, 30, 4)):
        coverage(*setting, runs=500)
    print_header("file", "votes", "Kendall's tau: uncertainty", "random", "difference (95% interval)")
    for name, budgets in BUDGETS.items():
        if (file := DATA / "votes" / name).is_file():
            compare_strategies(file, budgets, int(sys.argv[1]) if len(sys.argv) > 1 else 40)
        else:
            print(f"Skipped: no {file}")
