"""A simulated market of keywords that differ, in plain NumPy that shares no code with the product.

Every array is (auction × place). A place that no candidate takes has a bid of 0.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from scipy import stats

EFFECTS = np.array([1, 0.55, 0.35, 0.25, 0.2])


@dataclass(frozen=True)
class Keywords:
    seed: int = 0
    auctions: int = 20_000
    keywords: int = 8
    ads: int = 40
    candidates: tuple[int, int] = (3, 8)
    slots: int = 2
    users: str = "position"
    spearman: float | tuple[float, ...] = 0.0
    value_levels: float = 0.0
    """The standard deviation of the keywords' mean log values."""
    click_levels: float = 0.0
    """How far a keyword's log click chance moves with each such deviation, of either sign."""
    traffic_skew: float = 0.0
    quality_error: float = 0.0
    crowding: float = 0.0
    """The share more clicks that an ad gets for each neighbour that is missing."""
    floor: float = 0.0
    in_equilibrium: bool = False

    @cached_property
    def truth(self):
        rng, shape = np.random.default_rng([self.seed, 0]), (self.keywords, self.ads)
        rho = 2 * np.sin(np.pi / 6 * np.resize(self.spearman, self.keywords))[:, None]
        level, own, other = rng.standard_normal((self.keywords, 1)), *rng.normal(size=(2, *shape))
        value = np.exp(0.3 + self.value_levels * level + 0.6 * own)
        mean = np.minimum(0.15 * np.exp(self.click_levels * level), 0.35)
        shares = stats.norm.cdf(rho * own + np.sqrt(1 - rho**2) * other)
        ctr = stats.beta(3, 3 / mean - 3).ppf(shares)
        keyword, ad = np.indices(shape).reshape(2, -1)
        return pl.DataFrame(
            {
                "keyword": [f"k{number:05d}" for number in keyword],
                "ad_id": [f"a{number}-{own}" for number, own in zip(keyword, ad, strict=True)],
                "true_value": value.ravel(),
                "true_ctr": ctr.ravel(),
                "true_abandonment": np.minimum(rng.uniform(0.05, 0.5, shape), 0.9 - ctr).ravel(),
                "quality": (ctr * rng.lognormal(0, self.quality_error, shape)).ravel(),
            }
        )

    @cached_property
    def ad(self):
        """Each place's row of `truth`, or −1, in the order of value × quality."""
        rng, (fewest, most) = np.random.default_rng([self.seed, 1]), self.candidates
        traffic = np.arange(1, self.keywords + 1) ** -float(self.traffic_skew)
        keyword = rng.choice(self.keywords, (self.auctions, 1), p=traffic / traffic.sum())
        ad = keyword * self.ads + rng.random((self.auctions, self.ads)).argsort(1)[:, :most]
        ad[np.arange(most) >= rng.integers(fewest, most + 1, (self.auctions, 1))] = -1
        ad = np.pad(ad, ((0, 0), (0, len(EFFECTS))), constant_values=-1)
        scores = np.append(self.truth["true_value"] * self.truth["quality"], 0)[ad]
        return np.take_along_axis(ad, np.argsort(-scores, 1, kind="stable"), 1)

    def column(self, name, empty=0.0):
        return np.append(self.truth[name], empty)[self.ad]

    @cached_property
    def bid(self):
        """The values, or for position users the bids of the lowest symmetric Nash equilibrium."""
        quality = self.column("quality", 1.0)
        score, effects = self.column("true_value") * quality, np.append(EFFECTS[: self.slots], 0)
        for slot in range(self.slots - 1, 0, -1) if self.in_equilibrium else ():
            kept = effects[slot] / effects[slot - 1]
            score[:, slot] = score[:, slot] * (1 - kept) + score[:, slot + 1] * kept
        return score / quality

    def page(self, slots, floor, exponent=1.0, bid=None):
        """The order of the places, and each slot's price, click chance and chance to read on."""
        bid, weight = self.bid if bid is None else bid, self.column("quality", 1.0) ** exponent
        score = np.where(bid >= floor, bid * weight, 0)
        order = np.argsort(-score, 1, kind="stable")
        score, weight, ctr, leaves = (
            np.take_along_axis(each, order, 1)
            for each in (score, weight, self.column("true_ctr"), self.column("true_abandonment"))
        )
        shown = score[:, :slots] > 0
        price = np.maximum(score[:, 1 : slots + 1] / weight[:, :slots], floor) * shown
        missing = self.slots - shown.sum(1, keepdims=True)
        ctr = np.minimum(ctr[:, :slots] * shown * (1 + self.crowding * missing), 1)
        if self.users == "position":
            return order, price, ctr * EFFECTS[:slots], np.ones_like(ctr), shown
        return order, price, ctr, np.maximum(1 - ctr - leaves[:, :slots], 0), shown

    def totals(self, slots=None, floor=None):
        """The expected revenue and clicks at the logged bids."""
        _, price, ctr, onward, _ = self.page(slots or self.slots, floor or self.floor)
        clicks = ctr * np.cumprod(np.pad(onward, ((0, 0), (1, 0)), constant_values=1), 1)[:, :-1]
        return np.array([(clicks * price).sum(), clicks.sum()])

    def lifts(self, **keys):
        return dict(
            zip(("revenue", "clicks"), self.totals(**keys) / self.totals() - 1, strict=True)
        )

    def equilibrium_revenue(self, exponent):
        """Each keyword's revenue from position users in the lowest equilibrium, with no floor."""
        order, *_ = self.page(self.slots, 0.0, exponent, self.column("true_value"))
        value, ctr, weight = (
            np.take_along_axis(self.column(*named), order, 1)
            for named in (["true_value"], ["true_ctr"], ["quality", 1.0])
        )
        weight, steps = weight**exponent, -np.diff(EFFECTS[: self.slots], append=0)
        below = (steps * (value * weight)[:, 1 : self.slots + 1])[:, ::-1].cumsum(1)[:, ::-1]
        revenue = (below * (ctr / weight)[:, : self.slots]).sum(1)
        return np.bincount(self.ad[:, 0] // self.ads, revenue, self.keywords)

    def log(self):
        order, price, ctr, onward, shown = self.page(self.slots, self.floor)
        draw = np.random.default_rng([self.seed, 2]).random(ctr.shape)
        clicked = draw < ctr
        if self.users == "cascade":
            reads_on = np.pad((draw >= ctr) & (draw < ctr + onward), ((0, 0), (1, 0)))
            reads_on[:, 0] = True
            clicked &= np.logical_and.accumulate(reads_on, 1)[:, :-1]
        ad, bid = (np.take_along_axis(each, order, 1) for each in (self.ad, self.bid))
        auction, place = np.nonzero(ad >= 0)

        def of_rows(by_slot):
            return np.pad(by_slot, ((0, 0), (0, ad.shape[1] - self.slots)))[auction, place]

        return self.truth.select("keyword", "ad_id", "quality")[ad[auction, place]].with_columns(
            auction_id=auction,
            bid=bid[auction, place],
            position=(place + 1) * of_rows(shown),
            price=of_rows(price),
            clicked=of_rows(clicked),
        )

    def fit(self, **config):
        from pipeline.api import fit

        rule = {"slots": self.slots, "reserve_price": self.floor, "exponent": 1.0, "pricing": "gsp"}
        return fit(self.log(), config={"auction": rule, **config})
