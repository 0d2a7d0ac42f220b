"""Why a rule may fail to reproduce the log."""

from collections.abc import Collection

import numpy as np

from estimators.logged_rule.checker import RuleChecker
from pipeline.fitted.rule import as_rule, is_poor
from pipeline.study.batch import Batch
from replay import Policy
from replay.arrays import Bools

_FEWEST_AUCTIONS = 30
_MOSTLY = 0.8


def other_rule(
    checker: RuleChecker, sample: Batch, policy: Policy, guess: Policy, free: Collection[str]
) -> Policy | None:
    """A second rule, if one explains nearly all the auctions that `policy` does not."""
    fails = checker.fails(sample, policy)
    if min(fails.sum(), (~fails).sum()) < _FEWEST_AUCTIONS:
        return None
    rest = sample.where(fails)
    other = checker.infer(rest, guess, free)
    also_fails = checker.fails(sample, other)
    is_needed = (also_fails & ~fails).sum() >= _FEWEST_AUCTIONS
    return other if is_needed and _most(fails, ~also_fails) else None


def change_of_rule(
    checker: RuleChecker, sample: Batch, policy: Policy, other: Policy
) -> tuple[Policy, str]:
    """The rule that is in force at the end of the log, and what to tell the user."""
    times = sample.rows["timestamp"].gather(sample.offsets[:-1])
    order = times.arg_sort().to_numpy()
    # +1 where only `policy` holds, and −1 where only the other does.
    votes = (checker.fails(sample, other).astype(int) - checker.fails(sample, policy))[order]
    split = np.abs(2 * votes.cumsum() - votes.sum())
    last = min(int(split.argmax()), len(order) - 2)
    if times.null_count() or split[last] < _MOSTLY * np.abs(votes).sum():
        usual, rarer = (policy, other) if votes.sum() >= 0 else (other, policy)
        return usual, (
            f"Two rules are mixed in this log: {as_rule(usual).describe()}, and "
            f"{as_rule(rarer).describe()}. If that is an experiment, study one arm, or try "
            "`auction-replay backtest --experiment`."
        )
    before, after = (policy, other) if votes[: last + 1].sum() > 0 else (other, policy)
    return after, (
        f"The rule changed at about {times[int(order[last + 1])]:%Y-%m-%d %H:%M} UTC, from "
        f"{as_rule(before).describe()} to {as_rule(after).describe()}. Study the days since "
        "then, or try `auction-replay backtest --change`."
    )


def likely_cause(checker: RuleChecker, sample: Batch, policy: Policy, unconstrained: Policy) -> str:
    """`unconstrained` is the rule that fits best when the config is set aside."""
    better = checker.fidelity(sample, unconstrained)
    if unconstrained != policy and not is_poor(better.position_match, better.price_match):
        return f"The log fits {as_rule(unconstrained).describe()}, so check [auction]."
    page, logged = checker.page(sample, policy), checker.outcomes(sample)
    if is_poor(checker.fidelity(sample, policy).position_match):
        return (
            "The logged order does not follow bid and quality. Check that quality is the very "
            "score that ranked the ads, and that bids include any adjustments."
        )
    priced = (page.position > 0) & ~np.isnan(logged.price)
    wrong = priced & (np.abs(logged.price - page.price) > max(logged.tick, 1e-9))
    by_rival = wrong & (page.price > 0)
    ratios = logged.price[by_rival] / page.price[by_rival]
    if len(ratios) and abs(np.log10(max(np.median(ratios), 1e-300))) > 1.5:
        return (
            f"Logged prices are about {np.median(ratios):.3g} times the replayed ones. Check "
            "that bids and prices are in one unit, with units under [input]."
        )
    is_last = page.position == np.repeat(
        np.maximum.reduceat(page.position, sample.offsets[:-1]), np.diff(sample.offsets)
    )
    dearer = logged.price > page.price
    if policy.slots > 1 and _most(wrong, is_last & dearer):
        return (
            "It is the last ad on the page that pays more than the rule says, so the losing "
            "candidates who set its price are probably missing from the log."
        )
    if _most(wrong, logged.price > sample.floats("bid")):
        return (
            "Logged prices exceed the bids, so the bids that ran may not be those that were logged."
        )
    if _most(wrong, dearer):
        return (
            "Logged prices are higher than the rule's. The cause may be an increment or a floor "
            "that varies, or losing candidates missing from the log."
        )
    return (
        "Positions match and prices do not. The cause may be another pricing, such as VCG, or "
        "discounts after the auction."
    )


def _most(among: Bools, holds: Bools) -> bool:
    return bool((among & holds).sum() > _MOSTLY * among.sum())
