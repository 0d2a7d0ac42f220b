"""A simulated shop with its own formula, in plain NumPy that shares no code with the product.

Every array of traffic is (auction × ad of the keyword).
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import polars as pl

SCORE = "bid * pctr ^ a * relevance ^ b * rating ^ c + m * pctr * margin"
ELIGIBILITY = "relevance >= bar"
PARAMETERS = {"a": 0.8, "b": 0.5, "c": 0.3, "m": 0.6, "bar": 0.3}
CATEGORIES = np.array(["toys", "home", "pets", "beauty"])
LEVELS, FLOORS = np.array([0.7, 1.0, 0.8, 1.4]), np.array([0.4, 0.55, 0.45, 0.8])
EFFECTS = np.array([1, 0.62, 0.43, 0.3])
MODELS = {"pctr": 0.35, "better": 0.12, "equal": 0.35, "worse": 0.6}
"""How far each click model is off for an ad, in logarithms."""


def floors_table(floors=FLOORS):
    return pl.DataFrame({"category": CATEGORIES, "reserve_price": floors})


@dataclass(frozen=True)
class Shop:
    seed: int = 0
    auctions: int = 6000
    keywords: int = 40
    ads: int = 9
    slots: int = 3
    users: str = "position"
    bidding: str = "shaded"
    """Or "settled", for best responses, or "equilibrium", for each auction's lowest SNE."""

    @cached_property
    def truth(self):
        rng, shape = np.random.default_rng([self.seed, 0]), (self.keywords, self.ads)
        relevance, rating = rng.beta(3, 2, shape), rng.uniform(2.5, 5, shape)
        ctr = 0.11 * (relevance / 0.6) ** 0.8 * (rating / 4) ** 0.5 * rng.lognormal(0, 0.35, shape)
        value = 1.4 * LEVELS[np.arange(self.keywords) % 4, None] * rng.lognormal(0, 0.4, shape)
        return {
            "relevance": relevance,
            "rating": rating,
            "margin": rng.uniform(0.05, 0.45, shape),
            "ctr": np.minimum(ctr, 0.4),
            "leaves": rng.uniform(0.1, 0.35, shape),
            "conversion": 0.2 * relevance * rng.lognormal(0, 0.1, shape),
            "value": value,
            "bid": (value * rng.uniform(0.6, 0.85, shape)).round(2),
            **{
                name: rng.lognormal(-(error**2) / 2, error, shape) for name, error in MODELS.items()
            },
        }

    @cached_property
    def traffic(self):
        rng, shape = np.random.default_rng([self.seed, 1, self.auctions]), (self.auctions, self.ads)
        popularity = np.arange(1, self.keywords + 1) ** -0.5
        keyword = rng.choice(self.keywords, self.auctions, p=popularity / popularity.sum())
        rows = {name: cells[keyword] for name, cells in self.truth.items()}
        rows["ctr"] = np.minimum(rows["ctr"] * rng.lognormal(0, 0.15, shape), 0.6)
        for name in MODELS:
            rows[name] = np.minimum(rows[name] * rows["ctr"] * rng.lognormal(0, 0.1, shape), 0.95)
        return rows | {"keyword": keyword, "present": rng.random(shape) < 0.7}

    @property
    def bids(self):
        """The (keyword × ad) standing bids under the logged rule."""
        return (
            _settled(replace(self, auctions=0)) if self.bidding == "settled" else self.truth["bid"]
        )

    def lines(self, model="pctr", **changes):
        """Each candidate's weight and bonus, and whether it is eligible."""
        rows, given = self.traffic, PARAMETERS | changes
        weight = rows[model] ** given["a"] * rows["relevance"] ** given["b"]
        bonus = given["m"] * rows[model] * rows["margin"]
        is_eligible = rows["present"] & (rows["relevance"] >= given["bar"])
        return weight * rows["rating"] ** given["c"], bonus, is_eligible

    def page(self, bid, lines, floors=FLOORS):
        """The shown ads in order, and each one's price and expected clicks."""
        rows, (weight, bonus, is_eligible) = self.traffic, lines
        floor = np.asarray(floors)[rows["keyword"] % 4, None]
        score = np.where(is_eligible & (bid >= floor), bid * weight + bonus, 0)
        order = np.argsort(-score, 1, kind="stable")[:, : self.slots + 1]
        score, order = np.take_along_axis(score, order, 1), order[:, :-1]
        weight, bonus, ctr, leaves = (
            np.take_along_axis(each, order, 1)
            for each in (weight, bonus, rows["ctr"], rows["leaves"])
        )
        shown = score[:, :-1] > 0
        price = np.maximum(floor, (score[:, 1:] - bonus) / weight) * shown
        seen = EFFECTS[: self.slots]
        if self.users == "cascade":
            seen = np.cumprod(np.pad(1 - ctr - leaves, ((0, 0), (1, 0)), constant_values=1), 1)[
                :, :-1
            ]
        return order, price, ctr * seen * shown

    def totals(self, bids=None, floors=FLOORS, **changes):
        """The expected revenue, clicks and conversions."""
        bid = (self.bids if bids is None else bids)[self.traffic["keyword"]]
        order, price, clicks = self.page(bid, self.lines(**changes), floors)
        conversions = clicks * np.take_along_axis(self.traffic["conversion"], order, 1)
        return np.array([(price * clicks).sum(), clicks.sum(), conversions.sum()])

    def lifts(self, settles=False, **changes):
        bids = self.settled(self.bids, **changes) if settles else None
        lifts = self.totals(bids, **changes) / self.totals() - 1
        return dict(zip(("revenue", "clicks", "conversions"), lifts, strict=True))

    def settled(self, bids, floors=FLOORS, rounds=10, **changes):
        """Let each ad in turn move halfway to its most profitable standing bid."""
        few = replace(self, auctions=400 * self.keywords, bidding="shaded")
        keyword, lines, bids = few.traffic["keyword"], few.lines(**changes), bids.copy()
        shares, value = np.linspace(0.3, 1, 22), self.truth["value"]
        floor = np.asarray(floors)[np.arange(self.keywords) % 4]
        for ad in list(range(self.ads)) * rounds:
            least = np.minimum(floor, value[:, ad])
            tried, profits = np.maximum(shares[:, None] * value[:, ad], least), []
            for own in tried:
                bid = bids[keyword]
                bid[:, ad] = own[keyword]
                order, price, clicks = few.page(bid, lines, floors)
                profit = ((order == ad) * clicks * (value[keyword, ad][:, None] - price)).sum(1)
                profits.append(np.bincount(keyword, profit, self.keywords))
            is_best = profits >= np.max(profits, axis=0) * (1 - 1e-9)
            best = (tried * is_best).sum(0) / is_best.sum(0)
            bids[:, ad] = np.maximum((bids[:, ad] + best) / 2, least)
        return bids

    def equilibrium_bids(self):
        """Each auction's bids in the lowest SNE of position users, with no floors."""
        weight, bonus, is_eligible = self.lines()
        score = np.where(is_eligible, self.traffic["value"] * weight + bonus, 0)
        order = np.argsort(-score, 1, kind="stable")
        ranked, free = (np.take_along_axis(each, order, 1) for each in (score, bonus))
        for slot in range(self.slots - 1, 0, -1):
            kept = EFFECTS[slot] / EFFECTS[slot - 1]
            # No price is under 0, which is what an ad pays to beat a score under its bonus.
            below = np.maximum(ranked[:, slot + 1], free[:, slot])
            ranked[:, slot] = (ranked[:, slot] * (1 - kept) + below * kept) * (ranked[:, slot] > 0)
        np.put_along_axis(score, order, ranked, 1)
        return np.where(is_eligible, (score - bonus) / weight, self.traffic["value"])

    def log(self, floors=FLOORS, **changes):
        rows, lines = self.traffic, self.lines(**changes)
        bid = (
            self.equilibrium_bids() if self.bidding == "equilibrium" else self.bids[rows["keyword"]]
        )
        order, price, clicks = self.page(bid, lines, floors)
        draw, converts = np.random.default_rng([self.seed, 2]).random((2, *price.shape))
        ctr, leaves, conversion = (
            np.take_along_axis(rows[name], order, 1) for name in ("ctr", "leaves", "conversion")
        )
        clicked = draw < clicks
        if self.users == "cascade":
            reads_on = np.pad(draw >= ctr + leaves, ((0, 0), (1, 0)), constant_values=True)
            clicked = (draw < ctr) & (clicks > 0) & np.logical_and.accumulate(reads_on, 1)[:, :-1]
        auction, ad = np.nonzero(rows["present"])
        keyword = rows["keyword"][auction]

        def of_rows(by_slot):
            cells = np.zeros(bid.shape, by_slot.dtype)
            np.put_along_axis(cells, order, by_slot, 1)
            return cells[auction, ad]

        position = of_rows((clicks > 0) * np.arange(1, self.slots + 1))
        return pl.DataFrame(
            {
                "auction_id": auction,
                "keyword": keyword,
                "ad_id": keyword * self.ads + ad,
                "category": CATEGORIES[keyword % 4],
                "bid": bid[auction, ad],
                "floor": np.asarray(floors)[keyword % 4],
                "position": position,
                "price": np.where(position > 0, of_rows(price), np.nan),
                "clicked": of_rows(clicked),
                "orders": of_rows(clicked & (converts < conversion)).astype(int),
                "total": (bid * lines[0] + lines[1])[auction, ad],
                **{
                    name: rows[name][auction, ad]
                    for name in (*MODELS, "relevance", "rating", "margin")
                },
            },
            nan_to_null=True,
        )

    def config(self, auction=None, columns=None, **sections):
        rule = {"score": SCORE, "eligibility": ELIGIBILITY, "parameters": PARAMETERS}
        columns = {"quality": "pctr", "reserve_price": "floor"} | (columns or {})
        return {"auction": rule | (auction or {}), "columns": columns, **sections}

    def fit(self, log=None, **config):
        from pipeline.api import fit

        return fit(self.log() if log is None else log, config=self.config(**config))


@cache
def _settled(shop):
    return shop.settled(shop.truth["bid"])
