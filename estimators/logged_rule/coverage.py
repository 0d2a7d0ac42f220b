"""Tell which of each auction's losing candidates the log keeps."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from estimators.logged_rule.checker import RuleChecker
from replay import Allocation, Auctions, Policy
from replay.arrays import Bools, Floats, Ints

_CAPPED_SHARE = 0.2
_ALL_ONE_SIZE = 0.99
_NEARLY_ALWAYS = 0.8
_OFTEN = 0.4  # An ad is often seen if it is in over this share of its keyword's auctions.
_CERTAIN = 4.0  # Standard errors.
_CROWDED = 0.6
_FAVOURED = 0.5
_FEWEST_FULL_PAGES = 30
_STRAY_LOSERS = 0.05
_STRAY_SHARE = 0.002  # So few rows under a reserve are errors in the log, not a record of who lost.


class Cut(NamedTuple):
    """The number of candidates that a log seems to keep of each auction."""

    size: int
    is_clear: bool
    """Whether truncation is certain. If not, retrieval that favours strong ads may explain it."""


@dataclass(frozen=True)
class UnderReserves:
    """Counts of the candidates that a reserve excludes, which add across shards."""

    rows: int = 0
    under_price: int = 0
    under_score: int = 0
    unscored: int = 0
    """The eligible bids that a formula gives no score."""

    def __add__(self, other: "UnderReserves") -> "UnderReserves":
        return UnderReserves(
            self.rows + other.rows,
            self.under_price + other.under_price,
            self.under_score + other.under_score,
            self.unscored + other.unscored,
        )

    @property
    def logs_under_price(self) -> bool:
        return self.under_price > _STRAY_SHARE * self.rows

    @property
    def logs_under_score(self) -> bool:
        return self.under_score > _STRAY_SHARE * self.rows


def shown_under_reserve(checker: RuleChecker, policy: Policy) -> Bools:
    """Mark the rows that were shown though their bid is under the reserve, as a deal's may be."""
    position, terms = checker.logged.position, policy.terms(checker.auctions)
    return np.asarray(
        (terms.bid > 0) & ~terms.meets_reserve & (position is not None and position > 0)
    )


def count_under_reserves(
    checker: RuleChecker, policy: Policy, page: Allocation, is_exempt: Bools
) -> UnderReserves:
    """Count the bids under the reserves of `policy`, whose allocation is `page`.

    Those of ads that are exempt from the reserve do not show that other such bids are logged.
    """
    terms, score = policy.terms(checker.auctions), page.score
    if policy.one_per_advertiser:
        score = checker.page(replace(policy, one_per_advertiser=False)).score
    under_price = (terms.bid > 0) & ~terms.meets_reserve
    under_score = (terms.bid > 0) & np.isnan(score) & ~under_price
    masks = under_price & ~is_exempt, under_score, unscored(policy, checker.auctions)
    return UnderReserves(len(score), *(int(mask.sum()) for mask in masks))


def unscored(policy: Policy, auctions: Auctions) -> Bools:
    """Mark the eligible bids whose score under the policy's formula is empty or not usable."""
    if not policy.formula:
        return np.zeros(len(auctions.bid), np.bool_)
    is_eligible = replace(policy, formula=None).terms(auctions).bid > 0
    return np.asarray(is_eligible & ~policy.formula.lines(auctions).competes)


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
    sample: RuleChecker, ad: Ints, policy: Policy, ads: pl.DataFrame, keywords: pl.DataFrame
) -> Cut | None:
    """Return how many candidates of each auction the log keeps, if it seems to drop the rest.

    Auctions must pile up at one size, and a keyword's stronger ads must turn up more often. A pile
    alone is not enough, as retrieval may simply return a fixed number of ads. Where all auctions
    have that size, retrieval may favour strong ads too, so the scores must also show the cut.

    `ad` numbers each of the sample's rows. `ads` has `keyword`, `keyword_index`, `bid_per_click`,
    `quality` and `auctions`; `keywords` has `keyword` and `auctions`.
    """
    sizes, keyword = np.bincount(sample.auctions.sizes), ads["keyword_index"].to_numpy()
    cap = len(sizes) - 1
    if cap <= policy.slots or sizes[cap] < max(_CAPPED_SHARE * sizes.sum(), 1.5 * sizes[cap - 1]):
        return None
    scores = pl.col("bid_per_click") * pl.col("quality") ** policy.exponent
    if policy.formula:  # An ad that the sample lacks is taken to be of the usual weight.
        weight = policy.formula.lines(sample.auctions).weight
        usual = (np.bincount(ad, weight, len(ads)) + weight.mean()) / (
            np.bincount(ad, None, len(ads)) + 1
        )
        scores = pl.col("bid_per_click") * pl.Series(usual)
    ads = (
        ads.with_columns(score=scores)
        .filter(pl.len().over("keyword_index") > cap)
        .join(keywords.select("keyword", traffic="auctions"), on="keyword")
    )
    ads = ads.filter(pl.col("traffic") >= 50)
    if len(ads) < 8:
        return None
    ranks = [
        (column.rank() / (pl.len() + 1)).over("keyword_index")
        for column in (pl.col("score"), pl.col("auctions"))
    ]
    favour = ads.select(pl.corr(*ranks).fill_nan(0.0)).item()
    is_favoured = favour > max(_FAVOURED, 2.5 / len(ads) ** 0.5)
    if sizes[cap] <= _ALL_ONE_SIZE * sizes.sum():
        return Cut(cap, is_clear=True) if is_favoured else None
    if favour <= _FAVOURED:
        return None
    cut = _cut_in_scores(sample, ad, keyword, policy, cap)
    return cut and Cut(cap, cut.is_clear and is_favoured)


def _cut_in_scores(
    sample: RuleChecker, ad: Ints, keyword: Ints, policy: Policy, size: int
) -> Cut | None:
    """Tell whether the scores in auctions of this size show that only the best were kept.

    In a complete log, an ad's score has nothing to do with which rivals it meets. In one that is
    cut, it is seen beside strong rivals only when its own score happens to be high.
    """
    is_full = sample.auctions.sizes == size
    auctions = sample.auctions.where(is_full)
    scoring = policy.scoring(auctions, sample.where(is_full).users())
    scores = (policy.terms(auctions).bid * scoring.weight).reshape(-1, size)
    all_bid = (scores > 0).all(1)
    if not all_bid.any():
        return None
    scores = np.log(scores[all_bid])
    ad = ad[sample.auctions.spread(is_full)].reshape(-1, size)[all_bid]
    appearances = np.bincount(ad.ravel())

    def mean_of_ad(amounts: Floats) -> Floats:
        return np.asarray(np.bincount(ad.ravel(), amounts.ravel())[ad] / appearances[ad])

    usual = mean_of_ad(scores)
    rivals = usual.sum(1, keepdims=True) - usual
    together = ((scores - usual) * (rivals - mean_of_ad(rivals))).sum(1)
    varies = np.std(scores - usual) > 1e-9
    if varies and together.sum() > _CERTAIN * np.linalg.norm(together):
        return Cut(size, is_clear=True)
    if varies:
        # That sign is missing where every ad enters every auction.
        return Cut(size, _kept_share(scores, usual, ad, keyword[ad[:, 0]]) > _NEARLY_ALWAYS)
    # Scores that never vary are still crowded at the bottom if cut, where whole ones thin out.
    lowest, *higher = np.diff(np.sort(scores)).mean(0)
    is_crowded = len(higher) > 1 and lowest < min(_CROWDED * higher[-1], np.median(higher))
    return Cut(size, bool(is_crowded))


def _kept_share(scores: Floats, usual: Floats, ad: Ints, keyword: Ints) -> float:
    """How often an ad is in those auctions of its keyword whose lowest score it would surely beat.

    Where every ad enters every auction, a log that keeps the best has it in nearly all of them.
    Only ads that are often seen count, as the rest are seen only at their best.
    The first three arrays are (auction × candidate), and hold logarithms of scores.
    """
    lowest, sure = scores.min(1), usual - 2 * np.std(scores - usual)
    is_often = np.bincount(ad.ravel())[ad] > _OFTEN * np.bincount(keyword)[keyword, None]
    ads = pl.DataFrame(
        {"ad": ad.ravel(), "keyword": np.repeat(keyword, ad.shape[1]), "score": sure.ravel()}
    )
    auctions = pl.DataFrame({"keyword": keyword, "score": lowest}).sort("score")
    beaten = (
        ads.filter(is_often.ravel())
        .unique("ad")
        .sort("score")
        .join_asof(
            auctions.with_columns(count=pl.int_range(1, pl.len() + 1).over("keyword")),
            on="score",
            by="keyword",
            check_sortedness=False,
        )
    )
    return float((is_often & (sure >= lowest[:, None])).sum() / max(beaten["count"].sum(), 1))
