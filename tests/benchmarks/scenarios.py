"""The errors of scenarios' lifts, against separate, plain code on simulated markets.

python -m tests.benchmarks.scenarios
"""

from itertools import product

import numpy as np

from tests.pipeline.market.plain_scenarios import (
    bids_scaled,
    budgets_scaled,
    known_market,
    lifts,
)

QUESTIONS = {
    "the largest campaign leaves": lambda truth: bids_scaled(truth, 1, 0),
    "the five largest bid 30% less": lambda truth: bids_scaled(truth, 5, 0.7),
    "the five largest bid 30% more": lambda truth: bids_scaled(truth, 5, 1.3),
    "budgets rise 20%, settled": lambda truth: budgets_scaled(truth, 1.2),
}

if __name__ == "__main__":
    found = {name: [] for name in QUESTIONS}
    for kind, seed in product(("mixed", "budget"), range(5)):
        truth, market = known_market(kind, seed)
        for name, question in QUESTIONS.items():
            keys, true = question(truth)
            found[name].append([true, lifts(market.what_if(**keys))])
    for name, pairs in found.items():
        true, ours = 100 * np.array(pairs).transpose(1, 0, 2)
        errors = np.abs(ours - true)
        print(
            f"{name:<32}true revenue {true[:, 0].min():+.1f} to {true[:, 0].max():+.1f}, "
            f"mean error {errors.mean():.2f}, worst {errors.max():.2f}"
        )
