"""Tell which of each auction's losing candidates the log keeps."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from estimators.logged_rule.checker import RuleChecker
from replay import Allocation, Policy

_CAPPED_SHARE = 0.2
_ALL_ONE_SIZE = 0.99
_CROWDED = 0.6
_FAVOURED = 0.5
_FEWEST_FULL_PAGES = 30
_STRAY_LOSERS = 0.05
_STRAY_SHARE = 0.002  # So few rows under a reserve are errors in the log, not a record of who lost.


@dataclass(frozen=True)
class UnderReserves:
    """Counts of the candidates that a reserve excludes, which add across shards."""

    rows: int = 0
    under_price: int = 0
    under_score: int = 0

    def __add__(self, other: "UnderReserves") -> "UnderReserves":
        return UnderReserves(
            self.rows + other.rows,
            self.under_price + other.under_price,
            self.under_score + other.under_score,
        )

    @property
    def logs_under_price(self) -> bool:
        return self.under_price > _STRAY_SHARE * self.rows

    @property
    def logs_under_score(self) -> bool:
        return self.under_score > _STRAY_SHARE * self.rows


def count_under_reserves(checker: RuleChecker, policy: Policy, page: Allocation) -> UnderReserves:
    """Count the bids under the reserves of `policy`, whose allocation is `page`."""
    terms, score = policy.terms(checker.auctions), page.score
    if policy.one_per_advertiser:
        score = checker.page(replace(policy, one_per_advertiser=False)).score
    under_price = (terms.bid > 0) & ~terms.meets_reserve
    under_score = (terms.bid > 0) & np.isnan(score) & ~under_price
    return UnderReserves(len(score), int(under_price.sum()), int(under_score.sum()))


def has_losers(sample: RuleChecker, slots: int, *, rows: int, shown: int, auctions: int) -> bool:
    """Tell whether losing candidates are logged. The three counts are of the whole log.

    If nearly every full page has no candidate to spare, the losers were left out.
    """
    if rows in (shown, auctions):
        return False
    sizes, position = sample.auctions.sizes, sample.logged.position
    is_full = sizes >= slots
    if is_full.sum() < _FEWEST_FULL_PAGES:
        return True
    firsts = sample.auctions.offsets[:-1]
    spare = sizes - slots if position is None else np.add.reduceat(position == 0, firsts)
    return bool(np.mean(spare[is_full] > 0) > _STRAY_LOSERS)


def top_candidates(
    sample: RuleChecker, policy: Policy, ads: pl.DataFrame, keywords: pl.DataFrame
) -> int | None:
    """Return how many candidates of each auction the log keeps, if it seems to drop the rest.

    Auctions must pile up at one size, and a keyword's stronger ads must turn up more often. A pile
    alone is not enough, as retrieval may simply return a fixed number of ads. Where all auctions
    have that size, retrieval may favour strong ads too, so the scores must also show the cut.

    `ads` has `keyword`, `keyword_index`, `bid_per_click`, `quality` and `auctions`; `keywords` has
    `keyword` and `auctions`.
    """
    sizes = np.bincount(sample.auctions.sizes)
    cap = len(sizes) - 1
    if cap <= policy.slots or sizes[cap] < max(_CAPPED_SHARE * sizes.sum(), 1.5 * sizes[cap - 1]):
        return None
    if sizes[cap] > _ALL_ONE_SIZE * sizes.sum() and not _is_cut_off(sample, policy, cap):
        return None
    ads = ads.filter(pl.len().over("keyword_index") > cap).join(
        keywords.select("keyword", traffic="auctions"), on="keyword"
    )
    ads = ads.filter(pl.col("traffic") >= 50)
    if len(ads) < 8:
        return None
    ranks = [
        (column.rank() / (pl.len() + 1)).over("keyword_index")
        for column in (
            pl.col("bid_per_click") * pl.col("quality") ** policy.exponent,
            pl.col("auctions"),
        )
    ]
    favour = ads.select(pl.corr(*ranks).fill_nan(0.0)).item()
    return cap if favour > max(_FAVOURED, 2.5 / len(ads) ** 0.5) else None


def _is_cut_off(sample: RuleChecker, policy: Policy, size: int) -> bool:
    """Tell whether the scores in auctions of this size are crowded at the bottom.

    Left whole, an auction's scores thin out at both ends. Cut to its best, they are densest at the
    cut, so the last two are much closer than the first two.
    """
    auctions = sample.where(sample.auctions.sizes == size).auctions
    weight = auctions.quality**policy.exponent
    scores = np.sort((policy.terms(auctions).bid * weight).reshape(-1, size))
    gaps = np.diff(np.log(scores[scores[:, 0] > 0]))
    return bool(len(gaps) and gaps[:, 0].mean() < _CROWDED * gaps[:, -1].mean())
