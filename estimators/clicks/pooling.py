"""Let an ad share one set of parameters over the long tail of its keywords.

The log's ads are pairs of a keyword and an `ad_id`, and the fit's ads are groups of those pairs.
On a busy keyword each pair is a group. An `ad_id`'s other pairs together are one more. Whole
keywords are pooled, so that the ads of a page are always in one block of the posterior.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from estimators.clicks.families import Families
from estimators.clicks.prior import Ads
from replay.arrays import Floats, Ints

BUSY_CLICKS = 100
"""A keyword is busy if it would get this many clicks at the log's mean clicks per auction."""


@dataclass(frozen=True)
class Pooling:
    """The grouping of (keyword, ad) pairs. `ads` describes the groups, and the rest each pair."""

    ads: Ads
    group: Ints
    share: Floats
    """Each pair's share of its group's auctions."""
    log_quality: Floats
    contrasts: Floats
    """(pair × contrast) How each pair differs from its `ad_id`'s mean over auctions.

    The columns are the difference in log quality, the difference in log bid, and the mean of the
    first over the pair's keyword. The third has its own slope because what a whole keyword adds to
    quality may be more reliable than what sets its ads apart, which policies select on. The
    differences in any signals follow.
    """

    @classmethod
    def none(cls, pairs: Ads) -> Self:
        """Make each pair a group that learns nothing from its `ad_id`."""
        count = len(pairs.keyword)
        return cls(pairs, np.arange(count), np.ones(count), pairs.log_quality, np.empty((count, 0)))

    @classmethod
    def of(cls, pairs: Ads, family: Ints, auctions: Ints, due: Floats) -> Self:
        """Pool the pairs, given each one's `ad_id` number, auctions, and keyword's expected clicks.

        A pair's own clicks do not decide its group, as that would single out the lucky ones.
        """
        families = family.max() + 1
        if families == len(family):
            return cls.none(pairs)
        keyword = np.where(due >= BUSY_CLICKS, pairs.keyword + 1, 0)
        _, first, group = np.unique(
            keyword * families + family, return_index=True, return_inverse=True
        )
        share = auctions / np.bincount(group, auctions)[group]

        def mean_over(label: Ints, amounts: Floats) -> Floats:
            totals = np.bincount(label, auctions * amounts)
            return np.asarray(totals[label] / np.bincount(label, auctions)[label])

        log_bid = np.zeros(len(family)) if pairs.log_bid is None else pairs.log_bid
        usual_quality, usual_bid = mean_over(family, pairs.log_quality), mean_over(family, log_bid)
        signals = np.empty((len(family), 0)) if pairs.signals is None else pairs.signals
        usual_signals = np.reshape([mean_over(family, x) for x in signals.T], signals.T.shape).T
        cells = group.astype(np.int32), np.arange(len(group), dtype=np.int32)
        mean = sparse.csr_array((share, cells))
        ads = Ads(
            usual_quality[first],
            np.unique(keyword[first], return_inverse=True)[1],
            None if pairs.features is None else mean @ pairs.features,
            None if pairs.position is None else np.asarray(mean @ pairs.position),
            usual_bid[first],
            Families(family[first], np.asarray(mean @ share)),
            signals=usual_signals[first],
        )
        off_usual = pairs.log_quality - usual_quality
        contrasts = np.column_stack(
            [
                off_usual,
                log_bid - usual_bid,
                mean_over(pairs.keyword, off_usual),
                signals - usual_signals,
            ]
        )
        return cls(ads, group, share, pairs.log_quality, contrasts)

    @property
    def pools(self) -> bool:
        return self.ads.families is not None

    def apart(self) -> Floats:
        """The variance of each pair about its group's mean, if pairs vary with a variance of 1."""
        concentration = np.bincount(self.group, self.share**2)[self.group]
        return np.asarray(np.maximum(1 - 2 * self.share + concentration, 0))
