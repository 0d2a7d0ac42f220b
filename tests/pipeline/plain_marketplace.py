"""A marketplace with a known truth, in plain NumPy and with no code from the product.

It has placements, campaigns on a long tail of keywords, bid units, a bonus and conversions.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import polars as pl

from tests.pipeline.plain_auction import UNITS, Candidates, Rule, expected, run

_FIRST_DAY = np.datetime64("2026-01-05", "us")
_DAY_MICROSECONDS = 86_400_000_000
_MARGIN = 0.25
"""The share of its sales that a click is worth to the advertiser."""


@dataclass(frozen=True)
class Placement:
    share: float
    rule: Rule
    effects: tuple[float, ...]
    """Cascade users look at the page with the first of these, and the others do not apply."""


WEB = Placement(0.6, Rule(slots=4), (1.0, 0.7, 0.5, 0.35))
APP = Placement(0.4, Rule(slots=2, exponent=0.7, reserve_price=0.25), (0.6, 0.2))
WEB_AND_APP = {"web": WEB, "app": APP}


@dataclass(frozen=True)
class Matches:
    """Arrays of (keyword × matched ad), with what holds for the pair in every auction."""

    ad: np.ndarray
    campaign: np.ndarray
    unit: np.ndarray
    ctr: np.ndarray
    miscalibration: np.ndarray
    after_skip: np.ndarray
    boosted: np.ndarray
    value: np.ndarray
    rate: np.ndarray
    predicted_rate: np.ndarray
    conversion_value: np.ndarray


@dataclass(frozen=True)
class Traffic:
    """Auctions, whose candidates bid their whole values until multipliers are applied."""

    keyword: np.ndarray
    placement: np.ndarray
    campaign: np.ndarray
    candidates: Candidates

    def __getitem__(self, index):
        return Traffic(**{name: array[index] for name, array in vars(self).items()})


@dataclass(frozen=True)
class Marketplace:
    """A seeded market. Spreads are standard deviations of logarithms."""

    seed: int = 0
    auctions: int = 10_000
    placements: dict[str, Placement] = field(default_factory=lambda: {"web": WEB})
    users: str = "position"
    """Or "cascade": they read down the page, and stop at a click or when an ad puts them off."""
    days: int = 7
    keywords: int = 12
    ads: int = 360
    campaigns: int | None = 120
    """With None, each ad bids alone on each keyword, and the log has no `campaign_id`."""
    ads_per_keyword: int = 12
    participation: float = 0.7
    variation: float = 0.2
    """The spread of an ad's click chance between auctions, which its quality follows."""
    ad_miscalibration: float = 0.25
    pair_miscalibration: float = 0.1
    value_spread: float = 0.3
    """The spread of an ad's value per click between its keywords."""
    units: tuple[str, ...] = ("click",)
    """Campaigns take these in turn, so a unit that is repeated gets more of them."""
    reserve_unit: str = "click"
    """The unit of every reserve price, which a study needs as `input.bid_unit`."""
    cpm_moves: bool = False
    """Whether bids per impression or thousand move with each auction's quality, or stand."""
    bid_tick: float = 0.0
    bonus: float = 0.0
    """The largest `score_bonus`, which a third of the ads get. A usual score is 0.1."""
    conversions: bool = False
    rate_bias: float = 1.3
    """The predicted conversion rate over the true one, for the median ad."""
    rate_miscalibration: float = 0.25
    delay_days: float = 0.0
    """The mean wait for a conversion. Those that come after the log's end are missing."""
    settled: bool = False
    """Whether the logged multipliers have settled under the logged rules, or are random."""
    settling_auctions: int = 1500
    """How many of its auctions a campaign responds to. With fewer, it follows their noise."""

    @cached_property
    def matches(self):
        rng = np.random.default_rng([self.seed, 0])
        shape = (self.keywords, self.ads_per_keyword)
        ad = np.sort([rng.choice(self.ads, shape[1], replace=False) for _ in range(shape[0])])
        campaign = ad % self.campaigns if self.campaigns else np.arange(ad.size).reshape(shape)

        def by_ad(spread):
            return rng.lognormal(0, spread, self.ads)[ad]

        def by_pair(spread):
            return rng.lognormal(0, spread, shape)

        keyword_effect = rng.lognormal(0, 0.25, (self.keywords, 1))
        rate = np.minimum(0.08 * by_ad(0.4) * by_pair(self.value_spread), 0.5)
        conversion_value = 70 * by_ad(0.4)
        return Matches(
            ad=ad,
            campaign=campaign,
            unit=np.array([UNITS.index(unit) for unit in self.units])[campaign % len(self.units)],
            ctr=np.minimum(0.08 * by_ad(0.45) * keyword_effect * by_pair(0.15), 0.4),
            miscalibration=by_ad(self.ad_miscalibration) * by_pair(self.pair_miscalibration),
            after_skip=rng.uniform(0.5, 0.95, self.ads)[ad],
            boosted=(rng.random(self.ads) < 1 / 3)[ad],
            value=_MARGIN * conversion_value * rate,
            rate=rate,
            predicted_rate=np.minimum(rate * self.rate_bias * by_ad(self.rate_miscalibration), 1),
            conversion_value=conversion_value,
        )

    @cached_property
    def multipliers(self):
        """Each campaign's logged bid, as a share of its value."""
        count = self.campaigns or self.matches.ad.size
        shaded = np.random.default_rng([self.seed, 1]).uniform(0.6, 1.0, count)
        return self.settle(start=shaded) if self.settled else shaded

    @cached_property
    def traffic(self):
        """The logged auctions."""
        return self._draw(self.auctions, np.random.default_rng([self.seed, 2]))

    def fresh(self, auctions, draw=0):
        """Other auctions of the same market. Each `draw` gives different ones."""
        return self._draw(auctions, np.random.default_rng([self.seed, 3, draw]))

    def _draw(self, auctions, rng):
        popularity = 1 / np.arange(1, self.keywords + 1)
        keyword = rng.choice(self.keywords, auctions, p=popularity / popularity.sum())
        shares = np.array([placement.share for placement in self.placements.values()])
        placement = rng.choice(list(self.placements), auctions, p=shares / shares.sum())
        pair = Matches(**{name: array[keyword] for name, array in vars(self.matches).items()})
        present = rng.random(pair.ad.shape) < self.participation
        present[~present.any(axis=1), 0] = True
        ctr = np.minimum(pair.ctr * rng.lognormal(0, self.variation, present.shape), 0.9)
        per_view = pair.value * (ctr if self.cpm_moves else pair.ctr)
        worth = np.choose(
            pair.unit, [pair.value, per_view, 1000 * per_view, pair.value / pair.rate]
        )
        reads_on = (1 - ctr) * pair.after_skip if self.users == "cascade" else np.ones_like(ctr)
        candidates = Candidates(
            bid=worth * present,
            unit=pair.unit,
            quality=np.minimum(ctr * pair.miscalibration, 1),
            bonus=pair.boosted * rng.uniform(0, self.bonus, present.shape),
            predicted_rate=pair.predicted_rate,
            rate=pair.rate,
            ctr=ctr,
            continuation=reads_on,
            value=pair.value,
            conversion_value=pair.conversion_value,
        )
        return Traffic(keyword, placement, pair.campaign, candidates)

    def rules(self, placements=None, **keys):
        """Each placement's logged rule, with these keys changed in those named, or in all."""
        return {
            name: replace(placement.rule, **keys)
            if name in (placements or self.placements)
            else placement.rule
            for name, placement in self.placements.items()
        }

    def totals(self, rules=None, traffic=None, multipliers=None, as_predicted=False):
        """Expected totals, as `totals[placement or "all"][metric]`.

        The rules, the traffic and the multipliers are the logged ones unless they are given.
        `as_predicted` believes `quality` and `conversion_rate`, and takes users to follow the
        position effects, as a study of a log without clicks does.
        """
        totals = {}
        for name, rule in (rules or self.rules()).items():
            part = traffic or self.traffic
            here = part.placement == name
            part = part if here.all() else part[here]
            candidates, position = self._bidding(part, multipliers), None
            if traffic is None:
                logged = run(self._bidding(part), self.placements[name].rule, self.reserve_unit)
                position = logged.positions(candidates)
            effects = self.placements[name].effects if as_predicted else self._effects(name, rule)
            if as_predicted:
                candidates = replace(
                    candidates,
                    ctr=candidates.quality,
                    rate=candidates.predicted_rate,
                    continuation=np.ones_like(candidates.ctr),
                )
            pages = run(candidates, rule, self.reserve_unit, position)
            metrics = expected(candidates, pages, effects)
            totals[name] = {metric: float(array.sum()) for metric, array in metrics.items()}
        overall = {metric: sum(each[metric] for each in totals.values()) for metric in metrics}
        return {"all": overall, **totals}

    def _bidding(self, traffic, multipliers=None):
        multipliers = self.multipliers if multipliers is None else multipliers
        bid = traffic.candidates.bid * multipliers[traffic.campaign]
        if self.bid_tick:
            bid = np.ceil(bid / self.bid_tick) * self.bid_tick
        return replace(traffic.candidates, bid=bid)

    def _effects(self, name, rule):
        effects = self.placements[name].effects
        return effects if self.users == "position" else effects[:1] * rule.slots

    def settle(self, rules=None, start=None, rounds=12):
        """Find multipliers at which no campaign would earn much more with another.

        Campaigns take turns, starting from the logged multipliers. Each tries a grid on up to
        `settling_auctions` fresh ones, and moves part of the way to the best. Grids and steps
        shrink from round to round. A campaign stays if that is as good as any move, bids its value
        if it wins nothing, and never bids more.
        """
        rules, auctions = rules or self.rules(), self.settling_auctions
        multipliers = np.array(self.multipliers if start is None else start)
        sample = self._draw(min(50 * auctions, 75_000), np.random.default_rng([self.seed, 4]))
        entered = np.where(sample.candidates.bid > 0, sample.campaign, -1)
        own_auctions = {
            campaign: np.flatnonzero((entered == campaign).any(axis=1))[:auctions]
            for campaign in np.unique(entered[entered >= 0])
        }
        for width, step in zip(
            np.geomspace(2.5, 1.15, rounds), np.geomspace(0.8, 0.25, rounds), strict=True
        ):
            for campaign, rows in own_auctions.items():
                now = multipliers[campaign]
                tried = np.unique(np.minimum(now * width ** np.linspace(-1, 1, 9), 1))
                profits = self.profits(rules, sample[rows], multipliers, campaign, tried)
                best = tried[profits >= profits.max() - 1e-12]
                if not profits.any():
                    multipliers[campaign] = 1.0
                elif now not in best:
                    multipliers[campaign] += step * (best[len(best) // 2] - now)
        return multipliers

    def profits(self, rules, traffic, multipliers, campaign, tried):
        """What the campaign would earn at each multiplier `tried`, with all its ads moving."""
        multipliers, profits = multipliers.copy(), np.zeros(len(tried))
        for name, rule in rules.items():
            part = traffic[traffic.placement == name]
            for number, multiplier in enumerate(tried):
                multipliers[campaign] = multiplier
                candidates = self._bidding(part, multipliers)
                pages = run(candidates, rule, self.reserve_unit)
                metrics = expected(candidates, pages, self._effects(name, rule))
                own = pages.of_winners(part.campaign) == campaign
                profits[number] += (metrics["welfare"] - metrics["revenue"])[own].sum()
        return profits

    def log(self, clicks=True, values=False):
        """The auction log. `values` adds the true `value` per click."""
        rng, traffic = np.random.default_rng([self.seed, 5]), self.traffic
        candidates = self._bidding(traffic)
        position, price, clicked = (np.zeros(candidates.bid.shape, t) for t in (int, float, bool))
        for name, rule in self.rules().items():
            here = traffic.placement == name
            part = candidates[here]
            pages = run(part, rule, self.reserve_unit)
            position[here] = pages.positions(part)
            price[here] = pages.by_candidate(pages.price, part)
            clicked[here] = pages.by_candidate(self._click(name, part, pages, rng), part)
        day = np.sort(rng.uniform(0, self.days, self.auctions))
        arrives = day[:, None] + rng.exponential(self.delay_days, clicked.shape) < self.days
        converted = clicked & (rng.random(clicked.shape) < candidates.rate) & arrives

        rows = auction, column = np.nonzero(candidates.bid)
        columns = {
            "auction_id": auction,
            "timestamp": _FIRST_DAY + (day[auction] * _DAY_MICROSECONDS).astype("timedelta64[us]"),
            **self._names(traffic.keyword[auction], column),
            "bid": candidates.bid[rows],
            "quality": candidates.quality[rows],
            "position": position[rows],
            "price": np.where(position > 0, price, np.nan)[rows],
        }
        if len(self.placements) > 1:
            columns["placement"] = traffic.placement[auction]
        if set(self.units) != {self.reserve_unit}:
            columns["bid_unit"] = pl.Series(UNITS).gather(candidates.unit[rows])
        if self.bonus:
            columns["score_bonus"] = candidates.bonus[rows]
        if self.conversions or "conversion" in self.units:
            columns["conversion_rate"] = candidates.predicted_rate[rows]
        if self.conversions:
            columns["conversion_value"] = candidates.conversion_value[rows]
        if clicks:
            columns["clicked"] = clicked[rows]
        if clicks and self.conversions:
            columns["converted"] = converted[rows].astype(int)
        if values:
            columns["value"] = candidates.value[rows]
        log = pl.DataFrame(columns, nan_to_null=True)
        return log.with_columns(pl.col("timestamp").dt.replace_time_zone("UTC"))

    def _click(self, name, candidates, pages, rng):
        ctr, effects = pages.of_winners(candidates.ctr), self.placements[name].effects
        if self.users == "position":
            return rng.random(ctr.shape) < ctr * effects[: ctr.shape[1]]
        continuation = pages.of_winners(candidates.continuation)
        clicked, reading = np.zeros(ctr.shape, bool), rng.random(len(ctr)) < effects[0]
        for slot in range(ctr.shape[1]):
            # One draw decides between a click, reading on and leaving.
            draw = rng.random(len(ctr))
            clicked[:, slot] = reading & (draw < ctr[:, slot])
            reading &= draw >= 1 - continuation[:, slot]
        return clicked

    def truth(self):
        """A row for each keyword and ad, with its `value` per click, `ctr` and conversion rate."""
        pairs = np.nonzero(np.ones_like(self.matches.ad))
        figures = {name: getattr(self.matches, name)[pairs] for name in ("value", "ctr", "rate")}
        multiplier = self.multipliers[self.matches.campaign[pairs]]
        return pl.DataFrame({**self._names(*pairs), **figures, "multiplier": multiplier})

    def _names(self, keyword, column):
        numbers = {"keyword": keyword, "ad_id": self.matches.ad[keyword, column]}
        if self.campaigns:
            numbers["campaign_id"] = self.matches.campaign[keyword, column]
        return {
            name: f"{name.removesuffix('_id')}-" + pl.Series(number).cast(pl.String).str.zfill(5)
            for name, number in numbers.items()
        }
