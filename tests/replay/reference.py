"""A slow, obvious auction in exact arithmetic. It shares no code with the kernels."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache
from itertools import pairwise, permutations


@cache
def exact(number):
    """The decimal that was meant: 0.1 is one tenth."""
    return Fraction(str(float(number)))


@dataclass
class Ad:
    row: int
    bid: Fraction
    weight: Fraction
    reserve: Fraction
    anchored: bool
    bonus: Fraction = 0
    credit: Fraction = 1
    continuation: Fraction = 1
    advertiser: int | None = None

    def __post_init__(self):
        self.anchor = self.reserve if self.anchored else 0
        self.score = (self.bid - self.anchor) * self.weight + self.bonus

    def bid_for(self, score):
        return self.anchor + (score - self.bonus) / self.weight


def _setting(auctions, column, row, usual):
    if column is None or math.isnan(auctions.columns[column][row]):
        return exact(usual)
    return exact(auctions.columns[column][row])


def _reserve(policy, floor, auctions=None, row=None):
    usual = floor if policy.reserve_price is None else policy.reserve_price
    reserve = _setting(auctions, policy.reserve_prices, row, usual)
    return max(reserve, exact(floor)) if policy.keep_floors else reserve


def _ads(auctions, policy, users, bidders):
    forecast = auctions.forecast or users
    named = {"logged": auctions.quality, "fitted": forecast and forecast.ctr}
    quality = (named | dict(auctions.columns))[policy.quality]
    own = None
    if not isinstance(policy.ranker, str):
        own = policy.ranker.scoring(replace(auctions, quality=quality), forecast, policy.exponent)
    for row, bid in enumerate(auctions.bid):
        bonus = 0
        if own is not None:
            weight, bonus = exact(own.weight[row]), exact(own.bonus[row])
        elif policy.ranker == "click_efficiency":
            weight = exact(forecast.ctr[row]) / (1 - exact(forecast.continuation[row]))
        else:
            # A whole exponent keeps the weight exact.
            exponent = _setting(auctions, policy.exponents, row, policy.exponent)
            weight = Fraction(exact(quality[row]) ** exponent)
        credit = _setting(auctions, policy.credits, row, 1)
        truthful = bidders == "equilibrium" and bid > 0
        yield Ad(
            row,
            exact(auctions.value[row]) / credit if truthful else exact(bid),
            weight,
            _reserve(policy, auctions.floor[row], auctions, row),
            policy.ranker == "anchored" if own is None else policy.ranker.anchored,
            bonus,
            credit,
            1 if users is None else exact(users.continuation[row]),
            auctions.advertiser[row] if policy.one_per_advertiser else None,
        )


def _ranked(ads, policy):
    least = exact(policy.reserve_score)
    eligible = [ad for ad in ads if ad.bid > 0 and ad.bid >= ad.reserve and ad.score >= least]
    ranked = []
    for ad in sorted(eligible, key=lambda ad: (-ad.score, ad.row)):
        if ad.advertiser is None or all(ad.advertiser != other.advertiser for other in ranked):
            ranked.append(ad)
    return ranked


def _myerson(least, hurdles, below, effects):
    """b − ∫ x(z) dz / x(b), for an ad that passes each ad `below` it by bidding its hurdle."""

    def attention(bid):
        ahead = [ad for ad, hurdle in zip(below, hurdles, strict=True) if hurdle > bid]
        if bid < least or len(ahead) >= len(effects):
            return 0
        return effects[len(ahead)] * math.prod(ad.continuation for ad in ahead)

    steps = sorted({0, least, *(hurdle for hurdle in hurdles if hurdle > 0)})
    area = sum((high - low) * attention(low) for low, high in pairwise(steps))
    return steps[-1] - area / effects[0]


def _rounded(price, policy):
    ticks = price / exact(policy.tick)
    whole = {
        "none": ticks,
        "up": math.ceil(ticks),
        "down": math.floor(ticks),
        "nearest": math.floor(ticks + Fraction(1, 2)),
    }
    return whole[policy.rounding] * exact(policy.tick)


def _page(ads, policy, charge, effects):
    ranked = _ranked(ads, policy)
    page = []
    for slot, ad in enumerate(ranked[: policy.slots]):
        least = max(ad.reserve, ad.bid_for(exact(policy.reserve_score)))
        least += exact(policy.increment) * policy.increment_on_reserve
        below = ranked[slot + 1 :]
        # In the highest SNE each rival is as hard to pass as the ad above it would be.
        setters = ranked[slot:-1] if charge == "highest_sne" else below
        hurdles = [ad.bid_for(other.score) + exact(policy.increment) for other in setters]
        if charge == "first_price":
            price = _rounded(ad.bid, policy) if policy.rounding == "down" else ad.bid
        elif charge == "gsp":
            price = _rounded(max([least, *hurdles]), policy)
        else:
            price = _rounded(_myerson(least, hurdles, below, effects[slot:]), policy)
        page.append((ad.row, float(min(price, ad.bid) * ad.credit)))
    return page


def _effects(users, slots):
    if users is None or users.position_effects is None:
        return [Fraction(1)] * slots
    return [exact(effect) for effect in users.position_effects[:slots]]


def run_auction(bids, qualities, floors, policy):
    """The (candidate, price) of each filled slot under GSP. Ties go to the earlier candidate."""
    anchored = policy.ranker == "anchored"
    weights = [Fraction(exact(quality) ** exact(policy.exponent)) for quality in qualities]
    ads = [
        Ad(row, exact(bid), weight, _reserve(policy, floor), anchored)
        for row, (bid, weight, floor) in enumerate(zip(bids, weights, floors, strict=True))
    ]
    return _page(ads, policy, "gsp", None)


def pages(auctions, policy, users=None, bidders="fixed", charge=None):
    """The (row, price) of each filled slot, for each auction of a batch."""
    charge = charge or ("vcg" if bidders == "equilibrium" else policy.pricing)
    ads, effects = list(_ads(auctions, policy, users, bidders)), _effects(users, policy.slots)
    for first, end in pairwise(auctions.offsets):
        yield _page(ads[first:end], policy, charge, effects)


def totals(auctions, users, policy, bidders="fixed", charge=None):
    """Revenue, clicks, impressions and welfare."""
    revenue = clicks = impressions = welfare = 0.0
    effects = [float(effect) for effect in _effects(users, policy.slots)]
    shown = pages(auctions, policy, users, bidders, charge)
    for weight, page in zip(auctions.weight, shown, strict=True):
        reached = 1.0 if users.crowding is None else users.crowding[len(page) - 1]
        for slot, (row, price) in enumerate(page):
            expected = weight * reached * effects[slot] * users.ctr[row]
            revenue += expected * price
            clicks += expected
            impressions += weight
            welfare += expected * auctions.value[row]
            reached *= users.continuation[row]
    return revenue, clicks, impressions, welfare


def metrics(auctions, users, policy, bidders="fixed"):
    """The totals, then the revenue of the highest SNE."""
    sums = totals(auctions, users, policy, bidders)
    if bidders == "equilibrium" and policy.pricing == "gsp":
        return *sums, totals(auctions, users, policy, bidders, "highest_sne")[0]
    return *sums, sums[0]


def page_value(page, e, q):
    """The value of a page with cascade users, if ad `i` brings `e[i]` and passes on `q[i]`."""
    total = 0.0
    for ad in reversed(page):
        total = e[ad] + q[ad] * total
    return total


def every_page(ads, slots):
    return [page for size in range(slots + 1) for page in permutations(ads, size)]


def best_worth(ads, e, q, slots):
    return max(page_value(page, e, q) for page in every_page(ads, slots))
