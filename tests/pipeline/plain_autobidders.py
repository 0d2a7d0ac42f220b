"""Markets in which software bids, with known long-run lifts and no code from the product."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from tests.pipeline import plain_pacing
from tests.pipeline.plain_auction import Rule, run
from tests.pipeline.plain_marketplace import Marketplace
from tests.pipeline.plain_pacing import METRICS, SPEND, Auctions, Exchange, Goals

LOGGED_RULE = Rule(slots=4, reserve_price=0.1)
EFFECTS = (1.0, 0.7, 0.5, 0.35)
POLICIES = {
    "rank by bid": {"exponent": 0.0},
    "squashing": {"exponent": 0.5},
    "reserve": {"reserve_price": 1.0},
    "anchored reserve": {"ranker": "anchored", "reserve_price": 1.0},
}
_TARGETS = {"target_cpa": 0.75, "target_roas": 0.25}
KINDS = {
    "manual": {"manual": 1.0},
    "target": _TARGETS,
    "budget": {"budget": 1.0},
    "mixed": {"manual": 0.2, "target_cpa": 0.3, "target_roas": 0.1, "budget": 0.3, "fixed": 0.1},
    "controller": {"budget": 1.0},
    "missed": _TARGETS,
    "shading": {"manual": 1.0},
}
"""The share of campaigns with each strategy. The last three kinds break the product's model.

- `mixed`: a quarter of the manual and target campaigns have a budget too, and a third of the
  target campaigns have a `max_bid`.
- `controller`: campaigns pace by the hour on their real clicks, and stop when their money is spent.
- `missed`: each campaign pays 20% more, or 20% less, than its stated target allows.
- `shading`: each campaign bids its own random share, from 60% to 100%, of its best bid.
"""
_FIRST_DAY = np.datetime64("2026-01-05", "us")
_DAY_MICROSECONDS = 86_400_000_000
_MARGIN = 0.25
_UNSTATED_CEILING = 10.0
"""A campaign that leads all its auctions within its target would raise its bid without end."""
_WARM_UP_PASSES, _MEASURED_PASSES = 10, 20


@dataclass(frozen=True)
class Autobidders:
    """A seeded market whose bids have settled under `LOGGED_RULE`.

    Bids settle, and lifts are measured, on fresh auctions. So the log meets budgets and targets
    only as closely as its sampling noise allows. Software's bids follow each auction's
    `conversion_rate`, and manual and fixed bids stand for a keyword.
    """

    kind: str = "mixed"
    seed: int = 0
    auctions: int = 5_000
    days: int = 7
    campaign_count: int = 150
    keywords: int = 100
    max_bid: bool = True
    """Whether the log has the `max_bid` column, in the kinds that have such ceilings."""
    fresh_auctions: int | None = None
    """By default as many as the log has, and at least 10,000."""

    def log(self, **keys):
        """The log, with clicks and conversions. With `keys`, bids have settled under that rule."""
        rng = np.random.default_rng([self.seed, 12])
        traffic = self._marketplace.traffic
        auctions, predicted_rate = self._auctions(traffic, rng)
        rule = replace(LOGGED_RULE, **keys)
        multipliers = self.settle(**keys)[0] if keys else self.multipliers
        exchange = Exchange(auctions, rule, EFFECTS)
        effects = EFFECTS[: rule.slots]
        draws = rng.random((self.auctions, len(effects)))
        if self.kind == "controller":
            plain_pacing.serve_with_controller(
                exchange, multipliers, self.daily_budget, self.days, draws
            )
        else:
            exchange.serve(multipliers)
        candidates = replace(traffic.candidates, bid=exchange.placed_bids)
        pages = run(candidates, rule)
        position = pages.positions(candidates)
        clicked = pages.by_candidate(draws < pages.of_winners(auctions.ctr) * effects, candidates)
        converted = clicked & (rng.random(clicked.shape) < auctions.rate)

        rows = auction, _ = np.nonzero(candidates.bid)
        campaign = auctions.campaign[rows]
        elapsed = auction * (self.days * _DAY_MICROSECONDS / self.auctions)
        columns = {
            "auction_id": auction,
            "timestamp": _FIRST_DAY + np.ceil(elapsed).astype("timedelta64[us]"),
            "keyword": _ids("keyword", traffic.keyword[auction]),
            "ad_id": _ids("ad", campaign),
            "campaign_id": _ids("campaign", campaign),
            "bid": candidates.bid[rows],
            "quality": auctions.quality[rows],
            "position": position[rows],
            "price": np.where(position, pages.by_candidate(pages.price, candidates), np.nan)[rows],
            "clicked": clicked[rows],
            "converted": converted[rows].astype(int),
            "conversion_rate": predicted_rate[rows],
            "conversion_value": auctions.conversion_value[rows],
        }
        if self.max_bid and np.isfinite(self._stated_ceiling).any():
            columns["max_bid"] = auctions.base_bid[rows] * self._stated_ceiling[campaign]
        log = pl.DataFrame(columns, nan_to_null=True)
        return log.with_columns(pl.col("timestamp").dt.replace_time_zone("UTC"))

    def campaigns(self):
        """The table of the campaigns that take part in the logged auctions."""
        traffic = self._marketplace.traffic
        columns = {
            "campaign_id": _ids("campaign", np.arange(self.campaign_count)),
            "strategy": self.strategy,
            "budget": np.where(np.isfinite(self.daily_budget), self.daily_budget, np.nan),
            "target": self._target,
        }
        entered = np.unique(traffic.campaign[traffic.candidates.bid > 0])
        return pl.DataFrame(columns, nan_to_null=True)[entered]

    def settled_lifts(self, **keys):
        """Each metric's lift once bids have settled, under the logged rule with these keys."""
        return _lifts(self.settle(**keys)[1], self._logged[1])

    def launch_lifts(self, hard_caps=True, **keys):
        """Each metric's lift at the logged bids.

        With `hard_caps`, under both rules a campaign stops for the day when its expected spend
        reaches its budget. A controller's bids are held at its level.
        """
        budget = self.daily_budget if hard_caps else np.full(self.campaign_count, np.inf)
        policy, logged = (
            plain_pacing.serve_with_caps(exchange, self.multipliers, budget, self._fresh_days)
            for exchange in (self.exchange(**keys), self.exchange())
        )
        return _lifts(policy, logged)

    def settle(self, start=None, **keys):
        """Settle from the logged multipliers, or from `start`. Return multipliers and totals."""
        start, exchange = self.multipliers if start is None else start, self.exchange(**keys)
        if self.kind != "controller":
            return plain_pacing.settle(exchange, self.goals, start)
        rng, levels, passes = np.random.default_rng([self.seed, 13]), start, []
        for _ in range(_WARM_UP_PASSES + _MEASURED_PASSES):
            draws = rng.random((len(self.fresh), len(EFFECTS)))
            levels, totals = plain_pacing.serve_with_controller(
                exchange, levels, self.daily_budget, self._fresh_days, draws
            )
            passes.append(totals)
        return levels, np.mean(passes[_WARM_UP_PASSES:], axis=0)

    def exchange(self, **keys):
        """The fresh auctions, under the logged rule with these keys."""
        return Exchange(self.fresh, replace(LOGGED_RULE, **keys), EFFECTS)

    @property
    def multipliers(self):
        """Each campaign's logged multiplier."""
        return self._logged[0]

    @cached_property
    def strategy(self):
        shares = KINDS[self.kind]
        edges = np.cumsum(list(shares.values()))
        places = (self._rng(0).permutation(self.campaign_count) + 0.5) / self.campaign_count
        return np.array(list(shares))[np.searchsorted(edges, places)]

    @cached_property
    def goals(self):
        """What the campaigns really pursue on the fresh auctions."""
        return replace(self._goals_without_budgets, budget=self._fresh_days * self.daily_budget)

    @cached_property
    def daily_budget(self):
        """Four budgets in five are the campaign's spend at a lowered bid. The rest have room."""
        rng, goals = self._rng(1), self._goals_without_budgets
        has_budget = self.strategy == "budget"
        if self.kind == "mixed":
            has_budget |= (self.strategy != "fixed") & (rng.random(self.campaign_count) < 0.25)
        if not has_budget.any():
            return goals.budget
        binds = has_budget & (rng.random(self.campaign_count) < 0.8)
        usual = np.select([goals.manual, self._has_target], [0.7, 1.3], goals.ceiling)
        lowered = np.where(binds, rng.uniform(0.5, 0.9, self.campaign_count), 1)
        spend = self.exchange().serve(usual * lowered)[SPEND] / self._fresh_days
        room = np.where(binds, 1, rng.uniform(1.1, 2, self.campaign_count))
        return np.where(has_budget, np.maximum(spend * room, spend.mean() / 20), np.inf)

    @cached_property
    def fresh(self):
        """The auctions on which bids settle and lifts are measured."""
        count = self._fresh_days * self.auctions // self.days
        return self._auctions(self._marketplace.fresh(count), self._rng(2))[0]

    @cached_property
    def _fresh_days(self):
        wanted = self.fresh_auctions or max(self.auctions, 10_000)
        return -(-wanted * self.days // self.auctions)

    @cached_property
    def _logged(self):
        return self.settle(np.full(self.campaign_count, 0.8))

    @cached_property
    def _marketplace(self):
        return Marketplace(
            self.seed,
            self.auctions,
            keywords=self.keywords,
            ads=self.campaign_count,
            campaigns=self.campaign_count,
            ads_per_keyword=10,
            rate_bias=1.1,
            rate_miscalibration=0.1,
        )

    @cached_property
    def _has_target(self):
        return np.isin(self.strategy, list(_TARGETS))

    @cached_property
    def _target(self):
        """The stated cost per conversion, or sales per unit of spend."""
        matches, sale = self._marketplace.matches, np.ones(self.campaign_count)
        sale[matches.campaign] = matches.conversion_value
        margin = _MARGIN * self._rng(3).lognormal(0, 0.1, self.campaign_count)
        kinds = [self.strategy == "target_cpa", self.strategy == "target_roas"]
        return np.select(kinds, [margin * sale, 1 / margin], np.nan).round(2)

    @cached_property
    def _stated_ceiling(self):
        """The multiplier at which a bid is its `max_bid`, and NaN where there is none."""
        capped = self._has_target & (self._rng(4).random(self.campaign_count) < 1 / 3)
        capped &= self.kind == "mixed"
        return np.select([self.strategy == "budget", capped], [1.0, 1.6], np.nan)

    @cached_property
    def _goals_without_budgets(self):
        rng, count, strategy = self._rng(5), self.campaign_count, self.strategy
        share, miss = rng.uniform(0.6, 1.0, count), rng.choice([0.8, 1.2], count)
        miss = miss if self.kind == "missed" else 1.0
        unstated = np.select([self._has_target, strategy == "fixed"], [_UNSTATED_CEILING, share], 1)
        return Goals(
            budget=np.full(count, np.inf),
            cost_per_conversion=np.where(strategy == "target_cpa", miss * self._target, np.inf),
            cost_per_sale=np.where(strategy == "target_roas", miss / self._target, np.inf),
            ceiling=np.fmin(self._stated_ceiling, unstated),
            manual=strategy == "manual",
            shading=share if self.kind == "shading" else np.ones(count),
        )

    def _auctions(self, traffic, rng):
        """Add what varies by auction, and return the auctions and the predicted rates."""
        candidates, campaign = traffic.candidates, traffic.campaign
        variation = rng.lognormal(-(0.3**2) / 2, 0.3, campaign.shape)
        predicted_rate = np.minimum(candidates.predicted_rate * variation, 1)
        sale = candidates.conversion_value * rng.lognormal(-(0.2**2) / 2, 0.2, campaign.shape)
        target = self._target[campaign]
        base_bid = np.select(
            [(self.strategy == name)[campaign] for name in ("target_cpa", "target_roas", "budget")],
            [
                target * predicted_rate,
                sale * predicted_rate / target,
                1.5 * _MARGIN * candidates.conversion_value * predicted_rate,
            ],
            candidates.value,
        )
        auctions = Auctions(
            campaign=campaign,
            base_bid=base_bid * (candidates.bid > 0),
            quality=candidates.quality,
            ctr=candidates.ctr,
            rate=np.minimum(candidates.rate * variation, 1),
            conversion_value=sale,
        )
        return auctions, predicted_rate

    def _rng(self, stream):
        return np.random.default_rng([self.seed, 11, stream])


def _ids(prefix, numbers):
    return f"{prefix}-" + pl.Series(numbers).cast(pl.String).str.zfill(5)


def _lifts(totals, logged):
    lifts = totals.sum(axis=1) / logged.sum(axis=1) - 1
    return dict(zip(METRICS, lifts.tolist(), strict=True))
