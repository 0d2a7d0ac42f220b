"""Compare a replay with its log in both directions: what it misses, and what it adds.

Matching each shown ad is not enough. A replay may reproduce them all and show as many again.
"""

from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np

from estimators.logged_rule.fidelity import Fidelity, LoggedOutcomes, fidelity, is_poor
from replay import Allocation, Auctions
from replay.arrays import Bools, Floats
from replay.scoring import Terms

_MATTERS = 0.03  # A total that is off by less leaves the lifts much as they are.
_FAR_OFF = 0.1
# In standard errors. n equal differences make √n, so this excuses one or two mistyped auctions.
_OVER_TWO_AUCTIONS = 1.5
# In standard errors. It is high because a study checks several totals on each placement.
_BEYOND_CHANCE = 4.0
_NEXT_TO_NOTHING = 0.05
_FEWEST_SHOWN = 30
_SAME_SCORE = 1e-3  # Scores this close may swap when their terms are rounded.


class _Sums:
    """Its fields add across shards."""

    def __add__(self, other: Self) -> Self:
        names = [each.name for each in fields(self)]  # type: ignore[arg-type]
        return type(self)(*(getattr(self, name) + getattr(other, name) for name in names))


@dataclass(frozen=True)
class Gap(_Sums):
    """A total in the replay and in the log, and the variance of their difference."""

    replayed: float = 0.0
    logged: float = 0.0
    variance: float = 0.0

    @classmethod
    def of(cls, replayed: Floats, logged: Floats) -> Self:
        """Add up pairs of amounts whose differences are independent."""
        differences = replayed - logged
        return cls(float(replayed.sum()), float(logged.sum()), float(np.sum(differences**2)))

    @property
    def ratio(self) -> float | None:
        return self.replayed / self.logged if self.logged else None

    def exceeds(self, share: float, errors: float = _BEYOND_CHANCE) -> bool:
        """Whether the totals differ by over this share of the log's and these standard errors."""
        least = max(errors * self.variance**0.5, share * self.logged)
        return bool(abs(self.replayed - self.logged) > least)

    def matters(self) -> bool:
        """Whether the gap is too large for a total that the rule alone decides.

        A large gap counts on less evidence, as a few heavily weighted auctions may cause it.
        """
        return self.exceeds(_MATTERS) or self.exceeds(_FAR_OFF, _OVER_TWO_AUCTIONS)


@dataclass(frozen=True)
class Agreement(_Sums):
    checked: int = 0
    same: int = 0

    @property
    def share(self) -> float | None:
        return self.same / self.checked if self.checked else None


@dataclass(frozen=True)
class Comparison(_Sums):
    ads: Fidelity = field(default_factory=Fidelity)
    """The matches in position and price, among the ads that the log showed."""
    impressions: Gap = Gap()
    prices: Gap = Gap()
    """The replayed and the logged prices, totalled over the ads whose price is logged."""
    pages: Agreement = Agreement()
    """How many auctions show as many ads in the replay as in the log."""
    scores: Agreement = Agreement()
    """How many auctions rank their leading ads in the order of the logged scores."""
    replayed_ads: int = 0
    paid: float = 0.0
    offered: float = 0.0
    """What the replay's shown ads pay and what they bid, each per impression in the top slot."""

    @property
    def earns_next_to_nothing(self) -> bool:
        """Whether replayed prices are a tiny share of bids, with no logged price to confirm it.

        That suggests that the scores or the auctions are misread.
        """
        is_low = self.replayed_ads >= _FEWEST_SHOWN and self.paid < _NEXT_TO_NOTHING * self.offered
        return is_low and self.ads.price_match is None

    @property
    def pages_differ(self) -> bool:
        return self.impressions.matters() or is_poor(self.pages.share)

    @property
    def is_poor(self) -> bool:
        return (
            is_poor(self.ads.position_match, self.ads.price_match, self.scores.share)
            or self.pages_differ
            or self.prices.matters()
        )


def compare(terms: Terms, page: Allocation, logged: LoggedOutcomes) -> Comparison:
    """Compare `page`, the allocation under a policy's `terms`, with the logged outcomes."""
    auctions = terms.auctions
    shown = np.flatnonzero(page.position > 0)
    auction = np.searchsorted(auctions.offsets, shown, "right") - 1
    impressions, pages, priced = Gap(), Agreement(), ~np.isnan(logged.price[shown])
    if logged.position is not None:
        impressions, pages = _counted(auctions, page.position > 0, logged.position > 0)
        priced &= logged.position[shown] > 0
    elif logged.prices_every_ad:
        is_free = (page.position > 0) & (page.price == 0)  # Its price may be 0, or left out.
        impressions, pages = _counted(auctions, page.position > 0, is_free | (logged.price > 0))
    # Amounts in all units are alike once they are put per click, and weighted by quality.
    weight = auctions.weight[auction] * terms.in_clicks(auctions.quality)[shown]
    paid, logged_paid, offered = (
        weight * x[shown] for x in (page.price, logged.price, auctions.bid)
    )
    return Comparison(
        fidelity(page, logged),
        impressions,
        Gap.of(paid[priced], logged_paid[priced]),
        pages,
        Agreement() if logged.score is None else _in_order(auctions, page, logged.score),
        len(shown),
        float(paid.sum()),
        float(offered.sum()),
    )


def _counted(auctions: Auctions, replayed: Bools, logged: Bools) -> tuple[Gap, Agreement]:
    """Compare how many of each auction's candidates the two masks mark as shown."""
    ours, theirs = (
        np.diff(np.searchsorted(np.flatnonzero(mask), auctions.offsets))
        for mask in (replayed, logged)
    )
    pages = Agreement(len(auctions), int((ours == theirs).sum()))
    return Gap.of(ours * auctions.weight, theirs * auctions.weight), pages


def _in_order(auctions: Auctions, page: Allocation, logged_score: Floats) -> Agreement:
    """Compare the shown ads, and the one that sets the last price, with the best logged scores."""
    rows = np.flatnonzero(~np.isnan(page.score) & ~np.isnan(logged_score))
    auction, score = auctions.spread(np.arange(len(auctions)))[rows], logged_score[rows]
    ours, theirs = (score[np.lexsort((-by, auction))] for by in (page.score[rows], score))
    rank = np.arange(len(rows)) - np.searchsorted(auction, auction)
    is_leading = rank <= np.bincount(auction, page.position[rows] > 0)[auction]
    wrong = np.unique(auction[is_leading & ~np.isclose(ours, theirs, rtol=_SAME_SCORE, atol=0)])
    checked = int((rank == 1).sum())
    return Agreement(checked, checked - len(wrong))
