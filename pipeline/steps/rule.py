"""The rule that produced the log, and how much of the log it reproduces."""

from dataclasses import dataclass

import numpy as np

from estimators.fidelity import Fidelity, Outcomes, fidelity, price_tick
from estimators.logged_rule import infer_rule
from pipeline.errors import InputError
from pipeline.rules import Rule
from pipeline.settings.policies import Auction
from pipeline.steps.batch import Batch
from pipeline.steps.catalogue import CATALOGUE, Catalogue
from pipeline.steps.results import Figures, Result
from pipeline.steps.study import Step, Study
from replay import Auctions, Policy, Users, allocate
from replay.arrays import NOISE

GOOD_FIDELITY = 0.95
_STRAY_SHARE = 0.002  # So few rows under a reserve are errors in the log, not a record of who lost.


@dataclass(frozen=True)
class Coverage:
    """Which losing candidates the log keeps."""

    losers: bool
    under_reserve_price: bool
    under_reserve_score: bool


class LoggedRule(Result):
    rule: Rule
    default_floor: float
    """The per-click reserve of rows that log none."""
    sources: dict[str, str]
    """For each setting: "config", "log", "inferred" or "assumed"."""
    position_match: float | None
    price_match: float | None
    coverage: Coverage

    @property
    def policy(self) -> Policy:
        return self.rule.policy()

    def keys(self) -> dict[str, str | int | float | None]:
        """The rule as `[auction]` would spell it."""
        return {key: getattr(self.rule, key) for key in Auction.model_fields}

    def auctions(self, batch: Batch) -> Auctions:
        return batch.auctions(self.default_floor)

    def poor_fidelity(self) -> bool:
        return _is_poor(self.position_match, self.price_match)

    def figures(self) -> Figures:
        return {
            **self.keys(),
            "position_match": self.position_match,
            "price_match": self.price_match,
        }


def logged_rule(study: Study) -> LoggedRule:
    """The rule in `[auction]`, completed from the log, and how much of the log it reproduces."""
    log = study[CATALOGUE]
    sample = log.sample.head(5000)
    tick = price_tick(sample.floats("price"))
    default_floor = study.settings.auction.reserve_price or 0.0
    guess, sources = _first_guess(study, log)
    effects, has_position = study.settings.clicks.position_effects, log.has("position")
    if effects and len(effects) < guess.slots:
        raise InputError(
            f"clicks.position_effects has {len(effects)} entries for {guess.slots} slots. "
            "Give one for each."
        )
    # VCG prices depend on how users click, which is not yet known.
    checks_prices = guess.pricing != "vcg" or bool(effects) or guess.slots == 1

    def outcomes(batch: Batch) -> Outcomes:
        price = batch.floats("price") if checks_prices else np.full(len(batch.rows), np.nan)
        return Outcomes(batch.ints("position") if has_position else None, price, tick)

    def users(batch: Batch) -> Users:
        return Users.position(np.ones(len(batch.rows)), effects or np.ones(guess.slots))

    free = [key for key, source in sources.items() if source == "inferred"]
    policy = infer_rule(
        sample.auctions(default_floor), users(sample), outcomes(sample), guess, free
    )

    def check(batch: Batch) -> tuple[Fidelity, list[int]]:
        auctions = batch.auctions(default_floor)
        page = allocate(auctions, policy, users(batch))
        under_price = (auctions.bid > 0) & (auctions.bid < policy.reserves(auctions) * (1 - NOISE))
        under_score = (auctions.bid > 0) & np.isnan(page.score) & ~under_price
        counts = [int(under_price.sum()), int(under_score.sum())]
        return fidelity(page, outcomes(batch)), counts

    matches, counts = zip(*log.batches(study).map(check), strict=True)
    match = sum(matches, Fidelity())
    under_price, under_score = (
        sum(count) > _STRAY_SHARE * log.rows for count in zip(*counts, strict=True)
    )
    losers = sum(log.shown_by_day) < log.rows and log.rows > log.auctions
    return LoggedRule(
        rule=Rule(**{key: getattr(policy, key) for key in Auction.model_fields}),
        default_floor=default_floor,
        sources=sources,
        position_match=match.position_match,
        price_match=match.price_match,
        coverage=Coverage(losers, under_price, under_score),
        warnings=_warnings(log, policy, sources, match),
    )


def _first_guess(study: Study, log: Catalogue) -> tuple[Policy, dict[str, str]]:
    """The config's settings over plain GSP, and where each setting is to come from."""
    given = study.settings.auction.model_dump(exclude_none=True)
    effects = study.settings.clicks.position_effects
    slots = given.get("slots") or log.deepest_position or len(effects or [1])
    if slots < log.deepest_position:
        raise InputError(
            f"auction.slots is {slots}, but the log shows ads down to position "
            f"{log.deepest_position}. Correct it, or leave it out."
        )

    sources = dict.fromkeys(Auction.model_fields, "assumed")
    if log.has("position"):
        sources["slots"] = "log"
    elif effects:
        sources["slots"] = "config"
    if log.has("quality") and (log.has("position") or log.has("price")):
        sources["exponent"] = "inferred"
    if log.has("price"):
        sources["reserve_price"] = "inferred"
        if log.has("quality"):
            sources["ranker"] = "inferred"
    sources |= dict.fromkeys(given, "config")
    keys = {"reserve_price": 0.0, **given, "slots": slots}
    if log.has("reserve_price"):
        keys["reserve_price"], sources["reserve_price"] = None, "log"
    return Policy(**keys), sources


def _is_poor(*shares: float | None) -> bool:
    return any(share is not None and share < GOOD_FIDELITY for share in shares)


def _warnings(
    log: Catalogue, policy: Policy, sources: dict[str, str], match: Fidelity
) -> list[str]:
    warnings = []
    shares = {"positions": match.position_match, "prices": match.price_match}
    if _is_poor(*shares.values()):
        found = " and ".join(
            f"{share:.1%} of {name}" for name, share in shares.items() if share is not None
        )
        warnings.append(
            f"The logged rule reproduces only {found}, so every lift is measured from a baseline "
            "that is not quite your auction. Check [auction]. Other causes are a price "
            "increment, losing candidates missing from the log, and a rule that changed."
        )
    for name, share in shares.items():
        if share is None:
            warnings.append(
                f"The log has no {name}, so the logged rule's {name} could not be checked."
            )
    if sources["slots"] == "assumed":
        warnings.append("One slot is assumed. If pages show more ads, set slots under [auction].")
    if sources["reserve_price"] == "assumed":
        warnings.append(
            "No reserve is assumed. If there was one, set reserve_price under [auction]."
        )
    if not log.has("quality"):
        warnings.append(
            "The log has no quality, so ads are ranked by bid and the exponent changes nothing."
        )
    if policy.slots > log.deepest_position > 0:
        warnings.append(
            f"The log shows no ad below position {log.deepest_position}, though there are "
            f"{policy.slots} slots. Clicks in the lower slots are extrapolated."
        )
    return warnings


LOGGED_RULE = Step(
    "logged_rule",
    "Checking the logged rule",
    logged_rule,
    LoggedRule,
    (CATALOGUE,),
    ("auction", "clicks"),
)
